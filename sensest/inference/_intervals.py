"""From replicates to intervals."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from ..core import (
    Array,
    Estimates,
    Interval,
    Resamples,
    ResamplingPlan,
    Seed,
    aggregate,
    as_generator,
    is_ignored,
    rank_importances,
    warn,
)
from ._fitted import FittedMeasure

# Intervals from three or four groups miss in up to 45% of samples, and from five in 10%.
_FEWEST_GROUPS = 4.5
# A normal output's variance rests on a third of its rows.
_NORMAL_KURTOSIS = 3
# The share of a long tail that a sample has not seen, times the rows that hold its variance.
_UNSEEN_ROWS = 2.0
INTERVAL_METHODS = ("auto", "basic")


def mean_and_deviation(replicates: Array) -> tuple[Array, Array]:
    """Over the replicates that are numbers. NaN where fewer than half of them are."""
    known = np.isfinite(replicates)
    count = known.sum(axis=0)
    count = np.where(count >= max(2, len(replicates) / 2), count, np.nan)
    mean = np.where(known, replicates, 0).sum(axis=0) / count
    return mean, np.sqrt((np.where(known, replicates - mean, 0) ** 2).sum(axis=0) / (count - 1))


def quantiles(replicates: Array, level: float) -> Array:
    """The central range of the replicates that are numbers."""
    usable = ~np.isnan(mean_and_deviation(replicates)[0])
    probabilities = [(1 - level) / 2, (1 + level) / 2]
    ends = np.nanquantile(np.where(usable, replicates, 0), probabilities, axis=0)
    return np.where(usable, ends, np.nan)


def within(low: Array, high: Array, limits: tuple[float, float]) -> Interval:
    """Cut an interval to the range of the true value. An unknown end becomes that range's."""
    low, high = np.where(np.isnan(low), limits[0], low), np.where(np.isnan(high), limits[1], high)
    return Interval(np.clip(low, *limits), np.clip(high, *limits))


def rank_interval(estimate: Array, replicates: Array, level: float) -> Interval:
    """The ranks that each feature takes over the replicates. A tie allows all of its ranks."""
    filled = np.where(np.isnan(replicates), estimate, replicates)
    best, worst = rank_importances(filled), estimate.shape[-1] + 1 - rank_importances(-filled)
    low = np.quantile(best, (1 - level) / 2, axis=0, method="lower")
    high = np.quantile(worst, (1 + level) / 2, axis=0, method="higher")
    ranks = rank_importances(estimate)
    return Interval(np.minimum(low, ranks), np.maximum(high, ranks))


@dataclass(frozen=True)
class Resampled:
    """Estimates and their replicates, and the rule that makes intervals of them."""

    estimates: Estimates
    replicates: Estimates
    plan: ResamplingPlan
    level: float
    basic: bool = False

    def averaged(self, fitted: FittedMeasure) -> "Resampled":
        """The same for the aggregate over outputs. Each replicate has its own weights."""

        def average(sample: Estimates) -> Estimates:
            weights = fitted.weights(sample.deviations)
            indices = {name: aggregate(values, weights) for name, values in sample.indices.items()}
            ends = units = None
            if sample.bracket is not None:
                spread = weights[..., None, :, None]
                ends = np.sum(np.where(spread > 0, sample.bracket, 0) * spread, axis=-2)
            if sample.units is not None:
                units = sample.units.min(where=weights > 0, initial=np.inf)
            return Estimates(indices, sample.deviations, ends, units=units)

        own_weights = fitted.weights(self.estimates.deviations)[None]
        margins = {
            name: aggregate(values, own_weights)
            for name, values in (self.replicates.margins or {}).items()
        }
        replicates = replace(average(self.replicates), margins=margins)
        return replace(self, estimates=average(self.estimates), replicates=replicates)

    def _units(self, n_axes: int) -> Array:
        """The independent units of each output, to broadcast against an index with so many axes."""
        units = np.asarray(np.inf if self.estimates.units is None else self.estimates.units)
        return units.reshape(units.shape + (1,) * (n_axes - units.ndim))

    def interval(self, name: str) -> Interval:
        """The estimate ± t standard errors, widened for each error that the resamples hide."""
        estimate, replicates = self.estimates.indices[name], self.replicates.indices[name]
        limits = self.plan.limits.get(name, (-np.inf, np.inf))
        below, above = (self.replicates.margins or {}).get(name, (0, 0))
        if _has_few_groups(self.plan):
            unknown = np.full(estimate.shape, np.nan)
            return within(unknown, unknown, limits)
        if self.basic:
            high, low = 2 * estimate - quantiles(replicates, self.level)
            return within(low - below, high + above, limits)
        units = self._units(estimate.ndim)
        degrees = np.minimum(units, min(self.plan.n_folds, len(replicates))) - 1
        factor = stats.t.ppf((1 + self.level) / 2, np.maximum(degrees, 1))
        mean, error = mean_and_deviation(replicates)
        low, high = estimate - factor * error - below, estimate + factor * error + above
        if self.plan.unit == "row" or self.plan.refits:
            # What the estimate moved between half the data and all of it, it may yet move again.
            low, high = low - np.maximum(mean - estimate, 0), high + np.maximum(estimate - mean, 0)
        ends, their_replicates = self.estimates.bracket, self.replicates.bracket
        if name == "importances" and ends is not None and their_replicates is not None:
            # The bracket allows for the same bias, so the wider of the two counts, not their sum.
            low_error, high_error = mean_and_deviation(their_replicates)[1]
            low = np.minimum(low, ends[0] - factor * low_error)
            high = np.maximum(high, ends[1] + factor * high_error)
        # No resample shows the rows beyond the most extreme. And there is always rounding error.
        unseen = _UNSEEN_ROWS * (1 / units - _NORMAL_KURTOSIS / self.plan.n_units)
        reach = np.maximum(unseen, 1e-9) * np.abs(estimate)
        low, high = within(low - reach, high + reach, limits)
        # An unbiased estimate may lie outside the range of the true value.
        return Interval(np.fmin(low, estimate), np.fmax(high, estimate))


def _has_few_groups(plan: ResamplingPlan) -> bool:
    is_few = plan.groups is not None and plan.groups.effective_number < _FEWEST_GROUPS
    return is_few and not is_ignored("few_groups")


def plan_for(fitted: FittedMeasure, method: str) -> tuple[ResamplingPlan, bool]:
    """How to resample, and whether the intervals are those of the basic bootstrap."""
    plan = fitted.plan()
    if plan.groups is not None and _has_few_groups(plan):
        warn(
            "few_groups",
            f"The groups are so few, or so unequal, that they count as "
            f"{plan.groups.effective_number:.2g} independent ones. They cannot show how far "
            "others would differ, so the intervals span every possible value. Add groups, or cut "
            "them finer if their parts are independent.",
            "widened",
        )
    if method != "basic":
        return plan, False
    if plan.tolerates_repeats or is_ignored("basic_bootstrap"):
        return replace(plan, replace=True), True
    warn(
        "basic_bootstrap",
        f"{type(fitted.measure).__name__} would take the repeated rows of the basic bootstrap for "
        'dependence, so the intervals are those of method="auto".',
        "corrected",
    )
    return plan, False


def draw_resamples(plan: ResamplingPlan, count: int, random_state: Seed) -> Resamples:
    return Resamples(plan, as_generator(random_state).integers(2**63, size=count))
