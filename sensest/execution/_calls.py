"""A worker's part: call the model on a batch, read what it returns, and hand over each call."""

import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from joblib.externals.loky.backend.reduction import dumps

from ..core import Array, as_frame, cell_names, default_names, is_missing
from ._command import Program, ProgramFailed
from ._printed import Printed
from ._processes import NotStarted

#: A model that raises on this many rows, and on no row does better, is simply broken. Even one
#: that fails on 98% of its inputs works on one of so many rows, with a probability of 0.99.
MOST_FAILURES = 256
_HINT = "Return one number a row, or one array of numbers. "


class BadReturn(ValueError):
    """The model ran, and what it returned is no output."""


_ENDS_THE_STUDY = BadReturn, KeyboardInterrupt, MemoryError


def _numbers(returned: Any) -> Array:
    try:
        values = np.asarray(returned)
        if values.dtype.kind not in "biufO":
            raise TypeError(f"dtype {values.dtype}")
        if values.dtype.kind == "O":  # pandas' missing value cannot become a float.
            values = np.where(np.vectorize(is_missing, [bool])(values), np.nan, values)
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
    if not (0 < values.ndim <= (2 if named else np.inf) and len(values) == n_rows and values.size):
        hint = _HINT
        if vectorized:
            hint += "If it takes one row at a time, pass vectorized=False."
        raise BadReturn(
            f"The model returned shape {np.shape(returned)} for {n_rows} row(s). {hint}"
        )
    return values.reshape(n_rows, -1)


def column_names(returned: Any, vectorized: bool = True) -> Array | None:
    if isinstance(returned, np.ndarray | list) and np.ndim(returned) > 1 + vectorized:
        return cell_names(np.shape(returned)[1:] if vectorized else np.shape(returned))
    if isinstance(returned, np.ndarray | float):
        return None
    if isinstance(returned, Mapping):
        return np.array(list(map(str, returned)), dtype=object)
    frame = as_frame(returned)
    if frame is None or not all(isinstance(name, str) and name for name in frame.columns):
        return None
    return np.array(frame.columns, dtype=object)


def _is_transposed(model: Callable[[int], Any], size: int) -> bool:
    """Whether a square result has one row an output. `model` runs the first so many rows again."""
    fewer = 1 if size == 2 else 2
    returned = model(fewer)
    shape = _numbers(returned).shape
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


@dataclass
class OutputTable:
    """One row of `values` for each run, with NaN where there is none, and the first error."""

    values: Array
    names: Array
    error: str = ""

    @classmethod
    def empty(cls, n_rows: int, names: Sequence[str] = ("y0",)) -> "OutputTable":
        return cls(np.full((n_rows, len(names)), np.nan), np.array(names, dtype=object))

    def in_order(self, names: Sequence[str]) -> Array:
        """The values of these outputs. NaN stands for inf, and for all values if it has others."""
        own = list(self.names)
        if sorted(own) != sorted(names):
            return np.full((len(self.values), len(names)), np.nan)
        values = self.values[:, [own.index(name) for name in names]]
        return np.where(np.isfinite(values), values, np.nan)


@dataclass
class Call:
    """One call of the model: the numbers of its rows, and their outputs or its error."""

    rows: Array
    values: Array | None = None
    names: Any = None
    error: BaseException | None = None
    #: Whether the study cannot go on.
    fatal: bool = False
    #: The text in which a program gave its outputs.
    text: str = ""

    def __getstate__(self) -> dict[str, Any]:
        # An error that cannot be rebuilt in the caller's process would break the whole pool.
        state = vars(self).copy()
        try:
            if self.error is not None:
                pickle.loads(dumps(self.error))
        except Exception:
            state["error"] = RuntimeError(f"{type(self.error).__name__}: {self.error}")
        return state

    @property
    def was_stopped(self) -> bool:
        """Whether the error is not the model's own, so that the same row may succeed next time."""
        if isinstance(self.error, ProgramFailed):
            return self.error.was_stopped
        # The error of several rows may be that of any one of them.
        return len(self.rows) > 1 or isinstance(self.error, _ENDS_THE_STUDY)


class Inbox:
    """Where calls go. This one holds them, for a worker in another process to return."""

    is_open = True

    def __init__(self) -> None:
        self.held: list[Call] = []

    def put(self, call: Call) -> None:
        self.held.append(call)

    def __reduce__(self) -> tuple[Any, ...]:
        return Inbox, ()


@dataclass
class Caller:
    """With `omit`, a call that raises is halved until the rows at fault are alone."""

    model: Callable[[Any], Any]
    vectorized: bool
    omit: bool
    #: What `_is_transposed` says, once it has been asked. A model that `keeps_rows` is not.
    transposed: bool | None = None

    def _returned(self, given: Any) -> Any:
        # The model may write into its argument, which a worker may hold read-only.
        return self.model(np.array(given, order="C") if isinstance(given, np.ndarray) else given)

    def _call(self, numbers: Array, given: Any) -> Call:
        size = len(numbers)
        returned = self._returned(given)
        if isinstance(returned, Printed):
            labels = np.array(returned.names or default_names(len(returned.values), "y"), object)
            return Call(numbers, np.array([returned.values]), labels, text=returned.text)
        values, names = (
            as_outputs(returned, size, self.vectorized),
            column_names(returned, self.vectorized),
        )
        if names is None and values.shape[1] == size > 1:
            if self.transposed is None:
                self.transposed = _is_transposed(lambda n: self._returned(given[:n]), size)
            values = values.T if self.transposed else values
        return Call(numbers, values, names)

    def run(self, numbers: Array, rows: Any, inbox: Inbox) -> list[Call]:
        """Return the calls that the inbox could only hold."""
        try:
            self._call_all(numbers, rows, inbox)
        finally:
            if isinstance(self.model, Program):
                self.model.processes.hand_over()
        return inbox.held

    def _call_all(self, numbers: Array, rows: Any, inbox: Inbox) -> None:
        waiting = [slice(0, len(rows))]
        if not self.vectorized:
            waiting = [slice(row, row + 1) for row in reversed(range(len(rows)))]
        n_raised, has_worked = 0, False
        while waiting and inbox.is_open:
            span = waiting.pop()
            try:
                call = self._call(numbers[span], rows[span if self.vectorized else span.start])
                has_worked = True
            except NotStarted:
                break
            except (Exception, KeyboardInterrupt, SystemExit) as error:
                fatal = not self.omit or isinstance(error, _ENDS_THE_STUDY)
                fatal |= isinstance(error, ProgramFailed) and error.is_fatal
                if not fatal and span.stop - span.start > 1:
                    middle = (span.start + span.stop) // 2
                    waiting += [slice(middle, span.stop), slice(span.start, middle)]
                    continue
                n_raised += 1
                fatal |= n_raised >= MOST_FAILURES and not has_worked
                call = Call(numbers[span], error=error, fatal=fatal)
            inbox.put(call)
            if call.fatal:
                break
