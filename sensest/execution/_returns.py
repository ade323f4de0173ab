"""Read what a model returns as one row of outputs for each row of inputs."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..core import Array, as_frame

_HINT = "Return one number a row, or one row of numbers. "


class BadReturn(ValueError):
    """The model ran, and what it returned is no output."""


def _is_na(cell: Any) -> bool:
    return type(cell).__name__ == "NAType"  # pandas' own, which has no value as a float


def _numbers(returned: Any) -> Array:
    try:
        values = np.asarray(returned)
        if values.dtype.kind not in "biufO":
            raise TypeError(f"dtype {values.dtype}")
        if values.dtype.kind == "O":
            values = np.where(np.vectorize(_is_na, [bool])(values), np.nan, values)
        values = values.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise BadReturn(f"The model returned no real numbers ({error}). {_HINT}") from error
    if isinstance(returned, np.ma.MaskedArray):
        values[np.ma.getmaskarray(returned)] = np.nan
    return values


def as_outputs(returned: Any, n_rows: int, vectorized: bool) -> Array:
    """A dict has one item an output. So has a tuple, unless it has one item a row."""
    named = isinstance(returned, Mapping)
    values = _numbers(list(returned.values()) if named else returned)
    if not vectorized:
        values = values[None]
    elif values.ndim == 2 and (named or (isinstance(returned, tuple) and len(values) != n_rows)):
        values = values.T
    if not (values.ndim in (1, 2) and len(values) == n_rows and values.size):
        hint = _HINT + "If it takes one row at a time, pass vectorized=False." * vectorized
        raise BadReturn(
            f"The model returned shape {np.shape(returned)} for {n_rows} row(s). {hint}"
        )
    return values.reshape(n_rows, -1)


def column_names(returned: Any) -> Array | None:
    if isinstance(returned, np.ndarray | float):
        return None
    if isinstance(returned, Mapping):
        return np.array(list(map(str, returned)), dtype=object)
    frame = as_frame(returned)
    if frame is None or not all(isinstance(name, str) and name for name in frame.columns):
        return None
    return np.array(frame.columns, dtype=object)


def is_transposed(model: Callable[[int], Any], size: int) -> bool:
    """Whether a square result has one row an output. `model` runs the first so many rows again."""
    fewer = 1 if size == 2 else 2
    shape = _numbers(returned := model(fewer)).shape
    if shape == (size, fewer) and isinstance(returned, tuple):
        return True
    if shape in ((fewer, size), (size,)):
        return False
    cause = "Transpose it."
    if shape != (size, fewer):
        cause = "It may add a column, such as X[:, [0]], to a flat array, such as X[:, 1]."
    raise BadReturn(
        f"The model returned shape {(size, size)} for {size} rows, and {shape} for {fewer}. "
        f"{cause} {_HINT}"
    )
