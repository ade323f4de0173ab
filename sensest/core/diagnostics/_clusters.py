"""Rows that share their values: replicates of a point, steps of a run, and blocks of a design."""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtrc
from scipy.stats import rankdata

from ..utils import Array, first_few
from ._excerpt import (
    CONVINCING,
    FEW_TIES,
    WEAKEST_OUTPUT,
    Excerpt,
    Grouping,
    Levels,
    evidence,
    is_whole,
    rank_scores,
    row_numbers,
)

# A seed, a replicate's number and a step may each have more values than the inputs do.
_LEADERS = 4
# With fewer points, an unrelated column is monotone in another too often: 2 in 24 for 4.
_FEWEST_POINTS = 5
# Pick-freeze blocks of three inputs agree in a sixth of their pairs, and larger ones in more.
_LEAST_AGREEMENT = 0.1
# A function with t turns moves by about t + 1 ranks from point to point, and an unrelated column
# by a third of all ranks. The limit is half of that, but allows for one turn and at most three.
_SMOOTH_SHARE, _SMOOTH_STEPS = 1 / 6, (1.5, 4)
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
# A design of three inputs moves each in two steps of three. A counter changes in nearly all.
_ALWAYS = 0.9
# Two rows of a design's block differ in at most so many inputs.
_MOST_MOVES = 2
# Fewer blocks cannot be told from samples that were sorted or pooled.
_FEWEST_BLOCKS = 8


def find_replicates(excerpt: Excerpt) -> Grouping | None:
    """Rows that repeat each other's inputs, or all of them but one, in whatever order they come."""
    if len(excerpt.tied) < 2:
        return None
    found = _columns_that_repeat_together(excerpt) or _crowded_columns(excerpt)
    if found is None:
        return None
    shared, are_equal = excerpt.tied[found[0]], found[1]
    points = row_numbers(excerpt.values[shared])
    others = np.setdiff1d(excerpt.varying, shared)
    counters = [j for j in others if _is_counter(excerpt.values[j], points)]
    n_others = len(others) - len(counters)
    # A few more columns may be a time or a method. Beside many, these are the traits of a site.
    if n_others >= (len(shared) if are_equal else 1):
        return None
    if _are_computed(excerpt.values[np.setdiff1d(excerpt.tied, counters)]):
        return None
    columns, names = excerpt.columns(shared), excerpt.labels[shared]
    if not are_equal:
        what = f"The rows come in sets that share their values of {first_few(names)}, but for one."
        labels = _equal_but_for_one(columns)
        return None if labels is None else Grouping(labels, what, names)
    labels = row_numbers(columns)
    if n_others and not _share_an_output(excerpt, labels):
        return None
    what = f"{len(labels) - labels.max() - 1:,} of {len(labels):,} rows repeat another row's values"
    return Grouping(labels, f"{what} of {first_few(names)}.", names)


def _share_an_output(excerpt: Excerpt, labels: Array) -> bool:
    """Whether the ranks of some output are correlated within these groups."""
    for y in excerpt.outputs:
        present = ~np.isnan(y)
        scores, sizes = rank_scores(y[present]), np.bincount(labels[present])
        products = np.sum(np.bincount(labels[present], scores) ** 2) - scores @ scores
        if products > WEAKEST_OUTPUT * (sizes @ (sizes - 1)):
            return True
    return False


def _is_counter(column: Array, points: Array) -> bool:
    """Whether a column tells the rows of a point apart, as a seed or a step's number does."""
    told_apart = row_numbers([points, column]).max() + 1
    return is_whole(column) and told_apart >= (1 - FEW_TIES) * len(column)


def _columns_that_repeat_together(excerpt: Excerpt) -> tuple[Array, bool] | None:
    """The most tied columns that follow one of many values, and whether they always do."""
    columns, levels = excerpt.values[excerpt.tied], excerpt.levels
    chances = np.array([own.chance for own in levels])
    leaders = sorted(range(len(levels)), key=lambda j: -len(levels[j]))[:_LEADERS]
    found = [_followers(columns, j, chances) for j in leaders if len(levels[j]) >= _FEWEST_POINTS]
    return max(filter(None, found), key=lambda result: len(result[0]), default=None)


def _followers(columns: Array, leader: int, chances: Array) -> tuple[Array, bool] | None:
    """The columns that agree where the leader does, though not where it nearly does."""
    x = columns[leader]
    order = np.argsort(x)
    edges = np.flatnonzero(x[order[1:]] != x[order[:-1]]) + 1
    # There is one pair for each value, so that a point mass counts once.
    firsts, lasts = order[np.append(0, edges)], order[np.append(edges, len(x)) - 1]
    paired = firsts != lasts
    if paired.sum() < _FEWEST_POINTS:
        return None
    firsts, lasts = firsts[paired], lasts[paired]
    points = columns[:, firsts]
    agree = points == columns[:, lasts]
    shares = agree.mean(axis=1)
    chances = np.maximum(chances, (points[:, 1:] == points[:, :-1]).mean(axis=1))
    weights = evidence(shares, chances, len(firsts))
    # Five points that all agree give 8, so two such columns convince.
    follows = (weights > CONVINCING / 2) & (shares - chances > _LEAST_AGREEMENT * (1 - chances))
    follows[leader] = False
    if weights[follows].sum() < CONVINCING:
        return None
    smooth = np.clip(_SMOOTH_SHARE * len(firsts), *_SMOOTH_STEPS)
    # Columns that are all smooth functions of one were computed from it.
    peers = [int(j) for j in np.flatnonzero(follows) if len(np.unique(points[j])) == len(firsts)]
    for source in [leader, *peers[:_LEADERS]]:
        others = np.setdiff1d([leader, *np.flatnonzero(follows)], source)
        unrelated = [j for j in others if _roughness(points[source], points[j]) > smooth]
        if weights[unrelated].sum() < CONVINCING:
            return None
    follows |= shares == 1
    moves = np.count_nonzero(~agree[follows], axis=0)
    return np.flatnonzero(follows), bool(np.mean(moves == 0) > 1 / 2)


def _roughness(first: Array, second: Array) -> float:
    """The mean step in one column's ranks along the other's order, whichever way is less."""
    ranks = rankdata(np.nan_to_num([first, second]), axis=1)
    return min(np.abs(np.diff(b[np.lexsort((b, a))])).mean() for a, b in (ranks, ranks[::-1]))


def _crowded_columns(excerpt: Excerpt) -> tuple[Array, bool] | None:
    """Columns of a few levels, if their rows crowd into few cells that follow no rule."""
    # Dummies exclude each other, so columns of two values prove nothing.
    chosen = [j for j, own in enumerate(excerpt.levels) if 2 < len(own) < _FEWEST_CELLS]
    # Two columns that crowd are simply dependent.
    if len(chosen) < 3:
        return None
    columns = excerpt.values[excerpt.tied[chosen]]
    counts, n_rows = _cell_counts(columns), columns.shape[1]
    by_chance = math.prod(excerpt.levels[j].chance for j in chosen) * n_rows * (n_rows - 1)
    if len(counts) < _FEWEST_CELLS or np.count_nonzero(counts == 1) > _LONE_ROWS * n_rows:
        return None
    if counts @ (counts - 1) < _EXCESS * by_chance:
        return None
    codes = np.array([row_numbers([column]) for column in columns])
    if _are_correlated(codes) or _are_computed(columns):
        return None
    # Binary inputs belong to the points too, if they split none of them.
    points = row_numbers(codes)
    tied = excerpt.values[excerpt.tied]
    return np.flatnonzero([row_numbers([points, x]).max() == points.max() for x in tied]), True


def _are_correlated(codes: Array) -> bool:
    """By a strong correlation among the rows, or by Bartlett's test among the distinct ones."""
    if np.abs(np.triu(np.corrcoef(codes), 1)).max() > _STRONG:
        return True
    points = np.unique(codes, axis=1)
    n_columns, n_points = points.shape
    sign, log_determinant = np.linalg.slogdet(np.corrcoef(points))
    statistic = -(n_points - 1 - (2 * n_columns + 5) / 6) * log_determinant
    return bool(sign <= 0 or chdtrc(math.comb(n_columns, 2), statistic) < _DEPENDENCE_LEVEL)


def _cell_counts(columns: Array) -> Array:
    """How often each distinct row occurs, by a hash of its bits."""
    golden = np.uint64(0x9E3779B97F4A7C15)
    keys = np.zeros(columns.shape[1], dtype=np.uint64)
    # Adding 0 makes -0.0 equal to 0.0.
    for column in columns + 0.0:
        keys = ((keys ^ column.view(np.uint64)) * golden).byteswap()
    return Levels.of(keys).counts


def _are_computed(columns: Array) -> bool:
    """Whether two or three columns, which repeat only by chance, decide all the others."""
    complete = ~np.isnan(columns).any(axis=0)
    # Gaps would hide the rule.
    if complete.sum() > 1:
        columns = columns[:, complete]
    levels, counts = [Levels.of(column) for column in columns], _cell_counts(columns)
    n_rows = columns.shape[1]
    least = counts @ (counts - 1) / (n_rows * (n_rows - 1)) / _ABOUT_CHANCE
    sources = [j for j, own in enumerate(levels) if len(own) < len(counts)]
    sources = sorted(sources, key=lambda j: len(levels[j]))[:8]
    return any(
        math.prod(levels[j].chance for j in subset) >= least
        and len(_cell_counts(columns[list(subset)])) == len(counts)
        for size in range(2, min(len(levels), 4))
        for subset in combinations(sources, size)
    )


def _equal_but_for_one(columns: Sequence[Array]) -> Array | None:
    """Label the sets of rows that are joined by changes of a single column, as in a design."""
    codes = np.array([row_numbers([column]) for column in columns])
    n_levels, n_rows = codes.max(axis=1) + 1, codes.shape[1]
    # Without a second column of many values, rows would be joined that agree by chance.
    if 2 * np.sort(n_levels)[-2] < n_levels.max():
        return None
    rng = np.random.default_rng(0)
    hashes = np.array([rng.integers(2**56, size=x.max() + 1)[x] for x in codes])
    partners = []
    for keys in hashes.sum(axis=0) - hashes:
        _, first_rows, numbers = np.unique(keys, return_index=True, return_inverse=True)
        partners.append(first_rows[numbers])
    links = np.tile(np.arange(n_rows), len(codes)), np.concatenate(partners)
    graph = sparse.coo_array((np.ones(len(links[0]), dtype=bool), links), shape=(n_rows, n_rows))
    n_sets, labels = connected_components(graph, directed=False)
    return labels if 2 * n_sets <= n_rows else None


def find_blocks(excerpt: Excerpt) -> Grouping | None:
    """Runs of neighbouring rows that keep most of their inputs, far more than random rows do."""
    if len(excerpt.tied) < 2:
        return None
    has_next = excerpt.rows < excerpt.n_rows - 1
    rows = excerpt.values[:, has_next]
    to_next = _differ(rows, excerpt.read(excerpt.rows[has_next] + 1))
    held = excerpt.tied[to_next[excerpt.tied].mean(axis=1) < _ALWAYS]
    if len(held) < 2 or 2 * len(held) < len(excerpt.varying):
        return None
    n_moves = _moves_within_blocks(rows[held], to_next[held])
    if n_moves is None or excerpt.sort_keys[excerpt.table.n_columns :].any():
        return None
    moves = np.array([_differ(x[1:], x[:-1]) for x in excerpt.columns(held)])
    labels = np.append(0, np.cumsum(moves.sum(axis=0) > n_moves))
    keys = excerpt.sort_keys[held]
    if labels[-1] + 1 < _FEWEST_BLOCKS or 2 * keys.sum() > len(held):
        return None
    # Sorting makes neighbours alike too, so a key must be the blocks' own number.
    if keys.any() and abs(moves[keys].any(axis=0).sum() / labels[-1] - 1) > 1 - _ALWAYS:
        return None
    if not _share_an_output(excerpt, labels):
        return None
    names = excerpt.labels[held]
    which = "most of their values" if n_moves else "their values"
    what = f"Neighbouring rows share {which} of {first_few(names)}."
    return Grouping(labels, what, names, n_moves)


def _moves_within_blocks(rows: Array, to_next: Array) -> int | None:
    """The most columns that change from a row to the next of its block, if there are blocks."""

    def shares(changes: Array) -> Array:
        counts = np.sum(changes.sum(axis=0) <= np.arange(_MOST_MOVES + 1)[:, None], axis=1)
        return (counts + 1 / 2) / (changes.shape[1] + 1)

    linked, n_steps = shares(to_next), to_next.shape[1]
    of_random_pairs = shares(_differ(rows, np.roll(rows, 1, axis=1)))
    # The slow columns of a Halton sequence keep their values too, but each at its own pace.
    of_own_paces = shares(np.array([np.roll(x, j) for j, x in enumerate(to_next)]))
    weights = evidence(linked, of_random_pairs, n_steps)
    best = int(weights.argmax())
    is_clear = weights[best] > 2 * CONVINCING and linked[best] - of_random_pairs[best] > 1 / 3
    are_in_step = evidence(linked, of_own_paces, n_steps).max() > CONVINCING / 2
    return best if is_clear and are_in_step else None


def _differ(first: Array, second: Array) -> Array:
    """A gap differs from nothing."""
    return (first < second) | (first > second)
