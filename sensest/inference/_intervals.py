"""From replicates to intervals."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from ..core import Array, rank_importances


class Interval(NamedTuple):
    """The two ends of an interval, each in the shape of the quantity that it is for.

    Examples
    --------
    >>> from sensest import Interval
    >>> low, high = Interval(low=0.1, high=0.3)
    """

    low: Array
    high: Array


def mean_and_deviation(replicates: Array) -> tuple[Array, Array]:
    """Over the replicates that are numbers. NaN where fewer than half of them are."""
    known = np.isfinite(replicates)
    count = known.sum(axis=0)
    count = np.where(count >= max(2, len(replicates) / 2), count, np.nan)
    mean = np.where(known, replicates, 0).sum(axis=0) / count
    return mean, np.sqrt((np.where(known, replicates - mean, 0) ** 2).sum(axis=0) / (count - 1))


def quantiles(replicates: Array, level: float) -> Array:
    """The central range of the replicates that are numbers."""
    usable = ~np.isnan(mean_and_deviation(replicates)[0])
    ends = np.nanquantile(
        np.where(usable, replicates, 0), [(1 - level) / 2, (1 + level) / 2], axis=0
    )
    return np.where(usable, ends, np.nan)


def margin_factor(level: float, degrees: int) -> float:
    """Standard errors to each side, allowing for the error in the standard error itself."""
    return float(stats.t.ppf((1 + level) / 2, max(degrees, 1)))


def within(low: Array, high: Array, limits: tuple[float, float]) -> Interval:
    """Cut an interval to the range of the true value. An unknown end becomes that range's."""
    low, high = np.where(np.isnan(low), limits[0], low), np.where(np.isnan(high), limits[1], high)
    return Interval(np.clip(low, *limits), np.clip(high, *limits))


def rank_interval(estimate: Array, replicates: Array, level: float) -> Interval:
    """The ranks that each feature takes over the replicates. A tie allows all of its ranks."""
    filled = np.where(np.isnan(replicates), estimate, replicates)
    best, worst = rank_importances(filled), estimate.shape[-1] + 1 - rank_importances(-filled)
    low = np.quantile(best, (1 - level) / 2, axis=0, method="lower")
    high = np.quantile(worst, (1 + level) / 2, axis=0, method="higher")
    return Interval(
        np.minimum(low, rank_importances(estimate)), np.maximum(high, rank_importances(estimate))
    )
