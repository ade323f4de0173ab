"""How estimates settle as the sample grows, and how well two rankings agree."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, SupportsIndex

import numpy as np
from scipy.stats import rankdata

from ..core import (
    Array,
    Estimates,
    Resamples,
    ResamplingPlan,
    Seed,
    Stored,
    Summary,
    as_generator,
    bad_option,
    check_between,
    check_choice,
    check_draws,
    check_integer,
    check_workers,
    collect_warnings,
    is_integer,
    rank_importances,
    reduce_by_name,
)
from ._fitted import FitArguments, FittedMeasure
from ._intervals import INTERVAL_METHODS, Resampled, draw_resamples, plan_for

# The default sizes stop where intervals are too wide to draw, and span a factor of 32.
_FEWEST_UNITS, _MOST_SIZES = 32, 6
# Each half of a subsample needs two units.
_FEWEST_TO_HALVE = 4


def top_stability(estimate: Array, replicates: Array, top: int) -> float:
    """The share of replicates whose `top` leaders are the estimate's, in any order."""
    leaders = np.zeros(len(estimate), dtype=bool)
    leaders[np.argsort(-estimate, kind="stable")[:top]] = True
    if leaders.all():
        return 1.0
    return float(np.mean(replicates[:, leaders].min(axis=1) > replicates[:, ~leaders].max(axis=1)))


@dataclass(frozen=True, repr=False)
class ConvergenceCurve(Stored):
    """Estimates and intervals on growing subsamples, from `convergence_curve`.

    Attributes
    ----------
    sizes : ndarray of shape (n_sizes,)
        The number of runs in each subsample.
    importances, low, high, ranks : ndarray of shape (n_sizes, n_features)
    top_stability : ndarray of shape (n_sizes,)
        The share of resamples in which the `top` leaders of the largest subsample lead too.
    top : int
    feature_names : ndarray of shape (n_features,)

    Examples
    --------
    >>> from sensest import Kuiper, convergence_curve, datasets
    >>> X, y = datasets.ishigami().sample(1024, random_state=0)
    >>> convergence_curve(Kuiper(), X, y, sizes=[256, 1024], random_state=0).importances.shape
    (2, 4)
    """

    sizes: Array
    importances: Array
    low: Array
    high: Array
    top_stability: Array
    top: int
    feature_names: Array

    @property
    def ranks(self) -> Array:
        return rank_importances(self.importances)

    @property
    def half_widths(self) -> Array:
        """Half the width of the widest interval at each size."""
        return (self.high - self.low).max(axis=1) / 2

    def runs_needed(self, precision: float) -> int:
        """About how many runs would make every interval at most ± `precision`.

        Parameters
        ----------
        precision : float

        Returns
        -------
        int
            By extending the curve's own rate, held between n^(-1/3) and n^(-1/2).
        """
        check_between("precision", precision, 0)
        widths = self.half_widths
        if not np.isfinite(widths[-1]):
            raise ValueError("Some interval is unbounded even on the whole sample. Add runs first.")
        usable = np.isfinite(widths) & (widths > 0)
        rate = 0.5
        if usable.sum() > 1:
            slope = np.polyfit(np.log(self.sizes[usable][-3:]), np.log(widths[usable][-3:]), 1)[0]
            rate = float(np.clip(-slope, 1 / 3, 1 / 2))
        return max(1, int(np.ceil(self.sizes[-1] * (widths[-1] / precision) ** (1 / rate))))

    def __repr__(self) -> str:
        columns = {"runs": self.sizes, "half_width": self.half_widths}
        return repr(Summary(columns | {f"top_{self.top}_stability": self.top_stability}))


class _FirstUnits(Resamples):
    """The plan's units themselves, as one resample."""

    def __getitem__(self, span: slice) -> "_FirstUnits":
        return self

    def __iter__(self) -> Iterator[Array]:
        yield np.arange(self.plan.n_units)


def _check_sizes(sizes: Sequence[int] | None, n_units: int) -> list[int]:
    if sizes is None:
        halvings = (n_units >> step for step in range(1, _MOST_SIZES))
        return sorted({n_units, *(size for size in halvings if size >= _FEWEST_UNITS)})
    listed = list(sizes) if np.iterable(sizes) else []
    if not listed or not all(is_integer(s) and _FEWEST_TO_HALVE <= s <= n_units for s in listed):
        allowed = f"None, or a list of integers from {_FEWEST_TO_HALVE} to {n_units}"
        raise bad_option("sizes", sizes, allowed)
    return sorted(set(map(int, listed)))


#: A subsample's number of runs, what can resample it, its estimates, and the plan for that.
_Subsample = tuple[int, FittedMeasure, Estimates, ResamplingPlan]


def _row_subsamples(
    whole: FittedMeasure, plan: ResamplingPlan, order: Array, sizes: Sequence[int] | None
) -> Iterator[_Subsample]:
    """Refit to the first rows, or groups of rows, in `order`."""
    template, data = whole.template()
    totals = np.cumsum(np.ones_like(order) if plan.groups is None else plan.groups.sizes[order])
    counts = 1 + np.searchsorted(totals, _check_sizes(sizes, int(totals[-1])))
    for count in np.unique(counts.clip(min=min(_FEWEST_TO_HALVE, len(order)))).tolist():
        fitted, units = whole, order[:count]
        if count < len(order):
            rows = units if plan.groups is None else plan.groups.rows_of(units)
            with collect_warnings():
                fitted = FittedMeasure(template, data.take_rows(rows))
        own_plan = replace(fitted.plan(), replace=plan.replace)
        yield totals[count - 1], fitted, fitted.estimates, own_plan


def _first_base_points(
    whole: FittedMeasure, plan: ResamplingPlan, sizes: Sequence[int] | None, n_jobs: int | None
) -> Iterator[_Subsample]:
    runs_per_unit = getattr(whole.measure, "n_evaluations_", plan.n_units) // plan.n_units
    for size in _check_sizes(sizes, plan.n_units):
        fold_size = max(1, plan.fold_size * size // plan.n_units)
        part = replace(plan, n_units=size, fold_size=fold_size, refits=False)
        estimates = whole.estimates
        if size < plan.n_units:
            estimates = whole.replicate(_FirstUnits(part, np.zeros(1)), n_jobs, 0).first()
        yield size * runs_per_unit, whole, estimates, part


def growing_samples(
    whole: FittedMeasure,
    sizes: Sequence[int] | None,
    shuffle: bool,
    n_resamples: int,
    level: float,
    method: str,
    rng: np.random.Generator,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> tuple[list[int], list[tuple[FittedMeasure, Resampled]]]:
    """Each subsample's number of runs; and its fit, with the replicates of every output."""
    plan, basic = plan_for(whole, method)
    if plan.unit == "simulation":
        raise ValueError("This measure has its course in history_. ProbabilityDisplay draws it.")
    order = rng.permutation(plan.n_units) if shuffle else np.arange(plan.n_units)
    if plan.unit == "row":
        parts = _row_subsamples(whole, plan, order, sizes)
    else:
        parts = _first_base_points(whole, plan, sizes, n_jobs)
    runs, steps = [], []
    for count, fitted, estimates, part in parts:
        replicates = fitted.replicate(draw_resamples(part, n_resamples, rng), n_jobs, verbose)
        runs.append(count)
        steps.append((fitted, Resampled(estimates, replicates, part, level, basic)))
    return runs, steps


def convergence_curve(
    estimator: Any,
    X: Any = None,
    y: Any = None,
    *,
    sample_weight: Any = None,
    groups: Any = None,
    sizes: Sequence[int] | None = None,
    top: int = 3,
    shuffle: bool = True,
    n_resamples: int = 100,
    confidence_level: float = 0.95,
    method: str = "auto",
    n_jobs: int | None = None,
    verbose: int = 0,
    random_state: Seed = None,
) -> ConvergenceCurve:
    """Estimates and intervals over growing subsamples, to see whether there were enough runs.

    Parameters
    ----------
    estimator : measure or pipeline
        A model-based measure is run once, and its first base points are the subsamples. With
        ``model="auto"``, it is fitted to ever more of the table's rows.
    X, y : array-like, optional
        Whatever the measure's `fit` takes.
    sample_weight, groups : array-like of shape (n_samples,), optional
        As for a given-data measure's `fit`. A subsample takes whole groups, until it has its size.
    sizes : list of int, optional
        Numbers of rows or base points. By default all of them, halved up to five times.
    top : int, default=3
        How many leaders `top_stability` follows.
    shuffle : bool, default=True
        Take rows in random order. Pass False to keep a quasi-random sample's order.
    n_resamples : int, default=100
    confidence_level : float, default=0.95
    method : {"auto", "basic"}, default="auto"
        As for `Bootstrap`.
    n_jobs : int, optional
    verbose : int, default=0
        1 shows a progress bar for each size.
    random_state : None, int, RandomState or Generator

    Returns
    -------
    ConvergenceCurve

    Examples
    --------
    >>> from sensest import Kuiper, convergence_curve, datasets
    >>> X, y = datasets.ishigami().sample(2048, random_state=0)
    >>> curve = convergence_curve(Kuiper(), X, y, random_state=0)
    >>> curve.sizes
    array([  64,  128,  256,  512, 1024, 2048])
    >>> bool(curve.top_stability[-1] > 0.95), curve.runs_needed(0.01) > 2048
    (True, True)
    """
    check_integer("top", top, 1)
    check_draws("n_resamples", n_resamples, 2)
    check_between("confidence_level", confidence_level, 0, 1)
    check_choice("method", method, INTERVAL_METHODS)
    check_workers(n_jobs, verbose)
    rng = as_generator(random_state)
    whole = FittedMeasure(estimator, FitArguments.read(estimator, X, y, sample_weight, groups))
    draws = n_resamples, confidence_level, method, rng, n_jobs, verbose
    runs, by_output = growing_samples(whole, sizes, shuffle, *draws)
    steps = [resampled.averaged(fitted) for fitted, resampled in by_output]
    importances = np.array([step.estimates.indices["importances"] for step in steps])
    low, high = np.moveaxis(np.array([step.interval("importances") for step in steps]), 1, 0)
    stability = [
        top_stability(importances[-1], step.replicates.indices["importances"], top)
        for step in steps
    ]
    top = min(top, whole.n_measured)
    return ConvergenceCurve(
        np.array(runs), importances, low, high, np.array(stability), top, whole.labels
    )


class RankAgreement(NamedTuple):
    """Two correlations between rankings, each 1 for the same order.

    Attributes
    ----------
    spearman : float
        Counts all ranks alike.
    savage : float
        The correlation of Savage scores, which mostly counts the top ranks.

    Examples
    --------
    >>> from sensest import rank_agreement
    >>> spearman, savage = rank_agreement([3, 2, 1], [30, 20, 10])
    """

    spearman: float
    savage: float

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        return reduce_by_name(self, protocol)


def _savage_scores(importances: Array) -> Array:
    """1/r + 1/(r + 1) + ... + 1/k for rank r, averaged over a tie."""
    scores = np.cumsum(1 / np.arange(len(importances), 0, -1))
    totals = np.concatenate([[0], scores.cumsum()])
    first, last = (rankdata(importances, method).astype(int) for method in ("min", "max"))
    return (totals[last] - totals[first - 1]) / (last - first + 1)


def rank_agreement(a: Any, b: Any) -> RankAgreement:
    """Compare two rankings of the same inputs.

    Parameters
    ----------
    a, b : fitted measure, or array-like of shape (n_features,)
        Importances, where larger is more important.

    Returns
    -------
    RankAgreement
        With `spearman` and `savage`. Both are NaN if either side ranks all inputs alike.

    Examples
    --------
    Swapping the last two of five inputs costs less than swapping the first two:

    >>> from sensest import rank_agreement
    >>> round(rank_agreement([5, 4, 3, 2, 1], [5, 4, 3, 1, 2]).savage, 2)
    0.98
    >>> round(rank_agreement([5, 4, 3, 2, 1], [4, 5, 3, 2, 1]).savage, 2)
    0.63
    """
    sides = [np.asarray(getattr(side, "importances_", side)) for side in (a, b)]
    if any(v.ndim != 1 or v.dtype.kind not in "iuf" or np.isnan(v).any() for v in sides):
        raise ValueError("Pass two fitted measures, or two 1-D arrays of importances without NaN.")
    names = []
    for side in (a, b):
        if hasattr(side, "feature_names_in_"):
            names.append(list(side.feature_names_in_))
        elif hasattr(side, "iloc") and side.index.dtype.kind not in "iu":
            names.append(list(side.index))
    if len(sides[0]) != len(sides[1]) or (len(names) == 2 and names[0] != names[1]):
        raise ValueError(
            f"The rankings are not of the same inputs in the same order (they have {len(sides[0])} "
            f"and {len(sides[1])}). Fit both measures to the same columns."
        )
    if any(len(np.unique(side)) < 2 for side in sides):
        return RankAgreement(np.nan, np.nan)
    spearman = np.corrcoef([rankdata(side) for side in sides])[0, 1]
    savage = np.corrcoef([_savage_scores(side) for side in sides])[0, 1]
    return RankAgreement(float(spearman), float(savage))
