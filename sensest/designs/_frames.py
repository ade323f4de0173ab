"""Rows as the kind of data frame that a model was trained on."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ..core import Array, as_container, as_frame, build_frame, first_few
from ..distributions import Joint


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
        # A cast to whole numbers would cut a continuous input's values.
        kept = [
            name
            for name, marginal in zip(labels, joint.marginals, strict=True)
            if template.schema[name].is_float() or _is_castable(marginal, template.schema[name])
        ]
        if template.implementation.is_pandas_like():
            dtypes = {name: self.template.dtypes[name] for name in kept}
            for name, dtype in dtypes.items():
                if hasattr(dtype, "categories"):
                    columns[name] = _as_categories(columns[name], dtype, name)
            return _frame(columns, template.implementation).to_native().astype(dtypes)
        frame = _frame(columns, template.implementation)
        casts = [nw.col(name).cast(template.schema[name]) for name in kept]
        holed = (n for n, m in zip(labels, joint.marginals, strict=True) if m.gap_value is not None)
        floats = (name for name in holed if frame.schema[name].is_float())
        nulls = [nw.when(~nw.col(name).is_nan()).then(nw.col(name)).alias(name) for name in floats]
        return frame.with_columns(nulls).with_columns(casts).to_native()


def _is_castable(marginal: Any, dtype: Any) -> bool:
    if marginal.gap_value is not None and (dtype.is_integer() or dtype == nw.Boolean):
        return False
    if not marginal.discrete or not dtype.is_integer():
        return bool(marginal.discrete)
    atoms = marginal.atoms()
    values = marginal.categories if marginal.categories is not None else atoms and atoms[0]
    return values is None or bool((values % 1 == 0).all())


def _as_categories(labels: Array, dtype: Any, name: str) -> Array:
    """The dtype's own categories for these labels. pandas would cast any other to NaN."""
    known = {key: category for category in dtype.categories for key in (str(category), category)}
    given = [None if label != label else label for label in labels.tolist()]
    known[None] = None
    if unknown := [label for label in dict.fromkeys(given) if label not in known]:
        raise ValueError(
            f"The distribution of {name!r} has {first_few(unknown)}, and that column of X has only "
            f"the categories {first_few(dtype.categories)}. Use those in its Categorical."
        )
    return np.fromiter(map(known.__getitem__, given), dtype=object, count=len(given))


def _frame(columns: Mapping[Any, Array], backend: Any) -> Any:
    gap = np.nan if backend.is_pandas_like() else None
    plain = {
        name: [v if v == v else gap for v in c.tolist()] if c.dtype == object else c
        for name, c in columns.items()
    }
    return nw.from_dict(plain, backend=backend)


def _names_as_given(stored: list[Any], given: Array | None) -> Array | None:
    """LightGBM stores a name with its spaces replaced, and makes names up for an array."""
    made_up = stored == [f"Column_{j}" for j in range(len(stored))]
    if made_up and (given is None or set(given) != set(stored)):
        return None
    originals = {} if given is None else {re.sub(r"\s", "_", name): name for name in given}
    originals |= {} if given is None else {name: name for name in given}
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
