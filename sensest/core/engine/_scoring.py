"""Score chunks of columns against outputs, leaving out only the rows that must go."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from ..data import Factor, FeatureGroup, Rows, Table
from ..utils import Array, Workers, items_per_chunk, single_threaded_blas, spans


@dataclass(frozen=True, slots=True)
class Score:
    """One column's result against one output.

    `statistic` is what a permutation test compares, where clipping makes `value` too coarse.
    `bracket` holds estimates that err low and high. `details` become per-feature attributes.

    Examples
    --------
    >>> from sensest.core import Score
    >>> Score(0.0, statistic=-0.02).test_statistic
    -0.02
    """

    value: float
    statistic: float | None = None
    bracket: tuple[float, float] | None = None
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def test_statistic(self) -> float:
        return self.value if self.statistic is None else self.statistic


@dataclass(frozen=True, slots=True)
class NullLaw:
    """How one column would score against one output if it had no effect.

    By default the law is drawn by shuffling that column, and is shared with no other.

    Parameters
    ----------
    key : hashable, optional
        Columns with equal keys have one law, and share one sample of it.
    smooth_tail : bool, default=True
        Whether a tail may be fitted beyond the shuffles. False for a law that may have jumps.
    score : callable, optional
        Takes the place of the measure's `_score` in the test.
    closed_form : callable, optional
        Maps a `Score` and alpha to the p-value and the noise floor, so that nothing is shuffled.

    Examples
    --------
    All columns without ties have one law under a rank measure:

    >>> from sensest.core import NullLaw
    >>> NullLaw(key="no ties").smooth_tail
    True
    """

    key: Hashable | None = None
    smooth_tail: bool = True
    score: Callable[[Any, Any], Score] | None = None
    closed_form: Callable[[Score, float], Array] | None = None


class Scorer(Protocol):
    """The hooks of a `ColumnMeasure`, which describes them."""

    nan_policy: str

    def _prepare_output(self, y: Any) -> Any: ...

    def _prepare_column(self, x: Any) -> Any: ...

    def _score(self, column: Any, output: Any) -> Score: ...

    def _null_law(self, column: Any, output: Any, y: Any) -> NullLaw: ...

    def _target_deviations(self, targets: Sequence[Factor]) -> Array: ...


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

    @property
    def is_constant(self) -> bool:
        return self.column is None or self.output is None

    def score(self, score: Callable[[Any, Any], Score]) -> Score:
        if self.is_constant:
            return Score(0.0 if self.factor.size > 1 else np.nan, statistic=-np.inf)
        return score(self.column, self.output)


class PreparedOutputs:
    """The outputs, each prepared once. Those that lack the same rows share a column's work."""

    def __init__(self, scorer: Scorer, outputs: Sequence[Factor]) -> None:
        self._scorer, self._has_gaps = scorer, scorer.nan_policy == "omit"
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
class ColumnChunk:
    """A few factors, with only their own columns: what one task carries."""

    table: Table
    sizes: Sequence[int]

    def factors(self) -> Iterator[Factor]:
        # Popping lets each column's sort order be freed as soon as it has been scored.
        variables = self.table.variables()[::-1]
        for size in self.sizes:
            members = [variables.pop() for _ in range(size)]
            yield members[0] if size == 1 else FeatureGroup(members)


def _visit_chunk(
    visit: Callable[[Pair], Any], chunk: ColumnChunk, outputs: PreparedOutputs
) -> list[Any]:
    return [[visit(pair) for pair in outputs.pairs(factor)] for factor in chunk.factors()]


@dataclass(frozen=True)
class Pairs:
    """Every factor of a table with every output, and the measure that scores them."""

    scorer: Scorer
    table: Table
    factors: Sequence[Sequence[int]]
    targets: Sequence[Factor]

    def chunk(self, span: slice) -> ColumnChunk:
        columns = [j for factor in self.factors[span] for j in factor]
        return ColumnChunk(self.table.part(columns), [len(factor) for factor in self.factors[span]])

    def visit(self, visit: Callable[[Pair], Any], workers: Workers) -> list[list[Any]]:
        """`visit` of every pair, by factor and then by output."""
        with single_threaded_blas():
            prepared = PreparedOutputs(self.scorer, self.targets)
        width = min(
            items_per_chunk(8 * self.table.n_rows), workers.chunks(len(self.factors))[0].stop
        )
        done = workers.map(
            _visit_chunk,
            spans(len(self.factors), width),
            lambda span: (visit, self.chunk(span), prepared),
        )
        return [row for rows in done for row in rows]


def score_arrays(scores: Sequence[Sequence[Score]]) -> Array:
    """Values, then low and high estimates, as an array of shape (3, n_outputs, n_factors)."""
    numbers = [[(s.value, *(s.bracket or (s.value, s.value))) for s in row] for row in scores]
    return np.array(numbers, dtype=float).T
