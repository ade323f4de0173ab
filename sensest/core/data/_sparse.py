"""A column that is mostly 0, at a cost that follows its other values until more is asked for."""

import numpy as np

from ..utils import Array, cached_property
from ._variable import Rows, Variable


class SparseVariable(Variable):
    """`rows` hold the values `stored`, which ascend. All other rows hold 0."""

    def __init__(self, rows: Array, stored: Array, size: int) -> None:
        self.rows, self.stored, self.size, self.categorical = rows, stored, size, False
        #: The places of the zeros in the sorted order.
        self.zeros = slice(start := int(np.searchsorted(stored, 0)), start + size - len(rows))

    @classmethod
    def of(cls, rows: Array, values: Array, size: int) -> "SparseVariable":
        order = np.argsort(values, kind="stable")
        return cls(rows[order].astype(np.intp), values[order].astype(np.float64), size)

    @cached_property
    def values(self) -> Array:
        values = np.zeros(self.size)
        values[self.rows] = self.stored
        return values

    @cached_property
    def order(self) -> Array:
        is_zero = np.ones(self.size, dtype=bool)
        is_zero[self.rows] = False
        below, above = np.split(self.rows, [self.zeros.start])
        return np.concatenate([below, np.flatnonzero(is_zero), above])

    @cached_property
    def ties(self) -> Array | None:
        start, count = self.zeros.start, self.zeros.stop - self.zeros.start
        # One zero stands for all of them.
        values = np.concatenate([self.stored[:start], np.zeros(min(count, 1)), self.stored[start:]])
        changes = np.concatenate([[True], values[1:] != values[:-1], [True]])
        edges = changes.nonzero()[0]
        edges[edges > start] += max(count - 1, 0)
        return None if len(edges) > self.size else edges

    def missing(self) -> Array:
        # NaN sorts last.
        return np.isnan(self.values) if np.isnan(self.stored[-1:]).any() else _none_of(self.size)

    def take(self, rows: Rows) -> Variable:
        if rows.repeats:
            return super().take(rows)
        places = rows.position[self.rows]
        return SparseVariable(places[places >= 0], self.stored[places >= 0], len(rows.index))

    def moved(self, rows: Array) -> Variable:
        if self.dominant != self.zeros:
            return super().moved(rows)
        moved = SparseVariable(rows, self.stored, self.size)
        vars(moved).update(ties=self.ties, dominant=self.dominant)
        return moved


def _none_of(size: int) -> Array:
    return np.broadcast_to(False, size)
