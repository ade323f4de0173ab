"""Borgonovo's delta: the estimator class over its three methods."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ...core import (
    SHARE,
    Array,
    Pair,
    Partition,
    ResamplingPlan,
    Sample,
    Score,
    Variable,
    check_between,
    check_choice,
)
from ._base import PartitionMeasure, partition_docstring
from ._delta_cdf import MovingAverageDelta
from ._delta_kde import KERNELS, KernelDelta, KernelOptions
from ._delta_scheffe import ScheffeDelta, grid, score_outputs
from .bins import partition, usual_bins

# The papers' estimators have no bias correction, so they need large bins.
_PAPER_BIN_ROWS, _PAPER_CATEGORY_ROWS = 64, 32


@partition_docstring
class Delta(PartitionMeasure):
    """Borgonovo's delta: half the mean L1 distance between y's density given an input and overall.

    It lies in [0, 1], is 0 only under independence, and is the same for any monotone transform
    of x or y. It suits skewed, heavy-tailed, discrete and mixed outputs.

    Parameters
    ----------
    method : {"scheffe", "kde", "cdf"}, default="scheffe"
        The default is the most accurate and the fastest. "kde" is the kernel estimator of
        Plischke, Borgonovo and Smith (2013), and "cdf" the moving average of Plischke and
        Borgonovo (2020). Neither of those removes its noise floor.
    {n_bins}
    kernel : {"gaussian", "epanechnikov", "box"}, default="gaussian"
        For "kde".
    bandwidth : {"class", "common"} or float, default="class"
        For "kde": a rule of thumb in each bin (the paper's class), the whole sample's in all, or a
        number in the units of `output_scale`.
    output_scale : {"rank", "raw"}, default="rank"
        For "kde": smooth the ranks of y, scaled into (0, 1), or its values.
    ks_level : float or "dummy", optional
        For "kde": zero each bin that a Kolmogorov-Smirnov test at this confidence, such as
        0.95, cannot tell from the whole. "dummy" sets the level from inputs known to be inert.
    ks_test : {"cdf", "empirical", "separation"}, default="cdf"
        For "kde": the filter tests the gap between the smoothed CDFs (eq. 28), that between the
        empirical ones (eq. 27), or the separation (eq. 29).
    {feature_groups}
    {data_parameters}
    {common_parameters}

    Attributes
    ----------
    {common_attributes}
    {partition_attributes}
    acceptance_level_ : ndarray of shape (n_features,)
        For "kde": the lowest `ks_level` that takes each input to 0.

    Examples
    --------
    >>> from sensest import Delta, datasets
    >>> X, y = datasets.ishigami().sample(8192, random_state=0)
    >>> Delta().fit(X, y).ranking_
    array([2, 1, 3, 4])
    """

    _results: ClassVar = {"importances": SHARE}
    _takes_weights = _misled_by_grids = True

    def __init__(
        self,
        *,
        method: str = "scheffe",
        n_bins: int | str = "auto",
        kernel: str = "gaussian",
        bandwidth: str | float = "class",
        output_scale: str = "rank",
        ks_level: float | str | None = None,
        ks_test: str = "cdf",
        feature_groups: Mapping[str, Any] | None = None,
        categorical_features: Any = "from_dtype",
        target_type: str = "auto",
        max_features: float | None = None,
        threshold: float | None = None,
        nan_policy: str = "raise",
        multioutput: Any = "auto",
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.method = method
        self.n_bins = n_bins
        self.kernel = kernel
        self.bandwidth = bandwidth
        self.output_scale = output_scale
        self.ks_level = ks_level
        self.ks_test = ks_test
        self.feature_groups = feature_groups
        self.categorical_features = categorical_features
        self.target_type = target_type
        self.max_features = max_features
        self.threshold = threshold
        self.nan_policy = nan_policy
        self.multioutput = multioutput
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _check_options(self) -> None:
        super()._check_options()
        check_choice("method", self.method, ("scheffe", "kde", "cdf"))
        check_choice("kernel", self.kernel, KERNELS)
        check_between("bandwidth", self.bandwidth, 0, also=("class", "common"))
        check_choice("output_scale", self.output_scale, ("rank", "raw"))
        check_between("ks_level", self.ks_level, 0, 1, also=(None, "dummy"))
        check_choice("ks_test", self.ks_test, ("cdf", "empirical", "separation"))
        if self.ks_level is not None and self.method != "kde":
            raise ValueError(
                f"ks_level filters the kernel estimator, and method is {self.method!r}. Pass "
                'method="kde", or use PermutationTest to tell effects from noise.'
            )

    def _raw_output_remedy(self) -> str | None:
        raw = self.method == "kde" and self.output_scale == "raw"
        return 'output_scale="rank"' if raw else None

    def _automatic_partition(self, x: Variable) -> Partition:
        if self.method == "scheffe":
            return grid(x)
        count = max(
            2, min(x.effective_size // _PAPER_BIN_ROWS, 2 * usual_bins(x.effective_size) // 3)
        )
        return partition(x, count, most_levels=2 * count, fewest_rows=_PAPER_CATEGORY_ROWS)

    def _prepare_output(self, y: Variable) -> list[Callable[[Partition], Score]]:
        """The chosen estimator, then the default one if it is another."""
        if self.method == "kde":
            on_ranks = self.output_scale == "rank"
            options = KernelOptions(
                self.kernel, self.bandwidth, on_ranks, self.ks_level, self.ks_test
            )
            return [KernelDelta(y, options), ScheffeDelta(y)]
        return (
            [MovingAverageDelta(y), ScheffeDelta(y)] if self.method == "cdf" else [ScheffeDelta(y)]
        )

    def _score(self, column: Partition, output: list[Callable[[Partition], Score]]) -> Score:
        scores = [estimator(column) for estimator in output]
        if len(scores) == 1:
            return scores[0]
        # The papers' estimators cannot bound their own bias, so their intervals use the default's.
        ends = [scores[0].value, *(scores[-1].bracket or ())]
        return replace(scores[0], bracket=(min(ends), max(ends)))

    def _score_pairs(self, pairs: Sequence[Pair]) -> list[Score]:
        if self.method != "scheffe" or type(self)._score is not Delta._score:
            return super()._score_pairs(pairs)
        scores: dict[int, Score] = {}
        batches: dict[Hashable, list[int]] = {}
        for place, pair in enumerate(pairs):
            if pair.is_constant or not isinstance(pair.column, Partition):
                scores[place] = pair.score(self)
            else:
                batches.setdefault((id(pair.column), pair.output[0].grid_key), []).append(place)
        for places in batches.values():
            outputs = [pairs[place].output[0] for place in places]
            column = pairs[places[0]].column
            for place, score in zip(places, score_outputs(outputs, column), strict=True):
                pair = pairs[place]
                scores[place] = self._with_detail(score, column, pair.output, pair.target)
        return [scores[place] for place in range(len(pairs))]

    def _sees_only_ranks(self, output: Any) -> bool:
        return self._raw_output_remedy() is None

    def _store_details(self, scores: list[list[Score]], sample: Sample) -> None:
        super()._store_details(scores, sample)
        if self.method == "kde":
            levels = [
                [score.details.get("acceptance_level", 0.0) for score in row] for row in scores
            ]
            self.output_acceptance_level_ = np.array(levels).T
            self.acceptance_level_ = self.output_acceptance_level_.max(axis=0)

    def _summary_columns(self, output: int | None) -> dict[str, Array]:
        if not hasattr(self, "acceptance_level_"):
            return {}
        return {"acceptance_level": self.result_for("acceptance_level", output)}

    def resampling_plan(self) -> ResamplingPlan:
        """For `Bootstrap`: half of the rows. Only the kernel estimator bears repeated ones."""
        return replace(super().resampling_plan(), tolerates_repeats=self.method == "kde")
