"""How far y's distribution in a bin lies from the whole, and how far it does by chance."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from ...core import Array, Partition, Variable, lazy
from ._binning import untied_edges, usual_bins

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

    def __init__(self, y: Variable) -> None:
        if y.categorical and not self.takes_classes:
            raise ValueError(
                f"{type(self).__name__} needs numbers, and y holds class labels. Pass a numeric y, "
                "or set takes_classes = True if the distance does not depend on their order."
            )
        self.y = y
        self._chance: dict[int, Array] = {}

    def __call__(self, bins: Partition) -> Array:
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
        edges = untied_edges(self.y.size, n_bins)
        draws = np.array([self(Partition(order, edges)) for order in self._shuffles])
        return np.array([draws.mean(axis=0) @ np.diff(edges) / self.y.size, draws.std()])

    def noise(self, bins: Partition) -> tuple[float, float]:
        """The mean and standard deviation of the plain estimate for an input with no effect."""
        n, sizes = self.y.size, bins.sizes
        if sizes.max() <= 1.05 * sizes.min() + 1:
            mean, deviation = self.by_chance(len(bins))
            return float(mean), float(deviation / np.sqrt(len(bins)))
        # Unequal bins: interpolate between equal partitions, in units of the standard error.
        octaves = np.log2(n / sizes).clip(min=1)
        counts = np.unique(np.minimum(2 ** np.concatenate([octaves // 1, np.ceil(octaves)]), n))
        known = np.array([self.by_chance(int(count)) for count in counts]).T
        known /= (counts - 1) ** (self.degree / 2)
        weights = bins.shares * (n / sizes - 1) ** (self.degree / 2)
        means, deviations = (weights * np.interp(octaves, np.log2(counts), row) for row in known)
        return float(means.sum()), float(np.linalg.norm(deviations))

    def correct(self, plain: float, bins: Partition) -> tuple[float, list[float]]:
        """Take the noise floor out of a plain estimate.

        Returns the excess over the floor, which may be negative, and three corrected values: for
        the estimate less one standard deviation of the noise, as it is, and plus one.
        """
        mean, deviation = self.noise(bins)
        floor = mean + bins.surplus(usual_bins(self.y.size)) * deviation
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
def _untied_chance(kind: Callable[[Variable], Separation], n: int, n_bins: int) -> Array:
    return kind(Variable(np.arange(float(n))))._simulate(n_bins)


class VarianceShare(Separation):
    """A between-bin share of a variance, whose floor is known from the analysis of variance."""

    ceiling = 1.0

    def noise(self, bins: Partition) -> tuple[float, float]:
        mean = (len(bins) - 1) / (self.y.size - 1)
        return mean, float(np.sqrt(2 * mean * (1 - mean) / (self.y.size + 1)))


class ClassFrequencies:
    """An output of unordered classes."""

    def __init__(self, y: Variable) -> None:
        levels = Partition(y.order, y.run_edges, ordered=False)
        self.labels, self.shares = levels.labels(), levels.shares
        self.variance = float(1 - self.shares @ self.shares)

    def differences(self, bins: Partition) -> Array:
        """Each bin's frequencies of y, less the overall ones."""
        return bins.count(self.labels, len(self.shares)) / bins.sizes[:, None] - self.shares


class TotalVariation(Separation):
    """Half the summed absolute differences between class frequencies."""

    power, degree, takes_classes = 2.0, 1, True

    def __init__(self, y: Variable) -> None:
        super().__init__(y)
        self._frequencies = ClassFrequencies(y)
        self.ceiling = self._frequencies.variance

    def __call__(self, bins: Partition) -> Array:
        return np.abs(self._frequencies.differences(bins)).sum(axis=1) / 2


class IndicatorVariance(VarianceShare):
    """The correlation ratio of the class indicators, taken together."""

    takes_classes = True

    def __init__(self, y: Variable) -> None:
        super().__init__(y)
        self._frequencies = ClassFrequencies(y)

    def __call__(self, bins: Partition) -> Array:
        squares = self._frequencies.differences(bins) ** 2
        return squares.sum(axis=1) / self._frequencies.variance
