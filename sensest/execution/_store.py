"""The store of runs: add a model's runs to a journal, and refuse the journal of another model.

`RunStore` does so for any study. `DesignStore` finds the runs of a measure's design by their
inputs, and `Results`, in its own file, finds those of `sensest run` by their ids.
"""

import json
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..core import Array, Finding, RefusalError, first_few, is_ignored, warn
from ..designs import RowReader, Runs
from ._calls import Call, OutputTable
from ._changes import (
    Description,
    change_in_description,
    change_in_outputs,
    change_on_repeat,
    farthest_row,
    spread_rows,
)
from ._command import Program
from ._journal import FLOAT, FinishedRun, OpenJournal, as_matrix, missing_outputs

# An estimator is known by its predictions alone, and so many are still cheap.
_N_PREDICTIONS = 256
# A journal of the release 612da15 has no digests. In their place it is checked once at so many
# ends of the columns' ranges and so many rows between, which is about a tenth of a small study.
_N_EXTREME, _N_ORDINARY = 24, 8
#: The key that marks a study of that release, which read only the last line that a program printed.
LAST_LINE = "last line only"


def _lacks_digests(before: Any) -> bool:
    """Whether the release 612da15 wrote this description."""
    if isinstance(before, dict):
        return "args" in before and "files" not in before
    return before is not None


def _rows_to_repeat(kind: str, before: Any, keys: Sequence[Any], outputs: Array) -> Array:
    """One stored run is made again, and more where no digest vouches for the model."""
    rows = farthest_row(outputs)
    if kind == "estimator":
        return np.union1d(rows, spread_rows(len(outputs), _N_PREDICTIONS))
    if _lacks_digests(before):
        inputs = as_matrix(keys, len(keys[0]) // FLOAT.itemsize)
        columns = np.nan_to_num(np.hstack([outputs[:, :2], inputs]))
        ends = np.column_stack([columns.argmax(axis=0), columns.argmin(axis=0)]).ravel()
        return np.unique([*rows, *ends[:_N_EXTREME], *spread_rows(len(outputs), _N_ORDINARY)])
    return rows


def _agree_to_rounding(key: bytes, other: bytes | None) -> bool:
    """On another processor, the same row of a design may differ in its last digits."""
    if other is None or len(other) != len(key):
        return False
    rows = np.frombuffer(key + other, FLOAT).reshape(2, -1)
    # Whole numbers are drawn exactly, and two large ones may be different seeds.
    tolerances = np.where((rows == np.floor(rows)).all(axis=0), 0, 1e-13)
    return bool(np.isclose(rows[0], rows[1], tolerances, 0, equal_nan=True).all())


class RunStore:
    """The runs of one source in an open journal: of the model, its gradient, or its repeats.

    A run's key is its inputs as the journal holds them. `trial` makes the runs of some keys again.
    `wording` has what a refusal calls the store, how to start anew, and how to accept a change.
    """

    def __init__(
        self,
        journal: OpenJournal,
        source: str,
        trial: Callable[[list[Any]], OutputTable],
        wording: tuple[str, str, str],
    ) -> None:
        self._journal, self._source, self._trial, self._wording = journal, source, trial, wording
        #: The outputs' names. There are none until a run has given a number.
        self.names = journal.output_names(source)
        #: How many runs of earlier studies have outputs.
        self.n_stored = 0
        #: Whether they decide which outputs there are, however few they are.
        self.is_settled = False

    def save(self, call: Call) -> None:
        """Keep a call, whose outputs are in the table's order."""
        raise NotImplementedError

    def rename(self, names: list[str]) -> None:
        """These are the outputs, so any stored runs that gave others have failed."""
        self._journal.name_outputs(self._source, names)
        self.names = names

    def _add(self, call: Call, keys: Sequence[Any]) -> None:
        journal = self._journal
        with journal.transaction():
            if call.values is not None and not np.isnan(call.values).all():
                names = list(call.names)
                # Another process may have named them meanwhile.
                self.names = self.names or journal.output_names(self._source)
                if not self.names:
                    self.rename(names)
                elif names != self.names:
                    raise ValueError(
                        f"The journal {journal.path} holds the outputs {first_few(self.names)}, "
                        f"and the {self._source} gave {first_few(names)}. Give a changed model a "
                        "new journal."
                    )
            journal.add(self._source, call, keys)

    def _claim(self, inputs: list[Any]) -> list[Any]:
        """Take over a journal that holds only failures, and return the inputs that it is for."""
        journal = self._journal
        if not self.names:
            with journal.transaction():
                self.names = journal.output_names(self._source)
                if not self.names:
                    journal.clear()
                    journal.remember("inputs", inputs)
        return journal.recall("inputs")

    def as_stored(self, program: Program) -> Program:
        """The program, with its outputs read as those of the stored runs were."""
        recall = self._journal.recall
        if self.names and (recall(LAST_LINE) or _lacks_digests(recall("model"))):
            return replace(program, last_line_only=True)
        return program

    def _refuse(self, change: str | None) -> None:
        if change is None:
            return
        store, restart, accept = self._wording
        message = (
            f"{store} holds the runs of another model or command. {change}. To set the stored "
            f"runs aside and start anew, {restart}. To keep them after a harmless change, or with "
            f"a value that you corrected, {accept}."
        )
        raise RefusalError(message, Finding("changed_model", message, "refused"))

    def _check_description(self, now: Description, *, compare_functions: bool = True) -> None:
        before = self._journal.recall(self._source)
        if before == "a function" or (before and "function" in before and not compare_functions):
            before = {"function": {}}
        if before is not None:
            self._refuse(change_in_description(before, now))

    def _check_by_repeat(self, kind: str, typed: Sequence[FinishedRun] = ()) -> None:
        """Make a stored run again, and refuse the model if that differs.

        The run is one that was made since the last accepted change. Without such a run, it is one
        of those that the user has `typed` in, or else any, and the next check compares with it.
        """
        journal, source, names = self._journal, self._source, self.names
        before = journal.recall(source)
        recent = journal.finished_runs(source, since_accepted=True)
        is_accepted = not recent and journal.recall("accepted") is not None
        runs = recent or typed or journal.finished_runs(source, since_accepted=False)
        if not runs or (is_accepted and journal.is_read_only):
            return
        numbers, keys, blobs = zip(*runs, strict=True)
        outputs = as_matrix(blobs, len(names))

        def run_again(rows: Array) -> OutputTable:
            return self._trial([keys[row] for row in rows])

        rows = _rows_to_repeat(kind, before, keys, outputs)
        trial = run_again(rows)
        # The release 612da15 cut a program's labels short, and dropped those before a colon.
        is_relabelled = len(trial.names) == len(names) and set(trial.names) != set(names)
        is_relabelled &= kind == "args" and _lacks_digests(before)
        if is_relabelled and np.isfinite(trial.values).any():
            names = list(trial.names)
        if is_accepted:
            self._refuse(change_in_outputs(trial, names))
        else:
            self._refuse(
                change_on_repeat(outputs, names, rows, trial, run_again, may_be_rounded=not recent)
            )
        if not recent:
            call = Call(np.array([numbers[rows[0]]]), trial.in_order(names)[:1])
            journal.add(f"checks of the {source}", call, [keys[rows[0]]])
        if names != self.names:
            self.names = names
            for other in filter(journal.output_names, ("model", "repeats")):
                journal.remember(f"outputs of the {other}", names)

    def _record(self, description: Description) -> None:
        """Describe the model in a journal that does not, or whose runs it has yet to make."""
        journal = self._journal
        before = journal.recall(self._source)
        if journal.is_read_only:
            return
        if _lacks_digests(before):
            journal.remember(LAST_LINE, True)
        if before is None or _lacks_digests(before) or not self.names:
            journal.remember(self._source, description)


class DesignStore(RunStore):
    """The runs of a design. A key is the bytes of a row, and `trial` takes rows."""

    def __init__(
        self, journal: OpenJournal, source: str, runs: Runs, trial: Callable[[Array], OutputTable]
    ) -> None:
        self._handle = f"Journal({str(journal.path)!r})"
        restart, accept = f"call {self._handle}.forget()", f"call {self._handle}.accept_changes()"
        wording = f"The journal {journal.path}", restart, accept
        super().__init__(journal, source, lambda keys: trial(self._rows(keys)), wording)
        self._runs, self._reader = runs, RowReader(runs.design)
        marginals = runs.inputs.joint.marginals
        #: The number that stands for a missing value of each input in the design.
        self._missing = [np.nan if m.missing_value is None else m.missing_value for m in marginals]

    def _keys(self, numbers: Array) -> list[bytes]:
        """Adding 0 spells -0.0 as 0.0, and a missing value is NaN under any distribution."""
        rows = self._reader(numbers)
        plain = np.ascontiguousarray(np.where(rows == self._missing, np.nan, rows + 0.0), FLOAT)
        return plain.view(f"V{plain.shape[1] * FLOAT.itemsize}").ravel().tolist()

    def _rows(self, keys: list[bytes]) -> Array:
        rows = as_matrix(keys, len(self._missing))
        return np.where(np.isnan(rows), self._missing, rows)

    def save(self, call: Call) -> None:
        self._add(call, self._keys(call.rows))

    def _check_inputs(self) -> None:
        joint = self._runs.inputs.joint
        labels = [None if m.categories is None else m.categories.tolist() for m in joint.marginals]
        inputs = json.loads(json.dumps(list(zip(joint.labels, labels, strict=True)), default=str))
        known = self._claim(inputs)
        if known != inputs:
            listed = (name if labels is None else (name, labels) for name, labels in known)
            raise ValueError(
                f"The journal {self._journal.path} holds the runs of other inputs "
                f"({first_few(listed, 10)}). Go back to those, give this study a new journal, or "
                f"set the runs aside with {self._handle}.forget()."
            )

    def check(self, description: Description, *, may_run: bool) -> None:
        """Refuse the journal of other inputs, or of another model.

        Without `may_run`, a function is not checked, and a program only by its description.
        """
        if self._source == "model":
            self._check_inputs()
        kind = next(iter(description))
        if self.names:
            if is_ignored("changed_model"):
                return
            self._check_description(description, compare_functions=may_run)
            if may_run or kind == "estimator":
                self._check_by_repeat(kind)
        self._record(description)

    def drop_state(self, start: Description, describe: Callable[[], Description]) -> None:
        """What a function's own runs have changed, such as a counter, is no part of the model."""
        changed = start["function"].items() - describe()["function"].items()
        stored = self._journal.recall(self._source)
        if changed and isinstance(stored, dict) and not self._journal.is_read_only:
            for name, _ in changed:
                stored.get("function", {}).pop(name, None)
            self._journal.remember(self._source, stored)

    def restore(self, wanted: Array, *, retry: bool) -> Array:
        """Copy the stored runs in, and return the numbers of the rows that are still to run."""
        if not self.names:  # Failures alone speak of a broken model, not of their rows.
            return wanted
        runs, n_outputs = self._runs, len(self.names)
        done: dict[bytes, list[bytes]] = defaultdict(list)
        failed: dict[bytes, tuple[bytes | None, str]] = {}
        stored_keys: dict[int, bytes] = {}
        for number, key, outputs, error, state in self._journal.execute(
            "SELECT row, inputs, outputs, error, state FROM runs WHERE source = ? ORDER BY row",
            [self._source],
        ):
            stored_keys[number] = key
            if state == "done":
                done[key].append(outputs)
            elif state == "failed" and not retry:
                failed[key] = outputs, error
        self.n_stored = sum(map(len, done.values()))
        known, blobs, errors = [], [], []
        for numbers in np.array_split(wanted, 1 + len(wanted) * len(self._missing) // 2**20):
            keys = self._keys(numbers) if len(numbers) else []
            for number, key in zip(numbers.tolist(), keys, strict=True):
                if key not in done and _agree_to_rounding(key, stored_keys.get(number)):
                    key = stored_keys[number]
                if key in done:
                    # A row that recurs takes its stored runs in turn, since a model may be noisy.
                    found = done[key]
                    blobs.append(found.pop(0) if len(found) > 1 else found[0])
                    known.append(number)
                elif key in failed:
                    outputs, error = failed[key]
                    blobs.append(outputs or missing_outputs(n_outputs))
                    known.append(number)
                    if outputs is None:
                        errors.append(error)
        if len(runs.names) != n_outputs:
            runs.values = np.full((len(runs.values), n_outputs), np.nan)
        runs.names = np.array(self.names, dtype=object)
        runs.values[known] = as_matrix(blobs, n_outputs)
        if errors:
            warn(
                "failed_runs",
                f"The {self._source} raised an error on {len(errors)} row(s) in an earlier fit, "
                f"which are left out as failed runs. The first was {errors[0]}. To run them "
                f"again, call {self._handle}.forget_failures().",
            )
        lacking = np.setdiff1d(wanted, known, assume_unique=True)
        if len(lacking) and self._journal.is_read_only:
            with self._journal.transaction():  # This says why, before a run is made in vain.
                pass
        return lacking
