"""Rows that resemble their neighbours, as in a time series or a table of subjects' visits."""

import numpy as np
from scipy.ndimage import median_filter
from scipy.stats import rankdata

from ..utils import Array, first_few
from ._excerpt import Excerpt, Grouping

# Whatever lasts over a 16th of the rows is taken for the trend of a sorted or pooled sample.
_PARTS = 16
# In standard errors: one of 32 independent columns passes 4 in 0.1% of samples. An output need
# only pass 3, since an input must agree, and a coarse first look only 2.
_INPUT_ERRORS, _OUTPUT_ERRORS, _SCREEN_ERRORS = 4, 3, 2
# Below these correlations, clusters of 20 rows have a design effect under 1.4.
_WEAKEST_INPUT, _WEAKEST_OUTPUT = 0.2, 0.1
# A step counter rises in most steps, and so does a plain Halton column, in 4 of 5 from base 5 up.
_RAMP = 0.75
# The share of a covariance's sampling variance that may lie across the cuts, and so be missed.
_LOST_VARIANCE = 0.1
# The running median hides part of a long memory, but a trend must not pass for all the rest.
_UNSEEN_MEMORY = 3
# Fewer stretches have too few arrangements to show even a perfect dependence.
_FEWEST_STRETCHES = 7


def find_stretches(excerpt: Excerpt) -> Grouping | None:
    """Stretches that outlast the memory of the rows.

    Neighbours that are alike mislead only where an input and an output both persist.
    """
    series = map(_Series, filter(_may_persist, excerpt.outputs))
    outputs = [y for y in series if y.persists(_OUTPUT_ERRORS, _WEAKEST_OUTPUT)]
    if not outputs or excerpt.sort_keys[excerpt.table.n_columns :].any():
        return None
    of_outputs = np.max([y.autocorrelations() for y in outputs], axis=0)
    inputs, length = [], 0.0
    for j in excerpt.varying[~excerpt.sort_keys[excerpt.varying]]:
        x = _Series(excerpt.table.column(j))
        if not x.is_ramp() and x.persists(_INPUT_ERRORS, _WEAKEST_INPUT):
            whole, detrended = map(_stretch_length, x.autocorrelations() * of_outputs)
            inputs.append(j)
            length = max(length, min(whole, _UNSEEN_MEMORY * detrended))
    if not inputs:
        return None
    n_stretches = max(int(excerpt.n_rows / max(length, 2)), _FEWEST_STRETCHES)
    names = excerpt.labels[inputs]
    return Grouping(
        np.arange(excerpt.n_rows) * n_stretches // excerpt.n_rows,
        f"Neighbouring rows are alike in the output and in {first_few(names, 3)}, as in a time "
        "series or in clusters.",
        names,
    )


def _may_persist(y: Array) -> bool:
    """A cheap first look at whether neighbours fall on the same side of the median."""
    y = y[~np.isnan(y)]
    if len(y) < 2 * _PARTS:
        return False
    middle = np.partition(y, len(y) // 2)[len(y) // 2]
    sides = (y > middle).astype(float) - (y < middle)
    sides -= sides.mean()
    return bool(sides[1:] @ sides[:-1] * len(y) ** 0.5 > _SCREEN_ERRORS * (sides @ sides))


def _scores(x: Array) -> Array:
    """Ranks with mean 0 and variance 1."""
    ranks = rankdata(x) - (len(x) + 1) / 2
    return ranks / (ranks.std() or 1)


class _Series:
    """A column's ranks in the order of the rows, and their departures from a running median.

    That median follows the steps of pooled samples and the trends of sorted ones.
    """

    def __init__(self, values: Array) -> None:
        self.n_rows, values = len(values), values[~np.isnan(values)]
        self.scores, self.span = _scores(values), len(values) // _PARTS
        trend = median_filter(self.scores, 2 * self.span + 1, mode="nearest")
        self.departures = _scores(self.scores - trend)

    def is_ramp(self) -> bool:
        steps = np.diff(self.scores)
        ups, downs = int(np.sum(steps > 0)), int(np.sum(steps < 0))
        return max(ups, downs) >= _RAMP * max(ups + downs, 2 * _PARTS)

    def persists(self, n_errors: float, weakest: float) -> bool:
        """Whether both carry over to the next row."""
        n_rows, span = len(self.scores), self.span
        if span < 2:
            return False
        correlation = min(z[1:] @ z[:-1] for z in (self.scores, self.departures)) / n_rows
        # Quasi-random rows can be alike in the small, but their stretches have very even means.
        sums = self.scores.cumsum()
        unevenness = np.mean((sums[span:] - sums[:-span]) ** 2) / span
        is_strong = correlation > max(weakest, n_errors / n_rows**0.5)
        return bool(is_strong and unevenness > 1 + correlation / 2)

    def autocorrelations(self) -> Array:
        """Of both, from lag 1 on, and 0 once they have first died out."""
        power = np.abs(np.fft.rfft([self.scores, self.departures], 2 * self.n_rows)) ** 2
        correlations = np.fft.irfft(power)[:, 1 : self.n_rows] / len(self.scores)
        return correlations * np.logical_and.accumulate(correlations > 0, axis=1)


def _stretch_length(products: Array) -> float:
    """The length at which the cuts lose `_LOST_VARIANCE`, given two series' autocorrelations.

    By Bartlett (1935), their covariance has a variance of 1 + 2 sum(products), over the number of
    rows. Cuts every L rows part the share k / L of the pairs at lag k.
    """
    lags = np.arange(1, len(products) + 1)
    return float(2 * lags @ products / (1 + 2 * products.sum()) / _LOST_VARIANCE)
