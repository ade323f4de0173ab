"""A study's inputs: their distribution, their groups, and the form that the model wants."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ..core import (
    Array,
    as_container,
    as_frame,
    build_frame,
    cached_property,
    factor_numbers,
    first_few,
)
from ..distributions import Joint, Marginal


@dataclass(frozen=True)
class Inputs:
    """A factor is a group of columns that vary together, or a column that is in no group."""

    joint: Joint
    factors: Mapping[str, list[int]]
    layout: "FrameLayout | None" = None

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
        columns = []
        for marginal, column in zip(
            self.joint.marginals, self.joint.decode_columns(rows), strict=True
        ):
            values = column.tolist()
            if marginal.discrete:
                values = [str(v).removesuffix(".0") if isinstance(v, float) else v for v in values]
            columns.append(map(str, values))
        return list(zip(*columns, strict=True))


@dataclass(frozen=True)
class FrameLayout:
    """The frame that a model was trained on: its column names and, if known, an empty copy."""

    names: list[Any]
    template: Any = None

    @classmethod
    def of(cls, X: Any) -> "FrameLayout | None":
        frame = as_frame(as_container(X))
        return None if frame is None else cls(frame.columns, frame.head(0).to_native())

    def build(self, joint: Joint, rows: Array) -> Any:
        by_name = joint.names is not None and set(joint.names) == set(self.names)
        labels = list(joint.labels) if by_name else self.names
        decoded = dict(zip(labels, joint.decode_columns(rows), strict=True))
        columns = {name: decoded[name] for name in self.names}
        if self.template is None:
            return build_frame(columns)
        template = nw.from_native(self.template)
        frame_type, schema = template.implementation, template.schema
        marginals = dict(zip(labels, joint.marginals, strict=True))
        castable = [name for name in labels if _is_castable(marginals[name], schema[name])]
        if frame_type.is_pandas_like():
            dtypes = {name: self.template.dtypes[name] for name in castable}
            for name, dtype in dtypes.items():
                if hasattr(dtype, "categories"):
                    columns[name] = _as_categories(columns[name], dtype, name)
            return _frame(columns, frame_type).to_native().astype(dtypes)
        frame = _frame(columns, frame_type)
        nan_as_null = [
            nw.when(~nw.col(name).is_nan()).then(nw.col(name)).alias(name)
            for name in labels
            if marginals[name].missing_value is not None and frame.schema[name].is_float()
        ]
        casts = [nw.col(name).cast(schema[name]) for name in castable]
        return frame.with_columns(nan_as_null).with_columns(casts).to_native()


def _is_castable(marginal: Marginal, dtype: Any) -> bool:
    """Whether a dtype holds all of an input's values. Integers would cut a continuous one's."""
    if dtype.is_float() or marginal.time_type is not None:
        return bool(dtype.is_float())
    if marginal.missing_value is not None and (dtype.is_integer() or dtype == nw.Boolean):
        return False
    if not marginal.discrete or not dtype.is_integer():
        return marginal.discrete
    if marginal.categories is not None:
        return bool((marginal.categories % 1 == 0).all())
    atoms = marginal.atoms()
    return atoms is None or bool((atoms[0] % 1 == 0).all())


def _as_categories(labels: Array, dtype: Any, name: str) -> Array:
    """The dtype's own categories for these labels. pandas would cast any other to NaN."""
    known = {key: category for category in dtype.categories for key in (str(category), category)}
    given = [None if label != label else label for label in labels.tolist()]
    known[None] = None
    unknown = [label for label in dict.fromkeys(given) if label not in known]
    if unknown:
        raise ValueError(
            f"The distribution of {name!r} has {first_few(unknown)}, and that column of X has only "
            f"the categories {first_few(dtype.categories)}. Use those in its Categorical."
        )
    return np.fromiter(map(known.__getitem__, given), dtype=object, count=len(given))


def _frame(columns: Mapping[Any, Array], backend: Any) -> Any:
    missing = np.nan if backend.is_pandas_like() else None
    plain = {
        name: [v if v == v else missing for v in c.tolist()] if c.dtype == object else c
        for name, c in columns.items()
    }
    return nw.from_dict(plain, backend=backend)


def _names_as_given(stored: list[Any], given: Array | None) -> Array | None:
    """LightGBM stores a name with its spaces replaced, and makes names up for an array."""
    made_up = stored == [f"Column_{j}" for j in range(len(stored))]
    if made_up and (given is None or set(given) != set(stored)):
        return None
    names = [] if given is None else list(given)
    originals = {re.sub(r"\s", "_", name): name for name in names} | {name: name for name in names}
    return np.array([originals.get(name, name) for name in stored], dtype=object)


def match_frozen(
    model: Any, joint: Joint, layout: FrameLayout | None
) -> tuple[Joint, FrameLayout | None]:
    """Give a fitted model the columns, and the kind of table, that it was trained on."""
    names = getattr(model, "feature_names_in_", None)
    n_features = getattr(model, "n_features_in_", None)
    names = None if names is None else _names_as_given(list(names), joint.names)
    in_its_order = joint.aligned(names, n_features or len(joint), "The model")
    if names is not None:
        template = None if layout is None or set(layout.names) != set(names) else layout.template
        return in_its_order if joint.names is None else joint, FrameLayout(list(names), template)
    numeric = all(marginal.categories is None for marginal in joint.marginals)
    return joint, None if n_features and numeric else layout
