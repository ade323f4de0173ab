"""The Gaussian and indicator kernels, as inner products of a few features for each row.

A Gaussian is the integral of the product of two narrower ones, and the trapezoidal rule gives that
integral to 1e-12 with 28 nodes around each value. Rows near the median share one dense matrix of
features. The others are kept sparse, so that heavy tails cost no more memory than light ones.
"""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from ...core import Array, Partition, Sampling, Variable, cached_property, spans
from ._kernels import Kernel, mean, weighted

# From the trapezoidal rule's error, 2 exp(-pi² / (2 spacing²)), and the mass outside the window.
_SPACING, _WINDOW = 0.4, 28  # the nodes' distance in bandwidths, and their number around a value
# Floating point: the kernel is exp(-72) there, far below rounding.
_FAR = 12.0  # values this many bandwidths apart do not see each other
# These features span 38 bandwidths. A judgement: dense products cost the square of their number,
# and with fewer, more rows take the slower sparse path.
_MOST_DENSE = 96
# Floating point: nearly half of -708, the logarithm of the smallest normal number.
_LEAST_EXPONENT = -340  # below it a product of two features is subnormal, which is very slow
# Cache and memory: a chunk of dense features takes up to 0.8 MB, and those that are kept 6 MB.
_CHUNK_ROWS, _CACHED_ROWS = 1024, 8192
# Memory: a sparse matrix of so many entries takes about 300 MB.
_MOST_SPARSE_ENTRIES = 2 * 10**7


class FeatureKernel(Kernel):
    """Row i has `width` features from number `starts[i]` on; `dense` are the commonest features."""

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
        kept = list(chunks) if self.size <= _CACHED_ROWS else None
        weights = np.ones(self.size) if self.weights is None else self.weights
        pieces = zip(kept or chunks, spans(self.size, _CHUNK_ROWS), strict=True)
        means = np.sum([chunk @ weights[rows] for chunk, rows in pieces], axis=0) / self.size
        for chunk in kept or ():
            chunk -= means[:, None]
        return means, kept

    def _centred_chunks(self) -> Iterable[Array]:
        means, kept = self._centring
        return kept or (
            self._dense_features(rows) - means[:, None] for rows in spans(self.size, _CHUNK_ROWS)
        )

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
        means, covariance, parts = self._centring[0], np.zeros(1), []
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
        if outlying := self._outlying(self._is_dense & other._is_dense):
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
        return (
            np.linalg.eigvalsh(self._own_pass[0])[-20:].clip(min=0)
            if self._is_dense.all()
            else None
        )


class GaussianKernel(FeatureKernel):
    """exp(-(a - b)² / 2), for values already divided by the bandwidth."""

    width = _WINDOW

    def __init__(self, values: Array, sampling: Sampling) -> None:
        self.size, self.sampling = len(values), sampling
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
        exponents = self._places[rows] - _SPACING * numbers
        np.square(exponents, out=exponents)
        np.subtract(np.log(2 / np.pi * _SPACING**2) / 4, exponents, out=exponents)
        if (self._count * _SPACING) ** 2 > -_LEAST_EXPONENT:
            np.maximum(exponents, _LEAST_EXPONENT, out=exponents)
        return np.exp(exponents, out=exponents)

    def entries(self, first: Array, second: Array) -> Array:
        return np.exp(-0.5 * np.minimum((self._places[first] - self._places[second]) ** 2, 400))

    def part(self, rows: Array, sampling: Sampling) -> Kernel:
        return GaussianKernel(self._places[rows], sampling)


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
        self.size, self.sampling = variable.size, variable.sampling
        self.bins = Partition(variable.order, variable.run_edges, ordered=False)
        # The commonest categories come first, so that they are the dense ones.
        by_size = np.argsort(np.argsort(-self.bins.sizes, kind="stable"))
        self.starts = by_size[self.bins.labels()]
        self.dense = slice(0, min(len(self.bins), _MOST_DENSE))

    def features(self, rows: Array | slice, numbers: Array) -> Array:
        return (self.starts[rows] == numbers).astype(float)

    def entries(self, first: Array, second: Array) -> Array:
        return self.features(first, self.starts[second])

    def part(self, rows: Array, sampling: Sampling) -> Kernel:
        return IndicatorKernel(Variable(self.starts[rows]).sampled(sampling))
