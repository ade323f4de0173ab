"""The base class of the measures that score one column at a time."""

from collections.abc import Hashable, Sequence
from copy import copy
from functools import partial
from typing import Any

import numpy as np

from ..data import Factor, Outputs, Table, group_numbers, read_groups
from ..estimator import Estimates, GivenDataMeasure, NullJudge, Resamples
from ..utils import Array, Workers, first_few
from ._permuting import judge_pairs
from ._resampling import replicate_pairs
from ._scoring import Pair, Pairs, Score, score_arrays


class ColumnMeasure(GivenDataMeasure):
    """A measure defined by `_prepare_output` and `_score`.

    Selection, missing values, several outputs, groups, parallelism, intervals and p-values come
    from here. The hooks never see a constant variable or a missing value.
    """

    def _prepare_output(self, y: Any) -> Any:
        """The work on an output that all columns share."""
        raise NotImplementedError

    def _prepare_column(self, x: Any) -> Any:
        """The work on a column that all outputs share."""
        return x

    def _score(self, column: Any, output: Any) -> Score:
        """Score one prepared column against one prepared output."""
        raise NotImplementedError

    def _test_score(self, column: Any, output: Any) -> Score:
        """The score in a permutation test, which may spend more on its `statistic`."""
        return self._score(column, output)

    def _null_key(self, column: Any, y: Any) -> Hashable | None:
        """Equal keys say that two prepared columns have one null law. None shares with none."""
        return None

    def _known_null(self, column: Any, output: Any, score: Score, alpha: float) -> Array | None:
        """The p-value and noise floor, where the null law is known without permutations."""
        return None

    def _has_smooth_null(self, column: Any, output: Any) -> bool:
        """Whether a tail may be fitted beyond the permutations."""
        return True

    def _store_details(self, scores: list[list[Score]], table: Table) -> None:
        """Turn the scores' details, given by factor and then by output, into attributes."""

    def _targets(self, outputs: Outputs) -> tuple[Sequence[Factor], Array]:
        """What counts as one output, and the names of those."""
        return outputs.variables, outputs.names

    def _target_deviations(self, targets: Sequence[Factor]) -> Array:
        return np.array([self._deviations(list(y.members)).max() for y in targets])

    def _pairs(self, table: Table, outputs: Outputs) -> tuple[Pairs, dict[str, list[int]]]:
        groups = read_groups(getattr(self, "feature_groups", None), table.names, table.n_columns)
        scorer = copy(self)  # it travels with every task, so it leaves the results behind
        scorer._forget_fit()
        return Pairs(scorer, table, list(groups.values()), self._targets(outputs)[0]), groups

    def _fit(self, table: Table, outputs: Outputs) -> None:
        pairs, groups = self._pairs(table, outputs)
        deviations = self._target_deviations(pairs.targets)
        self.output_weights_ = self.output_weights(deviations)
        workers = Workers(self.n_jobs, self.verbose, type(self).__name__)
        scores = pairs.visit(partial(Pair.score, score=pairs.scorer._score), workers)
        numbers = score_arrays(scores)[..., group_numbers(groups)]
        if (empty := np.isnan(numbers[0]).any(axis=0)).any():
            raise ValueError(
                f"Columns {first_few(table.labels[empty])} have too few rows with both an input "
                "and an output to say anything of them. Add runs, fill the gaps in, or drop the "
                "columns."
            )
        self._store_details(scores, table)
        estimates = Estimates({"importances": numbers[0]}, deviations, numbers[1:])
        named = groups if getattr(self, "feature_groups", None) else None
        self._store(estimates, self._targets(outputs)[1], named)

    def _replicate(
        self, table: Table, outputs: Outputs, resamples: Resamples, workers: Workers
    ) -> Estimates:
        pairs, groups = self._pairs(table, outputs)
        numbers, deviations = replicate_pairs(pairs, resamples, workers)
        numbers = numbers[..., group_numbers(groups)]
        return Estimates({"importances": numbers[:, 0]}, deviations, numbers[:, 1:])

    def _test(
        self, table: Table, outputs: Outputs, judge: NullJudge, seed: int, workers: Workers
    ) -> Array:
        pairs, groups = self._pairs(table, outputs)
        return judge_pairs(pairs, judge, seed, workers)[..., group_numbers(groups)]
