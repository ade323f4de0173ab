"""A durable store of model runs, in SQLite."""

import json
import os
import secrets
import shutil
import sqlite3
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from threading import Timer
from typing import Any

import numpy as np

from ..core import Array, Seed, Stored, Summary, bad_option, is_integer
from ..files import unused_name
from ._calls import Call

#: The version of the format, and the number by which SQLite tells whose file it is.
FORMAT, _APPLICATION = 1, int.from_bytes(b"SENS")
_TABLES = (
    "CREATE TABLE study (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE runs (source TEXT NOT NULL, row INTEGER NOT NULL, inputs BLOB NOT NULL,"
    " outputs BLOB, error TEXT, state TEXT NOT NULL)",
)
FLOAT = np.dtype("<f8")
#: The model's runs were made by it, or typed into the results of `sensest run`.
OF_THE_MODEL = "source IN ('model', 'results')"
# So many seconds are spent waiting for another process, whose transactions take milliseconds.
_SECONDS_TO_WAIT = 30
# A power cut may undo the commits of so many seconds. A sync for each run would slow quick runs.
_SECONDS_UNSYNCED = 0.5

#: A run that gave outputs: its number, its inputs as they are stored, and its outputs' bytes.
FinishedRun = tuple[int, Any, bytes]


def _outcomes(call: Call) -> list[tuple[bytes | None, str | None, str]]:
    """The outputs, the error and the state of each of its runs."""
    if call.values is None:
        text = f"{type(call.error).__name__}: {call.error}".encode(errors="replace").decode()
        return [(None, text, "stopped" if call.was_stopped else "failed")] * len(call.rows)
    values = call.values.astype(FLOAT, copy=False)
    return [
        (row.tobytes(), None, "done") if finite else (row.tobytes(), "NaN or inf", "failed")
        for row, finite in zip(values, np.all(np.isfinite(values), axis=1), strict=True)
    ]


def missing_outputs(n_outputs: int) -> bytes:
    return np.full(n_outputs, np.nan, FLOAT).tobytes()


def as_matrix(blobs: Sequence[bytes], width: int) -> Array:
    return np.frombuffer(b"".join(blobs), FLOAT).reshape(len(blobs), width)


def _explained(error: sqlite3.DatabaseError, path: Path) -> Exception:
    name = getattr(error, "sqlite_errorname", "")
    if not isinstance(error, sqlite3.OperationalError):
        return ValueError(
            f"{path} is no journal of runs, or a damaged one ({error}). Choose another name."
        )
    if "BUSY" in name or "LOCK" in name:
        return OSError(
            f"The journal {path} is locked. Another sensest run or another program is using it: "
            "wait for that to end. If none is, the file system has no locks, so keep the study on "
            "another disk."
        )
    if "READONLY" in name or "CANTOPEN" in name:
        return OSError(
            f"The journal {path} or its folder is read-only, so no run can be added. Copy it to a "
            "folder that you may write to."
        )
    return OSError(
        f"The journal {path} cannot be written ({error}), and the disk may be full. The runs "
        "stored so far are safe. Make room on the disk, and start the study again."
    )


def _is_read_only(path: Path) -> bool:
    effective = os.access in os.supports_effective_ids
    places = path, path.resolve().parent
    return path.exists() and not all(os.access(p, os.W_OK, effective_ids=effective) for p in places)


class OpenJournal:
    """A connection to a journal. One thread at a time may use it."""

    def __init__(self, connection: sqlite3.Connection, path: Path, is_read_only: bool) -> None:
        self._connection, self.path, self.is_read_only = connection, path, is_read_only
        self.execute = connection.execute
        self._timer: Timer | None = None

    def _header(self) -> tuple[int, int, int]:
        return self.execute(
            "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master) "
            "FROM pragma_application_id, pragma_user_version"
        ).fetchone()

    def prepare(self, patience: float) -> None:
        """Make the tables in an empty file, and refuse one that is no journal of this format."""
        if not any(self._header()):
            with self.transaction():
                if not any(self._header()):  # Another process may have been quicker.
                    for statement in _TABLES:
                        self.execute(statement)
                    self.execute(f"PRAGMA application_id = {_APPLICATION}")
                    self.execute(f"PRAGMA user_version = {FORMAT}")
        application, version, _ = self._header()
        if application != _APPLICATION:
            raise ValueError(
                f"{self.path} is a database, but no journal of runs. Choose another name."
            )
        if version != FORMAT:
            raise ValueError(
                f"The journal {self.path} has format {version}. Upgrade sensest to read it."
            )
        deadline = time.monotonic() + patience
        while True:  # This statement does not wait for other processes by itself.
            try:
                self.execute("PRAGMA journal_mode = WAL")
                break
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                    raise
                time.sleep(0.01)
        self.execute("PRAGMA synchronous = NORMAL")
        if self.is_read_only:
            self.execute("PRAGMA query_only = ON")

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All or nothing of the block is stored. One inside another is a part of that."""
        if self._connection.in_transaction:
            yield
            return
        try:
            self.execute("BEGIN IMMEDIATE")
            with self._connection:
                yield
        except sqlite3.DatabaseError as error:
            raise _explained(error, self.path) from None
        # A commit survives the end of the process. Only a sync survives that of the machine.
        if self._timer is None:
            timer = self._timer = Timer(_SECONDS_UNSYNCED, self.sync)
            timer.daemon = True
            timer.start()

    def sync(self) -> None:
        """Have the commits so far reach the disk, while other threads go on with theirs."""
        timer, self._timer = self._timer, None
        if timer is not None:
            timer.cancel()
            with suppress(OSError), open(f"{self.path.resolve()}-wal", "rb+", 0) as log:
                os.fsync(log.fileno())

    def recall(self, key: str) -> Any:
        found = self.execute("SELECT value FROM study WHERE key = ?", [key]).fetchone()
        return None if found is None else json.loads(found[0])

    def remember(self, key: str, value: Any) -> None:
        with self.transaction():
            self.execute("INSERT OR REPLACE INTO study VALUES (?, ?)", [key, json.dumps(value)])

    def add(self, source: str, call: Call, keys: Sequence[bytes | str]) -> None:
        """Store a call's runs, whose inputs are these keys."""
        runs = zip(call.rows.tolist(), keys, _outcomes(call), strict=True)
        with self.transaction():
            self._connection.executemany(
                "INSERT INTO runs VALUES (?, ?, ?, ?, ?, ?)",
                ((source, row, key, *outcome) for row, key, outcome in runs),
            )

    def output_names(self, source: str) -> list[str]:
        return self.recall(f"outputs of the {source}") or []

    def name_outputs(self, source: str, names: list[str]) -> None:
        """Any run that is stored by now gave no number, or other outputs than most runs give."""
        with self.transaction():
            self.remember(f"outputs of the {source}", names)
            before = self.execute(
                "SELECT rowid, outputs FROM runs WHERE source = ? AND outputs IS NOT NULL", [source]
            )
            missing = missing_outputs(len(names))
            for rowid, outputs in before.fetchall():
                values = np.frombuffer(outputs, FLOAT)
                if np.isnan(values).all():
                    self.execute("UPDATE runs SET outputs = ? WHERE rowid = ?", [missing, rowid])
                    continue
                self.execute(
                    "UPDATE runs SET outputs = NULL, state = 'stopped', error = ? WHERE rowid = ?",
                    [f"It gave other outputs than most runs: {values.tolist()}", rowid],
                )

    def finished_runs(self, source: str, *, since_accepted: bool) -> list[FinishedRun]:
        """All, or those since the last accepted change. Of very many, an even sample."""
        since = (self.recall("accepted") or 0) if since_accepted else 0
        step = 1 + (self._last_rowid() - since) // 2**16
        for every in (step, 1):
            found = self.execute(
                "SELECT row, inputs, outputs FROM runs WHERE source IN (?, ?) AND state = 'done' "
                "AND rowid > ? AND rowid % ? = 0",
                [source, f"checks of the {source}", since, every],
            ).fetchall()
            if found:
                break
        return found

    def _last_rowid(self) -> int:
        return self.execute("SELECT max(rowid) FROM runs").fetchone()[0] or 0

    def accept_changes(self) -> None:
        with self.transaction():
            self.execute("DELETE FROM study WHERE key IN ('model', 'gradient')")
            self.remember("accepted", self._last_rowid())

    def count_runs(self) -> int:
        return self.execute(f"SELECT count(*) FROM runs WHERE {OF_THE_MODEL}").fetchone()[0]

    def copy_to(self, path: Path) -> None:
        with closing(sqlite3.connect(path)) as copy:
            self._connection.backup(copy)

    def clear(self) -> None:
        with self.transaction():
            self.execute("DELETE FROM runs")
            self.execute("DELETE FROM study WHERE key != 'seed'")


class Journal(Stored):
    """The file in which ``journal=path`` stores each run as it ends.

    A measure needs only the path. This class lets you look inside, and say what becomes of the
    stored runs after the model has changed.

    Parameters
    ----------
    path : str or path

    Examples
    --------
    >>> import tempfile
    >>> from scipy import stats
    >>> from sensest import Journal, Sobol
    >>> inputs = {"a": stats.norm(), "b": stats.norm()}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     study = Sobol(lambda X: X[:, 0], distributions=inputs, n_base=8)
    ...     _ = study.set_params(journal=f"{folder}/runs.db").fit()
    ...     runs = Journal(f"{folder}/runs.db").runs()
    >>> list(runs), len(runs["a"])
    (['a', 'b', 'y0', 'state', 'error'], 32)
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise bad_option("journal", path, "None, or the path of a file")
        self.path = Path(path).expanduser().absolute()

    def __fspath__(self) -> str:
        return str(self.path)

    def __repr__(self) -> str:
        return f"Journal({str(self.path)!r})"

    @contextmanager
    def opened(self, *, create: bool = False, alone: bool = False) -> Iterator[OpenJournal]:
        """For the package's own use. With `alone`, no other process can open it meanwhile.

        :meta private:
        """
        if not (self.path.parent.is_dir() if create else self.path.exists()):
            raise FileNotFoundError(
                f"{self.path.parent if create else self.path} does not exist. Check the path."
            )
        with ExitStack() as stack:
            file, is_read_only = self.path, _is_read_only(self.path)
            if is_read_only:  # SQLite makes files beside a database even to read it
                file = Path(stack.enter_context(tempfile.TemporaryDirectory()), "journal")
                shutil.copyfile(self.path, file)
                with suppress(FileNotFoundError):
                    shutil.copyfile(f"{self.path.resolve()}-wal", f"{file}-wal")
            patience = 0 if alone else _SECONDS_TO_WAIT
            try:
                connection = sqlite3.connect(
                    file, timeout=patience, isolation_level=None, check_same_thread=False
                )
                stack.callback(connection.close)
                if alone:
                    connection.execute("PRAGMA locking_mode = EXCLUSIVE")
                journal = OpenJournal(connection, self.path, is_read_only)
                stack.callback(journal.sync)
                journal.prepare(patience)
                yield journal
            except sqlite3.DatabaseError as error:
                raise _explained(error, self.path) from None

    def seed(self, random_state: Seed, *, keep: bool = True) -> Seed:
        """The seed to use: for None, the first that the journal was given or has drawn.

        :meta private:
        """
        if not (keep or self.path.exists()):
            return random_state
        with self.opened(create=True) as journal:
            can_keep = random_state is None or is_integer(random_state)
            if keep and can_keep and journal.recall("seed") is None:
                seed = secrets.randbits(63) if random_state is None else int(random_state)  # type: ignore[arg-type]
                with journal.transaction():  # Another process may have been quicker.
                    journal.execute("INSERT OR IGNORE INTO study VALUES ('seed', ?)", [str(seed)])
            return journal.recall("seed") if random_state is None else random_state

    def runs(self) -> Summary:
        """Every run of the model, in the order in which they ended.

        Returns
        -------
        Summary
            The inputs, the outputs, "state" and "error". `pandas.DataFrame` takes it. The state is
            "done", "failed", or "stopped" for a run that was cut short and will be made again.
        """
        with self.opened() as journal:
            records = journal.execute(
                f"SELECT inputs, outputs, state, error FROM runs WHERE {OF_THE_MODEL}"
            ).fetchall()
            inputs = journal.recall("inputs") or []
            names = journal.recall("columns") or journal.output_names("model")
        keys, outputs, states, errors = zip(*records, strict=True) if records else [()] * 4
        if keys and isinstance(keys[0], str):
            X = [_numbers_or_text(cells) for cells in zip(*map(json.loads, keys), strict=True)]
        else:
            X = list(as_matrix(keys, len(inputs)).T)
        missing = missing_outputs(len(names))
        Y = as_matrix([(y or missing)[: len(missing)] for y in outputs], len(names))
        columns = [
            (name, x if labels is None else [labels[int(c)] if c == c else None for c in x])
            for (name, labels), x in zip(inputs, X, strict=True)
        ]
        columns += zip(names, Y.T, strict=True)
        table = Summary()
        for name, values in [*columns, ("state", states), ("error", [e or "" for e in errors])]:
            table[f"{name}_" if name in table else name] = np.array(values)
        return table

    def forget_failures(self) -> int:
        """Remove the failed runs, so that the next fit makes them again.

        Returns
        -------
        int
            Their number.
        """
        with self.opened() as journal, journal.transaction():
            return journal.execute("DELETE FROM runs WHERE state != 'done'").rowcount

    def forget(self) -> int:
        """Set all runs aside, so that the next fit starts anew with the same seed.

        They are kept in a journal beside this one: ``runs.old.db`` for ``runs.db``.

        Returns
        -------
        int
            Their number.
        """
        with self.opened() as journal:
            n_runs = journal.count_runs()
            if n_runs and not journal.is_read_only:
                journal.copy_to(unused_name(self.path))
            journal.clear()
        return n_runs

    def accept_changes(self) -> None:
        """Keep the stored runs for the model of the next fit, though it has changed.

        Call it after a change that does not matter to the stored outputs, such as a new compiler
        or the repair of runs that failed. A later change is refused again.
        """
        with self.opened() as journal:
            journal.accept_changes()


def _numbers_or_text(cells: Sequence[str]) -> Array:
    try:
        return np.array(cells, dtype=float)
    except ValueError:
        return np.array(cells)
