"""The kernel -|a - b| of distance covariance, in O(n log n) time and O(n) memory."""

import numpy as np

from ...core import Array, Variable, lazy
from ._feature_kernels import IndicatorKernel
from ._kernels import Kernel

# The ranks and two columns of so many rows take 1.3 MB, about the size of a core's own cache.
_CACHED_ROWS = 2**16
# A judgement: over twice the 20 eigenvalues that are kept, for an eigenproblem that stays small.
_SPECTRUM_CELLS = 48


def _sum_below(ranks: Array, x: Array, y: Array, bit: int) -> float:
    """The sum of y[j] · (x[j] - x[i]) over all i < j with ranks[i] < ranks[j].

    Each such pair is counted at the highest bit in which its ranks differ. Ranks that agree above
    a bit stay together, in groups of one size but for the last, so a level needs no loop.
    """
    total = 0.0
    for level in range(bit, -1, -1):
        is_high = (ranks & (1 << level)).astype(bool)
        high, low = np.flatnonzero(is_high), np.flatnonzero(~is_high)
        sums = np.zeros(len(low) + 1)
        np.cumsum(x.take(low), out=sums[1:])
        place = np.arange(len(high))
        lows_before, group_start = high - place, place >> level << level
        gaps = (
            (lows_before - group_start) * x.take(high)
            - sums.take(lows_before)
            + sums.take(group_start)
        )
        total += float(y.take(high) @ gaps)
        if len(ranks) > _CACHED_ROWS:  # depth first, so that the lower levels run in the cache
            return total + sum(
                _sum_below(ranks.take(h), x.take(h), y.take(h), level - 1) for h in (low, high)
            )
        order = np.concatenate([high, low] if len(low) % (1 << level) else [low, high])
        ranks, x, y = ranks.take(order), x.take(order), y.take(order)
    return total


def _before(values: Array) -> Array:
    return values.cumsum() - values


class DistanceKernel(Kernel):
    """For values of moderate size that are centred on their median."""

    def __init__(self, variable: Variable) -> None:
        self._variable, self.size = variable, variable.size

    def entries(self, rows: slice) -> Array:
        return -np.abs(self._variable.values[rows, None] - self._variable.values)

    @lazy
    def _ranks(self) -> Array:
        return self._variable.unsort(np.arange(self.size, dtype=np.int32))

    @lazy
    def row_means(self) -> Array:
        n, values = self.size, self._variable.sorted_values
        sums = (2 * np.arange(n) - n) * values + values.sum() - 2 * _before(values)
        return self._variable.unsort(-sums / n)

    def _products(self, other: "DistanceKernel") -> float:
        """The sum of |x_i - x_j| · |y_i - y_j| over all ordered pairs."""
        n, x = self.size, self._variable.sorted_values
        y = x if other is self else other._variable.values.take(self._variable.order)
        signed = n * (x @ y) - x.sum() * y.sum()
        if other is self:
            return float(2 * signed)
        ranks = other._ranks.take(self._variable.order)
        # The points above j on both axes are all points, less those before it on either axis, plus
        # those before it on both. So one sum over the last kind gives the concordant pairs.
        by_y = self._variable.values.take(other._variable.order)
        others = (n - np.arange(n) - ranks) * x - x.sum() + _before(x) + _before(by_y).take(ranks)
        concordant = 2 * _sum_below(ranks, x, y, (n - 1).bit_length() - 1) + y @ others
        return float(2 * (2 * concordant - signed))

    def _within(self, other: IndicatorKernel) -> float:
        """The sum of |x_i - x_j| over all ordered pairs that share a category."""
        bins = other.bins
        values = self._variable.sorted_values.take(bins.sort_within(self._ranks))
        ends = bins.spread(bins.edges[:-1] + bins.edges[1:])
        return float(2 * values @ (2 * np.arange(self.size) + 1 - ends))

    def _fast_inner(self, other: Kernel) -> float | None:
        if isinstance(other, DistanceKernel):
            uncentred = self._products(other)
        elif isinstance(other, IndicatorKernel):
            uncentred = -self._within(other)
        else:
            return None
        own, others = self.row_means, other.row_means
        return float(uncentred - 2 * self.size * (own @ others) + own.sum() * others.sum())

    @lazy
    def spectrum(self) -> Array:
        """From the values at a few quantiles: the kernel is a Brownian bridge run at their pace."""
        values = self._variable.sorted_values
        knots = np.unique(np.linspace(0, self.size - 1, _SPECTRUM_CELLS + 1).astype(np.intp))
        moments = np.concatenate([[0], (np.diff(values) * np.arange(1, self.size)).cumsum()])
        gaps = np.diff(values[knots])
        shares = np.diff(moments[knots])[gaps > 0] / gaps[gaps > 0] / self.size
        roots = np.sqrt(gaps[gaps > 0])
        bridge = np.minimum.outer(shares, shares) - np.outer(shares, shares)
        return np.linalg.eigvalsh(bridge * np.outer(roots, roots))[-20:].clip(min=0)
