"""A durable store of model runs, in SQLite."""

import json
import os
import secrets
import sqlite3
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..core import Array, Seed, Summary, bad_option, first_few, is_integer, warn
from ..designs import RowReader
from ..distributions import Joint
from ._calls import Call
from ._runs import Runs

#: The version of the format, and the number by which SQLite tells whose file it is.
FORMAT, _APPLICATION = 1, int.from_bytes(b"SENS")
_TABLES = (
    "CREATE TABLE study (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE runs (source TEXT NOT NULL, row INTEGER NOT NULL, inputs BLOB NOT NULL,"
    " outputs BLOB, error TEXT, state TEXT NOT NULL)",
)
_FLOAT = np.dtype("<f8")
# Judgements: how long to wait for another process, and the work that a power cut may undo.
_PATIENCE, _SECONDS_UNSYNCED = 60, 1.0


def _keys(joint: Joint, rows: Array) -> list[bytes]:
    """Each row's bytes, with one spelling of 0 and of a gap."""
    gaps = [np.nan if m.gap_value is None else m.gap_value for m in joint.marginals]
    plain = np.ascontiguousarray(np.where(rows == gaps, np.nan, rows + 0.0), dtype=_FLOAT)
    return plain.view(f"V{plain.shape[1] * _FLOAT.itemsize}").ravel().tolist()


def _prepare(connection: sqlite3.Connection, path: Path) -> None:
    """Make the tables in an empty file, and refuse any file that is no journal of this format."""

    def header() -> tuple[int, int, int]:
        return connection.execute(
            "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master) "
            "FROM pragma_application_id, pragma_user_version"
        ).fetchone()

    if not any(header()):
        with _transaction(connection):
            if not any(header()):  # another process may have been quicker
                for statement in _TABLES:
                    connection.execute(statement)
                connection.execute(f"PRAGMA application_id = {_APPLICATION}")
                connection.execute(f"PRAGMA user_version = {FORMAT}")
    application, version, _ = header()
    if application != _APPLICATION:
        raise ValueError(f"{path} is a database, but no journal of runs. Choose another name.")
    if version != FORMAT:
        raise ValueError(f"The journal {path} has format {version}. Upgrade sensest to read it.")
    deadline = time.monotonic() + _PATIENCE
    while True:  # this statement does not wait for other processes by itself
        try:
            connection.execute("PRAGMA journal_mode = WAL")
            return
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(0.01)


@contextmanager
def _transaction(connection: sqlite3.Connection) -> Iterator[None]:
    connection.execute("BEGIN IMMEDIATE")
    with connection:
        yield


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise OSError(
            f"The journal {path} cannot be written ({error}). The disk may be full, or its folder "
            "missing or read-only. The runs stored so far are safe: make room, and fit again."
        ) from None
    except sqlite3.DatabaseError as error:
        raise ValueError(
            f"{path} is no journal of runs, or a damaged one ({error}). Choose another name."
        ) from None


def _recall(connection: sqlite3.Connection, key: str) -> Any:
    found = connection.execute("SELECT value FROM study WHERE key = ?", [key]).fetchone()
    return None if found is None else json.loads(found[0])


def _remember(connection: sqlite3.Connection, key: str, value: Any) -> None:
    connection.execute("INSERT OR REPLACE INTO study VALUES (?, ?)", [key, json.dumps(value)])


class _OpenJournal:
    """The runs of one source: the model, its gradient, or its repeats."""

    def __init__(self, connection: sqlite3.Connection, path: Path, source: str, runs: Runs) -> None:
        self._runs, self._reader = runs, RowReader(runs.design)
        self._connection, self._path, self._source = connection, path, source
        self._names = _recall(connection, f"outputs of the {source}")
        self._synced = -np.inf

    def restore(self, wanted: Array, *, retry: bool) -> Array:
        """Copy the stored runs in, and return the numbers of the rows that are still to run."""
        if self._names is None:  # failures alone speak of a broken model, not of their rows
            return wanted
        runs = self._runs
        done: dict[bytes, list[bytes]] = defaultdict(list)
        failed: dict[bytes, tuple[bytes | None, str]] = {}
        for key, outputs, error, state in self._connection.execute(
            "SELECT inputs, outputs, error, state FROM runs WHERE source = ? ORDER BY row",
            [self._source],
        ):
            if state == "done":
                done[key].append(outputs)
            elif state == "failed" and not retry:
                failed[key] = outputs, error
        gap, known, parts, errors = np.full(len(self._names), np.nan, _FLOAT).tobytes(), [], [], []
        for numbers in np.array_split(wanted, 1 + len(wanted) * len(runs.inputs.joint) // 2**20):
            keys = _keys(runs.inputs.joint, self._reader(numbers)) if len(numbers) else []
            for number, key in zip(numbers.tolist(), keys, strict=True):
                # A row that recurs takes its stored runs in turn, since a model may be noisy.
                if found := done.get(key):
                    parts.append(found.pop(0) if len(found) > 1 else found[0])
                elif key in failed:
                    parts.append(failed[key][0] or gap)
                    errors += [failed[key][1]] * (failed[key][0] is None)
                else:
                    continue
                known.append(number)
        if len(runs.names) != len(self._names):
            runs.values = np.full((len(runs.values), len(self._names)), np.nan)
        runs.names = np.array(self._names, dtype=object)
        runs.values[known] = np.frombuffer(b"".join(parts), _FLOAT).reshape(-1, len(self._names))
        if errors:
            warn(
                "failed_runs",
                f"The {self._source} raised an error on {len(errors)} row(s) in an earlier fit, "
                f"which are left out as failed runs. The first was {errors[0]}. To run them "
                f"again, call Journal({str(self._path)!r}).forget_failures().",
            )
        return np.setdiff1d(wanted, known, assume_unique=True)

    def _outcomes(self, call: Call) -> list[tuple[bytes | None, str | None, str]]:
        if call.values is None:
            text = f"{type(call.error).__name__}: {call.error}".encode(errors="replace").decode()
            # The error of several rows may be that of any one of them.
            state = "failed" if call.is_verdict and len(call.rows) == 1 else "stopped"
            return [(None, text, state)] * len(call.rows)
        values = call.values.astype(_FLOAT)
        return [
            (row.tobytes(), None, "done") if finite else (row.tobytes(), "NaN or inf", "failed")
            for row, finite in zip(values, np.all(np.isfinite(values), axis=1), strict=True)
        ]

    def save(self, call: Call) -> None:
        connection, keys = self._connection, _keys(self._runs.inputs.joint, self._reader(call.rows))
        records = zip(call.rows.tolist(), keys, self._outcomes(call), strict=True)
        # A commit survives the end of the process. Only a sync survives that of the machine.
        if sync := time.monotonic() - self._synced > _SECONDS_UNSYNCED:
            self._synced = time.monotonic()
        with _explained(self._path):
            connection.execute(f"PRAGMA synchronous = {'FULL' if sync else 'NORMAL'}")
            with _transaction(connection):
                if call.values is not None and not np.isnan(call.values).all():
                    self._agree_on(list(self._runs.names))
                connection.executemany(
                    "INSERT INTO runs VALUES (?, ?, ?, ?, ?, ?)",
                    ((self._source, row, key, *outcome) for row, key, outcome in records),
                )

    def _agree_on(self, names: list[str]) -> None:
        key = f"outputs of the {self._source}"
        if (known := self._names or _recall(self._connection, key)) is None:
            _remember(self._connection, key, names)
            self._connection.execute(  # runs that gave only NaN did not show how many there are
                "UPDATE runs SET outputs = ? WHERE source = ? AND outputs IS NOT NULL",
                [np.full(len(names), np.nan, _FLOAT).tobytes(), self._source],
            )
            return
        self._names = known
        if known != names:
            raise ValueError(
                f"The journal {self._path} holds the outputs {first_few(known)}, and the "
                f"{self._source} gave {first_few(names)}. Give a changed model a new journal."
            )


class Journal:
    """The file in which ``journal=path`` stores each run as it ends.

    A measure needs only the path. This class lets you look inside.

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
    def _connected(self, *, create: bool = False) -> Iterator[sqlite3.Connection]:
        if not (self.path.parent.is_dir() if create else self.path.exists()):
            raise FileNotFoundError(
                f"{self.path.parent if create else self.path} does not exist. Check the path."
            )
        options: dict[str, Any] = {"isolation_level": None, "check_same_thread": False}
        with (
            _explained(self.path),
            closing(sqlite3.connect(self.path, timeout=_PATIENCE, **options)) as connection,
        ):
            _prepare(connection, self.path)
            yield connection

    @contextmanager
    def opened(self, source: str, runs: Runs) -> Iterator[_OpenJournal]:
        """For the package's own use: read and add runs.

        :meta private:
        """
        with self._connected() as connection:
            yield _OpenJournal(connection, self.path, source, runs)

    def seed(self, random_state: Seed, *, keep: bool = True) -> Seed:
        """The seed to use: for None, the first that the journal was given or has drawn.

        :meta private:
        """
        if not (keep or self.path.exists()):
            return random_state
        with self._connected(create=True) as connection, _transaction(connection):
            stored = _recall(connection, "seed")
            if keep and stored is None and (random_state is None or is_integer(random_state)):
                stored = secrets.randbits(63) if random_state is None else int(random_state)  # type: ignore[arg-type]
                _remember(connection, "seed", stored)
        return stored if random_state is None else random_state

    def claim(self, joint: Joint, model: Any) -> None:
        """Refuse the journal of another study. `model` is what can be known of it, as JSON.

        :meta private:
        """
        labels = [None if m.categories is None else m.categories.tolist() for m in joint.marginals]
        inputs = json.loads(json.dumps(list(zip(joint.labels, labels, strict=True)), default=str))
        with self._connected(create=True) as connection, _transaction(connection):
            known, maker = _recall(connection, "inputs"), _recall(connection, "model")
            if (known, maker) == (inputs, model):
                return
            if _recall(connection, "outputs of the model") is None:  # so nothing is of any worth
                connection.execute("DELETE FROM runs")
                _remember(connection, "inputs", inputs)
                _remember(connection, "model", model)
                return
        difference = f"another model or command ({json.dumps(maker)})"
        if known != inputs:
            listed = (name if labels is None else (name, labels) for name, labels in known)
            difference = f"other inputs ({first_few(listed, 10)})"
        raise ValueError(
            f"The journal {self.path} holds the runs of {difference}. Go back to that, or give "
            "this study a new journal."
        )

    def runs(self) -> Summary:
        """Every run of the model, in the order in which they ended.

        Returns
        -------
        Summary
            The inputs, the outputs, "state" and "error". `pandas.DataFrame` takes it. The state is
            "done", "failed", or "stopped" for a run that was cut short and will be made again.
        """
        with self._connected() as connection:
            records = connection.execute(
                "SELECT inputs, outputs, state, error FROM runs WHERE source = 'model'"
            ).fetchall()
            inputs = _recall(connection, "inputs") or []
            names = _recall(connection, "outputs of the model") or []
        keys, outputs, states, errors = zip(*records, strict=True) if records else [()] * 4
        gap = np.full(len(names), np.nan, _FLOAT).tobytes()
        X = np.frombuffer(b"".join(keys), _FLOAT).reshape(len(keys), len(inputs))
        Y = np.frombuffer(b"".join((y or gap)[: len(gap)] for y in outputs), _FLOAT)
        columns = [
            (name, x if labels is None else [labels[int(c)] if c == c else None for c in x])
            for (name, labels), x in zip(inputs, X.T, strict=True)
        ]
        columns += zip(names, Y.reshape(len(keys), len(names)).T, strict=True)
        table = Summary()
        for name, values in [*columns, ("state", states), ("error", [e or "" for e in errors])]:
            table[name + "_" * (name in table)] = np.array(values)
        return table

    def forget_failures(self) -> int:
        """Remove the failed runs, so that the next fit makes them again.

        Returns
        -------
        int
            Their number.
        """
        with self._connected() as connection, _transaction(connection):
            return connection.execute("DELETE FROM runs WHERE state != 'done'").rowcount
