"""Measures of how far the CDF of y in a bin lies from its overall CDF."""

from typing import Any, ClassVar

import numpy as np

from ...core import SHARE, Array, Partition, Variable
from ._base import PartitionMeasure, partition_docstring
from ._separation import IndicatorVariance, Separation, TotalVariation, VarianceShare


def upper_ranks(y: Variable) -> Array:
    """For each row, the number of values that are at most its own."""
    if y.ties is None:
        return y.unsort(np.arange(1, y.size + 1, dtype=np.int32))
    return y.unsort(y.ties[1:].astype(np.int32).repeat(np.diff(y.ties)))


class _LargestGaps(Separation):
    """The largest gaps between the two CDFs, in either direction.

    Noise lifts the maximum of a smooth curve more than it lifts a point mass. In theory `power`
    tends to 4/3 for the first and is 2 for the second; the subclasses' values suit bins of 20
    to 500 rows.
    """

    degree, ceiling, rank_based = 1, 1.0, True
    _last_cdfs: tuple[Any, Any] = None, None

    def __init__(self, y: Variable) -> None:
        super().__init__(y)
        self._ranks = upper_ranks(y)
        if y.ties is not None:
            masses = np.diff(y.ties) / y.size
            discreteness = float(masses @ np.minimum(10 * masses, 1))
            self.power += (TotalVariation.power - self.power) * discreteness
            self._ties_at_rank = np.zeros(y.size + 1)
            self._ties_at_rank[y.ties[1:]] = np.diff(y.ties)

    def gaps(self, bins: Partition) -> tuple[Array, Array]:
        """By bin, how far its CDF rises above the overall one, and how far it falls below.

        The first peaks at one of the bin's own points, and the second just before one.
        """
        n, starts = self.y.size, bins.edges[:-1]
        ranks, (ramp, steps) = bins.sort_within(self._ranks), self._own_cdfs(bins)
        gap = ramp - ranks
        above = np.maximum.reduceat(gap, starts) / n
        if self.y.ties is None:
            lowest = (np.minimum.reduceat(gap, starts) + 1) / n
        else:
            gap += self._ties_at_rank.take(ranks)
            lowest = np.minimum.reduceat(gap, starts) / n
        return above, steps - lowest

    def _own_cdfs(self, bins: Partition) -> tuple[Array, Array]:
        """n times each bin's CDF at its own points, and its step. Most columns share the last."""
        edges, result = self._last_cdfs
        if edges is not bins.edges:
            steps = 1 / bins.sizes
            ramp = np.arange(1.0, self.y.size + 1) - bins.spread(bins.edges[:-1])
            ramp *= bins.spread(steps * self.y.size)
            self._last_cdfs = bins.edges, (result := (ramp, steps))
        return result


class _KolmogorovSmirnov(_LargestGaps):
    power = 3 / 2

    def __init__(self, y: Variable) -> None:
        super().__init__(y)
        self.ceiling = 0.75
        if y.ties is not None:
            self.ceiling = (
                np.diff(y.ties) @ np.maximum(y.ties[:-1], y.size - y.ties[1:]) / y.size**2
            )

    def __call__(self, bins: Partition) -> Array:
        return np.maximum(*self.gaps(bins))


class _Kuiper(_LargestGaps):
    power = 5 / 3

    def __init__(self, y: Variable) -> None:
        super().__init__(y)
        if y.ties is not None:
            self.ceiling = 1 - np.sum((np.diff(y.ties) / y.size) ** 2)

    def __call__(self, bins: Partition) -> Array:
        return np.add(*self.gaps(bins))


class _SquaredGaps(VarianceShare):
    """The squared gap between the survival functions, summed over all values of y."""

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


@partition_docstring
class KolmogorovSmirnov(PartitionMeasure):
    """The mean largest gap between the CDF of y given an input and its overall CDF.

    It depends on ranks only, and is 0 only under independence. An input that determines a
    continuous y scores 0.75. For unordered classes the gap is their total variation.

    Parameters
    ----------
    {n_bins}
    {bias_correction}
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

    def _prepare_output(self, y: Variable) -> Separation:
        return TotalVariation(y) if y.categorical else _KolmogorovSmirnov(y)


@partition_docstring
class Kuiper(PartitionMeasure):
    """The mean of the largest gap above plus the largest gap below the overall CDF of y.

    It depends on ranks only, and sees a change of spread as well as a shift. It equals delta
    where the densities cross at most twice. For unordered classes it is their total variation.

    Parameters
    ----------
    {n_bins}
    {bias_correction}
    {data_parameters}
    {common_parameters}

    Attributes
    ----------
    {common_attributes}
    {partition_attributes}

    Examples
    --------
    >>> from sensest import Kuiper, datasets
    >>> X, y = datasets.cauchy().sample(8192, random_state=0)
    >>> Kuiper().fit(X, y).importances_.round(1)
    array([0.3, 0.5])
    """

    _results: ClassVar = {"importances": SHARE}

    def _prepare_output(self, y: Variable) -> Separation:
        return TotalVariation(y) if y.categorical else _Kuiper(y)


@partition_docstring
class CramerVonMises(PartitionMeasure):
    """The mean squared gap between the CDF of y given an input and its overall CDF.

    It is scaled to equal Chatterjee's xi in the limit: 0 only under independence, and 1 when the
    input determines y. For unordered classes it is the correlation ratio of their indicators.

    Parameters
    ----------
    {n_bins}
    {bias_correction}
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
    _resolves_tails = True

    def _prepare_output(self, y: Variable) -> Separation:
        return IndicatorVariance(y) if y.categorical else _SquaredGaps(y)
