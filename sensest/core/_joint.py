"""The base class of the given-data measures that fit all columns at once, as regressions do."""

from typing import Any, ClassVar

import numpy as np

from ._given import GivenDataMeasure
from ._interface import Estimates, Resamples, ResamplingPlan
from ._messages import first_few
from ._outputs import Outputs
from ._parallel import count_workers, run_tasks, spans
from ._table import Table
from ._types import Array
from ._variable import Variable


class TooFewRowsError(ValueError):
    """The sample cannot determine the regression. In a resample this gives NaN."""


class JointMeasure(GivenDataMeasure):
    """A measure defined by `_indices`. With "omit", a row needs all of its inputs to count."""

    #: The range of each index's true value, besides the importances'.
    _index_limits: ClassVar[dict[str, tuple[float, float]]] = {}

    def _indices(self, X: Array, y: Array) -> dict[str, Array]:
        """The indices by name, each with the outputs along its first axis.

        X is (n_samples, n_features) and y is (n_samples, n_outputs): float64, and with no gaps.
        Columns of either may be constant, and must then score 0. Raise `TooFewRowsError` if the
        sample is too small, and do not warn: this also runs on resamples.
        """
        raise NotImplementedError

    def _review(self, X: Array, estimates: Estimates, outputs: Outputs) -> None:
        """Warn about the fit to the whole sample, if there is a reason. X may have gaps."""

    def _matrices(self, table: Table, outputs: Outputs) -> tuple[Array, Array]:
        """X and y as numbers. Two categories are a 0/1 variable; more have no such reading."""
        name = type(self).__name__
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

    def _complete_indices(self, X: Array, y: Array) -> dict[str, Array]:
        """`_indices` on the rows that have every input and the output."""
        complete = ~np.isnan(X).any(axis=1)
        if complete.sum() < 2:
            raise TooFewRowsError(
                f"{type(self).__name__} needs rows with every input, and there are "
                f"{complete.sum()}. Fill the gaps in, or use a one-input measure such as Delta."
            )
        return self._indices(X, y) if complete.all() else self._indices(X[complete], y[complete])

    def _estimate(self, X: Array, y: Array) -> Estimates:
        deviations = self._deviations([Variable(column) for column in y.T])
        missing = np.isnan(y)
        if not missing.any():
            return Estimates(self._complete_indices(X, y), deviations)
        each = [
            self._complete_indices(X[~gaps], y[~gaps, j : j + 1])
            for j, gaps in enumerate(missing.T)
        ]
        return Estimates({n: np.concatenate([one[n] for one in each]) for n in each[0]}, deviations)

    def _fit(self, table: Table, outputs: Outputs) -> None:
        X, y = self._matrices(table, outputs)
        estimates = self._estimate(X, y)
        self._review(X, estimates, outputs)
        self._store(estimates, outputs.names)

    def resampling_plan(self) -> ResamplingPlan:
        """How `Bootstrap` resamples this measure.

        Returns
        -------
        ResamplingPlan
            Rows with replacement.
        """
        limits = {"importances": self._limits, **self._index_limits}
        return ResamplingPlan("row", self.n_samples_, True, limits=limits)

    def replicate(
        self, X: Any, y: Any, resamples: Resamples, *, n_jobs: int | None = None, verbose: int = 0
    ) -> Estimates:
        """Refit on resamples of the rows, for `Bootstrap`.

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
            With one resample along the first axis; NaN where one is too small to fit.
        """
        matrices = self._matrices(*self._read(X, y))
        chunks = spans(len(resamples), -(-len(resamples) // (8 * count_workers(n_jobs))))
        tasks = ((*matrices, resamples[chunk]) for chunk in chunks)
        done = run_tasks(
            self._refit,
            tasks,
            n_tasks=len(chunks),
            n_jobs=n_jobs,
            verbose=verbose,
            label="Resamples",
        )
        return Estimates.stack([estimates for chunk in done for estimates in chunk])

    def _refit(self, X: Array, y: Array, resamples: Resamples) -> list[Estimates]:
        refits = []
        for rows in resamples:
            try:
                refits.append(self._estimate(X[rows], y[rows]))
            except TooFewRowsError:
                refits.append(self.estimates_.unknown())
        return refits
