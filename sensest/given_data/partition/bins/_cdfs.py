"""The distribution of y by its ranks, with or without weights."""

import numpy as np

from ....core import Array, Partition, Variable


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
        ends, sizes = y.cumulative_weights[y.run_edges] / y.size, np.diff(y.run_edges)
        #: By place, the probability of a smaller value, and of one that is no larger.
        self.below, self.through = ends[:-1].repeat(sizes), ends[1:].repeat(sizes)

    def within(self, bins: Partition) -> tuple[Array, Array, Array]:
        """Bin after bin: its places in order, their probabilities in it, and its CDF at them."""
        places = bins.sort_within(self._places)
        steps = self.masses.take(places)
        steps /= bins.spread(np.maximum(bins.sums(steps), np.finfo(float).tiny))
        totals = steps.cumsum()
        return places, steps, totals - bins.spread((totals - steps)[bins.edges[:-1]])
