"""Call the model on a design, batch by batch, and keep every run whatever happens."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext, suppress
from dataclasses import dataclass, field, replace
from threading import RLock
from typing import Any, Protocol

import numpy as np
from joblib import parallel_config
from joblib.parallel import MultiprocessingBackend, ThreadingBackend, get_active_backend
from tqdm.auto import tqdm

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
from ._calls import MOST_FAILURES, BadReturn, Call, Caller, Inbox
from ._changes import Trial
from ._journal import Journal
from ._runs import FailedRunsError
from ._stored import StoredRuns
from .programs import Program, ProgramFailed, quoted

# A judgement: worker processes return a batch whole, so it holds no more work than is soon redone.
_SECONDS_A_BATCH = 0.05
# A judgement: up to so many stored runs of a program may be outvoted on what its outputs are, and
# so many more that differ from a settled study show that the program has changed.
_FEW_RUNS = 8


@dataclass
class OutputTable:
    """One row of `values` for each row of a design. NaN marks a missing run."""

    values: Array
    names: Array

    @classmethod
    def empty(cls, n_rows: int) -> "OutputTable":
        return cls(np.full((n_rows, 1), np.nan), default_names(1, "y"))


class Store(Protocol):
    """Where runs are kept. `n_stored` of them have outputs from earlier studies."""

    n_stored: int
    #: Whether the stored runs say which outputs there are, however few they are.
    is_settled: bool

    def save(self, call: Call) -> None:
        """Keep a call, whose outputs are in the table's order."""

    def rename(self, names: list[str]) -> None:
        """These are the outputs after all, so the runs that gave others have failed."""


def describe(error: BaseException) -> str:
    return f"a failure ({error})" if isinstance(error, ProgramFailed) else repr(error)


class _Collector(Inbox):
    """Threads put their calls here themselves, so a run is stored before the next one starts.

    A function's first result says which outputs there are. A program's are those that most of its
    runs give, since a message may look like a result.
    """

    def __init__(
        self, table: OutputTable | Runs, store: Store | None, bar: Any, *, votes: bool, omit: bool
    ) -> None:
        super().__init__()
        self._table, self._store, self._bar = table, store, bar
        self._votes, self._omit = votes, omit
        self._lock, self._is_closed = RLock(), False
        self._n_made = max(self._count_made(), store.n_stored if store else 0)
        self._is_settled = self._n_made > _FEW_RUNS or bool(store and store.is_settled)
        #: A program's calls by the names of their outputs, until the vote is settled.
        self._ballots: dict[frozenset[str], list[Call]] = defaultdict(list)
        self._fatal: BaseException | None = None
        self._unsaved: Exception | None = None
        #: The error of each call that failed, by its first row.
        self.errors: dict[int, BaseException] = {}
        self.seconds_a_run = np.inf

    def _count_made(self) -> int:
        return int((~np.isnan(self._table.values)).any(axis=1).sum())

    def _in_order(self, call: Call, values: Array) -> Array:
        table, width = self._table, values.shape[1]
        if (self._votes or width != len(table.names)) and np.isnan(values).all():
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

    def _odd(self, call: Call) -> ProgramFailed:
        names = self._table.names
        usual = f"the outputs {first_few(names)}"
        if list(names) == list(default_names(len(names), "y")):
            usual = f"{len(names)} number(s) and no label"
        return ProgramFailed(f"it gave {quoted(call.text)}, where other runs give {usual}", True)

    def _vote(self, call: Call, names: Array) -> None:
        """Take a program's run whose outputs are not those of the table."""
        alike = self._ballots[frozenset(names)]
        alike.append(call)
        if self._is_settled or len(alike) <= self._n_made:
            is_hopeless = len(alike) > self._n_made + _FEW_RUNS
            fatal = is_hopeless or (not self._omit and self._n_made > 1)
            self._fail(Call(call.rows, error=self._odd(call), fatal=fatal))
            return
        table, outvoted = self._table, self._ballots[frozenset(self._table.names)]
        lost = np.flatnonzero(~np.isnan(table.values).all(axis=1)).tolist()
        table.names, table.values = names, np.full((len(table.values), len(names)), np.nan)
        self.errors |= dict.fromkeys(lost, ProgramFailed("it gave other outputs than most runs"))
        self.errors |= {int(other.rows[0]): self._odd(other) for other in outvoted}
        if self._store is not None:
            self._store.rename(list(names))
        self._n_made = 0
        for winner in self._ballots.pop(frozenset(names)):
            self.errors.pop(int(winner.rows[0]), None)
            self._take(winner)

    def _fail(self, call: Call) -> None:
        self.errors[int(call.rows[0])] = call.error or RuntimeError()
        is_hopeless = self._votes and len(self.errors) >= MOST_FAILURES and not self._n_made
        if call.fatal or is_hopeless:
            self._fatal, self.is_open = self._fatal or call.error, False
        if self._store is not None:
            self._store.save(call)

    def _take(self, call: Call) -> None:
        if call.values is None:
            self._fail(call)
            return
        try:
            values = self._in_order(call, call.values)
        except BadReturn as error:
            if self._votes and call.names is not None:
                self._vote(call, call.names)
            else:
                self._fail(Call(call.rows, error=error, fatal=True))
            return
        self._table.values[call.rows] = values
        self.seconds_a_run = call.seconds / len(values)
        if (self._votes or not self._n_made) and not np.isnan(values).all():
            self._n_made += 1
            self._is_settled |= self._n_made >= MOST_FAILURES
            if self._votes and not self._is_settled:
                self._ballots[frozenset(self._table.names)].append(call)
        if self._store is not None:
            self._store.save(Call(call.rows, values, self._table.names))

    def put(self, call: Call) -> None:
        with self._lock:
            if self._is_closed:
                return
            try:
                self._take(call)
            except (OSError, ValueError) as error:
                self._unsaved, self.is_open = self._unsaved or error, False
            if self._bar is not None:
                self._bar.update(len(call.rows))

    def close(self) -> None:
        """Threads that outlive an interrupted study must not write any more."""
        with self._lock:
            self._is_closed, self.is_open = True, False

    def raise_if_unfit(self) -> None:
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
        n_made, text = self._count_made(), describe(error)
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
    trusted: set[str] = field(default_factory=lambda: {"repeats"}, compare=False)

    def _largest_batch(self, design: Design) -> int:
        """Enough batches for a progress bar and for workers, whatever their number."""
        if self.batch_size is not None:
            return self.batch_size
        if not self.vectorized:
            return 1 if self.journal else -(-design.n_rows // 4096)
        most = items_per_chunk(8 * design.A.shape[1])
        if most < design.block_size:
            return most
        return design.block_size * min(most // design.block_size, -(-design.n_base // 16))

    def fill(
        self,
        runs: Runs,
        model: Callable[[Any], Any],
        source: str = "model",
        first_point: int = 0,
        identity: Callable[[], Mapping[str, Any]] = dict,
    ) -> None:
        """Run the design, from a base point on, into `runs`, inside `attach_runs_to_errors`."""
        design, reader = runs.design, RowReader(runs.design)
        wanted = np.arange(first_point * design.block_size, design.n_rows)
        present = runs.inputs.as_text if isinstance(model, Program) else runs.inputs.present

        def run_again(rows: Array) -> Trial:
            return self.trial(model, len(rows), lambda numbers: present(rows[numbers]))

        with ExitStack() as stack:
            stored = None
            if self.journal is not None:
                stack.enter_context(_streaming_backend())
                journal = stack.enter_context(self.journal.opened(create=True))
                stored = StoredRuns(journal, source, runs)
                if isinstance(model, Program) and stored.reads_last_line():
                    model = replace(model, last_line_only=True)
                if source not in self.trusted:
                    known = identity()
                    if known:
                        stored.claim(known)
                    stored.check(known, run_again, may_run=self.repeats_a_run)
                    self.trusted.add(source)
                # Without a repeat, an edited function has not been looked at.
                if self.repeats_a_run and not isinstance(model, Program):
                    stack.callback(stored.follow, identity)
                wanted = stored.restore(wanted, retry=self.nan_policy == "raise")
                if journal.is_read_only and len(wanted):
                    with journal.transaction():  # This says why, before a run is made in vain.
                        pass
            size = self._largest_batch(design)
            calls = self.run(
                model, runs, wanted, lambda n: present(reader(n)), size, stored, source
            )
        calls.report(source, self.vectorized and not isinstance(model, Program))

    def trial(
        self, model: Callable[[Any], Any], n_rows: int, rows_of: Callable[[Array], Any]
    ) -> Trial:
        """Make a few runs that are not stored, and that may fail."""
        table, error = OutputTable.empty(n_rows), ""
        size = self.batch_size or (n_rows if self.vectorized else 1)
        lenient = replace(self, nan_policy="omit", verbose=0)
        with collect_warnings(), suppress(BadReturn):
            errors = lenient.run(model, table, np.arange(n_rows), rows_of, size).errors
            error = next(map(describe, errors.values()), "")
        return Trial(table.values, list(table.names), error)

    def run(
        self,
        model: Callable[[Any], Any],
        table: OutputTable | Runs,
        wanted: Array,
        rows_of: Callable[[Array], Any],
        size: int = 1,
        store: Store | None = None,
        source: str = "model",
    ) -> _Collector:
        """Run the rows with these numbers, at most `size` in a task."""
        is_program, omit = isinstance(model, Program), self.nan_policy != "raise"
        n_jobs, n_workers = self.n_jobs, count_workers(self.n_jobs)
        if isinstance(model, Program) and n_workers > 1:
            model = replace(model, in_parallel=True)
            if isinstance(_backend(), ThreadingBackend):
                n_jobs = 2 * n_workers  # The spare ones set up the next runs meanwhile.
        transposed = False if getattr(model, "keeps_rows", False) else None
        caller = Caller(model, self.vectorized and not is_program, omit, transposed)

        def tasks() -> Iterator[tuple[Any, ...]]:
            start = 0
            # After a fatal error no batch is started, and those under way are still collected.
            while start < len(wanted) and collector.is_open:
                count = 1 if is_program else size
                if not self.vectorized and self.batch_size is None:
                    quick = _SECONDS_A_BATCH / max(collector.seconds_a_run, 1e-9)
                    count = min(count, max(1, int(quick)))
                numbers, start = wanted[start : start + count], start + count
                yield caller, numbers, rows_of(numbers), collector

        with ExitStack() as stack:
            bar = None
            if self.verbose:
                total, label = len(table.values), f"Runs of the {source}"
                bar = tqdm(total=total, initial=total - len(wanted), desc=label, unit="run")
                stack.enter_context(bar)
            collector = _Collector(table, store, bar, votes=is_program, omit=omit)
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
                limits = n_workers, len(wanted), lambda: collector.is_open
                stack.enter_context(model.processes.supervised(*limits))
            stack.callback(collector.close)
            for calls in done:
                for call in calls:
                    collector.put(call)
        collector.raise_if_unfit()
        return collector
