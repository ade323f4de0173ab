"""How the rows were sampled: their weights, and which of them belong together."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..utils import Array, cached_property


class RowGroups:
    """Sets of rows that are not independent, numbered by their first rows."""

    def __init__(self, labels: Array) -> None:
        _, first_rows, codes = np.unique(labels, return_index=True, return_inverse=True)
        self.codes = first_rows.argsort().argsort()[codes]
        self.sizes = np.bincount(self.codes)
        self.starts = self.sizes.cumsum() - self.sizes

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def effective_number(self) -> float:
        """The number of equal groups that these are worth."""
        return float(self.sizes.sum() ** 2 / np.sum(self.sizes**2))

    @cached_property
    def order(self) -> Array:
        """The rows group by group, each group's in their given order."""
        return np.argsort(self.codes, kind="stable")

    @cached_property
    def positions(self) -> Array:
        """Each row's place in its group."""
        positions = np.empty_like(self.codes)
        positions[self.order] = np.arange(len(positions)) - self.starts.repeat(self.sizes)
        return positions

    def rows_of(self, numbers: Array) -> Array:
        """The rows of these groups in ascending order, as often as their group is listed."""
        return np.arange(len(self.codes)).repeat(
            np.bincount(numbers, minlength=len(self))[self.codes]
        )


@dataclass(frozen=True)
class Sampling:
    """What sets some rows apart from a plain random sample.

    Attributes
    ----------
    weights : ndarray or None
        Above 0, with mean 1. None if they are equal.
    groups : RowGroups or None
        None if no two rows share a group.
    quasi_random : bool
        Whether the rows are spread more evenly than random ones.
    design_effect : float
        For one input and one output, how many rows are worth one independent row, beyond what the
        spread of the weights says. Groups raise it. Heavy rows in which y does not vary lower it.
    balanced : bool
        Whether the columns that repeat their values are crossed evenly, as in a grid or an
        orthogonal array. A column such as a run's number may stand beside them.
    mean_weight : float
        The mean of the weights as they were given.
    """

    weights: Array | None = None
    groups: RowGroups | None = None
    quasi_random: bool = False
    design_effect: float = 1.0
    balanced: bool = False
    mean_weight: float = 1.0

    @classmethod
    def of(
        cls, weights: Array | None, labels: Array | None, quasi_random: bool = False
    ) -> "Sampling":
        if weights is not None and len(weights) and weights.min() < weights.max():
            weights = weights / weights.max()
            weights /= weights.mean()
        else:
            weights = None
        groups = None if labels is None else RowGroups(labels)
        if groups is not None and len(groups) == len(groups.codes):
            groups = None
        return cls(weights, groups, quasi_random)

    @property
    def is_simple(self) -> bool:
        """Whether the rows are independent, and count alike."""
        return self.weights is None and self.groups is None

    @property
    def is_plain(self) -> bool:
        return self.is_simple and not self.quasi_random and not self.balanced

    @property
    def metadata(self) -> dict[str, Array]:
        """The keyword arguments that tell `fit` of it."""
        return given_metadata(self.weights, None if self.groups is None else self.groups.codes)

    @cached_property
    def inflation(self) -> float:
        """The number of rows over their effective number (Kish 1965)."""
        squares = 1.0 if self.weights is None else float(np.mean(self.weights**2))
        return squares * self.design_effect

    @property
    def worst_inflation(self) -> float:
        """The same if the rows of each group were all alike."""
        groups = self.groups
        return self.inflation * (len(groups.codes) / groups.effective_number if groups else 1)

    def row_weights(self, n_rows: int) -> Array:
        return np.ones(n_rows) if self.weights is None else self.weights

    def take(self, rows: Array) -> "Sampling":
        if self.is_simple and not self.balanced:
            return self
        weights = None if self.weights is None else self.weights[rows]
        labels = None if self.groups is None else self.groups.codes[rows]
        return Sampling.of(weights, labels, self.quasi_random)


def given_metadata(sample_weight: Any, groups: Any) -> dict[str, Any]:
    """Those of the two that are there, as keyword arguments."""
    both = {"sample_weight": sample_weight, "groups": groups}
    return {name: value for name, value in both.items() if value is not None}
