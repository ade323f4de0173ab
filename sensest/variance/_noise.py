"""How much of an output's variance may be run-to-run noise.

Noise adds its variance to half the mean squared difference of any two runs. So the rows that differ
only in the weakest factor limit it, those among them that lie closest limit it further (the nugget
of a variogram), and so does a surrogate's held-out error.
"""

import numpy as np
from scipy import stats

from ..core import Array, Sampling
from ..designs import ChainDesign, RowReader, Runs
from ..surrogates import Chaos, TrainingRuns, explained_shares

#: The rows that are run again to tell whether a model is noisy.
REPEATS = 8
# Limits on the work.
_MOST_POINTS, _MOST_OUTPUTS, _MOST_INPUTS = 1024, 16, 100
# The closest pairs are one in so many, and a surrogate of fewer runs limits nothing.
_CLOSEST, _FEWEST_RUNS = 16, 32
# Fewer pairs may all be spared by noise that strikes one run in ten.
_FEWEST_PAIRS = 32


def _pairs(runs: Runs) -> Array:
    """The places in each block of the rows that differ least, as (pair, base point, 2)."""
    design, leaders = runs.design, runs.inputs.leaders
    if isinstance(design, ChainDesign):
        return design.steps[:, leaders].T[..., None] - [1, 0]
    pairs = np.arange(1, design.block_size)[:, None] * [0, 1]
    return np.broadcast_to(pairs[:, None], (len(pairs), design.n_base, 2))


def _half_squares(y: Array, places: Array) -> Array:
    points = np.arange(len(places))
    return (y[points, places[:, 1]] - y[points, places[:, 0]]) ** 2 / 2


def _mean(terms: Array) -> Array:
    """Of those that exist along the first axis; inf if none does."""
    counts = np.isfinite(terms).sum(axis=0)
    return np.where(counts, np.nansum(terms, axis=0) / counts.clip(1), np.inf)


def _upper_limit(variance: Array, count: int) -> Array:
    """The upper end of a 95% interval, for a mean of so many squared normals."""
    return variance * count / stats.chi2.ppf(0.025, count)


class Noise:
    """What one run of each row says of it. `y` holds the standardised outputs by block.

    `room` is each output's least mean half square, and so the most that noise can have.
    """

    def __init__(self, runs: Runs, y: Array) -> None:
        self._runs, self._y, self._pairs = runs, y, _pairs(runs)
        means = np.array([_mean(_half_squares(y, places)) for places in self._pairs])
        self._weakest, self.room = means.argmin(axis=0), means.min(axis=0).clip(max=1)

    def _closest(self, pair: int) -> tuple[Array, Array]:
        """The row numbers and the half squares of a pair, in the blocks where it lies closest."""
        design, places = self._runs.design, self._pairs[pair, :_MOST_POINTS]
        numbers = places + design.block_size * np.arange(len(places))[:, None]
        unit = self._runs.inputs.joint.to_unit(RowReader(design)(numbers.ravel()))
        order = np.argsort(np.abs(unit[1::2] - unit[::2]).sum(axis=1), kind="stable")
        closest = order[: max(min(_FEWEST_PAIRS, len(order) // 2), len(order) // _CLOSEST)]
        return numbers[closest], _half_squares(self._y, places)[closest]

    def rows_to_repeat(self) -> Array:
        """The numbers of a few rows that would show noise, ascending."""
        output = int(self.room.argmax())
        numbers, squares = self._closest(self._weakest[output])
        if len(self._y) >= _FEWEST_PAIRS and _mean(squares[:, output]) > self.room[output] / 4:
            # Close rows differ too. Noise may spare most runs, but hardly those that differ most.
            largest = np.argsort(-squares[:, output], kind="stable")[: REPEATS // 2]
            return np.sort(numbers[largest], axis=None)
        points = np.flatnonzero(np.isfinite(self._y[:, 0]).all(axis=1))[:REPEATS]
        return points * self._runs.design.block_size

    def limits(self, good_enough: float) -> Array:
        """The most that noise can have. No surrogate is fitted for a limit that is good enough."""
        limits = (self.room * (1 + 2 / np.sqrt(len(self._y)))).clip(max=1)

        def tighten(others: Array) -> Array:
            """The least of several estimates of one noise errs low, so only a far lower counts."""
            return np.where(others < limits / 2, others, limits)

        for pair in np.unique(self._weakest[limits > 0]):
            squares = self._closest(pair)[1]
            limits = tighten(_upper_limit(_mean(squares), len(squares)))
        roomiest = np.argsort(-limits, kind="stable")[:_MOST_OUTPUTS]
        doubtful, unexplained = roomiest[limits[roomiest] > good_enough], np.ones(len(limits))
        if len(doubtful):
            unexplained[doubtful] = self._unexplained(doubtful)
        return tighten(unexplained)

    def _unexplained(self, outputs: Array) -> Array:
        design, joint = self._runs.design, self._runs.inputs.joint
        X, Y = design.A[:_MOST_POINTS], self._y[:_MOST_POINTS, 0][:, outputs]
        if design.n_rows <= _MOST_POINTS:  # of a small design, every run is needed
            X, Y = design.rows(), self._y[..., outputs].reshape(-1, len(outputs))
        known = ~np.isnan(Y).any(axis=1)
        if known.sum() < _FEWEST_RUNS or len(joint) > _MOST_INPUTS:
            return np.ones(len(outputs))
        runs = TrainingRuns(joint, X[known], Y[known], Sampling())
        left = 1 - explained_shares(*Chaos.fit(runs).left_out(runs))
        return _upper_limit(left.clip(0), len(runs))
