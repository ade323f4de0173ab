"""Accumulated local effects of a fitted model (Apley and Zhu 2020)."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from ..core import (
    Array,
    Sampling,
    Seed,
    Table,
    as_container,
    as_generator,
    bad_option,
    check_between,
    check_integer,
    count_table_rows,
    is_ignored,
    note,
    take_rows,
    warn,
)
from ._curve import EffectCurve, chosen_columns, mean_errors, one_or_many
from ._grids import steps_along
from ._probe import Probe, as_function, some_rows
from ._surface import accumulated_surface

# A curve of a model's only input has the range of the predictions, but for rounding.
_ROUNDING = 1 + 1e-6
# A judgement: a curve that loses a smaller share of the rows has lost only its tails.
_FEW_ROWS = 0.1


def accumulated_curve(probe: Probe, j: int, n_bins: int, level: float) -> EffectCurve:
    """The whole sum of the steps, however far it leads."""
    return _curve_and_range(probe, j, n_bins, level)[0]


def _curve_and_range(probe: Probe, j: int, n_bins: int, level: float) -> tuple[EffectCurve, Array]:
    """The range is that of each output, over the rows of X and the rows that were moved."""
    table, weights, groups = probe.table, probe.weights, probe.sampling.groups
    x, units = table.column(j), np.arange(len(probe)) if groups is None else groups.codes
    grid, places, members = steps_along(table, j, n_bins)
    holders, present = [int(np.argmax(x == value)) for value in grid], ~np.isnan(places)
    # The curve is linear in the mean steps: `points` sums them, and `at_rows` does so for each row.
    points = np.tri(len(grid), len(members), -1)
    at_rows = (places[:, None] - np.arange(len(members))).clip(0, 1)
    swaps = [
        (rows, np.full(len(rows), holders[step + end]))
        for step, rows in enumerate(members)
        for end in (0, 1)
    ]
    counts = np.bincount(np.round(places[present]).astype(int), minlength=len(grid))
    if has_gaps := bool((gaps := np.flatnonzero(np.isnan(x))).size and len(grid)):
        swaps.append((gaps, np.random.default_rng(0).choice(np.flatnonzero(present), len(gaps))))
    changes = list(probe.changes([j], swaps)) if swaps else []
    steps = [high - low for low, high in zip(changes[::2], changes[1::2], strict=False)]
    found = []
    for rows, step in zip(members, steps, strict=True):
        found.append(_mean_step(probe, j, step, weights[rows], units[rows]))
    if has_gaps:  # a step from the values that other rows have, less their own effects
        known = np.reshape([mean for mean, _ in found], (len(members), probe.standard.shape[1]))
        step = at_rows[swaps[-1][1]] @ known - changes[-1]
        found.append(_mean_step(probe, j, step, weights[gaps], units[gaps]))
        points = np.block([[points, np.zeros((len(grid), 1))], [np.zeros(len(members)), 1]])
        at_rows = np.c_[np.nan_to_num(at_rows), np.isnan(x)]
        grid, counts, present = np.r_[grid, np.nan], np.r_[counts, len(gaps)], present | np.isnan(x)
    if not len(grid):
        grid, counts, points = np.array([np.nan]), np.array([len(x)]), np.zeros((1, 0))
    if present.any():
        points = points - np.average(at_rows[present], axis=0, weights=weights[present])
    moments: Array = np.reshape(found, (-1, 2, probe.standard.shape[1]))
    means, variances = moments[:, 0], moments[:, 1]
    mean, reach = points @ means, stats.norm.ppf((1 + level) / 2) * np.sqrt(points**2 @ variances)
    curves = one_or_many(np.array([mean, mean - reach, mean + reach]) * probe.scale.deviations)
    order, is_categorical = np.argsort(grid, kind="stable"), table.levels(j) is not None
    (mean, low, high), grid, names = (
        curves[:, order],
        table.decode(j, grid[order]),
        probe.output_names,
    )
    moved = (probe.standard[rows] + own for (rows, _), own in zip(swaps, changes, strict=True))
    seen = np.vstack([probe.standard, *moved])
    curve = EffectCurve(
        table.labels[j], grid, mean, low, high, counts[order], names, "accumulated", is_categorical
    )
    return curve, (np.nanmax(seen, axis=0) - np.nanmin(seen, axis=0)) * probe.scale.deviations


def _possible_curve(probe: Probe, j: int, n_bins: int, level: float) -> EffectCurve:
    """Each step is taken by other rows, so their sum can pass any change that a row can have."""
    curve, ranges = _curve_and_range(probe, j, n_bins, level)
    mean, low, high = (v.reshape(len(v), -1) for v in (curve.mean, curve.low, curve.high))
    spans = np.ptp(mean, axis=0)
    if (spans <= ranges * _ROUNDING).all() or is_ignored("tied_column"):
        return curve
    if (low.max(axis=0) - high.min(axis=0) <= ranges).all():  # The excess is sampling error.
        shift = one_or_many(mean * (1 - ranges / np.maximum(spans, ranges).clip(min=1e-300)))
        return replace(
            curve, mean=curve.mean - shift, low=curve.low - shift, high=curve.high - shift
        )
    kept = _fullest_stretch(curve, mean, np.ptp(probe.standard, axis=0) * probe.scale.deviations)
    is_much = curve.counts[kept].sum() < (1 - _FEW_ROWS) * curve.counts.sum()
    announce = warn if is_much else note
    announce(
        "tied_column",
        f"{curve.feature!r} cannot cross its range while the other columns stay as they are: its "
        "steps add up to more than the model's predictions differ. The curve is cut to the "
        f"{len(kept)} of {len(mean)} points over which they do not. Use main_effects on the "
        "predictions to see it together with the columns that go with it.",
        "corrected",
        columns=[curve.feature],
    )
    centre = np.average(curve.mean[kept], axis=0, weights=curve.counts[kept]) if is_much else 0
    parts = {name: getattr(curve, name)[kept] - centre for name in ("mean", "low", "high")}
    return replace(curve, grid=curve.grid[kept], counts=curve.counts[kept], **parts)


def _fullest_stretch(curve: EffectCurve, mean: Array, ranges: Array) -> Array:
    """The neighbouring points with most rows over which each output stays within its range."""
    order = np.arange(len(mean))
    if curve.is_categorical:
        order = np.argsort(mean[:, np.argmax(np.ptp(mean, axis=0) - ranges)], kind="stable")
    stretches = []
    for start in range(len(order)):
        ahead = mean[order[start:]]
        fits = (np.maximum.accumulate(ahead) - np.minimum.accumulate(ahead) <= ranges).all(axis=1)
        stretches.append(order[start:][fits])
    return np.sort(max(stretches, key=lambda points: curve.counts[points].sum()))


def _chosen(table: Table, features: Any) -> list[list[int]]:
    """Each feature's one or two columns."""
    listed = list(features) if isinstance(features, list | tuple) else []
    if not any(isinstance(each, list | tuple) for each in listed):
        return [[j] for j in chosen_columns(table, features)]
    chosen = [chosen_columns(table, each) for each in listed]
    if any(len(own) not in (1, 2) or len(set(own)) < len(own) for own in chosen):
        raise bad_option("features", features, "a list of columns, and pairs of different columns")
    return chosen


def _mean_step(
    probe: Probe, j: int, step: Array, weights: Array, units: Array
) -> tuple[Array, Array]:
    usable = ~np.isnan(step).any(axis=1)
    probe.report_failures(np.array([1 - usable.mean()]), [[j]])
    mean, variance, count = mean_errors(step[usable], weights[usable], units[usable])
    return mean, variance if count > 1 else mean**2


def accumulated_effects(
    model: Any,
    X: Any,
    features: Any = None,
    *,
    n_bins: int = 20,
    response_method: str = "auto",
    confidence_level: float = 0.95,
    max_samples: int | None = 10_000,
    random_state: Seed = 0,
) -> dict[Any, Any]:
    """How a fitted model's output moves with each input, with the others as they are in X.

    Each row is moved only to the two ends of its own bin, and the mean changes are summed along the
    input. So a curve holds no effect of correlated inputs, and the model sees no row far from X.
    The curves have mean 0 over the rows. Their bands are for the choice of rows, not for the
    model's error. A curve that would pass all that the model predicts is cut short.

    Parameters
    ----------
    model : fitted estimator or callable
    X : array-like or data frame of shape (n_samples, n_features)
        Of any dtype that the model takes. A gap gets a point of its own.
    features : list of names, numbers or pairs of them, optional
        By default each column. A pair gives what the two do together, beyond their own curves.
    n_bins : int, default=20
    response_method : {"auto", "predict_proba", "decision_function", "predict"}
        "auto" takes the first of these that a classifier has.
    confidence_level : float, default=0.95
    max_samples : int or None, default=10000
        Of more rows, so many are drawn.
    random_state : None, int, RandomState or Generator, default=0

    Returns
    -------
    dict of EffectCurve or EffectSurface
        By feature name, or by a pair of names.

    Examples
    --------
    >>> import numpy as np
    >>> from sensest import accumulated_effects
    >>> X = np.random.default_rng(0).normal(size=(500, 2)).cumsum(axis=1)
    >>> curve = accumulated_effects(lambda X: 3 * X[:, 0] - X[:, 1], X, n_bins=3)["x1"]
    >>> np.diff(curve.mean) / np.diff(curve.grid)
    array([-1., -1., -1.])
    """
    check_integer("n_bins", n_bins, 1)
    check_integer("max_samples", max_samples, 2, also=[None])
    check_between("confidence_level", confidence_level, 0, 1)
    X = as_container(X)
    rows = some_rows(count_table_rows(X), max_samples, as_generator(random_state))
    probe = Probe.of(as_function(model, response_method), take_rows(X, rows), Sampling())
    effects: dict[Any, Any] = {}
    for first, *second in _chosen(probe.table, features):
        if second:
            surface = accumulated_surface(probe, (first, second[0]), n_bins, confidence_level)
            effects[surface.features] = surface
        else:
            curve = _possible_curve(probe, first, n_bins, confidence_level)
            effects[curve.feature] = curve
    return effects
