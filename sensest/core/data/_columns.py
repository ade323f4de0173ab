"""Turn the columns of arrays and data frames into numbers or category codes."""

from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ..utils import Array, first_few
from ._containers import (
    as_array,
    as_frame,
    build_frame,
    is_mapping,
    is_missing,
    series_values,
    split_columns,
)

_NUMBER = (Real, Decimal, np.bool_)
_DATE = (date, time, timedelta, np.datetime64, np.timedelta64)


@dataclass(frozen=True)
class Column:
    """Numbers, or codes into `levels` when the column is categorical. NaN marks a gap."""

    values: Array
    levels: Array | None = None
    #: For dates or durations, the dtype whose whole numbers the values are.
    time_type: np.dtype | None = None
    #: Whether two levels were declared in the other order than that of their codes.
    is_reversed: bool = False
    #: Whether it is categorical only because it holds text.
    is_text: bool = False


class Source:
    """The shape, names and columns of an array, a data frame, or a dict of columns."""

    def __init__(self, data: Any, what: str) -> None:
        self._frame = as_frame(data)
        self._columns: Any = None
        labels: list[Any] = []
        if self._frame is not None:
            labels, self.shape = self._frame.columns, self._frame.shape
        elif is_mapping(data):
            labels, self._columns = list(data), list(split_columns(data, what).values())
            self.shape = (*self._columns[0].shape, len(labels))
        else:
            array = as_array(data, what)
            self.shape, self._columns = array.shape, np.atleast_2d(array.T)
        named = labels and all(isinstance(label, str) for label in labels)
        self.names = np.array(labels, dtype=object) if named else None

    @property
    def numbers(self) -> Array | None:
        """The data itself, if it is an array of numbers."""
        is_array = isinstance(self._columns, np.ndarray)
        return self._columns.T if is_array and self._columns.dtype.kind in "iuf" else None

    def raw(self, number: int) -> Any:
        """One column as it was given: a narwhals series or an array."""
        return self._columns[number] if self._frame is None else self._frame[:, number]

    def column(self, number: int, what: str, categorical: bool | None) -> Column:
        raw = self.raw(number)
        read = array_column if isinstance(raw, np.ndarray) else _series_column
        return read(raw, what, categorical)

    def times(self, number: int) -> Column | None:
        """A column of dates, times of day or durations as numbers. None for any other."""
        raw = self.raw(number)
        if getattr(raw.dtype, "time_zone", None):
            raw = raw.dt.replace_time_zone(None)  # the local time is the one that its reader knows
        if not isinstance(raw, np.ndarray):
            if raw.dtype.is_numeric() or raw.dtype == nw.String:
                return None
            raw = series_values(raw)
        if (times := _as_times(raw)) is None:
            return None
        return Column(np.where(np.isnat(times), np.nan, times.view(np.int64)), None, times.dtype)

    def any_column(self, number: int) -> Column:
        """With dates as numbers, and as categories whatever else is no number."""
        raw = self.raw(number)
        if (times := self.times(number)) is not None:
            return times
        with suppress(TypeError, ValueError):
            return self.column(number, "X", None)
        values = raw if isinstance(raw, np.ndarray) else series_values(raw)
        if values.dtype.kind == "c":
            return self.column(number, "X", None)
        return _encode_by_text(values, ~np.fromiter(map(is_missing, values), bool, len(values)))


def _as_times(values: Array) -> Array | None:
    """In microseconds, which a double holds exactly for centuries."""
    if values.dtype.kind in "Mm":
        return values.astype(f"{values.dtype.kind}8[us]")
    first = next((v for v in values if not is_missing(v)), None) if values.dtype == object else None
    if isinstance(first, _DATE):
        with suppress(TypeError, ValueError):
            kind = "M" if isinstance(first, date | np.datetime64) else "m"
            return np.array(list(map(_for_numpy, values)), dtype=f"{kind}8[us]")
    return None


def _for_numpy(value: Any) -> Any:
    """It has no time zones, and no times of day."""
    if is_missing(value):
        return None
    if not isinstance(value, _DATE):
        raise TypeError(f"{value!r} is no date.")
    if isinstance(value, time):
        return datetime.combine(date.min, value, tzinfo=None) - datetime.min
    return value.replace(tzinfo=None) if isinstance(value, datetime) else value


def select_columns(X: Any, kept: Array, library: str | None) -> Any:
    """Some columns of an array or frame, as a frame of that library, or else as an array."""
    source, frame = Source(X, "X"), as_frame(X)
    if not len(kept):
        return np.empty((source.shape[0], 0))
    if library is not None:
        labels = range(source.shape[1]) if source.names is None else source.names
        return build_frame({labels[j]: source.raw(j) for j in kept.tolist()}, library)
    if frame is None:
        return X[:, kept]
    chosen = frame[:, kept.tolist()]
    if all(dtype.is_numeric() for dtype in chosen.schema.values()):
        return np.column_stack([series_values(source.raw(j)) for j in kept.tolist()])
    return (
        chosen.to_native().to_numpy(object)
        if chosen.implementation.is_pandas()
        else chosen.to_native()
    )


def _series_column(series: Any, what: str, categorical: bool | None) -> Column:
    """Read one narwhals series. `categorical=None` lets its dtype decide."""
    dtype = series.dtype
    if dtype.is_temporal():
        raise _date_error(what)
    if dtype in (nw.Categorical, nw.Enum, nw.Boolean) and categorical is None:
        categorical = True
    column = array_column(series_values(series), what, categorical)
    if column.levels is None or len(column.levels) != 2:
        return column
    native = series.to_native().dtype if not series.implementation.is_pyarrow() else None
    ordered = series.implementation.is_pandas_like() or dtype == nw.Enum
    declared = list(getattr(native, "categories", ())) if ordered else []
    return replace(
        column, is_reversed=[v for v in declared if v in column.levels] == [*column.levels[::-1]]
    )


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
        f"{what} holds dates or times, which cannot be used here. Drop the "
        "column, or convert it to a number such as days since the start."
    )


def _encode(values: Array, present: Array) -> Column:
    levels, codes = np.unique(values[present], return_inverse=True)
    encoded = np.full(len(values), np.nan)
    encoded[present] = codes
    return Column(encoded, levels)


def _encode_by_text(values: Array, present: Array) -> Column:
    """For labels that do not sort. The levels are still the labels, as a model expects them."""
    codes = _encode(np.array([str(value) for value in values], dtype=object), present).values
    first_rows = np.unique(codes[present], return_index=True)[1]
    return Column(codes, values[present][first_rows])


def _parses(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


def _object_column(values: Array, what: str, categorical: bool | None) -> Column:
    present = ~np.fromiter(map(is_missing, values), dtype=bool, count=len(values))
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
        encode = _encode_by_text if len(kinds) > 1 else _encode
        return replace(encode(values, present), is_text=True)
    if categorical is None and kinds and kinds <= {bool, np.bool_}:
        categorical = True
    if categorical:
        if odd or (text and len(kinds) > 1):
            return _encode_by_text(values, present)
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
