"""Rows that resemble their neighbours, as in a time series or a table of subjects' visits."""

import numpy as np
from scipy.ndimage import median_filter

from ..utils import Array, cached_property, first_few
from ._excerpt import WEAKEST_INPUT, WEAKEST_OUTPUT, Excerpt, Grouping, rank_scores

# Whatever lasts over a 16th of the rows is taken for the trend of a sorted or pooled sample.
_PARTS = 16
# A running median of fewer rows to each side would take a short series for its own trend.
_LEAST_REACH = 14
# In standard errors: one of 32 independent columns passes 4 in 0.1% of samples. An output need
# only pass 3, since an input must agree, and a coarse first look only 2.
_INPUT_ERRORS, _OUTPUT_ERRORS, _SCREEN_ERRORS = 4, 3, 2
# A step counter rises in most steps, and so does a plain Halton column, in 4 of 5 from base 5 up.
_INPUT_RAMP = 0.75
# An output that rises as steadily as this was sorted, if only piece by piece.
_OUTPUT_RAMP = 0.95
# The share of a covariance's sampling variance that may lie across the cuts, and so be missed. The
# larger share is allowed for up to 7 stretches, since fewer have too few arrangements for a test.
_LOST_VARIANCE, _MOST_LOST_VARIANCE, _ENOUGH_STRETCHES = 0.1, 0.25, 7
# So few stretches still give intervals, but no p-value under 1/24.
_FEWEST_STRETCHES = 4
# Over fewer rows, a running median follows a random walk so closely that it seems not to wander.
_ROWS_TO_WANDER = 64


def find_stretches(excerpt: Excerpt) -> Grouping | None:
    """Stretches that outlast the memory of the rows.

    Neighbours that are alike mislead only where an input and an output both persist.
    """
    series = map(_Series, filter(_may_persist, excerpt.outputs))
    outputs = [y for y in series if y.persists(_OUTPUT_ERRORS, WEAKEST_OUTPUT, _OUTPUT_RAMP)]
    if not outputs or excerpt.sort_keys[excerpt.table.n_columns :].any():
        return None
    y = max(outputs, key=lambda output: output.autocorrelations.sum())
    counts = {}
    for j in excerpt.varying[~excerpt.sort_keys[excerpt.varying]]:
        x = _Series(excerpt.table.column(j))
        if x.persists(_INPUT_ERRORS, WEAKEST_INPUT, _INPUT_RAMP):
            counts[j] = _count_stretches(x, y)
    if not counts:
        return None
    names, count = excerpt.labels[list(counts)], min(counts.values())
    what = (
        f"Neighbouring rows are alike in the output and in {first_few(names, 3)}, as in a time "
        "series, in clusters or after a partial sort."
    )
    if count < _ENOUGH_STRETCHES:
        what += (
            " The likeness lasts so long that little can be significant: the changes from row to "
            "row would tell more."
        )
    return Grouping(np.arange(excerpt.n_rows) * count // excerpt.n_rows, what, names)


def _count_stretches(x: "_Series", y: "_Series") -> int:
    """As many as keep most of the sampling variance of the two series' covariance within them.

    By Bartlett (1935), that variance is 1 + 2 sum(products) over the number of rows, with the
    products of their autocorrelations. Cuts every L rows part the share k / L of the pairs at lag
    k, and so lose the mean lag over L.
    """
    products = x.autocorrelations * y.autocorrelations
    mean_lag = 2 * np.arange(1, x.n_rows) @ products / (1 + 2 * products.sum())
    n_lags = x.n_rows / max(mean_lag, 2 * _LOST_VARIANCE)
    count = min(int(_MOST_LOST_VARIANCE * n_lags), _ENOUGH_STRETCHES)
    count = max(count, int(_LOST_VARIANCE * n_lags), _FEWEST_STRETCHES)
    if x.persistence * y.persistence > 1 / 2:
        return count
    # The rows do not wander about their trends, so these come from sorting, and are no memory.
    return max(count, min(_PARTS, x.n_rows // _ROWS_TO_WANDER))


def _may_persist(y: Array) -> bool:
    """A cheap first look at whether neighbours fall on the same side of the median."""
    y = y[~np.isnan(y)]
    if len(y) < 2 * _PARTS:
        return False
    middle = np.partition(y, len(y) // 2)[len(y) // 2]
    sides = (y > middle).astype(float) - (y < middle)
    sides -= sides.mean()
    return bool(sides[1:] @ sides[:-1] * len(y) ** 0.5 > _SCREEN_ERRORS * (sides @ sides))


class _Series:
    """A column's ranks in the order of the rows, without its gaps."""

    def __init__(self, values: Array) -> None:
        self.n_rows = len(values)
        self.scores = rank_scores(values[~np.isnan(values)])
        self.span = len(self.scores) // _PARTS

    @cached_property
    def persistence(self) -> float:
        """The correlation of neighbours, or of their departures from a running median if less.

        That median follows the steps of pooled samples and the trends of sorted ones.
        """
        reach = max(self.span, _LEAST_REACH)
        trend = median_filter(self.scores, 2 * reach + 1, mode="nearest")
        both = self.scores, rank_scores(self.scores - trend)
        return float(min(z[1:] @ z[:-1] for z in both)) / len(self.scores)

    @cached_property
    def autocorrelations(self) -> Array:
        """From lag 1 on, and 0 once they have first died out."""
        power = np.abs(np.fft.rfft(self.scores, 2 * self.n_rows)) ** 2
        correlations = np.fft.irfft(power)[1 : self.n_rows] / len(self.scores)
        return correlations * np.logical_and.accumulate(correlations > 0)

    def persists(self, n_errors: float, weakest: float, ramp: float) -> bool:
        """Whether neighbours are clearly alike, and under the share `ramp` of steps go one way."""
        steps, span = np.diff(self.scores), self.span
        ups, downs = int(np.sum(steps > 0)), int(np.sum(steps < 0))
        if max(ups, downs) >= ramp * max(ups + downs, 2 * _PARTS):
            return False
        if span < 2 or self.persistence <= max(weakest, n_errors / len(self.scores) ** 0.5):
            return False
        # Quasi-random rows can be alike in the small, but their stretches have very even means.
        sums = self.scores.cumsum()
        return bool(np.mean((sums[span:] - sums[:-span]) ** 2) / span > 1 + self.persistence / 2)
