"""A Gaussian process of an output, as a function of independent standard normal numbers.

A point has one number for each input, and a last one for the noise of a run. Its margin is how far
the predicted output is from the event, and is below 0 where that happens.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy.special import log_ndtr

from ..core import Array, Caching, cached_property, some_rows, varies
from ..distributions import Joint
from ..surrogates import MOST_RUNS, Basis, Bounds, Covariance, LatentFunction
from ._event import Event

# The normal scores at which each input's polynomials are tabulated. scipy would take far longer.
_SCORES = np.linspace(-8, 8, 3201)
_STEP = _SCORES[1] - _SCORES[0]
# The errors of so many runs nearest to the limit say whether the process is too sure of itself.
_NEAREST = 24


@dataclass(frozen=True)
class ScoreSpace(Caching):
    """Leads from points to the inputs, and to the rows of a process."""

    joint: Joint

    _not_stored = ("basis",)

    @cached_property
    def basis(self) -> Basis:
        return Basis(self.joint.marginals, (2, 2))

    @property
    def _has_atoms(self) -> Array:
        return np.array([marginal.has_atoms for marginal in self.joint.marginals])

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        """Each polynomial at each score, and its step to the next. A discrete input only jumps."""
        has_atoms = self._has_atoms
        values = self.basis.at(self.joint.from_normal(_SCORES[:, None] + has_atoms * _STEP / 2))
        steps = np.diff(values, append=values[:, -1:]) * ~has_atoms[self.basis.column_of, None]
        return values.ravel(), steps.ravel()

    def scores(self, points: Array) -> Array:
        return self.joint.correlate(points[:, : len(self.joint)])

    def inputs(self, points: Array) -> Array:
        """A discrete input takes the value that the table has for it."""
        scores = self.scores(points)
        middles = _SCORES[0] + (np.floor((scores - _SCORES[0]) / _STEP) + 1 / 2) * _STEP
        return self.joint.from_normal(np.where(self._has_atoms, middles, scores))

    def rows(self, scores: Array) -> Array:
        places = ((scores - _SCORES[0]) / _STEP).clip(0, len(_SCORES) - 1)
        places = places[:, self.basis.column_of]
        whole = places.astype(np.intp)
        cells = whole + len(_SCORES) * np.arange(whole.shape[1])
        values, steps = self._table
        return values.take(cells) + steps.take(cells) * (places - whole)


def _scales(y: Array, event: Event) -> dict[str, Callable[[Array], Array]]:
    """Rising transforms under which the output may be smoother."""
    scales: dict[str, Callable[[Array], Array]] = {"raw": np.positive}
    both, limit = np.r_[y, event.limits], event.limits[0]
    if (np.sign(both) * np.sign(both[0]) > 0).all():
        scales["log"] = lambda values: np.sign(values) * np.log(np.abs(values))
    spread = np.median(np.abs(y - limit))
    if spread > 0:  # A few runs far from the limit would make the process rough everywhere.
        scales["arcsinh"] = lambda values: np.arcsinh((values - limit) / spread)
    return scales


def _with_rare_bounds(bounds: Bounds, y: Array, event: Event) -> Bounds:
    """Few runs meet a floor beyond a rare limit, so there a tie or a whole number counts as one.

    If it is none, little is lost, since the run is still known to lie beyond the limits.
    """
    low, high = y.min(), y.max()
    is_floor, is_ceiling = (np.sum(y == end) > 1 or end % 1 == 0 for end in (low, high))
    return Bounds(
        low if is_floor and low < min(event.limits) else bounds.floor,
        high if is_ceiling and high > max(event.limits) else bounds.ceiling,
    )


def _as_seen(y: Array, event: Event) -> tuple[Array, Array, Event, bool]:
    """What a smooth function must pass through, each run's side if censored, and the limits.

    The last says that the runs pile up at a floor or a ceiling which may bar the event.
    """
    is_finite = np.isfinite(y)
    finite, bounds = y[is_finite], Bounds.of(y[is_finite])
    spread, is_barred = finite.std(), False
    if not bounds.is_verdict:
        if event.between_values(finite) != event:  # Steps make ties, at the ends as anywhere.
            event, bounds = event.between_values(finite), Bounds()
        else:
            bounds = _with_rare_bounds(bounds, finite, event)
        # Only a floor gives a continuous output the very value 0.
        floor = 0.0 if finite.min() == 0 else bounds.floor
        # Past a floor or a ceiling, the latent function would pass a limit that y never does.
        is_low = event.below is not None and event.below <= floor
        is_high = event.above is not None and event.above >= bounds.ceiling
        bounds = Bounds(-np.inf if is_low else floor, np.inf if is_high else bounds.ceiling)
        is_barred = (is_low or is_high) and not event.happened(y).any()
    sides = np.where(is_finite, bounds.sides(y), np.sign(y))
    # An infinite value says no more than on which side of the limits the run is.
    y = np.nan_to_num(y, posinf=max(event.limits), neginf=min(event.limits))
    if not bounds.is_verdict:
        # A run at the limit has not passed it, but half of a function that stays there would.
        for side, limit in ((1, event.above), (-1, event.below)):
            y[is_finite & (y == limit)] -= side * spread / 10
    return y, sides, event, is_barred


@dataclass(frozen=True)
class LimitState:
    """`event` is on the scale of the `latent` function.

    `sign` is -1 if the event is the rule, so that the margins are those of its rare complement.
    `covariances` has what was learned on each scale, for the next fit to go on from. If it
    `is_barred`, the output has a floor or a ceiling short of the event.
    """

    space: ScoreSpace
    event: Event
    latent: LatentFunction
    covariances: dict[str, Covariance]
    is_barred: bool
    sign: int = 1
    #: A factor on every standard error.
    distrust: float = 1.0

    @classmethod
    def fit(
        cls, space: ScoreSpace, event: Event, X: Array, y: Array, like: Self | None = None
    ) -> Self:
        """Where y is infinite, it may have passed the limit smoothly or have jumped over it.

        No smooth function follows a jump, so the runs' verdicts alone are then tried too.
        """
        state, happened = cls._of_values(space, event, X, y, like), event.happened(y)
        if np.isfinite(y).all() or not varies(happened):
            return state
        other = cls._of_values(space, Event(1 / 2, None), X, happened, like)
        best = max(state, other, key=lambda each: each._verdict_score)
        return replace(best, covariances=state.covariances | other.covariances)

    @classmethod
    def _of_values(
        cls, space: ScoreSpace, event: Event, X: Array, y: Array, like: Self | None
    ) -> Self:
        """On the scale of y that makes the runs most likely."""
        bounds, rows = Bounds.of(y[np.isfinite(y)]), space.basis.at(X).T
        y, sides, event, is_barred = _as_seen(y, event)
        known = {} if like is None else like.covariances
        seen = some_rows(len(y), MOST_RUNS)
        scales = _scales(y, event)
        if bounds.is_verdict:
            # The runs say only on which side of 0 the latent function is.
            scales = {"verdict": partial(_as_verdict, bounds=bounds)}
        states, losses, covariances = [], [], {}
        for name, scale in scales.items():
            centre, deviation = scale(y).mean(), scale(y).std() or 1.0
            values = (scale(y) - centre) / deviation
            limits = (
                None if v is None else float((scale(np.array(v, float)) - centre) / deviation)
                for v in vars(event).values()
            )
            start = known.get(name, Covariance.initial(space.basis))
            every = LatentFunction.of(start, rows, np.ones(len(y)), values, sides)
            latent = every.take(seen).learned(2 if name in known else 6)
            covariances[name] = latent.covariance
            states.append((cls(space, Event(*limits), latent, covariances, is_barred), every))
            exact = y[seen][latent.sides == 0]
            step = 1e-6 * (np.abs(exact) + 1e-3 * np.abs(exact).max(initial=0))
            slopes = (scale(exact + step) - scale(exact)) / step / deviation
            losses.append(latent.loss(latent.covariance.parameters)[0] - np.log(slopes).sum())
        state, every = states[int(np.argmin(np.nan_to_num(losses, nan=np.inf)))]
        if len(y) > MOST_RUNS:
            state = state._on_nearest_runs(every)
        points = np.random.default_rng(0).standard_normal((256, len(space.joint) + 1))
        return replace(state, sign=-1) if np.mean(state.margins(points) < 0) > 1 / 2 else state

    def _on_nearest_runs(self, every: LatentFunction) -> Self:
        """Half of the runs are those predicted nearest to the limit, and the others any."""
        order = np.argsort(np.abs(self.event.margins(self.latent.mean(every.rows))))
        others = np.random.default_rng(0).permutation(order[MOST_RUNS // 2 :])[: MOST_RUNS // 2]
        nearest = every.take(np.r_[order[: MOST_RUNS // 2], others])
        return replace(self, latent=replace(nearest, covariance=self.latent.covariance).learned(2))

    @property
    def n_dimensions(self) -> int:
        return len(self.space.joint) + 1

    def rows(self, points: Array) -> Array:
        return self.space.rows(self.space.scores(points))

    def expects_event(self, X: Array, noise: Array | float = 0.0) -> Array:
        """A mask of the encoded rows whose output is in the event, given standard normal noise."""
        means = self.latent.mean(self.space.basis.at(X).T)
        return self.event.margins(means + np.sqrt(self.latent.covariance.noise) * noise) < 0

    def margins_at(self, scores: Array, noise: Array) -> Array:
        """For the inputs' normal scores, and the standard normal noise."""
        means = self.latent.mean(self.space.rows(scores))
        return self.sign * self.event.margins(means + np.sqrt(self.latent.covariance.noise) * noise)

    def margins(self, points: Array) -> Array:
        return self.margins_at(self.space.scores(points), points[:, -1])

    def margins_and_errors(self, points: Array) -> tuple[Array, Array]:
        """The standard errors count the function's, and that of the noise's size."""
        means, variances = self.latent.mean_and_variance(self.rows(points))
        noise = np.sqrt(self.latent.covariance.noise) * points[:, -1]
        errors = np.sqrt(variances + noise**2 / (2 * len(self.latent.rows)))
        return self.sign * self.event.margins(
            means + noise
        ), self.distrust * self._overconfidence * errors

    def cautious_margins(self, points: Array, n_errors: float) -> Array:
        """Below 0 wherever the event may happen."""
        margins, errors = self.margins_and_errors(points)
        return margins - n_errors * errors

    @cached_property
    def _left_out(self) -> tuple[Array, Array, Array]:
        """For the runs that are at no bound: their values, errors if left out, and variances."""
        exact, (means, variances) = self.latent.sides == 0, self.latent.left_out()
        values = self.latent.values[exact]
        return values, values - means[exact], variances[exact]

    @cached_property
    def _overconfidence(self) -> float:
        """How much larger the errors near the limit are than the process expects them to be."""
        values, errors, variances = self._left_out
        nearest = np.argsort(np.abs(self.event.margins(values)))[:_NEAREST]
        squares = errors[nearest] ** 2 / variances[nearest]
        return float(np.sqrt(max(squares.sum() / max(len(squares), 1), 1)))

    @property
    def _verdict_score(self) -> float:
        """The log probability of each run's verdict if it is left out, summed over the runs."""
        means, variances = self.latent.left_out()
        # A run that is censored at the limit lies just beyond it.
        seen = self.event.margins(self.latent.values + 1e-9 * self.latent.sides)
        return float(log_ndtr(np.sign(seen) * self.event.margins(means) / variances**0.5).sum())

    @property
    def score(self) -> float:
        """The leave-one-out R², on the scale of the latent function."""
        errors = self._left_out[1]
        return float(1 - np.mean(errors**2)) if len(errors) else np.nan


def _as_verdict(values: Array, bounds: Bounds) -> Array:
    """0 between the two values, and out of reach beyond them."""
    return 1e6 * (1.0 * (values > bounds.ceiling) - (values < bounds.floor))
