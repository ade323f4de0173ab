"""The moving-average estimator of delta (Plischke and Borgonovo 2020, algorithm 1)."""

import numpy as np

from ...core import Array, Partition, Score, Variable
from ._base import bin_score
from .bins import TotalVariation, upper_ranks


def moving_sums(values: Array, reach: int) -> Array:
    """Sums over `reach` places to either side, with zeros beyond the ends (eq. B3)."""
    totals = np.concatenate(
        [np.zeros(reach + 1, values.dtype), values, np.zeros(reach, values.dtype)]
    ).cumsum()
    return totals[2 * reach + 1 :] - totals[: len(values)]


def summed_run_extremes(values: Array) -> float:
    """The largest absolute value in each run of one sign, added up."""
    signs = np.sign(values)
    starts = np.flatnonzero(np.concatenate([[True], signs[1:] != signs[:-1]]))
    return float(np.maximum.reduceat(np.abs(values), starts).sum(dtype=float))


class MovingAverageDelta:
    """An output, prepared for the moving-average estimator."""

    def __init__(self, y: Variable) -> None:
        self._classes_of_y = TotalVariation(y) if y.categorical else None
        self._ranks, self._weights = upper_ranks(y), y.weights
        self._sorted_ranks = self._ranks[y.order].astype(np.int64)
        self._overall = y.cumulative_weights[self._sorted_ranks]

    def _separation(self, rows: Array, reach: int) -> float:
        n, weights = len(self._ranks), None if self._weights is None else self._weights[rows]
        at_most = np.bincount(self._ranks[rows], weights, n + 1).cumsum()[self._sorted_ranks]
        size = at_most[-1]
        # Without weights the CDF gap is in whole numbers, so that its sign is exact.
        gap = n * at_most - size * self._overall
        return summed_run_extremes(moving_sums(gap, reach)) / (n * size * (2 * reach + 1))

    def __call__(self, bins: Partition) -> Score:
        if self._classes_of_y is not None:
            separations = self._classes_of_y(bins)
        else:
            members = bins.members()
            separations = np.array([self._separation(rows, 3 * len(bins)) for rows in members])
        return bin_score(float(separations @ bins.shares), separations, bins)
