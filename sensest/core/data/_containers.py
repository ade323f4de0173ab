"""Hand rows and columns back in arrays and frames, whichever library they come from."""

from collections.abc import Mapping
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from ..utils import Array
from ._sample import (
    Outputs,
    Source,
    Table,
    align_columns,
    as_array,
    as_column_or_table,
    as_frame,
    check_pairing,
    is_mapping,
    is_missing,
    read_metadata,
    row_index,
    series_values,
    split_columns,
)
from ._variable import Sampling


def frame_library() -> str | None:
    return next((name for name in ("pandas", "polars") if find_spec(name)), None)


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
    data = as_column_or_table(data)
    if isinstance(data, Table | Outputs) or as_frame(data) is not None:
        return data
    return as_array(data, what)


def take_rows(data: Any, rows: Array) -> Any:
    """Some rows of anything that `fit` takes, in a container of the same kind, numbered anew."""
    if data is None:
        return None
    if is_mapping(data):
        return {name: take_rows(column, rows) for name, column in align_columns(data).items()}
    data = as_container(data)
    if sparse.issparse(data):
        return data.tocsr()[rows]
    if isinstance(data, Table | Outputs):
        return data.take_rows(rows)
    if row_index(data) is not None:
        return data.iloc[rows].reset_index(drop=True)
    wrapped = nw.from_native(data, pass_through=True, allow_series=True)
    return data[rows] if wrapped is data else wrapped[rows].to_native()


def count_rows(data: Any) -> int:
    data = as_container(data)
    if isinstance(data, Table | Outputs):
        return int(data.n_rows)
    return int(data.shape[0] if hasattr(data, "shape") else len(data))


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
    if chosen.implementation.is_pandas():
        return chosen.to_native().to_numpy(object)
    return chosen.to_native()


def take_pair(X: Any, y: Any, rows: Array) -> tuple[Any, Any]:
    """The same rows of both. They lose their labels, so these are compared first."""
    if y is not None:
        check_pairing(X, y, count_rows(X), count_rows(y))
    return take_rows(X, rows), take_rows(y, rows)


def rows_with_weight(X: Any, y: Any, sample_weight: Any, groups: Any) -> tuple[Any, Any, Sampling]:
    """X and y without their rows of weight 0, and how the others were sampled."""
    kept, sampling = read_metadata(X, y, count_rows(X), sample_weight, groups)
    if kept is not None:
        X, y = take_pair(X, y, kept)
    return X, y, sampling
