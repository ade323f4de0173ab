"""Columns that make a model look better than it will be on new rows."""

import numpy as np

from ..core import Array, Outputs, Table, Variable, first_few, warn

# A judgement: a column that leaves less of y than this holds y itself.
_DETERMINED = 0.01
# With fewer rows, or fewer pairs of like rows, chance can sort y.
_FEWEST_PAIRS = 30
# Whole numbers that were measured avoid so many expected repeats once in 20,000 samples.
_EXPECTED_REPEATS = 10


def _determines(x: Array, is_label: bool, y: Variable) -> bool:
    """Whether rows that are next to each other in x agree in y, as in Chatterjee's xi."""
    rows = np.random.default_rng(0).permutation(np.flatnonzero(~y.missing()))
    rows = rows[np.argsort(x[rows], kind="stable")]
    x, values = np.nan_to_num(x[rows], nan=np.inf), y.values[rows]
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    # A column of few values is judged within them, and labels have no order.
    is_pair = x[1:] == x[:-1]
    is_within = is_label or is_pair.mean() > 1 / 2
    if not is_within:
        is_pair[:] = True
    if len(counts) < 2 or is_pair.sum() < _FEWEST_PAIRS:
        return False
    ranks = (counts.cumsum() - counts / 2)[codes]
    if y.categorical:
        steps, by_chance = np.diff(codes) != 0, 1 - np.sum((counts / len(rows)) ** 2)
    else:
        steps, by_chance = np.diff(ranks) ** 2, 2 * ranks.var()
    steps = steps[is_pair]
    if not is_within and len(counts) < _FEWEST_PAIRS:  # Each value of y must give way to the next.
        steps = np.sort(steps)[: 1 - len(counts)]
    return bool(steps.mean() < _DETERMINED * by_chance)


def _is_id(table: Table, j: int) -> bool:
    """Whether a column of labels or whole numbers never repeats, though chance would have it so."""
    x = table.column(j)
    if len(x) < _FEWEST_PAIRS or not np.isfinite(x).all() or len(np.unique(x)) < len(x):
        return False
    if table.levels(j) is not None:
        return True
    is_whole = j not in table.recoded and (x == np.floor(x)).all()
    return bool(is_whole and len(x) ** 2 / 2 > _EXPECTED_REPEATS * float(np.ptp(x)))


def check_leaks(table: Table, outputs: Outputs) -> None:
    for name, y in zip(outputs.names, outputs.variables, strict=True):
        found = [
            table.labels[j]
            for j in range(table.n_columns)
            if _determines(table.column(j).astype(float), table.levels(j) is not None, y)
        ]
        if found:
            warn(
                "leak",
                f"{name!r} is determined by a single column: {first_few(found)}. If that is not "
                "known at the time of a prediction, train the model again without it.",
                columns=found,
                outputs=[name],
            )


def check_ids(table: Table, is_read: Array) -> None:
    if found := [table.labels[j] for j in np.flatnonzero(is_read).tolist() if _is_id(table, j)]:
        warn(
            "identifier",
            f"The model reads {first_few(found)}, in which no two rows agree, as in an id. What it "
            "learned there will not hold for new rows. If it is an id, train the model without it.",
            columns=found,
        )
