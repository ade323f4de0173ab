"""The results file that `sensest run` adds to, one run at a time."""

import csv
import io
import os
import sqlite3
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..core import Array, first_few
from ._runs import RUN_ID, DesignText
from ._writing import atomic_writer
from .tables import clean_name, inert

# A judgement: the work that a power cut may undo.
_SECONDS_UNSYNCED = 1.0
_ELSEWHERE = "Give --results another name, or pass the design from which it was made."


def _line(cells: Iterable[Any]) -> str:
    text = io.StringIO()
    csv.writer(text).writerow(cells)  # whose own line end makes it quote a carriage return
    return text.getvalue()[:-2] + "\n"


def _is_same(first: str, second: str) -> bool:
    """A spreadsheet may have changed the case of a word, or cut a number to 9 digits."""
    try:
        return first == second or bool(np.isclose(float(first), float(second), rtol=1e-8, atol=0))
    except ValueError:
        return first.lower() == second.lower()


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """SQLite's lock works on every system, and ends with the process that holds it."""
    lock = path.with_name(f".{path.name}.lock")
    with closing(sqlite3.connect(lock, timeout=0, isolation_level=None)) as connection:
        try:
            connection.execute("PRAGMA journal_mode = OFF")
            connection.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise ValueError(
                    f"Another sensest run is writing {path}. Wait for it, and use --n-jobs to run "
                    "several rows at a time."
                ) from None
        try:
            yield
        finally:
            with suppress(OSError):
                lock.unlink()


class ResultsFile:
    """Each line has a run's id, inputs and outputs. A failed run's outputs are empty.

    `values` has one row for each row of the design, and NaN where there is no result.
    """

    def __init__(self, path: Path, design: DesignText) -> None:
        self._path, self._design = path, design
        self._columns = [RUN_ID, *design.names]
        self._lines: list[str] = []
        self._failed: list[int] = []
        self._synced = -np.inf
        self.names: Array = np.array(["y"], dtype=object)
        self.values: Array = np.full((len(design.ids), 1), np.nan)

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Read what is there, less failed runs and a line that was cut off."""
        with _locked(self._path):
            if self._path.exists() and self._path.stat().st_size:
                self._read()
            else:
                self._rewrite()
            self._has_results = bool(self._lines)
            yield

    def _records(self) -> tuple[list[list[str]], bool]:
        """The whole lines, and whether there is no other."""
        data = self._path.read_bytes()
        text = data.rstrip(b"\0").decode("utf-8-sig", errors="replace")
        records = [cells for cells in csv.reader(io.StringIO(text, newline="")) if cells]
        is_torn = not text.endswith("\n") or (text.count('"') % 2 == 1)
        if is_torn and len(records) > 1:
            records.pop()
        return records, data.endswith(b"\n") and not is_torn

    def _read(self) -> None:
        records, is_whole = self._records()
        header, n_given = list(map(clean_name, records[0] if records else ())), len(self._columns)
        if header[:n_given] != self._columns or len(header) == n_given:
            if (
                len(records) <= 1
                and not is_whole
                and _line(self._columns).startswith(",".join(header))
            ):
                return self._rewrite()
            raise ValueError(
                f"{self._path} is not the results of sensest run for this design, which start with "
                f"the columns {first_few(self._columns)}. {_ELSEWHERE}"
            )
        self.names = np.array(header[n_given:], dtype=object)
        self.values = np.full((len(self.values), len(self.names)), np.nan)
        places = {str(number): place for place, number in enumerate(self._design.ids.tolist())}
        for cells in records[1:]:
            try:
                outputs = np.array([float(cell or "nan") for cell in cells[n_given:]])
                place, outputs = places.get(str(int(cells[0]))), outputs.reshape(len(self.names))
            except ValueError:
                raise ValueError(
                    f"The line of run {cells[0]!r} in {self._path} is not {len(header)} cells that "
                    "end in numbers. Correct it, or remove it to have it run again."
                ) from None
            # The design may be a part of the study, as the list of runs to do is.
            if place is not None and not all(map(_is_same, cells[1:], self._design.rows[place])):
                raise ValueError(
                    f"Run {cells[0]} has other inputs in {self._path} than in the design, which "
                    f"has changed since. {_ELSEWHERE}"
                )
            if place is None or np.isfinite(outputs).any():
                self._lines.append(_line(cells))
            if place is not None and np.isfinite(outputs).any():
                self.values[place] = outputs
        if not is_whole or len(self._lines) < len(records) - 1:
            self._rewrite()
        return None

    def _rewrite(self) -> None:
        with atomic_writer(self._path) as file:
            file.write(_line(map(inert, [*self._columns, *self.names])))
            file.writelines(self._lines + [self._record(row) for row in self._failed])

    def _record(self, row: int) -> str:
        outputs = ["" if value != value else value for value in self.values[row].tolist()]
        return _line([self._design.ids[row], *self._design.rows[row], *outputs])

    def _name_outputs(self, names: Sequence[str]) -> None:
        """The first run that succeeds gives the header its end."""
        if taken := [name for name in names if name in self._columns]:
            raise ValueError(
                f"The program prints {first_few(taken)} as an output, and the design has a column "
                "of that name. Print only the outputs on its last line."
            )
        self._rewrite()
        self._has_results = True

    def add(self, row: int) -> None:
        """Write this row's `values`. After an error the file is as it was."""
        if not self._has_results and np.isfinite(self.values[row]).any():
            self.names = np.array(["y"], dtype=object) if list(self.names) == ["y0"] else self.names
            self._name_outputs(list(self.names))
        if not self._has_results:
            self._failed.append(row)
        data = self._record(row).encode()
        with self._path.open("ab", buffering=0) as file:
            size = file.tell()
            try:
                while data:
                    data = data[file.write(data) :]
                if time.monotonic() - self._synced > _SECONDS_UNSYNCED:
                    os.fsync(file.fileno())
                    self._synced = time.monotonic()
            except OSError as error:
                with suppress(OSError):
                    file.truncate(size)
                raise OSError(
                    f"{self._path} cannot be written: {error.strerror}. The runs in it are safe. "
                    "Make room on the disk, and give the same command again."
                ) from None
