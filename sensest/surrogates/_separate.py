"""Separate surrogates for outputs that lack different rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from ..core import Array, Table
from ._trees import Trees
from .chaos import Chaos

#: A judgement: a share of the rows whose loss can move an index visibly.
MANY_DROPPED = 0.2
# A judgement: rarely enough that chance does not make a warning, or a second surrogate.
_LEVEL = 1e-3


def telling_inputs(X: Array, marked: Array) -> Array:
    """Which inputs differ, beyond chance, between the marked rows and the others."""
    if not 2 <= marked.sum() <= len(marked) - 2:
        return np.zeros(X.shape[1], dtype=bool)
    return stats.ks_2samp(X[marked], X[~marked], method="asymp").pvalue < _LEVEL / X.shape[1]


def sets_sharing_rows(X: Array | Table, missing: Array) -> list[list[int]]:
    """Sets of outputs that can be fitted together, on the rows that have them all.

    An output may give up a few rows for that, but not a region of the inputs: its largest effect
    could lie there.
    """
    by_gaps: dict[bytes, list[int]] = {}
    for j in np.argsort(missing.sum(axis=0), kind="stable").tolist():
        by_gaps.setdefault(missing[:, j].tobytes(), []).append(j)
    if len(by_gaps) < 2:
        return list(by_gaps.values())
    if isinstance(X, Table):  # with a gap as a value of its own
        X = np.nan_to_num(np.column_stack(list(map(X.column, range(X.n_columns)))), nan=np.inf)
    sets: list[list[int]] = []
    for alike in by_gaps.values():
        for members in sets:
            gaps = missing[:, [*members, alike[0]]]
            rows = ~gaps.all(axis=1)
            lost = gaps[rows].sum(axis=1) > 0
            if lost.sum() <= MANY_DROPPED * len(lost) and not telling_inputs(X[rows], lost).any():
                members += alike
                break
        else:
            sets.append(alike)
    return [sorted(members) for members in sets]


@dataclass(frozen=True)
class Separate:
    """`members` lists the outputs of each of the `parts`."""

    parts: Sequence[Chaos | Trees]
    members: Sequence[Sequence[int]]

    def _joined(self, by_part: list[Array]) -> Array:
        return np.hstack(by_part)[:, np.argsort(np.concatenate(self.members))]

    def predict(self, X: Array) -> Array:
        return self._joined([part.predict(X) for part in self.parts])

    __call__ = predict

    def swapping(self, X: Array) -> Callable[[Sequence[int], Array, Array], Array]:
        """Predicts at rows of X that take some columns from other rows."""
        by_part = [part.swapping(X) for part in self.parts]
        return lambda *swap: self._joined([predict(*swap) for predict in by_part])


#: Whatever can stand in for a table's model.
Fitted = Chaos | Trees | Separate
