"""The caller's part: take in the model's calls in any order, and store each at once."""

from collections.abc import Callable
from dataclasses import replace
from threading import RLock
from typing import Any, Protocol

import numpy as np

from ..core import Array, default_names, first_few, warn
from ._calls import MOST_FAILURES, Call, Inbox
from ._returns import BadReturn
from ._runs import FailedRunsError
from .programs import ProgramFailed

# A judgement: once so many more runs have other outputs than the first, the first was the odd one.
_MOST_ODD_RUNS = 8


class OutputTable(Protocol):
    """One row of `values` for each row of a design. NaN marks a missing run."""

    values: Array
    names: Array


class Collector(Inbox):
    """Threads put their calls here themselves, so a run is stored before the next one starts.

    `save` gets each call, with its outputs in the table's order. With `forgiving`, a run whose
    outputs are not those of the others has failed, and the study goes on.
    """

    def __init__(
        self, table: OutputTable, save: Callable[[Call], None] | None, bar: Any, forgiving: bool
    ) -> None:
        super().__init__()
        self._table, self._save, self._bar, self._forgiving = table, save, bar, forgiving
        self._lock, self._is_closed = RLock(), False
        self._n_made, self._n_odd = self._count_made(), 0
        self._doubt = ""
        self._first_error: BaseException | None = None
        self._fatal: BaseException | None = None
        self._unsaved: Exception | None = None
        self.n_raised, self.seconds_a_run = 0, np.inf

    def _count_made(self) -> int:
        return int((~np.isnan(self._table.values)).any(axis=1).sum())

    def _in_order(self, call: Call, values: Array) -> Array:
        """The first run that succeeds says which outputs there are."""
        table, width = self._table, values.shape[1]
        if width != len(table.names) and np.isnan(values).all():
            return np.full((len(values), len(table.names)), np.nan)
        if not self._n_made:
            if width != len(table.names):
                table.values = np.full((len(table.values), width), np.nan)
            table.names = default_names(width, "y") if call.names is None else call.names
        if width != len(table.names):
            raise BadReturn(
                f"The model returned {len(table.names)} output(s) a row at first, and {width} at "
                f"row {call.rows[0]}. Pad them to one length."
            )
        if call.names is None or (names := list(call.names)) == list(table.names):
            return values
        if sorted(names) != sorted(table.names):
            raise BadReturn(
                f"The model returned {first_few(table.names)} at first, and {first_few(names)} at "
                f"row {call.rows[0]}. Give every run the same outputs."
            )
        return values[:, [names.index(name) for name in table.names]]

    def _take(self, call: Call) -> Call:
        if call.values is not None:
            try:
                values = self._in_order(call, call.values)
            except BadReturn as error:
                self._n_odd += 1
                fatal = not self._forgiving or self._n_odd > self._n_made + _MOST_ODD_RUNS
                return self._take(Call(call.rows, error=error, fatal=fatal))
            self._table.values[call.rows] = values
            if self._forgiving or not self._n_made:
                self._n_made += not np.isnan(values).all()
            self._doubt, self.seconds_a_run = self._doubt or call.doubt, call.seconds / len(values)
            return replace(call, values=values, names=self._table.names) if self._save else call
        self.n_raised += 1
        self._first_error = self._first_error or call.error
        hopeless = self._forgiving and self.n_raised >= MOST_FAILURES and not self._n_made
        if call.fatal or hopeless:
            self._fatal, self.is_open = self._fatal or call.error, False
        return call

    def put(self, call: Call) -> None:
        with self._lock:
            if self._is_closed:
                return
            call = self._take(call)
            try:
                if self._save is not None:
                    self._save(call)
            except (OSError, ValueError) as error:
                self._unsaved, self.is_open = self._unsaved or error, False
            if self._bar is not None:
                self._bar.update(len(call.rows))

    def close(self) -> None:
        """Threads that outlive an interrupted study must not write any more."""
        with self._lock:
            self._is_closed, self.is_open = True, False

    def report(self, source: str, vectorized: bool) -> None:
        """Raise or warn, as the calls demand."""
        if self._unsaved is not None:
            raise self._unsaved
        if self._doubt:
            warn("printed_text", self._doubt)
        if (error := self._fatal or self._first_error) is None:
            return
        if self._fatal and isinstance(error, BadReturn | KeyboardInterrupt):
            raise error
        n_made, text = self._count_made(), describe(error)
        if n_made and not self._fatal:
            warn(
                "failed_runs",
                f"The {source} raised an error on {self.n_raised} row(s), "
                f"which are left out as failed runs. The first was {text}.",
            )
            return
        remedy = 'Repair it, or pass nan_policy="omit" to go on past the rows at fault.'
        if not n_made:
            remedy = "Check it."
            if vectorized:
                remedy += " It gets many rows at once, unless you pass vectorized=False."
        raise FailedRunsError(
            f"The {source} raised {text} after {n_made} of {len(self._table.values)} runs. {remedy}"
        ) from error


def describe(error: BaseException) -> str:
    return f"a failure ({error})" if isinstance(error, ProgramFailed) else repr(error)
