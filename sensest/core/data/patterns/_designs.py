"""Designs that lay their points out by rule."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ...utils import Array, lazy
from ._evidence import CONVINCING, evidence, exactly_one

# A choice: a grid stays one when a fifth of its points have failed or were run again.
_MOST_OF_A_GRID = 0.8
# Random rows fill 8 cells once each in 0.24% of samples, and 13 of 16 cells in 0.04%.
_FEWEST_CELLS, _FEWEST_CELLS_WITH_HOLES = 8, 16
# A choice: a design may have one row in ten that was added by hand.
_NEARLY_ALL = 0.9
# With those rows, and some gaps, a row still leaves the base in under two columns on average.
_MOST_MOVES = 2
# The smallest designs of three inputs: a base and two moves each, and Box and Behnken's.
_SMALLEST_STAR, _SMALLEST_COMPOSITE = 7, 13
# A trajectory of d inputs moves one of them in d of its d + 1 steps, so in 2 of 3 at least.
_WALKING = 0.6


@dataclass(frozen=True)
class Levels:
    """A column's distinct values, and how often each occurs."""

    values: Array
    counts: Array
    n_rows: int

    @classmethod
    def of_sorted(cls, column: Array) -> "Levels":
        """All missing values count as one."""
        new = (column[1:] != column[:-1]) & (column[:-1] == column[:-1])
        edges = np.concatenate([[0], np.flatnonzero(new) + 1, [len(column)]])
        return cls(column[edges[:-1]], edges[1:] - edges[:-1], len(column))

    def __len__(self) -> int:
        return len(self.values)

    @lazy
    def chance(self) -> float:
        """How often two random rows agree."""
        return int(self.counts @ self.counts) / self.n_rows**2

    @lazy
    def off_base(self) -> float:
        """The share of rows without the commonest value."""
        return 1 - int(self.counts.max()) / self.n_rows


def grid_runs(columns: Iterable[Array], levels: Sequence[Levels], n_rows: int) -> int:
    """How often each point of a full grid was run, or 0 if these whole columns form none."""
    n_cells = math.prod(map(len, levels))
    if _MOST_OF_A_GRID * n_cells > n_rows or n_rows < _FEWEST_CELLS:
        return 0
    cells = np.zeros(n_rows, dtype=np.intp)
    for column, own in zip(columns, levels, strict=True):
        cells = cells * len(own) + np.searchsorted(own.values[:-1], column)
    tally = np.bincount(np.bincount(cells, minlength=n_cells))
    needed = _MOST_OF_A_GRID if n_cells >= _FEWEST_CELLS_WITH_HOLES else 1
    return int(tally.argmax()) if tally.max() >= needed * n_cells else 0


def is_orthogonal(columns: Array, levels: Sequence[Levels]) -> bool:
    """Whether every two columns take all their pairs of values equally often."""
    if columns.shape[1] < _FEWEST_CELLS or any(np.ptp(own.counts) for own in levels):
        return False
    codes = [np.searchsorted(own.values, x) for x, own in zip(columns, levels, strict=True)]
    for i, j in combinations(range(len(levels)), 2):
        n_cells = len(levels[i]) * len(levels[j])
        if n_cells > columns.shape[1]:
            return False
        if np.ptp(np.bincount(codes[i] * len(levels[j]) + codes[j], minlength=n_cells)):
            return False
    return True


def is_one_at_a_time(columns: Array, levels: Sequence[Levels]) -> bool:
    """Whether the rows leave one base point in one column each."""
    n_columns, n_rows = columns.shape
    if sum(own.off_base for own in levels) > _MOST_MOVES:
        return False
    base = np.array([own.values[own.counts.argmax()] for own in levels])
    moved = (columns != base[:, None]) & ~np.isnan(columns)
    moves, by_column = moved.sum(axis=0), moved.sum(axis=1)
    singles = np.count_nonzero(moves == 1)
    if n_rows < _SMALLEST_STAR or singles < _NEARLY_ALL * np.count_nonzero(moves):
        return False
    # The dummies of one category also differ from 0 one at a time, but each in many rows.
    if all(np.isfinite(own.values).sum() <= 2 for own in levels) and (
        not base.any() or singles > 2 * n_columns
    ):
        return False
    if singles >= n_rows - 1 and n_columns > 2 and not np.ptp(by_column):
        return True  # as for a tornado diagram, which has too few rows for a test
    shares = by_column / n_rows
    single, any_move = exactly_one(shares), 1 - np.prod(1 - shares)
    n_moved = int(np.count_nonzero(moves))
    return bool(
        evidence(singles / n_rows, single, n_rows) > CONVINCING
        or evidence(singles / max(n_moved, 1), single / (any_move or 1), n_moved) > CONVINCING
    )


def is_composite(columns: Array, levels: Sequence[Levels]) -> bool:
    """Whether the rows are a centre with a star and corners, or with the middles of edges."""
    n_columns, n_rows = columns.shape
    if any(len(own) not in (3, 5) or (own.counts != own.counts[::-1]).any() for own in levels):
        return False
    if n_columns == 2:  # only its star, one row at each end, tells it from a small sample
        if any(len(own) == 3 or own.counts[1] != 2 * own.counts[0] for own in levels):
            return False
    elif n_rows < _SMALLEST_COMPOSITE:
        return False
    signs = np.sign(columns - np.array([[own.values[len(own) // 2]] for own in levels]))
    moves = set(np.count_nonzero(signs, axis=0).tolist()) - {0}
    return (moves == {1, n_columns} or len(moves) == 1) and not np.triu(signs @ signs.T, 1).any()


def is_walk(changed: Array, chances: Array) -> bool:
    """Whether each row moves one input from the last, given which columns change at each step.

    `chances` says how often two random rows agree in each column.
    """
    changes = changed.sum(axis=0)
    single = changes == 1
    # Sorted rows and nested loops move their last column far more often than the others.
    return bool(
        single.mean() >= _WALKING
        and changes.astype(bool).mean() >= _NEARLY_ALL
        and changed[:, single].mean(axis=1).max() <= _WALKING
        and evidence(single.mean(), exactly_one(1 - chances), len(changes)) > CONVINCING
    )
