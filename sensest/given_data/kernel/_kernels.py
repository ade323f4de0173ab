"""Centred kernel matrices that are never formed, and the traces of their products."""

from collections.abc import Callable, Hashable

import numpy as np
from scipy.special import log_ndtr

from ...core import Array, items_per_chunk, lazy, spans

#: A judgement about time: one pass over such a matrix computes nearly a billion entries.
MOST_QUADRATIC_ROWS = 30_000


class Kernel:
    """The n-by-n matrix of a kernel between rows, with its row and column means taken out."""

    size: int
    #: Equal for kernels that differ only in the order of their rows, if that is cheap to tell.
    identity: Hashable | None = None

    def entries(self, rows: slice) -> Array:
        """Some rows of the matrix before centring, up to a constant."""
        raise NotImplementedError

    def _fast_inner(self, other: "Kernel") -> float | None:
        """`inner` in less than quadratic time, if this kernel knows a way."""
        return None

    @lazy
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

    @lazy
    def row_means(self) -> Array:
        return np.concatenate([self.entries(rows).mean(axis=1) for rows in self._chunks()])

    @lazy
    def diagonal(self) -> Array:
        return self.entries(slice(0, 1))[0, 0] - 2 * self.row_means + self.row_means.mean()

    def _centred(self, rows: slice) -> Array:
        means = self.row_means
        return self.entries(rows) - means[rows, None] - (means - means.mean())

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

    def statistics(self, other: "Kernel") -> tuple[float, float]:
        """The V-statistic and the unbiased U-statistic; the latter is NaN below 4 rows."""
        n, trace = self.size, self.inner(other)
        if n < 4:
            return trace / n**2, np.nan
        own = n / (n - 2) * (self.diagonal @ other.diagonal)
        totals = self.diagonal.sum() * other.diagonal.sum() / ((n - 1) * (n - 2))
        return trace / n**2, float(trace - own + totals) / (n * (n - 3))

    @lazy
    def variances(self) -> tuple[float, float]:
        return self.statistics(self)

    @lazy
    def kurtosis(self) -> float:
        """1 if all rows weigh the same in this kernel, up to n if one outweighs the rest."""
        return float(np.mean(self.diagonal**2) / self.diagonal.mean() ** 2)


class PairwiseKernel(Kernel):
    """Any kernel, by chunks of rows."""

    def __init__(self, size: int, entries: Callable[[slice], Array]) -> None:
        self.size, self._entries = size, entries

    def entries(self, rows: slice) -> Array:
        return self._entries(rows)


def null_tail(first: Array, second: Array) -> tuple[Array, Array]:
    """Standardised values of the U-statistic under independence, and their log tail probabilities.

    The statistic tends to a sum of chi-squares weighted by the products of two spectra. This is
    the saddlepoint formula of Lugannani and Rice, whose relative error stays small far out.
    """
    weights = np.outer(first / first.max(), second / second.max()).ravel()
    weights = weights[weights > 1e-4]
    scale = np.sqrt(2 * weights @ weights)
    rising = np.concatenate([np.linspace(0.05, 0.9, 35), 1 - np.geomspace(0.09, 1e-4, 20)])
    points = np.concatenate([-np.geomspace(100, 0.05, 16), rising]) / 2
    slack = 1 - 2 * points[:, None] * weights
    values = (weights / slack).sum(axis=1)
    root = np.sign(points) * np.sqrt(2 * points * values + np.log(slack).sum(axis=1))
    curvature = points * np.sqrt(2 * ((weights / slack) ** 2).sum(axis=1))
    return (values - weights.sum()) / scale, log_ndtr(-root - np.log(curvature / root) / root)
