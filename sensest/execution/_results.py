"""The study of `sensest run`: its runs are in a journal, and the results are written from that.

The user may edit the results at any time. What was added, corrected or emptied there is taken into
the journal. A row that is missing is not, since a spreadsheet may have saved an older copy.
"""

import csv
import glob
import hashlib
import io
import json
import os
import shutil
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import copy_context
from dataclasses import replace
from pathlib import Path
from threading import Event, RLock, Thread
from typing import Any, NamedTuple

import numpy as np

from ..core import Array, RefusalError, default_names, first_few, note, warn
from ..files import (
    RUN_ID,
    DesignText,
    ReadOptions,
    Sheet,
    atomic_writer,
    inert,
    matching,
    read_sheet,
    run_ids,
    unused_name,
)
from ._calls import Call, OutputTable
from ._changes import farthest_row, is_rounding
from ._command import Program
from ._journal import FLOAT, OF_THE_MODEL, Journal, OpenJournal
from ._run_folder import file_state
from ._runner import Runner
from ._store import LAST_LINE, RunStore

_SUFFIX = ".journal"
# The results are written so often, or less often if writing would take over this share of the time.
_SECONDS_BETWEEN, _SHARE_OF_TIME = 0.25, 0.02
# If most values of a column differ it is another study's, unless they are as few as one would type.
_FEW_CORRECTIONS = 3
_ELSEWHERE = (
    "Pass the design from which these results were made, give --results another name, or set the "
    "stored runs aside with --restart."
)


class _OtherDesign(ValueError):
    """The stored runs have other inputs than the design."""


class _Row(NamedTuple):
    """A run's inputs as they are written, and its outputs if it has any."""

    cells: Sequence[str]
    values: Array | None
    is_typed: bool = False

    @property
    def is_done(self) -> bool:
        return self.values is not None and bool(np.isfinite(self.values).all())


def _as_float(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return np.nan


def _key(number: int, cells: Sequence[str]) -> str:
    return json.dumps([str(number), *cells])


def _line(cells: Iterable[str]) -> str:
    text = io.StringIO()
    safe = (
        cell if np.isfinite(_as_float(cell)) or cell == "-inf" else inert(cell) for cell in cells
    )
    csv.writer(text).writerow(safe)  # Its own line end makes it quote a carriage return.
    return text.getvalue()[:-2] + "\n"


def _is_same(first: str, second: str, *, may_be_rounded: bool) -> bool:
    """A spreadsheet may have changed the case of a word, or cut a number's digits."""
    if first == second or first.strip().lower() in (second.strip().lower(), inert(second).lower()):
        return True
    short, full = _as_float(first), _as_float(second)
    return abs(short - full) <= 1e-8 * abs(full) or (may_be_rounded and is_rounding(short, full))


def _numbers(sheet: Sheet, name: str) -> Array | None:
    with suppress(ValueError):
        values = sheet.column(name)
        if values.dtype.kind in "iuf":
            return values.astype(float)
    return None


def _column_names(labels: Sequence[str]) -> list[str]:
    return ["y"] if list(labels) == ["y0"] else list(labels)


def _spelled(wanted: Sequence[str], names: Iterable[str]) -> dict[str, str]:
    """The name for each wanted column that there is, which may be in another case."""
    given = set(names)
    free, spellings = given - set(wanted), {}
    for name in wanted:
        found = [name] if name in given else matching(name, free, patterns=False)
        if found:
            spellings[name] = found[0]
            free.discard(found[0])
    return spellings


def _columns_of(labels: Sequence[str], names: Sequence[str]) -> list[str] | None:
    """The columns of these outputs, which are named after them or else as y or y0, y1."""
    for wanted in map(_column_names, (labels, default_names(len(labels), "y").tolist())):
        if len(_spelled(wanted, names)) == len(wanted):
            return wanted
    return None


class Results(RunStore):
    """The runs of one results file. A key is a JSON list of the run's id and cells.

    The outputs have `names` as the program gives them, and `_columns` as the file does.
    """

    def __init__(
        self,
        path: Path,
        journal: OpenJournal,
        design: DesignText,
        options: ReadOptions,
        program: Program,
        runner: Runner,
    ) -> None:
        accept = "pass --accept-changes, and --name for each stored output if it now gives more"
        super().__init__(journal, "model", self._run_again, (str(path), "pass --restart", accept))
        self._path, self._design, self._options = path, design, options
        self._program, self._runner = program, runner
        self._ids: list[int] = design.ids.tolist()
        self._planned = dict(zip(self._ids, design.rows, strict=True))
        self._arguments = dict(zip(self._ids, design.arguments(), strict=True))
        self._lock = RLock()
        self._made_now: set[int] = set()
        #: The run that showed which columns are outputs. It also serves to check the program.
        self._first_trial: dict[str, OutputTable] = {}
        #: The state of the file when it was last read or written.
        self._seen: Any = None
        self._is_behind = True
        #: What the reader did not hand over, such as a title or a line of totals.
        self._left_out = ""
        self._load()

    @classmethod
    @contextmanager
    def opened(
        cls, path: Path, design: DesignText, options: ReadOptions, program: Program, runner: Runner
    ) -> Iterator["Results"]:
        """No other process can open these results meanwhile, under any of their names."""
        path = path.resolve() if path.is_symlink() else path
        journal = Journal(path.with_suffix(_SUFFIX))
        is_unused = False
        try:
            with journal.opened(create=True, alone=True) as opened:
                try:
                    yield cls(path, opened, design, options, program, runner)
                finally:
                    is_unused = opened.recall("inputs") is None
        finally:
            if is_unused:
                journal.path.unlink()

    # The journal

    def _load(self) -> None:
        journal = self._journal
        self.names = journal.output_names("model")
        self._columns: list[str] = journal.recall("columns") or []
        #: The user's own columns, each with its cells by run id.
        self._remarks: dict[str, dict[str, str]] = journal.recall("remarks") or {}
        #: The last run of each id, and its line in the file once that has been formatted.
        self._rows: dict[int, _Row] = {}
        self._lines: dict[int, str] = {}
        for source, number, key, outputs in journal.execute(
            f"SELECT source, row, inputs, outputs FROM runs WHERE {OF_THE_MODEL}"
        ):
            values = np.frombuffer(outputs, FLOAT) if outputs and self.names else None
            self._rows[number] = _Row(json.loads(key)[1:], values, source == "results")

    def _set_row(self, number: int, row: _Row) -> None:
        self._rows[number], self._is_behind = row, True
        self._lines.pop(number, None)

    def _add_typed(self, number: int, cells: Sequence[str], values: Any) -> None:
        call = Call(np.array([number]), values[None])
        if np.isnan(values).all():
            call = Call(call.rows, error=ValueError("its results are empty"))
        self._journal.add("results", call, [_key(number, cells)])
        self._set_row(number, _Row(cells, values, is_typed=True))

    def save(self, call: Call) -> None:
        number = self._ids[call.rows[0]]
        cells = self._planned[number]
        with self._lock, self._journal.transaction():
            before = self._rows.get(number)
            self._add(replace(call, rows=np.array([number])), [_key(number, cells)])
            self._set_row(number, _Row(cells, None if call.values is None else call.values[0]))
            self._made_now.add(number)
            if before is not None and before.is_done:  # The user has typed it in meanwhile.
                self._add_typed(number, before.cells, before.values)

    def rename(self, names: list[str], columns: list[str] | None = None) -> None:
        columns = columns or _column_names(names)
        taken = [name for name in columns if name in (RUN_ID, *self._design.names)]
        if taken:
            raise ValueError(
                f"The program gives {first_few(taken)} as an output, and the design has a column "
                "of that name. Give its outputs other labels, or pick them with --name."
            )
        with self._lock, self._journal.transaction():
            super().rename(names)
            self._journal.remember("columns", columns)
            self._load()

    def _set_aside(self) -> None:
        older = unused_name(self._path, _SUFFIX)
        kept = []
        if self._journal.count_runs():
            kept.append(older.with_suffix(_SUFFIX))
            self._journal.copy_to(kept[0])
        if self._path.exists():
            kept.insert(0, self._path.rename(older))
        self._journal.clear()
        self._load()
        if kept:
            note("changed_model", f"The earlier runs are kept in {' and '.join(map(str, kept))}.")

    # Reading the results

    def _read(self) -> Sheet | None:
        """The results, if they hold anything that was not written from the journal."""
        data = self._path.read_bytes() if self._path.exists() else b""
        if hashlib.sha256(data).hexdigest() == self._journal.recall("written"):
            return None
        if self._text().encode().startswith(data.rstrip(b"\0")):  # This is a copy that was cut off.
            return None
        options = replace(self._options, expected=[RUN_ID, *self._design.names])
        if data.startswith(f"{RUN_ID},".encode()):  # Its decimal mark can only be a point.
            options = replace(options, decimal=None)
            if len(data.rstrip().splitlines()) == 1:
                return None
        sheet = read_sheet(self._path, options)
        if RUN_ID not in self._spellings(sheet):
            raise ValueError(
                f"{self._path} has no column {RUN_ID!r}, so it is not the results of this design. "
                "Give --results another name."
            )
        self._left_out = " ".join(sheet.notes) if sheet.is_trimmed else ""
        if sheet.n_rows and sheet.lines[0] > 2:
            self._left_out += f" The lines above the header of {self._path} are left out."
        return sheet

    def _spellings(self, sheet: Sheet) -> dict[str, str]:
        return _spelled([RUN_ID, *self._design.names, *self._columns], sheet.names)

    def _other_columns(self, sheet: Sheet) -> list[str]:
        known = set(self._spellings(sheet).values())
        return [name for name in sheet.names if name not in known]

    def _inputs_of(self, sheet: Sheet, ids: list[int]) -> list[Sequence[str]]:
        """Each row's inputs, as the journal or the design has them if either knows the run."""
        known = [self._rows[n].cells if n in self._rows else self._planned.get(n) for n in ids]
        rows = [list(cells or [""] * len(self._design.names)) for cells in known]
        spellings = self._spellings(sheet)
        names = [name for name in self._design.names if name in spellings]
        columns = sheet.as_written([spellings[name] for name in names]) if names else []
        for name, texts in zip(names, columns, strict=True):
            j, values = self._design.names.index(name), _numbers(sheet, spellings[name])
            # Each cell as the reader understands it, whatever its decimal mark or its spaces.
            if values is None:
                meant = sheet.texts(spellings[name])
            else:
                meant = ["" if np.isnan(value) else repr(value) for value in values.tolist()]
            for i, text in enumerate(texts):
                if known[i] is None:
                    rows[i][j] = meant[i] if values is None or "," in text else text
                elif meant[i] and not any(
                    _is_same(cell, rows[i][j], may_be_rounded=True) for cell in (text, meant[i])
                ):
                    raise self._other_input(ids[i], name)
        return list(rows)

    def _other_input(self, number: int, name: str) -> ValueError:
        return _OtherDesign(
            f"Run {number} has another {name!r} in {self._path} than in the design, which may "
            f"have changed since. {_ELSEWHERE}"
        )

    def _outputs_of(self, sheet: Sheet, ids: list[int], *, accept: bool) -> Array:
        """Each row's outputs, with the journal's digits where a spreadsheet has dropped some."""
        stored = np.full((len(ids), len(self._columns)), np.nan)
        for i, number in enumerate(ids):
            if number in self._rows and self._rows[number].values is not None:
                stored[i] = self._rows[number].values
        outputs = stored.copy()
        spellings = self._spellings(sheet)
        for j, name in enumerate(self._columns):
            if name not in spellings:
                continue
            given = sheet.column(spellings[name])
            if given.dtype.kind not in "iuf" and any(cell is not None for cell in given):
                raise ValueError(
                    f"Column {name!r} of {self._path} holds text, not results. Correct it. To "
                    "have those runs made again, empty the cells or name the text with --na."
                )
            given = given.astype(float)
            moved = np.isfinite(given - stored[:, j]) & (given != stored[:, j])
            is_rounded = np.zeros(len(ids), dtype=bool)
            is_rounded[moved] = list(map(is_rounding, given[moved], stored[moved, j]))
            if 2 * is_rounded.sum() <= np.isfinite(given).sum():  # Then 2 for 2.4 is a correction.
                is_rounded &= np.isclose(given, stored[:, j], rtol=1e-5, atol=0)
            n_corrected = (moved & ~is_rounded).sum()
            n_compared = np.isfinite(given - stored[:, j]).sum()
            if n_corrected > max(_FEW_CORRECTIONS, n_compared / 2) and not accept:
                raise ValueError(
                    f"Most values of {name!r} in {self._path} are not those of its runs, as if it "
                    "were another study's or in other units. Move it away to have it written "
                    "again, or pass --accept-changes to take them as corrections."
                )
            outputs[:, j] = np.where(is_rounded, stored[:, j], given)
        return outputs

    def _take_in(self, sheet: Sheet, *, accept: bool = False) -> None:
        ids = run_ids(sheet).tolist()
        inputs, outputs = self._inputs_of(sheet, ids), self._outputs_of(sheet, ids, accept=accept)
        chosen: dict[int, int] = {}
        for i, number in enumerate(ids):
            first = outputs[chosen.setdefault(number, i)]
            if (np.isfinite(first - outputs[i]) & (first != outputs[i])).any():
                raise ValueError(
                    f"{self._path} repeats the run id {number} with different results. Keep one."
                )
            first[:] = np.where(np.isfinite(first), first, outputs[i])
        remarks: dict[str, dict[str, str]] = {}
        others = self._other_columns(sheet)
        for name, texts in zip(others, sheet.as_written(others) if others else [], strict=True):
            earlier = self._remarks.get(name, {}).items()
            cells = {key: text for key, text in earlier if int(key) not in chosen}
            cells |= {str(number): text for number, text in zip(ids, texts, strict=True) if text}
            if cells or name.lower() != "y":  # An empty y heads results that have no run yet.
                remarks[name] = cells
        with self._journal.transaction():
            for number, i in chosen.items():
                row, values = self._rows.get(number), outputs[i]
                if row is not None:
                    held = np.full_like(values, np.nan) if row.values is None else row.values
                    is_outdated = number in self._made_now and not np.isfinite(values).all()
                    if is_outdated or np.array_equal(held, values, equal_nan=True):
                        continue
                self._add_typed(number, inputs[i], values)
            self._journal.remember("remarks", remarks)
        self._remarks, self._lines, self._is_behind = remarks, {}, True

    def _keep_copy(self, reason: str) -> None:
        copy = shutil.copy2(self._path, unused_name(self._path, _SUFFIX))
        warn("edited_results", f"{reason} The file as you saved it is kept as {copy}.")

    # Writing the results

    def _text(self) -> str:
        columns = self._columns or ["y"]
        remarks = {name: cells for name, cells in self._remarks.items() if name not in columns}
        for number in self._rows.keys() - self._lines.keys():
            row = self._rows[number]
            values = [np.nan] * len(columns)
            if row.values is not None and self._columns:
                values = row.values.tolist()
            outputs = ["" if value != value else repr(value) for value in values]
            extras = [cells.get(str(number), "") for cells in remarks.values()]
            self._lines[number] = _line([str(number), *row.cells, *outputs, *extras])
        header = _line([RUN_ID, *self._design.names, *columns, *remarks])
        return header + "".join(map(self._lines.__getitem__, sorted(self._rows)))

    def _write(self) -> None:
        with self._lock:
            self._is_behind = False
            text = self._text()
        try:
            with atomic_writer(self._path) as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
                status = os.fstat(file.fileno())
                if file_state(self._path) != self._seen:
                    raise InterruptedError(f"{self._path} was saved while it was being written.")
        except OSError as error:
            self._is_behind = True
            raise OSError(
                f"{self._path} is not up to date ({error}). Every run is safe in "
                f"{self._journal.path}, and the same command writes them out."
            ) from None
        self._seen = status.st_ino, status.st_size, status.st_mtime_ns
        with self._lock:
            self._journal.remember("written", hashlib.sha256(text.encode()).hexdigest())

    def _refresh(self, *, is_last: bool = False) -> None:
        """Take in what the user has saved meanwhile, and write what is new."""
        state = file_state(self._path)
        if state != self._seen:
            with self._lock:
                try:
                    sheet = self._read()
                    if sheet is not None:
                        if not self.names:  # It is not yet known which columns are outputs.
                            return
                        self._take_in(sheet)
                        if self._left_out:
                            self._keep_copy(self._left_out)
                except ValueError as error:
                    if not is_last:  # The user may yet mend it.
                        raise
                    self._keep_copy(f"Your changes to the results were not taken in. {error}")
            self._seen, self._is_behind = state, True
        if self._is_behind:
            self._write()

    @contextmanager
    def _kept_up_to_date(self) -> Iterator[None]:
        has_ended = Event()

        def watch() -> None:
            pause, last = _SECONDS_BETWEEN, self._seen
            while not has_ended.wait(pause):
                started, state = time.thread_time(), file_state(self._path)
                if state in (self._seen, last):  # A file that still changes may be half saved.
                    with suppress(OSError, ValueError):  # The last refresh says what is wrong.
                        self._refresh()
                last = state
                pause = max(_SECONDS_BETWEEN, (time.thread_time() - started) / _SHARE_OF_TIME)

        thread = Thread(target=copy_context().run, args=[watch], daemon=True)
        thread.start()
        try:
            yield
        finally:
            has_ended.set()
            thread.join()
            with suppress(OSError):  # It must not hide the error that ended the study.
                self._refresh(is_last=True)
        self._refresh(is_last=True)

    # Resuming

    def _check_design(self) -> None:
        inputs = [[name, None] for name in (RUN_ID, *self._design.names)]
        known = self._claim(inputs)
        self._load()
        if known != inputs:
            raise _OtherDesign(
                f"{self._path} holds runs of the inputs {first_few(name for name, _ in known[1:])}"
                f", and the design has {first_few(self._design.names)}. {_ELSEWHERE}"
            )
        for number in self._rows.keys() & self._planned.keys():
            row = self._rows[number]
            for name, cell, planned in zip(
                self._design.names, row.cells, self._planned[number], strict=True
            ):
                is_lenient = row.is_typed and not cell
                if not (is_lenient or _is_same(cell, planned, may_be_rounded=row.is_typed)):
                    raise self._other_input(number, name)

    def _run_again(self, keys: list[str], program: Program | None = None) -> OutputTable:
        if len(keys) == 1 and keys[0] in self._first_trial:
            return self._first_trial.pop(keys[0])
        runs = list(map(json.loads, keys))
        ids, rows = [int(run[0]) for run in runs], [tuple(run[1:]) for run in runs]
        # The design may be a part of the study, as the list of runs to do is.
        stored = DesignText(np.array(ids), self._design.names, rows).arguments()
        arguments = list(map(self._arguments.get, ids, stored))
        program = program or self.as_stored(self._program)
        return self._runner.trial(program, len(keys), lambda i: [arguments[i[0]]])

    def _find_outputs(self, sheet: Sheet) -> None:
        """In results that have no journal, a run shows which columns are the program's."""
        others = self._other_columns(sheet)
        numbers = {name: _numbers(sheet, name) for name in others}
        filled = {n: y for n, y in numbers.items() if y is not None and np.isfinite(y).any()}
        if not filled:
            return
        ids = run_ids(sheet).tolist()
        inputs = self._inputs_of(sheet, ids)
        table = np.column_stack(list(filled.values()))
        counts = np.isfinite(table).sum(axis=1) * [all(cells) for cells in inputs]
        fullest = np.flatnonzero(counts == counts.max())
        row = fullest[farthest_row(np.nan_to_num(table[fullest], posinf=0, neginf=0))[0]]
        key = _key(ids[row], inputs[row])
        trial = self._run_again([key])
        labels = list(trial.names)
        if np.isnan(trial.values).all():
            labels = ["y0"] if _spelled(["y"], filled) else list(filled)
        elif len(labels) > 1 and _columns_of(labels, others) is None:
            # Earlier releases stored the outputs of the last line alone.
            last = self._run_again([key], replace(self._program, last_line_only=True))
            fits = _columns_of(list(last.names), others) or len(last.names) == len(filled)
            if fits and list(last.names) != labels and np.isfinite(last.values).any():
                self._journal.remember(LAST_LINE, True)
                note(
                    "changed_model",
                    f"The program prints {first_few(labels)}. {self._path} holds only its last "
                    f"line, {first_few(last.names)}, and goes on so. For all, pass --restart.",
                )
                trial, labels = last, list(last.names)
        columns = _columns_of(labels, others) or list(filled)
        if len(columns) != len(labels):
            self._refuse(
                f"Its outputs are {first_few(filled)}, and the program gives {first_few(labels)}"
            )
        self._first_trial = {key: trial}
        self.rename(labels, columns)

    def _resume(self, *, accept: bool) -> None:
        """Nothing is changed if the stored runs are refused."""
        description = self._program.describe()
        with self._journal.transaction():
            self._check_design()
            if not accept:
                self._check_description(description)
            self._seen, sheet = file_state(self._path), self._read()
            if sheet is not None:
                if not self.names:
                    self._find_outputs(sheet)
                self._take_in(sheet, accept=accept)
            if accept:
                self._journal.accept_changes()
            typed = [
                (number, _key(number, row.cells), np.asarray(row.values, FLOAT).tobytes())
                for number, row in self._rows.items()
                if row.is_typed and row.is_done and all(row.cells)
            ]
            self._check_by_repeat("args", typed)
            self._record(description)
        if sheet is not None and self._left_out:
            self._keep_copy(self._left_out)

    def resume(self, *, restart: bool, accept: bool) -> None:
        """Take in the results as they are, and refuse those of another design or model."""
        for draft in self._path.parent.glob(f".{glob.escape(self._path.name)}.*.tmp"):
            draft.unlink()  # A kill has left it.
        if restart:
            self._set_aside()
        was_deleted = not self._path.exists()
        try:
            self._resume(accept=accept)
        except (RefusalError, _OtherDesign):
            if not was_deleted:
                raise
            self._set_aside()  # Whoever deletes the results of another study wants to start anew.
            self._resume(accept=False)
        if was_deleted and self.names:
            note(
                "edited_results",
                f"{self._path} was missing, and is written again from {self._journal.path}. To "
                "make its runs anew, pass --restart.",
            )
        self._refresh()

    def lacking(self) -> list[int]:
        """The ids of the design's runs that have no complete result."""
        return [n for n in self._ids if n not in self._rows or not self._rows[n].is_done]

    def complete(self) -> dict[int, BaseException]:
        """Make the runs that are lacking, and return the errors by run id."""
        table = OutputTable.empty(len(self._ids), self.names or ["y0"])
        if self.names:
            done = [row for row in self._rows.values() if row.is_done]
            self.n_stored, self.is_settled = max(1, len(done)), any(row.is_typed for row in done)
        wanted = np.flatnonzero(np.isin(self._ids, self.lacking()))
        rows, program = list(self._arguments.values()), self.as_stored(self._program)
        with self._kept_up_to_date():
            calls = self._runner.run(program, table, wanted, lambda i: [rows[i[0]]], store=self)
        return {self._ids[place]: error for place, error in calls.errors.items()}
