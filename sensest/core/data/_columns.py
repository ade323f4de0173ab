"""Turn the columns of arrays and data frames into numbers or category codes."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, time, timedelta
from decimal import Decimal
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from ..utils import Array, first_few, warn
from ._containers import as_array, as_frame

_NUMBER = (Real, Decimal, np.bool_)
_DATE = (date, time, timedelta, np.datetime64, np.timedelta64)


@dataclass(frozen=True)
class Column:
    """Numbers, or codes into `levels` when the column is categorical. NaN marks a gap."""

    values: Array
    levels: Array | None = None


class Source:
    """The shape, names and columns of an array, a data frame, or a dict of columns."""

    def __init__(self, data: Any, what: str) -> None:
        self._frame = as_frame(data)
        self._columns: Any
        labels: list[Any] = []
        if self._frame is not None:
            labels, self.shape = self._frame.columns, self._frame.shape
        elif isinstance(data, Mapping) and not sparse.issparse(data):
            labels, self._columns = list(data), [as_array(c, what) for c in data.values()]
            if len(shapes := {column.shape for column in self._columns}) != 1:
                raise ValueError(f"{what} needs columns of one length; got the shapes {shapes}.")
            self.shape = (*shapes.pop(), len(labels))
        else:
            array = as_array(data, what)
            self.shape, self._columns = array.shape, np.atleast_2d(array.T)
        named = labels and all(isinstance(label, str) for label in labels)
        self.names = np.array(labels, dtype=object) if named else None

    @property
    def numbers(self) -> Array | None:
        """The data itself, if it is an array of numbers."""
        is_array = self._frame is None and isinstance(self._columns, np.ndarray)
        return self._columns.T if is_array and self._columns.dtype.kind in "iuf" else None

    def column(self, number: int, what: str, categorical: bool | None) -> Column:
        if self._frame is None:
            return array_column(self._columns[number], what, categorical)
        return _frame_column(self._frame[:, number], what, categorical)


def _frame_column(series: Any, what: str, categorical: bool | None) -> Column:
    """Read one narwhals series. `categorical=None` lets its dtype decide."""
    dtype = series.dtype
    if dtype.is_temporal():
        raise _date_error(what)
    if dtype in (nw.Categorical, nw.Enum, nw.Boolean) and categorical is None:
        categorical = True
    values = series.to_numpy()
    if values.dtype.kind == "O":
        values = np.where(series.is_null().to_numpy(), np.array(None), values)
    return array_column(values, what, categorical)


def array_column(values: Array, what: str, categorical: bool | None) -> Column:
    """Read one 1-D array. `categorical=None` lets its contents decide."""
    kind = values.dtype.kind
    if kind in "Mm":
        raise _date_error(what)
    if kind == "c":
        raise ValueError(
            f"Complex data not supported: {what} is complex. Pass its parts as two real columns."
        )
    if kind not in "biuf":
        return _object_column(values.astype(object), what, categorical)
    if categorical or (categorical is None and kind == "b"):
        return _encode(values, ~np.isnan(values))
    return Column(values)


def _date_error(what: str) -> TypeError:
    return TypeError(
        f"{what} holds dates or times, which have no single meaning as a factor. Drop the "
        "column, or convert it to a number such as days since the start."
    )


def _encode(values: Array, present: Array) -> Column:
    levels, codes = np.unique(values[present], return_inverse=True)
    encoded = np.full(len(values), np.nan)
    encoded[present] = codes
    return Column(encoded, levels)


def _is_gap(value: Any) -> bool:
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(value, _NUMBER) and value != value


def _parses(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


def _warn_if_numbers(words: Array, what: str) -> None:
    decimals = {word for word in words[:200] if "." in str(word) and _parses(word)}
    if len(decimals) > 10:
        warn(
            f"{what} holds numbers as text, so they count as unordered categories. Convert them "
            "to numbers."
        )


def _object_column(values: Array, what: str, categorical: bool | None) -> Column:
    present = ~np.fromiter(map(_is_gap, values), dtype=bool, count=len(values))
    kinds = set(map(type, values[present]))
    if any(issubclass(kind, _DATE) for kind in kinds):
        raise _date_error(what)
    text = {kind for kind in kinds if issubclass(kind, str | bytes)}
    odd = {kind.__name__ for kind in kinds - text if not issubclass(kind, _NUMBER)}
    if odd and not categorical:
        raise TypeError(
            f"{what} holds {first_few(sorted(odd))} objects: each argument must be a string or "
            "a real number. Convert the column or drop it."
        )
    if categorical is None and kinds and kinds <= text:
        _warn_if_numbers(values[present], what)
    if categorical is None and kinds and (kinds <= text or kinds <= {bool, np.bool_}):
        categorical = True
    if categorical:
        if odd or (text and len(kinds) > 1):  # these do not sort, so go by how they print
            return _encode(np.array([str(value) for value in values], dtype=object), present)
        return _encode(values, present)
    words = [row for row in np.flatnonzero(present) if not _parses(values[row])] if text else []
    if words:
        raise ValueError(
            f"{what} is read as numbers but holds text: {first_few(values[words], 3)} in rows "
            f"{first_few(words, 3)}. Replace the text by numbers or NaN, or declare the column "
            "categorical."
        )
    numbers = np.full(len(values), np.nan)
    numbers[present] = values[present].astype(float)
    return Column(numbers)
