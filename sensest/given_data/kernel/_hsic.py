"""The Hilbert-Schmidt independence criterion."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...core import Array, Variable, check_between, check_flag
from ._base import KernelMeasure, kernel_docstring
from ._feature_kernels import GaussianKernel
from ._kernels import Kernel, deviation

# The kernel is under 1e-17 at so many bandwidths.
_GAP_DISTANCE = 9.0


def _smallest_distance(ordered: Array, count: float, weights: Array | None = None) -> float:
    """The `count`-th smallest distance between unequal sorted values, by bisection.

    A pair counts as the product of its weights.
    """
    own = np.searchsorted(ordered, ordered, side="right")
    before = None if weights is None else np.concatenate([[0], weights.cumsum()])

    def pairs(ends: Array) -> float:
        return (ends - own).sum() if before is None else (before[ends] - before[own]) @ weights

    def reach(bits: int) -> Array:
        return np.searchsorted(ordered, ordered + np.int64(bits).view(float), side="right")

    # Positive floats sort as their bits do, so this takes at most 63 steps at any scale.
    low, high = 0, int((2 * (ordered[-1] - ordered[0])).view(np.int64))
    inside, outside = reach(low), reach(high)
    while (outside - inside).sum() > 2 * len(ordered):
        if high - low < 2:
            return float(np.int64(high).view(float))
        middle = (low + high) // 2
        if pairs(ends := reach(middle)) >= count:
            high, outside = middle, ends
        else:
            low, inside = middle, ends
    sizes = outside - inside
    partners = np.arange(sizes.sum()) + (outside - sizes.cumsum()).repeat(sizes)
    distances = ordered[partners] - ordered.repeat(sizes)
    if weights is None:
        return float(np.sort(distances)[int(count - 1 - pairs(inside))])
    if not len(distances):  # rounding lost the pairs of some very light rows
        return float(np.int64(high).view(float))
    order = np.argsort(distances)
    reached = (weights[partners] * weights.repeat(sizes))[order].cumsum()
    return float(distances[order[np.searchsorted(reached[:-1], count - pairs(inside))]])


def median_distance(values: Array, weights: Array | None = None) -> float:
    """The median distance between unequal values, without listing all pairs."""
    ordered, n = np.sort(values), len(values)
    ends = np.searchsorted(ordered, ordered, side="right")
    if weights is not None:
        weights = weights[np.argsort(values)]
        above = np.append(weights[::-1].cumsum()[::-1], 0)[ends]
        return _smallest_distance(ordered, weights @ above / 2, weights)
    n_unequal = int((n - ends).sum())
    middles = {(n_unequal + 1) // 2, n_unequal // 2 + 1}
    return float(np.mean([_smallest_distance(ordered, middle) for middle in middles]))


@kernel_docstring
class HSIC(KernelMeasure):
    """The Hilbert-Schmidt independence criterion between each input and y.

    Numbers take the Gaussian kernel exp(-(a - b)² / (2 h²)), categories the indicator kernel, and
    groups the product of their members' kernels. Time and memory are linear in the rows.

    Parameters
    ----------
    bandwidth : {"std", "median"} or float, default="std"
        h for each variable: its standard deviation, the median distance between its unequal
        values, or this multiple of its standard deviation.
    normalize : bool, default=True
        Divide by sqrt(HSIC(x, x) HSIC(y, y)), which gives a value in [0, 1].
    bias_correction : bool, default=False
        Use the unbiased U-statistic, which may be negative, instead of the V-statistic.
    {kernel_parameters}
    {data_parameters}
    {common_parameters}

    Attributes
    ----------
    {common_attributes}
    {kernel_attributes}

    Examples
    --------
    >>> from sensest import HSIC, datasets
    >>> X, y = datasets.wing_weight().sample(2000, random_state=0)
    >>> HSIC(max_features=2).fit(X, y).get_support(indices=True)
    array([2, 7])
    """

    def __init__(
        self,
        *,
        bandwidth: str | float = "std",
        normalize: bool = True,
        bias_correction: bool = False,
        rank: bool = False,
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
        self.bandwidth = bandwidth
        self.normalize = normalize
        self.bias_correction = bias_correction
        self.rank = rank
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
        check_between("bandwidth", self.bandwidth, 0, also=("std", "median"))
        check_flag("normalize", self.normalize)

    def _in_bandwidths(self, values: Array, weights: Array | None) -> Array:
        if self.bandwidth == "median":
            return values / median_distance(values, weights)
        multiple = 1.0 if isinstance(self.bandwidth, str) else self.bandwidth
        return values / (multiple * deviation(values, weights))

    def _numeric_kernel(self, variable: Variable, values: Array) -> Kernel:
        return GaussianKernel(self._in_bandwidths(values, variable.weights), variable.sampling)

    def _kernel_with_gaps(self, present: Variable, values: Array, gaps: Variable) -> Kernel:
        """A gap is like other gaps, and like no number."""
        places = self._in_bandwidths(values, present.weights)
        beyond = np.nextafter(places.max() + _GAP_DISTANCE, np.inf)
        filled = np.full(gaps.size, beyond)
        filled[gaps.values == 0] = places
        return GaussianKernel(filled, gaps.sampling)

    def _joint_entries(self, kernels: list[Kernel], first: Array, second: Array) -> Array:
        entries = (kernel.entries(first, second) for kernel in kernels)
        return math.prod(entries, start=next(entries))

    def _importance(self, covariance: Any, variances: float) -> Any:
        return np.minimum(covariance / np.sqrt(variances), 1) if self.normalize else covariance
