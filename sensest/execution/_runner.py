"""Call the model on a design, batch by batch, and keep every run whatever happens."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from threading import RLock
from typing import Any

import numpy as np
from joblib import parallel_config
from joblib.parallel import MultiprocessingBackend, ThreadingBackend, get_active_backend

from ..core import (
    Array,
    collect_warnings,
    count_workers,
    default_names,
    first_few,
    items_per_chunk,
    run_tasks,
    warn,
)
from ..designs import Design, RowReader, Runs
from ._calls import MOST_FAILURES, BadReturn, Call, Caller, Inbox, OutputTable
from ._changes import Description, describe_function
from ._command import Command, Program, ProgramFailed
from ._failures import FailedRunsError
from ._journal import Journal
from ._models import Response, is_estimator, method_name
from ._printed import quoted
from ._store import DesignStore, RunStore

# Up to so many stored runs of a program may be outvoted on what its outputs are. If the runs with
# other outputs lead by more than this, the program has changed, and the study stops.
_FEW_RUNS = 8


def _describe_error(error: BaseException) -> str:
    return f"a failure ({error})" if isinstance(error, ProgramFailed) else repr(error)


class _Collector(Inbox):
    """Puts the calls of a function into a table and a store. Its first result names the outputs.

    Threads put their calls here themselves, so a run is stored before the next one starts.
    """

    def __init__(
        self, table: OutputTable | Runs, store: RunStore | None, bar: Any, omit: bool
    ) -> None:
        super().__init__()
        self._table, self._store, self._bar, self._omit = table, store, bar, omit
        self._lock, self._is_closed = RLock(), False
        self._has_outputs = len(self._rows_with_outputs()) > 0 or bool(store and store.n_stored)
        self._fatal: BaseException | None = None
        self._unsaved: Exception | None = None
        #: The error of each call that failed, by its first row.
        self.errors: dict[int, BaseException] = {}

    def _rows_with_outputs(self) -> Array:
        return np.flatnonzero(~np.isnan(self._table.values).all(axis=1))

    def _name_outputs(self, names: Array) -> None:
        table = self._table
        if len(names) != len(table.names):
            table.values = np.full((len(table.values), len(names)), np.nan)
        table.names = names

    def _in_order(self, call: Call, values: Array) -> Array:
        """The values with the table's columns."""
        table, width = self._table, values.shape[1]
        if width != len(table.names) and np.isnan(values).all():
            return np.full((len(values), len(table.names)), np.nan)
        if not self._has_outputs:
            self._name_outputs(default_names(width, "y") if call.names is None else call.names)
        if width != len(table.names):
            raise BadReturn(
                f"The model returned {len(table.names)} output(s) a row at first, and {width} at "
                f"row {call.rows[0]}. Pad them to one length."
            )
        if call.names is None or list(call.names) == list(table.names):
            return values
        names = list(call.names)
        if sorted(names) != sorted(table.names):
            raise BadReturn(
                f"The model returned {first_few(table.names)} at first, and {first_few(names)} at "
                f"row {call.rows[0]}. Give every run the same outputs."
            )
        return values[:, [names.index(name) for name in table.names]]

    def _fail(self, rows: Array, error: Any, fatal: bool) -> None:
        self.errors[int(rows[0])] = error
        if fatal:
            self._fatal, self.is_open = self._fatal or error, False
        if self._store is not None:
            self._store.save(Call(rows, error=error))

    def _take(self, call: Call, values: Array) -> None:
        try:
            values = self._in_order(call, values)
        except BadReturn as error:
            self._fail(call.rows, error, fatal=True)
            return
        self._table.values[call.rows] = values
        self._has_outputs = self._has_outputs or not np.isnan(values).all()
        if self._store is not None:
            self._store.save(Call(call.rows, values, self._table.names))

    def put(self, call: Call) -> None:
        with self._lock:
            if self._is_closed:
                return
            try:
                if call.values is None:
                    self._fail(call.rows, call.error, call.fatal)
                else:
                    self._take(call, call.values)
            except (OSError, ValueError) as error:
                self._unsaved, self.is_open = self._unsaved or error, False
            if self._bar is not None:
                self._bar.update(len(call.rows))

    def close(self) -> None:
        """Threads that outlive an interrupted study must not write any more."""
        with self._lock:
            self._is_closed, self.is_open = True, False

    def raise_if_stopped(self) -> None:
        """Raise what is no failure of single runs."""
        if self._unsaved is not None:
            raise self._unsaved
        if isinstance(self._fatal, BadReturn | KeyboardInterrupt):
            raise self._fatal
        if isinstance(self._fatal, ProgramFailed) and self._fatal.is_fatal:
            raise ValueError(f"The study was stopped: {self._fatal}.")

    def report(self, source: str, vectorized: bool) -> None:
        """Raise or warn, as the failed runs demand."""
        if not self.errors:
            return
        error = self._fatal or next(iter(self.errors.values()))
        n_made, text = len(self._rows_with_outputs()), _describe_error(error)
        if n_made and self._omit and not self._fatal:
            warn(
                "failed_runs",
                f"The {source} raised an error on {len(self.errors)} row(s), "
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


class _ProgramCollector(_Collector):
    """A program's outputs are those that most of its runs give, as a message may look like one."""

    def __init__(
        self, table: OutputTable | Runs, store: RunStore | None, bar: Any, omit: bool
    ) -> None:
        super().__init__(table, store, bar, omit)
        self._n_made = max(len(self._rows_with_outputs()), store.n_stored if store else 0)
        self._is_settled = self._n_made > _FEW_RUNS or bool(store and store.is_settled)
        #: The calls by the names of their outputs. Once the vote is settled, only the odd ones.
        self._votes: dict[frozenset[str], list[Call]] = defaultdict(list)

    def _odd_outputs(self, call: Call) -> ProgramFailed:
        names = self._table.names
        usual = f"the outputs {first_few(names)}"
        if list(names) == list(default_names(len(names), "y")):
            usual = f"{len(names)} number(s) and no label"
        message = f"it gave {quoted(call.text)}, where other runs give {usual}"
        return ProgramFailed(message, was_stopped=True)

    def _fail(self, rows: Array, error: Any, fatal: bool) -> None:
        is_broken = len(self.errors) + 1 >= MOST_FAILURES and not self._n_made
        super()._fail(rows, error, fatal or is_broken)

    def _take(self, call: Call, values: Array) -> None:
        table, labels = self._table, frozenset(call.names)
        if np.isnan(values).all():
            super()._take(Call(call.rows), np.full((1, len(table.names)), np.nan))
            return
        is_usual = not self._n_made or labels == frozenset(table.names)
        self._is_settled |= self._n_made >= MOST_FAILURES
        alike = self._votes[labels]
        if not (is_usual and self._is_settled):
            alike.append(call)
        if is_usual:
            self._n_made += 1
            super()._take(call, values)
        elif len(alike) > self._n_made and not self._is_settled:
            self._overturn(alike)
        else:
            has_changed = len(alike) > self._n_made + _FEW_RUNS
            fatal = has_changed or (not self._omit and self._n_made > 1)
            self._fail(call.rows, self._odd_outputs(call), fatal)

    def _overturn(self, majority: list[Call]) -> None:
        """Take the outputs of these calls for the program's, and fail the runs in the table."""
        table, lost = self._table, self._rows_with_outputs().tolist()
        outvoted = self._votes[frozenset(table.names)]
        table.values[lost], self._n_made = np.nan, len(majority)
        self._name_outputs(majority[-1].names)
        self.errors |= dict.fromkeys(lost, ProgramFailed("it gave other outputs than most runs"))
        self.errors |= {int(call.rows[0]): self._odd_outputs(call) for call in outvoted}
        if self._store is not None:
            self._store.rename(list(table.names))
        for call in majority:
            self.errors.pop(int(call.rows[0]), None)
            super()._take(call, np.asarray(call.values))


def _backend() -> Any:
    return get_active_backend(prefer="threads")[0]


def _streaming_backend() -> AbstractContextManager[Any]:
    """A run can be stored only once it is back, and some backends return nothing until the end."""
    backend = _backend()
    if isinstance(backend, MultiprocessingBackend):
        return parallel_config(backend="loky")
    if not backend.supports_return_generator:
        raise ValueError(
            f"joblib's {type(backend).__name__} returns no run before all are made, so the journal "
            "could keep none of an interrupted study. Choose another backend, or leave it out."
        )
    return nullcontext()


@dataclass(frozen=True)
class Runner:
    """How a model is called. With `repeats_a_run`, it must reproduce a run of its journal."""

    vectorized: bool = True
    batch_size: int | None = None
    nan_policy: str = "raise"
    n_jobs: int | None = None
    verbose: int = 0
    journal: Journal | None = None
    repeats_a_run: bool = True
    #: The sources whose stored runs need no further check, as in the later rounds of a study.
    checked: set[str] = field(default_factory=lambda: {"repeats"}, compare=False)

    def _largest_batch(self, design: Design) -> int:
        """Enough batches for a progress bar and for workers, whatever their number."""
        if self.batch_size is not None:
            return self.batch_size
        if not self.vectorized:  # A worker process hands over nothing until its batch ends.
            return 1 if self.journal else -(-design.n_rows // 4096)
        most = items_per_chunk(8 * design.A.shape[1])
        if most < design.block_size:
            return most
        return design.block_size * min(most // design.block_size, -(-design.n_base // 16))

    def lenient(self, n_rows: int) -> "Runner":
        """A runner for so few rows, which may fail."""
        batch_size = self.batch_size or (n_rows if self.vectorized else 1)
        return replace(self, nan_policy="omit", verbose=0, batch_size=batch_size)

    def fill(
        self,
        runs: Runs,
        model: Callable[[Any], Any],
        describe: Callable[[], Description],
        source: str = "model",
        first_point: int = 0,
    ) -> None:
        """Run the design, from a base point on, into `runs`, inside `attach_runs_to_errors`."""
        design, reader, store = runs.design, RowReader(runs.design), None
        wanted = np.arange(first_point * design.block_size, design.n_rows)
        present = runs.inputs.as_text if isinstance(model, Program) else runs.inputs.present

        def trial(rows: Array) -> OutputTable:
            return self.trial(model, len(rows), lambda numbers: present(rows[numbers]))

        with ExitStack() as stack:
            if self.journal is not None:
                stack.enter_context(_streaming_backend())
                journal = stack.enter_context(self.journal.opened(create=True))
                store = DesignStore(journal, source, runs, trial)
                if isinstance(model, Program):
                    model = store.as_stored(model)
                description = {} if source == "repeats" else describe()
                if "function" in description:
                    stack.callback(store.drop_state, description, describe)
                if source not in self.checked:
                    store.check(description, may_run=self.repeats_a_run)
                    self.checked.add(source)
                wanted = store.restore(wanted, retry=self.nan_policy == "raise")
            size = self._largest_batch(design)
            calls = self.run(model, runs, wanted, lambda n: present(reader(n)), size, store, source)
        calls.report(source, self.vectorized and not isinstance(model, Program))

    def trial(
        self, model: Callable[[Any], Any], n_rows: int, rows_of: Callable[[Array], Any]
    ) -> OutputTable:
        """Make a few runs that are not stored, and that may fail."""
        table, runner = OutputTable.empty(n_rows), self.lenient(n_rows)
        with collect_warnings(), suppress(BadReturn):
            calls = runner.run(model, table, np.arange(n_rows), rows_of, runner.batch_size or 1)
            table.error = next(map(_describe_error, calls.errors.values()), "")
        return table

    def run(
        self,
        model: Callable[[Any], Any],
        table: OutputTable | Runs,
        wanted: Array,
        rows_of: Callable[[Array], Any],
        size: int = 1,
        store: RunStore | None = None,
        source: str = "model",
    ) -> _Collector:
        """Run the rows with these numbers, at most `size` in a task."""
        is_program, omit = isinstance(model, Program), self.nan_policy != "raise"
        n_jobs, n_workers = self.n_jobs, count_workers(self.n_jobs)
        if isinstance(model, Program) and n_workers > 1:
            model = replace(model, in_parallel=True)
            if isinstance(_backend(), ThreadingBackend):
                n_jobs = 2 * n_workers  # The spare ones set up the next runs meanwhile.
        size = 1 if is_program else max(size, 1)
        transposed = False if getattr(model, "keeps_rows", False) else None
        caller = Caller(model, self.vectorized and not is_program, omit, transposed)

        def tasks() -> Iterator[tuple[Any, ...]]:
            for start in range(0, len(wanted), size):
                if not collector.is_open:  # The batches under way are still collected.
                    return
                numbers = wanted[start : start + size]
                yield caller, numbers, rows_of(numbers), collector

        with ExitStack() as stack:
            bar = None
            if self.verbose:
                total, label = len(table.values), f"Runs of the {source}"
                from tqdm.auto import tqdm  # It is slow to import.

                bar = tqdm(total=total, initial=total - len(wanted), desc=label, unit="run")
                stack.enter_context(bar)
            collector = (_ProgramCollector if is_program else _Collector)(table, store, bar, omit)
            done = run_tasks(
                Caller.run,
                tasks(),
                n_tasks=len(wanted),
                n_jobs=n_jobs,
                verbose=0,
                label="",
                limit_blas=False,
                ordered=False,
            )
            stack.enter_context(closing(done))
            if isinstance(model, Program):
                stack.enter_context(
                    model.processes.supervised(n_workers, len(wanted), lambda: collector.is_open)
                )
            stack.callback(collector.close)
            for calls in done:
                for call in calls:
                    collector.put(call)
        collector.raise_if_stopped()
        return collector


def run_model(
    model: Any,
    runs: Runs,
    runner: Runner,
    response_method: str,
    first_point: int = 0,
    source: str = "model",
) -> None:
    """Fill `runs` with the outputs of a function, a command or a fitted estimator."""
    if isinstance(model, Command):
        program = Program.of(model, list(runs.inputs.joint.labels))
        runner.fill(runs, program, program.describe, source, first_point)
    elif is_estimator(model):
        # No hash of a fitted estimator is stable, so it is known by its predictions.
        known = {"estimator": type(model).__name__, "method": method_name(model, response_method)}
        response = Response(model, response_method)
        replace(runner, vectorized=True).fill(runs, response, known.copy, source, first_point)
        runs.names = response.output_names(runs.names)
    else:
        runner.fill(runs, model, partial(describe_function, model, "model"), source, first_point)
