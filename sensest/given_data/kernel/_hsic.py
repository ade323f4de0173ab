"""The Hilbert-Schmidt independence criterion, in time and memory that are linear in the rows."""

import math
from typing import Any

import numpy as np

from ...core import Array, Sampling, Variable, check_between, check_flag, has_options
from ._base import KernelMeasure, kernel_docstring
from ._kernels import MOST_DENSE, FeatureKernel, Kernel, standard_deviation

# The nodes' distance in bandwidths, and their number around a value. They follow from the
# trapezoidal rule's error, 2 exp(-pi² / (2 spacing²)), and the mass outside the window.
_SPACING, _WINDOW = 0.4, 28
# At so many bandwidths the kernel is exp(-72), far below rounding error.
_FAR = 12.0
# A product of two features with lower exponents is subnormal, which is very slow.
_LEAST_EXPONENT = -340


@kernel_docstring
@has_options
class HSIC(KernelMeasure):
    r"""The Hilbert-Schmidt independence criterion between each input and y.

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

    See Also
    --------
    DistanceCorrelation : The same statistic with distances in place of Gaussian kernels.
    Delta : Compares densities, and depends on ranks only.

    Notes
    -----
    With the centred kernel matrices K of an input and L of y, the V-statistic is

    .. math:: \operatorname{HSIC} = \operatorname{tr}(K L) / n^2.

    References
    ----------
    A. Gretton, O. Bousquet, A. Smola and B. Schölkopf (2005), Measuring statistical dependence
    with Hilbert-Schmidt norms, Algorithmic Learning Theory, Springer, 63-77.

    Examples
    --------
    >>> from sensest import HSIC, datasets
    >>> X, y = datasets.wing_weight().sample(2000, random_state=0)
    >>> HSIC(max_features=2).fit(X, y).get_support(indices=True)
    array([2, 7])
    """

    bandwidth: str | float = "std"
    normalize: bool = True

    def _check_options(self) -> None:
        super()._check_options()
        check_between("bandwidth", self.bandwidth, 0, also=("std", "median"))
        check_flag("normalize", self.normalize)

    def _in_bandwidths(self, values: Array, weights: Array | None) -> Array:
        if self.bandwidth == "median":
            return values / median_distance(values, weights)
        multiple = 1.0 if isinstance(self.bandwidth, str) else self.bandwidth
        return values / (multiple * standard_deviation(values, weights))

    def _numeric_kernel(self, variable: Variable, values: Array) -> Kernel:
        return GaussianKernel(self._in_bandwidths(values, variable.weights), variable.sampling)

    def _kernel_with_missing(self, present: Variable, values: Array, missing: Variable) -> Kernel:
        """A missing value is like other missing ones, and like no number."""
        places = self._in_bandwidths(values, present.weights)
        beyond = np.nextafter(places.max() + _FAR, np.inf)
        filled = np.full(missing.size, beyond)
        filled[missing.values == 0] = places
        return GaussianKernel(filled, missing.sampling)

    def _joint_entries(self, kernels: list[Kernel], first: Array, second: Array) -> Array:
        entries = (kernel.entries(first, second) for kernel in kernels)
        return math.prod(entries, start=next(entries))

    def _importance(self, covariance: Any, variances: float) -> Any:
        return np.minimum(covariance / np.sqrt(variances), 1) if self.normalize else covariance


class GaussianKernel(FeatureKernel):
    """exp(-(a - b)² / 2), for values already divided by the bandwidth.

    A Gaussian is the integral of the product of two narrower ones. The trapezoidal rule gives that
    integral to 1e-12 from a few nodes around each value, which are its features.
    """

    width = _WINDOW

    def __init__(self, values: Array, sampling: Sampling) -> None:
        self.size, self.sampling = len(values), sampling
        if np.ptp(values) < MOST_DENSE * _SPACING:
            places = values - values.min()
        else:
            places = _shorten_jumps(values)
        self._places = places + _SPACING * (_WINDOW // 2 - 1)
        self.starts = (places / _SPACING).astype(np.intp)
        first = 0
        if self._count > MOST_DENSE:
            first = max(0, int(np.median(self.starts)) - (MOST_DENSE - _WINDOW) // 2)
        self.dense = slice(first, min(first + MOST_DENSE, self._count))

    def features(self, rows: Array | slice, numbers: Array) -> Array:
        exponents = self._places[rows] - _SPACING * numbers
        np.square(exponents, out=exponents)
        np.subtract(np.log(2 / np.pi * _SPACING**2) / 4, exponents, out=exponents)
        if (self._count * _SPACING) ** 2 > -_LEAST_EXPONENT:
            np.maximum(exponents, _LEAST_EXPONENT, out=exponents)
        return np.exp(exponents, out=exponents)

    def entries(self, first: Array, second: Array) -> Array:
        return np.exp(-0.5 * np.minimum((self._places[first] - self._places[second]) ** 2, 400))

    def part(self, rows: Array, sampling: Sampling) -> Kernel:
        return GaussianKernel(self._places[rows], sampling)


def _shorten_jumps(values: Array) -> Array:
    """The values from 0 up, with jumps that the kernel cannot span shortened to `_FAR`."""
    variable = Variable(values)
    ordered = variable.sorted_values
    starts = np.flatnonzero(np.concatenate([[True], np.diff(ordered) > _FAR]))
    sizes = np.diff(starts, append=len(values))
    lengths = ordered[starts + sizes - 1] - ordered[starts] + _FAR
    new_starts = lengths.cumsum() - lengths
    return variable.unsort(ordered - ordered[starts].repeat(sizes) + new_starts.repeat(sizes))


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
        ends = reach(middle)
        if pairs(ends) >= count:
            high, outside = middle, ends
        else:
            low, inside = middle, ends
    sizes = outside - inside
    partners = np.arange(sizes.sum()) + (outside - sizes.cumsum()).repeat(sizes)
    distances = ordered[partners] - ordered.repeat(sizes)
    if weights is None:
        return float(np.sort(distances)[int(count - 1 - pairs(inside))])
    if not len(distances):  # Rounding lost the pairs of some very light rows.
        return float(np.int64(high).view(float))
    order = np.argsort(distances)
    reached = (weights[partners] * weights.repeat(sizes))[order].cumsum()
    return float(distances[order[np.searchsorted(reached[:-1], count - pairs(inside))]])
