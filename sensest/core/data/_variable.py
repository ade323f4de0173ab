"""One column of data: how its rows were sampled, its sort order, and its bins.

Subsamples and shuffles of a `Variable` inherit its sort order, so that they need no new sort.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from copy import copy
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, TypeAlias

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import gammaln

from ..utils import Array, cached_property

# A double has 52 bits of fraction, and a float32 has 23.
_SPARE_BITS = 2**29
# Below this many doubles, packing them for a faster sort costs what it gains.
_FEWEST_PACKED = 4096
# Counts in so many cells take 128 MiB.
_MOST_CELLS = 2**24


class RowGroups:
    """Sets of rows that are not independent, numbered by their first rows."""

    def __init__(self, labels: Array) -> None:
        _, first_rows, codes = np.unique(labels, return_index=True, return_inverse=True)
        self.codes = first_rows.argsort().argsort()[codes]
        self.sizes = np.bincount(self.codes)
        self.starts = self.sizes.cumsum() - self.sizes

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def effective_number(self) -> float:
        """The number of equal groups that these are worth."""
        return float(self.sizes.sum() ** 2 / np.sum(self.sizes**2))

    @cached_property
    def order(self) -> Array:
        """The rows group by group, each group's in their given order."""
        return np.argsort(self.codes, kind="stable")

    @property
    def first_rows(self) -> Array:
        return self.order[self.starts]

    @cached_property
    def positions(self) -> Array:
        """Each row's place in its group."""
        positions = np.empty_like(self.codes)
        positions[self.order] = np.arange(len(positions)) - self.starts.repeat(self.sizes)
        return positions

    def rows_of(self, numbers: Array) -> Array:
        """The rows of these groups in ascending order, as often as their group is listed."""
        counts = np.bincount(numbers, minlength=len(self))
        return np.arange(len(self.codes)).repeat(counts[self.codes])


@dataclass(frozen=True)
class Sampling:
    """What sets some rows apart from a plain random sample.

    Attributes
    ----------
    weights : ndarray or None
        Above 0, with mean 1. None if they are equal.
    groups : RowGroups or None
        None if no two rows share a group.
    quasi_random : bool
        Whether the rows are spread more evenly than random ones.
    design_effect : float
        For one input and one output, how many rows are worth one independent row, beyond what the
        spread of the weights says. Groups raise it. Heavy rows in which y does not vary lower it.
    balanced : bool
        Whether the columns that repeat their values are crossed evenly, as in a grid or an
        orthogonal array. A column such as a run's number may stand beside them.
    mean_weight : float
        The mean of the weights as they were given.
    """

    weights: Array | None = None
    groups: RowGroups | None = None
    quasi_random: bool = False
    design_effect: float = 1.0
    balanced: bool = False
    mean_weight: float = 1.0

    @classmethod
    def of(
        cls, weights: Array | None, labels: Array | None, quasi_random: bool = False
    ) -> "Sampling":
        if weights is not None and len(weights) and weights.min() < weights.max():
            weights = weights / weights.max()
            weights /= weights.mean()
        else:
            weights = None
        groups = None if labels is None else RowGroups(labels)
        if groups is not None and len(groups) == len(groups.codes):
            groups = None
        return cls(weights, groups, quasi_random)

    @property
    def is_simple(self) -> bool:
        """Whether the rows are independent, and count alike."""
        return self.weights is None and self.groups is None

    @property
    def is_plain(self) -> bool:
        return self.is_simple and not self.quasi_random and not self.balanced

    @property
    def metadata(self) -> dict[str, Array]:
        """The keyword arguments that tell `fit` of it."""
        return given_metadata(self.weights, None if self.groups is None else self.groups.codes)

    @cached_property
    def inflation(self) -> float:
        """The number of rows over their effective number (Kish 1965)."""
        squares = 1.0 if self.weights is None else float(np.mean(self.weights**2))
        return squares * self.design_effect

    @property
    def worst_inflation(self) -> float:
        """The same if the rows of each group were all alike."""
        groups = self.groups
        return self.inflation * (len(groups.codes) / groups.effective_number if groups else 1)

    def row_weights(self, n_rows: int) -> Array:
        return np.ones(n_rows) if self.weights is None else self.weights

    def take(self, rows: Array) -> "Sampling":
        if self.is_simple and not self.balanced:
            return self
        weights = None if self.weights is None else self.weights[rows]
        labels = None if self.groups is None else self.groups.codes[rows]
        return Sampling.of(weights, labels, self.quasi_random)


def given_metadata(sample_weight: Any, groups: Any) -> dict[str, Any]:
    """Those of the two that are there, as keyword arguments."""
    both = {"sample_weight": sample_weight, "groups": groups}
    return {name: value for name, value in both.items() if value is not None}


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
        self.values = values
        if order is not None:
            self.order = order
        self.categorical = categorical
        self.size = len(values)

    @cached_property
    def values(self) -> Array:
        raise NotImplementedError  # Only subsamples, shuffles and sparse columns compute them.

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
        missing = self.missing()
        if not missing.any():
            return self
        present = self.values[~missing].astype(np.float64)
        low, high = (present.min(), present.max()) if len(present) else (0.0, 0.0)
        with np.errstate(over="ignore"):
            above = high + (1 if self.categorical else max(high - low, 1e-9 * abs(high)) or 1)
        above = np.float64(min(above, np.finfo(float).max))
        filled = Variable(np.where(missing, above, self.values), categorical=self.categorical)
        filled.missing_value = None if self.categorical else float(above)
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
        if single:  # As a double it has low bits to spare.
            return order
        ordered = values.take(order)
        misplaced = np.count_nonzero(ordered[1:] < ordered[:-1])
        if misplaced:
            mended = np.argsort(ordered, kind="stable" if misplaced < self.size // 64 else None)
            order, ordered = order.take(mended), ordered.take(mended)
        self.sorted_values = ordered
        return order

    @cached_property
    def sorted_values(self) -> Array:
        order = self.order  # Finding it may have found these too.
        known = vars(self).get("sorted_values")
        return self.values.take(order) if known is None else known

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

    # The reference of an earlier release showed three members under these names.
    gap_value = property(attrgetter("missing_value"))
    n_gaps = n_missing
    with_gaps_as_a_value = with_missing_as_value


def _packed_order(values: Array) -> Array:
    """The order of finite values, but for their last few bits.

    Each value carries its row in those bits, since `sort` is several times faster than `argsort`.
    """
    keys, mask = values.astype(np.float64), (1 << len(values).bit_length()) - 1
    rows = keys.view(np.int64)
    rows &= ~mask
    rows |= np.arange(len(values))
    keys.sort()
    rows &= mask
    return rows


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
        self.order, self.sorted_values, self.ties = permutation, parent.sorted_values, parent.ties

    @cached_property
    def values(self) -> Array:
        return self.unsort(self.sorted_values)


class SparseVariable(Variable):
    """A column that is mostly 0, at a cost that follows its other values until more is asked for.

    `rows` hold the values `stored`, which ascend. All other rows hold 0.
    """

    def __init__(self, rows: Array, stored: Array, size: int) -> None:
        self.rows, self.stored, self.size, self.categorical = rows, stored, size, False
        n_negative = int(np.searchsorted(stored, 0))
        #: The places of the zeros in the sorted order.
        self.zeros = slice(n_negative, n_negative + size - len(rows))

    @classmethod
    def of(cls, rows: Array, values: Array, size: int) -> "SparseVariable":
        order = np.argsort(values, kind="stable")
        return cls(rows[order].astype(np.intp), values[order].astype(np.float64), size)

    @cached_property
    def values(self) -> Array:
        values = np.zeros(self.size)
        values[self.rows] = self.stored
        return values

    @cached_property
    def order(self) -> Array:
        is_zero = np.ones(self.size, dtype=bool)
        is_zero[self.rows] = False
        below, above = np.split(self.rows, [self.zeros.start])
        return np.concatenate([below, np.flatnonzero(is_zero), above])

    @cached_property
    def ties(self) -> Array | None:
        start, count = self.zeros.start, self.zeros.stop - self.zeros.start
        # One zero stands for all of them.
        values = np.concatenate([self.stored[:start], np.zeros(min(count, 1)), self.stored[start:]])
        changes = np.concatenate([[True], values[1:] != values[:-1], [True]])
        edges = changes.nonzero()[0]
        edges[edges > start] += max(count - 1, 0)
        return None if len(edges) > self.size else edges

    def missing(self) -> Array:
        if np.isnan(self.stored[-1:]).any():  # NaN sorts last.
            return np.isnan(self.values)
        return np.broadcast_to(False, self.size)

    def take(self, rows: Rows) -> Variable:
        if rows.repeats:
            return super().take(rows)
        places = rows.position[self.rows]
        return SparseVariable(places[places >= 0], self.stored[places >= 0], len(rows.index))

    def moved(self, rows: Array) -> Variable:
        if self.dominant != self.zeros:
            return super().moved(rows)
        moved = SparseVariable(rows, self.stored, self.size)
        moved.ties, moved.dominant = self.ties, self.dominant
        return moved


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


def some_rows(n_rows: int, most: int | None, seed: int | np.random.Generator = 0) -> Array:
    """At most so many random rows, in ascending order."""
    if most is None or n_rows <= most:
        return np.arange(n_rows)
    return np.sort(np.random.default_rng(seed).choice(n_rows, most, replace=False))


def legendre(centred_ranks: Array, degree: int) -> Array:
    """Orthonormal polynomials of ranks from -1/2 to 1/2, from degree 1 up along a new last axis."""
    return legvander(2 * centred_ranks, degree)[..., 1:] * np.sqrt(2 * np.arange(1, degree + 1) + 1)


def varies(values: Array) -> Any:
    """Whether there are two different values along the first axis, NaN aside."""
    return np.fmin.reduce(values) < np.fmax.reduce(values)


def standardize(values: Array, weights: Array | None = None) -> tuple[Array, float]:
    """Centre and scale finite values to variance 1, without overflow or loss to a large shift.

    Also returns the standard deviation. Constant values give zeros and 0. Weights have mean 1.
    """
    # A power of two rescales exactly, and brings every square into range.
    exponent = int(np.frexp(max(abs(float(values.max())), abs(float(values.min()))))[1])
    scaled = np.ldexp(values, -exponent, dtype=np.float64)
    scaled -= scaled[0]
    scaled -= scaled.mean() if weights is None else weights @ scaled / len(scaled)
    weighted = scaled if weights is None else weights * scaled
    deviation = float(np.sqrt(weighted @ scaled / len(scaled)))
    if deviation > 0:
        scaled /= deviation
    return scaled, float(np.ldexp(deviation, exponent))


@dataclass(frozen=True)
class Partition:
    """Bin m holds the rows `order[edges[m]:edges[m + 1]]`.

    `ordered` says that neighbouring bins hold neighbouring values. `pooled` counts the rows of
    the rare categories that were put together in the last bin.

    Examples
    --------
    >>> import numpy as np
    >>> from sensest.core import Partition
    >>> Partition(np.array([2, 0, 1]), np.array([0, 2, 3])).means(np.array([1.0, 5.0, 3.0]))
    array([2., 5.])
    """

    order: Array
    edges: Array
    ordered: bool = True
    pooled: int = 0
    #: The edges before the end bins were halved, if they were.
    even_edges: Array | None = None
    #: Each row's weight, with mean 1, unless they are equal.
    weights: Array | None = None
    #: Whether the last bin holds the missing values, and is no neighbour of the others.
    gap_bin: bool = False
    #: The variable that was cut, if some bin holds several of its values.
    source: Variable | None = None

    @classmethod
    def of(cls, labels: Array, weights: Array | None = None) -> "Partition":
        """One unordered bin for each label that occurs. Labels are numbers from 0 up."""
        sizes = np.bincount(labels)
        order = np.argsort(labels.astype(np.min_scalar_type(len(sizes))), kind="stable")
        return cls(order, np.concatenate([[0], sizes[sizes > 0].cumsum()]), False, weights=weights)

    def __len__(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def sizes(self) -> Array:
        return self.edges[1:] - self.edges[:-1]

    @cached_property
    def masses(self) -> Array:
        """Each bin's weight, which is its size if the rows weigh the same."""
        return self.sizes if self.weights is None else self.sums(self.weights.take(self.order))

    @cached_property
    def shares(self) -> Array:
        return self.masses / self.edges[-1]

    @cached_property
    def noise_ratios(self) -> Array:
        """The variance of each bin's mean about the overall mean, over that of the overall mean.

        For m equal bins of independent rows it is m - 1.
        """
        if self.weights is None:
            return self.edges[-1] / self.sizes - 1
        squares = self.sums(self.weights.take(self.order) ** 2)
        inside = squares / squares.sum()
        return inside * (1 / self.shares - 1) ** 2 + (1 - inside)

    def with_edges(self, edges: Array, even_edges: Array | None = None) -> "Partition":
        options = self.ordered, self.pooled, even_edges, self.weights, self.gap_bin
        return Partition(self.order, edges, *options, self.source)

    def spread(self, by_bin: Array) -> Array:
        """One value a bin, repeated for each of its rows in `order`."""
        return by_bin.repeat(self.sizes)

    def members(self) -> list[Array]:
        """Each bin's rows."""
        return np.split(self.order, self.edges[1:-1])

    def labels(self) -> Array:
        """Each row's bin."""
        labels = np.empty(len(self.order), dtype=np.int32)
        labels[self.order] = self.spread(np.arange(len(self), dtype=np.int32))
        return labels

    def sums(self, in_order: Array) -> Array:
        """Each bin's sum of values that are given in `order`."""
        return np.add.reduceat(in_order, self.edges[:-1])

    def means(self, by_row: Array) -> Array:
        """Each bin's weighted mean of one value, or one row of values, for each row."""
        if self.weights is not None:
            by_row = (by_row.T * self.weights).T
        return (self.sums(by_row.take(self.order, axis=0)).T / self.masses).T

    def offsets(self) -> Array:
        """For each row in `order`, a number that lifts its rank above those of all earlier bins."""
        stride = len(self.order) + 1
        dtype = np.int32 if len(self) * stride < 2**31 else np.int64
        return self.spread(np.arange(len(self), dtype=dtype) * stride)

    def sort_within(self, ranks: Array, offsets: Array | None = None) -> Array:
        """Each bin's ranks in ascending order, bin after bin."""
        offsets = self.offsets() if offsets is None else offsets
        keys = ranks.take(self.order) + offsets
        keys.sort()
        keys -= offsets
        return keys

    def count(self, labels: Array, n_labels: int, power: int = 1) -> Array:
        """The sums of this power of the weights: a row for each bin, a column for each label.

        Several rows of labels give one such table each.
        """
        if len(self) * n_labels > _MOST_CELLS:
            raise ValueError(
                f"{len(self)} bins of an input by {n_labels} classes of y is too large a table "
                f"(the limit is {_MOST_CELLS} cells). Merge rare categories, or pass "
                'target_type="numeric" if y is a quantity.'
            )
        size = len(self) * n_labels
        cells = labels.take(self.order, axis=-1) + self.spread(np.arange(0, size, n_labels))
        weights = None if self.weights is None else self.weights.take(self.order) ** power
        if labels.ndim == 1:
            return np.bincount(cells, weights, size).reshape(-1, n_labels)
        tables = np.array([np.bincount(own, weights, size) for own in cells])
        return tables.reshape(len(cells), -1, n_labels)

    def derived(self, key: Hashable, make: Callable[[], "Partition"]) -> "Partition":
        """Other bins of the same input, which are made once for all outputs."""
        known = vars(self).setdefault("_derived", {})
        if key not in known:
            known[key] = make()
        return known[key]

    def surplus(self, usual_count: int) -> float:
        """Standard errors to add to the noise floor of an input with very many categories.

        Such an input's estimate is noisier than its peers', and would often outrank real drivers.
        """
        if self.ordered:
            return 0.0
        return math.sqrt(2 * math.log(max(len(self) / (2 * usual_count), 1)))


class SparsePartition(Partition):
    """The bins of a sparse column whose zeros have a bin to themselves.

    That bin holds whatever the others leave, so its rows are listed only if `order` is read.
    """

    #: The rows of all other bins, in their order, and the number of the zeros' bin.
    other_rows: Array
    zeros_bin: int

    def __init__(self, x: SparseVariable, edges: Array, *, is_cut: bool) -> None:
        vars(self).update(_x=x, edges=edges, source=x if is_cut else None, other_rows=x.rows)
        vars(self)["zeros_bin"] = edges.tolist().index(x.zeros.start)

    @classmethod
    def fits(cls, x: Variable, edges: Array) -> bool:
        if not isinstance(x, SparseVariable) or x.weights is not None or len(edges) < 3:
            return False
        listed = edges.tolist()
        return x.zeros.start < x.zeros.stop and x.zeros.start in listed and x.zeros.stop in listed

    @cached_property
    def order(self) -> Array:  # type: ignore[override]
        return vars(self)["_x"].order

    @cached_property
    def others(self) -> Partition:
        """All other bins, with `order` as rows of the whole column."""
        place = self.zeros_bin
        edges = np.concatenate([self.edges[:place], self.edges[place + 1 :] - self.sizes[place]])
        return Partition(self.other_rows, edges)

    def with_zeros(self, of_others: Array, of_zeros: Array) -> Array:
        """One value, or one row of values, for each bin."""
        place = self.zeros_bin
        return np.concatenate([of_others[:place], [of_zeros], of_others[place:]])
