"""How far y's distribution in a bin lies from the whole, and how far it does by chance."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np

from ....core import (
    Array,
    GroupShuffles,
    Partition,
    RowGroups,
    SparsePartition,
    Variable,
    cached_property,
)
from ._cutting import paired_bins, untied_edges, usual_bins
from ._quasi_random import NoiseMeter

# The floor's own error is then a third of the noise in the estimate that it corrects.
_SHUFFLES = 8
# A floor that is kept for later fits can afford more, up to this many values in all.
_MOST_SHARED_SHUFFLES, _SHARED_VALUES = 32, 2**16
# A limit on memory: their keys take a few MB.
_MOST_FLOORS = 4096
# 1 would do for a loss in proportion to the bins' width. In long tails it shrinks more slowly.
_BLUR_FACTOR = 2.5


def fixed_shuffles(n: int, count: int) -> list[Array]:
    """The same permutations on every call, so that a measure that uses them is deterministic."""
    rng = np.random.default_rng(n)
    return [rng.permutation(n) for _ in range(count)]


def canonical_order(y: Variable) -> Array:
    """The rows by value; classes by their size, so that their names do not matter."""
    if not y.categorical:
        return y.order
    sizes = np.diff(y.run_edges)
    return y.order[np.argsort(sizes.repeat(sizes), kind="stable")]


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
        True says that only the ranks of y matter, so that outputs without ties share one floor.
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
    _n_shuffles, _reach = _SHUFFLES, 1.0

    def __init__(self, y: Variable) -> None:
        if y.categorical and not self.takes_classes:
            raise ValueError(
                f"{type(self).__name__} needs numbers, and y holds class labels. Pass a numeric y, "
                "or set takes_classes = True if the distance does not depend on their order."
            )
        self.y = y
        self._chance: dict[int, Array] = {}
        self._chance_by_group: dict[tuple[int, bool], tuple[float, float]] = {}

    def __call__(self, bins: Partition) -> Array:
        raise NotImplementedError

    @cached_property
    def _shuffles(self) -> list[Array]:
        # Each shuffle and its mirror image, so that reversing y leaves the floor as it was.
        order = canonical_order(self.y).astype(np.int32)
        return [
            rows[s]
            for s in fixed_shuffles(self.y.size, self._n_shuffles)
            for rows in (order, order[::-1])
        ]

    @cached_property
    def _nearly_untied(self) -> bool:
        ties = self.y.ties
        return (
            self.y.weights is None
            and not self.y.categorical
            and (ties is None or np.diff(ties).max() <= 2 + self.y.size / 1000)
        )

    def with_floors_of(self, other: Self) -> Self:
        """Share the simulated floors of the same y under weights that are much alike."""
        self._chance, self._chance_by_group = other._chance, other._chance_by_group
        return self

    def by_chance(self, n_bins: int) -> Array:
        """The mean and standard deviation of the distance in one of so many random bins."""
        if n_bins not in self._chance:
            kind: Any = type(self)
            shared = self.rank_based and self._nearly_untied and self.y.size >= 100
            self._chance[n_bins] = (
                _untied_chance(kind, self.y.size, n_bins) if shared else self._simulate(n_bins)
            )
        return self._chance[n_bins]

    def _simulate(self, n_bins: int) -> Array:
        edges, weights = untied_edges(self.y.size, n_bins), self.y.weights
        shuffled = [Partition(order, edges, weights=weights) for order in self._shuffles]
        draws = np.array([self(bins) for bins in shuffled])
        if weights is None:
            return np.array([draws.mean(axis=0) @ np.diff(edges) / self.y.size, draws.std()])
        # Bins of one size differ in their noise, so each is scaled to what equal weights give.
        shares, ratios = np.array([[bins.shares, bins.noise_ratios] for bins in shuffled]).swapaxes(
            0, 1
        )
        scales = (ratios / (n_bins - 1)) ** (self.degree / 2)
        mean = np.sum(shares * draws) / np.sum(shares * scales)
        squares = np.sum((shares * (draws - mean * scales)) ** 2) / np.sum((shares * scales) ** 2)
        return np.array([mean, np.sqrt(squares)])

    def _noise_in_groups(self, bins: Partition, groups: RowGroups) -> tuple[float, float]:
        """From shuffles of whole groups, which the shuffled copies of an input then share."""
        if (key := (len(bins), bins.ordered)) not in self._chance_by_group:
            labels, rng = bins.labels(), np.random.default_rng(len(groups))
            shuffles = GroupShuffles(Variable(labels.astype(float)), groups)
            shuffled = (
                Partition.of(labels[shuffles.sources_elsewhere(rng)], bins.weights)
                for _ in range(_SHUFFLES)
            )
            draws = np.array([self(each) @ each.shares for each in shuffled])
            self._chance_by_group[key] = float(draws.mean()), float(draws.std(ddof=1))
        return self._chance_by_group[key]

    def noise(self, bins: Partition) -> tuple[float, float]:
        """The mean and standard deviation of the plain estimate for an input with no effect."""
        n, sizes = self.y.size, bins.sizes
        if (groups := self.y.sampling.groups) is not None:
            return self._noise_in_groups(bins, groups)
        if bins.weights is None and sizes.max() <= 1.05 * sizes.min() + 1:
            mean, deviation = self.by_chance(len(bins))
            return float(mean), float(deviation / np.sqrt(len(bins)))
        # Unequal bins: interpolate between equal partitions, in units of the standard error.
        octaves = np.log2(bins.noise_ratios + 1).clip(min=1)
        counts = np.unique(np.minimum(2 ** np.concatenate([octaves // 1, np.ceil(octaves)]), n))
        known = np.array([self.by_chance(int(count)) for count in counts]).T
        known /= (counts - 1) ** (self.degree / 2)
        weights = bins.shares * bins.noise_ratios ** (self.degree / 2)
        means, deviations = (weights * np.interp(octaves, np.log2(counts), row) for row in known)
        return float(means.sum()), float(np.linalg.norm(deviations))

    @cached_property
    def meter(self) -> NoiseMeter:
        return NoiseMeter(self.y)

    def _noise_share(self, bins: Partition) -> float:
        """The share of the floor of random rows that these bins have."""
        return 1.0

    @cached_property
    def _floors(self) -> dict[bytes, tuple[float, float]]:
        return {}

    def _floor(self, bins: Partition) -> tuple[float, float]:
        """The floor and its standard deviation. Columns with equal bins share them."""
        shared = self.y.sampling.is_simple and bins.ordered and len(self._floors) < _MOST_FLOORS
        if shared and (known := self._floors.get(bins.edges.tobytes())):
            return known
        mean, deviation = self.noise(bins)
        found = mean + bins.surplus(usual_bins(self.y.effective_size)) * deviation, deviation
        if shared:
            self._floors[bins.edges.tobytes()] = found
        return found

    def correct(self, plain: float, bins: Partition, margin: float = 0.0) -> Corrected:
        """Take the noise floor, raised by `margin` standard deviations, out of a plain estimate.

        The low and high values are for the estimate less and plus `_reach` standard deviations.
        """
        (floor, deviation), share = self._floor(bins), self._noise_share(bins)
        excess, reach = self._excess(plain, share * floor), self._reach * deviation
        middle = self._excess(plain, share * (floor + margin * deviation)) if margin else excess
        if self.y.sampling.balanced and bins.source is None:
            # The other inputs add no noise to a grid's levels. Only a noisy y has a floor there.
            exact = self._root(self._excess(plain, 0.0))
            return Corrected(excess, self._root(excess), exact, exact)
        if self.y.sampling.quasi_random and bins.source is None:  # so its noise was not measured
            high = self._excess(plain, floor / 2)
        else:
            high = self._excess(plain + reach, share * floor)
        if middle <= 0:
            return Corrected(excess, 0.0, 0.0, self._root(high))
        low, value = self._root(self._excess(plain - reach, share * floor)), self._root(middle)
        return Corrected(excess, min(low, value), value, self._root(high))

    def _excess(self, plain: float, floor: float) -> float:
        power = self.power
        raised = plain**power if plain >= 0 else -((-plain) ** power)
        raised_floor = floor**power if floor >= 0 else -((-floor) ** power)
        # An input that determines y leaves no noise, so the ceiling must map to itself. The lower
        # limit keeps this from blowing up noise where chance alone nearly reaches the ceiling.
        room = 1 - raised_floor / self.ceiling**power
        return (raised - raised_floor) / (room if room > 0.5 else 0.5)

    def _root(self, excess: float) -> float:
        return 0.0 if excess <= 0 else min(excess ** (1 / self.power), self.ceiling)

    def refine(self, plain: float, bins: Partition, x: Variable) -> Corrected:
        """`correct`, where the measure is free to cut x into other bins as well."""
        return self.allow_for_blur(plain, bins)

    def allow_for_blur(self, plain: float, bins: Partition) -> Corrected:
        """`correct`, with a high value that allows for the change of y's law within a bin.

        What bins of twice the width lose against these, these may lose against no bins at all.
        """
        found = self.correct(plain, bins)
        if found.low == 0 or len(bins) < 4:
            return found
        wide = bins.derived("paired", lambda: paired_bins(bins))
        lost = found.value - self.correct(float(self(wide) @ wide.shares), wide).value
        return found._replace(high=min(found.high + _BLUR_FACTOR * max(lost, 0), self.ceiling))


@lru_cache(maxsize=256)
def _untied_chance(kind: Callable[[Variable], Separation], n: int, n_bins: int) -> Array:
    separation = kind(Variable(np.arange(float(n))))
    separation._n_shuffles = min(max(_SHARED_VALUES // n, _SHUFFLES), _MOST_SHARED_SHUFFLES)
    return separation._simulate(n_bins)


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
