"""A study's inputs: their distribution, their groups, and the form that the model wants."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core import Array, cached_property, factor_numbers
from ..distributions import Joint
from ._frames import FrameLayout


@dataclass(frozen=True)
class Inputs:
    """A factor is a group of columns that vary together, or a column that is in no group."""

    joint: Joint
    factors: Mapping[str, list[int]]
    layout: FrameLayout | None = None

    @property
    def n_factors(self) -> int:
        return len(self.factors)

    @cached_property
    def factor_of(self) -> Array:
        """Each column's factor."""
        return factor_numbers(self.factors)

    @cached_property
    def leaders(self) -> Array:
        """One column of each factor."""
        return np.array([columns[0] for columns in self.factors.values()])

    @cached_property
    def linked_columns(self) -> list[Array]:
        """The dependent sets that reach over more than one factor."""
        return [s for s in self.joint.dependent_sets if np.ptp(self.factor_of[s]) > 0]

    def sample_pair(self, points: Array) -> tuple[Array, Array]:
        """Two independent samples of the inputs, from 2k uniform numbers a row."""
        first, second = np.hsplit(points, 2)
        return self.joint.from_unit(first), self.joint.from_unit(second)

    def present(self, rows: Array) -> Any:
        """Rows as the model and the user see them."""
        if self.layout is None:
            return self.joint.decode(rows)
        return self.layout.build(self.joint, rows)

    def as_text(self, rows: Array) -> list[tuple[str, ...]]:
        """Rows as a program gets them: with every digit, and counts as whole numbers."""
        columns = [
            [
                str(value).removesuffix(".0" * (marginal.discrete and isinstance(value, float)))
                for value in column.tolist()
            ]
            for marginal, column in zip(
                self.joint.marginals, self.joint.decode_columns(rows), strict=True
            )
        ]
        return list(zip(*columns, strict=True))
