"""For the tests of a partition measure: shared null laws, and a guard against aliased inputs."""

from collections.abc import Hashable, Iterable, Sequence
from itertools import chain

import numpy as np

from ...core import Array, Factor, Partition, Rows, Table, Variable, warn
from .bins import GapRange, JointBins, partition, usual_bins, with_parity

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


def _stand_ins(
    table: Table, y: Variable, factors: Sequence[list[int]]
) -> tuple[dict[int, Variable], Variable]:
    """On the complete rows: by its first column, each input or what each set predicts; and y."""
    members = [table.part(numbers).variables() for numbers in factors]
    rows = Rows.where(~np.any([v.missing() for v in chain([y], *members)], axis=0))
    y, columns = y.take(rows), {}
    for numbers, own in zip(factors, members, strict=True):
        varied = [x for whole in own if not (x := whole.take(rows)).is_constant]
        if len(varied) > 1:
            columns[numbers[0]] = JointBins(varied, None).prediction(y, on_ranks=True)
        elif varied:
            columns[numbers[0]] = varied[0]
    return columns, y


def _aliased_factors(
    table: Table, y: Variable, suspects: Sequence[list[int]]
) -> list[tuple[int, int]]:
    """Each of these factors that tells more about a stronger one than about y, with that one.

    In quasi-random rows that happens by construction, and lends an inert input or set an effect.
    Factors come as lists of columns, and are returned as the first of them.
    """
    numeric = [
        own for own in suspects[:_MOST_FOLLOWERS] if not any(j in table.recoded for j in own)
    ]
    if len(numeric) < 2 or y.categorical:
        return []
    columns, y = _stand_ins(table, y, numeric)
    bins, output = {j: wide_bins(x) for j, x in columns.items()}, GapRange(y)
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


def drop_aliased(
    pvalues: Array, table: Table, targets: Sequence[Factor], sets: Iterable[list[int]], alpha: float
) -> None:
    """Give aliased factors a p-value of 1, in place, and warn. `pvalues` has a row an output."""
    factors = {j: [j] for j in range(table.n_columns)}
    for columns in sets:
        factors = {j: own for j, own in factors.items() if j not in columns} | {columns[0]: columns}
    pairs: dict[str, None] = {}
    for row, y in zip(pvalues, targets, strict=True):
        suspects = sorted((j for j in factors if row[j] <= alpha), key=row.__getitem__)
        for pair in _aliased_factors(table, y.members[-1], [factors[j] for j in suspects]):
            row[factors[pair[0]]] = 1.0
            names = (" + ".join(map(repr, table.labels[factors[j]])) for j in pair)
            pairs[" with ".join(names)] = None
    if pairs:
        warn(
            f"These quasi-random rows confound {'; '.join(list(pairs)[:5])}: the first of each "
            "pair tells more about the second than about y, and so gets a p-value of 1. More "
            "rows, or random ones, would part them."
        )
