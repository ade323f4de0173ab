"""The runs of a design in a journal: check that they are this model's, restore them, add more."""

import json
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..core import Array, first_few, is_ignored, note, warn
from ..designs import RowReader, Runs
from ..distributions import Joint
from ._calls import Call
from ._changes import (
    Trial,
    change_on_repeat,
    changed_model,
    in_order,
    lacks_digest,
    other_outputs,
    spread_rows,
    telling_row,
    telling_rows,
    visible_change,
)
from ._journal import FLOAT, LAST_LINE, OpenJournal, as_matrix, outcomes

# A judgement: an estimator is known by its predictions alone, and these are cheap.
_N_PREDICTIONS = 256


def _gap_values(joint: Joint) -> list[float]:
    return [np.nan if m.gap_value is None else m.gap_value for m in joint.marginals]


def _keys(joint: Joint, rows: Array) -> list[bytes]:
    """Each row's bytes, with one spelling of 0 and of a gap."""
    plain = np.ascontiguousarray(np.where(rows == _gap_values(joint), np.nan, rows + 0.0), FLOAT)
    return plain.view(f"V{plain.shape[1] * FLOAT.itemsize}").ravel().tolist()


class StoredRuns:
    """The runs of one source: the model, its gradient, or its repeats."""

    def __init__(self, journal: OpenJournal, source: str, runs: Runs) -> None:
        self._runs, self._reader, self._joint = runs, RowReader(runs.design), runs.inputs.joint
        self._journal, self._source = journal, source
        self._names_key = f"outputs of the {source}"
        self._names = journal.recall(self._names_key)
        self._handle = f"Journal({str(journal.path)!r})"
        #: How many runs of earlier fits have outputs.
        self.n_stored = 0
        self.is_settled = False

    def claim(self, identity: Mapping[str, Any]) -> None:
        """Refuse the journal of other inputs. One that has no result yet is taken over."""
        journal, joint = self._journal, self._joint
        labels = [None if m.categories is None else m.categories.tolist() for m in joint.marginals]
        inputs = json.loads(json.dumps(list(zip(joint.labels, labels, strict=True)), default=str))
        if (journal.recall("inputs"), journal.recall("model")) == (inputs, identity):
            return
        if self._names is None:
            with journal.transaction():
                if journal.recall(self._names_key) is None:  # Another process may have a result.
                    journal.clear()
                    journal.remember("inputs", inputs)
                    journal.remember("model", identity)
            self._names = journal.recall(self._names_key)
        known = journal.recall("inputs")
        if known != inputs:
            listed = (name if labels is None else (name, labels) for name, labels in known)
            raise ValueError(
                f"The journal {journal.path} holds the runs of other inputs "
                f"({first_few(listed, 10)}). Go back to those, give this study a new journal, or "
                f"set the runs aside with {self._handle}.forget()."
            )

    def check(
        self, identity: Mapping[str, Any], run: Callable[[Array], Trial], *, may_run: bool
    ) -> None:
        """Refuse the runs of another model. `run` takes rows, and a gradient has no `identity`."""
        journal = self._journal
        if self._names is None or is_ignored("changed_model"):
            return
        before = journal.recall("model")
        change = visible_change(before, identity) if identity else None
        is_edited = "function" in identity and before not in (None, identity)
        is_edited &= journal.recall("after its runs") != [before, identity]
        if change is None and (may_run or "estimator" in identity):
            change = self._change_on_repeat(run, identity, is_edited)
        if change is not None:
            remedies = (f"call {self._handle}.{name}()" for name in ("forget", "accept_changes"))
            raise changed_model(f"The journal {journal.path}", change, *remedies)
        is_new = before != identity
        if "function" in identity and before is not None:
            # An edited function stays suspect until its runs have been looked at.
            is_new = is_edited and may_run
        if identity and is_new and not journal.is_read_only:
            if self.reads_last_line():
                journal.remember(LAST_LINE, True)
            journal.remember("model", identity)

    def reads_last_line(self) -> bool:
        """Whether a program's outputs are those of its last line alone, as in earlier releases."""
        recall = self._journal.recall
        return bool(self._names and (recall(LAST_LINE) or lacks_digest(recall("model"))))

    def follow(self, identity: Callable[[], Mapping[str, Any]]) -> None:
        """What a function's own runs do to its counters and caches is no edit."""
        now, journal = identity(), self._journal
        if "function" in now and not (journal.is_read_only or is_ignored("changed_model")):
            journal.remember("after its runs", [journal.recall("model"), now])

    def _rows(self, keys: list[bytes]) -> Array:
        rows = as_matrix(keys, len(self._joint))
        return np.where(np.isnan(rows), _gap_values(self._joint), rows)

    def _change_on_repeat(
        self, run: Callable[[Array], Trial], identity: Mapping[str, Any], is_edited: bool
    ) -> str | None:
        is_released = bool(identity) and lacks_digest(self._journal.recall("model"))
        # Earlier releases cut a program's labels short, and dropped those before a colon.
        may_relabel = is_released and "args" in identity

        def run_again(rows: Array) -> Trial:
            trial = run(rows)
            is_relabelled = len(trial.names) == len(labels) and set(trial.names) != set(self._names)
            if may_relabel and is_relabelled and np.isfinite(trial.values).any():
                labels[:] = trial.names
                return trial._replace(names=self._names)
            return trial

        labels = list(self._names)
        witnesses = self._journal.witnesses(self._source)
        if witnesses:
            inputs = self._rows([key for _, key, _ in witnesses])
            outputs = as_matrix([y for _, _, y in witnesses], len(labels))
            suspects = telling_row(outputs)
            if is_edited or is_released:
                suspects = np.union1d(suspects, telling_rows(inputs, outputs))
            if "estimator" in identity:
                suspects = np.union1d(suspects, spread_rows(len(outputs), _N_PREDICTIONS))
            change = change_on_repeat(
                outputs, self._names, suspects, lambda rows: run_again(inputs[rows])
            )
            if is_edited and not is_released and change is None:
                note(
                    "changed_model",
                    f"The function or its data have changed. {len(suspects)} stored runs were made "
                    "again and agree, so all are kept. If the change matters elsewhere, call "
                    f"{self._handle}.forget().",
                )
        else:
            change = self._add_witness(run_again)
        if change is None and labels != self._names:
            self._names = labels
            for source in ("model", "repeats"):
                if self._journal.recall(f"outputs of the {source}"):
                    self._journal.remember(f"outputs of the {source}", labels)
        return change

    def _add_witness(self, run: Callable[[Array], Trial]) -> str | None:
        """After an accepted change, make one run by which the next change will be noticed."""
        found = self._journal.execute(
            "SELECT row, inputs FROM runs WHERE source = ? AND state = 'done'", [self._source]
        ).fetchone()
        if found is None or self._journal.is_read_only:
            return None
        number, key = found
        trial = run(self._rows([key]))
        (outcome,) = outcomes(Call(np.array([number]), in_order(trial, self._names)))
        self._journal.add(f"checks of the {self._source}", [(number, key, outcome)])
        return other_outputs(trial, self._names)

    def restore(self, wanted: Array, *, retry: bool) -> Array:
        """Copy the stored runs in, and return the numbers of the rows that are still to run."""
        if self._names is None:  # Failures alone speak of a broken model, not of their rows.
            return wanted
        runs = self._runs
        done: dict[bytes, list[bytes]] = defaultdict(list)
        failed: dict[bytes, tuple[bytes | None, str]] = {}
        for key, outputs, error, state in self._journal.execute(
            "SELECT inputs, outputs, error, state FROM runs WHERE source = ? ORDER BY row",
            [self._source],
        ):
            if state == "done":
                done[key].append(outputs)
            elif state == "failed" and not retry:
                failed[key] = outputs, error
        self.n_stored = sum(map(len, done.values()))
        gap, known, parts, errors = np.full(len(self._names), np.nan, FLOAT).tobytes(), [], [], []
        for numbers in np.array_split(wanted, 1 + len(wanted) * len(runs.inputs.joint) // 2**20):
            keys = _keys(runs.inputs.joint, self._reader(numbers)) if len(numbers) else []
            for number, key in zip(numbers.tolist(), keys, strict=True):
                # A row that recurs takes its stored runs in turn, since a model may be noisy.
                if key in done:
                    found = done[key]
                    parts.append(found.pop(0) if len(found) > 1 else found[0])
                elif key in failed:
                    parts.append(failed[key][0] or gap)
                    if failed[key][0] is None:
                        errors.append(failed[key][1])
                else:
                    continue
                known.append(number)
        if len(runs.names) != len(self._names):
            runs.values = np.full((len(runs.values), len(self._names)), np.nan)
        runs.names = np.array(self._names, dtype=object)
        runs.values[known] = as_matrix(parts, len(self._names))
        if errors:
            warn(
                "failed_runs",
                f"The {self._source} raised an error on {len(errors)} row(s) in an earlier fit, "
                f"which are left out as failed runs. The first was {errors[0]}. To run them "
                f"again, call {self._handle}.forget_failures().",
            )
        return np.setdiff1d(wanted, known, assume_unique=True)

    def save(self, call: Call) -> None:
        journal, keys = self._journal, _keys(self._joint, self._reader(call.rows))
        with journal.transaction():
            if call.values is not None and not np.isnan(call.values).all():
                self._agree_on(list(self._runs.names))
            journal.add(self._source, zip(call.rows.tolist(), keys, outcomes(call), strict=True))

    def rename(self, names: list[str]) -> None:
        self._journal.name_outputs(self._source, names)
        self._names = names

    def _agree_on(self, names: list[str]) -> None:
        self._names = self._names or self._journal.recall(self._names_key)
        if self._names is None:
            self.rename(names)
        elif self._names != names:
            raise ValueError(
                f"The journal {self._journal.path} holds the outputs {first_few(self._names)}, and "
                f"the {self._source} gave {first_few(names)}. Give a changed model a new journal."
            )
