"""How far y's distribution in a class lies from the whole, and how far it does by chance."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from ...core import Array, Partition, Variable, lazy
from ._binning import untied_edges, usual_classes

# The floor's own error is then a third of the noise in the estimate that it corrects.
_SHUFFLES = 8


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


class Separation:
    """An output, prepared for one distance. Calling it gives that distance in each class."""

    #: Noise and signal add up as this power. 1 for a squared distance.
    power = 1.0
    #: The noise in a class grows as this power of its standard error. 2 for a squared distance.
    degree = 2
    #: The mean distance when the input determines y.
    ceiling = 1.0
    #: Whether only the ranks of y matter, so that all outputs without ties have one floor.
    rank_based = True

    def __init__(self, y: Variable) -> None:
        self.y = y
        self._chance: dict[int, Array] = {}

    def __call__(self, classes: Partition) -> Array:
        raise NotImplementedError

    @lazy
    def _shuffles(self) -> list[Array]:
        # Each shuffle and its mirror image, so that reversing y leaves the floor as it was.
        order = canonical_order(self.y)
        return [
            rows[s] for s in fixed_shuffles(self.y.size, _SHUFFLES) for rows in (order, order[::-1])
        ]

    @lazy
    def _nearly_untied(self) -> bool:
        ties = self.y.ties
        return not self.y.categorical and (
            ties is None or np.diff(ties).max() <= 2 + self.y.size / 1000
        )

    def by_chance(self, n_classes: int) -> Array:
        """The mean and standard deviation of the distance in one of so many random classes."""
        if n_classes not in self._chance:
            kind: Any = type(self)
            shared = self.rank_based and self._nearly_untied and self.y.size >= 100
            self._chance[n_classes] = (
                _untied_chance(kind, self.y.size, n_classes)
                if shared
                else self._simulate(n_classes)
            )
        return self._chance[n_classes]

    def _simulate(self, n_classes: int) -> Array:
        edges = untied_edges(self.y.size, n_classes)
        draws = np.array([self(Partition(order, edges)) for order in self._shuffles])
        return np.array([draws.mean(axis=0) @ np.diff(edges) / self.y.size, draws.std()])

    def noise(self, classes: Partition) -> tuple[float, float]:
        """The mean and standard deviation of the plain estimate for an input with no effect."""
        n, sizes = self.y.size, classes.sizes
        if sizes.max() <= 1.05 * sizes.min() + 1:
            mean, deviation = self.by_chance(len(classes))
            return float(mean), float(deviation / np.sqrt(len(classes)))
        # Unequal classes: interpolate between equal partitions, in units of the standard error.
        octaves = np.log2(n / sizes).clip(min=1)
        counts = np.unique(np.minimum(2 ** np.concatenate([octaves // 1, np.ceil(octaves)]), n))
        known = np.array([self.by_chance(int(count)) for count in counts]).T
        known /= (counts - 1) ** (self.degree / 2)
        weights = classes.shares * (n / sizes - 1) ** (self.degree / 2)
        means, deviations = (weights * np.interp(octaves, np.log2(counts), row) for row in known)
        return float(means.sum()), float(np.linalg.norm(deviations))

    def correct(self, plain: float, classes: Partition) -> tuple[float, list[float]]:
        """Take the noise floor out of a plain estimate.

        Returns the excess over the floor, which may be negative, and three corrected values: for
        the estimate less one standard deviation of the noise, as it is, and plus one.
        """
        mean, deviation = self.noise(classes)
        floor = mean + classes.surplus(usual_classes(self.y.size)) * deviation
        *raised, raised_floor = (
            math.copysign(abs(value) ** self.power, value)
            for value in (plain - deviation, plain, plain + deviation, floor)
        )
        # An input that determines y leaves no noise, so the ceiling must map to itself. The lower
        # limit keeps this from blowing up noise where chance alone nearly reaches the ceiling.
        room = max(1 - raised_floor / self.ceiling**self.power, 0.5)
        excess = [(value - raised_floor) / room for value in raised]
        return excess[1], [
            min(max(value, 0.0) ** (1 / self.power), self.ceiling) for value in excess
        ]


@lru_cache(maxsize=256)
def _untied_chance(kind: Callable[[Variable], Separation], n: int, n_classes: int) -> Array:
    return kind(Variable(np.arange(float(n))))._simulate(n_classes)


class VarianceShare(Separation):
    """A between-class share of a variance, whose floor is known from the analysis of variance."""

    def noise(self, classes: Partition) -> tuple[float, float]:
        mean = (len(classes) - 1) / (self.y.size - 1)
        return mean, float(np.sqrt(2 * mean * (1 - mean) / (self.y.size + 1)))


class ClassFrequencies:
    """An output of unordered classes."""

    def __init__(self, y: Variable) -> None:
        levels = Partition(y.order, y.run_edges, ordered=False)
        self.labels, self.shares = levels.labels(), levels.shares
        self.variance = float(1 - self.shares @ self.shares)

    def differences(self, classes: Partition) -> Array:
        """Each class's frequencies of y, less the overall ones."""
        return classes.count(self.labels, len(self.shares)) / classes.sizes[:, None] - self.shares


class TotalVariation(Separation):
    """Half the summed absolute differences between class frequencies."""

    power, degree = 2.0, 1

    def __init__(self, y: Variable) -> None:
        super().__init__(y)
        self._frequencies = ClassFrequencies(y)
        self.ceiling = self._frequencies.variance

    def __call__(self, classes: Partition) -> Array:
        return np.abs(self._frequencies.differences(classes)).sum(axis=1) / 2


class IndicatorVariance(VarianceShare):
    """The correlation ratio of the class indicators, taken together."""

    def __init__(self, y: Variable) -> None:
        super().__init__(y)
        self._frequencies = ClassFrequencies(y)

    def __call__(self, classes: Partition) -> Array:
        squares = self._frequencies.differences(classes) ** 2
        return squares.sum(axis=1) / self._frequencies.variance
