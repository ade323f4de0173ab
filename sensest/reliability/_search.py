"""Choose runs until the probability is known, and then try to prove it wrong."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtr, ndtri

from ..core import Array, single_threaded_blas
from ..distributions import unit_points
from ..surrogates import CANDIDATES, Doubt, best_points, marked
from ._assessment import Bracket, Look
from ._event import Event
from ._limit_state import LimitState, ScoreSpace
from ._subset import LEAST_PROBABILITY

#: A process needs so many runs with a value.
FEWEST_RUNS = 5
# The first runs are so many, or so many for each input, and spread twice as widely as the inputs.
_FIRST_RUNS, _FIRST_RUNS_PER_INPUT, _FIRST_WIDTH = 16, 5, 2.0
#: So many wide runs must find nothing new before a study has converged.
CONFIRMING_RUNS = 32
# A flat limit with the event's probability lies so many of their standard deviations out. One run
# in 15 then passes it, in whatever direction it lies.
_CONFIRMING_REACH = 1.5
# A smooth process underrates a sharp dip beside a run. So a last batch is chosen as if it erred by
# so many times more.
_DISTRUST = 3.0


def next_points(
    state: LimitState, look: Look, pending: Array, count: int, rng: np.random.Generator
) -> Array:
    """The encoded rows that most lower the chance of a wrong verdict.

    That counts alike where the event is expected and where it may happen. The second alone can be
    so much larger that the runs would never get to the first.
    """
    parts, weights = [], []
    for subset in (look.expected, look.possible):
        points = np.unique(subset.points, axis=0)
        parts.append(points[rng.permutation(len(points))[: max(CANDIDATES // 3, count)]])
        margins, errors = state.margins_and_errors(parts[-1])
        chances = ndtr(-np.abs(margins) / errors) + 1e-9
        weights.append(chances / (chances @ errors**2))
    # These are candidates in case the others are few, as they are for discrete inputs.
    points = np.vstack([*parts, _FIRST_WIDTH * rng.standard_normal((count, state.n_dimensions))])
    doubt = Doubt(state.latent, state.rows(points), state.space.basis.at(pending).T)
    chosen = best_points([doubt], [np.concatenate([*weights, np.zeros(count)])], count)
    return marked(state.space.joint, state.space.inputs(points[chosen]))


@dataclass
class LimitSearch:
    """`run` adds encoded rows to the study, and returns the output of all runs so far.

    `history` has the number of runs after each batch, with the bracket of the probability.
    """

    space: ScoreSpace
    event: Event
    run: Callable[[Array], Array]
    max_runs: int
    batch: int
    tol: float
    level: float
    seed: int
    show: Callable[[int, Bracket], None]
    history: list[tuple[int, Bracket]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.X, self.y = np.empty((0, len(self.space.joint))), np.empty(0)
        self._wide_points = unit_points(self.max_runs, len(self.space.joint), "sobol", self.seed)
        self.state: LimitState | None = None

    def _add(self, X: Array) -> None:
        X = X[: self.max_runs - len(self.X)]
        self.X, self.y = np.vstack([self.X, X]), self.run(X)

    def _add_wide(self, count: int, width: float) -> None:
        scores = width * ndtri(self._wide_points(self.batch * -(-count // self.batch)))
        # Further out a model may break down, and no probability that matters is left.
        scores = scores.clip(-_CONFIRMING_REACH * width - 1.5, _CONFIRMING_REACH * width + 1.5)
        self._add(marked(self.space.joint, self.space.inputs(scores)))

    @single_threaded_blas()
    def _look(self) -> tuple[Look, Array]:
        """Learn from all runs, and choose the next batch. The same runs give the same batch."""
        rng, done = np.random.default_rng([self.seed, len(self.y)]), ~np.isnan(self.y)
        self.state = LimitState.fit(self.space, self.event, self.X[done], self.y[done], self.state)
        look = Look.of(self.state, self.level, rng)
        self.history.append((len(self.y), look.bracket.of_event(self.state)))
        self.show(*self.history[-1])
        return look, next_points(self.state, look, self.X[~done], self.batch, rng)

    @single_threaded_blas()
    def _distrustful_rows(self) -> Array:
        assert self.state is not None
        state, rng = replace(self.state, distrust=_DISTRUST), np.random.default_rng(self.seed)
        pending = self.X[np.isnan(self.y)]
        return next_points(state, Look.of(state, self.level, rng), pending, self.batch, rng)

    def _has_enough(self) -> bool:
        return (
            len(np.unique(self.y[np.isfinite(self.y)])) > 1
            and np.isfinite(self.y).sum() >= FEWEST_RUNS
        )

    def complete(self) -> bool:
        """Make the runs. True if the probability was settled and then confirmed."""
        by_inputs = min(_FIRST_RUNS_PER_INPUT * self.X.shape[1], self.max_runs // 2)
        self._add_wide(max(_FIRST_RUNS, by_inputs), _FIRST_WIDTH)
        while not self._has_enough() and len(self.y) < self.max_runs:
            self._add_wide(_FIRST_RUNS, 1.5 * _FIRST_WIDTH)
        n_trials = 0
        while self._has_enough():
            look, rows = self._look()
            is_settled = look.bracket.is_within(self.tol) or look.bracket.high <= LEAST_PROBABILITY
            # If the trials held a surprise, it has been followed up by now.
            if is_settled and n_trials == 2:
                return look.bracket.value > 0
            if len(self.y) == self.max_runs:
                break
            # A short budget only cuts the runs off, so that a longer one finds them in the journal.
            if not is_settled:
                self._add(rows)
            elif n_trials == 0:
                distance = -ndtri(max(look.bracket.value, 1e-9))
                self._add_wide(CONFIRMING_RUNS, max(distance / _CONFIRMING_REACH, _FIRST_WIDTH))
            else:
                self._add(self._distrustful_rows())
            n_trials += is_settled
        return False
