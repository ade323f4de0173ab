"""From a limit state to the probability, the indices and the design point, with their errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats
from scipy.special import ndtr

from ..core import Array
from ._limit_state import LimitState
from ._subset import LEAST_PROBABILITY, Subset, subset_simulation

# So many independent simulations of so many points a level know a probability of 1e-5 to 4%.
_SIMULATIONS, _POINTS = 8, 12_000
# While runs are chosen, a rough look with so many points is enough.
_ROUGH_POINTS = 3000
# Of each simulation, so many failures have their inputs redrawn.
_REDRAWN = 1000
# A share of fewer of the possible failures is known less well than their own probability is.
_KNOWN_SHARE = 0.2


class Bracket(NamedTuple):
    """The probability under the surrogate, and with all its margins moved by their errors."""

    low: float
    value: float
    high: float

    def is_within(self, tol: float) -> bool:
        return 0 < self.high <= self.low * (1 + tol) ** 2

    def spanning(self, other: "Bracket") -> "Bracket":
        """The same value, with ends that take in the other's."""
        return Bracket(min(self.low, other.low), self.value, max(self.high, other.high))

    def of_event(self, state: LimitState) -> "Bracket":
        """The same for the event itself, if the limit state is of its complement."""
        return self if state.sign > 0 else Bracket(1 - self.high, 1 - self.value, 1 - self.low)


@dataclass(frozen=True)
class Look:
    """Samples of where the event is `expected`, and of where it is `possible`.

    `doubtful` is the expected probability on the wrong side of the limit, over the event's.
    """

    bracket: Bracket
    expected: Subset
    possible: Subset
    doubtful: float

    @classmethod
    def of(
        cls, state: LimitState, level: float, rng: np.random.Generator, found: Subset | None = None
    ) -> "Look":
        """`found` is a precise simulation of the event. Without one the look is rough."""
        n_errors, n_points = (
            stats.norm.ppf((1 + level) / 2),
            _ROUGH_POINTS if found is None else _POINTS,
        )
        cautious = partial(state.cautious_margins, n_errors=n_errors)
        possible = subset_simulation(cautious, state.n_dimensions, n_points, rng)
        margins, errors = state.margins_and_errors(possible.points)
        share = np.mean(margins < 0)
        if found is None and share >= _KNOWN_SHARE:
            found = Subset(share * possible.probability, possible.points[margins < 0])
        elif found is None:
            found = subset_simulation(state.margins, state.n_dimensions, n_points, rng)
        value = found.probability
        high = value / share if share >= _KNOWN_SHARE and value > 0 else possible.probability
        low = value * np.mean(
            state.cautious_margins(found.points[:: -(-len(found.points) // n_points)], -n_errors)
            < 0
        )
        low, high = 0.0 if state.is_barred else low, min(max(high, value, LEAST_PROBABILITY), 1.0)
        doubtful = high * np.mean(ndtr(-np.abs(margins) / errors)) / value if value else 1.0
        return cls(
            Bracket(float(low), value, float(high)), found, possible, float(min(doubtful, 1))
        )


@dataclass(frozen=True)
class Assessment:
    """`first` and `total` have one row for each simulation, and one column a factor.

    `bracket` counts the surrogate's error, and `interval` that of the simulations too.
    """

    bracket: Bracket
    interval: Bracket
    first: Array
    total: Array
    doubtful: float
    design_point: Array

    @classmethod
    def of(
        cls, state: LimitState, factors: Sequence[list[int]], level: float, rng: np.random.Generator
    ) -> "Assessment":
        done = [
            subset_simulation(state.margins, state.n_dimensions, _POINTS, rng)
            for _ in range(_SIMULATIONS)
        ]
        chances = np.array([each.probability for each in done])
        reached = [each for each in done if each.probability > 0] or done[:1]
        found = Subset(float(chances.mean()), np.vstack([each.points for each in reached]))
        look = Look.of(state, level, rng, found)
        interval = low, value, high = look.bracket
        if value > 0:
            error = chances.std(ddof=1) / np.sqrt(_SIMULATIONS) / value
            reach = np.exp(stats.t.ppf((1 + level) / 2, _SIMULATIONS - 1) * error)
            interval = Bracket(low / reach, value, min(high * reach, 1.0))
        indices = np.array([_indices(state, each, value, factors, rng) for each in reached])
        design_point = np.full((1, len(state.space.joint)), np.nan)
        if value > 0:
            design_point = state.space.inputs(_design_point(state, found.points)[None])
        return cls(
            look.bracket, interval, indices[:, 0], indices[:, 1], look.doubtful, design_point
        )


def _redrawn(scores: Array, columns: Array, precision: Array, rng: np.random.Generator) -> Array:
    """Normal scores with these columns drawn anew, given the others."""
    covariance, redrawn = np.linalg.inv(precision[np.ix_(columns, columns)]), scores.copy()
    noise = rng.standard_normal((len(scores), len(columns))) @ np.linalg.cholesky(covariance).T
    redrawn[:, columns] += noise - scores @ precision[:, columns] @ covariance
    return redrawn


def _indices(
    state: LimitState,
    found: Subset,
    p: float,
    factors: Sequence[list[int]],
    rng: np.random.Generator,
) -> Array:
    """The first-order and the total indices of the event, as two rows.

    Of the failures, let the share a still fail when all but a factor is redrawn, and b when only it
    is. Its first-order index is then (a - p) / (1 - p), and its total index (1 - b) / (1 - p).
    """
    if p == 0:
        return np.zeros((2, len(factors)))
    points = found.points[rng.permutation(len(found.points))[:_REDRAWN]]
    scores, joint, indices = state.space.scores(points), state.space.joint, []
    for columns in map(np.array, factors):
        others = _redrawn(scores, np.delete(np.arange(len(joint)), columns), joint.precision, rng)
        own = _redrawn(scores, columns, joint.precision, rng)
        a = np.mean(state.margins_at(others, rng.standard_normal(len(points))) < 0)
        b = np.mean(state.margins_at(own, points[:, -1]) < 0)
        indices.append([a - p, 1 - b])
    return np.transpose(indices) / (1 - p)


def _design_point(state: LimitState, failures: Array) -> Array:
    """The point of the event that is nearest to the origin, sought from a few near ones."""
    order = np.argsort(np.sum(failures**2, axis=1))
    best, steps = failures[order[0]], 1e-2 * np.eye(state.n_dimensions)
    constraint = {
        "type": "ineq",
        "fun": lambda point: -state.margins(point[None]),
        "jac": lambda point: (state.margins(point - steps) - state.margins(point + steps)) / 2e-2,
    }
    # There may be several regions of failure.
    for start in failures[order[: len(order) // 20 + 1 : len(order) // 120 + 1]]:
        found = optimize.minimize(
            lambda point: (point @ point / 2, point),
            start,
            jac=True,
            constraints=constraint,
            options={"maxiter": 30, "ftol": 1e-5},
        ).x
        if found @ found < best @ best and state.margins(found[None])[0] < 1e-4:
            best = found
    return best
