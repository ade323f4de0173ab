"""The base class of the measures that score one column at a time, and the loops that serve it.

A `Pair` is one input and one output, ready for the measure's `_score`. `Pairs` holds all of them,
and scores them on the sample, on its resamples, or on its shuffles.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from operator import methodcaller
from typing import Any

import numpy as np

from ..data import (
    Factor,
    FeatureGroup,
    Outputs,
    Rows,
    Sample,
    Sampling,
    Table,
    factor_numbers,
    read_feature_groups,
)
from ..diagnostics import is_quasi_random
from ..utils import Array, Workers, first_few, items_per_chunk, single_threaded_blas, spans, warn
from ._aliasing import find_aliased, may_alias
from ._dependent_rows import Lags, Shuffles, effective_units, weight_effect, weight_trend
from ._measure import GivenDataMeasure
from ._monte_carlo import MonteCarloTest
from ._results import Estimates
from ._wrapping import Resamples

# Weights are worth a warning if they cost this factor in rows, and leave so few units.
_UNEVEN, _FEW_UNITS = 4, 10
# In bytes of X times outputs. On less, starting a task takes a tenth as long as its work.
_SMALLEST_TASK = 2**17
# The values that a task resamples: enough to repay its sorts, and few enough for a prompt Ctrl-C.
_LARGEST_TASK = 2**26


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
    robust_test : callable, optional
        Maps alpha to the p-value and the noise floor under any weights and groups, or to None if
        shuffles must decide.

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
    robust_test: Callable[[float], Array | None] | None = None


class ColumnMeasure(GivenDataMeasure):
    """A measure defined by `_prepare_output` and `_score`.

    Selection, missing values, several outputs, groups, parallelism, intervals and p-values come
    from here. The hooks never see a constant variable or a missing value. `_prepare_column`,
    `_null_law` and `_results` are optional; the manual's page on the architecture describes them.

    Examples
    --------
    >>> from sensest import datasets
    >>> from sensest.core import ColumnMeasure, Score
    >>> class Spearman(ColumnMeasure):
    ...     def _prepare_output(self, y):
    ...         return y.midranks() - 0.5
    ...     def _score(self, column, output):
    ...         return Score(12 * abs(column.midranks() @ output) / column.size)
    >>> Spearman().fit(*datasets.bivariate_normal(0.9).sample(500, random_state=0)).ranking_
    array([1, 2])
    """

    _takes_sparse = True

    def _prepare_output(self, y: Any) -> Any:
        """The work on an output that all columns share."""
        raise NotImplementedError

    def _reweighted(self, output: Any, y: Any) -> Any:
        """The prepared `output` again, for a y whose weights a shuffle has moved."""
        return self._prepare_output(y)

    def _prepare_column(self, x: Any) -> Any:
        """The work on a column that all outputs share."""
        return x

    def _score(self, column: Any, output: Any) -> Score:
        """Score one prepared column against one prepared output."""
        raise NotImplementedError

    def _score_pair(self, column: Any, output: Any, y: Any) -> Score:
        """`_score`, for a measure that needs the unprepared output too."""
        return self._score(column, output)

    def _null_law(self, column: Any, output: Any, y: Any) -> NullLaw:
        """How this pair would score if the column had no effect. `y` is the unprepared output."""
        return NullLaw()

    def _unresolved(self, scores: list[list[Score]], sample: Sample) -> list[int]:
        """The columns that could have any effect for all that their scores say."""
        return []

    def _store_details(self, scores: list[list[Score]], sample: Sample) -> None:
        """Turn the scores' details, given by column and then by output, into attributes."""

    def _targets(self, outputs: Outputs) -> tuple[Sequence[Factor], Array]:
        """What counts as one output, and the names of those."""
        return outputs.variables, outputs.names

    def _target_deviations(self, targets: Sequence[Factor]) -> Array:
        return np.array([self._deviations(list(y.members)).max() for y in targets])

    def _target_indices(self, targets: Sequence[Factor]) -> dict[str, Array]:
        """Results that involve no input, each with one value a target."""
        return {}

    def _read(self, X: Any, y: Any, **metadata: Any) -> Sample:
        sample = super()._read(X, y, **metadata)
        if sample.sampling.groups is None and is_quasi_random(sample.table):
            return replace(sample, sampling=replace(sample.sampling, quasi_random=True))
        return sample

    def _pairs(self, sample: Sample) -> tuple["Pairs", dict[str, list[int]]]:
        table = sample.table
        named = getattr(self, "feature_groups", None)
        groups = read_feature_groups(named, table.names, table.n_columns)
        # The scorer travels with every task, so it leaves the fitted attributes behind.
        scorer: Any = object.__new__(type(self))
        vars(scorer).update({k: v for k, v in vars(self).items() if not k.endswith("_")})
        targets = [y.sampled(sample.sampling) for y in self._targets(sample.outputs)[0]]
        return Pairs(scorer, table, list(groups.values()), targets, sample.sampling), groups

    def _fit(self, sample: Sample) -> None:
        pairs, groups = self._pairs(sample)
        deviations = self._target_deviations(pairs.targets)
        self.output_weights_ = self.output_weights(deviations)
        workers = Workers(self.n_jobs, self.verbose, type(self).__name__)
        scores = pairs.visit(methodcaller("score", pairs.scorer), workers)
        numbers = _score_arrays(scores)[..., factor_numbers(groups)]
        empty = np.isnan(numbers[0]).any(axis=0)
        if empty.any():
            raise ValueError(
                f"Columns {first_few(sample.table.labels[empty])} have too few rows with both an "
                "input and an output to say anything of them. Add runs, fill the values in, or "
                "drop the columns."
            )
        by_column = [scores[factor] for factor in factor_numbers(groups)]
        numbers[2, :, self._unresolved(by_column, sample)] = np.inf
        self._store_details(by_column, sample)
        estimates = Estimates(
            {"importances": numbers[0], **self._target_indices(pairs.targets)},
            deviations,
            numbers[1:],
            units=self._units(pairs),
        )
        named = groups if getattr(self, "feature_groups", None) else None
        self._check_weights(sample, estimates.units)
        self._store(estimates, self._targets(sample.outputs)[1], named)

    def _units(self, pairs: "Pairs") -> Array | None:
        """The `Estimates.units`, where weights, groups or a long tail may make them few."""
        on_ranks = self._raw_output_remedy() is None
        if on_ranks and pairs.sampling.is_simple:
            return None
        counts = []
        for y in pairs.targets:
            missing = y.missing()
            if missing.any():
                rows = Rows.where(~missing)
                y = y.take(rows).sampled(pairs.sampling.take(rows.index))
            counts.append(effective_units(y, on_ranks))
        return np.array(counts)

    def _check_weights(self, sample: Sample, units: Array | None) -> None:
        if units is None or sample.sampling.balanced:
            return
        is_few = units < _FEW_UNITS
        if sample.sampling.inflation > _UNEVEN and is_few.any():
            warn(
                "uneven_weights",
                f"A few rows hold the weight that matters: the {sample.n_rows:,} rows tell as much "
                f"of the output's variation as {units.min():.2g} of equal weight. The estimates "
                "are rough, and their intervals are widened to match. Sample closer to the law of "
                "interest, or add runs.",
                "widened",
                outputs=self._targets(sample.outputs)[1][is_few],
            )

    def _replicate(self, sample: Sample, resamples: Resamples, workers: Workers) -> Estimates:
        pairs, groups = self._pairs(sample)
        if resamples.is_inert is not None:
            leaders = [columns[0] for columns in groups.values()]
            resamples = replace(resamples, is_inert=resamples.is_inert[:, leaders])
        numbers, of_targets = pairs.replicate(resamples, workers)
        margins = None
        if may_alias(pairs):
            scores, lows, _ = pairs.scores(workers)
            # An interval that reaches 0 anyway needs no help.
            suspects = lows > np.nan_to_num(numbers[:, 1]).std(axis=0)
            aliased = find_aliased(pairs, scores, suspects, "their intervals reach down to 0")
            below = np.where(aliased, np.nan, 0)[..., factor_numbers(groups)]
            margins = {"importances": np.array([below, np.zeros_like(below)])}
        numbers = numbers[..., factor_numbers(groups)]
        return Estimates(
            {"importances": numbers[:, 0], **of_targets.indices},
            of_targets.deviations,
            numbers[:, 1:],
            margins=margins,
        )

    def _test(self, sample: Sample, test: MonteCarloTest, seed: int, workers: Workers) -> Array:
        pairs, groups = self._pairs(sample)
        results = pairs.test(test, seed, workers)
        if may_alias(pairs):
            # A larger p-value is one that chance gives among so many, and that a correction drops.
            is_significant = results[0] <= test.alpha
            suspects = results[0] <= test.alpha * is_significant.mean(axis=-1, keepdims=True)
            scores = pairs.scores(workers)[0]
            results[0, find_aliased(pairs, scores, suspects, "their p-values are 1")] = 1.0
        return results[..., factor_numbers(groups)]


@dataclass(frozen=True, slots=True)
class Pair:
    """One factor and one output, cut to the rows that have both, and prepared for scoring.

    `column` and `output` are the prepared forms, or None for a constant. `own_rows` says that the
    factor has missing values or groups, so that it shares its null law with no other.
    """

    factor: Factor
    target: Factor
    column: Any
    output: Any
    own_rows: bool

    @property
    def is_constant(self) -> bool:
        return self.column is None or self.output is None

    def score(
        self, scorer: ColumnMeasure, instead: Callable[[Any, Any], Score] | None = None
    ) -> Score:
        if self.is_constant:
            return Score(0.0 if self.factor.size > 1 else np.nan, statistic=-np.inf)
        if instead is not None:
            return instead(self.column, self.output)
        return scorer._score_pair(self.column, self.output, self.target)

    def null_law(self, scorer: ColumnMeasure) -> NullLaw:
        if self.is_constant:
            return NullLaw()
        law = scorer._null_law(self.column, self.output, self.target)
        return replace(law, key=None) if self.own_rows else law


class PreparedOutputs:
    """The outputs, each cut to the rows that have it, and prepared once for all inputs."""

    def __init__(
        self, scorer: ColumnMeasure, outputs: Sequence[Factor], sampling: Sampling
    ) -> None:
        by_rows: dict[bytes | None, tuple[Rows | None, list[int]]] = {}
        for j, output in enumerate(outputs):
            rows = _present_rows(scorer, output)
            key = None if rows is None else rows.index.tobytes()
            by_rows.setdefault(key, (rows, []))[1].append(j)
        self._parts = [
            (rows, members, _SharedRows(scorer, [outputs[j] for j in members], sampling, rows))
            for rows, members in by_rows.values()
        ]

    def pairs(self, whole: Factor) -> list[Pair]:
        """This factor with each output."""
        pairs: dict[int, Pair] = {}
        for rows, members, part in self._parts:
            found = part.pairs(whole if rows is None else whole.take(rows))
            pairs.update(zip(members, found, strict=True))
        return [pairs[j] for j in range(len(pairs))]


def _present_rows(scorer: ColumnMeasure, factor: Factor) -> Rows | None:
    """The rows that have a value, or None for all of them."""
    if scorer.nan_policy == "raise":
        return None
    missing = factor.missing()
    return Rows.where(~missing) if missing.any() else None


class _SharedRows:
    """The outputs that have the same rows, so that they share the work on a column."""

    def __init__(
        self,
        scorer: ColumnMeasure,
        outputs: Sequence[Factor],
        sampling: Sampling,
        rows: Rows | None,
    ) -> None:
        if rows is not None:
            outputs, sampling = [y.take(rows) for y in outputs], sampling.take(rows.index)
        self._scorer, self._sampling = scorer, sampling
        self._targets = [y.sampled(sampling) for y in outputs]
        if sampling.weights is not None:
            self._targets = [self._with_weight_effect(y) for y in self._targets]
        if sampling.groups is not None:
            self._lags = Lags(sampling.groups)
            self._correlations = [self._lags.correlations(y) for y in outputs]
        else:
            self._prepared = [self._prepare(y) for y in self._targets]

    def _with_weight_effect(self, y: Factor) -> Factor:
        effect = weight_effect(y, on_ranks=self._scorer._raw_output_remedy() is None)
        return y if effect == 1 else y.sampled(replace(y.sampling, design_effect=effect))

    def _prepare(self, y: Factor) -> Any:
        return None if y.is_constant else self._scorer._prepare_output(y)

    def _column(self, x: Factor) -> Any:
        return None if x.is_constant else self._scorer._prepare_column(x)

    def pairs(self, factor: Factor) -> list[Pair]:
        if self._scorer.nan_policy == "keep":
            factor = factor.with_missing_as_value()
        else:
            rows = _present_rows(self._scorer, factor)
            if rows is not None:
                own = _SharedRows(self._scorer, self._targets, self._sampling, rows)
                return [replace(pair, own_rows=True) for pair in own.pairs(factor.take(rows))]
        if self._sampling.groups is not None:
            return self._grouped_pairs(factor)
        factor = factor.sampled(self._sampling)
        column, pairs = self._column(factor), []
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


@dataclass(frozen=True)
class Pairs:
    """Every factor of a table with every output, and the measure that scores them."""

    scorer: ColumnMeasure
    table: Table
    factors: Sequence[Sequence[int]]
    targets: Sequence[Factor]
    sampling: Sampling

    def chunk(self, span: slice) -> ColumnChunk:
        columns = [j for factor in self.factors[span] for j in factor]
        return ColumnChunk(self.table.part(columns), [len(factor) for factor in self.factors[span]])

    def pair(self, factor: int, target: Factor) -> Pair:
        """One factor with any output."""
        x = next(self.chunk(slice(factor, factor + 1)).factors())
        return PreparedOutputs(self.scorer, [target], self.sampling).pairs(x)[0]

    def visit(self, visit: Callable[[Pair], Any], workers: Workers) -> list[list[Any]]:
        """`visit` of every pair, by factor and then by output."""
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

    def scores(self, workers: Workers) -> Array:
        """The `_score_arrays` of all pairs."""
        return _score_arrays(self.visit(methodcaller("score", self.scorer), workers))

    def _scored_factors(self, resamples: Resamples, workers: Workers) -> Array:
        """By resample, output and factor, the factor whose score counts for that one.

        Inert factors with one null law are interchangeable, so they take turns.
        """
        n_factors, count = len(self.factors), len(resamples)
        scored = np.tile(np.arange(n_factors), (count, len(self.targets), 1))
        if resamples.is_inert is None or not self.sampling.is_simple:
            return scored
        keys = self.visit(partial(_null_law_key, self.scorer), workers)
        pools: dict[tuple[int, Hashable], list[int]] = {}
        for output, j in np.argwhere(resamples.is_inert).tolist():
            if keys[j][output] is not None:
                pools.setdefault((output, keys[j][output]), []).append(j)
        for (output, _), members in pools.items():
            scored[:, output, members] = np.resize(members, (count, 1))
        return scored

    def replicate(self, resamples: Resamples, workers: Workers) -> tuple[Array, Estimates]:
        """By resample, the `scores` of all pairs, and what belongs to the outputs alone."""
        scored = self._scored_factors(resamples, workers)
        is_wanted = scored == np.arange(len(self.factors))
        n_rows, n_factors, n_targets = self.table.n_rows, len(self.factors), len(self.targets)
        # The chunks are wide, since each of them prepares every resample of y again.
        width = min(items_per_chunk(8 * n_rows), n_factors)
        if workers.count > 1:
            width = min(width, -(-n_factors // 2), max(8, workers.chunks(n_factors)[0].stop))
        fewest_tasks = max(workers.count, 4 * workers.verbose)
        depth = min(
            _LARGEST_TASK // (width * n_rows * n_targets), -(-len(resamples) // fewest_tasks)
        )
        jobs = list(product(spans(n_factors, width), spans(len(resamples), max(1, depth))))

        def arguments(job: tuple[slice, slice]) -> tuple[Any, ...]:
            chunk, draws = job
            wanted = resamples[draws], is_wanted[draws, :, chunk]
            return self.scorer, self.chunk(chunk), self.targets, self.sampling, *wanted

        numbers, of_targets = np.empty((len(resamples), 3, n_targets, n_factors)), []
        done = workers.map(_replicate_chunk, jobs, arguments)
        for (chunk, draws), result in zip(jobs, done, strict=True):
            numbers[draws, ..., chunk] = result[0]
            if chunk.start == 0:
                of_targets.append(result[1])
        if not is_wanted.all():
            numbers = np.take_along_axis(numbers, scored[:, None], axis=-1)
        return numbers, Estimates.stack(of_targets, join=np.concatenate)

    def test(self, test: MonteCarloTest, seed: int, workers: Workers) -> Array:
        """P-values and noise floors by output and factor. Each distinct null law is drawn once."""
        results = np.empty((2, len(self.targets), len(self.factors)))
        # By null law, the statistic of each output and factor that has it.
        sharing: dict[Hashable, dict[tuple[int, int], float]] = {}
        for j, row in enumerate(self.visit(partial(_observe, self.scorer, test.alpha), workers)):
            for output, (known, key, output_key, statistic) in enumerate(row):
                if known is None:
                    law = (
                        output if output_key is None else (output_key,),
                        j if key is None else (key,),
                    )
                    sharing.setdefault(law, {})[output, j] = statistic
                else:
                    results[:, output, j] = known

        def arguments(law: Hashable) -> tuple[Any, ...]:
            output, j = min(sharing[law])
            table = self.table.part(self.factors[j])
            first = Pairs(
                self.scorer, table, [range(table.n_columns)], [self.targets[output]], self.sampling
            )
            return first, np.array(list(sharing[law].values())), test, (seed, output, j)

        done = workers.map(_test_by_shuffles, list(sharing), arguments)
        for members, result in zip(sharing.values(), done, strict=True):
            outputs, factors = np.transpose(list(members))
            results[:, outputs, factors] = result
        return results


def _visit_chunk(
    visit: Callable[[Pair], Any], chunk: ColumnChunk, outputs: PreparedOutputs
) -> list[list[Any]]:
    return [list(map(visit, outputs.pairs(factor))) for factor in chunk.factors()]


def _score_arrays(scores: Sequence[Sequence[Score]]) -> Array:
    """Values, then low and high estimates, as an array of shape (3, n_outputs, n_factors)."""
    numbers = [[(s.value, *s.ends) for s in row] for row in scores]
    return np.array(numbers, dtype=float).T


def _replicate_chunk(
    scorer: ColumnMeasure,
    chunk: ColumnChunk,
    targets: Sequence[Factor],
    sampling: Sampling,
    resamples: Resamples,
    is_wanted: Array,
) -> tuple[Array, Estimates]:
    factors, of_targets = list(chunk.factors()), []
    numbers = np.full((len(resamples), 3, len(targets), len(factors)), np.nan)
    for index, found, wanted in zip(resamples, numbers, is_wanted, strict=True):
        rows = Rows(index, chunk.table.n_rows, repeats=resamples.plan.replace)
        own = sampling.take(index)
        drawn = [target.take(rows).sampled(own) for target in targets]
        prepared = PreparedOutputs(scorer, drawn, own)
        for j in np.flatnonzero(wanted.any(axis=0)).tolist():
            pairs = prepared.pairs(factors[j].take(rows))
            for output in np.flatnonzero(wanted[:, j]).tolist():
                score = pairs[output].score(scorer)
                found[:, output, j] = score.value, *score.ends
        deviations = scorer._target_deviations(drawn) if len(targets) > 1 else np.ones(1)
        of_targets.append(Estimates(scorer._target_indices(drawn), deviations))
    return numbers, Estimates.stack(of_targets)


def _null_law_key(scorer: ColumnMeasure, pair: Pair) -> Hashable | None:
    return pair.null_law(scorer).key


def _observe(
    scorer: ColumnMeasure, alpha: float, pair: Pair
) -> tuple[Array | None, Any, Any, float]:
    """The result if it needs no permutations; the keys of the column and output; the statistic."""
    law = pair.null_law(scorer)
    known = None if law.robust_test is None else law.robust_test(alpha)
    if known is not None:
        return known, None, None, np.nan
    score = pair.score(scorer, law.score)
    if score.test_statistic == -np.inf:
        return np.array([1.0, 0.0]), None, None, -np.inf
    if pair.factor.sampling.groups is not None or weight_trend(pair.factor) is not None:
        return None, None, None, score.test_statistic
    known = None if law.closed_form is None else law.closed_form(score, alpha)
    return known, law.key, None if law.key is None else law.output_key, score.test_statistic


def _test_by_shuffles(
    pairs: Pairs, statistics: Array, test: MonteCarloTest, seed: Sequence[int]
) -> Array:
    """Test some statistics against the null law of the one pair in `pairs`."""
    scorer, pair = pairs.scorer, pairs.pair(0, pairs.targets[0])
    law = pair.null_law(scorer)
    rng, shuffles = np.random.default_rng(seed), Shuffles(pair.factor, pair.target)

    def score(x: Factor) -> Score:
        y, output = pair.target, pair.output
        if shuffles.moves_weights:
            y = y.sampled(x.sampling)
            output = scorer._reweighted(output, y)
        column = None if x.is_constant else scorer._prepare_column(x)
        return Pair(x, y, column, output, True).score(scorer, law.score)

    def draw(count: int) -> Array:
        scores = (score(shuffles.draw(rng)) for _ in range(count))
        draws = np.array([(each.test_statistic, each.value) for each in scores]).T
        # A shuffle of unequal groups can leave nothing to score.
        draws[0, np.isinf(draws[0])] = draws[0].min(where=np.isfinite(draws[0]), initial=0)
        return draws

    groups = pair.factor.sampling.groups
    return test(
        statistics,
        draw if law.draw is None else partial(law.draw, rng),
        smooth_tail=law.smooth_tail,
        n_units=np.inf if groups is None else len(groups),
        least_pvalue=max(shuffles.least_pvalue, pair.target.least_pvalue),
    )
