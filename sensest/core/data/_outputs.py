"""Read y, and check it against X."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..utils import Array, first_few, refuse
from ._columns import Source
from ._containers import row_index
from ._table import Table, default_names
from ._variable import Variable

_AS_CLASSES = {"auto": None, "categorical": True, "numeric": False}
TARGET_TYPES = tuple(_AS_CLASSES)
# An operation errs by up to half an epsilon either way, so four in a row spread a constant over
# 4 epsilons at most. A step of 1 on 1e15 is 4.5 of them, and survives.
_ROUNDING_EPSILONS = 4


@dataclass(frozen=True)
class Outputs:
    """The columns of y as float64 variables, with their names."""

    variables: list[Variable]
    names: Array
    #: By output, the labels that the codes of its classes stand for.
    classes: Mapping[int, Array] = field(default_factory=dict)
    #: The outputs whose two classes were declared in the other order than that of their codes.
    reversed_classes: tuple[int, ...] = ()
    #: Whether the dtypes alone said which outputs are classes.
    is_guessed: bool = False
    #: The outputs that are classes only because they hold text.
    texts: tuple[int, ...] = ()

    @property
    def n_rows(self) -> int:
        return self.variables[0].size

    def label(self, output: int) -> str:
        """How a message refers to one output."""
        return "y" if len(self.names) == 1 else f"output {self.names[output]!r}"

    @property
    def target_types(self) -> Array:
        kinds = ["categorical" if y.categorical else "numeric" for y in self.variables]
        return np.array(kinds, dtype=object)

    def to_matrix(self) -> Array:
        return np.column_stack([variable.values for variable in self.variables])

    def take_rows(self, rows: Array) -> "Outputs":
        taken = [Variable(v.values[rows], categorical=v.categorical) for v in self.variables]
        return replace(self, variables=taken)


def rounding_limit(dtype: np.dtype) -> float:
    """The widest range, relative to their size, that rounding alone gives to equal numbers."""
    return _ROUNDING_EPSILONS * float(np.finfo(np.float32 if dtype == np.float32 else float).eps)


def flatten_rounding(values: Array) -> Array:
    """One value throughout, gaps aside, if they differ only by rounding. Else the same array."""
    if values.dtype.kind != "f":
        return values
    low, high = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
    if not 0 < high - low < rounding_limit(values.dtype) * min(abs(low), abs(high)):
        return values
    return np.where(np.isnan(values), values, low)


def read_outputs(y: Any, target_type: str = "auto") -> Outputs:
    """Read a 1-D or 2-D y. With "auto", text, booleans and categorical dtypes are classes."""
    if isinstance(y, Outputs):
        if target_type != "categorical":
            return y if target_type == "auto" else replace(y, is_guessed=False)
        y = {name: variable.values for name, variable in zip(y.names, y.variables, strict=True)}
    if y is None:
        raise ValueError(
            "This measure requires y to be passed, but the target y is None. Call fit(X, y)."
        )
    source = Source(y, "y")
    if len(source.shape) not in (1, 2) or 0 in source.shape:
        raise ValueError(
            f"y must hold one value a run, or one column an output; got shape {source.shape}. "
            "Reshape it to (n_samples,) or (n_samples, n_outputs)."
        )
    n_outputs = source.shape[1] if len(source.shape) == 2 else 1
    names = (
        source.names
        if source.names is not None and all(source.names)
        else default_names(n_outputs, "y")
    )
    variables, flipped, texts = [], [], []
    classes: dict[int, Array] = {}
    for j in range(n_outputs):
        what = "y" if n_outputs == 1 else f"Output {names[j]!r}"
        column = source.column(j, what, _AS_CLASSES[target_type])
        values = np.ascontiguousarray(flatten_rounding(column.values), dtype=np.float64)
        variables.append(Variable(values, categorical=column.levels is not None))
        classes |= {} if column.levels is None else {j: column.levels}
        if column.is_reversed:
            flipped.append(j)
        if column.is_text:
            texts.append(j)
    return Outputs(variables, names, classes, tuple(flipped), target_type == "auto", tuple(texts))


def check_pairing(X: Any, y: Any, table: Table, outputs: Outputs) -> None:
    """Refuse an X and a y whose rows do not belong together."""
    if table.n_rows != outputs.n_rows:
        raise ValueError(
            f"X has {table.n_rows} rows and y has {outputs.n_rows}: inconsistent numbers of "
            "samples. Give one output row for each input row, with NaN for a failed run."
        )
    check_indexes(X, y, "y")


def check_indexes(X: Any, other: Any, name: str) -> None:
    """Rows are paired by position, which pandas' labels must not contradict."""
    first, second = row_index(X), row_index(other)
    if first is None or second is None or first.equals(second):
        return
    if set(first) == set(second):
        refuse(
            "misaligned",
            f"X and {name} hold the same index labels in different orders, so pairing them by "
            f"position would mix up the runs. Pass {name}.loc[X.index], or {name}.to_numpy() if "
            "position is meant.",
        )
    renumbered = any(list(index) == list(range(len(index))) for index in (first, second))
    if not renumbered and set(first) & set(second):
        refuse(
            "misaligned",
            f"X and {name} have different index labels, as if other rows were dropped from each, "
            "so pairing them by position would mix up the runs. Align them with "
            f"X.align({name}, join='inner', axis=0), or pass {name}.to_numpy() if position is "
            "meant.",
        )


def check_inputs_finite(
    table: Table, nan_policy: str, remedy: str = "", *, may_keep: bool = False
) -> None:
    """Refuse inf in X, and NaN unless it is to be omitted or kept."""
    refused = {"inf": np.isinf} | ({"NaN": np.isnan} if nan_policy == "raise" else {})
    suspects = table.suspect_columns()
    for word, find in refused.items():
        rows, columns, count = np.zeros(table.n_rows, dtype=bool), [], 0
        for j in suspects:
            if (found := find(table.column(j))).any():
                rows |= found
                columns.append(j)
                count += int(found.sum())
        if count:
            where = f"X (columns {first_few(table.labels[columns])})"
            if may_keep and word == "NaN":
                remedy = (
                    'Pass nan_policy="keep" to count a gap as a value of its own, or fill them in.'
                )
            raise bad_values(where, word, count, rows, remedy)


def check_outputs_present(outputs: Outputs, nan_policy: str) -> None:
    """Refuse NaN in y unless it is to be omitted, and an output with nothing left."""
    for j, variable in enumerate(outputs.variables):
        missing = variable.missing()
        if nan_policy == "raise" and missing.any():
            raise bad_values(outputs.label(j), "NaN", int(missing.sum()), missing)
        if (left := int((~missing).sum())) < 2:
            raise ValueError(
                f"{outputs.label(j)} has {left} sample(s) with a value, and at least 2 are "
                "needed. Add runs, or leave this output out."
            )


def bad_values(where: str, word: str, count: int, rows: Array, remedy: str = "") -> ValueError:
    """The error for NaN or inf: how many, the first rows, and what to do."""
    remedies = {
        "NaN": 'Fill them in, or pass nan_policy="omit" to leave them out.',
        "inf": 'Replace them by finite values, or by NaN with nan_policy="omit".',
    }
    return ValueError(
        f"{where} contains {count} {word} value(s), in rows {first_few(np.flatnonzero(rows))}. "
        + (remedy or remedies[word])
    )
