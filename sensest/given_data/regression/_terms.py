"""The columns of a regression: one for each input, and one more for an input's gaps."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...core import Array, Sampling, Variable, standardize


def standard_column(values: Array, weights: Array | None, rank: bool) -> Array:
    if rank:
        values = Variable(np.ascontiguousarray(values)).sampled(Sampling(weights)).midranks()
    return standardize(values, weights)[0]


@dataclass(frozen=True)
class Columns:
    """Standardised columns. Those of one input are uncorrelated, and a constant one is zeros.

    The first ones are the inputs in order, with their mean in place of a gap. Then come the
    indicators of the gaps.
    """

    values: Array
    owners: Array
    is_indicator: Array

    @classmethod
    def of(cls, X: Array, weights: Array | None, rank: bool = False) -> "Columns":
        missing = np.isnan(X)
        holed = np.asarray(missing.any(axis=0))
        values = np.zeros((X.shape[1] + holed.sum(), len(X)))
        for j, column in enumerate(X.T):
            if not holed[j]:
                values[j] = standard_column(column, weights, rank)
            elif len(rows := np.flatnonzero(~missing[:, j])):
                own = Sampling(weights).take(rows).weights
                share = np.average(~missing[:, j], weights=weights)
                values[j, rows] = standard_column(column[rows], own, rank) / np.sqrt(share)
        for place, j in enumerate(np.flatnonzero(holed).tolist(), start=X.shape[1]):
            values[place] = standardize(1.0 * missing[:, j], weights)[0]
        owners = np.concatenate([np.arange(X.shape[1]), np.flatnonzero(holed)])
        return cls(values.T, owners, np.arange(len(owners)) >= X.shape[1])

    def take(self, chosen: Array) -> "Columns":
        return Columns(self.values[:, chosen], self.owners[chosen], self.is_indicator[chosen])

    @property
    def varying(self) -> Array:
        return np.asarray(self.values.any(axis=0))

    def by_input(self) -> Iterator[tuple[int, Array]]:
        """Each input's number, and a mask of its columns."""
        return ((int(j), self.owners == j) for j in np.unique(self.owners))
