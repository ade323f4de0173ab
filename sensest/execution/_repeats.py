"""Run rows a second time, to tell a model's noise from the effects of its inputs."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core import Array, collect_warnings
from ..designs import Design, RowReader, Runs, StoredDesign, empty_runs
from ._models import run_model
from ._runner import Runner


@dataclass(frozen=True)
class _Reversed(Design):
    """The last blocks of another design, from its last row backwards."""

    design: Design

    @property
    def block_size(self) -> int:
        return self.design.block_size

    def blocks(self, span: slice) -> Array:
        points, end = range(self.n_base)[span], self.design.n_base
        return self.design.blocks(slice(end - points.stop, end - points.start))[::-1, ::-1].copy()


def changes_on_repeat(
    model: Any, runs: Runs, numbers: Array, runner: Runner, response_method: str
) -> Array:
    """How the outputs of these few rows change when they are run again; 0 where a run fails."""
    rows = RowReader(runs.design)(numbers).copy()
    again = empty_runs(runs.inputs, StoredDesign(rows, rows[:, None]), len(runs.names))
    batch_size = runner.batch_size or (len(rows) if runner.vectorized else 1)
    lenient = replace(runner, nan_policy="omit", verbose=0, batch_size=batch_size)
    # A repeat that fails tells nothing, and must not end a study that is complete.
    with suppress(ValueError, OSError), collect_warnings():
        run_model(model, again, lenient, response_method, source="repeats")
    if len(again.names) != len(runs.names):
        return np.zeros((len(rows), len(runs.names)))
    return np.nan_to_num(again.values - runs.values[numbers], posinf=0, neginf=0)


def run_again(model: Any, runs: Runs, runner: Runner, response_method: str) -> None:
    """Add the rows that `runs.repeats` lacks to it.

    They go backwards, since a function that seeds its noise anew in each call would otherwise
    repeat that too.
    """
    known = runs.values[:0] if runs.repeats is None else runs.repeats
    design = _Reversed(runs.design.A[len(known) // runs.design.block_size :], runs.design)
    again = empty_runs(runs.inputs, design, len(runs.names))
    run_model(model, again, runner, response_method, source="repeats")
    runs.repeats = np.concatenate([known, again.values[::-1]])
