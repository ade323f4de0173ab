"""Designs: a block of adjacent rows for each base point, built only when they are asked for."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core import Array, items_per_chunk, spans


class DesignSize(NamedTuple):
    """The number of model runs in a design, and in the block of one base point."""

    n_rows: int
    block_size: int


@dataclass(frozen=True)
class Design:
    """`A` holds the first row of each block. Categories are codes."""

    A: Array

    @property
    def block_size(self) -> int:
        raise NotImplementedError

    def blocks(self, span: slice) -> Array:
        """Some base points' rows, as a new array of shape (n, block_size, n_columns)."""
        raise NotImplementedError

    @property
    def n_base(self) -> int:
        return len(self.A)

    @property
    def n_rows(self) -> int:
        return self.n_base * self.block_size

    def batches(self) -> Iterator[Array]:
        """The rows, a few blocks at a time."""
        k = self.A.shape[1]
        for span in spans(self.n_base, items_per_chunk(8 * k * self.block_size)):
            yield self.blocks(span).reshape(-1, k)

    def rows(self) -> Array:
        rows, start = np.empty((self.n_rows, self.A.shape[1])), 0
        for batch in self.batches():
            rows[start : start + len(batch)] = batch
            start += len(batch)
        return rows


class RowReader:
    """Builds any rows of a design, and keeps their neighbours for the next few requests."""

    # So many values hide the fixed cost of building blocks, and are still quick to build.
    _KEPT_VALUES = 2**16

    def __init__(self, design: Design) -> None:
        self._design, self._first, self._kept = design, 0, design.A[:0]

    def __call__(self, numbers: Array) -> Array:
        """The rows with these ascending numbers."""
        size, k = self._design.block_size, self._design.A.shape[1]
        low, high = int(numbers[0]), int(numbers[-1])
        n_kept = max(1, self._KEPT_VALUES // (size * k))
        if high - low > max(2 * len(numbers), n_kept * size):  # A resumed study skips many rows.
            return np.vstack([self(part) for part in np.array_split(numbers, 2)])
        if not self._first <= low <= high < self._first + len(self._kept):
            points = slice(low // size, max(high // size + 1, low // size + n_kept))
            self._first = points.start * size
            self._kept = self._design.blocks(points).reshape(-1, k)
        if high - low + 1 == len(numbers):
            return self._kept[low - self._first : high + 1 - self._first]
        return self._kept[numbers - self._first]


@dataclass(frozen=True)
class PairDesign(Design):
    """Each block leads from a point A to a point B."""

    B: Array

    def from_B(self, points: Array, rows: Array, column: int) -> Array:
        """Whether this column has left A in these rows of these blocks."""
        raise NotImplementedError

    def changes(self, y: Array, span: slice) -> Array:
        """For some blocks' outputs y, the change at the first row in which each column moves."""
        raise NotImplementedError

    def distinct_rows(self, columns: Array) -> tuple[Array, Array]:
        """Rows that are enough if only these columns count, and each row's twin among them."""
        return np.arange(self.block_size), np.arange(self.block_size)


@dataclass(frozen=True)
class MaskDesign(PairDesign):
    """Row r of every block takes the columns `masks[r]` from B, and the others from A."""

    masks: Array

    @property
    def block_size(self) -> int:
        return len(self.masks)

    def from_B(self, points: Array, rows: Array, column: int) -> Array:
        return self.masks[rows, column]

    def changes(self, y: Array, span: slice) -> Array:
        return y[:, self.masks.argmax(axis=0)] - y[:, :1]

    def distinct_rows(self, columns: Array) -> tuple[Array, Array]:
        masks = self.masks[:, columns]
        _, rows, twins = np.unique(masks, axis=0, return_index=True, return_inverse=True)
        return rows, twins.ravel()

    def blocks(self, span: slice) -> Array:
        return np.where(self.masks, self.B[span, None], self.A[span, None])


@dataclass(frozen=True)
class ChainDesign(PairDesign):
    """A walk from A to B: column j of block n changes at row `steps[n, j]`, and stays changed."""

    steps: Array

    @property
    def block_size(self) -> int:
        return int(self.steps[0].max()) + 1

    def from_B(self, points: Array, rows: Array, column: int) -> Array:
        return rows >= self.steps[points, column]

    def changes(self, y: Array, span: slice) -> Array:
        return np.take_along_axis(np.diff(y, axis=1), self.steps[span, :, None] - 1, axis=1)

    def moved(self, span: slice) -> Array:
        return np.arange(self.block_size)[:, None] >= self.steps[span, None]

    def blocks(self, span: slice) -> Array:
        return np.where(self.moved(span), self.B[span, None], self.A[span, None])


@dataclass(frozen=True)
class StoredDesign(Design):
    """Rows that were made elsewhere."""

    stored: Array

    @property
    def block_size(self) -> int:
        return int(self.stored.shape[1])

    def blocks(self, span: slice) -> Array:
        return self.stored[span].copy()


def radial_masks(factor_of: Array) -> Array:
    """A, then A with each factor changed in turn."""
    return np.arange(-1, factor_of.max() + 1)[:, None] == factor_of


def random_steps(points: Array, factor_of: Array) -> Array:
    """A `ChainDesign`'s steps, from one uniform number for each factor."""
    return (1 + points.argsort(axis=1).argsort(axis=1))[:, factor_of]


def fold_size(n_base: int) -> int:
    """A power of two that cuts the base points into 16 to 32 folds, each a Sobol' net itself."""
    return 2 ** max(0, n_base.bit_length() - 5)
