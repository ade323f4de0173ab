"""Arrays, frames and dicts of columns, whichever library they come from."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from ..utils import Array, first_few


def as_frame(data: Any) -> Any:
    """A narwhals view of a data frame or series, or None for anything else."""
    if nw.dependencies.is_pandas_dataframe(data) and data.columns.has_duplicates:
        repeated = first_few(data.columns[data.columns.duplicated()].unique())
        raise ValueError(f"Column names must be unique; {repeated} repeat. Rename the columns.")
    wrapped = nw.from_native(data, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.LazyFrame):
        raise TypeError("A lazy frame cannot be read column by column. Call .collect() first.")
    if isinstance(wrapped, nw.Series):
        return wrapped.to_frame()
    return wrapped if isinstance(wrapped, nw.DataFrame) else None


def as_array(data: Any, what: str) -> Array:
    """Any other input as an array, with no copy of one that is an array already."""
    if sparse.issparse(data):
        raise TypeError(
            f"{what} is sparse, and dense data is required. Convert it with {what}.toarray()."
        )
    if isinstance(data, np.ma.MaskedArray):
        return np.ma.filled(data.astype(float if data.dtype.kind in "biuf" else object), np.nan)
    if isinstance(data, np.memmap):
        return data
    array = np.asarray(data)
    if array.dtype.kind in "US" and not isinstance(data, np.ndarray):
        return np.asarray(data, dtype=object)  # numpy would turn a list's numbers into text
    return array


def take_rows(data: Any, rows: Array) -> Any:
    """Some rows of an array, frame or series, in a container of the same kind."""
    if data is None:
        return None
    if hasattr(data, "iloc"):
        return data.iloc[rows].reset_index(drop=True)
    if hasattr(data, "take_rows"):
        return data.take_rows(rows)
    return (data if hasattr(data, "shape") else np.asarray(data))[rows]


def count_rows(data: Any) -> int:
    return int(data.shape[0]) if hasattr(data, "shape") else len(np.asarray(data))
