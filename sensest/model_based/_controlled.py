"""The base of the analyses that can subtract a control variate's sampling error."""

from typing import Any, ClassVar

import numpy as np

from ..core import Array, Estimates, bad_option, single_threaded_blas
from ..designs import Inputs, PairDesign, fold_size
from ..distributions import Joint
from ._analysis import Analysis, Standardised, Sums, mean_of, noise_of, output_changes, tally
from .control_variates import Control, fit_polynomial

# The control variate is kept for an output if it cuts the error's variance to this share. The
# folds overrate it a little, as they miss what a whole Sobol' net gains on its own.
# Chosen by simulation: study `constants`.
_WORTHWHILE = 0.4


def check_variance_reduction(value: Any) -> None:
    if not (isinstance(value, bool | np.bool_) or (isinstance(value, str) and value == "auto")):
        raise bad_option("variance_reduction", value, '"auto", True or False')


def polynomial_control(
    joint: Joint, design: PairDesign, outputs: Standardised, factor_of: Array | None = None
) -> Control | None:
    # Where a row changes several columns at once, this overrates them, which does no harm.
    changes = output_changes(design, outputs, slice(1024))
    effects = np.nan_to_num(np.fmax.reduce(mean_of(tally(changes**2)), axis=1))
    return fit_polynomial(joint, design, outputs.values, effects, factor_of)


class ControlledAnalysis(Analysis):
    """A variance-based analysis. A subclass sets itself up, and then calls `use`.

    `involved` says which factors each term of g holds.
    """

    #: The one of its sums to which noise adds.
    _inflated: ClassVar[str]

    def __init__(self, outputs: Standardised, inputs: Inputs) -> None:
        super().__init__(outputs, inputs.factor_of)
        self.n_factors = inputs.n_factors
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
        total, count = sums[self._inflated]
        excess = self.sums_of(points, noise[points], None)[self._inflated][0]
        corrected = {self._inflated: np.array([total - excess, count])}
        return sums | corrected | self.outputs.noise_sums(points)

    def margins(self, estimates: Estimates) -> dict[str, Array]:
        """Every resample keeps the same g, which has fitted some of the noise."""
        if self.outputs.noise is None:
            return {}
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
        if (control := self._control) is None:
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
        folds = [self._total(points) for points in self.folds(fold_size(len(self.outputs.values)))]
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
