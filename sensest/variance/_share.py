"""Shares of a variance, with what their intervals need."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core import Array, Sampling
from ..surrogates import folds

# Rows are summed in so many random folds, which give a standard error to within 6%.
_FOLDS = 128


def fold_numbers(n_rows: int, sampling: Sampling) -> Array:
    """Each row's fold. Shares of the same rows have the same folds, so their errors combine."""
    numbers = np.empty(n_rows, dtype=np.intp)
    for number, rows in enumerate(folds(n_rows, sampling, _FOLDS, seed=0)):
        numbers[rows] = number
    return numbers


@dataclass(frozen=True)
class Share:
    """Shares of each output's variance, with the outputs on the last axis.

    `influences` has each fold of rows' part in their sampling error, along a new first axis.
    `margin` is how far an approximation may have moved them, and `failed` the share of the swaps
    on which a model gave no number.
    """

    value: Array
    influences: Array
    failed: float = 0.0
    margin: Array | float = 0.0

    @classmethod
    def stack(cls, shares: Sequence["Share"]) -> "Share":
        """Those of single sets as one, with the sets on the first axis."""
        return cls(
            np.stack([share.value for share in shares]),
            np.stack([share.influences for share in shares], axis=1),
            margin=np.stack([np.broadcast_to(share.margin, share.value.shape) for share in shares]),
        )

    @property
    def error(self) -> Array:
        return np.sqrt((self.influences**2).sum(axis=0))

    def __getitem__(self, place: int | Array) -> "Share":
        """The shares of some of the sets on the first axis."""
        margin = np.broadcast_to(self.margin, self.value.shape)[place]
        return Share(self.value[place], self.influences[:, place], self.failed, margin)

    def where(self, is_kept: Array, other: "Share") -> "Share":
        """These shares where `is_kept`, and else the other's."""
        value = np.where(is_kept, self.value, other.value)
        influences = np.where(is_kept, self.influences, other.influences)
        return Share(value, influences, self.failed, np.where(is_kept, self.margin, other.margin))

    def draws(self, normals: Array) -> Array:
        """The shares as other rows might have given them, for each row of standard normals."""
        return self.value + np.tensordot(normals[:, : len(self.influences)], self.influences, 1)
