"""Control variates: a function g, fitted to the runs, whose partial variances are known.

Each partial variance is estimated as that of f, less that of g on the same rows, plus g's exact
value. That is consistent however poor g is. The base points are cut into folds, and each fold is
corrected by coefficients fitted to the others. So g cannot fit a fold's noise, and resampled
folds show the real error.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ..core import Array, bad_option, single_threaded_blas
from ._analysis import Analysis, Standardised, Sums, fold_size, mean_of, moments
from ._inputs import Inputs

FEWEST_POINTS = 32
#: This share of f stays uncontrolled, and with it a hundredth of the plain error. Resampling can
#: see that error, and it hides those that it cannot see: of rounding and of the exact values.
UNCONTROLLED = 5e-3
# The control variate is kept for an output if it cuts the error's variance to this share. The
# folds overrate it a little, as they miss what a whole Sobol' net gains on its own.
_WORTHWHILE = 0.4


@dataclass(frozen=True)
class Control:
    """g at every run, and what is known about it exactly.

    Attributes
    ----------
    values : array of shape (n_base, n_patterns, n_outputs)
        Of mean 0. Rows that agree in every column of g share a pattern, `pattern_of[row]`.
    mean : array of shape (n_outputs,)
        The estimate of f's mean.
    columns : boolean array of shape (n_terms, n_columns)
    squares : array of shape (n_folds, n_terms, n_outputs)
        Each term's variance.
    exact : bool
        False if each fold's `squares` have a sampling error of their own.
    """

    values: Array
    pattern_of: Array
    mean: Array
    columns: Array
    squares: Array
    exact: bool = True

    def variances(self, points: Array) -> Array:
        """The tally, over these base points, of each term's exact variance."""
        folds = points // fold_size(len(self.values))
        total = np.tensordot(np.bincount(folds, minlength=len(self.squares)), self.squares, 1)
        return np.stack([total, np.full(total.shape, len(folds))])


def check_variance_reduction(value: Any) -> None:
    if not (isinstance(value, bool | np.bool_) or (isinstance(value, str) and value == "auto")):
        raise bad_option("variance_reduction", value, '"auto", True or False')


def least_squares(gram: Array, moments: Array) -> Array:
    """For terms of variance 1 after a constant. A ridge holds a term that the rows hardly see."""
    ridge = np.diag(np.maximum(gram[0, 0] / 4 - np.diag(gram), 0) + 1e-9 * gram[0, 0])
    return np.linalg.solve(gram + ridge, moments)


def cross_fit(terms: Array, y: Array, points: Array, n_base: int) -> tuple[Array, Array]:
    """The mean of y, and for each fold the other terms' coefficients from all other folds.

    `terms` has one row a term, the constant first. `points` holds each run's base point, ascending.
    """
    edges = np.searchsorted(points, np.arange(0, n_base + fold_size(n_base), fold_size(n_base)))
    parts = [slice(*ends) for ends in pairwise(edges)]
    grams = np.array([terms[:, part] @ terms[:, part].T for part in parts])
    sums = np.array([terms[:, part] @ y[part] for part in parts])
    gram, total = grams.sum(axis=0), sums.sum(axis=0)
    fitted = np.array(
        [least_squares(gram - g, total - s) for g, s in zip(grams, sums, strict=True)]
    )
    return fitted[:, 0].mean(axis=0), fitted[:, 1:] * (1 - UNCONTROLLED)


class ControlledAnalysis(Analysis):
    """A variance-based analysis. A subclass sets itself up, and then calls `use`.

    `involved` says which factors each term of g holds.
    """

    def __init__(self, outputs: Standardised, inputs: Inputs) -> None:
        super().__init__(outputs, inputs.factor_of)
        self.n_factors = inputs.n_factors
        self.mean = np.nan_to_num(mean_of(moments(outputs.values[:, [0, -1]])["value"]))
        self.involved = np.zeros((self.n_factors, 0), dtype=bool)
        self._control: Control | None = None

    def sums_of(self, points: Array, f: Array, g: Array | None) -> Sums:
        """The estimators' sums for the centred outputs f, less those for g."""
        raise NotImplementedError

    def sums(self, points: Array) -> Sums:
        f = self.outputs.values[points] - self.mean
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

    def _error_variance(self) -> Array:
        """The jackknife over the folds, up to a factor."""
        folds = [self._total(points) for points in self.folds(fold_size(len(self.outputs.values)))]
        total = {name: np.sum([fold[name] for fold in folds], axis=0) for name in folds[0]}
        shares = [self.shares({n: total[n] - fold[n] for n in total}) for fold in folds]
        return np.nansum(np.var(shares, axis=0), axis=1)

    @single_threaded_blas()
    def use(self, control: Control | None, variance_reduction: Any) -> None:
        """With "auto", an output that does not gain gets g = 0."""
        if control is None:
            return
        plain = None if variance_reduction != "auto" else self._error_variance()
        plain_mean, self.mean, self._control = self.mean, control.mean, control
        self.involved = (self.factor_of == np.arange(self.n_factors)[:, None]) @ control.columns.T
        if plain is not None:
            gains = self._error_variance() < _WORTHWHILE * plain
            self.mean = np.where(gains, control.mean, plain_mean)
            control.values[...] *= gains
            control.squares[...] *= gains
