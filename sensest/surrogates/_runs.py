"""The runs that a surrogate learns from, as matrices, and the ways to part them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..core import Array, Sample, Sampling, Variable, standardize
from ..distributions import Joint
from .chaos import Chaos, Scale

# So many rows give a held-out error to within a few percent.
_SCORED_ROWS = 2048
# Five folds of one run each, at the very least.
_FEWEST_RUNS = 5


@dataclass(frozen=True)
class TrainingRuns:
    """`X` has categories as the codes of `joint`."""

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

    def complete(self, outputs: Sequence[int] | None = None) -> "TrainingRuns":
        """These outputs, or all, on the rows that have them and every input."""
        runs = self if outputs is None else replace(self, Y=self.Y.take(outputs, axis=1))
        whole = ~(np.isnan(runs.X).any(axis=1) | np.isnan(runs.Y).any(axis=1))
        if whole.sum() < _FEWEST_RUNS:
            raise ValueError(
                f"{whole.sum()} sample(s) have every input and output, and a surrogate needs at "
                f"least {_FEWEST_RUNS}. Add runs, or drop the columns with most gaps."
            )
        return runs if whole.all() else runs.take(np.flatnonzero(whole))

    def left_out(self, chaos: Chaos, rows: Array | None = None) -> tuple[Array, Array, Array]:
        """Some rows' outputs, what a polynomial of all other rows predicts, and their weights."""
        if rows is None:
            rows = np.random.default_rng(1).permutation(len(self))[:_SCORED_ROWS]
        Y, weights = self.Y[rows], self.weights[rows]
        return Y, chaos.left_out(self.X[rows], Y, weights), weights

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


def squared_errors(Y: Array, predicted: Array, weights: Array) -> Array:
    """Each row's part in each output's unexplained share of the variance. 0 for a constant."""
    scale = Scale.of(Y, weights / weights.mean(), log=False)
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
