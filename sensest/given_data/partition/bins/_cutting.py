"""Cut a variable into bins of nearly equal count, never splitting equal values."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from ....core import Array, Partition, SparsePartition, Variable

# A mean of fewer rows is mostly noise, and its floor hangs on single outliers.
_SMALLEST_END_BIN = 6
# Chosen by simulation: study `partition_constants`.
_BINS_PER_CUBE_ROOT = 2.4
# A limit on memory: the keys of the shared edges take at most 1 MB.
_MOST_SHARED_TIES = 512


def with_parity(count: float, n: int) -> int:
    """A number of bins near `count` that can cut n rows alike from either end."""
    limited = min(count, n / 2)
    return max(2, 2 * round(limited / 2) + (n % 2 and n > 5))


@lru_cache(maxsize=64)
def usual_bins(n: int) -> int:
    """The cube root balances the noise within a bin against the change across it."""
    return with_parity(_BINS_PER_CUBE_ROOT * n ** (1 / 3), n)


def snap(cuts: Array, n: int, ties: Array | None) -> Array:
    """Move each cut to the nearest place between two different values.

    A cut halfway between two places goes towards the middle, so that reversing the values
    reverses the bins.
    """
    if ties is None:
        below, above = np.floor(cuts), np.ceil(cuts)
    else:
        place = np.searchsorted(ties, np.ceil(cuts).astype(ties.dtype)).clip(1, len(ties) - 1)
        below, above = ties[place - 1], ties[place]
    lean = cuts + 1e-6 * np.sign(n / 2 - cuts)
    edges = np.where(lean - below > above - lean, above, below).astype(np.intp)
    return edges[np.concatenate([[True], edges[1:] > edges[:-1]])]


def equal_cuts(n: int, n_bins: int) -> Array:
    return np.arange(n_bins + 1) * n / n_bins


def cuts_with_fine_tails(n: int, n_bins: int) -> Array:
    """Bins that shrink steadily towards both ends."""
    return n * np.sin(np.linspace(0, np.pi / 2, n_bins + 1)) ** 2


def cuts_with_halved_ends(n: int, n_bins: int) -> Array:
    """Equal bins, with the first and last halved again and again towards the end."""
    cuts = equal_cuts(n, n_bins)
    ends = cuts[1] / 2 ** np.arange(1, int(np.log2(cuts[1] / _SMALLEST_END_BIN)) + 1)
    return np.sort(np.concatenate([cuts, ends, n - ends]))


@lru_cache(maxsize=64)
def untied_edges(n: int, n_bins: int, cuts: Callable[[int, int], Array] = equal_cuts) -> Array:
    """The edges that all columns without ties share."""
    edges = snap(cuts(n, n_bins), n, None)
    edges.flags.writeable = False
    return edges


def _tied_edges(ties: bytes, n_bins: int, cuts: Callable[[int, int], Array]) -> Array:
    places = np.frombuffer(ties, np.intp)
    n = int(places[-1])
    own, usual = snap(cuts(n, n_bins), n, places), untied_edges(n, n_bins, cuts)
    own.flags.writeable = False
    return usual if np.array_equal(own, usual) else own


# Sparse columns with equally many values, and all shuffles of one, have the same ties.
_shared_tied_edges = lru_cache(maxsize=256)(_tied_edges)


def partition(
    x: Variable,
    n_bins: int,
    *,
    most_levels: int | None = None,
    fewest_rows: int = 2,
    cuts: Callable[[int, int], Array] = equal_cuts,
) -> Partition:
    """Cut x into about `n_bins` bins, or one for each of up to `most_levels` values.

    Each category is a bin, but where there are many, those with under `fewest_rows` rows share
    one.
    """
    n, ties, weights = x.size, x.ties, x.weights
    if x.categorical:
        bins = _by_category(x, fewest_rows if len(x.run_edges) > n_bins + 1 else 2)
        return bins if weights is None else replace(bins, weights=weights)
    has_missing_bin = x.n_missing > 0
    # A bin for each group's own value would explain everything, and so would any shuffle.
    units = n if x.sampling.groups is None else max(len(x.sampling.groups), x.effective_size)
    few = ties is not None and len(ties) - 1 <= min(most_levels or n_bins, max(units // 2, n_bins))
    if few and ties is not None and not _is_zero_inflated(x):
        return _bins(x, ties, is_cut=False)
    if has_missing_bin or not x.sampling.is_simple:
        edges = _edges_by_weight(x, n_bins, cuts)
    elif ties is None:
        edges = untied_edges(n, n_bins, cuts)
    else:
        find = _shared_tied_edges if len(ties) <= _MOST_SHARED_TIES else _tied_edges
        edges = find(ties.astype(np.intp, copy=False).tobytes(), n_bins, cuts)
    return _bins(x, edges, is_cut=True)


def _is_zero_inflated(x: Variable) -> bool:
    """Whether beside one common value most rows have a value of their own, and so are no levels."""
    if x.dominant is None:
        return False
    n_others = x.size - (x.dominant.stop - x.dominant.start)
    return len(x.run_edges) - 2 > max(n_others / 2, 2)


def _bins(x: Any, edges: Array, *, is_cut: bool) -> Partition:
    if SparsePartition.fits(x, edges):
        return SparsePartition(x, edges, is_cut=is_cut)
    source = x if is_cut else None
    return Partition(
        x.order, edges, weights=x.weights, has_missing_bin=x.n_missing > 0, source=source
    )


def _edges_by_weight(x: Variable, n_bins: int, cuts: Callable[[int, int], Array]) -> Array:
    """Cut the weight of the values that are present. The missing ones get a bin of their own."""
    present = x.size - x.n_missing
    cumulative, size = x.cumulative_weights[: present + 1], x.effective_size
    if (effect := x.sampling.design_effect) < 1:
        # The heavy rows tell little of y, so the bins follow the rows, which are where y varies.
        cumulative = effect * cumulative + (1 - effect) * np.arange(present + 1)
    if x.n_missing:
        n_bins = max(2, round(n_bins * cumulative[-1] / x.size))
    places = np.interp(
        cuts(size, n_bins) * cumulative[-1] / size, cumulative, np.arange(present + 1)
    )
    places[-1] = present
    return np.union1d(snap(places, present, x.ties), [0, present, x.size])


def paired_bins(bins: Partition) -> Partition:
    """Neighbours joined in pairs, alike from either end. The missing values stay apart."""
    edges = bins.edges[:-1] if bins.has_missing_bin else bins.edges
    places = np.arange(len(edges))
    kept = np.minimum(places, places[::-1]) % 2 == 0
    return bins.with_edges(np.union1d(edges[kept], bins.edges[-1]))


def interleaved_halves(bins: Partition, x: Variable) -> Partition:
    """Each bin's values of x, dealt out in turn: half the rows, over the same range."""
    if x.ties is None:  # all even places, and then all odd ones, need no sort
        even, odd = (bins.edges + 1) // 2, bins.edges // 2
        edges = np.unique(np.concatenate([even, even[-1] + odd]))
        order = np.concatenate([bins.order[::2], bins.order[1::2]])
        return Partition(order, edges, weights=bins.weights)
    runs = np.arange(len(x.ties) - 1).repeat(np.diff(x.ties))
    halves = Partition.of(bins.spread(2 * np.arange(len(bins))) + runs % 2)
    return Partition(bins.order.take(halves.order), halves.edges, weights=bins.weights)


def _by_category(x: Variable, fewest_rows: int) -> Partition:
    sizes = np.diff(x.run_edges)
    rare = sizes < fewest_rows
    if rare.sum() < 2:
        return Partition(x.order, x.run_edges, ordered=False)
    last = rare.repeat(sizes)
    edges = np.concatenate([[0], sizes[~rare].cumsum(), [x.size]])
    order = np.concatenate([x.order[~last], x.order[last]])
    return Partition(order, edges, ordered=False, pooled=int(last.sum()))
