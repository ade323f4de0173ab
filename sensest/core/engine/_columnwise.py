"""The base class of the measures that score one column at a time."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np

from ..data import Factor, Outputs, Sample, factor_numbers, read_feature_groups
from ..estimator import Estimates, GivenDataMeasure, MonteCarloTest, Resamples
from ..utils import Array, Workers, first_few
from ._permuting import permute_pairs
from ._resampling import replicate_pairs
from ._scoring import NullLaw, Pair, Pairs, Score, score_arrays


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
        self._store_details([scores[factor] for factor in factor_numbers(groups)], sample)
        estimates = Estimates(
            {"importances": numbers[0], **self._target_indices(pairs.targets)},
            deviations,
            numbers[1:],
        )
        named = groups if getattr(self, "feature_groups", None) else None
        self._store(estimates, self._targets(sample.outputs)[1], named)

    def _replicate(self, sample: Sample, resamples: Resamples, workers: Workers) -> Estimates:
        pairs, groups = self._pairs(sample)
        numbers, of_targets = replicate_pairs(pairs, resamples, workers)
        numbers = numbers[..., factor_numbers(groups)]
        return Estimates(
            {"importances": numbers[:, 0], **of_targets.indices},
            of_targets.deviations,
            numbers[:, 1:],
        )

    def _test(self, sample: Sample, test: MonteCarloTest, seed: int, workers: Workers) -> Array:
        pairs, groups = self._pairs(sample)
        return permute_pairs(pairs, test, seed, workers)[..., factor_numbers(groups)]
