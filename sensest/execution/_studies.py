"""More runs for a study: second runs of its rows, its gradient, and further rows in batches."""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..core import (
    Array,
    build_frame,
    collect_warnings,
    default_names,
    frame_library,
    read_feature_groups,
    read_table,
    shape_of_outputs,
)
from ..designs import (
    Design,
    FrameLayout,
    Inputs,
    RowReader,
    Runs,
    StoredDesign,
    empty_runs,
    match_frozen,
)
from ..distributions import Joint
from ._changes import describe_function
from ._failures import attach_runs_to_errors, check_failures
from ._models import check_model, is_estimator, is_precomputed, needs_training
from ._runner import Runner, run_model


def _as_design(rows: Array) -> Design:
    return StoredDesign(rows, rows[:, None])


def changes_on_repeat(
    model: Any, runs: Runs, numbers: Array, runner: Runner, response_method: str
) -> Array:
    """How the outputs of these few rows change when they are run again; 0 where a run fails."""
    rows = RowReader(runs.design)(numbers).copy()
    again = empty_runs(runs.inputs, _as_design(rows), len(runs.names))
    # A repeat that fails tells nothing, and must not end a study that is complete.
    with suppress(ValueError, OSError), collect_warnings():
        run_model(model, again, runner.lenient(len(rows)), response_method, source="repeats")
    if len(again.names) != len(runs.names):
        return np.zeros((len(rows), len(runs.names)))
    return np.nan_to_num(again.values - runs.values[numbers], posinf=0, neginf=0)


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


@dataclass(frozen=True)
class _FlatGradient:
    """The user's gradient with one row a run, as the runner wants it."""

    gradient: Callable[[Any], Any]
    shape: tuple[int, int]
    vectorized: bool
    keeps_rows = True

    def __call__(self, rows: Any) -> Array:
        values = np.asarray(self.gradient(rows), dtype=np.float64)
        leading = (len(rows),) if self.vectorized else ()
        whole = (*leading, *self.shape)
        usual = (*leading, self.shape[1]) if self.shape[0] == 1 else whole
        if values.shape not in (whole, usual):
            raise ValueError(f"gradient must return shape {usual}; got {values.shape}")
        return values.reshape(*leading, -1)


def run_gradient(gradient: Callable[[Any], Any], runs: Runs, runner: Runner) -> Array:
    """The gradient at each row of the design, as (row, output, input); NaN where it fails."""
    if isinstance(gradient, GrowingGradient):
        return gradient.at(runs)
    shape = runs.values.shape[1], len(runs.inputs.joint)
    flat = empty_runs(runs.inputs, runs.design, shape[0] * shape[1])
    describe = partial(describe_function, gradient, "gradient")
    runner.fill(flat, _FlatGradient(gradient, shape, runner.vectorized), describe, "gradient")
    check_failures(flat, runner.nan_policy, "gradient")
    return np.where(np.isinf(flat.values), np.nan, flat.values).reshape(-1, *shape)


class GrowingGradient:
    """Stands in for a gradient while a design grows at its end, and computes each row once."""

    def __init__(self, gradient: Callable[[Any], Any], runner: Runner) -> None:
        self.gradient, self._runner = gradient, runner
        self._known: list[Array] = []

    def __deepcopy__(self, memo: Any) -> "GrowingGradient":
        return self  # A wrapper's clones share what is known.

    def __call__(self, rows: Any) -> Any:
        return self.gradient(rows)

    def at(self, runs: Runs) -> Array:
        rows = runs.design.A[sum(map(len, self._known)) :]
        if len(rows):
            new = empty_runs(runs.inputs, _as_design(rows), len(runs.names))
            self._known.append(run_gradient(self.gradient, new, self._runner))
        return np.concatenate(self._known)


class GrowingRuns:
    """The runs of a study that chooses its rows in batches. `running` are the `Runner`'s options.

    Call `add` for each batch, inside `attach_to_errors`. With a journal, the model is checked at
    the first batch, and a study that chooses the same rows again finds them there.
    """

    def __init__(self, model: Any, joint: Joint, response_method: str, **running: Any) -> None:
        check_model(model, response_method)
        if is_precomputed(model) or needs_training(model):
            raise ValueError(
                "model must be something that can be run now: a function, or a fitted estimator "
                f"wrapped in FrozenEstimator; got {model!r}."
            )
        layout = match_frozen(model, joint, None)[1] if is_estimator(model) else None
        inputs = Inputs(joint, read_feature_groups(None, joint.names, len(joint)), layout)
        self.model, self.runner = model, Runner(**running)
        self._response_method = response_method
        self.runs = empty_runs(inputs, _as_design(np.empty((0, len(joint)))))

    def __len__(self) -> int:
        return self.runs.design.n_rows

    def attach_to_errors(self) -> AbstractContextManager[None]:
        """Let an error inside carry all runs so far."""
        return attach_runs_to_errors(self.runs)

    def add(self, rows: Array) -> None:
        """Run these rows too."""
        runs, n_known = self.runs, len(self)
        codes = runs.inputs.joint.encode(read_table(rows))
        runs.design = _as_design(np.concatenate([runs.design.A, codes]))
        runs.values = np.concatenate([runs.values, np.full((len(rows), len(runs.names)), np.nan)])
        run_model(self.model, runs, self.runner, self._response_method, first_point=n_known)

    def run_twice(self) -> None:
        """Make the second run of every row that has had only one."""
        run_again(self.model, self.runs, self.runner, self._response_method)

    def data(self) -> tuple[Any, Any]:
        """X and y, with any second runs below the first.

        Each is a frame if it has names and a frame library is installed.
        """
        joint, runs = self.runs.inputs.joint, self.runs
        if runs.repeats is not None:
            design = _as_design(np.tile(runs.design.A, (2, 1)))
            runs = Runs(runs.inputs, design, np.vstack([runs.values, runs.repeats]), runs.names)
        X = joint.decode(runs.design.A)
        if joint.names is not None and frame_library():
            X = FrameLayout(list(joint.names)).build(joint, runs.design.A)
        shape = shape_of_outputs(runs.names)
        if len(shape) > 1:
            return X, runs.values.reshape(-1, *shape)
        if list(runs.names) == list(default_names(len(runs.names), "y")) or not frame_library():
            return X, runs.outputs
        return X, build_frame(dict(zip(runs.names, runs.values.T, strict=True)))
