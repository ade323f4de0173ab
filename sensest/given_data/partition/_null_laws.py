"""For the tests of a partition measure: shared null laws, and a guard against aliased columns."""

from collections.abc import Hashable

import numpy as np

from ...core import Array, Factor, Partition, Rows, Table, Variable
from .bins import GapRange, partition, usual_bins, with_parity

# A null law has no large steps if every bin has this many rows with untied outputs, or if three
# bins have this many outside the commonest output.
_SMOOTH_NULL_ROWS = 5
# How many times wider a test's bins are on quasi-random rows. Measured in study `random_problems`.
_WIDENING = 4
# Only so many leaders are tried as the source of a shared pattern, in so many other columns.
_MOST_LEADERS, _MOST_FOLLOWERS = 8, 200
# A stronger rank correlation is taken for one that the inputs were given on purpose.
_DESIGNED_CORRELATION = 0.3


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


def wide_bins(x: Variable) -> Partition:
    """Two columns of a Sobol' sequence may share a fine pattern, which narrow bins would find."""
    return partition(x, with_parity(max(usual_bins(x.size) / _WIDENING, 4), x.size))


def aliased_columns(table: Table, y: Variable, suspects: Array) -> list[tuple[int, int]]:
    """Each of these columns that tells more about a stronger one than about y, with that one.

    In quasi-random rows that happens by construction, and lends an inert column an effect.
    """
    numbers = [j for j in suspects[:_MOST_FOLLOWERS].tolist() if j not in table.recoded]
    if len(numbers) < 2 or y.categorical:
        return []
    columns = dict(zip(numbers, table.part(numbers).variables(), strict=True))
    rows = Rows.where(~np.any([v.missing() for v in (y, *columns.values())], axis=0))
    columns = {j: x for j, whole in columns.items() if not (x := whole.take(rows)).is_constant}
    bins, output = {j: wide_bins(x) for j, x in columns.items()}, GapRange(y.take(rows))
    effects = {j: output(own) @ own.shares for j, own in bins.items()}
    order = sorted(effects, key=effects.__getitem__, reverse=True)
    found: dict[int, int] = {}
    for place, leader in enumerate(order[:_MOST_LEADERS]):
        distance, ranks = GapRange(columns[leader]), columns[leader].midranks() - 0.5
        for j in order[place + 1 :]:
            shared = distance(bins[j]) @ bins[j].shares
            correlation = 12 * np.mean(ranks * columns[j].midranks())
            if shared >= effects[j] and abs(correlation) < _DESIGNED_CORRELATION:
                found.setdefault(j, leader)
    return list(found.items())
