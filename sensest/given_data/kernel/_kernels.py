"""Centred kernel matrices that are never formed, and the traces of their products."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from ...core import Array, Sampling, cached_property, items_per_chunk, spans

#: A judgement about time: one pass over such a matrix computes nearly a billion entries.
MOST_QUADRATIC_ROWS = 30_000
# Listing the pairs of a group of this size takes about as long as making a kernel for it.
_LARGEST_BLOCK = 256
# Their blocks then take at most 16 MiB.
_MOST_ROWS_IN_KEPT_BLOCKS = 8192
# The coordinates of so many rows take about 3 MiB.
_ROWS_AT_ONCE = 4096
# Leaving out this share of a null law's variance moves its 5% point by under 0.1%.
_NEGLECTED_VARIANCE = 1e-3


def weighted(values: Array, weights: Array | None) -> Array:
    return values if weights is None else values * weights


def mean(values: Array, weights: Array | None) -> float:
    """The weighted mean, for weights with mean 1."""
    return values.mean() if weights is None else weights @ values / len(values)


def deviation(values: Array, weights: Array | None) -> float:
    if weights is None:
        return values.std()
    return np.sqrt(mean((values - mean(values, weights)) ** 2, weights))


class Kernel:
    """The n-by-n matrix of a kernel between rows, with its row and column means taken out.

    Every mean and sum over rows is weighted.
    """

    size: int
    sampling: Sampling
    #: Equal for kernels that differ only in the order of their rows, if that is cheap to tell.
    identity: Hashable | None = None
    #: The `RareRows` of a column whose other rows all have one value.
    rare: Any = None
    #: Whether it is of so many categories that the V-statistic is mostly bias.
    has_many_levels = False

    def entries(self, first: Array, second: Array) -> Array:
        """The matrix before centring, up to a constant, at row numbers that broadcast."""
        raise NotImplementedError

    def part(self, rows: Array, sampling: Sampling) -> "Kernel":
        """The same entries between some rows only, centred on those."""
        return PairwiseKernel(len(rows), lambda i, j: self.entries(rows[i], rows[j]), sampling)

    def coordinates(self, rows: Array) -> Array | None:
        """These rows as columns of a few numbers, whose centred products nearly give the matrix."""
        return None

    @property
    def weights(self) -> Array | None:
        return self.sampling.weights

    def _fast_inner(self, other: "Kernel") -> float | None:
        """`inner` in less than quadratic time, if this kernel knows a way."""
        return None

    @cached_property
    def spectrum(self) -> Array | None:
        """The leading eigenvalues up to a factor, if they are cheap to find."""
        return None

    def _chunks(self) -> list[slice]:
        if self.size > MOST_QUADRATIC_ROWS:
            raise ValueError(
                "A group of columns, or a very narrow bandwidth, takes time quadratic in the rows: "
                f"the limit is {MOST_QUADRATIC_ROWS} and there are {self.size}. Use a subsample, "
                "single columns, or a wider bandwidth."
            )
        return spans(self.size, items_per_chunk(128 * self.size))

    def _strip(self, rows: slice) -> Array:
        numbers = np.arange(self.size)
        return self.entries(numbers[rows, None], numbers)

    @cached_property
    def row_means(self) -> Array:
        strips = (weighted(self._strip(rows), self.weights) for rows in self._chunks())
        return np.concatenate([strip.mean(axis=1) for strip in strips])

    @cached_property
    def offsets(self) -> Array:
        """Centring takes its row's offset and its column's from each entry."""
        return self.row_means - mean(self.row_means, self.weights) / 2

    @cached_property
    def diagonal(self) -> Array:
        first = np.zeros(1, dtype=np.intp)
        return self.entries(first, first)[0] - 2 * self.offsets

    def _centred(self, rows: slice) -> Array:
        """Some rows of the matrix, with the root of its weight on each row and column."""
        strip = self._strip(rows) - self.offsets[rows, None] - self.offsets
        if self.weights is not None:
            strip *= np.sqrt(self.weights[rows, None]) * np.sqrt(self.weights)
        return strip

    def inner(self, other: "Kernel") -> float:
        """The trace of the product of the two centred matrices."""
        for first, second in ((self, other), (other, self)):
            if (fast := first._fast_inner(second)) is not None:
                return fast
        if other is self:
            return float(sum(np.sum(self._centred(rows) ** 2) for rows in self._chunks()))
        return float(
            sum(np.vdot(self._centred(rows), other._centred(rows)) for rows in self._chunks())
        )

    @cached_property
    def square(self) -> float:
        return self.inner(self)

    def statistics(self, other: "Kernel") -> tuple[float, float]:
        """The V-statistic and the unbiased U-statistic, which needs 4 independent rows."""
        n, trace = self.size, self.square if other is self else self.inner(other)
        if len(self.sampling.groups or range(n)) < 4:
            return trace / n**2, np.nan
        if not self.sampling.is_simple:
            bias, scale = self.correction(other)
            return trace / n**2, (trace / n**2 - bias) / scale
        return trace / n**2, float(self.unbiased(other, trace, self.diagonal @ other.diagonal))

    def unbiased(self, other: "Kernel", trace: Any, diagonals: Any) -> Any:
        """The U-statistic of equal rows, from the trace and the product of the two diagonals."""
        n = self.size
        totals = self.diagonal.sum() * other.diagonal.sum() / ((n - 1) * (n - 2))
        return (trace - n / (n - 2) * diagonals + totals) / (n * (n - 3))

    def correction(self, other: "Kernel") -> tuple[float, float]:
        """The V-statistic is the first number plus the U-statistic times the second.

        Pairs of rows from one group go, as the pair of a row with itself does. The other terms
        undo the centring: exactly for equal weights and single rows, and else to first order.
        """
        shares, groups = self._shares, self.sampling.groups
        by_unit = shares if groups is None else np.bincount(groups.codes, shares)
        m = max(1 / (by_unit @ by_unit), 4)
        if groups is None:
            own = float(shares**2 @ (self.diagonal * other.diagonal))
        else:
            own = self._inner_within(other)
        totals = [shares @ k._sums_within for k in (self, other)]
        bias = (
            own
            + 2 * m / (m - 2) * shares @ (self._sums_within * other._sums_within)
            - m**2 / ((m - 1) * (m - 2)) * totals[0] * totals[1]
        )
        # The share of a kernel's variance that its mean has: 1 / m if a group's rows are alike.
        centring = min(
            t / (shares @ k.diagonal) for t, k in zip(totals, (self, other), strict=True)
        )
        return float(bias), float(1 - 1 / m - 2 * min(centring, 1 / m))

    @cached_property
    def _shares(self) -> Array:
        return weighted(np.full(self.size, 1 / self.size), self.weights)

    def _each_block(self) -> Iterator[tuple[Array, Array, Array]]:
        """Small groups, stacked by size: their rows, the rows' shares, and the centred entries."""
        groups = self.sampling.groups
        assert groups is not None
        small = groups.sizes <= _LARGEST_BLOCK
        classes = np.where(small, np.ceil(2 * np.log2(groups.sizes)), -1)
        for size_class in np.unique(classes[small]):
            members = np.flatnonzero(classes == size_class)
            places = np.arange(groups.sizes[members].max())
            for chunk in spans(len(members), _LARGEST_BLOCK**2 // len(places) ** 2):
                sizes, starts = (v[members[chunk], None] for v in (groups.sizes, groups.starts))
                rows = groups.order[starts + places % sizes]  # padded with repeats of share 0
                block, offsets = self.entries(rows[..., None], rows[:, None]), self.offsets[rows]
                block -= offsets[..., None]
                block -= offsets[:, None]
                yield rows, self._shares[rows] * (places < sizes), block

    @cached_property
    def _kept_blocks(self) -> list[tuple[Array, Array, Array]] | None:
        return list(self._each_block()) if self.size <= _MOST_ROWS_IN_KEPT_BLOCKS else None

    def _blocks(self) -> Iterable[tuple[Array, Array, Array]]:
        return self._each_block() if self._kept_blocks is None else self._kept_blocks

    @cached_property
    def _parts(self) -> list[tuple[Array, "Kernel", Array]]:
        """Large groups: their rows, their own kernel, and by how much their offsets differ."""
        groups, parts = self.sampling.groups, []
        assert groups is not None
        for g in np.flatnonzero(groups.sizes > _LARGEST_BLOCK):
            rows = groups.order[groups.starts[g] :][: groups.sizes[g]]
            part = self.part(rows, Sampling(self.weights).take(rows))
            parts.append((rows, part, part.offsets - self.offsets[rows]))
        return parts

    @cached_property
    def _sums_within(self) -> Array:
        """Each row's centred entries with the rows of its own group, summed by their shares."""
        if self.sampling.groups is None:
            return self._shares * self.diagonal
        sums = np.empty(self.size)
        for rows, shares, block in self._blocks():
            sums[rows] = (block @ shares[..., None])[..., 0]
        for rows, _, shifts in self._parts:
            sums[rows] = self._shares[rows].sum() * shifts + self._shares[rows] @ shifts
        return sums

    def _inner_within(self, other: "Kernel") -> float:
        """The part of the V-statistic that comes from pairs of rows in one group."""
        total = 0.0
        for (_, shares, own), (*_, others) in zip(self._blocks(), other._blocks(), strict=True):
            total += float(np.vdot((own * others) @ shares[..., None], shares))
        for (rows, part, a), (_, partner, b) in zip(self._parts, other._parts, strict=True):
            shares = self._shares[rows]
            total += part.inner(partner) * shares.mean() ** 2
            total += 2 * (shares.sum() * (shares @ (a * b)) + (shares @ a) * (shares @ b))
        return total

    @cached_property
    def variances(self) -> tuple[float, float]:
        return self.statistics(self)

    @cached_property
    def kurtosis(self) -> float:
        """1 if all rows weigh the same in this kernel, up to n if one outweighs the rest."""
        return float(mean(self.diagonal**2, self.weights) / mean(self.diagonal, self.weights) ** 2)

    @cached_property
    def axes(self) -> tuple[Array, Array] | None:
        """The mean of the `coordinates`, and the rows of a matrix that keeps their main axes."""
        centre = moments = np.zeros(1)
        for rows in np.array_split(np.arange(self.size), 1 + self.size // _ROWS_AT_ONCE):
            if (points := self.coordinates(rows)) is None:
                return None
            centre = centre + points @ self._shares[rows]
            moments = moments + (points * self._shares[rows]) @ points.T
        values, vectors = np.linalg.eigh(moments - np.outer(centre, centre))
        squares = np.cumsum(values**2)
        if not squares[-1] > 0:
            return None
        kept = squares > _NEGLECTED_VARIANCE * squares[-1]
        # The kept axes stand in for the rest.
        scale = (self.variances[0] / np.sum(values[kept] ** 2)) ** 0.25
        return centre, scale * vectors[:, kept].T


class PairwiseKernel(Kernel):
    """Any kernel, by chunks of rows."""

    def __init__(
        self, size: int, entries: Callable[[Array, Array], Array], sampling: Sampling
    ) -> None:
        self.size, self._entries, self.sampling = size, entries, sampling

    def entries(self, first: Array, second: Array) -> Array:
        return self._entries(first, second)


def null_tail(weights: Array) -> tuple[Array, Array]:
    """Standardised values of the U-statistic under independence, and their log tail probabilities.

    The statistic tends to a sum of chi-squares with these weights. This is the saddlepoint formula
    of Lugannani and Rice, whose relative error stays small far out.
    """
    weights = weights / weights.max()
    weights = weights[weights > 1e-4]
    scale = np.sqrt(2 * weights @ weights)
    rising = np.concatenate([np.linspace(0.05, 0.9, 35), 1 - np.geomspace(0.09, 1e-4, 20)])
    points = np.concatenate([-np.geomspace(100, 0.05, 16), rising]) / 2
    slack = 1 - 2 * points[:, None] * weights
    values = (weights / slack).sum(axis=1)
    root = np.sign(points) * np.sqrt(2 * points * values + np.log(slack).sum(axis=1))
    curvature = points * np.sqrt(2 * ((weights / slack) ** 2).sum(axis=1))
    return (values - weights.sum()) / scale, log_ndtr(-root - np.log(curvature / root) / root)
