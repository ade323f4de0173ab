"""Székely's distance correlation."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...core import Array, Variable
from ._base import KernelMeasure, kernel_docstring
from ._distance_kernel import DistanceKernel, SumKernel
from ._feature_kernels import IndicatorKernel
from ._kernels import Kernel, deviation, mean


def _squared_distances(kernel: Kernel, first: Array, second: Array) -> Array:
    """One member's part of a group's squared distance. Every member's averages 2."""
    if isinstance(kernel, IndicatorKernel):
        return 2 * (1 - kernel.entries(first, second)) / mean(kernel.diagonal, kernel.weights)
    return kernel.entries(first, second) ** 2


@kernel_docstring
class DistanceCorrelation(KernelMeasure):
    """The distance correlation of each input with y: 0 only under independence, and at most 1.

    Categories are all equally far apart. A group takes the Euclidean distance between its
    standardised columns. A single column takes O(n log n) time and linear memory.

    Parameters
    ----------
    bias_correction : bool, default=False
        Use the signed root of the unbiased estimate of the square, which may be negative.
    {kernel_parameters}
    {data_parameters}
    {common_parameters}

    Attributes
    ----------
    {common_attributes}
    {kernel_attributes}

    Examples
    --------
    >>> from sensest import DistanceCorrelation, datasets
    >>> X, y = datasets.bivariate_normal(0.9).sample(8192, random_state=0)
    >>> DistanceCorrelation().fit(X, y).importances_.round(1)
    array([0.9, 0.4])
    """

    def __init__(
        self,
        *,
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

    def _numeric_kernel(self, variable: Variable, values: Array) -> Kernel:
        scaled = Variable(values / deviation(values, variable.weights), order=variable.order)
        return DistanceKernel(scaled.sampled(variable.sampling))

    def _kernel_with_gaps(self, present: Variable, values: Array, gaps: Variable) -> Kernel:
        """A gap lies one standard deviation off the line of the values, beside their mean."""
        weights, filled = present.weights, np.zeros(gaps.size)
        filled[gaps.values == 0] = (values - mean(values, weights)) / deviation(values, weights)
        share = mean(gaps.values, gaps.weights)
        # Half of the mean squared distance, which a group needs to be 1.
        spread = (1 - share) * (1 + share) + 2 * share * mean(np.abs(filled), gaps.weights)
        axes = (Variable(v / np.sqrt(spread)).sampled(gaps.sampling) for v in (filled, gaps.values))
        return SumKernel([DistanceKernel(axis) for axis in axes])

    def _joint_entries(self, kernels: list[Kernel], first: Array, second: Array) -> Array:
        return -np.sqrt(sum(_squared_distances(kernel, first, second) for kernel in kernels))

    def _importance(self, covariance: Any, variances: float) -> Any:
        square = np.minimum(covariance / np.sqrt(variances), 1)
        return np.sign(square) * np.sqrt(abs(square))
