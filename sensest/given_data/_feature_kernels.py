"""The Gaussian and indicator kernels, as inner products of a few features for each row.

A Gaussian is the integral of the product of two narrower ones, and the trapezoidal rule gives that
integral to 1e-12 with 28 nodes around each value. Rows near the median share one dense block of
features. The others are kept sparse, so that heavy tails cost no more memory than light ones.
"""

import numpy as np
from scipy import sparse

from ..core import Array, Variable, lazy, spans
from ._kernels import Kernel
from ._partition import Partition

_SPACING, _WINDOW = 0.4, 28  # the nodes' distance in bandwidths, and their number around a value
_FAR = 12.0  # values this many bandwidths apart do not see each other
_MOST_DENSE = 96
_CHUNK_ROWS, _CACHED_ROWS = 1024, 8192
_MOST_SPARSE_ENTRIES = 2 * 10**7


class FeatureKernel(Kernel):
    """Row i has `width` features from number `starts[i]` on; `dense` are the commonest features."""

    starts: Array
    width: int
    dense: slice

    def features(self, rows: Array | slice, numbers: Array) -> Array:
        """These rows' values of the features `numbers`, which broadcasts against the rows."""
        raise NotImplementedError

    @lazy
    def _count(self) -> int:
        return int(self.starts.max()) + self.width

    @lazy
    def _is_dense(self) -> Array:
        return (self.starts >= self.dense.start) & (self.starts + self.width <= self.dense.stop)

    def _dense_features(self, rows: slice) -> Array:
        """The dense features of all these rows, also of those that have others besides."""
        if self.size <= _CACHED_ROWS:
            return self._all_dense_features[rows]
        return self.features(rows, np.arange(self.dense.start, self.dense.stop))

    @lazy
    def _all_dense_features(self) -> Array:
        return self.features(slice(None), np.arange(self.dense.start, self.dense.stop))

    def _sparse_features(self, rows: Array) -> sparse.csr_array:
        numbers = self.starts[rows, None] + np.arange(self.width)
        layout = (
            self.features(rows, numbers).ravel(),
            numbers.ravel(),
            np.arange(len(rows) + 1) * self.width,
        )
        return sparse.csr_array(layout, shape=(len(rows), self._count))

    def _outlying(self, is_dense: Array) -> list[Array]:
        rows = np.flatnonzero(~is_dense)
        return [rows[chunk] for chunk in spans(len(rows), 32 * _CHUNK_ROWS)]

    @lazy
    def _means(self) -> Array:
        means = np.zeros(self._count)
        for rows in self._outlying(self._is_dense):
            means += self._sparse_features(rows).sum(axis=0)
        chunks = spans(self.size, _CHUNK_ROWS)
        means[self.dense] = sum(self._dense_features(rows).sum(axis=0) for rows in chunks)
        return means / self.size

    @lazy
    def row_means(self) -> Array:
        chunks = spans(self.size, _CHUNK_ROWS)
        means = np.concatenate(
            [self._dense_features(rows) @ self._means[self.dense] for rows in chunks]
        )
        for rows in self._outlying(self._is_dense):
            means[rows] = self._sparse_features(rows) @ self._means
        return means

    @lazy
    def diagonal(self) -> Array:
        return 1 - 2 * self.row_means + self.row_means.mean()

    def _dense_covariance(self, other: "FeatureKernel") -> Array:
        total = np.zeros(1)
        for rows in spans(self.size, _CHUNK_ROWS):
            own = self._dense_features(rows) - self._means[self.dense]
            total = total + own.T @ (own if other is self else other._dense_features(rows))
        return total / self.size

    @lazy
    def _own_covariance(self) -> Array:
        return self._dense_covariance(self)

    def _fast_inner(self, other: Kernel) -> float | None:
        if not isinstance(other, FeatureKernel):
            return None
        rest = 0.0
        if outlying := self._outlying(self._is_dense & other._is_dense):
            if self._sparse_size(other, np.concatenate(outlying)) > _MOST_SPARSE_ENTRIES:
                return None
            rest = self._outside_squares(other, outlying)
        covariance = self._own_covariance if other is self else self._dense_covariance(other)
        return float(np.sum(covariance**2) + rest) * self.size**2

    def _sparse_size(self, other: "FeatureKernel", rows: Array) -> int:
        """About how many pairs of features these rows touch."""
        tiles = self.starts[rows] // self.width * other._count + other.starts[rows] // other.width
        return len(np.unique(tiles)) * self.width * other.width

    def _outside_squares(self, other: "FeatureKernel", outlying: list[Array]) -> float:
        """The summed squared covariances of the pairs of features that are not both dense."""
        products = (
            self._sparse_features(rows).T @ other._sparse_features(rows) for rows in outlying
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

    @lazy
    def spectrum(self) -> Array | None:
        return (
            np.linalg.eigvalsh(self._own_covariance)[-20:].clip(min=0)
            if self._is_dense.all()
            else None
        )


class GaussianKernel(FeatureKernel):
    """exp(-(a - b)² / 2), for values already divided by the bandwidth."""

    width = _WINDOW

    def __init__(self, values: Array) -> None:
        self.size = len(values)
        places = (
            values - values.min()
            if np.ptp(values) < _MOST_DENSE * _SPACING
            else _close_gaps(values)
        )
        self._places = places + _SPACING * (_WINDOW // 2 - 1)
        self.starts = (places / _SPACING).astype(np.intp)
        first = 0
        if self._count > _MOST_DENSE:
            first = max(0, int(np.median(self.starts)) - (_MOST_DENSE - _WINDOW) // 2)
        self.dense = slice(first, min(first + _MOST_DENSE, self._count))

    def features(self, rows: Array | slice, numbers: Array) -> Array:
        exponents = self._places[rows, None] - _SPACING * numbers
        np.square(exponents, out=exponents)
        np.subtract(np.log(2 / np.pi * _SPACING**2) / 4, exponents, out=exponents)
        # Far smaller values would be subnormal, which slows every later product.
        return np.exp(np.maximum(exponents, -200, out=exponents), out=exponents)

    def entries(self, rows: slice) -> Array:
        return np.exp(-0.5 * np.minimum((self._places[rows, None] - self._places) ** 2, 400))


def _close_gaps(values: Array) -> Array:
    """The values from 0 up, with gaps that the kernel cannot span shortened to `_FAR`."""
    variable = Variable(values)
    ordered = variable.sorted_values
    starts = np.flatnonzero(np.concatenate([[True], np.diff(ordered) > _FAR]))
    sizes = np.diff(starts, append=len(values))
    lengths = ordered[starts + sizes - 1] - ordered[starts] + _FAR
    return variable.unsort(
        ordered - ordered[starts].repeat(sizes) + (lengths.cumsum() - lengths).repeat(sizes)
    )


class IndicatorKernel(FeatureKernel):
    """1 between rows of one category, and 0 otherwise."""

    width = 1

    def __init__(self, variable: Variable) -> None:
        self.size = variable.size
        self.classes = Partition(variable.order, variable.run_edges, ordered=False)
        # The commonest categories come first, so that they are the dense ones.
        by_size = np.argsort(np.argsort(-self.classes.sizes, kind="stable"))
        self.starts = by_size[self.classes.labels()]
        self.dense = slice(0, min(len(self.classes), _MOST_DENSE))

    def features(self, rows: Array | slice, numbers: Array) -> Array:
        return (self.starts[rows, None] == numbers).astype(float)

    def entries(self, rows: slice) -> Array:
        return self.features(rows, self.starts)
