"""For the tests of a partition measure: shared null laws, and bins that aliasing seldom fools."""

from collections.abc import Hashable

import numpy as np

from ...core import Factor, Partition, Variable
from .bins import partition, usual_bins, with_parity

# A null law has no large steps if every bin has this many rows with untied outputs, or if three
# bins have this many outside the commonest output.
_SMOOTH_NULL_ROWS = 5
# How many times wider a test's bins are on quasi-random rows. Measured in study `random_problems`.
_WIDENING = 4


def _varied_shares(y: Variable) -> tuple[float, float]:
    """The share of rows whose value is rare, and the share that do not have the commonest."""
    if y.ties is None:
        return 1.0, 1.0
    shares = np.diff(y.ties) / y.size
    return float(shares[shares < 0.01].sum()), float(1 - shares.max())


def null_key(column: Partition, y: Factor) -> Hashable:
    sizes = column.sizes
    untied, uncommon = max(map(_varied_shares, y.members))
    if (
        sizes.min() * untied < _SMOOTH_NULL_ROWS
        and np.sum(sizes * uncommon >= _SMOOTH_NULL_ROWS) < 3
    ):
        return column.ordered, sizes.tobytes()
    # The law is smooth in the sizes here, so nearly equal ones can share a null sample.
    outline = (
        5 * np.log(sizes.min()),
        5 * np.log(sizes.max()),
        20 * np.sqrt(column.shares).sum(),
    )
    return column.ordered, len(sizes), *map(round, outline)


def ties_key(y: Factor) -> Hashable | None:
    """Under a measure of ranks, outputs with the same ties have the same null law."""
    if not (isinstance(y, Variable) and y.sampling.is_simple):
        return None
    return y.size, y.categorical, None if y.ties is None else y.ties.tobytes()


def wide_bins(x: Variable) -> Partition:
    """Two columns of a Sobol' sequence may share a fine pattern, which narrow bins would find."""
    return partition(x, with_parity(max(usual_bins(x.size) / _WIDENING, 4), x.size))
