"""Features of a sample that make a given-data measure mislead."""

import numpy as np

from ..utils import Array, first_few, warn
from ._table import Table
from ._variable import standardize

# With fewer rows than this, any one of them may hold much of the variance by chance.
_FEWEST_ROWS_TO_JUDGE = 50
_SCANNED_ROWS, _SCANNED_COLUMNS = 256, 32
# Repeats of up to this many values fill a bin each, and say nothing of the rows.
_FEW_VALUES = 30


def extreme_share(values: Array) -> tuple[int, float]:
    """The fewest rows that hold over half of the variance and their share, if they are very few.

    Very few is one row, or up to one in a thousand. Otherwise the result is (0, 0).
    """
    finite = values[np.isfinite(values)]
    if len(finite) < _FEWEST_ROWS_TO_JUDGE:
        return 0, 0.0
    few = max(1, min(len(finite) // 1000, 10))
    squares = standardize(finite)[0] ** 2
    shares = np.cumsum(np.sort(np.partition(squares, -few)[-few:])[::-1]) / len(finite)
    count = int(np.searchsorted(shares, 0.5, side="right")) + 1
    return (count, float(shares[count - 1])) if count <= few else (0, 0.0)


def warn_if_dominated(columns: dict[str, Array], remedy: str) -> None:
    found = {label: extreme_share(values) for label, values in columns.items()}
    if dominated := [label for label, (count, _) in found.items() if count]:
        count, share = found[dominated[0]]
        others = f" The same goes for {first_few(dominated[1:], 3)}." if dominated[1:] else ""
        warn(
            f"{count} extreme row(s) hold {share:.0%} of the variance of {dominated[0]}, so they "
            f"dominate this measure.{others} Use {remedy}."
        )


def _equal_pairs(values: Array) -> tuple[float, int]:
    """The number of pairs of equal values, and of distinct values."""
    counts = np.unique(values, return_counts=True, equal_nan=False)[1].astype(float)
    return float(counts @ (counts - 1) / 2), len(counts)


def warn_if_repeated(table: Table) -> None:
    """Warn if the two most varied columns repeat their values together, far beyond chance."""
    n, rows = table.n_rows, slice(None, None, max(1, table.n_rows // _SCANNED_ROWS))
    numeric = [j for j in range(min(table.n_columns, _SCANNED_COLUMNS)) if j not in table.recoded]
    leaders = sorted(numeric, key=lambda j: -len(np.unique(table.column(j)[rows])))[:2]
    if len(leaders) < 2:
        return
    first, second = (table.column(j).astype(np.float64) for j in leaders)
    mixed = (
        first.view(np.uint64) ^ (second.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)).byteswap()
    )
    mixed = np.sort(mixed[~(np.isnan(first) | np.isnan(second))])
    if (n_repeats := np.count_nonzero(mixed[1:] == mixed[:-1])) < max(5, n / 100):
        return
    (first_pairs, first_values), (second_pairs, second_values) = map(_equal_pairs, (first, second))
    by_chance = first_pairs * second_pairs / (n * (n - 1) / 2)
    if (
        min(first_values, second_values) > _FEW_VALUES
        and _equal_pairs(mixed)[0] > 10 * by_chance + 5
    ):
        warn(
            f"{n_repeats} of {n} rows repeat another row's values of "
            f"{first_few(table.labels[leaders])}. Repeated runs, replicates and Sobol' designs "
            "make inert inputs look important. Keep one row for each point, or average its "
            "replicates."
        )
