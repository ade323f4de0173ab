"""The rows of a variable, sorted into bins."""

import math
from dataclasses import dataclass

import numpy as np

from ..utils import Array, lazy

_MOST_CELLS = 2**24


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

    def __len__(self) -> int:
        return len(self.edges) - 1

    @lazy
    def sizes(self) -> Array:
        return self.edges[1:] - self.edges[:-1]

    @lazy
    def shares(self) -> Array:
        return self.sizes / len(self.order)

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
        """Each bin's mean of one value a row."""
        return self.sums(by_row.take(self.order)) / self.sizes

    def sort_within(self, ranks: Array) -> Array:
        """Each bin's ranks in ascending order, bin after bin, by one sort of the lot."""
        stride = len(ranks) + 1
        dtype = np.int32 if len(self) * stride < 2**31 else np.int64
        offsets = self.spread(np.arange(len(self), dtype=dtype) * stride)
        keys = ranks.take(self.order) + offsets
        keys.sort()
        keys -= offsets
        return keys

    def count(self, labels: Array, n_labels: int) -> Array:
        """The table of counts, with a row for each bin and a column for each label."""
        if len(self) * n_labels > _MOST_CELLS:
            raise ValueError(
                f"{len(self)} bins of an input by {n_labels} classes of y is too large a table "
                f"(the limit is {_MOST_CELLS} cells). Merge rare categories, or pass "
                'target_type="numeric" if y is a quantity.'
            )
        cells = self.spread(np.arange(len(self)) * n_labels)
        cells += labels.take(self.order)
        return np.bincount(cells, minlength=len(self) * n_labels).reshape(-1, n_labels)

    def surplus(self, usual_count: int) -> float:
        """Standard errors to add to the noise floor of an input with very many categories.

        Such an input's estimate is noisier than its peers', and would often outrank real drivers.
        """
        return (
            0.0 if self.ordered else math.sqrt(2 * math.log(max(len(self) / (2 * usual_count), 1)))
        )
