"""A worker's part: call the model on one batch of rows, and hand over each call as it ends."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np
from joblib.externals.loky.backend.reduction import dumps

from ..core import Array
from ._returns import BadReturn, as_outputs, column_names, is_transposed
from .programs import ProgramFailed, Unnamed

#: A model that raises on this many rows, and on no row does better, is simply broken. A judgement:
#: fewer would give up on a model that fails often, and more would waste runs.
MOST_FAILURES = 256


@dataclass
class Call:
    """One call of the model: the numbers of its rows, and their outputs or its error."""

    rows: Array
    values: Array | None = None
    names: Array | None = None
    error: BaseException | None = None
    #: Whether the study cannot go on.
    fatal: bool = False
    seconds: float = 0.0
    #: A doubt about how the outputs were read.
    doubt: str = ""

    def __getstate__(self) -> dict[str, Any]:
        # An error that cannot be rebuilt in the caller's process would break the whole pool.
        try:
            pickle.loads(dumps(self.error)) if self.error else None
        except Exception:
            return vars(self) | {
                "error": RuntimeError(f"{type(self.error).__name__}: {self.error}")
            }
        return vars(self)

    @property
    def is_verdict(self) -> bool:
        """Whether the outcome is the model's own, so that the same rows would meet it again."""
        if isinstance(self.error, ProgramFailed):
            return not self.error.was_stopped
        return not isinstance(self.error, BadReturn | KeyboardInterrupt | MemoryError)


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
    #: What `is_transposed` says, once it has been asked. A model that `keeps_rows` is not.
    transposed: bool | None = None

    def _returned(self, given: Any) -> Any:
        # The model may write into its argument, which a worker may hold read-only.
        return self.model(np.array(given, order="C") if isinstance(given, np.ndarray) else given)

    def _call(self, numbers: Array, given: Any) -> Call:
        started, size = perf_counter(), len(numbers)
        returned = self._returned(given)
        if isinstance(returned, Unnamed):  # a quick program waits for this
            values, names = np.array([returned]), None
        else:
            values, names = as_outputs(returned, size, self.vectorized), column_names(returned)
        if names is None and values.shape[1] == size > 1:
            if self.transposed is None:
                self.transposed = is_transposed(lambda n: self._returned(given[:n]), size)
            values = values.T if self.transposed else values
        seconds, doubt = perf_counter() - started, getattr(returned, "doubt", "")
        return Call(numbers, values, names, seconds=seconds, doubt=doubt)

    def run(self, numbers: Array, rows: Any, inbox: Inbox) -> list[Call]:
        """Return the calls that the inbox could only hold."""
        waiting = [slice(0, len(rows))]
        if not self.vectorized:
            waiting = [slice(row, row + 1) for row in reversed(range(len(rows)))]
        n_raised, has_worked = 0, False
        while waiting and inbox.is_open:
            span = waiting.pop()
            try:
                call = self._call(numbers[span], rows[span if self.vectorized else span.start])
                has_worked = True
            except (Exception, KeyboardInterrupt, SystemExit) as error:
                fatal = not self.omit or isinstance(
                    error, BadReturn | KeyboardInterrupt | MemoryError
                )
                if not fatal and (half := (span.stop - span.start) // 2):
                    middle = span.start + half
                    waiting += [slice(middle, span.stop), slice(span.start, middle)]
                    continue
                n_raised += 1
                fatal |= n_raised >= MOST_FAILURES and not has_worked
                call = Call(numbers[span], error=error, fatal=fatal)
            inbox.put(call)
            if call.fatal:
                break
        return inbox.held
