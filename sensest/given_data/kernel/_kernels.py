"""Centred kernel matrices that are never formed, and the traces of their products."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from ...core import Array, Partition, Sampling, Variable, cached_property, items_per_chunk, spans

# One pass over a matrix of so many rows computes nearly a billion entries.
_MOST_QUADRATIC_ROWS = 30_000
# Listing the pairs of a group of this size takes about as long as making a kernel for it.
_LARGEST_BLOCK = 256
# The features of so many rows, and their groups' blocks, are cached in at most 6 MB and 16 MB.
_MOST_CACHED_ROWS = 8192
# The dense features of so many rows take up to 0.8 MB, and stay in the processor's cache.
_CHUNK_ROWS = 1024
#: Dense products cost the square of this number. With fewer, more rows take the slower sparse path.
MOST_DENSE = 96
# A sparse matrix of so many entries takes about 300 MB.
_MOST_SPARSE_ENTRIES = 2 * 10**7
#: So many leading eigenvalues of a kernel make up its null law.
N_EIGENVALUES = 20
# Leaving out this share of a null law's variance moves its 5% point by under 0.1%.
_NEGLECTED_VARIANCE = 1e-3


def weighted(values: Array, weights: Array | None) -> Array:
    return values if weights is None else values * weights


def mean(values: Array, weights: Array | None) -> float:
    """The weighted mean, for weights with mean 1."""
    return values.mean() if weights is None else weights @ values / len(values)


def standard_deviation(values: Array, weights: Array | None) -> float:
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
        if self.size > _MOST_QUADRATIC_ROWS:
            raise ValueError(
                "A group of columns, or a very narrow bandwidth, takes time quadratic in the rows: "
                f"the limit is {_MOST_QUADRATIC_ROWS} and there are {self.size}. Use a subsample, "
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
            fast = first._fast_inner(second)
            if fast is not None:
                return fast
        if other is self:
            return float(sum(np.sum(self._centred(rows) ** 2) for rows in self._chunks()))
        products = (np.vdot(self._centred(rows), other._centred(rows)) for rows in self._chunks())
        return float(sum(products))

    @cached_property
    def square(self) -> float:
        return self.inner(self)

    def statistics(self, other: "Kernel") -> tuple[float, float]:
        """The V-statistic and the unbiased U-statistic, which needs 4 independent rows."""
        n, groups = self.size, self.sampling.groups
        trace = self.square if other is self else self.inner(other)
        if (n if groups is None else len(groups)) < 4:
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
        # This is the share of a kernel's variance that its mean has: 1 / m if groups are uniform.
        centring = min(totals[0] / (shares @ self.diagonal), totals[1] / (shares @ other.diagonal))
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
                sizes = groups.sizes[members[chunk], None]
                # Shorter groups are padded with repeats, whose share is 0.
                rows = groups.order[groups.starts[members[chunk], None] + places % sizes]
                block = self.entries(rows[..., None], rows[:, None])
                offsets = self.offsets[rows]
                block -= offsets[..., None]
                block -= offsets[:, None]
                yield rows, self._shares[rows] * (places < sizes), block

    @cached_property
    def _cached_blocks(self) -> list[tuple[Array, Array, Array]] | None:
        return list(self._each_block()) if self.size <= _MOST_CACHED_ROWS else None

    def _blocks(self) -> Iterable[tuple[Array, Array, Array]]:
        return self._each_block() if self._cached_blocks is None else self._cached_blocks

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
        for chunk in spans(self.size, 4 * _CHUNK_ROWS):
            rows = np.arange(chunk.start, chunk.stop)
            points = self.coordinates(rows)
            if points is None:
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


class FeatureKernel(Kernel):
    """A kernel that is the inner product of a few features for each row.

    Row i has `width` features from number `starts[i]` on. The commonest features, `dense`, share
    one matrix. The others are kept sparse, so that heavy tails cost no more memory than light ones.
    """

    starts: Array
    width: int
    dense: slice

    def features(self, rows: Array | slice, numbers: Array) -> Array:
        """These rows' values of the features `numbers`, with the rows along the last axis."""
        raise NotImplementedError

    @cached_property
    def _count(self) -> int:
        return int(self.starts.max()) + self.width

    @cached_property
    def _is_dense(self) -> Array:
        return (self.starts >= self.dense.start) & (self.starts + self.width <= self.dense.stop)

    def _dense_features(self, rows: Array | slice) -> Array:
        """The dense features of all these rows, also of those that have others besides."""
        return self.features(rows, np.arange(self.dense.start, self.dense.stop)[:, None])

    @cached_property
    def _centring(self) -> tuple[Array, list[Array] | None]:
        """The dense features' means, and for a small sample the centred features too."""
        chunks = (self._dense_features(rows) for rows in spans(self.size, _CHUNK_ROWS))
        kept = list(chunks) if self.size <= _MOST_CACHED_ROWS else None
        weights = self.sampling.row_weights(self.size)
        pieces = zip(kept or chunks, spans(self.size, _CHUNK_ROWS), strict=True)
        means = np.sum([chunk @ weights[rows] for chunk, rows in pieces], axis=0) / self.size
        for chunk in kept or ():
            chunk -= means[:, None]
        return means, kept

    def _centred_chunks(self) -> Iterable[Array]:
        means, kept = self._centring
        if kept is not None:
            return kept
        chunks = spans(self.size, _CHUNK_ROWS)
        return (self._dense_features(rows) - means[:, None] for rows in chunks)

    def _weights_of(self, rows: Array | slice) -> Array | None:
        return None if self.weights is None else self.weights[rows]

    def _sparse_features(self, rows: Array, weights: Array | None = None) -> sparse.csr_array:
        numbers = self.starts[rows] + np.arange(self.width)[:, None]
        layout = (
            weighted(self.features(rows, numbers), weights).T.ravel(),
            numbers.T.ravel(),
            np.arange(len(rows) + 1) * self.width,
        )
        return sparse.csr_array(layout, shape=(len(rows), self._count))

    def _outlying(self, is_dense: Array) -> list[Array]:
        rows = np.flatnonzero(~is_dense)
        return [rows[chunk] for chunk in spans(len(rows), 32 * _CHUNK_ROWS)]

    @cached_property
    def _means(self) -> Array:
        means = np.zeros(self._count)
        for rows in self._outlying(self._is_dense):
            means += self._sparse_features(rows, self._weights_of(rows)).sum(axis=0)
        means /= self.size
        means[self.dense] = self._centring[0]
        return means

    @cached_property
    def _own_pass(self) -> tuple[Array, Array]:
        """The dense features' covariance, and their part of the row means, in one pass."""
        means = self._centring[0]
        covariance, parts = np.zeros(1), []
        for chunk, rows in zip(self._centred_chunks(), spans(self.size, _CHUNK_ROWS), strict=True):
            covariance = covariance + weighted(chunk, self._weights_of(rows)) @ chunk.T
            parts.append(means @ chunk)
        return covariance / self.size, np.concatenate(parts) + means @ means

    @cached_property
    def row_means(self) -> Array:
        means = self._own_pass[1]
        for rows in self._outlying(self._is_dense):
            means[rows] = self._sparse_features(rows) @ self._means
        return means

    @cached_property
    def diagonal(self) -> Array:
        return 1 - 2 * self.row_means + mean(self.row_means, self.weights)

    def _dense_covariance(self, other: "FeatureKernel") -> Array:
        if other is self:
            return self._own_pass[0]
        chunks = self._centred_chunks(), other._centred_chunks(), spans(self.size, _CHUNK_ROWS)
        products = (
            weighted(own, self._weights_of(rows)) @ others.T
            for own, others, rows in zip(*chunks, strict=True)
        )
        return sum(products, np.zeros(1)) / self.size

    def coordinates(self, rows: Array) -> Array | None:
        return self._dense_features(rows) if self._is_dense.all() else None

    def _fast_inner(self, other: Kernel) -> float | None:
        if not isinstance(other, FeatureKernel):
            return None
        rest = 0.0
        outlying = self._outlying(self._is_dense & other._is_dense)
        if outlying:
            if self._sparse_size(other, np.concatenate(outlying)) > _MOST_SPARSE_ENTRIES:
                return None
            rest = self._outside_squares(other, outlying)
        return float(np.sum(self._dense_covariance(other) ** 2) + rest) * self.size**2

    def _sparse_size(self, other: "FeatureKernel", rows: Array) -> int:
        """About how many pairs of features these rows touch."""
        tiles = self.starts[rows] // self.width * other._count + other.starts[rows] // other.width
        return len(np.unique(tiles)) * self.width * other.width

    def _outside_squares(self, other: "FeatureKernel", outlying: list[Array]) -> float:
        """The summed squared covariances of the pairs of features that are not both dense."""
        products = (
            self._sparse_features(rows, self._weights_of(rows)).T @ other._sparse_features(rows)
            for rows in outlying
        )
        moments = sum(products, sparse.csc_array((self._count, other._count))).tocoo()
        own, others = self._dense_mask(), other._dense_mask()
        kept = ~(own[moments.row] & others[moments.col])
        values = moments.data[kept] / self.size
        expected = self._means[moments.row[kept]] * other._means[moments.col[kept]]
        a, b = self._means**2, other._means**2
        return float(
            values @ (values - 2 * expected)
            + a[~own].sum() * b.sum()
            + a[own].sum() * b[~others].sum()
        )

    def _dense_mask(self) -> Array:
        mask = np.zeros(self._count, dtype=bool)
        mask[self.dense] = True
        return mask

    @cached_property
    def spectrum(self) -> Array | None:
        if not self._is_dense.all():
            return None
        return np.linalg.eigvalsh(self._own_pass[0])[-N_EIGENVALUES:].clip(min=0)


class IndicatorKernel(FeatureKernel):
    """1 between rows of one category, and 0 otherwise."""

    width = 1

    def __init__(self, variable: Variable) -> None:
        self.size, self.sampling = variable.size, variable.sampling
        self.bins = Partition(variable.order, variable.run_edges, ordered=False)
        # The commonest categories come first, so that they are the dense ones.
        by_size = np.argsort(np.argsort(-self.bins.sizes, kind="stable"))
        self.starts = by_size[self.bins.labels()]
        self.dense = slice(0, min(len(self.bins), MOST_DENSE))

    def features(self, rows: Array | slice, numbers: Array) -> Array:
        return (self.starts[rows] == numbers).astype(float)

    def entries(self, first: Array, second: Array) -> Array:
        return self.features(first, self.starts[second])

    def part(self, rows: Array, sampling: Sampling) -> Kernel:
        return IndicatorKernel(Variable(self.starts[rows]).sampled(sampling))
