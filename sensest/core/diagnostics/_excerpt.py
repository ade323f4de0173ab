"""The bounded part of a sample that the checks of its rows look at, and their common statistics."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import rel_entr
from scipy.stats import rankdata

from ..data import Sample, Table
from ..utils import FALSE_ALARMS, Array, cached_property

#: Chance gives this much `evidence` with a probability below `FALSE_ALARMS` (Chernoff's bound).
CONVINCING = -np.log(FALSE_ALARMS)
MOST_COLUMNS, MOST_OUTPUTS = 32, 8
# Among 32 sqrt(n) random rows of n, 50 pairs show up if one row in 20 is a repeat.
_FEWEST_ROWS, _ROWS_PER_ROOT = 2048, 32
#: Ties in a smaller share of the rows, as single precision makes them, do no harm.
FEW_TIES = 0.01
#: Below these correlations, clusters of 20 rows have a design effect under 1.4.
WEAKEST_INPUT, WEAKEST_OUTPUT = 0.2, 0.1
# A sorted column may start over this often, since up to five sorted samples may be pooled.
_RESTARTS = 4


class Grouping(NamedTuple):
    """A label for each row, a sentence on why such rows belong together, and what shows it."""

    labels: Array
    evidence: str
    columns: Array
    #: How many inputs may change from a row to the next of its block.
    n_moves: int = 0


@dataclass(frozen=True)
class Levels:
    """A column's distinct values, and how often each occurs. All gaps count as one value."""

    values: Array
    counts: Array

    @classmethod
    def of(cls, column: Array) -> "Levels":
        return cls(*np.unique(column, return_counts=True))

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def chance(self) -> float:
        """How often two random rows agree."""
        return int(self.counts @ self.counts) / int(self.counts.sum()) ** 2


class Excerpt:
    """Some columns and outputs of a sample.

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
        self.tied = np.flatnonzero(varies & (ties > FEW_TIES * self._n_seen))

    @classmethod
    def of(cls, sample: Sample) -> "Excerpt":
        columns = spread(sample.table.n_columns, MOST_COLUMNS)
        outputs = sample.outputs.variables
        chosen = [outputs[j].values for j in spread(len(outputs), MOST_OUTPUTS)]
        table = sample.table.part(columns.tolist())
        return cls(table, sample.table.labels[columns], chosen)

    def take_rows(self, rows: Array) -> "Excerpt":
        return Excerpt(self.table.take_rows(rows), self.labels, [y[rows] for y in self.outputs])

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
    def levels(self) -> list[Levels]:
        """Of the tied columns."""
        return [Levels.of(column) for column in self.values[self.tied]]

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


def spread(count: int, most: int) -> Array:
    """The first few of so many numbers, and others at even steps up to the last."""
    if count <= most:
        return np.arange(count)
    others = np.linspace(most // 2, count - 1, most // 2).astype(np.intp)
    return np.concatenate([np.arange(most // 2), others])


def evidence(share: Array | float, chance: Array | float, trials: int) -> Array:
    """The log-likelihood ratio of a share of successes that is above chance; else 0."""
    divergence = rel_entr(share, chance) + rel_entr(1 - share, 1 - chance)
    return np.where(share > chance, trials * divergence, 0.0)


def rank_scores(values: Array) -> Array:
    """Ranks with mean 0 and variance 1."""
    ranks = rankdata(values) - (len(values) + 1) / 2
    return ranks / (ranks.std() or 1)


def is_whole(values: Array) -> bool:
    return bool((values == np.floor(values)).all())


def row_numbers(columns: Iterable[Array]) -> Array:
    """A number for each row, from 0 up, shared by the rows that agree in all of these columns."""
    numbers = np.zeros(1, dtype=np.intp)
    for column in columns:
        levels, codes = np.unique(column, return_inverse=True)
        numbers = np.unique(numbers * len(levels) + codes, return_inverse=True)[1]
    return numbers
