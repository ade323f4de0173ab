"""A table of model runs that grows, for studies that decide as they go how many they need."""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from ..core import Array, build_frame, default_names, frame_library, read_feature_groups, read_table
from ..designs import FrameLayout, Inputs, Runs, StoredDesign, empty_runs, match_frozen
from ..distributions import Joint
from ._models import check_model, is_estimator, is_precomputed, needs_training, run_model
from ._repeats import run_again
from ._runner import Runner
from ._runs import attach_runs_to_errors


class GrowingRuns:
    """Runs a function or a frozen estimator on ever more rows, and loses none."""

    def __init__(self, model: Any, joint: Joint, response_method: str, **running: Any) -> None:
        check_model(model, response_method)
        if is_precomputed(model) or needs_training(model):
            raise ValueError(
                "model must be something that can be run now: a function, or a fitted estimator "
                f"wrapped in FrozenEstimator; got {model!r}."
            )
        layout = match_frozen(model, joint, None)[1] if is_estimator(model) else None
        self._inputs = Inputs(joint, read_feature_groups(None, joint.names, len(joint)), layout)
        self.model, self.runner = model, Runner(**running)
        self._response_method = response_method
        self.runs = self._empty(np.empty((0, len(joint))))

    def _empty(self, rows: Array) -> Runs:
        return empty_runs(self._inputs, StoredDesign(rows, rows[:, None]))

    def __len__(self) -> int:
        return self.runs.design.n_rows

    def attach_to_errors(self) -> AbstractContextManager[None]:
        """Let an error inside carry all runs so far."""
        return attach_runs_to_errors(self.runs)

    def add(self, rows: Array) -> None:
        """Run these rows too. Call this inside `attach_to_errors`."""
        runs, known = self.runs, len(self)
        codes = np.concatenate([runs.design.A, self._inputs.joint.encode(read_table(rows))])
        runs.design = StoredDesign(codes, codes[:, None])
        runs.values = np.concatenate([runs.values, np.full((len(rows), len(runs.names)), np.nan)])
        run_model(self.model, runs, self.runner, self._response_method, first_point=known)

    def run_twice(self) -> None:
        """Make the second run of every row that has had only one."""
        run_again(self.model, self.runs, self.runner, self._response_method)

    def data(self) -> tuple[Any, Any]:
        """X and y, with any second runs below the first.

        Each is a frame if it has names and a frame library is installed.
        """
        joint, runs = self._inputs.joint, self.runs
        if runs.repeats is not None:
            rows, values = np.tile(runs.design.A, (2, 1)), np.vstack([runs.values, runs.repeats])
            runs = Runs(runs.inputs, StoredDesign(rows, rows[:, None]), values, runs.names)
        X = joint.decode(runs.design.A)
        if joint.names is not None and frame_library():
            X = FrameLayout(list(joint.names)).build(joint, runs.design.A)
        if list(runs.names) == list(default_names(len(runs.names), "y")) or not frame_library():
            return X, runs.outputs
        return X, build_frame(dict(zip(runs.names, runs.values.T, strict=True)))
