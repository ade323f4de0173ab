"""Polynomials for any number of outputs, and their variance by set of inputs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import fcluster, linkage

from ...core import Array, cached_property, single_threaded_blas
from ._expansion import Expansion, distinct_rows, with_other_marginals
from ._exponential import expand_exponential
from ._fitting import Fit, Scale, fit_outputs, has_logarithm, refit_outputs
from ._posterior import TermRows
from ._swapped import SwappedFit
from ._terms import Basis

# A judgement about time: of more outputs than the first, those most alike share one of the second.
_FEW_OUTPUTS, _SHARED_PRIORS = 12, 8
# Enough for a sum of squares over all terms.
_FEW_DRAWS = 8
# Limits on the work of finding those.
_COMPARED_ROWS, _COMPARED_OUTPUTS = 512, 2048


@dataclass(frozen=True)
class Variances:
    """The variance that each set of inputs explains jointly, and no smaller set does.

    Attributes
    ----------
    sets : boolean array of shape (n_sets, n_columns)
    shares : array of shape (n_draws, n_sets, n_outputs)
        They sum to 1, or are all 0. The first draw is the estimate.
    deviations : array of shape (n_draws, n_outputs)
    uncertainty : float
        The posterior's variance of the polynomial's values, over theirs.
    """

    sets: Array
    shares: Array
    deviations: Array
    uncertainty: float = 1.0


def _expand(fit: Fit, n_draws: int) -> Expansion:
    """The estimate, and draws from the posterior, as a polynomial of y itself."""
    posterior = fit.posterior
    # A fixed seed: the result must follow from the runs alone. Outputs that share a prior are much
    # alike, and so are their errors.
    draws = posterior.errors(n_draws, np.random.default_rng(0))
    errors = np.c_[np.zeros(len(posterior.terms)), draws].T[..., None]
    if fit.scale.signs is not None:
        return expand_exponential(fit, errors)
    coefficients = posterior.coefficients + errors
    return Expansion(fit.basis, posterior.terms, coefficients, fit.scale.deviations)


def _by_set(expansion: Expansion) -> Variances:
    parts, variances = expansion.variances()
    sets, numbers = distinct_rows(parts)
    entries = np.ones(len(parts)), (numbers, np.arange(len(parts)))
    summing = sparse.csr_array(entries, (len(sets), len(parts)))
    summed = np.array([summing @ draw for draw in variances])
    whole = summed.sum(axis=1)
    shares = summed / np.where(whole > 0, whole, 1)[:, None]
    return Variances(sets, shares, np.sqrt(whole) * expansion.units)


def _alike(Y: Array) -> list[Array]:
    """The outputs in a few clusters, by their correlation."""
    if Y.shape[1] <= _FEW_OUTPUTS:
        return list(np.arange(Y.shape[1])[:, None])
    seen = Y[:: -(-len(Y) // _COMPARED_ROWS)]
    standard = Scale.of(seen, np.ones(len(seen)), log=False).forward(seen).T
    some = standard[:: -(-len(standard) // _COMPARED_OUTPUTS)]
    labels = fcluster(linkage(some, "ward"), _SHARED_PRIORS, "maxclust")
    if len(some) < len(standard):
        centres = np.array([some[labels == label].mean(axis=0) for label in np.unique(labels)])
        labels = (standard @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1)
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


@dataclass(frozen=True)
class Chaos:
    """`members` has the numbers of each fit's outputs. Constant outputs are in none."""

    basis: Basis
    fits: list[Fit]
    members: list[Array]
    first_outputs: Array

    @classmethod
    @single_threaded_blas()
    def fit(cls, rows: TermRows, output_scale: str = "auto") -> "Chaos":
        Y = rows.Y
        if output_scale == "log" and not has_logarithm(Y):
            raise ValueError(
                'output_scale="log" needs each output to be above 0 throughout, or below 0 '
                'throughout. Pass "auto" or "raw".'
            )
        varying = np.flatnonzero((Y[0] != Y).any(axis=0))
        members = [varying[cluster] for cluster in _alike(Y[:, varying])]
        fits = [
            fit_outputs(TermRows(rows.basis, rows.X, Y[:, outputs], rows.weights), output_scale)
            for outputs in members
        ]
        return cls(rows.basis, fits, members, Y[0].copy())

    @single_threaded_blas()
    def refitted(self, X: Array, Y: Array, weights: Array) -> "Chaos":
        """To some of its rows."""
        if not all((Y[0, outputs] != Y[:, outputs]).any(axis=0).all() for outputs in self.members):
            return self.fit(TermRows(self.basis, X, Y, weights))
        both = zip(self.fits, self.members, strict=True)
        fits = [
            refit_outputs(fit, TermRows(self.basis, X, Y[:, own], weights)) for fit, own in both
        ]
        return Chaos(self.basis, fits, self.members, Y[0].copy())

    def swapping(self, X: Array) -> Callable[[Sequence[int], Array, Array], Array]:
        """Predicts at rows of X that take some columns from other rows, as `SwappedFit` does."""
        with single_threaded_blas():
            fits = [SwappedFit(fit, X) for fit in self.fits]

        @single_threaded_blas()
        def predict(columns: Sequence[int], rows: Array, donors: Array) -> Array:
            parts = [fit.predict(columns, rows, donors) for fit in fits]
            return self._joined(parts, self.first_outputs, len(rows))

        return predict

    def __call__(self, X: Array) -> Array:
        return self.predict(X)

    def _joined(self, parts: Sequence[Array], constant: Array | float, n_rows: int) -> Array:
        whole = np.zeros((n_rows, len(self.first_outputs))) + constant
        for outputs, part in zip(self.members, parts, strict=True):
            whole[:, outputs] = part
        return whole

    @single_threaded_blas()
    def predict(self, X: Array) -> Array:
        return self._joined([fit.predict(X)[0] for fit in self.fits], self.first_outputs, len(X))

    @single_threaded_blas()
    def deviations(self, X: Array) -> Array:
        return self._joined([fit.predict(X, True)[1] for fit in self.fits], 0.0, len(X))

    @single_threaded_blas()
    def left_out(self, X: Array, Y: Array, weights: Array) -> Array:
        """For rows that it has seen, what it would predict if it had not."""
        both = zip(self.fits, self.members, strict=True)
        parts = [fit.left_out(X, Y[:, outputs], weights) for fit, outputs in both]
        return self._joined(parts, self.first_outputs, len(X))

    @cached_property
    def estimate(self) -> Variances:
        return self.variances()

    @single_threaded_blas()
    def variances(self, n_draws: int = 0, sizes: Array | None = None) -> Variances:
        """The estimate, and so many draws from the posterior.

        With `sizes`, each draw also has marginals as a sample of that size might have given them.
        """
        expansions = (_expand(fit, n_draws) for fit in self.fits)
        parts = [
            _by_set(e if sizes is None else with_other_marginals(e, sizes)) for e in expansions
        ]
        none = np.zeros((0, len(self.basis.inputs)), dtype=bool)
        sets, numbers = distinct_rows(np.vstack([none, *(part.sets for part in parts)]))
        shares = np.zeros((n_draws + 1, len(sets), len(self.first_outputs)))
        for part, outputs in zip(parts, self.members, strict=True):
            own, numbers = np.split(numbers, [len(part.sets)])
            shares[:, own[:, None], outputs] = part.shares
        deviations = self._joined([part.deviations for part in parts], 0.0, n_draws + 1)
        errors = (fit.posterior.errors(_FEW_DRAWS, np.random.default_rng(0)) for fit in self.fits)
        logs = [np.log(np.sum(each**2) / _FEW_DRAWS) for each in errors]
        return Variances(sets, shares, deviations, float(np.exp(np.mean(logs or 0))))
