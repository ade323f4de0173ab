"""How far y's distribution in a bin lies from the whole, and how far it does by chance."""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np

from ...core import (
    Array,
    GroupShuffles,
    Partition,
    RowGroups,
    SparsePartition,
    Variable,
    cached_property,
)
from ._bins import cut_into_bins, untied_edges, usual_bins

# The floor's own error is then a third of the noise in the estimate that it corrects.
_SHUFFLES = 8
# A floor that is cached for later fits can afford more shuffles, up to this many values in all.
_MOST_CACHED_SHUFFLES, _CACHED_VALUES = 32, 2**16
# The keys of so many cached floors take a few MB.
_MOST_FLOORS = 4096
# 1 would do for a loss in proportion to the bins' width. In long tails it shrinks more slowly.
_BLUR_FACTOR = 2.5
# The first cells of y are as wide as delta's smoothing, the second as the rows of a bin lie apart.
_WIDE_CELLS, _NARROW_CELLS = 8, 64
# So many shuffles give the roughness of random rows to within 2%.
_ROUGHNESS_SHUFFLES = 24


class Corrected(NamedTuple):
    """An estimate less its noise floor, between values that err low and high.

    `excess` is what a permutation test compares: it may be negative.
    """

    excess: float
    low: float
    value: float
    high: float


class Separation:
    """An output, prepared for one distance. Calling it gives that distance in each bin.

    A subclass defines `__call__`, and may set the attributes below. Its noise floor is then found
    by shuffling.

    Parameters
    ----------
    y : Variable
        Never constant, and with no missing value.

    Attributes
    ----------
    power : float, default=1
        Noise and signal add up as this power: 1 for a squared distance, 2 for a plain one.
    degree : int, default=2
        The noise in a bin grows as this power of its standard error: 2 for a squared distance, 1
        for a plain one.
    ceiling : float, default=inf
        The mean distance when the input determines y.
    rank_based : bool, default=False
        True says that only the ranks of y matter, so that outputs can share a test's shuffles.
    takes_classes : bool, default=False
        Whether y may hold class labels, which come as codes with no order.

    Examples
    --------
    >>> import numpy as np
    >>> from sensest.core import Partition, Variable
    >>> from sensest.given_data import Separation
    >>> class Shift(Separation):
    ...     power, degree = 2, 1
    ...     def __call__(self, bins):
    ...         return np.abs(bins.means(self.y.values) - self.y.values.mean())
    >>> Shift(Variable(np.array([0.0, 2.0, 7.0])))(Partition(np.arange(3), np.array([0, 2, 3])))
    array([2., 4.])
    """

    power = 1.0
    degree = 2
    ceiling = np.inf
    rank_based = False
    takes_classes = False
    #: Whether it is rank-based and has no options, so that all fits to untied outputs share floors.
    _has_one_floor = False
    _n_shuffles = _SHUFFLES
    #: The low and high values are so many of the floor's standard deviations from the estimate.
    _reach = 1.0

    def __init__(self, y: Variable) -> None:
        if y.categorical and not self.takes_classes:
            raise ValueError(
                f"{type(self).__name__} needs numbers, and y holds class labels. Pass a numeric y, "
                "or set takes_classes = True if the distance does not depend on their order."
            )
        self.y = y
        self._floors: dict[bytes, tuple[float, float]] = {}
        self._noise_by_count: dict[int, Array] = {}
        self._noise_by_group: dict[tuple[int, bool], tuple[float, float]] = {}

    def __call__(self, bins: Partition) -> Array:
        raise NotImplementedError

    def mean_over(self, bins: Partition) -> float:
        """The plain estimate, which is the mean distance over the bins."""
        return float(self(bins).dot(bins.shares))

    def correct(self, plain: float, bins: Partition, margin: float = 0.0) -> Corrected:
        """Take the noise floor, raised by `margin` standard deviations, out of a plain estimate."""
        floor, deviation = self._floor(bins)
        share = self._noise_share(bins)
        excess = self._excess(plain, share * floor)
        if self.y.sampling.balanced and bins.source is None:
            # The other inputs add no noise to a grid's levels. Only a noisy y has a floor there.
            exact = self._root(self._excess(plain, 0.0))
            return Corrected(excess, self._root(excess), exact, exact)
        reach = self._reach * deviation
        if self.y.sampling.quasi_random and bins.source is None:
            # The noise of levels cannot be measured, and may be far below that of random rows.
            high = self._root(self._excess(plain, floor / 2))
        else:
            high = self._root(self._excess(plain + reach, share * floor))
        middle = self._excess(plain, share * (floor + margin * deviation)) if margin else excess
        if middle <= 0:
            return Corrected(excess, 0.0, 0.0, high)
        low = self._root(self._excess(plain - reach, share * floor))
        value = self._root(middle)
        return Corrected(excess, min(low, value), value, high)

    def _excess(self, plain: float, floor: float) -> float:
        """(plain^p - floor^p) / (1 - (floor / ceiling)^p), for the `power` p."""
        raised = math.copysign(abs(plain) ** self.power, plain)
        raised_floor = math.copysign(abs(floor) ** self.power, floor)
        # An input that determines y leaves no noise, so the ceiling must map to itself. The lower
        # limit keeps this from blowing up noise where chance alone nearly reaches the ceiling.
        room = 1 - raised_floor / self.ceiling**self.power
        return (raised - raised_floor) / (room if room > 0.5 else 0.5)

    def _root(self, excess: float) -> float:
        return 0.0 if excess <= 0 else min(excess ** (1 / self.power), self.ceiling)

    def allow_for_blur(self, plain: float, bins: Partition) -> Corrected:
        """`correct`, with a high value that allows for the change of y's law within a bin.

        What bins of twice the width lose against these, these may lose against no bins at all.
        """
        found = self.correct(plain, bins)
        if found.low == 0 or len(bins) < 4:
            return found
        wide = bins.derived("paired", lambda: _joined_in_pairs(bins))
        lost = found.value - self.correct(self.mean_over(wide), wide).value
        return found._replace(high=min(found.high + _BLUR_FACTOR * max(lost, 0), self.ceiling))

    def refine(self, plain: float, bins: Partition, x: Variable) -> Corrected:
        """The best estimate where the measure is free to cut x into other bins as well."""
        return self.allow_for_blur(plain, bins)

    def _floor(self, bins: Partition) -> tuple[float, float]:
        """The floor and its standard deviation. Columns with equal bins share them."""
        key = bins.edges.tobytes() if self.y.sampling.is_simple and bins.ordered else None
        if key is not None and key in self._floors:
            return self._floors[key]
        mean, deviation = self.noise(bins)
        floor = mean + bins.surplus(usual_bins(self.y.effective_size)) * deviation
        if key is not None and len(self._floors) < _MOST_FLOORS:
            self._floors[key] = floor, deviation
        return floor, deviation

    def _noise_share(self, bins: Partition) -> float:
        """The share of the floor of random rows that these bins have."""
        return 1.0

    @cached_property
    def meter(self) -> "QuasiRandomNoise":
        """What measures the noise that is left in quasi-random rows."""
        return QuasiRandomNoise(self.y)

    def noise(self, bins: Partition) -> tuple[float, float]:
        """The mean and standard deviation of the plain estimate for an input with no effect."""
        if self.y.sampling.groups is not None:
            return self._noise_in_groups(bins, self.y.sampling.groups)
        if bins.weights is None and bins.sizes.max() <= 1.05 * bins.sizes.min() + 1:
            mean, deviation = self.by_chance(len(bins))
            return float(mean), float(deviation / np.sqrt(len(bins)))
        # Each unequal bin is interpolated between equal ones, in units of its standard error.
        octaves = np.log2(bins.noise_ratios + 1).clip(min=1)
        counts = 2 ** np.concatenate([np.floor(octaves), np.ceil(octaves)])
        counts = np.unique(np.minimum(counts, self.y.size))
        known = np.array([self.by_chance(int(count)) for count in counts]).T
        known /= (counts - 1) ** (self.degree / 2)
        weights = bins.shares * bins.noise_ratios ** (self.degree / 2)
        means, deviations = (weights * np.interp(octaves, np.log2(counts), row) for row in known)
        return float(means.sum()), float(np.linalg.norm(deviations))

    def by_chance(self, n_bins: int) -> Array:
        """The mean and standard deviation of the distance in one of so many random, equal bins."""
        if n_bins not in self._noise_by_count:
            if self._has_one_floor and _is_nearly_untied(self.y):
                kind: Any = type(self)
                self._noise_by_count[n_bins] = _untied_noise(kind, self.y.size, n_bins)
            else:
                self._noise_by_count[n_bins] = self._simulate(n_bins)
        return self._noise_by_count[n_bins]

    @cached_property
    def _shuffles(self) -> list[Array]:
        """Each shuffle and its mirror image, so that reversing y leaves the floor as it was."""
        order = canonical_order(self.y).astype(np.int32)
        shuffles = fixed_shuffles(self.y.size, self._n_shuffles)
        return [rows[shuffle] for shuffle in shuffles for rows in (order, order[::-1])]

    def _simulate(self, n_bins: int) -> Array:
        edges = untied_edges(self.y.size, n_bins)
        shuffled = [Partition(order, edges, weights=self.y.weights) for order in self._shuffles]
        draws = np.array([self(bins) for bins in shuffled])
        if self.y.weights is None:
            return np.array([draws.mean(axis=0) @ np.diff(edges) / self.y.size, draws.std()])
        # Bins of one size differ in their noise, so each is scaled to what equal weights give.
        shares = np.array([bins.shares for bins in shuffled])
        ratios = np.array([bins.noise_ratios for bins in shuffled])
        scales = (ratios / (n_bins - 1)) ** (self.degree / 2)
        mean = np.sum(shares * draws) / np.sum(shares * scales)
        variance = np.sum((shares * (draws - mean * scales)) ** 2) / np.sum((shares * scales) ** 2)
        return np.array([mean, np.sqrt(variance)])

    def _noise_in_groups(self, bins: Partition, groups: RowGroups) -> tuple[float, float]:
        """From shuffles of whole groups, which the shuffled copies of an input then share."""
        key = len(bins), bins.ordered
        if key not in self._noise_by_group:
            labels = bins.labels()
            shuffles = GroupShuffles(Variable(labels.astype(float)), groups)
            rng = np.random.default_rng(len(groups))
            draws = [
                self.mean_over(Partition.of(labels[shuffles.sources_elsewhere(rng)], bins.weights))
                for _ in range(_SHUFFLES)
            ]
            self._noise_by_group[key] = float(np.mean(draws)), float(np.std(draws, ddof=1))
        return self._noise_by_group[key]

    def with_floors_of(self, other: Self) -> Self:
        """Share the simulated floors of the same y under weights that are much alike."""
        self._noise_by_count = other._noise_by_count
        self._noise_by_group = other._noise_by_group
        return self


def fixed_shuffles(n: int, count: int) -> Iterator[Array]:
    """The same permutations on every call, so that a measure that uses them is deterministic."""
    rng = np.random.default_rng(n)
    return (rng.permutation(n) for _ in range(count))


def canonical_order(y: Variable) -> Array:
    """The rows by value; classes by their size, so that their names do not matter."""
    if not y.categorical:
        return y.order
    sizes = np.diff(y.run_edges)
    return y.order[np.argsort(sizes.repeat(sizes), kind="stable")]


def _is_nearly_untied(y: Variable) -> bool:
    if y.weights is not None or y.categorical or y.size < 100:
        return False
    return y.ties is None or np.diff(y.ties).max() <= 2 + y.size / 1000


@lru_cache(maxsize=256)
def _untied_noise(kind: Callable[[Variable], Separation], n: int, n_bins: int) -> Array:
    separation = kind(Variable(np.arange(float(n))))
    separation._n_shuffles = min(max(_CACHED_VALUES // n, _SHUFFLES), _MOST_CACHED_SHUFFLES)
    return separation._simulate(n_bins)


def _joined_in_pairs(bins: Partition) -> Partition:
    """Neighbours joined in pairs, alike from either end. The missing values stay apart."""
    edges = bins.edges[:-1] if bins.gap_bin else bins.edges
    places = np.arange(len(edges))
    kept = np.minimum(places, places[::-1]) % 2 == 0
    return bins.with_edges(np.union1d(edges[kept], bins.edges[-1]))


class QuasiRandomNoise:
    """The noise in the bins of quasi-random rows, as a share of that of random rows.

    Next to none is left for a smooth model, and all of it for a noisy one. So it is read from each
    input's own bins: a second difference over neighbours cancels the effect, and keeps the noise.
    """

    def __init__(self, y: Variable) -> None:
        self._y = y
        self._cells: dict[int, tuple[Array, int]] = {}
        self._random_roughness: dict[int, float] = {}

    def _profiles(self, bins: Partition, n_cells: int) -> Array:
        """Each bin's CDF at a few values of y, or its frequencies of the classes."""
        if n_cells not in self._cells:
            cells = cut_into_bins(self._y, n_cells)
            self._cells[n_cells] = cells.labels(), len(cells)
        shares = bins.count(*self._cells[n_cells]) / bins.masses[:, None]
        return shares if self._y.categorical else shares.cumsum(axis=1)

    def variance_share(self, bins: Partition) -> float:
        """For the variance of a smooth feature of y."""
        if not _is_measurable(bins):
            return 1.0
        profiles = self._profiles(bins, _WIDE_CELLS)
        sizes = self._y.effective_size / (bins.noise_ratios + 1)
        variances = profiles * (1 - profiles) / np.maximum(sizes - 1, 1)[:, None]
        expected = np.sum(variances[:-2] + 4 * variances[1:-1] + variances[2:])
        found = np.sum(np.diff(profiles, 2, axis=0) ** 2)
        return float(found / expected) if found < expected else 1.0

    def range_share(self, bins: Partition) -> float:
        """For the largest distance between two CDFs, which finer detail keeps higher."""
        if not _is_measurable(bins):
            return 1.0
        count = len(bins)
        if count not in self._random_roughness:
            if self._y.ties is None and self._y.weights is None:
                self._random_roughness[count] = _untied_roughness(self._y.size, count)
            else:
                self._random_roughness[count] = self._simulate(count)
        expected = self._random_roughness[count]
        return self._roughness(bins) / expected if expected else 1.0

    def _roughness(self, bins: Partition) -> float:
        differences = np.diff(self._profiles(bins, _NARROW_CELLS), 2, axis=0)
        return float(np.ptp(differences, axis=1).mean())

    def _simulate(self, n_bins: int) -> float:
        y = self._y
        edges = untied_edges(y.size, n_bins)
        shuffles = fixed_shuffles(y.size, _ROUGHNESS_SHUFFLES)
        shuffled = (Partition(y.order[each], edges, weights=y.weights) for each in shuffles)
        return float(np.mean([self._roughness(bins) for bins in shuffled]))


def _is_measurable(bins: Partition) -> bool:
    return bins.source is not None and bins.source.sampling.quasi_random and len(bins) > 3


@lru_cache(maxsize=64)
def _untied_roughness(n: int, n_bins: int) -> float:
    return QuasiRandomNoise(Variable(np.arange(float(n))))._simulate(n_bins)


def upper_ranks(y: Variable) -> Array:
    """For each row, the number of values that are at most its own."""
    if y.ties is None:
        return y.unsort(np.arange(1, y.size + 1, dtype=np.int32))
    return y.unsort(y.ties[1:].astype(np.int32).repeat(np.diff(y.ties)))


def run_shares(y: Variable) -> Array:
    """The probability of each distinct value."""
    if y.ties is None and y.weights is None:
        return np.full(y.size, 1 / y.size)
    return np.diff(y.cumulative_weights[y.run_edges]) / y.size


class WeightedCDF:
    """The CDF of y under the rows' weights. A place is a position in y's sorted order."""

    def __init__(self, y: Variable) -> None:
        self._places = y.unsort(np.arange(y.size, dtype=np.int32))
        self.masses = np.diff(y.cumulative_weights) / y.size
        ends = y.cumulative_weights[y.run_edges] / y.size
        sizes = np.diff(y.run_edges)
        #: By place, the probability of a smaller value, and of one that is no larger.
        self.below, self.through = ends[:-1].repeat(sizes), ends[1:].repeat(sizes)

    def within(self, bins: Partition) -> tuple[Array, Array, Array]:
        """Bin after bin: its places in order, their probabilities in it, and its CDF at them."""
        places = bins.sort_within(self._places)
        steps = self.masses.take(places)
        steps /= bins.spread(np.maximum(bins.sums(steps), np.finfo(float).tiny))
        totals = steps.cumsum()
        return places, steps, totals - bins.spread((totals - steps)[bins.edges[:-1]])


class ClassFrequencies:
    """An output of unordered classes."""

    def __init__(self, y: Variable) -> None:
        levels = Partition(y.order, y.run_edges, ordered=False, weights=y.weights)
        self.labels, self.shares = levels.labels(), levels.shares
        self.variance = float(1 - self.shares @ self.shares)

    def differences(self, bins: Partition) -> Array:
        """Each bin's frequencies of y, less the overall ones."""
        if isinstance(bins, SparsePartition):
            counts = bins.others.count(self.labels, len(self.shares))
            counts = bins.with_zeros(counts, self.shares * len(self.labels) - counts.sum(axis=0))
        else:
            counts = bins.count(self.labels, len(self.shares))
        return counts / bins.masses[:, None] - self.shares


class TotalVariation(Separation):
    """Half the summed absolute differences between class frequencies."""

    power, degree, takes_classes = 2.0, 1, True

    def __init__(self, y: Variable) -> None:
        super().__init__(y)
        self._frequencies = ClassFrequencies(y)
        self.ceiling = self._frequencies.variance

    def _noise_share(self, bins: Partition) -> float:
        return math.sqrt(self.meter.variance_share(bins))

    def __call__(self, bins: Partition) -> Array:
        return np.abs(self._frequencies.differences(bins)).sum(axis=1) / 2
