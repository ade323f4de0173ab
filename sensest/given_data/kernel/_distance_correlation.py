"""Székely's distance correlation, in O(n log n) time and O(n) memory."""

from typing import Any

import numpy as np

from ...core import Array, Sampling, Variable, cached_property
from ._base import KernelMeasure, kernel_docstring
from ._kernels import N_EIGENVALUES, IndicatorKernel, Kernel, mean, standard_deviation, weighted

# The ranks and two columns of so many rows take 1.3 MB, about the size of a core's own cache.
_CACHED_ROWS = 2**16
# This is over twice the eigenvalues that are kept, and their eigenproblem stays small.
_SPECTRUM_CELLS = 48


@kernel_docstring
class DistanceCorrelation(KernelMeasure):
    r"""The distance correlation of each input with y: 0 only under independence, and at most 1.

    Categories are all equally far apart. A group takes the Euclidean distance between its
    standardised columns. A single column takes O(n log n) time and linear memory.

    Parameters
    ----------
    bias_correction : bool, default=False
        Use the signed root of the unbiased estimate of the square, which may be negative.
    {kernel_parameters}
    {data_parameters}
    {common_parameters}

    Attributes
    ----------
    {common_attributes}
    {kernel_attributes}

    See Also
    --------
    HSIC : The same statistic with Gaussian kernels in place of distances.
    LinearSensitivity : Pearson's correlation, which sees only a trend.

    Notes
    -----
    With the doubly centred distance matrices A of an input and B of y, its square is

    .. math:: \operatorname{tr}(A B) / \sqrt{\operatorname{tr}(A^2) \operatorname{tr}(B^2)}.

    References
    ----------
    G. J. Székely, M. L. Rizzo and N. K. Bakirov (2007), Measuring and testing dependence by
    correlation of distances, Annals of Statistics 35(6), 2769-2794.

    Examples
    --------
    >>> from sensest import DistanceCorrelation, datasets
    >>> X, y = datasets.bivariate_normal(0.9).sample(8192, random_state=0)
    >>> DistanceCorrelation().fit(X, y).importances_.round(1)
    array([0.9, 0.4])
    """

    def _numeric_kernel(self, variable: Variable, values: Array) -> Kernel:
        scaled = Variable(
            values / standard_deviation(values, variable.weights), order=variable.order
        )
        return DistanceKernel(scaled.sampled(variable.sampling))

    def _kernel_with_missing(self, present: Variable, values: Array, missing: Variable) -> Kernel:
        """A missing value lies one standard deviation off the line, beside the values' mean."""
        centred = values - mean(values, present.weights)
        filled = np.zeros(missing.size)
        filled[missing.values == 0] = centred / standard_deviation(values, present.weights)
        share = mean(missing.values, missing.weights)
        # Half of the mean squared distance, which a group needs to be 1.
        spread = (1 - share) * (1 + share) + 2 * share * mean(np.abs(filled), missing.weights)
        axes = (Variable(axis / np.sqrt(spread)) for axis in (filled, missing.values))
        return SumKernel([DistanceKernel(axis.sampled(missing.sampling)) for axis in axes])

    def _joint_entries(self, kernels: list[Kernel], first: Array, second: Array) -> Array:
        return -np.sqrt(sum(_squared_distances(kernel, first, second) for kernel in kernels))

    def _importance(self, covariance: Any, variances: float) -> Any:
        square = np.minimum(covariance / np.sqrt(variances), 1)
        return np.sign(square) * np.sqrt(abs(square))


def _squared_distances(kernel: Kernel, first: Array, second: Array) -> Array:
    """One member's part of a group's squared distance. Every member's averages 2."""
    if isinstance(kernel, IndicatorKernel):
        return 2 * (1 - kernel.entries(first, second)) / mean(kernel.diagonal, kernel.weights)
    return kernel.entries(first, second) ** 2


class DistanceKernel(Kernel):
    """The kernel -|a - b|, for values of moderate size that are centred on their median."""

    def __init__(self, variable: Variable) -> None:
        self._variable, self.size, self.sampling = variable, variable.size, variable.sampling

    def entries(self, first: Array, second: Array) -> Array:
        return -np.abs(self._variable.values[first] - self._variable.values[second])

    def part(self, rows: Array, sampling: Sampling) -> "DistanceKernel":
        return DistanceKernel(Variable(self._variable.values[rows]).sampled(sampling))

    @cached_property
    def _knots(self) -> Array:
        """Quantiles for the bulk, and even steps for the tails."""
        values, count = self._variable.sorted_values, _SPECTRUM_CELLS // 2
        even = np.searchsorted(values, np.linspace(values[0], values[-1], count))
        places = np.linspace(0, self.size - 1, count).astype(np.intp)
        return np.unique(values[np.concatenate([places, even, np.maximum(even - 1, 0)])])[:, None]

    def coordinates(self, rows: Array) -> Array:
        """A distance is the integral of a squared difference of steps. These are cells' steps."""
        widths = np.diff(self._knots, axis=0)
        inside = (self._variable.values[rows] - self._knots[:-1]).clip(0, widths)
        return inside / widths * np.sqrt(2 * widths)

    @cached_property
    def _sorted_weights(self) -> Array | None:
        return _take(self.weights, self._variable.order)

    def _weight_before(self) -> Array:
        return self._variable.cumulative_weights[:-1]

    @cached_property
    def _ranks(self) -> Array:
        return self._variable.unsort(np.arange(self.size, dtype=np.int32))

    @cached_property
    def row_means(self) -> Array:
        n, values = self.size, self._variable.sorted_values
        masses = weighted(values, self._sorted_weights)
        sums = (2 * self._weight_before() - n) * values + masses.sum() - 2 * _before(masses)
        return self._variable.unsort(-sums / n)

    def _products(self, other: "DistanceKernel") -> float:
        """The sum of |x_i - x_j| · |y_i - y_j| over all ordered pairs."""
        n, x = self.size, self._variable.sorted_values
        y = x if other is self else other._variable.values.take(self._variable.order)
        w = self._sorted_weights
        wx, wy = weighted(x, w), weighted(y, w)
        signed = n * (wx @ y) - wx.sum() * wy.sum()
        if other is self:
            return float(2 * signed)
        ranks = other._ranks.take(self._variable.order)
        # The points above j on both axes are all points, less those before it on either axis, plus
        # those before it on both. So one sum over the last kind gives the concordant pairs.
        by_y = weighted(self._variable.values.take(other._variable.order), other._sorted_weights)
        rest = n - self._weight_before() - (ranks if w is None else other._weight_before()[ranks])
        others = rest * x - wx.sum() + _before(wx) + _before(by_y).take(ranks)
        concordant = 2 * _sum_below(ranks, x, wy, w, (n - 1).bit_length() - 1) + wy @ others
        return float(2 * (2 * concordant - signed))

    def _within(self, other: IndicatorKernel) -> float:
        """The sum of |x_i - x_j| over all ordered pairs that share a category."""
        bins = other.bins
        places = bins.sort_within(self._ranks)
        values = self._variable.sorted_values.take(places)
        w = np.ones(self.size) if self._sorted_weights is None else self._sorted_weights[places]
        before = _running(w)
        ends = bins.spread(before[bins.edges[:-1]] + before[bins.edges[1:]])
        return float(2 * (w * values) @ (2 * before[:-1] + w - ends))

    def _fast_inner(self, other: Kernel) -> float | None:
        if isinstance(other, DistanceKernel):
            uncentred = self._products(other)
        elif isinstance(other, IndicatorKernel):
            uncentred = -self._within(other)
        else:
            return None
        own, others = weighted(self.row_means, self.weights), other.row_means
        totals = own.sum() * weighted(others, self.weights).sum()
        return float(uncentred - 2 * self.size * (own @ others) + totals)

    @cached_property
    def spectrum(self) -> Array:
        """From the values at a few quantiles: the kernel is a Brownian bridge run at their pace."""
        values = self._variable.sorted_values
        knots = np.unique(np.linspace(0, self.size - 1, _SPECTRUM_CELLS + 1).astype(np.intp))
        moments = np.concatenate([[0], (np.diff(values) * np.arange(1, self.size)).cumsum()])
        widths = np.diff(values[knots])
        shares = np.diff(moments[knots])[widths > 0] / widths[widths > 0] / self.size
        roots = np.sqrt(widths[widths > 0])
        bridge = np.minimum.outer(shares, shares) - np.outer(shares, shares)
        return np.linalg.eigvalsh(bridge * np.outer(roots, roots))[-N_EIGENVALUES:].clip(min=0)


class SumKernel(Kernel):
    """The sum of the distances along several axes."""

    def __init__(self, terms: list[DistanceKernel]) -> None:
        self._terms, self.size, self.sampling = terms, terms[0].size, terms[0].sampling

    def entries(self, first: Array, second: Array) -> Array:
        return np.sum([term.entries(first, second) for term in self._terms], axis=0)

    def part(self, rows: Array, sampling: Sampling) -> Kernel:
        return SumKernel([term.part(rows, sampling) for term in self._terms])

    def coordinates(self, rows: Array) -> Array | None:
        return np.vstack([term.coordinates(rows) for term in self._terms])

    @cached_property
    def row_means(self) -> Array:
        return np.sum([term.row_means for term in self._terms], axis=0)

    def _fast_inner(self, other: Kernel) -> float:
        return sum(term.inner(other) for term in self._terms)


def _sum_below(ranks: Array, x: Array, y: Array, w: Array | None, bit: int) -> float:
    """The sum of w[i] · y[j] · (x[j] - x[i]) over all i < j with ranks[i] < ranks[j].

    Each such pair is counted at the highest bit in which its ranks differ. Ranks that agree above
    a bit stay together, in groups of one size but for the last, so a level needs no loop.
    """
    total = 0.0
    for level in range(bit, -1, -1):
        is_high = (ranks & (1 << level)).astype(bool)
        high, low = np.flatnonzero(is_high), np.flatnonzero(~is_high)
        low_weights = None if w is None else w.take(low)
        sums = _running(weighted(x.take(low), low_weights))
        place = np.arange(len(high))
        lows_before, group_start = high - place, place >> level << level
        if low_weights is None:
            counts = lows_before - group_start
        else:
            masses = _running(low_weights)
            counts = masses.take(lows_before) - masses.take(group_start)
        differences = counts * x.take(high) - sums.take(lows_before) + sums.take(group_start)
        total += float(y.take(high) @ differences)
        if len(ranks) > _CACHED_ROWS:  # Going depth first keeps the lower levels in the cache.
            return total + sum(
                _sum_below(ranks.take(h), x.take(h), y.take(h), _take(w, h), level - 1)
                for h in (low, high)
            )
        order = np.concatenate([high, low] if len(low) % (1 << level) else [low, high])
        ranks, x, y, w = ranks.take(order), x.take(order), y.take(order), _take(w, order)
    return total


def _take(weights: Array | None, rows: Array) -> Array | None:
    return None if weights is None else weights.take(rows)


def _running(values: Array) -> Array:
    """The sum before each place, and then the total."""
    sums = np.zeros(len(values) + 1)
    np.cumsum(values, out=sums[1:])
    return sums


def _before(values: Array) -> Array:
    return values.cumsum() - values
