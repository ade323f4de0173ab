"""How well two rankings agree."""

from typing import Any, NamedTuple, SupportsIndex

import numpy as np
from scipy.stats import rankdata

from ..core import Array, reduce_by_name


class RankAgreement(NamedTuple):
    """Two correlations between rankings, each 1 for the same order.

    Attributes
    ----------
    spearman : float
        Counts all ranks alike.
    savage : float
        The correlation of Savage scores, which mostly counts the top ranks.

    Examples
    --------
    >>> from sensest import rank_agreement
    >>> spearman, savage = rank_agreement([3, 2, 1], [30, 20, 10])
    """

    spearman: float
    savage: float

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        return reduce_by_name(self, protocol)


def savage_scores(importances: Array) -> Array:
    """1/r + 1/(r + 1) + ... + 1/k for rank r, averaged over a tie."""
    scores = np.cumsum(1 / np.arange(len(importances), 0, -1))
    totals = np.concatenate([[0], scores.cumsum()])
    first, last = (rankdata(importances, method).astype(int) for method in ("min", "max"))
    return (totals[last] - totals[first - 1]) / (last - first + 1)


def rank_agreement(a: Any, b: Any) -> RankAgreement:
    """Compare two rankings of the same inputs.

    Parameters
    ----------
    a, b : fitted measure, or array-like of shape (n_features,)
        Importances, where larger is more important.

    Returns
    -------
    RankAgreement
        With `spearman` and `savage`. Both are NaN if either side ranks all inputs alike.

    Examples
    --------
    Swapping the last two of five inputs costs less than swapping the first two:

    >>> from sensest import rank_agreement
    >>> round(rank_agreement([5, 4, 3, 2, 1], [5, 4, 3, 1, 2]).savage, 2)
    0.98
    >>> round(rank_agreement([5, 4, 3, 2, 1], [4, 5, 3, 2, 1]).savage, 2)
    0.63
    """
    sides = [np.asarray(getattr(side, "importances_", side)) for side in (a, b)]
    if any(
        side.ndim != 1 or side.dtype.kind not in "iuf" or np.isnan(side).any() for side in sides
    ):
        raise ValueError("Pass two fitted measures, or two 1-D arrays of importances without NaN.")
    names = [list(side.feature_names_in_) for side in (a, b) if hasattr(side, "feature_names_in_")]
    names += [
        list(side.index)
        for side in (a, b)
        if hasattr(side, "iloc") and side.index.dtype.kind not in "iu"
    ]
    if len(sides[0]) != len(sides[1]) or (len(names) == 2 and names[0] != names[1]):
        raise ValueError(
            f"The rankings are not of the same inputs in the same order (they have {len(sides[0])} "
            f"and {len(sides[1])}). Fit both measures to the same columns."
        )
    if any(len(np.unique(side)) < 2 for side in sides):
        return RankAgreement(np.nan, np.nan)
    spearman, savage = (
        np.corrcoef([scores(side) for side in sides])[0, 1] for scores in (rankdata, savage_scores)
    )
    return RankAgreement(float(spearman), float(savage))
