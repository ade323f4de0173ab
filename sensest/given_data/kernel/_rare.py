"""Many shuffles at once, where one of two columns has a single value in all but a few rows."""

from typing import NamedTuple

import numpy as np

from ...core import Array, Variable, items_per_chunk, spans
from ._kernels import Kernel

# A judgement about time: a shuffle costs their square. With more, the limiting law holds as a rule.
_MOST_RARE = 128


class RareRows(NamedTuple):
    rows: Array
    common_row: int

    @classmethod
    def of(cls, x: Variable) -> "RareRows | None":
        if (same := x.dominant) is None or x.size - (same.stop - same.start) > _MOST_RARE:
            return None
        return cls(np.r_[x.order[: same.start], x.order[same.stop :]], int(x.order[same.start]))


def shuffled_statistics(x: Kernel, y: Kernel, rng: np.random.Generator, count: int) -> Array:
    """The V-statistics and the U-statistics of so many shuffles.

    The other kernel is centred, so any vector may be taken from all of this one's features. Taking
    that of the common value leaves only the rare rows, and it matters only where those land.
    """
    if x.rare is None or (y.rare is not None and len(y.rare.rows) < len(x.rare.rows)):
        x, y = y, x
    (rows, common), n = x.rare, x.size
    own = np.r_[rows, common]
    entries = x.entries(own[:, None], own)
    block = entries[:-1, :-1] - entries[:-1, -1:] - entries[-1:, :-1] + entries[-1, -1]
    # One permutation holds many choices of rows.
    each = n // len(rows)
    choices = [rng.permutation(n)[: each * len(rows)] for _ in range(-(-count // each))]
    places, traces = np.reshape(choices, (-1, len(rows)))[:count], np.empty(count)
    for chunk in spans(count, items_per_chunk(64 * len(rows) ** 2)):
        landed = places[chunk]
        products = y.entries(landed[:, :, None], landed[:, None]).reshape(len(landed), -1)
        traces[chunk] = products @ block.ravel() - 2 * y.offsets[landed] @ block.sum(axis=1)
    diagonals = x.diagonal[common] * y.diagonal.sum() + y.diagonal[places] @ (
        x.diagonal[rows] - x.diagonal[common]
    )
    return np.array([traces / n**2, x.unbiased(y, traces, diagonals)])
