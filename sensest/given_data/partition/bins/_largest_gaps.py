"""The Kolmogorov-Smirnov and Kuiper distances between a bin's CDF and the overall one."""

from functools import lru_cache

import numpy as np

from ....core import Array, Partition, SparsePartition, Variable
from ._cdfs import WeightedCDF, run_shares, upper_ranks
from ._cutting import interleaved_halves, partition, with_parity
from ._separation import Corrected, Separation, TotalVariation

# All chosen by simulation: study `partition_constants`.
_KS_POWER, _KUIPER_POWER = 3 / 2, 5 / 3
# A weak effect is also sought on bins so many times as wide.
_WIDENING = 3
# From this share of the ceiling on, an effect is strong.
_STRONG = 1 / 3
# The weights of the measured noise and the measured blur.
_NOISE_WEIGHT, _BLUR_WEIGHT = 1.5, 2.5
# The measured roughness of quasi-random rows is raised by this, to keep inert inputs at 0.
_ROUGHNESS_FACTOR = 1.08
# Eight sets of ramps for this many rows take 13 MB.
_MOST_SHARED_ROWS = 2**17


def _ramps(cuts: tuple[int, ...], untied: bool) -> tuple[Array, Array, Array]:
    """For bins with these edges, their offsets, and n times their own CDFs and steps."""
    edges = np.array(cuts)
    bins = Partition(np.arange(edges[-1]), edges)
    steps = edges[-1] / bins.sizes
    ramp = (bins.order + 1 - bins.spread(edges[:-1])) * bins.spread(steps)
    return bins.offsets(), ramp, steps - untied  # the overall CDF then has a step there too


#: Most columns, outputs and resamples have the same edges.
_shared_ramps = lru_cache(maxsize=8)(_ramps)


def _sparse_ramps(edges: tuple[int, ...], zeros_bin: int) -> tuple[Array, ...]:
    """For the bins without the zeros, and last for all their rows together as one more bin.

    `picks` and `factors` turn those bins' rises and then falls into the column's own.
    """
    n, sizes = edges[-1], np.delete(np.diff(edges), zeros_bin)
    count, last = sizes.sum(), len(sizes)
    sizes = np.r_[sizes, count]
    starts, offsets = sizes.cumsum() - sizes, (np.arange(last + 1) * (n + 1)).repeat(sizes)
    ramp = (np.arange(1, 2 * count + 1) - starts.repeat(sizes)) * (n / sizes).repeat(sizes)
    rises = np.insert(np.arange(last), zeros_bin, 2 * last + 1)
    picks = np.array([rises, (rises + last + 1) % (2 * last + 2)])
    factors = np.insert(np.ones(last), zeros_bin, count / (n - count))
    return offsets, ramp + offsets, starts, n / sizes, picks, factors


# For columns of so many stored values, the cache takes at most 8 MB.
_MOST_SHARED_STORED, _shared_sparse_ramps = 1024, lru_cache(maxsize=256)(_sparse_ramps)


class _LargestGaps(Separation):
    """The largest gaps between the two CDFs, in either direction.

    Noise lifts the maximum of a smooth curve more than it lifts a point mass. In theory `power`
    tends to 4/3 for the first and is 2 for the second; the subclasses' values suit bins of 20
    to 500 rows.
    """

    degree, ceiling, rank_based = 1, 1.0, True

    def __init__(self, y: Variable) -> None:
        super().__init__(y)
        self._ranks = upper_ranks(y)
        self._known_cdfs: dict[bytes, tuple[Array, Array, Array]] = {}
        self._weighted = None if y.weights is None else WeightedCDF(y)
        if y.ties is not None:
            masses = run_shares(y)
            discreteness = float(masses @ np.minimum(10 * masses, 1))
            self.power += (TotalVariation.power - self.power) * discreteness
            self._ties_at_rank = np.zeros(y.size + 1)
            self._ties_at_rank[y.ties[1:]] = np.diff(y.ties)

    def gaps(self, bins: Partition) -> tuple[Array, Array]:
        """By bin, how far its CDF rises above the overall one, and how far it falls below.

        The first peaks at one of the bin's own points, and the second just before one.
        """
        n, starts = self.y.size, bins.edges[:-1]
        if (overall := self._weighted) is not None:
            places, steps, own = overall.within(bins)
            rises, falls = own - overall.through[places], overall.below[places] - own + steps
            return np.maximum.reduceat(rises, starts), np.maximum.reduceat(falls, starts)
        if isinstance(bins, SparsePartition):
            return self._sparse_gaps(bins)
        offsets, ramp, steps = self._own_cdfs(bins)
        ranks = bins.sort_within(self._ranks, offsets)
        gap = ramp - ranks
        above = np.maximum.reduceat(gap, starts)
        if self.y.ties is not None:
            gap += self._ties_at_rank.take(ranks)
        return above / n, (steps - np.minimum.reduceat(gap, starts)) / n

    def _sparse_gaps(self, bins: SparsePartition) -> tuple[Array, Array]:
        """The zeros' CDF and that of all other rows lie on opposite sides, in proportion."""
        ranks, n = self._ranks.take(bins.other_rows), self.y.size
        find = _shared_sparse_ramps if len(ranks) <= _MOST_SHARED_STORED else _sparse_ramps
        edges = tuple(bins.edges.tolist())
        offsets, ramp, starts, steps, picks, factors = find(edges, bins.zeros_bin)
        ranks = np.concatenate([ranks, ranks]) + offsets
        ranks.sort()
        gap = ramp - ranks
        above = np.maximum.reduceat(gap, starts)
        gap += 1 if self.y.ties is None else self._ties_at_rank.take(ranks - offsets)
        found = np.concatenate([above, steps - np.minimum.reduceat(gap, starts)])
        rises, falls = found.take(picks) * (factors / n)
        return rises, falls

    def _own_cdfs(self, bins: Partition) -> tuple[Array, Array, Array]:
        if (known := self._known_cdfs.get(key := bins.edges.tobytes())) is None:
            find = _shared_ramps if self.y.size <= _MOST_SHARED_ROWS else _ramps
            if len(self._known_cdfs) >= 4:  # one for each resolution of an untied column
                self._known_cdfs = {}
            known = self._known_cdfs[key] = find(tuple(bins.edges.tolist()), self.y.ties is None)
        return known

    def _noise_share(self, bins: Partition) -> float:
        if not self.y.sampling.quasi_random:
            return 1.0
        return min(_ROUGHNESS_FACTOR * self.meter.range_share(bins), 1.0)

    def _plain(self, bins: Partition) -> float:
        return float(self(bins).dot(bins.shares))

    def refine(self, plain: float, bins: Partition, x: Variable) -> Corrected:
        """Wide bins suit a weak effect, which drowns in noise, and narrow ones a strong effect."""
        usual = self.correct(plain, bins)
        if usual.value < _STRONG * self.ceiling:
            return self._weak(plain, bins, x, usual)
        return self._strong(plain, bins, x, usual)

    def _weak(self, plain: float, bins: Partition, x: Variable, usual: Corrected) -> Corrected:
        if usual.high == 0 or len(bins) < 2 * _WIDENING:  # wider bins would find nothing either
            return usual
        fine = self.correct(plain, bins, 1.0) if usual.value else usual
        wide = bins.derived(
            "wide", lambda: partition(x, with_parity(len(bins) / _WIDENING, x.size))
        )
        coarse = self.correct(self._plain(wide), wide, 1.0)
        return Corrected(usual.excess, *map(max, fine[1:], coarse[1:]))

    def _strong(self, plain: float, bins: Partition, x: Variable, usual: Corrected) -> Corrected:
        """Halve the bins in two ways: side by side, and interleaved. Both add the same noise."""
        interleaved = self._plain(bins.derived("interleaved", lambda: interleaved_halves(bins, x)))
        halves = bins.derived("halves", lambda: partition(x, with_parity(2 * len(bins), x.size)))
        blur = self._plain(halves) - interleaved
        regained = _BLUR_WEIGHT * (usual.value / self.ceiling) ** 2 * blur
        value = lowest = plain - _NOISE_WEIGHT * (interleaved - plain) + regained
        if x.sampling.quasi_random:
            value = usual.value + regained
            lowest = min(value, value + self._noise_share(bins) ** 2 * (lowest - value))
        reach = abs(blur) / 2 + self._floor(bins)[1]
        ends = lowest - reach, value, value + reach
        return Corrected(usual.excess, *np.clip(ends, 0, self.ceiling).tolist())


class LargestGap(_LargestGaps):
    power = _KS_POWER

    def __init__(self, y: Variable) -> None:
        super().__init__(y)
        self.ceiling = 0.75
        if y.ties is not None:
            ends = y.cumulative_weights[y.ties] / y.size
            self.ceiling = float(np.diff(ends) @ np.maximum(ends[:-1], 1 - ends[1:]))

    def __call__(self, bins: Partition) -> Array:
        return np.maximum(*self.gaps(bins))


class GapRange(_LargestGaps):
    power = _KUIPER_POWER

    def __init__(self, y: Variable) -> None:
        super().__init__(y)
        if y.ties is not None:
            self.ceiling = 1 - np.sum(run_shares(y) ** 2)

    def __call__(self, bins: Partition) -> Array:
        return np.add(*self.gaps(bins))
