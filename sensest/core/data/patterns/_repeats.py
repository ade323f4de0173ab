"""Rows that share their values, in whatever order they come."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.special import chdtrc
from scipy.stats import rankdata

from ...utils import Array
from ._designs import Levels
from ._evidence import CONVINCING, evidence

# A seed, a replicate's number and a step may each have more values than the inputs do.
_LEADERS = 4
# With fewer points, an unrelated column is monotone in another too often: 2 in 24 for 4.
_FEWEST_POINTS = 5
# Pick-freeze blocks of three inputs agree in a sixth of their pairs, and larger ones in more.
_LEAST_AGREEMENT = 0.1
# A function with t turns moves by about t + 1 ranks from point to point, and an unrelated column
# by a third of all ranks. The limit is half of that, but allows for one turn and at most three.
_SMOOTH_SHARE, _SMOOTH_STEPS = 1 / 6, (1.5, 4)
# A choice: inputs on more levels than this are found by the search for a leading column.
_FEW_LEVELS = 12
# 60 runs of four inputs on four levels agree 5 times as often as independent rows do.
_EXCESS = 4
# A random sample has rows that are alone in their cell, unless it has seen every cell (Good 1953).
_LONE_ROWS = 0.05
# Fewer cells cannot show their columns to be dependent. The level errs towards silence.
_FEWEST_CELLS, _DEPENDENCE_LEVEL = 15, 0.01
# Two independent inputs of 15 runs are this strongly correlated in 0.4% of samples.
_STRONG = 0.7
# Running each point twice doubles the rate at which rows agree, and chance seldom adds half.
_ABOUT_CHANCE = 1.5
# Limits on the work. A level is missed by so many rows a level once in e**20.
_MOST_SOURCES, _ROWS_PER_LEVEL = 8, 20
# 2**64 over the golden ratio, as in Fibonacci hashing.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Repeats:
    """Columns whose values recur together, the leader first, and pairs of rows where they do."""

    columns: Array
    pairs: Array


def is_whole(values: Array) -> bool:
    return bool((values == np.floor(values)).all())


def row_numbers(columns: Iterable[Array]) -> Array:
    """A number for each row, from 0 up, shared by the rows that agree in all of these columns."""
    numbers = np.zeros(1, dtype=np.intp)
    for column in columns:
        levels, codes = np.unique(column, return_inverse=True)
        numbers = np.unique(numbers * len(levels) + codes, return_inverse=True)[1]
    return numbers


def _cell_counts(columns: Array) -> Array:
    """How often each distinct row occurs, by a hash of its bits."""
    keys = np.zeros(columns.shape[1], dtype=np.uint64)
    for column in columns + 0.0:  # which makes -0.0 equal to 0.0
        keys = ((keys ^ column.view(np.uint64)) * _GOLDEN).byteswap()
    return Levels.of_sorted(np.sort(keys)).counts


def are_computed(columns: Array, levels: Sequence[Levels]) -> bool:
    """Whether two or three columns, which repeat only by chance, decide all the others."""
    # Gaps would hide the rule, so the rows without any are judged, if there are some.
    if (complete := ~np.isnan(columns).any(axis=0)).sum() > 1 and not complete.all():
        columns = columns[:, complete]
        levels = [Levels.of_sorted(column) for column in np.sort(columns)]
    counts, n_rows = _cell_counts(columns), columns.shape[1]
    least = counts @ (counts - 1) / (n_rows * (n_rows - 1)) / _ABOUT_CHANCE
    numbers = [j for j, own in enumerate(levels) if len(own) < len(counts)]
    numbers = sorted(numbers, key=lambda j: len(levels[j]))[:_MOST_SOURCES]
    return any(
        math.prod(levels[j].chance for j in subset) >= least
        and len(_cell_counts(columns[list(subset)])) == len(counts)
        for size in range(2, min(len(levels), 4))
        for subset in combinations(numbers, size)
    )


def _roughness(first: Array, second: Array) -> float:
    """The mean step in one column's ranks along the other's order, whichever way is less."""
    ranks = rankdata(np.nan_to_num([first, second]), axis=1)
    return min(np.abs(np.diff(b[np.lexsort((b, a))])).mean() for a, b in (ranks, ranks[::-1]))


def _follow(columns: Array, leader: int, chances: Array, groups: Array | None) -> Repeats | None:
    """The columns that agree where the leader does, though not where it nearly does."""
    x = columns[leader]
    order = np.argsort(x) if groups is None else np.lexsort((groups, x))
    edges = np.flatnonzero(x[order[1:]] != x[order[:-1]]) + 1
    # One pair for each value, so that a point mass counts once.
    firsts = order[np.concatenate([[0], edges])]
    lasts = order[np.concatenate([edges, [len(x)]]) - 1]
    apart = firsts != lasts if groups is None else groups[firsts] != groups[lasts]
    if (n_pairs := int(apart.sum())) < _FEWEST_POINTS:
        return None
    pairs, points = np.stack([firsts[apart], lasts[apart]]), columns[:, firsts]
    agree = columns[:, pairs[0]] == columns[:, pairs[1]]
    shares = agree.mean(axis=1)
    chances = np.maximum(chances, (points[:, 1:] == points[:, :-1]).mean(axis=1))
    weights = evidence(shares, chances, n_pairs)
    # Five points that all agree give 8, so two such columns convince.
    follows = (weights > CONVINCING / 2) & (shares - chances > _LEAST_AGREEMENT * (1 - chances))
    follows[leader] = False
    if weights[follows].sum() < CONVINCING:
        return None
    smooth = np.clip(_SMOOTH_SHARE * len(firsts), *_SMOOTH_STEPS)
    unrelated = [j for j in np.flatnonzero(follows) if _roughness(x[firsts], points[j]) > smooth]
    if weights[unrelated].sum() < CONVINCING:
        return None
    follows |= shares == 1
    follows[leader] = False
    alike = agree[follows].mean(axis=0) >= 1 / 2
    return Repeats(np.concatenate([[leader], np.flatnonzero(follows)]), pairs[:, alike])


def find_repeats(columns: Array, levels: Sequence[Levels], groups: Array | None) -> Repeats | None:
    """The most columns that repeat together across groups. The rows must be in random order."""
    chances = np.array([own.chance for own in levels])
    leaders = sorted(range(len(levels)), key=lambda j: -len(levels[j]))[:_LEADERS]
    leaders = [j for j in leaders if len(levels[j]) >= _FEWEST_POINTS]
    found = []
    for j in leaders:
        rows = slice(_ROWS_PER_LEVEL * len(levels[j]))
        repeats = _follow(columns[:, rows], j, chances, None if groups is None else groups[rows])
        found += [] if repeats is None else [repeats]
    return max(found, key=lambda repeats: len(repeats.columns), default=None)


def _are_dependent(codes: Array, firsts: Array) -> bool:
    """By a strong correlation among the rows, or by Bartlett's test among the distinct ones."""
    if np.abs(np.triu(np.corrcoef(codes), 1)).max() > _STRONG:
        return True
    sign, log_determinant = np.linalg.slogdet(np.corrcoef(codes[:, firsts]))
    statistic = -(len(firsts) - 1 - (2 * len(codes) + 5) / 6) * log_determinant
    return bool(sign <= 0 or chdtrc(math.comb(len(codes), 2), statistic) < _DEPENDENCE_LEVEL)


def repeated_cells(columns: Array, levels: Sequence[Levels]) -> Array | None:
    """Columns of a few levels, if their rows crowd into few cells that follow no rule."""
    # Dummies exclude each other, so columns of two values prove nothing.
    chosen = [j for j, own in enumerate(levels) if 2 < len(own) <= _FEW_LEVELS]
    if len(chosen) < 3:  # two columns that crowd are simply dependent
        return None
    columns, levels = columns[chosen], [levels[j] for j in chosen]
    counts, n_rows = _cell_counts(columns), columns.shape[1]
    by_chance = math.prod(own.chance for own in levels) * n_rows * (n_rows - 1)
    if (
        len(counts) < _FEWEST_CELLS
        or np.count_nonzero(counts == 1) > _LONE_ROWS * n_rows
        or counts @ (counts - 1) < _EXCESS * by_chance
    ):
        return None
    codes = np.array([row_numbers([column]) for column in columns])
    firsts = np.unique(row_numbers(codes), return_index=True)[1]
    if _are_dependent(codes, firsts) or are_computed(columns, levels):
        return None
    return np.array(chosen)
