"""Control variates: a function g, fitted to the runs, whose partial variances are known.

Each partial variance is estimated as that of f, less that of g on the same rows, plus g's exact
value. That is consistent however poor g is. The base points are cut into folds, and each fold is
corrected by coefficients fitted to the others. So g cannot fit a fold's noise, and resampled
folds show the real error.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...core import Array
from ...designs import fold_size

#: A judgement: the fewest base points that give each fold more than one.
FEWEST_POINTS = 32
#: This share of f stays uncontrolled, and with it a hundredth of the plain error. Resampling can
#: see that error, and it hides those that it cannot see: of rounding and of the exact values.
#: Chosen by simulation: study `constants`.
UNCONTROLLED = 5e-3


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
    apart : array of shape (n_base, 2, n_factors, n_outputs), optional
        At each block's first and last row, the sum of the terms that do not hold a factor.
    """

    values: Array
    pattern_of: Array
    mean: Array
    columns: Array
    squares: Array
    exact: bool = True
    apart: Array | None = None

    def variances(self, points: Array) -> Array:
        """The tally, over these base points, of each term's exact variance."""
        folds = points // fold_size(len(self.values))
        total = np.tensordot(np.bincount(folds, minlength=len(self.squares)), self.squares, 1)
        return np.stack([total, np.full(total.shape, len(folds))])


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
