"""Runs that were laid out by a rule, in a way that no grouping turns into a random sample."""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ..data import Layout
from ..utils import Array, first_few
from ._excerpt import CONVINCING, Excerpt, Grouping, Levels, evidence, is_whole

# A grid stays one when a fifth of its points have failed or were run again.
_MOST_OF_A_GRID = 0.8
# Random rows fill 8 cells once each in 0.24% of samples, and 13 of 16 cells in 0.04%.
_FEWEST_CELLS, _FEWEST_CELLS_WITH_HOLES = 8, 16
# A design may have one row in ten that was added by hand.
_NEARLY_ALL = 0.9
# The smallest designs of three inputs: a base and two moves each, and Box and Behnken's.
_SMALLEST_STAR, _SMALLEST_COMPOSITE = 7, 13
# Morris and others advise from 4 to 10 levels.
_FEW_LEVELS = 10
# FAST makes at least 65 runs an input, and 8 for each period of its fastest one, so that a peak is
# in the top 8th of the values. Between its turns, each step is nearly as long as the last.
_SHORTEST_CURVE, _PEAK, _STRAIGHT = 65, 7 / 8, 0.2


def find_layout(excerpt: Excerpt) -> Layout | None:
    """A search curve, a grid or an orthogonal array, or a star of runs around one point."""
    if _is_search_curve(excerpt):
        names = tuple(excerpt.labels[excerpt.varying])
        return Layout("design", "The runs follow a periodic curve, as those of FAST do", names)
    tied = excerpt.tied
    if len(tied) < 2:
        return None
    untied = excerpt.values[np.setdiff1d(excerpt.varying, tied)]
    # Beside a design's inputs there may be a run's number or a seed.
    if len(untied) >= len(tied) or not is_whole(untied):
        return None
    columns, levels = excerpt.values[tied], excerpt.levels
    names = tuple(excerpt.labels[tied])
    n_runs = _runs_of_each_cell(excerpt)
    if n_runs or _is_orthogonal(columns, levels):
        is_sweep = n_runs == 1 and _resolves_tiny_effects(excerpt)
        return Layout("grid", f"The runs form a grid in {first_few(names)}", names, is_sweep)
    if _is_one_at_a_time(columns, levels):
        return Layout("design", "The runs vary one input at a time from a base point", names)
    if _is_composite(columns, levels):
        return Layout("design", "The runs form a central composite or Box-Behnken design", names)
    return None


def walked_grid(excerpt: Excerpt, found: Grouping) -> Layout | None:
    """The grid on which these blocks move one input at a time, as Morris trajectories do."""
    is_coarse = all(len(own) <= _FEW_LEVELS for own in excerpt.levels)
    if found.n_moves != 1 or not is_coarse or not _resolves_tiny_effects(excerpt):
        return None
    description = f"The runs walk over a grid in {first_few(found.columns)}"
    return Layout("grid", description, tuple(found.columns), is_sweep=True)


def _is_search_curve(excerpt: Excerpt) -> bool:
    """Whether every input but a counter sweeps smoothly from one end of its range to the other."""
    if excerpt.n_rows < _SHORTEST_CURVE:
        return False
    n_swept = 0
    for j in excerpt.varying.tolist():
        x = excerpt.table.column(j).astype(float)
        if not np.isfinite(x).all():
            return False
        steps = np.diff(x / np.abs(x).max())
        if (steps >= 0).all():
            continue
        is_straight = np.abs(np.diff(steps)) < _STRAIGHT * np.abs(steps[1:])
        peaks = x[1:-1][(steps[:-1] > 0) & (steps[1:] <= 0)]
        if len(peaks) < 2 or is_straight.mean() < 1 / 3:
            return False
        if np.mean(x <= np.median(peaks)) < _PEAK:
            return False
        n_swept += 1
    return n_swept > 1


def _runs_of_each_cell(excerpt: Excerpt) -> int:
    """How often each point of a full grid was run, or 0 if the rows form none."""
    # A run that was added by hand, off the grid, counts for a cell beside it.
    levels = [own.values[own.counts > own.counts.max() / 4] for own in excerpt.levels]
    if min(map(len, levels)) < 2:
        return 0
    n_cells = math.prod(map(len, levels))
    if excerpt.n_rows < _FEWEST_CELLS or excerpt.n_rows / _MOST_OF_A_GRID < n_cells:
        return 0
    cells = np.zeros(excerpt.n_rows, dtype=np.intp)
    for column, own in zip(excerpt.columns(excerpt.tied), levels, strict=True):
        cells = cells * len(own) + np.searchsorted(own[:-1], column)
    tally = np.bincount(np.bincount(cells, minlength=n_cells))
    needed = _MOST_OF_A_GRID if n_cells >= _FEWEST_CELLS_WITH_HOLES else 1
    return int(tally.argmax()) if tally.max() >= needed * n_cells else 0


def _resolves_tiny_effects(excerpt: Excerpt) -> bool:
    """Whether numeric inputs are crossed, and an output has more values than any one of them."""
    if np.count_nonzero(~excerpt.table.categorical[excerpt.tied]) < 2:
        return False
    return any(len(np.unique(y)) > max(map(len, excerpt.levels)) for y in excerpt.outputs)


def _is_orthogonal(columns: Array, levels: Sequence[Levels]) -> bool:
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


def _is_one_at_a_time(columns: Array, levels: Sequence[Levels]) -> bool:
    """Whether the rows leave one base point in one column each."""
    n_columns, n_rows = columns.shape
    base = np.array([own.values[own.counts.argmax()] for own in levels])
    moved = (columns != base[:, None]) & ~np.isnan(columns)
    moves, by_column = moved.sum(axis=0), moved.sum(axis=1)
    n_single, n_moved = int(np.count_nonzero(moves == 1)), int(np.count_nonzero(moves))
    if n_rows < _SMALLEST_STAR or not n_moved or n_single < _NEARLY_ALL * n_moved:
        return False
    # The dummies of one category also differ from 0 one at a time, but each in many rows.
    are_binary = all(np.isfinite(own.values).sum() <= 2 for own in levels)
    if are_binary and (not base.any() or n_single > 2 * n_columns):
        return False
    # The runs for a tornado diagram are too few for a test, but move every input equally often.
    is_even = n_columns > 2 and n_single == n_moved and not np.ptp(by_column)
    if is_even and (base.any() or n_single >= n_rows - 1):
        return True
    shares = by_column / n_rows
    others_stay = np.where(np.eye(n_columns, dtype=bool), 1, 1 - shares).prod(axis=1)
    single, any_move = shares @ others_stay, 1 - np.prod(1 - shares)
    among_all = evidence(n_single / n_rows, single, n_rows)
    among_moved = evidence(n_single / n_moved, single / any_move, n_moved)
    return bool(max(among_all, among_moved) > CONVINCING)


def _is_composite(columns: Array, levels: Sequence[Levels]) -> bool:
    """Whether the rows are a centre with a star and corners, or with the middles of edges."""
    n_columns, n_rows = columns.shape
    if any(len(own) not in (3, 5) or (own.counts != own.counts[::-1]).any() for own in levels):
        return False
    if n_columns == 2:
        # Only its star, one row at each end, tells it from a small sample.
        if any(len(own) == 3 or own.counts[1] != 2 * own.counts[0] for own in levels):
            return False
    elif n_rows < _SMALLEST_COMPOSITE:
        return False
    signs = np.sign(columns - np.array([[own.values[len(own) // 2]] for own in levels]))
    moves = set(np.count_nonzero(signs, axis=0).tolist()) - {0}
    return (moves == {1, n_columns} or len(moves) == 1) and not np.triu(signs @ signs.T, 1).any()
