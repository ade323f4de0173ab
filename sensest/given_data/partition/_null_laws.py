"""For the tests of a partition measure: shared null laws, and a guard against aliased inputs."""

from collections.abc import Hashable, Iterable, Sequence
from itertools import chain

import numpy as np

from ...core import Array, Factor, Partition, Rows, Table, Variable, first_few, warn
from .bins import MOST_MEMBERS, GapRange, JointBins, partition, usual_bins, with_parity

# A null law has no large steps if every bin has this many rows with untied outputs, or if three
# bins have this many outside the commonest output.
_SMOOTH_NULL_ROWS = 5
# How many times wider a test's bins are on quasi-random rows. Measured in study `random_problems`.
_WIDENING = 4
# Only so many leaders are tried as the source of a shared pattern, in so many other columns.
_MOST_LEADERS, _MOST_FOLLOWERS = 8, 200
# A stronger rank correlation is taken for one that the inputs were given on purpose.
_DESIGNED_CORRELATION = 0.3
# A judgement: a prediction of y is not y, so it passes on less than the whole excess over chance.
_BORROWED_SHARE = 0.7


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


def _aliases(columns: dict[int, Variable], y: Variable) -> dict[int, list[int]]:
    """For each column whose effect on y is borrowed from others, those others.

    In quasi-random rows a column can tell, by construction, about another, or about a sum of some.
    """
    bins = {j: wide_bins(x) for j, x in columns.items()}
    output = GapRange(y)
    effects = {j: output(own) @ own.shares for j, own in bins.items()}
    order = sorted(effects, key=effects.__getitem__, reverse=True)
    found: dict[int, list[int]] = {}

    def compare(lenders: list[int], lent: Variable, borrowers: list[int], share: float) -> None:
        if lent.is_constant:
            return
        distance, ranks = GapRange(lent), lent.midranks() - 0.5
        for j in borrowers:
            shared = distance(bins[j]) @ bins[j].shares
            correlation = 12 * np.mean(ranks * columns[j].midranks())
            needed = share * effects[j] + (1 - share) * output.noise(bins[j])[0]
            if shared >= needed and abs(correlation) < _DESIGNED_CORRELATION:
                found.setdefault(j, lenders)

    for place, leader in enumerate(order[:_MOST_LEADERS]):
        compare([leader], columns[leader], order[place + 1 :], 1)
    leaders = order[: MOST_MEMBERS + 1]
    # The strongest has no one to borrow from, and no column is compared with its own prediction.
    cases = [([k for k in leaders if k != j], [j]) for j in leaders[1:]]
    for lenders, borrowers in [*cases, (leaders, order[len(leaders) :])]:
        if len(lenders) > 1 and borrowers:
            predicted = JointBins([columns[k] for k in lenders], None).prediction(y, on_ranks=True)
            compare(lenders, predicted, borrowers, _BORROWED_SHARE)
    return found


def drop_aliased(
    pvalues: Array, table: Table, targets: Sequence[Factor], sets: Iterable[list[int]], alpha: float
) -> None:
    """Give aliased factors a p-value of 1, in place, and warn. `pvalues` has a row an output.

    `sets` has the columns of every factor.
    """
    factors = {own[0]: own for own in sets if not any(j in table.recoded for j in own)}
    pairs: dict[str, None] = {}
    for row, target in zip(pvalues, targets, strict=True):
        order, y = sorted(factors, key=row.__getitem__), target.members[-1]
        count = np.count_nonzero(row[order] <= alpha)
        if count < 2 or y.categorical:
            continue
        # A real input may lend its effect even though it is too weak to be found itself.
        tried = order[: np.clip(count, MOST_MEMBERS + 1, _MOST_FOLLOWERS)]
        for j, lenders in _aliases(*_stand_ins(table, y, [factors[j] for j in tried])).items():
            if row[j] <= alpha:
                row[factors[j]] = 1.0
                names = ([k for first in side for k in factors[first]] for side in ([j], lenders))
                pairs[" with ".join(first_few(table.labels[own]) for own in names)] = None
    if pairs:
        warn(
            "aliasing",
            f"These quasi-random rows confound {'; '.join(list(pairs)[:5])}: in each case the "
            "first tells about as much of the others as of y, and so gets a p-value of 1. More "
            "rows, or random ones, would part them.",
        )
