"""Rows so extreme that they hold most of a variance."""

from collections.abc import Iterable

import numpy as np

from ..data import standardize
from ..utils import Array, first_few, warn

# With fewer rows than this, any one of them may hold much of the variance by chance.
_FEWEST_ROWS_TO_JUDGE = 50


def extreme_share(values: Array, weights: Array | None = None) -> tuple[int, float]:
    """The fewest rows that hold over half of the variance and their share, if they are very few.

    Very few is one row, or up to one in a thousand. Otherwise the result is (0, 0).
    """
    finite = values[present := np.isfinite(values)]
    if len(finite) < _FEWEST_ROWS_TO_JUDGE:
        return 0, 0.0
    few = max(1, min(len(finite) // 1000, 10))
    if weights is not None:
        weights = weights[present] / weights[present].mean()
    squares = standardize(finite, weights)[0] ** 2 * (1 if weights is None else weights)
    shares = np.cumsum(np.sort(np.partition(squares, -few)[-few:])[::-1]) / len(finite)
    count = int(np.searchsorted(shares, 0.5, side="right")) + 1
    return (count, float(shares[count - 1])) if count <= few else (0, 0.0)


def warn_if_dominated(
    columns: Iterable[tuple[str, Array]],
    remedy: str,
    weights: Array | None = None,
    *,
    mostly_zero_is_fine: bool = False,
) -> None:
    """In a column that is mostly 0, the few other values are bound to hold the variance."""
    found = {
        label: extreme_share(values, weights)
        for label, values in columns
        if not (mostly_zero_is_fine and np.count_nonzero(values) < _FEWEST_ROWS_TO_JUDGE)
    }
    if dominated := [label for label, (count, _) in found.items() if count]:
        count, share = found[dominated[0]]
        others = f" The same goes for {first_few(dominated[1:], 3)}." if dominated[1:] else ""
        warn(
            "extreme_values",
            f"{count} extreme row(s) hold {share:.0%} of the variance of {dominated[0]}, so they "
            f"dominate this measure.{others} Use {remedy}.",
            columns=dominated if mostly_zero_is_fine else (),
        )
