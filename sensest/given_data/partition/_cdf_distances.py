"""Measures of how far the CDF of y in a bin lies from its overall CDF."""

from typing import ClassVar

import numpy as np

from ...core import SHARE, Array, Partition, Variable
from ._base import PartitionMeasure, partition_docstring
from .bins import (
    GapRange,
    IndicatorVariance,
    LargestGap,
    Separation,
    TotalVariation,
    VarianceShare,
    WeightedCDF,
    upper_ranks,
)


class _SquaredGaps(VarianceShare):
    """The squared gap between the survival functions, summed over all values of y."""

    rank_based = True

    def __init__(self, y: Variable) -> None:
        super().__init__(y)
        self._ranks = upper_ranks(y)
        survival = 1 - y.run_edges[:-1].repeat(np.diff(y.run_edges)) / y.size
        self._cumulative = np.concatenate([[0], survival.cumsum()])
        self._squares = survival @ survival

    def __call__(self, bins: Partition) -> Array:
        ranks, sizes = bins.sort_within(self._ranks), bins.sizes
        # Each point is the smaller one in so many ordered pairs of its bin.
        pairs = 2.0 * (bins.spread(bins.edges[1:]) - np.arange(self.y.size)) - 1
        own = bins.sums(pairs * ranks) / sizes**2
        cross = bins.sums(self._cumulative.take(ranks)) / sizes
        return (own - 2 * cross + self._squares) / (self._cumulative[-1] - self._squares)


class _WeightedSquaredGaps(VarianceShare):
    def __init__(self, y: Variable) -> None:
        super().__init__(y)
        self._overall = overall = WeightedCDF(y)
        survival, sizes = 1 - overall.below, np.diff(y.run_edges)
        self._cumulative = (overall.masses * survival).cumsum()[y.run_edges[1:] - 1].repeat(sizes)
        self._squares = overall.masses @ survival**2

    def __call__(self, bins: Partition) -> Array:
        places, steps, own = self._overall.within(bins)
        pairs = steps * (2 * (1 - own) + steps)  # the chance of being the smaller of two points
        terms = pairs * self._overall.through[places] - 2 * steps * self._cumulative[places]
        return (bins.sums(terms) + self._squares) / (self._cumulative[-1] - self._squares)


@partition_docstring
class KolmogorovSmirnov(PartitionMeasure):
    """The mean largest gap between the CDF of y given an input and its overall CDF.

    It depends on ranks only, and is 0 only under independence. An input that determines a
    continuous y scores 0.75. For unordered classes the gap is their total variation.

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

    Examples
    --------
    >>> from sensest import KolmogorovSmirnov, datasets
    >>> X, y = datasets.ishigami().sample(8192, random_state=0)
    >>> KolmogorovSmirnov().fit(X, y).importances_.round(1)
    array([0.2, 0.4, 0.1, 0. ])
    """

    _results: ClassVar = {"importances": SHARE}
    _takes_weights = True

    def _prepare_output(self, y: Variable) -> Separation:
        return TotalVariation(y) if y.categorical else LargestGap(y)


@partition_docstring
class Kuiper(PartitionMeasure):
    """The mean of the largest gap above plus the largest gap below the overall CDF of y.

    It depends on ranks only, and sees a change of spread as well as a shift. It equals delta
    where the densities cross at most twice. For unordered classes it is their total variation.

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

    Examples
    --------
    >>> from sensest import Kuiper, datasets
    >>> X, y = datasets.cauchy().sample(65536, random_state=0)
    >>> Kuiper().fit(X, y).importances_.round(1)
    array([0.3, 0.5])
    """

    _results: ClassVar = {"importances": SHARE}
    _takes_weights = True

    def _prepare_output(self, y: Variable) -> Separation:
        return TotalVariation(y) if y.categorical else GapRange(y)


@partition_docstring
class CramerVonMises(PartitionMeasure):
    """The mean squared gap between the CDF of y given an input and its overall CDF.

    It is scaled to equal Chatterjee's xi in the limit: 0 only under independence, and 1 when the
    input determines y. For unordered classes it is the correlation ratio of their indicators.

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

    Examples
    --------
    >>> from sensest import CramerVonMises, datasets
    >>> X, y = datasets.bivariate_normal(0.9).sample(8192, random_state=0)
    >>> CramerVonMises().fit(X, y).importances_.round(1)
    array([0.6, 0.1])
    """

    _results: ClassVar = {"importances": SHARE}
    _takes_weights = True
    _resolves_tails = True

    def _prepare_output(self, y: Variable) -> Separation:
        if y.categorical:
            return IndicatorVariance(y)
        return _SquaredGaps(y) if y.weights is None else _WeightedSquaredGaps(y)
