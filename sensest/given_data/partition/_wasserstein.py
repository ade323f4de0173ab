"""The optimal-transport distance between the distribution of y in a bin and overall."""

from typing import ClassVar

import numpy as np

from ...core import SHARE, Array, Partition, Variable, standardize
from ._base import PartitionMeasure, partition_docstring
from ._separation import Separation, TotalVariation, WeightedCDF, upper_ranks


@partition_docstring
class Wasserstein(PartitionMeasure):
    r"""The mean squared 2-Wasserstein distance that an input moves y, over twice its variance.

    It is 0 only under independence, 1 when the input determines y, and at least half the
    correlation ratio. It works on the values of y, so it needs a finite variance.

    Parameters
    ----------
    {n_bins}
    {bias_correction}
    {feature_groups}
    {data_parameters}
    {common_parameters}

    Attributes
    ----------
    {common_attributes}
    {partition_attributes}

    See Also
    --------
    CorrelationRatio : Twice the part of this measure that the shift of the mean makes up.
    CramerVonMises : Compares the same two laws by their ranks.

    Notes
    -----
    With the quantile function Q of y, it is

    .. math:: \frac{E \int_0^1 (Q(u \mid X) - Q(u))^2 \, du}{2 \operatorname{Var} Y}.

    References
    ----------
    E. Borgonovo, A. Figalli, E. Plischke and G. Savaré (2024), Global sensitivity analysis via
    optimal transport, Management Science 71(5), 3809-3828.

    Examples
    --------
    >>> from sensest import Wasserstein, datasets
    >>> X, y = datasets.bivariate_normal(0.8).sample(8192, random_state=0)
    >>> Wasserstein().fit(X, y).importances_.round(1)
    array([0.4, 0.2])
    """

    _results: ClassVar = {"importances": SHARE}
    _takes_weights = True

    def _raw_output_remedy(self) -> str:
        return "a rank measure such as CramerVonMises"

    def _prepare_output(self, y: Variable) -> Separation:
        # Two numbers are two classes, whose floor is that of a plain distance.
        if y.categorical or len(y.run_edges) == 3:
            return _IndicatorTransport(y)
        return _QuantileDistance(y) if y.weights is None else _WeightedQuantileDistance(y)


class _QuantileDistance(Separation):
    """The squared distance between the quantile functions, over twice the variance."""

    ceiling = 1.0

    def __init__(self, y: Variable) -> None:
        super().__init__(y)
        self._ranks = upper_ranks(y) - 1
        self._quantiles = standardize(y.sorted_values)[0]
        self._integral = np.concatenate([[0], self._quantiles.cumsum()]) / y.size

    def __call__(self, bins: Partition) -> Array:
        n = self.y.size
        values = self._quantiles.take(bins.sort_within(self._ranks))
        # Where each point's stretch of the bin's quantile function begins, in overall ranks.
        begins = (np.arange(n) - bins.spread(bins.edges[:-1])) * bins.spread(n / bins.sizes)
        whole = begins.astype(np.intp)
        integrals = self._integral.take(whole) + (begins - whole) * self._quantiles.take(whole) / n
        # A centred integral is 0 at both ends, so one bin's end is the next one's beginning.
        products = bins.sums(values * np.diff(integrals, append=0))
        return (bins.sums(values**2) / bins.sizes + 1) / 2 - products


class _WeightedQuantileDistance(Separation):
    ceiling = 1.0

    def __init__(self, y: Variable) -> None:
        super().__init__(y)
        self._overall, self._levels = WeightedCDF(y), y.cumulative_weights / y.size
        self._quantiles = standardize(y.values, y.weights)[0].take(y.order)
        self._integral = np.concatenate([[0], (self._overall.masses * self._quantiles).cumsum()])

    def __call__(self, bins: Partition) -> Array:
        places, steps, own = self._overall.within(bins)
        values = self._quantiles.take(places)
        integrals = np.interp(own, self._levels, self._integral)
        products = bins.sums(values * np.diff(integrals, prepend=0))
        return (bins.sums(steps * values**2) + 1) / 2 - products


class _IndicatorTransport(TotalVariation):
    """Moving mass between two classes' indicators has squared cost 2."""

    def __init__(self, y: Variable) -> None:
        super().__init__(y)
        self._variance, self.ceiling = self.ceiling, 1.0

    def __call__(self, bins: Partition) -> Array:
        return super().__call__(bins) / self._variance
