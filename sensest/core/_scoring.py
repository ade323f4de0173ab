"""Score blocks of columns against outputs, leaving out only the rows that must go."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from ._parallel import count_workers, items_per_block, spans
from ._table import Table
from ._types import Array
from ._variable import Factor, Group, Rows

# Enough blocks for a progress bar to move, and for workers to finish together.
_FEWEST_BLOCKS = 8


@dataclass(frozen=True, slots=True)
class Score:
    """One column's result against one output.

    `statistic` is what a permutation test compares, where clipping makes `value` too coarse.
    `bracket` holds estimates that err low and high. `details` become per-feature attributes.
    """

    value: float
    statistic: float | None = None
    bracket: tuple[float, float] | None = None
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def test_statistic(self) -> float:
        return self.value if self.statistic is None else self.statistic


class Scorer(Protocol):
    def _prepare_output(self, y: Any) -> Any: ...

    def _prepare_column(self, x: Any) -> Any: ...


@dataclass(frozen=True, slots=True)
class Pair:
    """One factor and one output, cut to the rows that have both, and prepared for scoring.

    `column` and `output` are the prepared forms, or None for a constant. `own_rows` says that the
    factor has gaps, so that it shares its rows with no other.
    """

    factor: Factor
    target: Factor
    column: Any
    output: Any
    own_rows: bool


class PreparedOutputs:
    """The outputs, each prepared once. Those that lack the same rows share a column's work."""

    def __init__(self, scorer: Scorer, outputs: Sequence[Factor], *, has_gaps: bool) -> None:
        self._scorer, self._has_gaps = scorer, has_gaps
        patterns: dict[bytes, tuple[Rows | None, list[int]]] = {}
        self._outputs = list(outputs)
        for j, output in enumerate(outputs):
            rows = self._present(output)
            key = b"" if rows is None else rows.index.tobytes() + b"."
            patterns.setdefault(key, (rows, []))[1].append(j)
            if rows is not None:
                self._outputs[j] = output.take(rows)
        self._patterns = list(patterns.values())
        self._prepared = [self._prepare(output) for output in self._outputs]

    def _present(self, factor: Factor) -> Rows | None:
        if self._has_gaps and (missing := factor.missing()).any():
            return Rows.where(~missing)
        return None

    def _prepare(self, output: Factor) -> Any:
        return None if output.is_constant else self._scorer._prepare_output(output)

    def __len__(self) -> int:
        return len(self._outputs)

    def pairs(self, whole: Factor) -> list[Pair]:
        """This factor with each output."""
        pairs: dict[int, Pair] = {}
        for rows, members in self._patterns:
            factor = whole if rows is None else whole.take(rows)
            if (own := self._present(factor)) is not None:
                factor = factor.take(own)
            column = None if factor.is_constant else self._scorer._prepare_column(factor)
            for j in members:
                target, output = self._outputs[j], self._prepared[j]
                if own is not None and column is not None:
                    target = target.take(own)
                    output = self._prepare(target)
                pairs[j] = Pair(factor, target, column, output, own is not None)
        return [pairs[j] for j in range(len(self))]


@dataclass(frozen=True)
class Block:
    """A few factors, with only their own columns: what one task carries."""

    table: Table
    sizes: Sequence[int]

    def factors(self) -> Iterator[Factor]:
        # Popping lets each column's sort order be freed as soon as it has been scored.
        variables = self.table.variables()[::-1]
        for size in self.sizes:
            members = [variables.pop() for _ in range(size)]
            yield members[0] if size == 1 else Group(members)


def make_block(table: Table, factors: Sequence[Sequence[int]]) -> Block:
    columns = [j for factor in factors for j in factor]
    return Block(table.part(columns), [len(factor) for factor in factors])


def block_spans(n_rows: int, n_factors: int, n_jobs: int | None, *, held: int = 1) -> list[slice]:
    """Cut the factors into blocks. Work holds `held` arrays of 8 bytes a row for each factor."""
    fewest = max(_FEWEST_BLOCKS, 4 * count_workers(n_jobs))
    return spans(n_factors, min(items_per_block(8 * held * n_rows), -(-n_factors // fewest)))


def visit_block(
    visit: Callable[[Pair], Any], block: Block, outputs: PreparedOutputs
) -> list[list[Any]]:
    """`visit` of every pair in a block, by factor and then by output."""
    return [[visit(pair) for pair in outputs.pairs(factor)] for factor in block.factors()]


def score_arrays(scores: Sequence[Sequence[Score]]) -> Array:
    """Values, then low and high estimates, as an array of shape (3, n_outputs, n_factors)."""
    numbers = [[(s.value, *(s.bracket or (s.value, s.value))) for s in row] for row in scores]
    return np.array(numbers, dtype=float).T
