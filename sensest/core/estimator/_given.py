"""The base class of the measures that need only a table of runs."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils import Tags

from ..data import (
    TARGET_TYPES,
    Layout,
    Sample,
    Sampling,
    Variable,
    bad_values,
    check_inputs_finite,
    check_outputs_present,
    read_sample,
    standardize,
)
from ..diagnostics import examine, informatively_missing_columns, settled_codes, warn_if_dominated
from ..utils import (
    Array,
    Workers,
    also_ignoring,
    check_choice,
    collect_warnings,
    first_few,
    records_findings,
    refuse,
    warn,
)
from ._interface import Capabilities
from ._measure import Measure
from ._monte_carlo import MonteCarloTest
from ._resamples import Resamples, ResamplingPlan
from ._results import Estimates


def class_shares(codes: Array, weights: Array | None = None) -> Array:
    return np.bincount(codes.astype(np.intp), weights) / len(codes)


def deviation(output: Variable) -> float:
    """The standard deviation of what is present; for classes, the root of the summed variances."""
    present = np.flatnonzero(~output.missing())
    values, weights = output.values[present], Sampling(output.weights).take(present).weights
    if not len(values):
        return 0.0
    if output.categorical:
        shares = class_shares(values, weights)
        return float(np.sqrt(shares @ (1 - shares)))
    return standardize(values, weights)[1]


class GivenDataMeasure(Measure):
    """Base of the given-data measures: reads and checks X and y, then calls `_fit`."""

    capabilities: ClassVar = Capabilities(resamplable=True, permutable=True)
    _nan_policies: ClassVar = ("raise", "omit", "keep")
    #: Whether the measure reads the rows' weights. One that does not refuses them.
    _takes_weights: ClassVar[bool] = False
    #: Whether X may be a scipy sparse matrix.
    _takes_sparse: ClassVar[bool] = False
    #: Whether a tiny effect counts in full on a grid, as it does where densities are compared.
    _misled_by_grids: ClassVar[bool] = False
    #: Whether an inert input scores where it goes with the others, as in a star of runs.
    _misled_by_stars: ClassVar[bool] = True
    # Not None, which would make a pipeline raise that routes them to other steps only.
    __metadata_request__fit: ClassVar = {"sample_weight": False, "groups": False}

    def __init__(
        self,
        *,
        categorical_features: Any = "from_dtype",
        target_type: str = "auto",
        max_features: float | None = None,
        threshold: float | None = None,
        nan_policy: str = "raise",
        multioutput: Any = "auto",
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.categorical_features = categorical_features
        self.target_type = target_type
        self.max_features = max_features
        self.threshold = threshold
        self.nan_policy = nan_policy
        self.multioutput = multioutput
        self.n_jobs = n_jobs
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = self._takes_sparse
        return tags

    def _fit(self, sample: Sample) -> None:
        raise NotImplementedError

    def _replicate(self, sample: Sample, resamples: Resamples, workers: Workers) -> Estimates:
        raise NotImplementedError

    def _test(self, sample: Sample, test: MonteCarloTest, seed: int, workers: Workers) -> Array:
        raise NotImplementedError

    def _raw_output_remedy(self) -> str | None:
        """What to use instead when y has extreme values; None if only its ranks matter."""
        return None

    def _raw_input_remedy(self) -> str | None:
        """The same for the columns of X."""
        return None

    def _check_options(self) -> None:
        super()._check_options()
        check_choice("target_type", self.target_type, TARGET_TYPES)

    def _read(self, X: Any, y: Any, **metadata: Any) -> Sample:
        sample = read_sample(
            X,
            y,
            self.categorical_features,
            self.target_type,
            takes_sparse=self._takes_sparse,
            **metadata,
        )
        if sample.sampling.weights is not None and not self._takes_weights:
            raise ValueError(
                f"{type(self).__name__} does not read sample_weight. Use a measure that does, or "
                "make its hooks use each variable's weights and set _takes_weights = True."
            )
        return examine(sample, self.nan_policy)

    def _read_again(self, X: Any, y: Any, **metadata: Any) -> Sample:
        findings = getattr(self, "findings_", [])  # earlier releases stored none
        with also_ignoring(settled_codes(findings)), collect_warnings():
            return self._read(X, y, **metadata)

    @records_findings
    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Measure how much each column of X matters to y.

        Parameters
        ----------
        X : array-like, memmap or data frame of shape (n_samples, n_features)
            The inputs, one row a run. Sparse too, for a measure that scores one column at a time.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The outputs: numbers or class labels.
        sample_weight : array-like of shape (n_samples,), optional
            Probability weights, as from importance sampling or a survey. Their scale does not
            matter, and 0 drops a row. A weight of 2 is not a repeated row.
        groups : array-like of shape (n_samples,), optional
            Rows with one label are not independent: replicates of a point, steps of a run, or a
            stretch of time.

        Returns
        -------
        self
        """
        self._start_fit()
        sample = self._read(X, y, sample_weight=sample_weight, groups=groups)
        check_inputs_finite(sample.table, self.nan_policy)
        check_outputs_present(sample.outputs, self.nan_policy)
        self._check_layout(sample.layout)
        self._check_gaps(sample)
        self._check_extremes(sample)
        self._set_features(sample.table.n_columns, sample.table.names)
        self._set_sample(sample)
        self._fit(sample)
        return self

    def _check_layout(self, layout: Layout | None) -> None:
        if layout is None:
            return
        name = type(self).__name__
        if layout.code == "design" and self._misled_by_stars:
            message = (
                f"{layout.description}, so {name} would score inert inputs too. Use the design's "
                "own estimator, or run a random or Latin hypercube sample."
            )
            refuse("design", message, columns=layout.columns)
        if layout.is_sweep and self._misled_by_grids:
            message = (
                f"{layout.description}, on which {name} counts even a tiny effect in full. Use "
                "CorrelationRatio, or run a random or Latin hypercube sample."
            )
            refuse("grid", message, columns=layout.columns)

    def _check_gaps(self, sample: Sample) -> None:
        if self.nan_policy != "omit":
            return
        linked = sample.table.labels[informatively_missing_columns(sample)]
        if len(linked):
            message = (
                f"Whether a value of {first_few(linked)} is missing is itself linked to the "
                'output. Under nan_policy="omit", a score describes the rows that have a value. '
                'Pass nan_policy="keep" to describe all rows, with a gap as a value of its own.'
            )
            warn("linked_gaps", message, columns=linked)

    def _check_extremes(self, sample: Sample) -> None:
        table, outputs, weights = sample.table, sample.outputs, sample.sampling.weights
        numeric = {
            outputs.label(j): v.values for j, v in enumerate(outputs.variables) if not v.categorical
        }
        remedy = self._raw_output_remedy()
        if remedy or self._weights_by_variance():
            advice = remedy or 'multioutput="uniform_average"'
            for label, values in numeric.items():
                if (infinite := np.isinf(values)).any():
                    reason = f"A variance needs finite values: fix them, or use {advice}."
                    raise bad_values(label, "inf", int(infinite.sum()), infinite, reason)
        if remedy:
            warn_if_dominated(numeric.items(), remedy, weights)
        if remedy := self._raw_input_remedy():
            labels = table.labels
            columns = np.flatnonzero(~table.categorical).tolist()
            inputs = ((f"column {labels[j]!r}", table.column(j)) for j in columns)
            warn_if_dominated(inputs, remedy, weights, mostly_zero_is_fine=True)

    def _deviations(self, outputs: list[Variable]) -> Array:
        """The outputs' standard deviations where they are weights; else just 0 or 1."""
        if self._weights_by_variance():
            return np.array([deviation(output) for output in outputs])
        lowest, highest = np.fmin.reduce, np.fmax.reduce
        return np.array([lowest(y.values) < highest(y.values) for y in outputs], dtype=float)

    def resampling_plan(self) -> ResamplingPlan:
        """For `Bootstrap`: half of the rows, since repeated rows look like dependence."""
        limits = self._index_ranges()
        return ResamplingPlan("row", self.n_samples_, False, tolerates_repeats=False, limits=limits)

    def replicate(
        self,
        X: Any,
        y: Any,
        resamples: Resamples,
        *,
        n_jobs: int | None = None,
        verbose: int = 0,
        **metadata: Any,
    ) -> Estimates:
        """For `Bootstrap`: what `fit` would give on each resample of its arguments."""
        return self._replicate(
            self._read_again(X, y, **metadata), resamples, Workers(n_jobs, verbose, "Resamples")
        )

    def test_independence(
        self,
        X: Any,
        y: Any,
        test: MonteCarloTest,
        seed: int,
        *,
        n_jobs: int | None = None,
        verbose: int = 0,
        **metadata: Any,
    ) -> Array:
        """For `PermutationTest`: p-values and noise floors for the arguments that `fit` saw."""
        return self._test(
            self._read_again(X, y, **metadata),
            test,
            seed,
            Workers(n_jobs, verbose, "Permutations"),
        )
