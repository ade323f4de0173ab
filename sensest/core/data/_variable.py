"""One column of data with its sort order, which subsamples and shuffles inherit."""

import math
from collections.abc import Sequence
from copy import copy
from typing import TypeAlias

import numpy as np
from scipy.special import gammaln

from ..utils import Array, cached_property
from ._sampling import Sampling

# A double has 52 bits of fraction, and a float32 has 23.
_SPARE_BITS = 2**29
# Measured: below this many doubles, packing them costs what it gains.
_FEWEST_PACKED = 4096


def _packed_order(values: Array) -> Array:
    """The order of finite values, but for their last few bits. These carry each one's row, since
    sort is several times faster than argsort."""
    keys, mask = values.astype(np.float64), (1 << len(values).bit_length()) - 1
    rows = keys.view(np.int64)
    rows &= ~mask
    rows |= np.arange(len(values))
    keys.sort()
    rows &= mask
    return rows


class Rows:
    """A choice among `n_total` rows, in ascending order, possibly with repeats."""

    def __init__(self, index: Array, n_total: int, *, repeats: bool = False) -> None:
        self.index, self.n_total, self.repeats = index, n_total, repeats

    @classmethod
    def where(cls, mask: Array) -> "Rows":
        return cls(np.flatnonzero(mask), len(mask))

    @cached_property
    def position(self) -> Array:
        """Each original row's place among the chosen ones, or -1."""
        position = np.full(self.n_total, -1)
        position[self.index] = np.arange(len(self.index))
        return position


class Variable:
    """The values of one input or output. Categories are codes, and NaN is a missing value.

    Examples
    --------
    >>> import numpy as np
    >>> from sensest.core import Variable
    >>> x = Variable(np.array([7.0, 2.0, 7.0, 5.0]))
    >>> x.sorted_values, x.midranks()
    (array([2., 5., 7., 7.]), array([0.75 , 0.125, 0.75 , 0.375]))
    """

    sampling = Sampling()
    #: The value above all others that stands for a missing one, under `nan_policy="keep"`.
    missing_value: float | None = None

    def __init__(
        self, values: Array, *, categorical: bool = False, order: Array | None = None
    ) -> None:
        self.__dict__["values"] = values
        if order is not None:
            self.__dict__["order"] = order
        self.categorical = categorical
        self.size = len(values)

    @cached_property
    def values(self) -> Array:
        raise NotImplementedError  # set by __init__; a derived variable computes it on demand

    @property
    def members(self) -> Sequence["Variable"]:
        return (self,)

    @property
    def weights(self) -> Array | None:
        """Each row's weight, with mean 1. None if they are equal."""
        return self.sampling.weights

    @property
    def effective_size(self) -> int:
        """The number of independent rows of equal weight that would tell as much."""
        return min(max(round(self.size / self.sampling.inflation), 2), self.size)

    @cached_property
    def cumulative_weights(self) -> Array:
        """The weight before each place in the sorted order, from 0 up to `size`."""
        if self.weights is None:
            return np.arange(self.size + 1)
        return np.concatenate([[0], self.weights.take(self.order).cumsum()])

    @property
    def n_missing(self) -> int:
        """How many rows, the last in `order`, hold `missing_value`."""
        if self.missing_value is None:
            return 0
        return self.size - int(np.searchsorted(self.sorted_values, self.missing_value))

    def sampled(self, sampling: Sampling) -> "Variable":
        """The same values, in rows that were sampled so."""
        if sampling is self.sampling or (sampling.is_plain and self.sampling.is_plain):
            return self
        twin = copy(self)
        twin.sampling = sampling
        vars(twin).pop("cumulative_weights", None)
        return twin

    def with_missing_as_value(self) -> "Variable":
        """NaN becomes one more category, or a number as far above the rest as they are wide."""
        if not (missing := self.missing()).any():
            return self
        present = self.values[~missing].astype(np.float64)
        low, high = (present.min(), present.max()) if len(present) else (0.0, 0.0)
        with np.errstate(over="ignore"):
            gap = high + (1 if self.categorical else max(high - low, 1e-9 * abs(high)) or 1)
        gap = min(gap, np.finfo(float).max)
        filled = Variable(
            np.where(missing, np.float64(gap), self.values), categorical=self.categorical
        )
        filled.missing_value = None if self.categorical else float(gap)
        return filled

    @cached_property
    def order(self) -> Array:
        """The rows from the smallest value to the largest."""
        values = self.values
        single = values.dtype == np.float32
        fewest = 1 if single else _FEWEST_PACKED
        if not (fewest <= self.size < _SPARE_BITS and np.isfinite(values).all()):
            return np.argsort(values)
        order = _packed_order(values)
        if single:  # as a double it has low bits to spare
            return order
        ordered = values.take(order)
        if misplaced := np.count_nonzero(ordered[1:] < ordered[:-1]):
            mended = np.argsort(ordered, kind="stable" if misplaced < self.size // 64 else None)
            order, ordered = order.take(mended), ordered.take(mended)
        vars(self)["sorted_values"] = ordered
        return order

    @cached_property
    def sorted_values(self) -> Array:
        order = self.order  # finding it may have found these too
        return (
            vars(self)["sorted_values"]
            if "sorted_values" in vars(self)
            else self.values.take(order)
        )

    @cached_property
    def ties(self) -> Array | None:
        """The edges, in sorted order, of the runs of equal values; None if all values differ."""
        is_edge = np.ones(self.size + 1, dtype=bool)
        np.not_equal(self.sorted_values[1:], self.sorted_values[:-1], out=is_edge[1:-1])
        return None if is_edge.all() else np.flatnonzero(is_edge)

    @property
    def run_edges(self) -> Array:
        """`ties`, spelled out even where each run is a single row."""
        return np.arange(self.size + 1) if self.ties is None else self.ties

    @property
    def is_constant(self) -> bool:
        return self.size < 2 or (self.ties is not None and len(self.ties) == 2)

    @property
    def least_pvalue(self) -> float:
        """The chance that a shuffle changes nothing, which no permutation test can go below."""
        ties = 0.0 if self.ties is None else gammaln(np.diff(self.ties) + 1).sum()
        return math.exp(ties - math.lgamma(self.size + 1))

    def missing(self) -> Array:
        return np.isnan(self.values)

    def unsort(self, in_sorted_order: Array) -> Array:
        """Put one value for each place in the sorted order back into row order."""
        by_row = np.empty_like(in_sorted_order)
        by_row[self.order] = in_sorted_order
        return by_row

    def midranks(self) -> Array:
        """Ranks scaled into (0, 1), by weight. Equal values share the middle of their run."""
        edges = self.run_edges
        ends = edges if self.weights is None else self.cumulative_weights[edges]
        return self.unsort(np.repeat((ends[:-1] + ends[1:]) / (2 * self.size), np.diff(edges)))

    @cached_property
    def centred_ranks(self) -> Array:
        """`midranks` about 0, whatever the weights."""
        return self.sampled(Sampling()).midranks() - 0.5

    def take(self, rows: Rows) -> "Variable":
        """Some rows, with no `sampling` of their own yet."""
        if not rows.repeats:
            return _Subsample(self, rows)
        taken = Variable(self.values.take(rows.index), categorical=self.categorical)
        taken.missing_value = self.missing_value
        return taken

    @cached_property
    def dominant(self) -> slice | None:
        """The places in the sorted order of a value that nine rows in ten have, if there is one."""
        if self.ties is None:
            return None
        run = int((self.ties[1:] - self.ties[:-1]).argmax())
        start, stop = self.ties[run : run + 2].tolist()
        return slice(start, stop) if 10 * (stop - start) >= 9 * self.size else None

    def moved(self, rows: Array) -> "Variable":
        """A shuffle that puts all values but the `dominant` one in these rows, in their order."""
        assert self.dominant is not None
        below, above = np.split(rows, [self.dominant.start])
        return self.shuffle(np.concatenate([below, np.delete(np.arange(self.size), rows), above]))

    def shuffle(self, permutation: Array) -> "Variable":
        """The same values, with the i-th smallest moved to row `permutation[i]`."""
        return _Shuffled(self, permutation)


class _Subsample(Variable):
    """Some rows of a variable. Its order is filtered from the parent's, with no new sort."""

    def __init__(self, parent: Variable, rows: Rows) -> None:
        self._parent, self._rows = parent, rows
        self.categorical, self.size = parent.categorical, len(rows.index)
        self.missing_value = parent.missing_value

    @cached_property
    def values(self) -> Array:
        return self._parent.values.take(self._rows.index)

    @cached_property
    def order(self) -> Array:
        position = self._rows.position.take(self._parent.order)
        return position.compress(position >= 0)

    @cached_property
    def ties(self) -> Array | None:
        return None if self._parent.ties is None else super().ties


class _Shuffled(Variable):
    def __init__(self, parent: Variable, permutation: Array) -> None:
        self.categorical, self.size = parent.categorical, parent.size
        self.missing_value = parent.missing_value
        self.__dict__.update(
            order=permutation, sorted_values=parent.sorted_values, ties=parent.ties
        )

    @cached_property
    def values(self) -> Array:
        return self.unsort(self.sorted_values)


class FeatureGroup:
    """Several variables that count as one."""

    def __init__(self, members: Sequence[Variable]) -> None:
        self.members = members
        self.size = members[0].size

    @property
    def is_constant(self) -> bool:
        return all(member.is_constant for member in self.members)

    @property
    def least_pvalue(self) -> float:
        return min(member.least_pvalue for member in self.members)

    def missing(self) -> Array:
        return np.any([member.missing() for member in self.members], axis=0)

    @property
    def sampling(self) -> Sampling:
        return self.members[0].sampling

    def sampled(self, sampling: Sampling) -> "FeatureGroup":
        return FeatureGroup([member.sampled(sampling) for member in self.members])

    def with_missing_as_value(self) -> "FeatureGroup":
        return FeatureGroup([member.with_missing_as_value() for member in self.members])

    def take(self, rows: Rows) -> "FeatureGroup":
        return FeatureGroup([member.take(rows) for member in self.members])

    def shuffle(self, permutation: Array) -> "FeatureGroup":
        return self.take(Rows(permutation, self.size, repeats=True))


Factor: TypeAlias = Variable | FeatureGroup


def standardize(values: Array, weights: Array | None = None) -> tuple[Array, float]:
    """Centre and scale finite values to variance 1, without overflow or loss to a large shift.

    Also returns the standard deviation. Constant values give zeros and 0. Weights have mean 1.
    """
    # A power of two rescales exactly, and brings every square into range.
    exponent = int(np.frexp(max(abs(float(values.max())), abs(float(values.min()))))[1])
    scaled = np.ldexp(values, -exponent, dtype=np.float64)
    scaled -= scaled[0]
    scaled -= scaled.mean() if weights is None else weights @ scaled / len(scaled)
    deviation = float(
        np.sqrt((scaled if weights is None else weights * scaled) @ scaled / len(scaled))
    )
    if deviation > 0:
        scaled /= deviation
    return scaled, float(np.ldexp(deviation, exponent))
