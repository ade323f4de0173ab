"""Recognise rows that are no simple random sample.

Rows that depend on each other are put into groups: replicates, the blocks of a design, and the
stretches of a series. Grids and other designs that no grouping mends are only named. The study
`structure` measures the false alarms and the misses of these checks.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.ndimage import median_filter
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtr, pdtrc, rel_entr
from scipy.stats import rankdata

from ..data import Layout, RowGroups, Sample, Table
from ..utils import FALSE_ALARMS, Array, cached_property, first_few, is_ignored, refuse, warn

GROUPING_CODES = frozenset(["replicates", "blocks", "series"])
# Chance gives so large a log-likelihood ratio with a probability below `FALSE_ALARMS` (Chernoff).
_CONVINCING = -np.log(FALSE_ALARMS)
_MOST_COLUMNS, MOST_OUTPUTS = 32, 8
# Among 32 sqrt(n) random rows of n, 50 pairs show up if one row in 20 is a repeat.
_FEWEST_ROWS, _ROWS_PER_ROOT = 2048, 32
# Ties in a smaller share of the rows, as single precision makes them, do no harm.
_FEW_TIES = 0.01
# Below these correlations, clusters of 20 rows have a design effect under 1.4.
_WEAKEST_INPUT, _WEAKEST_OUTPUT = 0.2, 0.1
# A sorted column may start over this often, since up to five sorted samples may be pooled.
_RESTARTS = 4


def with_row_structure(sample: Sample) -> Sample:
    """The sample with its layout, or else with the groups that its rows form.

    Whether a layout misleads depends on the estimator, so `Sample.layout` only says what the rows
    are. Groups that the user gave stay whole, and are joined if they depend on each other.
    """
    excerpt = _Excerpt.of(sample)
    layout = _find_layout(excerpt)
    if layout is not None:
        sampling = replace(sample.sampling, balanced=layout.code == "grid")
        return replace(
            sample, sampling=sampling, layout=None if is_ignored(layout.code) else layout
        )
    if sample.is_independent or all(map(is_ignored, GROUPING_CODES)):
        return sample
    given = sample.sampling.groups
    remedy = "Pass groups= with a label for each row, to say otherwise which belong together."
    if given is not None:
        excerpt = excerpt.take_rows(given.first_rows)
        remedy = "This was judged on the first row of each given group."
    # The most specific check comes first, and a later one would only find the same again.
    found = _find_replicates(excerpt) or _find_blocks(excerpt) or _find_series(excerpt)
    if found is None or is_ignored(found.code):
        return sample
    groups = RowGroups(found.labels if given is None else found.labels[given.codes])
    message = (
        f"{found.evidence} The rows are kept together in {len(groups):,} groups, and the "
        f"estimates, intervals and tests allow for that. {remedy}"
    )
    warn(found.code, message, "corrected", columns=found.columns)
    layout = None if is_ignored("grid") else _grid_of_trajectories(excerpt, found)
    return replace(sample, sampling=replace(sample.sampling, groups=groups), layout=layout)


class _Grouping(NamedTuple):
    """A finding's code, a label for each row, why such rows belong together, and what shows it."""

    code: str
    labels: Array
    evidence: str
    columns: Array
    #: How many inputs may change from a row to the next of its block.
    n_moves: int = 0


@dataclass(frozen=True)
class _Levels:
    """A column's distinct values, and how often each occurs. NaN counts as one value."""

    values: Array
    counts: Array

    @classmethod
    def of(cls, column: Array) -> "_Levels":
        return cls(*np.unique(column, return_counts=True))

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def chance(self) -> float:
        """How often two random rows agree."""
        return int(self.counts @ self.counts) / int(self.counts.sum()) ** 2


class _Excerpt:
    """The bounded part of a sample that the checks look at: some columns, outputs and rows.

    Attributes
    ----------
    varying, tied : ndarray
        The numbers of the columns that vary in `rows`, and of those among them that repeat values.
    """

    def __init__(self, table: Table, labels: Array, outputs: list[Array]) -> None:
        self.table, self.labels, self.outputs = table, labels, outputs
        self.n_rows = table.n_rows
        self._n_seen = min(self.n_rows, max(_FEWEST_ROWS, _ROWS_PER_ROOT * math.isqrt(self.n_rows)))
        ordered = np.sort(self.read(slice(None)) if self._n_seen == self.n_rows else self.values)
        ties = np.count_nonzero(ordered[:, 1:] == ordered[:, :-1], axis=1)
        varies = (ordered[:, 0] != ordered[:, -1]) & ~np.isnan(ordered[:, 0])
        self.varying = np.flatnonzero(varies)
        self.tied = np.flatnonzero(varies & (ties > _FEW_TIES * self._n_seen))

    @classmethod
    def of(cls, sample: Sample) -> "_Excerpt":
        columns = _evenly_spaced(sample.table.n_columns, _MOST_COLUMNS)
        outputs = sample.outputs.variables
        chosen = [outputs[j].values for j in _evenly_spaced(len(outputs), MOST_OUTPUTS)]
        table = sample.table.part(columns.tolist())
        return cls(table, sample.table.labels[columns], chosen)

    def take_rows(self, rows: Array) -> "_Excerpt":
        return _Excerpt(self.table.take_rows(rows), self.labels, [y[rows] for y in self.outputs])

    @cached_property
    def rows(self) -> Array:
        """Some rows in a random order, which is the same for every fit."""
        return np.random.default_rng(0).choice(self.n_rows, self._n_seen, replace=False)

    @cached_property
    def values(self) -> Array:
        return self.read(self.rows)

    def read(self, rows: Array | slice) -> Array:
        """A copy of these rows, with one row of the result for each column."""
        return np.ascontiguousarray(self.table.to_matrix(rows).T)

    def columns(self, numbers: Iterable[int]) -> list[Array]:
        """Whole columns, with all their rows in the given order."""
        return [self.table.column(int(j)) for j in numbers]

    @cached_property
    def levels(self) -> list[_Levels]:
        """Of the tied columns."""
        return [_Levels.of(column) for column in self.values[self.tied]]

    @cached_property
    def sort_keys(self) -> Array:
        """Which of the columns, and then of the outputs, the rows are sorted by."""
        columns = self.columns(range(self.table.n_columns))
        for j in np.flatnonzero(self.table.categorical):
            # Categories may be sorted in any order, so they are numbered as they appear.
            _, first_rows, codes = np.unique(columns[j], return_index=True, return_inverse=True)
            columns[j] = first_rows[codes]
        up = np.array([x[1:] > x[:-1] for x in (*columns, *self.outputs)])
        down = np.array([x[1:] < x[:-1] for x in (*columns, *self.outputs)])
        keys = np.zeros(len(up), dtype=bool)
        # A later key orders the rows that tie in all earlier ones.
        tied = np.ones(self.n_rows - 1, dtype=bool)
        while True:
            ups, downs = (up & tied).sum(axis=1), (down & tied).sum(axis=1)
            found = ~keys & (ups + downs > 0) & (np.minimum(ups, downs) <= _RESTARTS)
            if not found.any():
                return keys
            keys |= found
            tied &= ~(up[found] | down[found]).any(axis=0)


def _evenly_spaced(count: int, most: int) -> Array:
    """The first few of so many numbers, and others at even steps up to the last."""
    if count <= most:
        return np.arange(count)
    others = np.linspace(most // 2, count - 1, most // 2).astype(np.intp)
    return np.concatenate([np.arange(most // 2), others])


def _log_likelihood_ratio(share: Array | float, chance: Array | float, trials: int) -> Array:
    """The log-likelihood ratio of a share of successes that is above chance; else 0."""
    divergence = rel_entr(share, chance) + rel_entr(1 - share, 1 - chance)
    return np.where(share > chance, trials * divergence, 0.0)


def _rank_scores(values: Array) -> Array:
    """Ranks with mean 0 and variance 1."""
    ranks = rankdata(values) - (len(values) + 1) / 2
    return ranks / (ranks.std() or 1)


def is_whole(values: Array) -> bool:
    return bool((values == np.floor(values)).all())


def _hashes(columns: Iterable[Array]) -> Iterator[Array]:
    """For each column, 64 bits a row. Their sum over any columns tells the rows apart in those."""
    odd = 0x9E3779B97F4A7C15
    for j, column in enumerate(columns):
        # Adding 0 makes -0.0 equal to 0.0.
        bits = np.where(np.isnan(column), np.nan, column + np.float64(0)).view(np.uint64)
        mixed = ((bits * np.uint64(odd)).byteswap() * np.uint64(odd)).byteswap()
        yield mixed * np.uint64(pow(odd, j + 1, 2**64))


def _row_numbers(columns: Iterable[Array]) -> Array:
    """A number for each row, from 0 up, shared by the rows that agree in all of these columns."""
    return np.unique(sum(_hashes(columns)), return_inverse=True)[1]


def _cell_counts(columns: Iterable[Array]) -> Array:
    """How often each distinct row occurs."""
    return _Levels.of(np.asarray(sum(_hashes(columns)))).counts


def _share_an_output(excerpt: _Excerpt, labels: Array) -> bool:
    """Whether the ranks of some output are correlated within these groups."""
    for y in excerpt.outputs:
        present = ~np.isnan(y)
        scores, sizes = _rank_scores(y[present]), np.bincount(labels[present])
        products = np.sum(np.bincount(labels[present], scores) ** 2) - scores @ scores
        if products > _WEAKEST_OUTPUT * (sizes @ (sizes - 1)):
            return True
    return False


# Replicates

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
# Columns with fewer levels than this may crowd into cells.
_CROWDED_LEVELS = 15
# Two independent inputs of 15 runs are this strongly correlated in 0.4% of samples.
_STRONG = 0.7
# Running each point twice doubles the rate at which rows agree, and chance seldom adds half.
_ABOUT_CHANCE = 1.5


def _find_replicates(excerpt: _Excerpt) -> _Grouping | None:
    """Rows that repeat each other's inputs, or all of them but one, in whatever order they come."""
    if len(excerpt.tied) < 2:
        return None
    found = _columns_that_repeat_together(excerpt) or _crowded_columns(excerpt)
    if found is None:
        return None
    shared, are_equal = excerpt.tied[found[0]], found[1]
    points = _row_numbers(excerpt.values[shared])
    others = np.setdiff1d(excerpt.varying, shared)
    counters = [j for j in others if _is_counter(excerpt.values[j], points)]
    n_others = len(others) - len(counters)
    # A few more columns may be a time or a method. Beside many, these are the traits of a site.
    if n_others >= (len(shared) if are_equal else 1):
        return None
    if _are_computed(excerpt.values[np.setdiff1d(excerpt.tied, counters)]):
        return None
    columns, names = excerpt.columns(shared), excerpt.labels[shared]
    # Beside one column of many values, the others agree too often by chance, as a class does with
    # its fare. They must then follow that column without fail, as a subject's traits do its id.
    *_, second, most = sorted(len(excerpt.levels[j]) for j in found[0])
    is_exact = are_equal and (not n_others or points.max() < (1 + _FEW_TIES) * most)
    if 2 * second < most and not is_exact:
        return None
    if not are_equal:
        what = f"The rows come in sets that share their values of {first_few(names)}, but for one."
        labels = _equal_but_for_one(columns)
        return None if labels is None else _Grouping("replicates", labels, what, names)
    labels = _row_numbers(columns)
    if n_others and not _share_an_output(excerpt, labels):
        return None
    what = f"{len(labels) - labels.max() - 1:,} of {len(labels):,} rows repeat another row's values"
    return _Grouping("replicates", labels, f"{what} of {first_few(names)}.", names)


def _is_counter(column: Array, points: Array) -> bool:
    """Whether a column tells the rows of a point apart, as a seed or a step's number does."""
    told_apart = _row_numbers([points, column]).max() + 1
    return is_whole(column) and told_apart >= (1 - _FEW_TIES) * len(column)


def _columns_that_repeat_together(excerpt: _Excerpt) -> tuple[Array, bool] | None:
    """The most tied columns that follow one of many values, and whether they always do."""
    columns, levels = excerpt.values[excerpt.tied], excerpt.levels
    chances = np.array([own.chance for own in levels])
    leaders = sorted(range(len(levels)), key=lambda j: -len(levels[j]))[:_LEADERS]
    found = [_followers(columns, j, chances) for j in leaders]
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
    weights = _log_likelihood_ratio(shares, chances, len(firsts))
    # Five points that all agree give 8, so two such columns convince.
    follows = (weights > _CONVINCING / 2) & (shares - chances > _LEAST_AGREEMENT * (1 - chances))
    follows[leader] = False
    smooth = np.clip(_SMOOTH_SHARE * len(firsts), *_SMOOTH_STEPS)
    # Columns that are all smooth functions of one were computed from it.
    peers = [int(j) for j in np.flatnonzero(follows) if len(np.unique(points[j])) == len(firsts)]
    for source in [leader, *peers[:_LEADERS]]:
        others = np.setdiff1d([leader, *np.flatnonzero(follows)], source)
        unrelated = [j for j in others if _roughness(points[source], points[j]) > smooth]
        if weights[unrelated].sum() < _CONVINCING:
            return None
    follows |= shares == 1
    moves = np.count_nonzero(~agree[follows], axis=0)
    return np.flatnonzero(follows), bool(np.mean(moves == 0) > 1 / 2)


def _roughness(first: Array, second: Array) -> float:
    """The mean step in one column's ranks along the other's order, whichever way is less."""
    ranks = rankdata(np.nan_to_num([first, second]), axis=1)
    return min(np.abs(np.diff(b[np.lexsort((b, a))])).mean() for a, b in (ranks, ranks[::-1]))


def _crowded_columns(excerpt: _Excerpt) -> tuple[Array, bool] | None:
    """Columns of a few levels, if their rows crowd into few cells that follow no rule."""
    # Dummies exclude each other, so columns of two values prove nothing.
    chosen = [j for j, own in enumerate(excerpt.levels) if 2 < len(own) < _CROWDED_LEVELS]
    # Two columns that crowd are simply dependent.
    if len(chosen) < 3:
        return None
    columns = excerpt.values[excerpt.tied[chosen]]
    counts, n_rows = _cell_counts(columns), columns.shape[1]
    by_chance = math.prod(excerpt.levels[j].chance for j in chosen) * n_rows * (n_rows - 1)
    if np.count_nonzero(counts == 1) > _LONE_ROWS * n_rows:
        return None
    if counts @ (counts - 1) < _EXCESS * by_chance:
        return None
    codes = np.array([np.unique(column, return_inverse=True)[1] for column in columns])
    if np.abs(np.triu(np.corrcoef(codes), 1)).max() > _STRONG:
        return None
    # Binary inputs belong to the points too, if they split none of them.
    points = _row_numbers(codes)
    tied = excerpt.values[excerpt.tied]
    return np.flatnonzero([_row_numbers([points, x]).max() == points.max() for x in tied]), True


def _are_computed(columns: Array) -> bool:
    """Whether two or three columns, which repeat only by chance, decide all the others."""
    complete = ~np.isnan(columns).any(axis=0)
    # Missing values would hide the rule.
    if complete.sum() > 1:
        columns = columns[:, complete]
    levels, counts = [_Levels.of(column) for column in columns], _cell_counts(columns)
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
    hashes, n_rows = np.array(list(_hashes(columns))), len(columns[0])
    partners = []
    for keys in hashes.sum(axis=0) - hashes:
        _, first_rows, numbers = np.unique(keys, return_index=True, return_inverse=True)
        partners.append(first_rows[numbers])
    links = np.tile(np.arange(n_rows), len(hashes)), np.concatenate(partners)
    graph = sparse.coo_array((np.ones(len(links[0]), dtype=bool), links), shape=(n_rows, n_rows))
    n_sets, labels = connected_components(graph, directed=False)
    return labels if 2 * n_sets <= n_rows else None


# Blocks of neighbouring rows

# A design of three inputs moves each in two steps of three. A counter changes in nearly all.
_ALWAYS = 0.9
# Two rows of a design's block differ in at most so many inputs.
_MOST_MOVES = 2
# Fewer blocks cannot be told from samples that were sorted or pooled.
_FEWEST_BLOCKS = 8


def _find_blocks(excerpt: _Excerpt) -> _Grouping | None:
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
    return _Grouping("blocks", labels, what, names, n_moves)


def _moves_within_blocks(rows: Array, to_next: Array) -> int | None:
    """The most columns that change from a row to the next of its block, if there are blocks."""

    def shares(changes: Array) -> Array:
        counts = np.sum(changes.sum(axis=0) <= np.arange(_MOST_MOVES + 1)[:, None], axis=1)
        return (counts + 1 / 2) / (changes.shape[1] + 1)

    linked, n_steps = shares(to_next), to_next.shape[1]
    of_random_pairs = shares(_differ(rows, np.roll(rows, 1, axis=1)))
    # The slow columns of a Halton sequence keep their values too, but each at its own pace.
    of_own_paces = shares(np.array([np.roll(x, j) for j, x in enumerate(to_next)]))
    best = int(_log_likelihood_ratio(linked, of_random_pairs, n_steps).argmax())
    is_clear = linked[best] - of_random_pairs[best] > 1 / 3
    are_in_step = _log_likelihood_ratio(linked, of_own_paces, n_steps).max() > _CONVINCING / 2
    return best if is_clear and are_in_step else None


def _differ(first: Array, second: Array) -> Array:
    """A missing value differs from nothing."""
    return (first < second) | (first > second)


# Series

# Whatever lasts over a 16th of the rows is taken for the trend of a sorted or pooled sample.
_PARTS = 16
# A running median of fewer rows to each side would take a short series for its own trend.
_LEAST_REACH = 14
# In standard errors: one of 32 independent columns passes 4 in 0.1% of samples. An output need
# only pass 3, since an input must agree, and a coarse first look only 2.
_INPUT_ERRORS, _OUTPUT_ERRORS, _SCREEN_ERRORS = 4, 3, 2
# A step counter rises in most steps, and so does a plain Halton column, in 4 of 5 from base 5 up.
# An output that rises in nearly all steps was sorted, if only piece by piece.
_INPUT_RAMP, _OUTPUT_RAMP = 0.75, 0.95
# The share of a covariance's sampling variance that may lie across the cuts, and so be missed. The
# larger share is allowed for up to 7 stretches, since fewer have too few arrangements for a test.
_LOST_VARIANCE, _MOST_LOST_VARIANCE, _ENOUGH_STRETCHES = 0.1, 0.25, 7
# So few stretches still give intervals, but no p-value under 1/24.
_FEWEST_STRETCHES = 4
# Over fewer rows, a running median follows a random walk so closely that no memory is left.
_SHORTEST_WALK = 64


def _find_series(excerpt: _Excerpt) -> _Grouping | None:
    """Stretches that outlast the memory of the rows.

    Neighbours that are alike mislead only where an input and an output both persist.
    """
    series = map(_Series, filter(_may_persist, excerpt.outputs))
    outputs = [y for y in series if y.persists(_OUTPUT_ERRORS, _WEAKEST_OUTPUT, _OUTPUT_RAMP)]
    if not outputs or excerpt.sort_keys[excerpt.table.n_columns :].any():
        return None
    y = max(outputs, key=lambda output: output.autocorrelations.sum())
    counts = {}
    for j in excerpt.varying[~excerpt.sort_keys[excerpt.varying]]:
        x = _Series(excerpt.table.column(j))
        if x.persists(_INPUT_ERRORS, _WEAKEST_INPUT, _INPUT_RAMP):
            counts[j] = _count_stretches(x, y)
    if not counts:
        return None
    names, count = excerpt.labels[list(counts)], min(counts.values())
    what = (
        f"Neighbouring rows are alike in the output and in {first_few(names, 3)}, as in a time "
        "series, in clusters or after a partial sort."
    )
    if count < _ENOUGH_STRETCHES:
        what += (
            " The likeness lasts so long that little can be significant: the changes from row to "
            "row would tell more."
        )
    return _Grouping("series", np.arange(excerpt.n_rows) * count // excerpt.n_rows, what, names)


def _count_stretches(x: "_Series", y: "_Series") -> int:
    """As many as keep most of the sampling variance of the two series' covariance within them.

    By Bartlett (1935), that variance is 1 + 2 sum(products) over the number of rows, with the
    products of their autocorrelations. Cuts every L rows part the share k / L of the pairs at lag
    k, and so lose the mean lag over L.
    """
    products = x.autocorrelations * y.autocorrelations
    mean_lag = 2 * np.arange(1, x.n_rows) @ products / (1 + 2 * products.sum())
    n_lags = x.n_rows / max(mean_lag, 2 * _LOST_VARIANCE)
    count = min(int(_MOST_LOST_VARIANCE * n_lags), _ENOUGH_STRETCHES)
    count = max(count, int(_LOST_VARIANCE * n_lags), _FEWEST_STRETCHES)
    if x.persistence * y.persistence > 1 / 2:
        return count
    # The departures from the trends have no memory, so the trends come from sorting.
    return max(count, min(_PARTS, x.n_rows // _SHORTEST_WALK))


def _may_persist(y: Array) -> bool:
    """A cheap first look at whether neighbours fall on the same side of the median."""
    y = y[~np.isnan(y)]
    if len(y) < 2 * _PARTS:
        return False
    middle = np.partition(y, len(y) // 2)[len(y) // 2]
    sides = (y > middle).astype(float) - (y < middle)
    sides -= sides.mean()
    return bool(sides[1:] @ sides[:-1] * len(y) ** 0.5 > _SCREEN_ERRORS * (sides @ sides))


class _Series:
    """A column's ranks in the order of the rows, without the missing ones."""

    def __init__(self, values: Array) -> None:
        self.n_rows = len(values)
        self.scores = _rank_scores(values[~np.isnan(values)])
        self.span = len(self.scores) // _PARTS

    @cached_property
    def persistence(self) -> float:
        """The correlation of neighbours, or of their departures from a running median if less.

        That median follows the steps of pooled samples and the trends of sorted ones.
        """
        reach = max(self.span, _LEAST_REACH)
        trend = median_filter(self.scores, 2 * reach + 1, mode="nearest")
        both = self.scores, _rank_scores(self.scores - trend)
        return float(min(z[1:] @ z[:-1] for z in both)) / len(self.scores)

    @cached_property
    def autocorrelations(self) -> Array:
        """From lag 1 on, and 0 once they have first died out."""
        power = np.abs(np.fft.rfft(self.scores, 2 * self.n_rows)) ** 2
        correlations = np.fft.irfft(power)[1 : self.n_rows] / len(self.scores)
        return correlations * np.logical_and.accumulate(correlations > 0)

    def persists(self, n_errors: float, weakest: float, ramp: float) -> bool:
        """Whether neighbours are clearly alike, and under the share `ramp` of steps go one way."""
        steps, span = np.diff(self.scores), self.span
        ups, downs = int(np.sum(steps > 0)), int(np.sum(steps < 0))
        if max(ups, downs) >= ramp * max(ups + downs, 2 * _PARTS):
            return False
        if span < 2 or self.persistence <= max(weakest, n_errors / len(self.scores) ** 0.5):
            return False
        # Quasi-random rows can be alike in the small, but their stretches have very even means.
        sums = self.scores.cumsum()
        return bool(np.mean((sums[span:] - sums[:-span]) ** 2) / span > 1 + self.persistence / 2)


# Grids and other designs

# A grid stays one when a fifth of its points have failed or were run again.
_MOST_OF_A_GRID = 0.8
# Random rows fill 8 cells once each in 0.24% of samples, and 13 of 16 cells in 0.04%.
_SMALLEST_GRID, _SMALLEST_GRID_WITH_HOLES = 8, 16
# A design may have one row in ten that was added by hand.
_NEARLY_ALL = 0.9
# The smallest designs of three inputs: a base and two moves each, and Box and Behnken's.
_SMALLEST_STAR, _SMALLEST_COMPOSITE = 7, 13
# Morris and others advise from 4 to 10 levels.
_FEW_LEVELS = 10
# FAST makes at least 65 runs an input, and 8 for each period of its fastest one, so that a peak is
# in the top 8th of the values. Between its turns, each step is nearly as long as the last.
_SHORTEST_CURVE, _PEAK, _STRAIGHT = 65, 7 / 8, 0.2


def _find_layout(excerpt: _Excerpt) -> Layout | None:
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


def _grid_of_trajectories(excerpt: _Excerpt, found: _Grouping) -> Layout | None:
    """The grid on which these blocks move one input at a time, as Morris trajectories do."""
    is_coarse = all(len(own) <= _FEW_LEVELS for own in excerpt.levels)
    if found.n_moves != 1 or not is_coarse or not _resolves_tiny_effects(excerpt):
        return None
    description = f"The runs walk over a grid in {first_few(found.columns)}"
    return Layout("grid", description, tuple(found.columns), is_sweep=True)


def _is_search_curve(excerpt: _Excerpt) -> bool:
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


def _runs_of_each_cell(excerpt: _Excerpt) -> int:
    """How often each point of a full grid was run, or 0 if the rows form none."""
    # A run that was added by hand, off the grid, counts for a cell beside it.
    levels = [own.values[own.counts > own.counts.max() / 4] for own in excerpt.levels]
    if min(map(len, levels)) < 2:
        return 0
    n_cells = math.prod(map(len, levels))
    if excerpt.n_rows < _SMALLEST_GRID or excerpt.n_rows / _MOST_OF_A_GRID < n_cells:
        return 0
    cells = np.zeros(excerpt.n_rows, dtype=np.intp)
    for column, own in zip(excerpt.columns(excerpt.tied), levels, strict=True):
        cells = cells * len(own) + np.searchsorted(own[:-1], column)
    tally = np.bincount(np.bincount(cells, minlength=n_cells))
    needed = _MOST_OF_A_GRID if n_cells >= _SMALLEST_GRID_WITH_HOLES else 1
    return int(tally.argmax()) if tally.max() >= needed * n_cells else 0


def _resolves_tiny_effects(excerpt: _Excerpt) -> bool:
    """Whether numeric inputs are crossed, and an output has more values than any one of them."""
    if np.count_nonzero(~excerpt.table.categorical[excerpt.tied]) < 2:
        return False
    return any(len(np.unique(y)) > max(map(len, excerpt.levels)) for y in excerpt.outputs)


def _is_orthogonal(columns: Array, levels: Sequence[_Levels]) -> bool:
    """Whether every two columns take all their pairs of values equally often."""
    if columns.shape[1] < _SMALLEST_GRID or any(np.ptp(own.counts) for own in levels):
        return False
    codes = [np.searchsorted(own.values, x) for x, own in zip(columns, levels, strict=True)]
    for i, j in combinations(range(len(levels)), 2):
        n_cells = len(levels[i]) * len(levels[j])
        if n_cells > columns.shape[1]:
            return False
        if np.ptp(np.bincount(codes[i] * len(levels[j]) + codes[j], minlength=n_cells)):
            return False
    return True


def _is_one_at_a_time(columns: Array, levels: Sequence[_Levels]) -> bool:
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
    among_all = _log_likelihood_ratio(n_single / n_rows, single, n_rows)
    among_moved = _log_likelihood_ratio(n_single / n_moved, single / any_move, n_moved)
    return bool(max(among_all, among_moved) > _CONVINCING)


def _is_composite(columns: Array, levels: Sequence[_Levels]) -> bool:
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


# Quasi-random rows

# Any box of a quasi-random sample is one too, so a slice of this many rows tells enough.
_SLICE_ROWS = 1500
# Three columns are enough from about 100 rows, and cost a fraction of a fit.
_MOST_SCANNED, _MOST_COMPARED = 12, 3
# A false alarm costs little: the noise is then measured, and found to be that of random rows.
_EVENNESS_LEVEL = 0.001
# Overlapping differences of two-by-two squares have 1 / 1.5² as many degrees of freedom as cells.
_OVERLAP = 2.25
# In smaller cells any sample's counts look random, and a grid needs four cells a side.
_ROWS_PER_CELL, _FEWEST_QUASI_RANDOM = 4, 64


def is_quasi_random(table: Table, rows: Array | None = None) -> bool:
    """Whether counts in a grid over pairs of columns vary far less than a multinomial's."""
    if rows is not None:
        table = table.part(range(min(table.n_columns, _MOST_SCANNED))).take_rows(rows)
    n = table.n_rows
    if n < _FEWEST_QUASI_RANDOM:
        return False
    usable = (j for j in range(min(table.n_columns, _MOST_SCANNED)) if _is_continuous(table, j))
    numbers = list(islice(usable, _MOST_COMPARED))
    columns = [table.column(j) for j in numbers]
    if len(columns) < 2:
        return False
    if n > 2 * _SLICE_ROWS:
        limit = np.nanquantile(columns[0][:: 1 + n // 5003], max(_SLICE_ROWS / n, 1e-3))
        inside = np.flatnonzero(columns[0] <= limit)
        columns, n = [column[inside] for column in columns], len(inside)
        if n < _FEWEST_QUASI_RANDOM:
            return False
    side = math.isqrt(n // _ROWS_PER_CELL)
    cells = np.empty((len(columns), n), dtype=np.intp)
    orders = table.orders if n == table.n_rows else None
    for row, j, column in zip(cells, numbers, columns, strict=True):
        row[np.argsort(column) if orders is None else orders[j]] = np.arange(n) * side // n
    pairs = [np.bincount(a * side + b, minlength=side**2) for a, b in combinations(cells, 2)]
    counts = np.reshape(pairs, (-1, side, side))
    expected = counts.sum(axis=2, keepdims=True) * counts.sum(axis=1, keepdims=True) / n
    pearson, degrees = np.sum((counts - expected) ** 2 / expected, axis=(1, 2)), (side - 1) ** 2
    # Second differences are blind to a smooth dependence between the columns.
    differences = np.diff(np.diff(counts, axis=1), axis=2)
    contrasts = np.sum(differences**2, axis=(1, 2)) / (4 * n / side**2)
    # Each pair is tried alone too, since some of a Sobol' sequence's are far from even.
    tests = [(degrees, pearson), (degrees / _OVERLAP, contrasts / _OVERLAP)]
    pvalue = min(min(chdtr(d, x).min(), chdtr(d * len(x), x.sum())) for d, x in tests)
    return bool(pvalue < _EVENNESS_LEVEL)


def _is_continuous(table: Table, column: int) -> bool:
    values = np.sort(table.column(column)[:: 1 + table.n_rows // 64])
    return column not in table.recoded and bool((values[1:] > values[:-1]).mean() > 0.9)


# Chosen runs

# Runs that were chosen by looking at earlier ones must never pass for a sample. Users stack them
# under their own and hand back a bare array, so the rows themselves carry a mark: a fixed pattern
# in 16 of the last 22 bits of each continuous value. It moves a value by under 1e-9 of its size,
# and outlasts text with 15 digits.
# The last six bits lie halfway, so that rounding does not carry into the pattern.
_PATTERN, _PATTERN_BITS, _SPARE_BITS = 0x9D2B, 16, 6
# Chosen runs are few and come last, so only so many last rows and first columns are read.
_MARKED_ROWS, _MARKED_COLUMNS, _MARKED_BLOCK = 4096, 64, 512
# Other values show the pattern this often.
_MARK_LEVEL = 1e-8


def with_mark(values: Array) -> Array:
    bits = np.array(values, dtype=np.float64).view(np.int64)
    width = _PATTERN_BITS + _SPARE_BITS
    ending = (2 * _PATTERN + 1) << (_SPARE_BITS - 1)
    return np.where(values == 0, 0, (bits >> width << width | ending).view(np.float64))


def has_chosen_runs(table: Table) -> bool:
    if table.is_sparse:
        return False
    part = table.part(range(min(table.n_columns, _MARKED_COLUMNS)))
    first = max(table.n_rows - _MARKED_ROWS, 0)
    found: set[float] = set()
    for start in range(first, table.n_rows, _MARKED_BLOCK):
        values = part.to_matrix(slice(start, start + _MARKED_BLOCK))
        endings = values.view(np.int64) >> _SPARE_BITS & (2**_PATTERN_BITS - 1)
        found.update(values[endings == _PATTERN])
    by_chance = (table.n_rows - first) * part.n_columns / 2**_PATTERN_BITS
    return bool(found) and bool(pdtrc(len(found) - 1, by_chance) < _MARK_LEVEL)


def refuse_chosen_runs(table: Table) -> None:
    """For whatever takes the rows as a sample of the inputs."""
    if has_chosen_runs(table):
        refuse(
            "chosen_runs",
            "Some of these runs were chosen where they would tell most, so they are no sample of "
            "the inputs. Only a surrogate that explains them can use them, under the inputs' whole "
            "law: give that as distributions to Sobol, ShapleyEffects, SurrogateAssisted, "
            "ReliabilitySensitivity, or analyze with its default measures and model. For anything "
            "else, p-values too, keep only the first runs.",
        )
