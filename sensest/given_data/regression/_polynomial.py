"""Sobol' indices from polynomial regressions (Most 2012, sections 2.3 and 4.2)."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from math import comb
from typing import ClassVar

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from numpy.polynomial.polynomial import polyvander
from scipy import stats

from ...core import (
    SHARE,
    SIGNED,
    Array,
    Estimates,
    Index,
    JointMeasure,
    MonteCarloTest,
    Outputs,
    ResamplingPlan,
    Sampling,
    TooFewRowsError,
    cached_property,
    check_flag,
    check_integer,
    fill_docstring,
    has_options,
    is_ignored,
    working_bytes,
)
from ...surrogates import (
    CLOSE_FIT,
    LeastSquares,
    Projection,
    independent_rows,
    most_unexplained,
    products,
    report_missed,
    residual_effects,
    weighted_rows,
    with_missed,
)
from ._shared import Columns, Contrast, wild_bootstrap_test

_SHARES = ("first_order", "total_order", "first_order_uncorrelated", "total_order_correlated")
_COEFFICIENT_INDICES = ("first_order_coefficient", "total_order_coefficient")
_MOST_TERMS = 2000
# What is left of a standardised column below this is the rounding of single precision.
_ROUNDING = 1e-6
# With fewer terms a row, correcting too much errs by under 0.5%, and no bound is worth its time.
_FEW_TERMS_PER_ROW = 0.005
# From three rows a term on, a drop in R² errs by less than this share.
_LARGEST_CORRECTION = 1 / 3


def _chance_importance(observed: Array, drawn: Array) -> Array:
    """The largest R² that a contrast adds beyond its noise."""
    return np.max(drawn[0] - drawn[1], axis=0).clip(min=0)


@fill_docstring()
@has_options
class PolynomialSobol(JointMeasure):
    """First-order and total indices from polynomial regressions, for correlated inputs too.

    The inputs should be jointly normal, as `Nataf` makes them: use
    `make_pipeline(Nataf(), PolynomialSobol())`. The indices cover only what the polynomial can
    represent, and their upper limits allow for all the rest. They are corrected for what the terms
    fit by chance.

    Parameters
    ----------
    degree : int, default=2
        The highest total degree of a term.
    interactions : bool, default=True
        Include products of different inputs.
    {data_parameters}
    {common_parameters}

    Attributes
    ----------
    {common_attributes}
    first_order_, total_order_, first_order_uncorrelated_, total_order_correlated_ : ndarray
        As for `Sobol`. `importances_` is the larger of the two totals.
    first_order_coefficient_, total_order_coefficient_ : ndarray of shape (n_features,)
        The variance of an input's own terms, and the variance lost with all terms that hold it,
        at the full model's coefficients. Under correlation they may leave [0, 1].
    unexplained_ : float
        1 - R² of the full model, corrected likewise.

    See Also
    --------
    Sobol : The same shares, from a surrogate that chooses its own degree.
    Nataf : Makes the inputs jointly normal.

    Notes
    -----
    With ``R2(S)`` the share of the variance that a polynomial of the inputs ``S`` explains, the
    first-order index of input ``j`` is ``R2(j)`` and its total is ``R2(all) - R2(all but j)``. The
    correlated total also takes the input's linear share out of the others, and the uncorrelated
    first-order index regresses on what the others leave of it. ``1 - R2`` is estimated by the mean
    of y times its leave-one-out residual, which has no bias.

    References
    ----------
    T. Most (2012), Variance-based sensitivity analysis in the presence of correlated input
    variables, 5th International Conference on Reliable Engineering Computing, Brno.

    Examples
    --------
    >>> import numpy as np
    >>> from sensest import PolynomialSobol
    >>> X = np.random.default_rng(0).normal(size=(20000, 3))
    >>> sobol = PolynomialSobol().fit(X, X[:, 0] + 2 * X[:, 1] * X[:, 2])
    >>> sobol.first_order_.round(1), sobol.total_order_.round(1)
    (array([0.2, 0. , 0. ]), array([0.2, 0.8, 0.8]))
    """

    _variance_based = True
    _takes_weights = True
    _results: ClassVar = {
        **dict.fromkeys(("importances", *_SHARES), SHARE),
        **dict.fromkeys(_COEFFICIENT_INDICES, SIGNED),
        "unexplained": Index((), (0.0, 1.0)),
    }

    degree: int = 2
    interactions: bool = True

    def _check_options(self) -> None:
        super()._check_options()
        check_integer("degree", self.degree, 1)
        check_flag("interactions", self.interactions)

    def _raw_output_remedy(self) -> str:
        return "a rank measure such as Delta"

    def _raw_input_remedy(self) -> str:
        return "Nataf before it in a pipeline"

    def _check_basis(self, n_rows: int, n_inputs: int) -> None:
        if self.interactions:
            n_terms = comb(n_inputs + self.degree, self.degree) - 1
        else:
            n_terms = n_inputs * self.degree
        remedy = "Lower the degree, pass interactions=False, or screen the inputs first."
        if n_rows < n_terms + 2:
            raise TooFewRowsError(
                f"A basis of {n_terms} terms needs at least {n_terms + 2} samples, and there are "
                f"{n_rows}. {remedy}"
            )
        if n_terms > _MOST_TERMS or 8 * n_terms * n_rows > working_bytes():
            raise ValueError(
                f"A basis of {n_terms} terms on {n_rows} rows is past the limit of {_MOST_TERMS} "
                f"terms and scikit-learn's working_memory. {remedy}"
            )

    def _regressions(
        self, X: Array, y: Array, sampling: Sampling
    ) -> tuple["PolynomialFit", list[tuple[int, Array]]]:
        """The fit, and each input that varies with the mask of its columns."""
        columns = Columns.of(X, sampling.weights)
        varying = columns.varying
        self._check_basis(len(X), int(varying.sum()))
        columns = columns.take(varying if varying.any() else ~varying)
        y = Columns.of(y, sampling.weights).values
        fit = PolynomialFit(columns, y, sampling, self.degree, self.interactions)
        if sampling.groups is not None and fit.full.is_saturated:
            raise TooFewRowsError(
                f"A basis of {fit.full.rank} terms can fit each of the {len(sampling.groups)} "
                "groups by itself. Add groups, lower the degree, or pass interactions=False."
            )
        return fit, list(columns.by_input()) if varying.any() else []

    def _by_column(
        self,
        fit: "PolynomialFit",
        inputs: list[tuple[int, Array]],
        names: Sequence[str],
        width: int,
    ) -> dict[str, Array]:
        indices = {name: np.zeros((len(fit.unexplained), width)) for name in names}
        for name, values in indices.items():
            for j, own in inputs:
                values[:, j] = getattr(fit, name)(own)
        totals = np.maximum(indices["total_order"], indices["total_order_correlated"])
        return {"importances": totals, **indices}

    def _sampled_indices(self, X: Array, y: Array, sampling: Sampling) -> dict[str, Array]:
        fit, inputs = self._regressions(X, y, sampling)
        indices = self._by_column(fit, inputs, (*_SHARES, *_COEFFICIENT_INDICES), X.shape[1])
        # The total includes it, and is not corrected too much on evenly spread rows.
        indices["first_order_uncorrelated"] = np.minimum(
            indices["first_order_uncorrelated"], indices["total_order"]
        )
        indices["unexplained"] = fit.unexplained
        return {name: values.clip(*self._results[name].limits) for name, values in indices.items()}

    def _statistics(self, X: Array, y: Array) -> Array:
        names = "total_order", "total_order_correlated"
        by_column = self._by_column(*self._regressions(X, y, Sampling()), names, X.shape[1])
        return by_column["importances"].clip(0, 1)

    def _sampled_test(
        self,
        X: Array,
        y: Array,
        sampling: Sampling,
        importances: Array,
        test: MonteCarloTest,
        rng: np.random.Generator,
    ) -> Array:
        fit, inputs = self._regressions(X, y, sampling)
        results = np.stack([np.ones(X.shape[1]), np.zeros(X.shape[1])])
        for j, own in inputs:
            results[:, j] = wild_bootstrap_test(fit.contrasts(own), _chance_importance, test, rng)
        return results

    def resampling_plan(self) -> ResamplingPlan:
        """For `Bootstrap`: half of the rows, since a repeated row would vouch for its own fit."""
        return replace(super().resampling_plan(), replace=False, tolerates_repeats=False)

    def _diagnose(
        self, X: Array, estimates: Estimates, outputs: Outputs, sampling: Sampling
    ) -> Estimates:
        """What is unexplained may be the effect of any input, even if it looks like noise."""
        explained = 1 - estimates.indices["unexplained"]
        missed, loose = np.zeros_like(explained), np.flatnonzero(explained < CLOSE_FIT)
        y, unexplained = outputs.to_matrix(), most_unexplained(explained, len(X))
        parts = [loose]
        if np.isnan(y).any() or not len(loose):  # Each output then has its own rows.
            parts = list(loose[:, None])
        for own in parts:
            is_noise = self._leaves_only_noise(*self._complete(X, y[:, own], sampling))
            missed[own] = np.where(is_noise, 0, unexplained[own])
        missed = report_missed(missed, explained, outputs.names)
        estimates = with_missed(estimates, missed, self._index_ranges())
        if is_ignored("poor_fit"):
            return estimates
        margins, varying = dict(estimates.margins or {}), Columns.of(X, None).varying
        varying = varying[: X.shape[1]] | np.isnan(X).any(axis=0)
        for name in ("importances", *_SHARES):
            below, above = margins.get(name, np.zeros((2, *estimates.indices[name].shape)))
            margins[name] = np.stack([below, np.maximum(above, np.outer(unexplained, varying))])
        return replace(estimates, margins=margins)

    def _leaves_only_noise(self, X: Array, y: Array, sampling: Sampling) -> Array:
        """A missed curve shows in the residuals' mean, and an interaction in their size."""
        residuals = self._regressions(X, y, sampling)[0].full.residuals
        rows = independent_rows(len(X), sampling)
        residuals = (residuals / np.sqrt(sampling.row_weights(len(X)))[:, None])[rows]
        sizes = stats.rankdata(np.abs(residuals), axis=0)
        effects = residual_effects(X[rows], np.hstack([residuals, sizes]))
        return effects.reshape(-1, y.shape[1]).sum(axis=0) == 0


def _powers(columns: Columns, degree: int, interactions: bool) -> Array:
    """One row of exponents for each term but the constant."""
    k = len(columns.owners)
    if interactions:
        choices = list(combinations_with_replacement(range(k + 1), degree))[:-1]
        powers = np.array([np.bincount(choice, minlength=k + 1)[:-1] for choice in choices])
    else:
        powers = np.vstack([power * np.eye(k, dtype=np.intp) for power in range(1, degree + 1)])
    # An indicator's square, and its product with its own input, add nothing.
    for j in np.flatnonzero(columns.is_indicator):
        own = powers[:, columns.owners == columns.owners[j]].sum(axis=1)
        powers = powers[(powers[:, j] == 0) | (own == 1)]
    return powers


def _design(Z: Array, powers: Array, weights: Array | None, *, hermite: bool = True) -> Array:
    """The terms' values, centred. Hermite's span the monomials and are better conditioned."""
    size = powers.max() + 1
    polynomials = (hermevander if hermite else polyvander)(Z.T, size - 1).swapaxes(1, 2)
    terms = [
        tuple(j * size + power for j, power in enumerate(row) if power) for row in powers.tolist()
    ]
    values = products(terms, polynomials.reshape(-1, len(Z)))
    return values.T - (values.mean(axis=1) if weights is None else values @ weights / len(Z))


class PolynomialFit:
    """The regressions of standardised outputs on columns of which none is constant.

    Methods take `own`, a mask of one input's columns. Equation numbers are Most's (2012).
    """

    def __init__(
        self, columns: Columns, y: Array, sampling: Sampling, degree: int, interactions: bool
    ) -> None:
        self._columns, self._y, self._sampling = columns, y, sampling
        self._degree, self._interactions, self._weights = degree, interactions, sampling.weights
        self._powers = _powers(columns, degree, interactions)
        self._terms = _design(columns.values, self._powers, self._weights)
        self.full = self._fit(self._terms)
        self._correlation = self._covariance(columns.values)
        self._variance = self.full.variance

    def _fit(self, *designs: Array) -> LeastSquares:
        return LeastSquares(np.hstack(designs), self._y, self._sampling)

    def _covariance(self, centred: Array) -> Array:
        rows = weighted_rows(centred, self._sampling)
        return rows.T @ rows / len(rows)

    def _polynomial(self, values: Array, chosen: Array, interactions: bool = False) -> Array:
        """The terms in these versions of some columns, but for any that rounding alone left."""
        columns = replace(self._columns.take(chosen), values=values)
        columns = columns.take(values.std(axis=0) > _ROUNDING)
        if not columns.values.size:
            return columns.values
        powers = _powers(columns, self._degree, interactions)
        return _design(Columns.of(columns.values, self._weights).values, powers, self._weights)

    def _unexplained_by(self, fit: Projection) -> Array:
        """The share of the variance that this fit leaves."""
        zeros = np.zeros_like(self._variance)
        return np.divide(fit.unexplained, self._variance, out=zeros, where=self._variance > 0)

    def _explained(self, fit: Projection) -> Array:
        return (self._variance > 0) - self._unexplained_by(fit)

    @property
    def unexplained(self) -> Array:
        return self._unexplained_by(self.full)

    def _involved(self, own: Array) -> Array:
        return np.flatnonzero(self._powers[:, own].any(axis=1))

    def _alone(self, own: Array) -> Array:
        return np.flatnonzero(~self._powers[:, ~own].any(axis=1))

    def _predicted(self, own: Array) -> Array:
        """The linear prediction of an input's columns from the other inputs."""
        among, across = self._correlation[np.ix_(~own, ~own)], self._correlation[np.ix_(~own, own)]
        return self._columns.values[:, ~own] @ np.linalg.lstsq(among, across, rcond=1e-12)[0]

    @cached_property
    def _term_covariance(self) -> Array:
        return self._covariance(self._terms)

    def _lost_with(self, fit: LeastSquares, covariance: Array, terms: Array) -> Array:
        """By how much the variance of the fit falls without these terms, with no refit."""
        matrix = 2 * covariance[:, terms]
        matrix[terms] /= 2
        return fit.quadratic(matrix, np.arange(len(matrix)), terms)

    def _bounded(self, drop: Array, own: Array, sources: Array, directions: Array) -> Array:
        """The full model's own value of a corrected drop in R², where the two agree.

        The drop is corrected for random rows, and on a grid or on Sobol' rows terms fit less by
        chance. The model's value holds for both, but is too high under nonlinear dependence.
        """
        groups = self._sampling.groups
        n_units = len(self._y if groups is None else groups)
        terms_per_row = (self.full.rank + 1) * self._sampling.inflation / n_units
        if terms_per_row < _FEW_TERMS_PER_ROW:
            return drop
        bound = self._total_of_full_model(own, sources, directions)
        agree = bound <= drop * (1 + min(terms_per_row, _LARGEST_CORRECTION))
        return np.where(agree & (drop > 0), np.maximum(bound, drop * (1 - terms_per_row)), drop)

    def _total_of_full_model(self, own: Array, sources: Array, directions: Array) -> Array:
        """The variance by which the full model differs from its mean over fresh `sources`.

        Each source moves the columns along its direction. This bounds a total index with no refit,
        and equals it if the sources are independent of the rest.
        """
        terms = self._involved(own | directions.any(axis=0))
        change = np.zeros((len(sources), len(terms)))
        nodes = np.linspace(-1, 1, self._degree + 1) * np.sqrt(self._degree)
        for source, direction in zip(sources.T, directions, strict=True):
            moments = np.average(polyvander(source, self._degree), axis=0, weights=self._weights)
            masses = np.linalg.solve(polyvander(nodes, self._degree).T, moments)
            change += self._terms[:, terms]
            for node, mass in zip(nodes, masses, strict=True):
                Z = self._columns.values + np.outer(node - source, direction)
                change -= mass * _design(Z, self._powers[terms], self._weights)
        return self.full.quadratic(self._covariance(change), terms, terms)

    def first_order(self, own: Array) -> Array:
        """Eq. 32, between the R² that is corrected for random rows and the plain one of a grid.

        The full model's own terms place it there. Their correction is wild if they are collinear.
        """
        alone = self._alone(own)
        fit = self._fit(self._terms[:, alone])
        bound = np.minimum(self._lost_with(self.full, self._term_covariance, alone), fit.r2)
        return np.maximum(self._explained(fit), bound)

    def total_order(self, own: Array) -> Array:
        """Eq. 33."""
        drop = self._unexplained_by(self.full.split(self._involved(own))[1]) - self.unexplained
        Z = self._columns.values
        others = LeastSquares(Z[:, ~own], Z[:, own], self._sampling)
        # Give the input back what the others predict of it by chance.
        chance = others.r2 - 1 + others.unexplained / others.variance
        kept = 1 - np.sqrt(np.clip(chance / np.maximum(others.r2, _ROUNDING**2), 0, 1))
        sources = Z[:, own] - kept * (Z[:, ~own] @ others.coefficients)
        return self._bounded(drop, own, sources, np.eye(len(own))[own])

    def total_order_correlated(self, own: Array) -> Array:
        """Eq. 34.

        The other columns lose all of their correlation with the input, its chance part too. So its
        linear term stays in their fit, which then has its full degrees of freedom, and is added.
        """
        Z, directions = self._columns.values, self._correlation[own]
        rest = self._polynomial(
            Z[:, ~own] - Z[:, own] @ directions[:, ~own], ~own, self._interactions
        )
        drop = self._unexplained_by(self._fit(Z[:, own], rest)) - self.unexplained
        drop += self._explained(self._fit(Z[:, own]))
        return self._bounded(drop, own, Z[:, own], directions)

    def first_order_uncorrelated(self, own: Array) -> Array:
        """Eq. 35, as a gain over the other columns, which took degrees of freedom from this one."""
        Z = self._columns.values
        terms = self._polynomial(Z[:, own] - self._predicted(own), own)
        fit = self._fit(terms, Z[:, ~own])
        return self._unexplained_by(fit.split(np.arange(terms.shape[1]))[1]) - self._unexplained_by(
            fit
        )

    @cached_property
    def _monomials(self) -> tuple[LeastSquares, Array]:
        """The coefficient indices drop monomials. Up to squares, those are the centred terms."""
        if self._degree <= 2:
            return self.full, self._term_covariance
        terms = _design(self._columns.values, self._powers, self._weights, hermite=False)
        return self._fit(terms), self._covariance(terms)

    def first_order_coefficient(self, own: Array) -> Array:
        """Eq. 44."""
        (fit, covariance), alone = self._monomials, self._alone(own)
        return fit.quadratic(covariance[np.ix_(alone, alone)], alone, alone)

    def total_order_coefficient(self, own: Array) -> Array:
        """Eq. 45."""
        return self._lost_with(*self._monomials, self._involved(own))

    def contrasts(self, own: Array) -> list[Contrast]:
        """Whether the input adds to the others, and whether it tells anything alone."""
        alone = self._alone(own)
        return [
            Contrast(self.full, self._involved(own)),
            Contrast(self._fit(self._terms[:, alone]), np.arange(len(alone))),
        ]
