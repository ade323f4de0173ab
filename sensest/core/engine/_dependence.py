"""How alike the rows of a group are, and what that costs."""

import numpy as np

from ..data import Factor, RowGroups, standardize
from ..utils import Array

# Every lag up to 4 is measured, and then about three in each doubling.
_LAGS = np.unique(np.round(2 ** np.arange(0, 40, 1 / 3)).astype(np.int64))
# So many pairs give a correlation to about 0.01.
_MOST_PAIRS = 10_000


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
