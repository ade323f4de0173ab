"""The base class of the measures that score one column at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from sklearn import clone

from ._given import GivenDataMeasure
from ._interface import Estimates, Resamples
from ._messages import first_few
from ._outputs import Outputs
from ._parallel import count_workers, items_per_block, run_tasks, single_threaded_blas, spans
from ._scoring import (
    Block,
    Pair,
    PreparedOutputs,
    Score,
    block_spans,
    make_block,
    score_arrays,
    visit_block,
)
from ._table import Table, group_numbers, read_groups
from ._types import Array
from ._variable import Factor, Rows

# Resamples in one task: enough to repay its sorts, and few enough for Ctrl-C to be prompt.
_RESAMPLED_CELLS = 2**26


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

    def _store_details(self, scores: list[list[Score]]) -> None:
        """Turn the scores' details, given by factor and then by output, into attributes."""

    def _targets(self, outputs: Outputs) -> tuple[Sequence[Factor], Array]:
        """What counts as one output, and the names of those."""
        return outputs.variables, outputs.names

    def _factors(self, table: Table) -> dict[str, list[int]]:
        return read_groups(getattr(self, "feature_groups", None), table.names, table.n_columns)

    def _score_pair(self, pair: Pair) -> Score:
        if pair.column is None:
            return Score(0.0 if pair.factor.size > 1 else np.nan, statistic=-np.inf)
        return self._score(pair.column, pair.output)

    def _target_deviations(self, targets: Sequence[Factor]) -> Array:
        return np.array([self._deviations(list(y.members)).max() for y in targets])

    def _visit_pairs(
        self,
        visit: Callable[[Pair], Any],
        table: Table,
        outputs: Outputs,
        *,
        n_jobs: int | None,
        verbose: int,
    ) -> list[list[Any]]:
        """`visit` of every pair, by factor and then by output, computed in blocks."""
        factors = list(self._factors(table).values())
        with single_threaded_blas():
            prepared = self._prepared(self._targets(outputs)[0])
        blocks = block_spans(table.n_rows, len(factors), n_jobs)
        tasks = ((visit, make_block(table, factors[block]), prepared) for block in blocks)
        label = type(self).__name__
        done = run_tasks(
            visit_block, tasks, n_tasks=len(blocks), n_jobs=n_jobs, verbose=verbose, label=label
        )
        return [row for rows in done for row in rows]

    def _prepared(self, targets: Sequence[Factor]) -> PreparedOutputs:
        return PreparedOutputs(self, targets, has_gaps=self.nan_policy == "omit")

    def _fit(self, table: Table, outputs: Outputs) -> None:
        groups = self._factors(table)
        targets, names = self._targets(outputs)
        deviations = self._target_deviations(targets)
        self.output_weights_ = self.output_weights(deviations)
        scores = self._visit_pairs(
            self._score_pair, table, outputs, n_jobs=self.n_jobs, verbose=self.verbose
        )
        numbers = score_arrays(scores)[..., group_numbers(groups)]
        if self.nan_policy == "omit" and (empty := np.isnan(numbers[0]).any(axis=0)).any():
            raise ValueError(
                f"Columns {first_few(table.labels[empty])} have fewer than 2 rows in which y is "
                "present too, so nothing can be said of them. Fill them in, or drop them."
            )
        self._store_details(scores)
        estimates = Estimates({"importances": numbers[0]}, deviations, numbers[1:])
        self._store(estimates, names, groups if getattr(self, "feature_groups", None) else None)

    def replicate(
        self, X: Any, y: Any, resamples: Resamples, *, n_jobs: int | None = None, verbose: int = 0
    ) -> Estimates:
        """Recompute the importances on resamples of the rows, for `Bootstrap`.

        Parameters
        ----------
        X, y : array-like
            The data that `fit` saw.
        resamples : Resamples
        n_jobs : int, optional
        verbose : int, default=0

        Returns
        -------
        Estimates
            With one resample along the first axis. Each equals a fit on those rows.
        """
        table, outputs = self._read(X, y)
        groups = self._factors(table)
        factors, targets = list(groups.values()), self._targets(outputs)[0]
        # Wide blocks, since each of them prepares every resample of y again.
        width = min(items_per_block(8 * table.n_rows), len(factors))
        depth = _RESAMPLED_CELLS // (width * table.n_rows * len(targets))
        depth = max(1, min(depth, -(-len(resamples) // max(count_workers(n_jobs), 4 * verbose))))
        jobs = [(b, r) for b in spans(len(factors), width) for r in spans(len(resamples), depth)]
        blank = clone(self)
        tasks = ((make_block(table, factors[b]), targets, resamples[r]) for b, r in jobs)
        done = run_tasks(
            blank._replicate_block,
            tasks,
            n_tasks=len(jobs),
            n_jobs=n_jobs,
            verbose=verbose,
            label="Resamples",
        )
        numbers = np.empty((len(resamples), 3, len(targets), len(factors)))
        deviations = np.empty((len(resamples), len(targets)))
        for (block, chunk), result in zip(jobs, done, strict=True):
            numbers[chunk, ..., block], deviations[chunk] = result
        numbers = numbers[..., group_numbers(groups)]
        return Estimates({"importances": numbers[:, 0]}, deviations, numbers[:, 1:])

    def _replicate_block(
        self, block: Block, targets: Sequence[Factor], resamples: Resamples
    ) -> tuple[Array, Array]:
        factors = list(block.factors())
        numbers, deviations = [], np.ones((len(resamples), len(targets)))
        for draw, index in enumerate(resamples):
            rows = Rows(index, block.table.n_rows, repeats=resamples.plan.replace)
            drawn = [target.take(rows) for target in targets]
            prepared = self._prepared(drawn)
            pairs = (prepared.pairs(factor.take(rows)) for factor in factors)
            numbers.append(score_arrays([list(map(self._score_pair, row)) for row in pairs]))
            if len(targets) > 1:
                deviations[draw] = self._target_deviations(drawn)
        return np.array(numbers), deviations
