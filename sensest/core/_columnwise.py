"""The base class of the measures that score one column at a time."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
from sklearn import clone

from ._given import GivenDataMeasure
from ._interface import Estimates, NullJudge, Resamples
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

    def _factors(self, table: Table) -> dict[str, list[int]]:
        return read_groups(getattr(self, "feature_groups", None), table.names, table.n_columns)

    def _score_pair(self, pair: Pair) -> Score:
        if pair.column is None or pair.output is None:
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
        if (empty := np.isnan(numbers[0]).any(axis=0)).any():
            raise ValueError(
                f"Columns {first_few(table.labels[empty])} have too few rows with both an input "
                "and an output to say anything of them. Add runs, fill the gaps in, or drop the "
                "columns."
            )
        self._store_details(scores, table)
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
        if (workers := count_workers(n_jobs)) > 1:
            width = min(width, -(-len(factors) // 2), max(8, -(-len(factors) // (4 * workers))))
        depth = _RESAMPLED_CELLS // (width * table.n_rows * len(targets))
        depth = max(1, min(depth, -(-len(resamples) // max(workers, 4 * verbose))))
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

    def test_independence(
        self,
        X: Any,
        y: Any,
        judge: NullJudge,
        seed: int,
        *,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> Array:
        """Compare each input's score with its scores on shuffled rows, for `PermutationTest`.

        Parameters
        ----------
        X, y : array-like
            The data that `fit` saw.
        judge : NullJudge
        seed : int
        n_jobs : int, optional
        verbose : int, default=0

        Returns
        -------
        ndarray of shape (2, n_outputs, n_features)
            P-values and noise floors.
        """
        table, outputs = self._read(X, y)
        groups = self._factors(table)
        factors, targets = list(groups.values()), self._targets(outputs)[0]
        blank = clone(self)
        observe = partial(blank._observe, alpha=judge.alpha)
        observed = self._visit_pairs(observe, table, outputs, n_jobs=n_jobs, verbose=verbose)
        results = np.empty((2, len(targets), len(factors)))
        sharing: dict[tuple[int, Hashable], dict[int, float]] = {}
        for j, row in enumerate(observed):
            for output, (known, key, statistic) in enumerate(row):
                if known is None:
                    sharing.setdefault((output, j if key is None else (key,)), {})[j] = statistic
                else:
                    results[:, output, j] = known
        nulls = [
            (output, list(members), list(members.values()))
            for (output, _), members in sharing.items()
        ]
        tasks = (
            (
                make_block(table, [factors[js[0]]]),
                targets[output],
                np.array(statistics),
                judge,
                (seed, output, js[0]),
            )
            for output, js, statistics in nulls
        )
        done = run_tasks(
            blank._permute,
            tasks,
            n_tasks=len(nulls),
            n_jobs=n_jobs,
            verbose=verbose,
            label="Permutations",
        )
        for (output, js, _), result in zip(nulls, done, strict=True):
            results[:, output, js] = result
        return results[..., group_numbers(groups)]

    def _observe(self, pair: Pair, alpha: float) -> tuple[Array | None, Hashable, float]:
        """The test's result if it needs no permutations; whose null it shares; its statistic."""
        score = self._score_pair(pair)
        if score.test_statistic == -np.inf:
            return np.array([1.0, 0.0]), None, -np.inf
        key = None if pair.own_rows else self._null_key(pair.column, pair.target)
        return self._known_null(pair.column, pair.output, score, alpha), key, score.test_statistic

    def _permute(
        self, block: Block, target: Factor, statistics: Array, judge: NullJudge, seed: Sequence[int]
    ) -> Array:
        (pair,) = self._prepared([target]).pairs(next(block.factors()))
        rng = np.random.default_rng(seed)

        def draw(count: int) -> Array:
            shuffles = (
                pair.factor.shuffle(rng.permutation(pair.factor.size)) for _ in range(count)
            )
            scores = (self._score(self._prepare_column(x), pair.output) for x in shuffles)
            return np.array([(score.test_statistic, score.value) for score in scores]).T

        return judge(statistics, draw, smooth_tail=self._has_smooth_null(pair.column, pair.output))
