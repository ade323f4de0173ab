"""The base class of the given-data measures that fit all columns at once, as regressions do."""

from typing import Any

import numpy as np

from ..data import Outputs, Sample, Sampling, Variable
from ..diagnostics import extreme_share
from ..utils import Array, Workers, first_few, items_per_chunk, spans
from ._measure import GivenDataMeasure
from ._monte_carlo import MonteCarloTest
from ._results import Estimates
from ._wrapping import Resamples, ResamplingPlan


class TooFewRowsError(ValueError):
    """The sample cannot determine the regression. In a resample this gives NaN."""


class JointMeasure(GivenDataMeasure):
    """A measure defined by four hooks. With "omit", a row needs all of its inputs to count."""

    def _sampled_indices(self, X: Array, y: Array, sampling: Sampling) -> dict[str, Array]:
        """The indices by name, each with the outputs along its first axis.

        X is (n_samples, n_features) and y is (n_samples, n_outputs), both float64. Only X has NaN,
        and only under "keep". Columns of either may be constant, and must then score 0. Raise
        `TooFewRowsError` if the sample is too small, and do not warn: this also runs on resamples.
        """
        raise NotImplementedError

    def _statistics(self, X: Array, y: Array) -> Array:
        """What a permutation test of a simple sample compares, in the shape of the importances."""
        raise NotImplementedError

    def _sampled_test(
        self,
        X: Array,
        y: Array,
        sampling: Sampling,
        importances: Array,
        test: MonteCarloTest,
        rng: np.random.Generator,
    ) -> Array:
        """P-values and noise floors for one output, where weights or groups forbid shuffling it."""
        raise NotImplementedError

    def _diagnose(
        self, X: Array, estimates: Estimates, outputs: Outputs, sampling: Sampling
    ) -> Estimates:
        """Check the fit to the whole sample, and add the margins that it needs. X may have NaN."""
        return estimates

    def _matrices(self, sample: Sample) -> tuple[Array, Array]:
        """X and y as numbers. Two categories are a 0/1 variable; more have no such reading."""
        name, table, outputs = type(self).__name__, sample.table, sample.outputs
        many = [j for j, c in table.recoded.items() if c.levels is not None and len(c.levels) > 2]
        unordered = [f"column {first_few([table.labels[j]])}" for j in sorted(many)] + [
            outputs.label(j)
            for j, y in enumerate(outputs.variables)
            if y.categorical and np.nanmax(y.values) > 1
        ]
        if unordered:
            raise ValueError(
                f"{name} needs numbers, and {unordered[0]} has more than two unordered "
                "categories. Use CorrelationRatio or Delta, which take them as they are."
            )
        return table.to_matrix(), outputs.to_matrix()

    def _complete(self, X: Array, y: Array, sampling: Sampling) -> tuple[Array, Array, Sampling]:
        """The rows that have these outputs, and every input unless missing ones are kept."""
        complete = ~np.isnan(y).any(axis=1)
        if self.nan_policy != "keep":
            complete &= ~np.isnan(X).any(axis=1)
        if complete.sum() < 2:
            raise TooFewRowsError(
                f"{type(self).__name__} needs rows with every input, and there are "
                f"{complete.sum()}. Fill in the rest, or use a one-input measure such as Delta."
            )
        if complete.all():
            return X, y, sampling
        return X[complete], y[complete], sampling.take(np.flatnonzero(complete))

    def _estimate(self, X: Array, y: Array, sampling: Sampling) -> Estimates:
        deviations = self._deviations([Variable(column).sampled(sampling) for column in y.T])
        parts = np.hsplit(y, y.shape[1]) if np.isnan(y).any() else [y]
        each = [self._sampled_indices(*self._complete(X, part, sampling)) for part in parts]
        indices = {name: np.concatenate([one[name] for one in each]) for name in each[0]}
        return Estimates(indices, deviations)

    def _fit(self, sample: Sample) -> None:
        X, y = self._matrices(sample)
        estimates = self._estimate(X, y, sample.sampling)
        estimates = self._diagnose(X, estimates, sample.outputs, sample.sampling)
        self._store(estimates, sample.outputs.names)

    def resampling_plan(self) -> ResamplingPlan:
        """For `Bootstrap`: all rows, with replacement."""
        return ResamplingPlan("row", self.n_samples_, True, limits=self._index_ranges())

    def _replicate(self, sample: Sample, resamples: Resamples, workers: Workers) -> Estimates:
        X, y = self._matrices(sample)
        done = workers.map(
            self._refit,
            workers.chunks(len(resamples)),
            lambda chunk: (X, y, sample.sampling, resamples[chunk]),
        )
        return Estimates.stack([estimates for chunk in done for estimates in chunk])

    def _refit(
        self, X: Array, y: Array, sampling: Sampling, resamples: Resamples
    ) -> list[Estimates]:
        refits = []
        for rows in resamples:
            try:
                refits.append(self._estimate(X[rows], y[rows], sampling.take(rows)))
            except TooFewRowsError:
                refits.append(self.estimates_.unknown())
        return refits

    def _test(self, sample: Sample, test: MonteCarloTest, seed: int, workers: Workers) -> Array:
        X, y = self._matrices(sample)

        def arguments(j: int) -> tuple[Any, ...]:
            rows = self._complete(X, y[:, [j]], sample.sampling)
            return *rows, self.output_importances_[j], test, (seed, j)

        return np.stack(list(workers.map(self._permute, range(y.shape[1]), arguments)), axis=1)

    def _permute(
        self,
        X: Array,
        y: Array,
        sampling: Sampling,
        importances: Array,
        test: MonteCarloTest,
        seed: tuple[int, int],
    ) -> Array:
        rng = np.random.default_rng(seed)
        if not sampling.is_simple:
            return self._sampled_test(X, y, sampling, importances, test, rng)
        statistics = self._statistics(X, y)[0]
        scale = np.ones_like(statistics)
        np.divide(importances, statistics, out=scale, where=statistics > 0)

        def draw(count: int) -> Array:
            # Many shuffles at once, as if they were outputs: X is then factorised once for all.
            chunks = spans(count, items_per_chunk(8 * len(y)))
            shuffles = (rng.permuted(y.repeat(c.stop - c.start, axis=1), axis=0) for c in chunks)
            null = np.concatenate([self._statistics(X, shuffled) for shuffled in shuffles])
            return np.stack([null, null * scale])

        variables = (
            Variable(v).with_missing_as_value()
            if self.nan_policy == "keep"
            else Variable(v[~np.isnan(v)])
            for v in (*X.T, y[:, 0])
        )
        least = np.array([variable.least_pvalue for variable in variables])
        return test(
            statistics,
            draw,
            smooth_tail=not extreme_share(y[:, 0])[0],
            least_pvalue=np.maximum(least[:-1], least[-1]),
        )
