"""The rows of a variable, sorted into bins."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..utils import Array, cached_property
from ._sparse import SparseVariable
from ._variable import Variable

# Counts in so many cells take 128 MiB.
_MOST_CELLS = 2**24
# Bins of this many rows repay a call each. Smaller ones are quicker in one sort of the lot.
_SORTED_ALONE = 256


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
    has_missing_bin: bool = False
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
        options = (
            self.ordered,
            self.pooled,
            even_edges,
            self.weights,
            self.has_missing_bin,
            self.source,
        )
        return Partition(self.order, edges, *options)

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
        keys = ranks.take(self.order)
        if len(keys) >= _SORTED_ALONE * len(self):
            for start, stop in pairwise(self.edges.tolist()):
                keys[start:stop].sort()
            return keys
        offsets = self.offsets() if offsets is None else offsets
        keys = keys + offsets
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
        return np.array([np.bincount(own, weights, size) for own in cells]).reshape(
            len(cells), -1, n_labels
        )

    def derived(self, key: Hashable, make: Callable[[], "Partition"]) -> "Partition":
        """Other bins of the same input, which are made once for all outputs."""
        known = vars(self).setdefault("_derived", {})
        return known[key] if key in known else known.setdefault(key, make())

    def surplus(self, usual_count: int) -> float:
        """Standard errors to add to the noise floor of an input with very many categories.

        Such an input's estimate is noisier than its peers', and would often outrank real drivers.
        """
        return (
            0.0 if self.ordered else math.sqrt(2 * math.log(max(len(self) / (2 * usual_count), 1)))
        )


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
