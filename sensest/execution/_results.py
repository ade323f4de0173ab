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
)
from ._calls import Call
from ._changes import (
    Trial,
    change_on_repeat,
    changed_model,
    in_order,
    is_rounding,
    other_outputs,
    telling_row,
    visible_change,
)
from ._journal import FLOAT, LAST_LINE, Journal, OpenJournal, as_matrix, outcomes, unused_name
from ._runner import OutputTable, Runner
from .programs import Program

_SUFFIX = ".journal"
# Judgements: the results are written so often, if that takes no more than a share of the time.
_SECONDS_BETWEEN, _SHARE_OF_TIME = 0.25, 0.02
# A judgement: so many values may be corrected, even if they are most of the results.
_FEW_CORRECTIONS = 3
_ELSEWHERE = (
    "Pass the design from which these results were made, give --results another name, or set the "
    "stored runs aside with --restart."
)
_PICK_OUTPUTS = "pick the stored outputs with --name, and pass --accept-changes"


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


class Results:
    """The runs of one results file. `labels` name the outputs as the program does."""

    def __init__(
        self, path: Path, journal: OpenJournal, design: DesignText, options: ReadOptions
    ) -> None:
        self._path, self._journal, self._design, self._options = path, journal, design, options
        self._ids: list[int] = design.ids.tolist()
        self._planned = dict(zip(self._ids, design.rows, strict=True))
        self._arguments = dict(zip(self._ids, design.arguments(), strict=True))
        self._lock = RLock()
        self._forget()

    @classmethod
    @contextmanager
    def opened(cls, path: Path, design: DesignText, options: ReadOptions) -> Iterator["Results"]:
        """No other process can open these results meanwhile, under any of their names."""
        path = path.resolve() if path.is_symlink() else path
        journal = Journal(path.with_suffix(_SUFFIX))
        is_unused = False
        try:
            with journal.opened(create=True, alone=True) as opened:
                try:
                    yield cls(path, opened, design, options)
                finally:
                    is_unused = opened.recall("inputs") is None
        finally:
            if is_unused:
                journal.path.unlink()

    def _forget(self) -> None:
        self._rows: dict[int, _Row] = {}
        self._lines: dict[int, str] = {}
        self._labels: list[str] = []
        self._columns: list[str] = []
        #: The user's own columns, each with its cells by run id.
        self._remarks: dict[str, dict[str, str]] = {}
        self._made_now: set[int] = set()
        self._spare_trial: dict[tuple[Any, ...], Trial] = {}
        #: The state of the results when they were last read or written.
        self._seen: Any = None
        #: What the reader did not hand over, such as a title or a line of totals.
        self._left_out = ""
        self._is_behind = True
        self.n_stored, self.is_settled = 0, False

    # The journal

    def _load(self) -> None:
        journal = self._journal
        self._labels = journal.recall("outputs of the model") or []
        self._columns = journal.recall("columns") or []
        self._remarks = journal.recall("remarks") or {}
        self._rows, self._lines = {}, {}
        for source, number, cells, outputs in journal.execute(
            "SELECT source, row, inputs, outputs FROM runs WHERE source IN ('model', 'results')"
        ):
            values = np.frombuffer(outputs, FLOAT) if outputs and self._labels else None
            self._rows[number] = _Row(json.loads(cells)[1:], values, source == "results")

    def _add(self, source: str, number: int, cells: Sequence[str], call: Call) -> None:
        (outcome,) = outcomes(call)
        self._journal.add(source, [(number, json.dumps([str(number), *cells]), outcome)])
        if source in ("model", "results"):
            values = None if call.values is None else call.values[0]
            self._rows[number] = _Row(cells, values, source == "results")
            self._lines.pop(number, None)
            self._is_behind = True

    def _name(self, labels: list[str], columns: list[str]) -> None:
        taken = [name for name in columns if name in (RUN_ID, *self._design.names)]
        if taken:
            raise ValueError(
                f"The program gives {first_few(taken)} as an output, and the design has a column "
                "of that name. Give its outputs other labels, or pick them with --name."
            )
        with self._journal.transaction():
            self._journal.name_outputs("model", labels)
            self._journal.remember("columns", columns)
        self._load()

    def rename(self, names: list[str]) -> None:
        with self._lock:
            self._name(names, _column_names(names))

    def save(self, call: Call) -> None:
        number = self._ids[call.rows[0]]
        with self._lock, self._journal.transaction():
            has_outputs = call.values is not None and not np.isnan(call.values).all()
            if has_outputs and not self._labels and call.names is not None:
                self.rename(list(call.names))
            before = self._rows.get(number)
            self._add("model", number, self._planned[number], call)
            self._made_now.add(number)
            if before is not None and before.is_done:  # The user has typed it in meanwhile.
                self._add(
                    "results", number, before.cells, Call(call.rows, np.array([before.values]))
                )

    def _set_aside(self) -> None:
        older = unused_name(self._path, _SUFFIX)
        kept = []
        if self._journal.execute("SELECT count(*) FROM runs").fetchone()[0]:
            kept.append(older.with_suffix(_SUFFIX))
            self._journal.copy_to(kept[0])
        if self._path.exists():
            kept.insert(0, self._path.rename(older))
        self._journal.clear()
        self._forget()
        if kept:
            note("changed_model", f"The earlier runs are kept in {' and '.join(map(str, kept))}.")

    # Reading the results

    def _signature(self) -> Any:
        try:
            status = self._path.stat()
        except FileNotFoundError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns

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
                    raise _OtherDesign(
                        f"Run {ids[i]} has another {name!r} in {self._path} than in the design, "
                        f"which may have changed since. {_ELSEWHERE}"
                    )
        return list(rows)

    def _outputs_of(self, sheet: Sheet, ids: list[int], *, accept: bool) -> Array:
        """Each row's outputs, with the journal's digits where a spreadsheet has dropped some."""
        gap = np.full(len(self._columns), np.nan)
        held = (self._rows[n].values if n in self._rows else None for n in ids)
        stored = np.array([gap if values is None else values for values in held])
        outputs = stored.reshape(len(ids), len(gap)).copy()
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
                call = Call(np.array([i]), values[None])
                if np.isnan(values).all():
                    call = Call(call.rows, error=ValueError("its results are empty"))
                self._add("results", number, inputs[i], call)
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
                if self._signature() != self._seen:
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
        signature = self._signature()
        if signature != self._seen:
            with self._lock:
                try:
                    sheet = self._read()
                    if sheet is not None:
                        if not self._labels:  # It is not yet known which columns are outputs.
                            return
                        self._take_in(sheet)
                        if self._left_out:
                            self._keep_copy(self._left_out)
                except ValueError as error:
                    if not is_last:  # The user may yet mend it.
                        raise
                    self._keep_copy(f"Your changes to the results were not taken in. {error}")
            self._seen, self._is_behind = signature, True
        if self._is_behind:
            self._write()

    @contextmanager
    def _kept_up_to_date(self) -> Iterator[None]:
        has_ended = Event()

        def watch() -> None:
            pause, last = _SECONDS_BETWEEN, self._seen
            while not has_ended.wait(pause):
                started, signature = time.thread_time(), self._signature()
                if signature in (self._seen, last):  # A file that still changes may be half saved.
                    with suppress(OSError, ValueError):  # The last refresh says what is wrong.
                        self._refresh()
                last = signature
                pause = max(_SECONDS_BETWEEN, (time.thread_time() - started) / _SHARE_OF_TIME)

        thread = Thread(target=copy_context().run, args=[watch], daemon=True)
        thread.start()
        try:
            yield
        except BaseException:
            has_ended.set()
            thread.join()
            with suppress(OSError):
                self._refresh(is_last=True)
            raise
        has_ended.set()
        thread.join()
        self._refresh(is_last=True)

    # Resuming

    def _check_design(self) -> None:
        inputs = [[name, None] for name in (RUN_ID, *self._design.names)]
        known = self._journal.recall("inputs")
        if not self._labels:  # Failures alone are of no worth.
            self._journal.clear()
            self._load()
            self._journal.remember("inputs", inputs)
        elif known != inputs:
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
                    raise _OtherDesign(
                        f"Run {number} has another {name!r} in {self._path} than in the design, "
                        f"which has changed since. {_ELSEWHERE}"
                    )

    def _arguments_of(self, ids: Sequence[int], rows: Sequence[Sequence[str]]) -> list[Any]:
        """The design may be a part of the study, as the list of runs to do is."""
        table = DesignText(np.array(ids), self._design.names, list(map(tuple, rows)))
        return list(map(self._arguments.get, ids, table.arguments()))

    def _as_read(self, program: Program) -> Program:
        return replace(program, last_line_only=True) if self._journal.recall(LAST_LINE) else program

    def _trial(self, program: Program, runner: Runner, arguments: list[Any]) -> Trial:
        spare, program = self._spare_trial.pop(tuple(arguments), None), self._as_read(program)
        return spare or runner.trial(program, len(arguments), lambda i: [arguments[i[0]]])

    def _find_outputs(self, sheet: Sheet, program: Program, runner: Runner) -> None:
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
        row = fullest[telling_row(np.nan_to_num(table[fullest], posinf=0, neginf=0))[0]]
        arguments = [self._arguments_of(ids, inputs)[row]]
        trial = self._trial(program, runner, arguments)
        labels = trial.names
        if np.isnan(trial.values).all():
            labels = ["y0"] if _spelled(["y"], filled) else list(filled)
        elif len(labels) > 1 and _columns_of(labels, others) is None:
            # Earlier releases stored the outputs of the last line alone.
            last = self._trial(replace(program, last_line_only=True), runner, arguments)
            fits = _columns_of(last.names, others) or len(last.names) == len(filled)
            if fits and last.names != labels and np.isfinite(last.values).any():
                self._journal.remember(LAST_LINE, True)
                note(
                    "changed_model",
                    f"The program prints {first_few(labels)}. {self._path} holds only its last "
                    f"line, {first_few(last.names)}, and goes on so. For all, pass --restart.",
                )
                trial, labels = last, last.names
        columns = _columns_of(labels, others) or list(filled)
        if len(columns) != len(labels):
            gives = (
                f"Its outputs are {first_few(filled)}, and the program gives {first_few(labels)}"
            )
            raise self._refusal(gives, _PICK_OUTPUTS)
        self._spare_trial[tuple(arguments)] = trial
        self._name(labels, columns)

    def _refusal(self, change: str, accept: str = "pass --accept-changes") -> RefusalError:
        return changed_model(self._path, change, "pass --restart", accept)

    def _change_on_repeat(self, program: Program, runner: Runner, *, accept: bool) -> str | None:
        runs = [(n, json.loads(cells)[1:], y) for n, cells, y in self._journal.witnesses("model")]
        is_typed = not runs
        if is_typed:
            done = ((n, row) for n, row in self._rows.items() if row.is_done and all(row.cells))
            runs = [(n, row.cells, np.asarray(row.values, FLOAT).tobytes()) for n, row in done]
        if not runs:
            return None
        ids, inputs, blobs = zip(*runs, strict=True)
        stored, arguments = as_matrix(blobs, len(self._labels)), self._arguments_of(ids, inputs)
        suspects, trials = telling_row(stored), []

        def run_again(rows: Array) -> Trial:
            trials.append(self._trial(program, runner, [arguments[row] for row in rows]))
            return trials[-1]

        if accept:
            change = other_outputs(run_again(suspects), self._labels)
        else:
            change = change_on_repeat(stored, self._labels, suspects, run_again, is_typed=is_typed)
        # The next resume compares with this run, which is surely the program's own.
        if is_typed:
            row, call = suspects[0], Call(suspects, in_order(trials[0], self._labels))
            self._add("checks of the model", ids[row], inputs[row], call)
        return change

    def _resume(self, program: Program, runner: Runner, *, accept: bool) -> None:
        """Nothing is changed if the stored runs are refused."""
        journal, identity = self._journal, program.identity()
        with journal.transaction():
            self._load()
            self._check_design()
            before = journal.recall("model")
            change = None if accept else visible_change(before, identity)
            if change is not None:
                raise self._refusal(change)
            self._seen, sheet = self._signature(), self._read()
            if sheet is not None and not self._labels:
                self._find_outputs(sheet, program, runner)
            if sheet is not None:
                self._take_in(sheet, accept=accept)
            accept = accept or (before is None and journal.recall("accepted") is not None)
            if accept:
                journal.accept_changes()
            change = self._change_on_repeat(program, runner, accept=accept)
            if change is not None:
                raise self._refusal(change, _PICK_OUTPUTS) if accept else self._refusal(change)
            journal.remember("model", identity)
        if sheet is not None and self._left_out:
            self._keep_copy(self._left_out)

    def resume(self, program: Program, runner: Runner, *, restart: bool, accept: bool) -> None:
        """Take in the results as they are, and refuse those of another design or model."""
        for draft in self._path.parent.glob(f".{glob.escape(self._path.name)}.*.tmp"):
            draft.unlink()  # A kill has left it.
        if restart:
            self._set_aside()
        was_deleted = not self._path.exists()
        try:
            self._resume(program, runner, accept=accept)
        except (RefusalError, _OtherDesign):
            if not was_deleted:
                raise
            self._set_aside()  # Whoever deletes the results of another study wants to start anew.
            self._resume(program, runner, accept=False)
        if was_deleted and self._labels:
            note(
                "edited_results",
                f"{self._path} was missing, and is written again from {self._journal.path}. To "
                "make its runs anew, pass --restart.",
            )
        self._refresh()

    def lacking(self) -> list[int]:
        """The ids of the design's runs that have no complete result."""
        return [n for n in self._ids if n not in self._rows or not self._rows[n].is_done]

    def complete(self, program: Program, runner: Runner) -> dict[int, BaseException]:
        """Make the runs that are lacking, and return the errors by run id."""
        table = OutputTable.empty(len(self._ids))
        if self._labels:
            table.names = np.array(self._labels, dtype=object)
            table.values = np.full((len(self._ids), len(self._labels)), np.nan)
            done = [row for row in self._rows.values() if row.is_done]
            self.n_stored, self.is_settled = max(1, len(done)), any(row.is_typed for row in done)
        wanted = np.flatnonzero(np.isin(self._ids, self.lacking()))
        rows, program = list(self._arguments.values()), self._as_read(program)
        with self._kept_up_to_date():
            errors = runner.run(program, table, wanted, lambda i: [rows[i[0]]], store=self).errors
        return {self._ids[place]: error for place, error in errors.items()}
