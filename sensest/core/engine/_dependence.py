"""What groups, weights and long tails cost, in independent rows."""

import numpy as np

from ..data import Factor, RowGroups, Variable, standardize
from ..utils import Array

# Every lag up to 4 is measured, and then about three in each doubling.
_LAGS = np.unique(np.round(2 ** np.arange(0, 40, 1 / 3)).astype(np.int64))
# So many pairs give a correlation to about 0.01.
_MOST_PAIRS = 10_000
# Weights that have nothing to do with y seldom seem to cost under this share of Kish's figure.
_CHEAP_WEIGHTS = 0.25


def _variance_terms(y: Variable, on_ranks: bool) -> Array:
    """Each row's squared distance from the mean, scaled to a weighted mean of 1."""
    if not y.categorical:
        return standardize(y.midranks() if on_ranks else y.values, y.weights)[0] ** 2
    shares = np.diff(y.cumulative_weights[y.run_edges]) / y.size
    variance = max(1 - float(shares @ shares), 1e-300)
    distances = (2 * (1 - shares) - variance).clip(min=0)
    return y.unsort(distances.repeat(np.diff(y.run_edges))) / variance


def weight_effect(target: Factor, on_ranks: bool) -> float:
    """The share of Kish's inflation that the mean of this output has, or 1 unless it is small.

    Heavy rows cost little if y is at its mean in them, as when a rare event is oversampled.
    """
    if (weights := target.sampling.weights) is None or target.is_constant:
        return 1.0
    squares = weights**2 / (weights @ weights)
    share = max(float(squares @ _variance_terms(y, on_ranks)) for y in target.members)
    return share if 0 < share < _CHEAP_WEIGHTS else 1.0


def effective_units(target: Factor, on_ranks: bool) -> float:
    """How many independent rows or groups of equal weight hold the variance of this output."""
    sampling, counts = target.sampling, [float(target.size)]
    for y in target.members:
        if y.is_constant:
            continue
        parts = sampling.row_weights(y.size) * _variance_terms(y, on_ranks)
        if sampling.groups is not None:
            parts = np.bincount(sampling.groups.codes, parts)
        if parts.any():
            parts = parts / parts.sum()
            counts.append(1 / float(parts @ parts))
    return min(counts)


class Lags:
    """Pairs of rows that lie so many places apart in one group."""

    def __init__(self, groups: RowGroups) -> None:
        longest, n = groups.sizes.max(), len(groups.codes)
        lags = _LAGS[longest > _LAGS]
        following = (groups.sizes[groups.codes] - 1 - groups.positions)[groups.order]
        firsts = [np.flatnonzero(following >= lag) for lag in lags]
        firsts = [places[:: 1 + len(places) // _MOST_PAIRS] for places in firsts]
        self._counts = np.array([len(places) for places in firsts])
        places = np.concatenate(firsts)
        self._first, self._second = groups.order[
            np.stack([places, places + lags.repeat(self._counts)])
        ]
        # A lag stands for all those up to the next.
        at_least = np.bincount(following)[::-1].cumsum()[::-1]
        self._partners = 2 * np.add.reduceat(at_least, lags) / n

    def _mean(self, by_pair: Array) -> Array:
        return (
            np.add.reduceat(by_pair, self._counts.cumsum() - self._counts, axis=-1) / self._counts
        )

    def correlations(self, factor: Factor) -> Array:
        """By lag, for the feature that persists most: a member's rank, its square, or its label."""
        found = [np.zeros(len(self._counts))]
        for x in factor.members:
            if x.is_constant:
                continue
            if x.categorical:
                chance = np.sum((np.diff(x.run_edges) / x.size) ** 2)
                same = (x.values[self._first] == x.values[self._second]).astype(float)
                found.append((self._mean(same) - chance) / (1 - chance))
                continue
            ranks = x.midranks() - 0.5
            for feature in (ranks, ranks**2) if len(x.run_edges) > 3 else (ranks,):
                scores = standardize(feature)[0]
                first, second = scores[self._first], scores[self._second]
                scale = self._mean(first**2 + second**2) / 2
                found.append(self._mean(first * second) / np.maximum(scale, 1e-300))
        return max(found, key=self._partners.__matmul__)

    def design_effect(self, correlations: Array) -> float:
        """How many times the variance of a mean exceeds that of independent rows."""
        return 1 + max(float(self._partners @ correlations), 0)
