"""The base class of the measures that score one column at a time."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ..data import Factor, Outputs, Rows, Sample, factor_numbers, read_feature_groups
from ..estimator import Estimates, GivenDataMeasure, MonteCarloTest, Resamples
from ..utils import Array, Workers, first_few, warn
from ._aliasing import find_aliased, is_quasi_random, may_alias
from ._dependence import effective_units
from ._permuting import permute_pairs
from ._resampling import replicate_pairs
from ._scoring import NullLaw, Pair, Pairs, Score, score_arrays

# Weights are worth a warning if they cost this factor in rows, and leave so few units.
_UNEVEN, _FEW_UNITS = 4, 10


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

    def _score_pairs(self, pairs: Sequence[Pair]) -> list[Score]:
        """One factor's score for each output, for a measure that can take them in batches."""
        return [pair.score(self) for pair in pairs]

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

    def _pairs(self, sample: Sample) -> tuple[Pairs, dict[str, list[int]]]:
        table = sample.table
        groups = read_feature_groups(
            getattr(self, "feature_groups", None), table.names, table.n_columns
        )
        scorer = copy(self)  # it travels with every task, so it leaves the results behind
        scorer._forget_fit()
        targets = [y.sampled(sample.sampling) for y in self._targets(sample.outputs)[0]]
        return Pairs(scorer, table, list(groups.values()), targets, sample.sampling), groups

    def _fit(self, sample: Sample) -> None:
        pairs, groups = self._pairs(sample)
        deviations = self._target_deviations(pairs.targets)
        self.output_weights_ = self.output_weights(deviations)
        workers = Workers(self.n_jobs, self.verbose, type(self).__name__)
        scores = pairs.visit_factors(pairs.scorer._score_pairs, workers)
        numbers = score_arrays(scores)[..., factor_numbers(groups)]
        if (empty := np.isnan(numbers[0]).any(axis=0)).any():
            raise ValueError(
                f"Columns {first_few(sample.table.labels[empty])} have too few rows with both an "
                "input and an output to say anything of them. Add runs, fill the gaps in, or drop "
                "the columns."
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

    def _units(self, pairs: Pairs) -> Array | None:
        on_ranks = self._raw_output_remedy() is None
        if on_ranks and pairs.sampling.is_simple:
            return None
        counts = []
        for y in pairs.targets:
            if (missing := y.missing()).any():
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
        numbers, of_targets = replicate_pairs(pairs, resamples, workers)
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
        results = permute_pairs(pairs, test, seed, workers)
        if may_alias(pairs):
            scores, suspects = pairs.scores(workers)[0], results[0] <= test.alpha
            results[0, find_aliased(pairs, scores, suspects, "their p-values are 1")] = 1.0
        return results[..., factor_numbers(groups)]
