"""Cut a variable into bins of nearly equal count, and find out whether they are fine enough."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...core import Array, Partition, SparsePartition, Variable

#: Maps the numbers of rows and of bins to the places of the cuts, which need not be whole.
Cuts = Callable[[int, int], Array]

# The factor with the least error in the study `partition_constants`.
_BINS_PER_CUBE_ROOT = 2.4
# A mean of fewer rows is mostly noise, and its floor hangs on single outliers.
_SMALLEST_END_BIN = 6
# The edges for columns with up to so many values are cached. Their keys take at most 1 MB.
_MOST_CACHED_TIES = 512

# These are serial correlations, in standard errors. Chance passes the first in one column of 1,000,
# which only widens an interval, and the second in one of millions.
_SUSPECTED, _CERTAIN = 3.0, 5.0
# The columns of quasi-random rows share rough patterns, which narrow bins find too. So there the
# same two verdicts also need correlations of these sizes.
_SUSPECTED_CORRELATION, _CERTAIN_CORRELATION = 0.25, 0.8
# The measures already allow for an effect within the bins that is under the first share of the
# variance of the ranks, or under the second share of the effect between the bins.
_LEAST_OF_TOTAL, _LEAST_OF_BETWEEN = 0.02, 0.1
# The first limits the noise in the finest bins, and the second their memory.
_FEWEST_ROWS_IN_BIN, _MOST_BINS = 4, 512


def symmetric_count(count: float, n: int) -> int:
    """A number of bins near `count` that can cut n rows alike from either end."""
    even = 2 * round(min(count, n / 2) / 2)
    if n % 2 and n > 5:
        return max(2, even + 1)
    return max(2, even)


@lru_cache(maxsize=64)
def usual_bins(n: int) -> int:
    """About 2.4 n^(1/3), which balances the noise within a bin against the change across it."""
    return symmetric_count(_BINS_PER_CUBE_ROOT * n ** (1 / 3), n)


def equal_cuts(n: int, n_bins: int) -> Array:
    return np.arange(n_bins + 1) * n / n_bins


def cuts_with_halved_ends(n: int, n_bins: int) -> Array:
    """Equal bins, with the first and last halved again and again towards the end."""
    cuts = equal_cuts(n, n_bins)
    ends = cuts[1] / 2 ** np.arange(1, int(np.log2(cuts[1] / _SMALLEST_END_BIN)) + 1)
    return np.sort(np.concatenate([cuts, ends, n - ends]))


def cut_into_bins(
    x: Variable,
    n_bins: int,
    *,
    most_levels: int | None = None,
    fewest_rows: int = 2,
    cuts: Cuts = equal_cuts,
) -> Partition:
    """Cut x into about `n_bins` bins, or one for each of up to `most_levels` values.

    Equal values always share a bin. Each category is a bin, but where there are many, those with
    under `fewest_rows` rows share one.
    """
    if x.categorical:
        bins = _by_category(x, fewest_rows if len(x.run_edges) > n_bins + 1 else 2)
        return bins if x.weights is None else replace(bins, weights=x.weights)
    if _has_few_levels(x, n_bins, most_levels or n_bins):
        return _with_edges(x, x.run_edges, is_cut=False)
    if x.n_missing or not x.sampling.is_simple:
        edges = _edges_by_weight(x, n_bins, cuts)
    elif x.ties is None:
        edges = untied_edges(x.size, n_bins, cuts)
    else:
        find = _cached_tied_edges if len(x.ties) <= _MOST_CACHED_TIES else _tied_edges
        edges = find(x.ties.astype(np.intp, copy=False).tobytes(), n_bins, cuts)
    return _with_edges(x, edges, is_cut=True)


def _by_category(x: Variable, fewest_rows: int) -> Partition:
    sizes = np.diff(x.run_edges)
    rare = sizes < fewest_rows
    if rare.sum() < 2:
        return Partition(x.order, x.run_edges, ordered=False)
    last = rare.repeat(sizes)
    edges = np.concatenate([[0], sizes[~rare].cumsum(), [x.size]])
    order = np.concatenate([x.order[~last], x.order[last]])
    return Partition(order, edges, ordered=False, pooled=int(last.sum()))


def _has_few_levels(x: Variable, n_bins: int, most_levels: int) -> bool:
    if x.ties is None:
        return False
    n_levels = len(x.ties) - 1
    # A bin for each group's own value would explain everything, and so would any shuffle.
    units = x.size if x.sampling.groups is None else max(len(x.sampling.groups), x.effective_size)
    if n_levels > min(most_levels, max(units // 2, n_bins)):
        return False
    if x.dominant is None:
        return True
    # The few values of a zero-inflated column are no levels if most of them occur only once.
    n_others = x.size - (x.dominant.stop - x.dominant.start)
    return n_levels - 1 <= max(n_others / 2, 2)


def _with_edges(x: Any, edges: Array, *, is_cut: bool) -> Partition:
    if SparsePartition.fits(x, edges):
        return SparsePartition(x, edges, is_cut=is_cut)
    source = x if is_cut else None
    has_missing = x.n_missing > 0
    return Partition(x.order, edges, weights=x.weights, gap_bin=has_missing, source=source)


def _snap(cuts: Array, n: int, ties: Array | None) -> Array:
    """Move each cut to the nearest place between two different values.

    A cut halfway between two places goes towards the middle, so that reversing the values
    reverses the bins.
    """
    if ties is None:
        below, above = np.floor(cuts), np.ceil(cuts)
    else:
        place = np.searchsorted(ties, np.ceil(cuts).astype(ties.dtype)).clip(1, len(ties) - 1)
        below, above = ties[place - 1], ties[place]
    nudged = cuts + 1e-6 * np.sign(n / 2 - cuts)
    edges = np.where(nudged - below > above - nudged, above, below).astype(np.intp)
    return edges[np.concatenate([[True], edges[1:] > edges[:-1]])]


@lru_cache(maxsize=64)
def untied_edges(n: int, n_bins: int, cuts: Cuts = equal_cuts) -> Array:
    """The edges that all columns without ties share."""
    edges = _snap(cuts(n, n_bins), n, None)
    edges.flags.writeable = False
    return edges


def _tied_edges(ties: bytes, n_bins: int, cuts: Cuts) -> Array:
    places = np.frombuffer(ties, np.intp)
    n = int(places[-1])
    edges = _snap(cuts(n, n_bins), n, places)
    edges.flags.writeable = False
    return edges


# Sparse columns with equally many values, and all shuffles of one, have the same ties.
_cached_tied_edges = lru_cache(maxsize=256)(_tied_edges)


def _edges_by_weight(x: Variable, n_bins: int, cuts: Cuts) -> Array:
    """Cut the weight of the values that are present. The missing ones get a bin of their own."""
    present = x.size - x.n_missing
    rows = np.arange(present + 1)
    cumulative = x.cumulative_weights[: present + 1]
    effect = x.sampling.design_effect
    if effect < 1:
        # The heavy rows tell little of y, so the bins follow the rows, which are where y varies.
        cumulative = effect * cumulative + (1 - effect) * rows
    if x.n_missing:
        n_bins = max(2, round(n_bins * cumulative[-1] / x.size))
    size = x.effective_size
    places = np.interp(cuts(size, n_bins) * cumulative[-1] / size, cumulative, rows)
    places[-1] = present
    return np.union1d(_snap(places, present, x.ties), [0, present, x.size])


class FinerBins(NamedTuple):
    """The number of bins that an effect needs, and whether the evidence is beyond doubt."""

    n_bins: int
    is_certain: bool


def find_finer_bins(bins: Partition, y: Variable) -> FinerBins | None:
    """Bins that can follow an effect on y that changes faster than these do, if there is one.

    Inside a bin that is narrow enough, the ranks of y in neighbouring rows are unrelated. So the
    bins are halved until their serial correlation (von Neumann 1941) is gone.
    """
    x = bins.source
    if x is None or isinstance(bins, SparsePartition):
        return None
    count = len(bins)
    most = min(x.effective_size // _FEWEST_ROWS_IN_BIN, _MOST_BINS)
    if count >= most:
        return None
    ranks = y.centred_ranks.take(x.order)
    z_score, correlation = _serial_correlation(bins, x, ranks, _LEAST_OF_BETWEEN)
    if not x.sampling.quasi_random:
        correlation = 1.0
    if z_score < _SUSPECTED or correlation < _SUSPECTED_CORRELATION:
        return None
    is_certain = z_score >= _CERTAIN and correlation >= _CERTAIN_CORRELATION
    while z_score >= _SUSPECTED / 2:
        count = symmetric_count(min(2 * count, most), x.size)
        if count >= most - 1:
            break
        z_score, _ = _serial_correlation(cut_into_bins(x, count), x, ranks, 0)
    return FinerBins(count, is_certain)


def _serial_correlation(
    bins: Partition, x: Variable, ranks: Array, least_of_between: float
) -> tuple[float, float]:
    """Its z-score and its value within the bins, or zeros if it is too small to matter.

    The ranks are centred, and in the order of the bins.
    """
    n, sizes = len(ranks), bins.sizes
    sums = bins.sums(ranks)
    means = sums / sizes
    residuals = ranks - means.repeat(sizes)
    within, between = residuals.dot(residuals), sums.dot(means)
    following, preceding = residuals[1:], residuals[:-1]
    if x.ties is not None:  # Equal values are in no order, so only the ends of their runs count.
        following, preceding = following[x.ties[1:-1] - 1], preceding[x.ties[1:-1] - 1]
    explained = following.dot(preceding) * (n - 1) / len(following)
    # Taking out a bin's mean makes its residuals go against each other, by their variance.
    explained += bins.sums(residuals * residuals).dot(1 / sizes)
    if explained <= max(_LEAST_OF_TOTAL * (within + between), least_of_between * between):
        return 0.0, 0.0
    products = following * preceding
    # A sum over the root of its squared terms has light tails, however rare the values of y.
    scale = math.sqrt(products.dot(products))
    if scale == 0:
        return 0.0, 0.0
    return float(explained * len(products) / n / scale), float(explained / within)
