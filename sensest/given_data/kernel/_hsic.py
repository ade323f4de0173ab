"""The Hilbert-Schmidt independence criterion."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...core import Array, Variable, check_between, check_flag
from ._base import KernelMeasure, kernel_docstring
from ._feature_kernels import GaussianKernel
from ._kernels import Kernel


def _smallest_distance(ordered: Array, count: int) -> float:
    """The `count`-th smallest distance between sorted values, by bisection."""
    own = np.arange(1, len(ordered) + 1)

    def reach(bits: int) -> Array:
        return np.searchsorted(ordered, ordered + np.int64(bits).view(float), side="right")

    # Positive floats sort as their bits do, so this takes at most 63 steps at any scale.
    low, high = 0, int((2 * (ordered[-1] - ordered[0])).view(np.int64))
    inside, outside = reach(low), reach(high)
    while (outside - inside).sum() > 2 * len(ordered):
        if high - low < 2:
            return float(np.int64(high).view(float))
        middle = (low + high) // 2
        if ((ends := reach(middle)) - own).sum() >= count:
            high, outside = middle, ends
        else:
            low, inside = middle, ends
    sizes = outside - inside
    partners = np.arange(sizes.sum()) + (outside - sizes.cumsum()).repeat(sizes)
    return float(
        np.sort(ordered[partners] - ordered.repeat(sizes))[count - 1 - (inside - own).sum()]
    )


def median_distance(values: Array) -> float:
    """The median distance between unequal values, without listing all pairs."""
    ordered, n = np.sort(values), len(values)
    n_equal = int((np.searchsorted(ordered, ordered, side="right") - np.arange(1, n + 1)).sum())
    n_unequal = n * (n - 1) // 2 - n_equal
    middles = {(n_unequal + 1) // 2, n_unequal // 2 + 1}
    return float(np.mean([_smallest_distance(ordered, n_equal + middle) for middle in middles]))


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

    def _numeric_kernel(self, variable: Variable, values: Array) -> Kernel:
        if self.bandwidth == "median":
            return GaussianKernel(values / median_distance(values))
        multiple = 1.0 if isinstance(self.bandwidth, str) else self.bandwidth
        return GaussianKernel(values / (multiple * values.std()))

    def _joint_entries(self, kernels: list[Kernel], rows: slice) -> Array:
        return math.prod(
            (kernel.entries(rows) for kernel in kernels[1:]), start=kernels[0].entries(rows)
        )

    def _importance(self, covariance: float, variances: float) -> float:
        return (
            float(np.minimum(covariance / np.sqrt(variances), 1)) if self.normalize else covariance
        )
