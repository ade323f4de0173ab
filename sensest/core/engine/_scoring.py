"""Score chunks of columns against outputs, leaving out only the rows that must go."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Protocol

import numpy as np

from ..data import Factor, FeatureGroup, Rows, Sampling, Table
from ..utils import Array, Workers, items_per_chunk, single_threaded_blas, spans
from ._dependence import Lags, weight_effect

# In bytes of X times outputs. Measured: on less, starting a task takes a tenth as long as its work.
_SMALLEST_TASK = 2**17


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
    def ends(self) -> tuple[float, float]:
        return self.bracket or (self.value, self.value)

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
    draw : callable, optional
        Maps a generator and a count to so many shuffles' statistics and importances, as two rows,
        if it knows a faster way for rows without weights or groups.
    closed_form : callable, optional
        Maps a `Score` and alpha to the p-value and the noise floor, so that nothing is shuffled.
        Rows in groups, and columns that the weights depend on, use neither this nor the key.
    output_key : hashable, optional
        Outputs with equal keys also share the sample, for columns with equal keys.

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
    draw: Callable[[np.random.Generator, int], Array] | None = None
    output_key: Hashable | None = None


class Scorer(Protocol):
    """The hooks of a `ColumnMeasure`, which describes them."""

    nan_policy: str
    _variance_based: ClassVar[bool]

    def _raw_output_remedy(self) -> str | None: ...

    def _prepare_output(self, y: Any) -> Any: ...

    def _reweighted(self, output: Any, y: Any) -> Any: ...

    def _prepare_column(self, x: Any) -> Any: ...

    def _score_pair(self, column: Any, output: Any, y: Any) -> Score: ...

    def _score_pairs(self, pairs: Sequence["Pair"]) -> list[Score]: ...

    def _null_law(self, column: Any, output: Any, y: Any) -> NullLaw: ...

    def _target_deviations(self, targets: Sequence[Factor]) -> Array: ...

    def _target_indices(self, targets: Sequence[Factor]) -> dict[str, Array]: ...


@dataclass(frozen=True, slots=True)
class Pair:
    """One factor and one output, cut to the rows that have both, and prepared for scoring.

    `column` and `output` are the prepared forms, or None for a constant. `own_rows` says that the
    factor has gaps or comes in groups, so that it shares its null law with no other.
    """

    factor: Factor
    target: Factor
    column: Any
    output: Any
    own_rows: bool

    @property
    def is_constant(self) -> bool:
        return self.column is None or self.output is None

    def score(self, scorer: Scorer, instead: Callable[[Any, Any], Score] | None = None) -> Score:
        if self.is_constant:
            return Score(0.0 if self.factor.size > 1 else np.nan, statistic=-np.inf)
        if instead is not None:
            return instead(self.column, self.output)
        return scorer._score_pair(self.column, self.output, self.target)


class _SharedRows:
    """The outputs that have the same rows, so that they share the work on a column."""

    def __init__(self, scorer: Scorer, outputs: Sequence[Factor], sampling: Sampling) -> None:
        self._scorer, self._sampling = scorer, sampling
        self._targets = [self._weighed(y.sampled(sampling)) for y in outputs]
        if sampling.groups is not None:
            self._lags = Lags(sampling.groups)
            self._correlations = [self._lags.correlations(y) for y in outputs]
        else:
            self._prepared = [self._prepare(y) for y in self._targets]

    def _weighed(self, y: Factor) -> Factor:
        effect = weight_effect(y, on_ranks=self._scorer._raw_output_remedy() is None)
        return y if effect == 1 else y.sampled(replace(y.sampling, design_effect=effect))

    def _prepare(self, y: Factor) -> Any:
        return None if y.is_constant else self._scorer._prepare_output(y)

    def _column(self, x: Factor) -> Any:
        return None if x.is_constant else self._scorer._prepare_column(x)

    def pairs(self, factor: Factor) -> list[Pair]:
        if self._scorer.nan_policy == "keep":
            factor = factor.with_missing_as_value()
        elif (rows := _present(self._scorer, factor)) is not None:
            targets = [y.take(rows) for y in self._targets]
            own = _SharedRows(self._scorer, targets, self._sampling.take(rows.index))
            return [replace(pair, own_rows=True) for pair in own.pairs(factor.take(rows))]
        if self._sampling.groups is not None:
            return self._grouped_pairs(factor)
        column = self._column(factor := factor.sampled(self._sampling))
        pairs = []
        for y, output in zip(self._targets, self._prepared, strict=True):
            if y.sampling.design_effect == 1:
                pairs.append(Pair(factor, y, column, output, False))
            else:
                x = factor.sampled(y.sampling)
                pairs.append(Pair(x, y, self._column(x), output, False))
        return pairs

    def _grouped_pairs(self, factor: Factor) -> list[Pair]:
        """Groups cost information only as far as both the input and the output persist in them."""
        pairs, own = [], self._lags.correlations(factor)
        for target, others in zip(self._targets, self._correlations, strict=True):
            effect = target.sampling.design_effect * self._lags.design_effect(own * others)
            sampling = replace(self._sampling, design_effect=effect)
            x, y = factor.sampled(sampling), target.sampled(sampling)
            pairs.append(Pair(x, y, self._column(x), self._prepare(y), True))
        return pairs


def _present(scorer: Scorer, factor: Factor) -> Rows | None:
    if scorer.nan_policy != "raise" and (missing := factor.missing()).any():
        return Rows.where(~missing)
    return None


class PreparedOutputs:
    """The outputs, each cut to the rows that have it, and prepared once."""

    def __init__(self, scorer: Scorer, outputs: Sequence[Factor], sampling: Sampling) -> None:
        by_gaps: dict[bytes, tuple[Rows | None, list[int]]] = {}
        for j, output in enumerate(outputs):
            rows = _present(scorer, output)
            key = b"" if rows is None else rows.index.tobytes() + b"."
            by_gaps.setdefault(key, (rows, []))[1].append(j)
        self._parts = []
        for rows, members in by_gaps.values():
            targets = [outputs[j] if rows is None else outputs[j].take(rows) for j in members]
            own = sampling if rows is None else sampling.take(rows.index)
            self._parts.append((rows, members, _SharedRows(scorer, targets, own)))

    def pairs(self, whole: Factor) -> list[Pair]:
        """This factor with each output."""
        pairs: dict[int, Pair] = {}
        for rows, members, part in self._parts:
            found = part.pairs(whole if rows is None else whole.take(rows))
            pairs.update(zip(members, found, strict=True))
        return [pairs[j] for j in range(len(pairs))]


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


def _visit_each(visit: Callable[[Pair], Any], pairs: list[Pair]) -> list[Any]:
    return list(map(visit, pairs))


def _visit_chunk(
    visit: Callable[[list[Pair]], Any], chunk: ColumnChunk, outputs: PreparedOutputs
) -> list[Any]:
    return [visit(outputs.pairs(factor)) for factor in chunk.factors()]


@dataclass(frozen=True)
class Pairs:
    """Every factor of a table with every output, and the measure that scores them."""

    scorer: Scorer
    table: Table
    factors: Sequence[Sequence[int]]
    targets: Sequence[Factor]
    sampling: Sampling

    def chunk(self, span: slice) -> ColumnChunk:
        columns = [j for factor in self.factors[span] for j in factor]
        return ColumnChunk(self.table.part(columns), [len(factor) for factor in self.factors[span]])

    def visit(self, visit: Callable[[Pair], Any], workers: Workers) -> list[list[Any]]:
        """`visit` of every pair, by factor and then by output."""
        return self.visit_factors(partial(_visit_each, visit), workers)

    def scores(self, workers: Workers) -> Array:
        """The `score_arrays` of all pairs."""
        return score_arrays(self.visit_factors(self.scorer._score_pairs, workers))

    def visit_factors(
        self, visit: Callable[[list[Pair]], Any], workers: Workers
    ) -> list[list[Any]]:
        """`visit` of each factor's pairs with all outputs."""
        with single_threaded_blas():
            prepared = PreparedOutputs(self.scorer, self.targets, self.sampling)
        n_bytes = 8 * self.table.n_rows
        fewest = _SMALLEST_TASK // (n_bytes * len(self.targets))
        width = max(workers.chunks(len(self.factors))[0].stop, fewest)
        if not self.table.is_sparse:
            width = min(width, items_per_chunk(n_bytes))
        done = workers.map(
            _visit_chunk,
            spans(len(self.factors), width),
            lambda span: (visit, self.chunk(span), prepared),
        )
        return [row for rows in done for row in rows]


def score_arrays(scores: Sequence[Sequence[Score]]) -> Array:
    """Values, then low and high estimates, as an array of shape (3, n_outputs, n_factors)."""
    numbers = [[(s.value, *s.ends) for s in row] for row in scores]
    return np.array(numbers, dtype=float).T
