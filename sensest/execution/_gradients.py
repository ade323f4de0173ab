"""Call the user's gradient as a model is called."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core import Array
from ..designs import Runs, StoredDesign, empty_runs
from ._diagnostics import check_failures
from ._runner import Runner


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
        n_outputs, k = self.shape
        allowed = [(*leading, n_outputs, k)] + [(*leading, k)] * (n_outputs == 1)
        if values.shape not in allowed:
            raise ValueError(f"gradient must return shape {allowed[-1]}; got {values.shape}")
        return values.reshape(*leading, -1)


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
        if len(rows := runs.design.A[sum(map(len, self._known)) :]):
            new = empty_runs(runs.inputs, StoredDesign(rows, rows[:, None]), len(runs.names))
            self._known.append(run_gradient(self.gradient, new, self._runner))
        return np.concatenate(self._known)


def run_gradient(gradient: Callable[[Any], Any], runs: Runs, runner: Runner) -> Array:
    """The gradient at each row of the design, as (row, output, input); NaN where it fails."""
    if isinstance(gradient, GrowingGradient):
        return gradient.at(runs)
    shape = runs.values.shape[1], len(runs.inputs.joint)
    flat = empty_runs(runs.inputs, runs.design, shape[0] * shape[1])
    runner.fill(flat, _FlatGradient(gradient, shape, runner.vectorized), "gradient")
    check_failures(flat, runner.nan_policy, "gradient")
    return np.where(np.isinf(flat.values), np.nan, flat.values).reshape(-1, *shape)
