"""What the pick-freeze estimators of variance shares have in common.

They subtract a control variate's sampling error, take out the noise of a model that was run twice,
and widen their intervals for the errors that resampling does not show.
"""

from typing import Any, ClassVar

import numpy as np

from ..core import Array, Estimates, Resamples, Workers, bad_option, single_threaded_blas
from ..designs import PairDesign, fold_size, pair_correlations
from ..variance import Analysis, DesignStudy, Sums, mean_of, noise_of, output_changes, tally
from ._tails import allow_for_rare_events, tail_margins
from .control_variates import Control, fit_polynomial

# The control variate is kept for an output if it cuts the error's variance to this share. The
# folds overrate it a little, as they miss what a whole Sobol' net gains on its own.
# Chosen by simulation: study `constants`.
_WORTHWHILE = 0.4


def check_variance_reduction(value: Any) -> None:
    if not (isinstance(value, bool | np.bool_) or (isinstance(value, str) and value == "auto")):
        raise bad_option("variance_reduction", value, '"auto", True or False')


def first_order_terms(A: Array, AB: Array, B: Array) -> Array:
    """Saltelli et al. (2010), table 2(b): the mean of f(B) (f(AB) - f(A)) is Var E[y | x_i].

    AB is the sample A with the columns of factor i from the sample B.
    """
    return B * (AB - A)


def total_order_terms(A: Array, AB: Array) -> Array:
    """Jansen (1999): the mean of (f(A) - f(AB))² / 2 is E Var[y | all factors but i]."""
    return (A - AB) ** 2 / 2


def polynomial_control(study: DesignStudy[Any], factor_of: Array | None = None) -> Control | None:
    # Where a row changes several columns at once, this overrates them, which does no harm.
    changes = output_changes(study.design, study.outputs, slice(1024))
    effects = np.nan_to_num(np.fmax.reduce(mean_of(tally(changes**2)), axis=1))
    joint, outputs = study.inputs.joint, study.outputs.values
    return fit_polynomial(joint, study.design, outputs, effects, factor_of)


def _correlation_margins(estimates: Estimates, design: PairDesign) -> dict[str, Array]:
    """A correlation r of the samples A and B turns a linear input's index S into (1 - r) S."""
    r = pair_correlations(design.A, design.B)
    r = np.where(r > 0, r + 2 / np.sqrt(design.n_base), 0).clip(max=0.99)  # Two errors higher.
    by_column = estimates.by_column()
    reach = np.array([r, r / (1 - r)])[:, None] * np.abs(by_column["importances"])
    return dict.fromkeys(by_column, reach)


class PickFreezeAnalysis(Analysis):
    """A subclass gives `sums_of` and `indices`, and may call `use` with a control variate g.

    `involved` says which factors each term of g holds.
    """

    #: The name of the sum to which noise adds.
    noisy_sum: ClassVar[str]

    def __init__(self, study: DesignStudy[Any]) -> None:
        super().__init__(study.outputs, study.inputs.factor_of)
        outputs, self._study = study.outputs, study
        self.n_factors = study.inputs.n_factors
        self.mean = np.nan_to_num(
            mean_of(tally(outputs.values[:, 0]) + tally(outputs.values[:, -1]))
        )
        self.involved = np.zeros((self.n_factors, 0), dtype=bool)
        self._control: Control | None = None

    def sums_of(self, points: Array, f: Array, g: Array | None) -> Sums:
        """The estimators' sums for the centred outputs f, less those for g."""
        raise NotImplementedError

    def sums(self, points: Array) -> Sums:
        sums, noise = self._controlled_sums(points), self.outputs.noise
        if noise is None:
            return sums
        total, count = sums[self.noisy_sum]
        excess = self.sums_of(points, noise[points], None)[self.noisy_sum][0]
        corrected = {self.noisy_sum: np.array([total - excess, count])}
        return sums | corrected | self.outputs.noise_sums(points)

    def replicate(self, estimates: Estimates, resamples: Resamples, workers: Workers) -> Estimates:
        replicates = super().replicate(estimates, resamples, workers)
        if self._study.is_of_surrogate:  # Its own error governs the intervals.
            return replicates
        values = self.outputs.values
        return allow_for_rare_events(estimates, replicates, values, self.factor_of, resamples.seeds)

    def margins(self, estimates: Estimates) -> list[dict[str, Array]]:
        study = self._study
        if study.is_of_surrogate:
            return []
        margins = [tail_margins(estimates, self.outputs.values)]
        if self.outputs.noise is not None:
            margins.append(self._noise_margins(estimates))
        if study.is_precomputed and isinstance(study.design, PairDesign):
            margins.append(_correlation_margins(estimates, study.design))
        return margins

    def _noise_margins(self, estimates: Estimates) -> dict[str, Array]:
        """Every resample keeps the same g, which has fitted some of the noise."""
        shares, margins = np.nan_to_num(noise_of(self.outputs.noise_sums(slice(None)))), {}
        for name, values in estimates.indices.items():
            noise = np.reshape(shares, (-1,) + (1,) * (values.ndim - 1))
            reach = np.sqrt(noise * (np.abs(values) + noise) / len(self.outputs.values))
            margins[name] = np.array([reach, reach])
        return margins

    def in_every_column(self, by_output: Array) -> Array:
        return np.repeat(by_output[:, None], len(self.factor_of), axis=1)

    def _controlled_sums(self, points: Array) -> Sums:
        f = self.outputs.values[points]
        f -= self.mean
        control = self._control
        if control is None:
            return self.sums_of(points, f, None) | {"known": np.zeros((2, 0, f.shape[2]))}
        g = np.where(np.isnan(f), np.nan, control.values[points][:, control.pattern_of])
        return self.sums_of(points, f, g) | {"known": control.variances(points)}

    def resampled_folds(self, size: int) -> list[Array]:
        """With a control variate, scattered points.

        A Sobol' net gains little on what g leaves of f. And where the whole net is blind to a
        pattern in it, all its sub-nets err alike, so that their spread would show nothing.
        """
        folds, control = self.folds(size), self._control
        if control is None or not (control.exact and control.squares.any()):
            return folds
        shuffled = np.random.default_rng(0).permutation(len(self.outputs.values))
        return [shuffled[points] for points in folds]

    def shares(self, sums: Sums) -> Array:
        """The numbers whose error counts, with one row an output."""
        return np.hstack([v.reshape(len(v), -1) for v in self.indices(sums).values()])

    def _error_variances(self) -> Array:
        """Of each of the `shares`: the jackknife over the folds, up to a factor."""
        folds = [
            self.total_sums(points) for points in self.folds(fold_size(len(self.outputs.values)))
        ]
        total = {name: np.sum([fold[name] for fold in folds], axis=0) for name in folds[0]}
        shares = [self.shares({n: total[n] - fold[n] for n in total}) for fold in folds]
        return np.var(shares, axis=0)

    @single_threaded_blas()
    def use(self, control: Control | None, variance_reduction: Any) -> None:
        """With "auto", an output that does not gain gets g = 0."""
        if control is None:
            return
        plain = None if variance_reduction != "auto" else self._error_variances()
        plain_mean, self.mean, self._control = self.mean, control.mean, control
        self.involved = (self.factor_of == np.arange(self.n_factors)[:, None]) @ control.columns.T
        if plain is not None:
            # A wild g can leave no variance to share out. Its NaN must not count as no error.
            controlled = np.where(np.isnan(plain), 0, self._error_variances())
            gains = controlled.sum(axis=1) < _WORTHWHILE * np.nansum(plain, axis=1)
            self.mean = np.where(gains, control.mean, plain_mean)
            control.values[...] *= gains
            control.squares[...] *= gains
            if control.apart is not None:
                control.apart[...] *= gains
