"""The runs that a surrogate learns from, as matrices, and the ways to part them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from ..core import Array, Sample, Sampling, Table, Variable, standardize
from ..distributions import Joint

#: Some outputs, their predictions from a fit to other rows, and their weights.
HeldOut = tuple[Array, Array, Array]

#: The loss of this share of the rows can move an index visibly.
MANY_DROPPED = 0.2
# Cross-validation needs five folds of one run each, at the very least.
_FEWEST_RUNS = 5


@dataclass(frozen=True)
class TrainingRuns:
    """A `Sample` as the matrices that a surrogate is fitted to, in the codes of `joint`."""

    joint: Joint
    X: Array
    Y: Array
    sampling: Sampling

    @classmethod
    def of(cls, joint: Joint, sample: Sample) -> "TrainingRuns":
        X = joint.encode(sample.table)
        joint.check_support(X)
        return cls(joint, X, sample.outputs.to_matrix(), sample.sampling)

    def __len__(self) -> int:
        return len(self.X)

    @property
    def weights(self) -> Array:
        return self.sampling.row_weights(len(self))

    def take(self, rows: Array) -> "TrainingRuns":
        return TrainingRuns(self.joint, self.X[rows], self.Y[rows], self.sampling.take(rows))

    def complete_rows(self) -> Array:
        """The rows that have every input and output."""
        return np.flatnonzero(~(np.isnan(self.X).any(axis=1) | np.isnan(self.Y).any(axis=1)))

    def complete(self, outputs: Sequence[int] | None = None) -> "TrainingRuns":
        """These outputs, or all, on the rows that have them and every input."""
        runs = self if outputs is None else replace(self, Y=self.Y.take(outputs, axis=1))
        rows = runs.complete_rows()
        if len(rows) < _FEWEST_RUNS:
            raise ValueError(
                f"{len(rows)} sample(s) have every input and output, and a surrogate needs at "
                f"least {_FEWEST_RUNS}. Add runs, or drop the columns with most missing values."
            )
        return runs if len(rows) == len(runs) else runs.take(rows)

    def effective_sizes(self) -> Array:
        """For each column, the number of independent rows that would tell as much about it."""
        groups, sizes = self.sampling.groups, np.full(len(self.joint), float(len(self)))
        if groups is None:
            return sizes / self.sampling.inflation
        for j, x in enumerate(self.X.T):
            scores = standardize(Variable(x).midranks(), self.sampling.weights)[0]
            effect = np.sum(np.bincount(groups.codes, self.weights * scores) ** 2) / len(self)
            sizes[j] /= max(effect, self.sampling.inflation)
        return sizes


@dataclass(frozen=True)
class Scale:
    """Standardises outputs, or their logarithms, to mean 0 and variance 1. A constant becomes 0.

    `signs` is None for the outputs themselves, and else makes them positive for the logarithm.
    """

    signs: Array | None
    centres: Array
    deviations: Array

    @classmethod
    def of(cls, Y: Array, weights: Array, *, log: bool = False) -> "Scale":
        signs = np.sign(Y[0]) if log else None
        values = np.log(np.abs(Y)) if log else Y
        centres = values[0] + (weights / len(Y)) @ (values - values[0])
        largest = np.abs(values - centres).max(axis=0)
        ratios = (values - centres) / np.where(largest > 0, largest, 1)
        return cls(signs, centres, largest * np.sqrt(weights @ ratios**2 / len(Y)))

    @property
    def is_log(self) -> bool:
        return self.signs is not None

    def forward(self, Y: Array) -> Array:
        values = np.log(np.abs(Y)) if self.is_log else Y
        return (values - self.centres) / np.where(self.deviations > 0, self.deviations, 1)

    def backward(self, standard: Array) -> Array:
        values = self.centres + self.deviations * standard
        return values if self.signs is None else self.signs * np.exp(values.clip(max=700))

    def log_jacobian(self, Y: Array) -> float:
        """What turns a log likelihood of the standardised values into one of Y, for one output."""
        logs = len(Y) * np.log(np.maximum(self.deviations, 1e-300))
        if self.is_log:
            logs += np.log(np.abs(Y)).sum(axis=0)
        return -float(logs.mean())


def squared_errors(Y: Array, predicted: Array, weights: Array) -> Array:
    """Each row's part in each output's unexplained share of the variance. 0 for a constant."""
    scale = Scale.of(Y, weights / weights.mean())
    errors = (scale.forward(predicted) - scale.forward(Y)).clip(-1e6, 1e6) * (scale.deviations > 0)
    return errors**2 * (weights / weights.sum())[:, None]


def explained_shares(Y: Array, predicted: Array, weights: Array) -> Array:
    """Each output's R²."""
    return 1 - squared_errors(Y, predicted, weights).sum(axis=0)


def folds(n_rows: int, sampling: Sampling, count: int, seed: int) -> list[Array]:
    """The rows in up to so many random parts, which keep groups whole."""
    groups = sampling.groups
    units = np.random.default_rng(seed).permutation(n_rows if groups is None else len(groups))
    parts = [np.sort(units[start::count]) for start in range(min(count, len(units)))]
    return parts if groups is None else list(map(groups.rows_of, parts))


def others(n_rows: int, rows: Array) -> Array:
    return np.delete(np.arange(n_rows), rows)


def inputs_that_differ(X: Array, marked: Any, level: float = 1e-3) -> Array:
    """Which inputs differ between the marked rows and the others, by Smirnov's test."""
    if not 2 <= marked.sum() <= len(marked) - 2:
        return np.zeros(X.shape[1], dtype=bool)
    return stats.ks_2samp(X[marked], X[~marked], method="asymp").pvalue < level / X.shape[1]


def sets_sharing_rows(X: Array | Table, missing: Array) -> list[list[int]]:
    """Sets of outputs that can be fitted together, on the rows that have them all.

    An output may give up a few rows for that, but not a region of the inputs: its largest effect
    could lie there.
    """
    patterns = outputs_by_pattern(missing)
    if len(patterns) < 2:
        return patterns
    if isinstance(X, Table):
        X = np.nan_to_num(X.to_matrix(), nan=np.inf)
    sets: list[list[int]] = []
    for alike in sorted(patterns, key=lambda own: missing[:, own[0]].sum()):
        for members in sets:
            lacking = missing[:, [*members, alike[0]]]
            rows = ~lacking.all(axis=1)
            lost = lacking[rows].sum(axis=1) > 0
            is_small_loss = lost.sum() <= MANY_DROPPED * len(lost)
            if is_small_loss and not inputs_that_differ(X[rows], lost).any():
                members += alike
                break
        else:
            sets.append(alike)
    return [sorted(members) for members in sets]


def outputs_by_pattern(missing: Array) -> list[list[int]]:
    """The sets of outputs that lack exactly the same rows."""
    patterns: dict[bytes, list[int]] = {}
    for j, lacking in enumerate(missing.T):
        patterns.setdefault(lacking.tobytes(), []).append(j)
    return list(patterns.values())
