"""The one check of whether the rows are the random sample that given-data measures expect."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..utils import Array, first_few, lazy
from . import patterns
from ._columns import are_numbers
from ._diagnostics import linked_gaps, many_classes, numbered_classes
from ._outputs import Outputs
from ._sample import Sample
from .patterns import Levels

# These limits keep the check within 8% of a fit: see study `structure`. Among 32 sqrt(n)
# random rows of n, 50 pairs show up if one row in 20 is a repeat.
_MOST_COLUMNS, _MOST_OUTPUTS, _FEWEST_ROWS, _ROWS_PER_ROOT = 32, 8, 2048, 32
# Each stretch of neighbouring rows then has at least 64.
_STRETCHES = 32
# A second look, at more columns of fewer rows, copies 1 MB at most.
_WIDE_COLUMNS, _WIDE_ROWS = 512, 256
# A choice: ties in under 1% of the rows, as single precision makes them, do no harm.
_FEW_TIES = 0.01
# A design of three inputs moves each in two steps of three. A counter changes in nearly all.
_ALWAYS = 0.9
# Rows of a design always differ. Replicates differ in half of their pairs by one binary setting.
_MOSTLY = 0.75
# A choice: the effective size is itself too uncertain below this to widen an interval by.
_FEW_EFFECTIVE = 20

_FALSE_DRIVERS = "Inert inputs then look important"
_USE_DESIGN = (
    "These measures expect a random sample, and can rank inert inputs first here. Use {}, or run a "
    "random or Latin hypercube sample."
)


@dataclass(frozen=True)
class Finding:
    """Something about the rows that may mislead, in words that name the remedy.

    Attributes
    ----------
    kind : str
        "code", "grid" (each point once), "factorial" (replicated or fractional), "design",
        "repeats", "neighbours", "weights", "gaps", "labels", "classes", or "text" for
        classes that are numbers, of which the reader has warned.
    message : str
    points : ndarray or None
        For replicates whose points a column identifies, each row's point.
    others : tuple of str
        The columns that vary among those replicates.
    """

    kind: str
    message: str
    points: Array | None = None
    others: tuple[str, ...] = ()


def _spread(count: int, most: int) -> Array:
    """The first few of so many numbers, and others at even steps up to the last."""
    if count <= most:
        return np.arange(count)
    return np.concatenate(
        [np.arange(most // 2), np.linspace(most // 2, count - 1, most // 2).astype(np.intp)]
    )


def _stretches(count: int, most: int) -> Array:
    """All of so many rows, or runs of neighbours from all over them."""
    if count <= most:
        return np.arange(count)
    starts = np.arange(_STRETCHES) * (count // _STRETCHES)
    return (starts[:, None] + np.arange(most // _STRETCHES)).ravel()


class _Inspection:
    """A bounded part of a sample, and the search for each kind of structure in it."""

    def __init__(self, sample: Sample) -> None:
        self.table, self.outputs, self.groups = sample.table, sample.outputs, sample.sampling.groups
        self.n_rows = sample.n_rows
        self.n_seen = min(self.n_rows, max(_FEWEST_ROWS, _ROWS_PER_ROOT * math.isqrt(self.n_rows)))
        self.numbers = _spread(self.table.n_columns, _MOST_COLUMNS)
        self.is_whole = self.n_seen == self.n_rows
        self.seen = self._read(slice(None) if self.is_whole else self.rows, self.numbers)
        self.ordered = np.sort(self.seen)
        ties = np.array([np.count_nonzero(x[1:] == x[:-1]) for x in self.ordered])
        self.varies = (self.ordered[:, 0] != self.ordered[:, -1]) & ~np.isnan(self.ordered[:, 0])
        self.is_tied = self.varies & (ties > _FEW_TIES * self.n_seen)
        self.tied = self.numbers[self.is_tied]

    def _read(self, rows: Array | slice, numbers: Array) -> Array:
        """A copy of these rows of these columns, with one row a column."""
        if len(numbers) == self.table.n_columns:  # whole rows are read faster
            return np.ascontiguousarray(self.table.to_matrix(rows).T)
        return np.array([self.table.column(j)[rows] for j in numbers.tolist()], dtype=np.float64)

    def names(self, numbers: Array) -> str:
        return first_few(self.table.labels[np.sort(numbers)])

    @lazy
    def rows(self) -> Array:
        """Rows in a random order that is the same for every fit."""
        return np.random.default_rng(0).choice(self.n_rows, self.n_seen, replace=False)

    @lazy
    def sequence(self) -> Array:
        """Rows in their given order. Of a group there is one, as its others may be alike."""
        if self.groups is None:
            return _stretches(self.n_rows, self.n_seen)
        return self.groups.order[self.groups.starts[_stretches(len(self.groups), self.n_seen)]]

    @lazy
    def responses(self) -> list[Array]:
        chosen = _spread(len(self.outputs.variables), _MOST_OUTPUTS)
        return [self.outputs.variables[j].values[self.sequence] for j in chosen]

    @lazy
    def levels(self) -> list[Levels]:
        return [Levels.of_sorted(column) for column in self.ordered[self.is_tied]]

    @lazy
    def shuffled(self) -> Array:
        tied = self.seen[self.is_tied]
        return tied.take(self.rows, axis=1) if self.is_whole else tied

    @lazy
    def in_sequence(self) -> Array:
        if self.is_whole and self.groups is None:
            return self.seen[self.is_tied]
        return self._read(self.sequence, self.tied)

    @lazy
    def wide(self) -> Array:
        return _spread(self.table.n_columns, _WIDE_COLUMNS)

    @property
    def remedy(self) -> str:
        return "Pass groups=" if self.groups is None else "The given groups miss this: pass groups="

    def laid_out(self) -> Finding | None:
        """Designs that no groups can make up for."""
        untied = self.ordered[self.varies & ~self.is_tied]
        # Beside a design's inputs there may be a run's number or a seed.
        if len(untied) >= len(self.tied) or not patterns.is_whole(untied):
            return None
        columns = map(self.table.column, self.tied.tolist())
        runs = patterns.grid_runs(columns, self.levels, self.n_rows)
        if runs or patterns.is_orthogonal(self.shuffled, self.levels):
            return Finding(
                "grid" if runs == 1 else "factorial",
                f"The runs form {'a' if runs else 'a balanced part of a'} regular grid in "
                f"{self.names(self.tied)}, and these measures expect a random sample. On a grid, "
                "delta counts even a tiny effect in full, and the noise floor hides weak ones. "
                "Prefer the correlation ratio.",
            )
        if self._is_one_at_a_time():
            return Finding(
                "design",
                "The runs vary one input at a time from a base point. "
                + _USE_DESIGN.format("each run's difference from the base, Morris or DGSM"),
            )
        if patterns.is_composite(self.shuffled, self.levels):
            return Finding(
                "design",
                "The runs form a central composite or Box-Behnken design. "
                + _USE_DESIGN.format("Sobol on a response surface fitted to them"),
            )
        return None

    def _is_one_at_a_time(self) -> bool:
        if patterns.is_one_at_a_time(self.shuffled, self.levels):
            return True
        # Of many inputs, the few seen so far move too seldom to tell.
        seldom = sum(own.off_base for own in self.levels) < 1
        if not seldom or len(self.wide) == len(self.numbers):
            return False
        columns = self._read(self.rows[:_WIDE_ROWS], self.wide)
        levels = [Levels.of_sorted(column) for column in np.sort(columns)]
        kept = [j for j, own in enumerate(levels) if 1 < len(own) < columns.shape[1]]
        return len(kept) > 1 and patterns.is_one_at_a_time(columns[kept], [levels[j] for j in kept])

    def _blocks(self) -> Finding:
        return Finding(
            "design",
            "The runs come in blocks that share most of their values, as in a pick-freeze "
            "(Saltelli) design, a radial one or finite differences. "
            + _USE_DESIGN.format(
                'the design\'s own estimator (Sobol, Morris or DGSM with model="precomputed"), '
                "pass groups= with one label for each block"
            ),
        )

    def _changes(self, first: Array, second: Array, inputs: Any = ()) -> tuple[Array, Array]:
        """Where these pairs of rows differ, but for counters; and which columns seem counters."""
        one, other = self._read(first, self.wide), self._read(second, self.wide)
        changed = (one < other) | (one > other)
        always = (changed.mean(axis=1) > _ALWAYS) & ~np.isin(self.wide, inputs)
        return changed[~always], always

    def walks(self) -> Finding | None:
        rows = self.sequence[:_WIDE_ROWS]
        seen = self.in_sequence[:, :_WIDE_ROWS]
        single = np.count_nonzero(seen[:, 1:] != seen[:, :-1], axis=0) <= 1
        if 2 * single.sum() <= len(single) or any(map(patterns.is_sorted, self.responses)):
            return None
        changed, always = self._changes(rows[1:], rows[:-1])
        if 2 * len(changed) <= len(always):
            return None
        columns = np.sort(self._read(self.rows[:_WIDE_ROWS], self.wide[~always]))
        if not patterns.is_walk(changed, np.array([Levels.of_sorted(x).chance for x in columns])):
            return None
        return Finding(
            "design",
            "Each run moves one input from the run before, as Morris trajectories do. "
            + _USE_DESIGN.format('Morris with model="precomputed"'),
        )

    def repeats(self) -> Finding | None:
        codes = None if self.groups is None else self.groups.codes[self.rows]
        if (found := patterns.find_repeats(self.shuffled, self.levels, codes)) is None:
            return None
        shared, pairs = self.tied[found.columns], self.rows[found.pairs[:, : _WIDE_ROWS // 2]]
        if not pairs.size:
            return None
        changed, always = self._changes(*pairs)
        differ = changed.any(axis=0)
        # A few columns that go together, such as a site and its height, are no repeated rows.
        others = np.setdiff1d(self.numbers[self.varies], shared)
        seen_points = patterns.row_numbers(self.shuffled[found.columns])
        counters = [j for j in others if self._is_counter(j, seen_points)]
        if len(others) - len(counters) >= len(shared):
            return None
        inputs = np.flatnonzero(~np.isin(self.tied, counters))
        if patterns.are_computed(self.shuffled[inputs], [self.levels[j] for j in inputs]):
            return None
        if differ.mean() > _MOSTLY:
            return self._blocks()
        points = patterns.row_numbers(map(self.table.column, shared.tolist()))
        message = self._repeated(shared, points)
        identified = 2 * len(np.unique(self.table.column(shared[0]))) > points.max()
        moving = np.union1d(others, self.wide[always]).astype(np.intp)
        # One more column may be a time, or a seed that is not a whole number.
        if identified and len(moving) - len(counters) <= 1:
            return Finding("repeats", message, points, tuple(self.table.labels[moving]))
        return Finding("repeats", message)

    def _is_counter(self, number: int, points: Array) -> bool:
        """Whether a column tells the rows of a point apart, as a seed or a step's number does."""
        column = self.table.column(number)[self.rows]
        told_apart = patterns.row_numbers([points, column]).max() + 1
        return patterns.is_whole(column) and told_apart >= (1 - _FEW_TIES) * self.n_seen

    def _repeated(self, shared: Array, points: Array) -> str:
        n_points = points.max() + 1
        return (
            f"{self.n_rows - n_points} of {self.n_rows} rows repeat another row's values of "
            f"{self.names(shared)}, which leaves {n_points} distinct points. {_FALSE_DRIVERS}. "
            f"{self.remedy} with one label for each point or run, or keep one row of each."
        )

    def held(self) -> Finding | None:
        """Inputs that keep their values over neighbouring rows."""
        chances = np.array([own.chance for own in self.levels])
        held = self.tied[patterns.sticky(self.in_sequence, chances)]
        if len(held) < 2 or 2 * len(held) < self.varies.sum():
            return None
        if any(map(patterns.is_sorted, self.responses)):
            return None
        rows = self.sequence[:_WIDE_ROWS]
        changes = self._changes(rows[1:], rows[:-1], held)[0].sum(axis=0)
        if np.isin(changes, (1, 2)).mean() > 1 / 2 and changes.astype(bool).mean() > _MOSTLY:
            return self._blocks()
        return Finding(
            "neighbours",
            f"Neighbouring rows share their values of {self.names(held)}, as the steps of a run or "
            f"the replicates of a point do. {_FALSE_DRIVERS}. {self.remedy} with one label for "
            "each run or point, or keep one row of each.",
        )

    def crowded(self) -> Finding | None:
        columns = self.shuffled if self.groups is None else self.in_sequence
        levels = self.levels
        if self.groups is not None:
            levels = [Levels.of_sorted(column) for column in np.sort(columns)]
        found = patterns.repeated_cells(columns, levels)
        if found is None or 2 * len(found) < self.varies.sum():
            return None
        points = patterns.row_numbers(map(self.table.column, self.tied[found].tolist()))
        return Finding("repeats", self._repeated(self.tied[found], points))

    def series(self) -> Finding | None:
        """Dependent rows mislead only where an input and an output both persist."""
        if not any(map(patterns.may_persist, self.responses)):
            return None
        if any(map(patterns.is_sorted, self.responses)):
            return None
        if not patterns.persistent(np.array(self.responses), outputs=True).any():
            return None
        correlations = patterns.persistent(self._read(self.sequence, self.numbers))
        if not correlations.any():
            return None
        return Finding(
            "neighbours",
            f"Neighbouring {'rows' if self.groups is None else 'groups'} are alike in the output "
            f"and in inputs such as {self.names(self.numbers[correlations > 0][:3])} (rank "
            f"correlations up to {correlations.max():.2f}), as in clustered rows or a time series. "
            f"{_FALSE_DRIVERS}. {self.remedy} with one label for each subject, run or long stretch "
            "of time.",
        )

    def finding(self) -> Finding | None:
        """The most specific account of the rows, since one design shows several patterns."""
        if len(self.tied) < 2:
            return self.series()
        found = self.laid_out() or self.walks() or self.repeats()
        return found or self.held() or self.crowded() or self.series()


def failure_codes(outputs: Outputs) -> Iterator[Finding]:
    """A number that seems to stand for a failed run."""
    numeric = [j for j, y in enumerate(outputs.variables) if not y.categorical]
    numeric = [numeric[j] for j in _spread(len(numeric), _MOST_COLUMNS)]
    columns = [outputs.variables[j].values for j in numeric]
    if (found := patterns.failure_code(columns)) is not None:
        code, holders = found
        count = np.count_nonzero(np.any([columns[j] == code for j in holders], axis=0))
        where = outputs.label(numeric[holders[0]])
        if len(holders) > 1:
            where = f"outputs {first_few(outputs.names[numeric][holders])}"
        text = f"{code:.0f}" if code.is_integer() and abs(code) < 2**53 else f"{code:.7g}"
        yield Finding(
            "code",
            f"{count} of {outputs.n_rows} runs have the value {text} in {where}, which looks like "
            "a code for a failed run. It counts as a result, so an input that only makes runs "
            f"fail can lead. If it is a code, replace {text} by NaN (in a file, by an empty cell), "
            'and use nan_policy="omit".',
        )


def check_structure(sample: Sample, nan_policy: str) -> list[Finding]:
    """What sets these rows apart from a random sample with these groups, the gravest first."""
    findings = list(failure_codes(sample.outputs))
    if sample.n_rows > 1 and (found := _Inspection(sample).finding()) is not None:
        findings.append(found)
    if (size := sample.n_rows / sample.sampling.inflation) < min(_FEW_EFFECTIVE, sample.n_rows / 4):
        message = (
            f"A few rows hold most of the weight: the {sample.n_rows} rows tell as much as "
            f"{size:.1f} of equal weight, too few for any estimate or interval. Sample closer to "
            "the law of interest, or add runs."
        )
        findings.append(Finding("weights", message))
    if nan_policy == "omit" and (linked := linked_gaps(sample)):
        message = (
            f"Whether a value of {first_few(sample.table.labels[linked])} is missing is itself "
            'linked to the output, and nan_policy="omit" scores only the rows that have one. Pass '
            'nan_policy="keep" to count a gap as a value of its own.'
        )
        findings.append(Finding("gaps", message))
    if (labels := numbered_classes(sample)) is not None:
        findings.append(Finding("labels", labels))
    if (classes := many_classes(sample.outputs)) is not None:
        is_text = any(map(are_numbers, sample.outputs.classes.values()))
        findings.append(Finding("text" if is_text else "classes", classes))
    return findings
