"""Tell a model whose outputs change from run to run.

Noise adds its variance to half the mean squared difference of any two runs, and so to every total
index. The smallest of those differences therefore limits it, and so does a surrogate's error.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from ...core import Array, Estimates, Sampling, collect_warnings, first_few, warn
from ...designs import ChainDesign, StoredDesign
from ...execution import Runs, empty_runs
from ...surrogates import TrainingRuns, explained_shares, fit_chaos

REPEATS = 8
# Judgements: noise that adds less to an index is not worth a run or a warning, and with no repeat
# to show it, it is worth a remark only from the second.
_HARMLESS, _LARGE = 0.002, 0.03
# A judgement: a smooth model's weakest input is not so steep, in squared standard deviations.
_STEEP = 10
# Limits on the work.
_MOST_POINTS, _MOST_OUTPUTS, _MOST_INPUTS = 1024, 3, 100
# A judgement: the held-out error of a surrogate of fewer runs limits nothing.
_FEWEST_RUNS = 32


@dataclass(frozen=True)
class Noise:
    """What a design's runs say of it. `step` is that of finite differences, which magnify it."""

    runs: Runs
    estimates: Estimates
    standardised: Array
    step: float = 1.0

    def _room(self) -> Array:
        """For each output, the largest share of the variance that noise can have."""
        design, indices = self.runs.design, self.estimates.indices
        if "total_order" in indices:
            return indices["total_order"].min(axis=1)
        if design.block_size == 1:
            return (1 - indices["lower_bound"].sum(axis=1)) * (self.estimates.deviations > 0)
        y = self.standardised[: (span := slice(_MOST_POINTS)).stop]
        changes = (
            design.changes(y, span) if isinstance(design, ChainDesign) else y[:, 1:] - y[:, :1]
        )
        counts = np.isfinite(changes).sum(axis=0)
        return np.fmin.reduce(np.nansum(changes**2, axis=0) / np.where(counts, 2 * counts, np.nan))

    def _limit(self, output: int) -> float:
        """The room, or what a surrogate leaves unexplained if that is clearly less."""
        design, joint = self.runs.design, self.runs.inputs.joint
        room, X = float(self._room()[output]), design.A[:_MOST_POINTS]
        y = self.standardised[:_MOST_POINTS, 0, output]
        if design.n_rows <= _MOST_POINTS:  # of a small design, every run is needed
            X, y = design.rows(), self.standardised[..., output].ravel()
        if (known := ~np.isnan(y)).sum() < _FEWEST_RUNS or len(joint) > _MOST_INPUTS:
            return room
        runs = TrainingRuns(joint, X[known], y[known, None], Sampling())
        left = 1 - float(explained_shares(*runs.left_out(fit_chaos(runs)))[0])
        return left if left < room * (1 - 3 * np.sqrt(2 / len(runs))) else room

    def suspects(self) -> dict[str, float]:
        """The outputs that may be noisy, by name, with the most that noise can have."""
        room, least = self._room(), _LARGE if self.step == 1 else _STEEP * self.step**2
        roomiest = np.argsort(-room, kind="stable")[:_MOST_OUTPUTS]
        limits = {self.runs.names[j]: self._limit(j) for j in roomiest if room[j] > least}
        return {name: limit for name, limit in limits.items() if limit > least}

    def notes(self) -> list[str]:
        """For runs that were made elsewhere."""
        # No surrogate resolves the noise that spoils a finite difference.
        if self.step < 1 or not (suspects := self.suspects()):
            return []
        return [
            f"Even the weakest input changes {first_few(suspects)} much, and no smooth function "
            f"explains the runs. Up to {min(max(suspects.values()), 1):.0%} of the variance may be "
            "run-to-run noise, which would inflate every input's effect; or the model is just "
            "rough. To find out, run a few rows again and compare."
        ]

    def check(self, run: Callable[[Runs], None]) -> None:
        """Have `run` repeat a few rows, if noise could matter, and warn if they differ."""
        least, runs = _HARMLESS * self.step**2, self.runs
        points = np.flatnonzero(np.isfinite(runs.by_block[:, 0]).all(axis=1))[:REPEATS]
        if not (len(points) and (self._room() > least).any()):
            return
        rows = runs.design.A[points]
        again = empty_runs(runs.inputs, StoredDesign(rows, rows[:, None]), len(runs.names))
        with collect_warnings():
            run(again)
        if again.values.shape != runs.by_block[points, 0].shape:
            return
        deviations = np.where(self.estimates.deviations > 0, self.estimates.deviations, np.inf)
        changes = (again.values - runs.by_block[points, 0]) / deviations
        changes[~np.isfinite(changes)] = 0
        shares = np.mean(changes**2, axis=0) / 2
        if (noisy := np.fmin(shares, self._room()) > least / 4).any():
            self._warn(int(np.argmax(shares * noisy)), shares, noisy, len(points))

    def _warn(self, output: int, shares: Array, noisy: Array, n_repeats: int) -> None:
        share, limit = shares[output], min(self._limit(output), 1)
        # A few repeats are a poor measure, so the limit stands unless they speak against it.
        if stats.chi2.cdf(n_repeats * share / max(limit, 1e-300), n_repeats) > 0.005:
            share = limit
        effect = "Every input's effect is inflated by it, and an unused input seems to matter."
        if self.step < 1:
            effect = "Finite differences magnify it, so the bounds are too high. Raise step."
        others = first_few(np.delete(self.runs.names, output)[np.delete(noisy, output)])
        warn(
            "noise",
            f"The model gave other outputs when {n_repeats} rows were run again. Noise is a share "
            f"of about {share:.2g} of the variance of {self.runs.names[output]!r}"
            + f", and also affects {others}"
            * bool(others)
            + f". {effect} Make the model's seed an input, average several runs, or fit Sobol() "
            "to a plain table of runs.",
        )
