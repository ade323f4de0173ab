"""How far fixing inputs at their medians moves a quantile of a model's output."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from ..core import Array, also_ignoring, collect_warnings, refuse
from ..distributions import sobol_points
from ._probe import Probe

# Rows are drawn until so many lie beyond the quantile, but between these numbers of them.
_DRAWN_BEYOND, _DRAWN_ROWS = 128, (2**15, 2**19)
# Of real rows so many are used, and so many must lie beyond the quantile.
_REAL_ROWS, _FEWEST_BEYOND = 2**15, 10
# If fewer runs lie beyond the quantile, so many of the outermost stand for them.
_FEWEST_IN_TAIL = 3
# The rows are cut into so many parts, whose spread gives their error.
_PARTS = 8
# One order statistic is noisy, so it is averaged with those up to a quarter of the tail from it.
_NEIGHBOURS = np.linspace(0.75, 1.25, 21)


@dataclass(frozen=True)
class QuantileShift:
    """A model on some rows. `typical` has, for each column, the row whose value it is fixed at."""

    probe: Probe
    typical: Array
    level: float

    @classmethod
    def on_real_rows(cls, probe: Probe, level: float) -> "QuantileShift":
        _check_rows(len(probe) / probe.sampling.inflation, level, _FEWEST_BEYOND)
        return cls(probe, _typical_rows(probe, probe.table.categorical), level)

    @classmethod
    def of(cls, model: Any, inputs: Any, level: float) -> "QuantileShift":
        """On rows from the law of the `inputs`, if that is known, or else on the real ones."""
        # A learned law has no more of a tail than its rows show, and would hide that doubt.
        is_learned = inputs is None or any(marginal.learned for marginal in inputs.joint.marginals)
        if is_learned and model.training is not None:
            probe = Probe.of_trained(model, _REAL_ROWS, np.random.default_rng(0))
            return cls.on_real_rows(probe, level)
        joint, tail = inputs.joint, min(level, 1 - level)
        n_rows = int(np.clip(2 ** np.ceil(np.log2(_DRAWN_BEYOND / tail)), *_DRAWN_ROWS))
        if n_rows * tail < _FEWEST_BEYOND:
            raise ValueError(
                f"quantile={level!r} is too far out. Keep {_FEWEST_BEYOND / n_rows:.0e} from 0 and "
                "from 1, or study passing a limit with ReliabilitySensitivity."
            )
        X = joint.from_unit(sobol_points(n_rows, len(joint)))
        probe = Probe.of_drawn(model, inputs, X)
        categorical = [marginal.categories is not None for marginal in joint.marginals]
        return cls(probe, _typical_rows(probe, categorical), level)

    def _quantiles(self, Y: Array, rows: Any, levels: Any) -> Array:
        weights = self.probe.weights[rows]
        return np.quantile(Y[rows], levels, axis=0, weights=weights, method="inverted_cdf")

    @property
    def distances(self) -> Array:
        """From each output's median to its quantile, in its standard deviations."""
        return np.ptp(self._quantiles(self.probe.standard, slice(None), [self.level, 0.5]), axis=0)

    def shifts(self, columns: Sequence[int], n_parts: int = 0) -> Array:
        """Each output's shift in standard deviations: on all rows, and then on so many parts."""
        probe, rows = self.probe, np.arange(len(self.probe))
        donors = np.broadcast_to(self.typical[columns], (len(rows), len(columns)))
        (changes,) = probe.changes(columns, [(rows, donors)])
        moved = probe.standard + np.nan_to_num(changes, nan=np.inf if self.level > 0.5 else -np.inf)
        levels = (
            self.level * _NEIGHBOURS if self.level < 0.5 else 1 - (1 - self.level) * _NEIGHBOURS
        )
        shifts = [
            self._quantiles(moved, own, levels) - self._quantiles(probe.standard, own, levels)
            for own in [rows, *(np.array_split(rows, n_parts) if n_parts else [])]
        ]
        return np.mean(shifts, axis=1)


def _check_rows(n_rows: float, level: float, fewest: int) -> None:
    if n_rows * min(level, 1 - level) < fewest - 1e-9:
        refuse(
            "few_rows",
            f"{n_rows:,.0f} rows are too few to show the {level:g} quantile. Add rows, choose a "
            "less extreme quantile, or give Sobol the inputs' distributions.",
        )


def _typical_rows(probe: Probe, categorical: Sequence[bool] | Array) -> Array:
    """For each column a row with its median, or with its commonest category."""
    rows = []
    for j, is_categorical in enumerate(categorical):
        x = np.nan_to_num(probe.table.column(j), nan=np.inf)
        _, firsts, places = np.unique(x, return_index=True, return_inverse=True)
        shares = np.bincount(places, probe.weights) / len(x)
        rows.append(
            firsts[shares.argmax() if is_categorical else np.searchsorted(shares.cumsum(), 0.5)]
        )
    return np.array(rows)


def refits_and_tail_errors(
    model: Any, inputs: Any, level: float
) -> tuple[list[QuantileShift], Array | float]:
    """The same for the model without each fifth of its runs, if it was trained here.

    With them comes a surrogate's held-out error on the runs of the tail, in the units of y.
    """
    training = None if model is None else model.training
    if training is None:
        return [], 0.0
    with collect_warnings(), also_ignoring({"few_rows"}):
        fifths = list(model.without_each_fifth())
        shifts = [QuantileShift.of(refit, inputs, level) for _, refit in fifths]
    if not model.is_surrogate:
        return shifts, 0.0
    X, Y = model.encode(training.X), training.y.to_matrix()
    errors = np.full(Y.shape, np.nan)
    for rows, refit in fifths:
        unseen = rows[~np.isnan(X[rows]).any(axis=1)]
        errors[unseen] = Y[unseen] - refit.function(X[unseen]).reshape(len(unseen), -1)
    count = max(int(len(Y) * min(level, 1 - level)), _FEWEST_IN_TAIL)
    tail = np.argsort(np.where(np.isnan(errors), np.nan, Y if level < 0.5 else -Y), axis=0)[:count]
    squares = np.nan_to_num(np.take_along_axis(errors, tail, axis=0)) ** 2
    return shifts, np.sqrt(squares.mean(axis=0))


def nested_shifts(
    shift: QuantileShift,
    refits: Sequence[QuantileShift],
    factors: Sequence[list[int]],
    weights: Array,
    confidence_level: float,
) -> tuple[Array, Array, Array]:
    """The order in which to fix the factors, the shift so far, and its upper limit.

    A shift is a share of the distance from the median, and averaged over the outputs by `weights`.
    """
    distances = shift.distances
    if not distances[weights > 0].all():
        raise ValueError(
            f"The {shift.level:g} quantile of the output is its median, so a shift has nothing to "
            "be a share of. Choose a quantile further out."
        )
    scales = np.divide(weights, distances, out=np.zeros(len(weights)), where=weights > 0)
    alone = [np.abs(shift.shifts(columns)[0]) @ scales for columns in factors]
    order = np.argsort(alone, kind="stable")
    factor = stats.t.ppf((1 + confidence_level) / 2, _PARTS - 1)
    errors, highs = [], []
    for count in range(1, len(order) + 1):
        columns = [j for number in order[:count] for j in factors[number]]
        whole, *parts = shift.shifts(columns, _PARTS)
        variances = np.var(parts, axis=0, ddof=1) / _PARTS
        if refits:  # This is the jackknife.
            others = [refit.shifts(columns)[0] for refit in refits]
            variances += (len(refits) - 1) * np.mean((others - whole) ** 2, axis=0)
        errors.append(np.abs(whole) @ scales)
        highs.append(errors[-1] + factor * np.sqrt(variances) @ scales)
    return order, np.array(errors), np.array(highs)
