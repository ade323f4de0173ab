"""Arrays, frames and dicts of columns, whichever library they come from."""

import sys
from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal
from importlib import import_module
from importlib.util import find_spec
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from ..utils import Array, first_few


def _as_column_or_table(data: Any) -> Any:
    """Wrap what holds categories and gaps, yet is no series or frame. numpy would lose both."""
    if (pa := sys.modules.get("pyarrow")) is not None:
        if isinstance(data, pa.Array):
            return pa.chunked_array([data])
        if isinstance(data, pa.RecordBatch):
            return pa.Table.from_batches([data])
    pd = sys.modules.get("pandas")
    if pd is not None and isinstance(data, pd.api.extensions.ExtensionArray | pd.CategoricalIndex):
        return pd.Series(data, name="")
    return data


def as_frame(data: Any) -> Any:
    """A narwhals view of a data frame or series, or None for anything else."""
    if isinstance(data, np.ndarray):
        return None
    if nw.dependencies.is_pandas_dataframe(data) and data.columns.has_duplicates:
        repeated = first_few(data.columns[data.columns.duplicated()].unique())
        raise ValueError(f"Column names must be unique; {repeated} repeat. Rename the columns.")
    wrapped = nw.from_native(_as_column_or_table(data), pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.LazyFrame):
        raise TypeError("A lazy frame cannot be read column by column. Call .collect() first.")
    if isinstance(wrapped, nw.Series):
        return wrapped.to_frame()
    return wrapped if isinstance(wrapped, nw.DataFrame) else None


def as_array(data: Any, what: str) -> Array:
    """Any other input as an array, with no copy of one that is an array already."""
    if sparse.issparse(data):
        raise TypeError(
            f"{what} is sparse, and dense data is required. Convert it with {what}.toarray(), or "
            "use a measure that scores one column at a time, such as Kuiper."
        )
    if isinstance(data, np.ma.MaskedArray):
        return np.ma.filled(data.astype(float if data.dtype.kind in "biuf" else object), np.nan)
    if isinstance(data, np.memmap):
        return data
    array = np.asarray(data)
    if array.dtype.kind in "US" and not isinstance(data, np.ndarray):
        return np.asarray(data, dtype=object)  # numpy would turn a list's numbers into text
    return array


def is_mapping(data: Any) -> bool:
    return isinstance(data, Mapping) and not sparse.issparse(data)


def align_columns(columns: Mapping[Any, Any]) -> dict[Any, Any]:
    """Pair the rows of any pandas series by their index, as a frame made of them would."""
    series = {name: c for name, c in columns.items() if nw.dependencies.is_pandas_series(c)}
    indexes = [column.index for column in series.values()]
    if all(index.equals(indexes[0]) for index in indexes):
        return dict(columns)
    if any(index.has_duplicates for index in indexes):
        raise ValueError(
            f"The series {first_few(series)} have different indexes with repeated labels, so their "
            "rows cannot be paired. Give them one index, or pass arrays if position is meant."
        )
    return {**columns, **sys.modules["pandas"].DataFrame(series)}


def row_index(data: Any) -> Any:
    """The pandas index that labels the rows, or None."""
    parts = align_columns(data).values() if is_mapping(data) else [data]
    tests = nw.dependencies.is_pandas_dataframe, nw.dependencies.is_pandas_series
    return next((part.index for part in parts if any(test(part) for test in tests)), None)


def split_columns(data: Mapping[Any, Any], what: str) -> dict[Any, Any]:
    """A dict's columns, each as a narwhals series or an array."""
    columns = {}
    for name, column in align_columns(data).items():
        frame = as_frame(column)
        is_series = frame is not None and frame.shape[1] == 1
        columns[name] = frame[:, 0] if is_series else as_array(column, what)
    if len(shapes := {column.shape for column in columns.values()}) != 1:
        raise ValueError(f"{what} needs columns of one length; got the shapes {shapes}.")
    return columns


def frame_library() -> str | None:
    return next((name for name in ("pandas", "polars") if find_spec(name)), None)


def is_missing(value: Any) -> bool:
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(value, Real | Decimal) and value != value


def series_values(series: Any) -> Array:
    """A narwhals series as an array, with NaN or None in its gaps."""
    native = series.to_native()
    in_arrow = series.implementation.is_pyarrow() or hasattr(native.dtype, "pyarrow_dtype")
    if in_arrow and series.dtype == nw.Categorical:
        # pyarrow's own conversion of a dictionary puts one of its values in place of a null.
        encoded = native if series.implementation.is_pyarrow() else native.array.__arrow_array__()
        series = as_frame(encoded.cast(encoded.type.value_type))[:, 0]
    values = series.to_numpy()
    if values.dtype.kind == "O":
        return np.where(series.is_null().to_numpy(), np.array(None), values)
    return values


def _native_column(column: Any, library: str) -> Any:
    """A narwhals series or an array as a column for that library, with the nearest dtype."""
    if isinstance(column, nw.Series):
        if column.implementation.value == library:
            return column.to_native()
        with suppress(ImportError, TypeError, ValueError):  # it needs pyarrow, and a shared dtype
            return column.to_pandas() if library == "pandas" else column.to_polars()
        column = series_values(column)
    if column.dtype != object:
        return column
    values = [None if is_missing(value) else value for value in column]
    return values if library == "pandas" else import_module(library).Series(values, strict=False)


def build_frame(columns: Mapping[Any, Any], library: str | None = None) -> Any:
    """A frame from narwhals series and arrays; by default of whichever library is installed."""
    library = library or frame_library() or "pandas"
    natives = {name: _native_column(column, library) for name, column in columns.items()}
    if library != "pandas":
        return import_module(library).DataFrame({str(name): c for name, c in natives.items()})
    # Rows pair by position, and keep the first index that there is.
    own = (c for c in columns.values() if isinstance(c, nw.Series))
    index = next((c.to_native().index for c in own if c.implementation.is_pandas()), None)
    bare = {name: getattr(column, "array", column) for name, column in natives.items()}
    return import_module(library).DataFrame(bare, index=index)


def as_container(data: Any, what: str = "X") -> Any:
    """X or y as an array, frame or series, which estimators from outside the package take too."""
    if data is None or sparse.issparse(data):
        return data
    if is_mapping(data):
        columns = split_columns(data, what)
        if frame_library():
            return build_frame(columns)
        arrays = [series_values(c) if isinstance(c, nw.Series) else c for c in columns.values()]
        numeric = all(array.dtype.kind in "iuf" for array in arrays)
        return np.array(arrays, dtype=None if numeric else object).T
    data = _as_column_or_table(data)
    is_read = hasattr(type(data), "take_rows")
    return data if is_read or as_frame(data) is not None else as_array(data, what)


def take_rows(data: Any, rows: Array) -> Any:
    """Some rows of anything that `fit` takes, in a container of the same kind, numbered anew."""
    if data is None:
        return None
    if is_mapping(data):
        return {name: take_rows(column, rows) for name, column in align_columns(data).items()}
    data = as_container(data)
    if sparse.issparse(data):
        return data.tocsr()[rows]
    if hasattr(type(data), "take_rows"):
        return data.take_rows(rows)
    if row_index(data) is not None:
        return data.iloc[rows].reset_index(drop=True)
    wrapped = nw.from_native(data, pass_through=True, allow_series=True)
    return data[rows] if wrapped is data else wrapped[rows].to_native()


def count_rows(data: Any) -> int:
    data = as_container(data)
    if hasattr(type(data), "take_rows"):
        return int(data.n_rows)
    return int(data.shape[0] if hasattr(data, "shape") else len(data))
