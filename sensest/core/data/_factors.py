"""Groups of columns that count as one factor."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..utils import Array, bad_option
from ._table import column_numbers, default_names


def read_feature_groups(
    feature_groups: Any, names: Array | None, n_columns: int
) -> dict[str, list[int]]:
    """The factors that `feature_groups` defines: its groups, then each other column alone."""
    if feature_groups is not None and not isinstance(feature_groups, Mapping):
        raise bad_option("feature_groups", feature_groups, "a dict of {name: [columns]}, or None")
    labels = default_names(n_columns) if names is None else names
    groups: dict[str, list[int]] = {}
    owner: dict[int, str] = {}
    for name, columns in (feature_groups or {}).items():
        groups[name] = column_numbers(columns, names, n_columns, f"feature_groups[{name!r}]")
        if not groups[name]:
            raise ValueError(f"Group {name!r} has no columns. Give it some, or remove it.")
        for j in groups[name]:
            if j in owner:
                raise ValueError(
                    f"Column {labels[j]!r} is in group {owner[j]!r} and again in {name!r}. "
                    "List each column once in feature_groups."
                )
            owner[j] = name
    for j, label in enumerate(labels):
        if j not in owner:
            if label in groups:
                raise ValueError(f"Group {label!r} is named like a column outside it. Rename it.")
            groups[label] = [j]
    return groups


def factor_numbers(groups: Mapping[str, Sequence[int]]) -> Array:
    """For each column, the place of its group in `groups`."""
    columns = [j for members in groups.values() for j in members]
    numbers = np.empty(len(columns), dtype=np.intp)
    numbers[columns] = np.arange(len(groups)).repeat([len(own) for own in groups.values()])
    return numbers
