"""Accumulated local effects of a fitted model (Apley and Zhu 2020)."""

from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtri

from ..core import (
    Array,
    Sampling,
    Seed,
    Table,
    as_container,
    as_generator,
    check_between,
    check_integer,
    count_table_rows,
    take_rows,
)
from ._curve import EffectCurve, chosen_columns, mean_errors, one_or_many
from ._probe import Probe, as_function, some_rows

# Layout: as many categories as an eye can follow. Rarer ones are left out.
_MOST_LEVELS = 40


def _similar_levels(table: Table, j: int) -> Array:
    """The commonest levels, lined up so that neighbours are alike in the other columns."""
    x = table.column(j)
    levels, counts = np.unique(x[~np.isnan(x)], return_counts=True)
    levels = levels[np.sort(np.argsort(-counts, kind="stable")[:_MOST_LEVELS])]
    others = [v for i, v in enumerate(table.variables()) if i != j]
    if len(levels) <= 2 or not others:
        return levels
    scores = np.array([ndtri(other.with_gaps_as_a_value().midranks()) for other in others])
    means = np.array([scores[:, x == level].mean(axis=1) for level in levels])
    places = np.linalg.svd(means - means.mean(axis=0), full_matrices=False)[0][:, 0]
    return levels[np.argsort(places * np.sign(places[0]), kind="stable")]


def _steps(table: Table, j: int, n_bins: int) -> tuple[Array, Array, list[Array]]:
    """The grid; each row's place along it, or NaN; and the rows behind each step."""
    x = np.asarray(table.column(j), dtype=float)
    if table.levels(j) is not None:
        grid = _similar_levels(table, j)
        places = np.full(len(x), np.nan)
        for place, level in enumerate(grid):
            places[x == level] = place
    else:
        grid = np.unique(present := x[np.isfinite(x)])
        if len(grid) > n_bins + 1:
            grid = np.unique(np.quantile(present, np.linspace(0, 1, n_bins + 1), method="nearest"))
        places = np.interp(x, grid, np.arange(len(grid))) if len(grid) else x
    steps = range(len(grid) - 1)
    return grid, places, [np.flatnonzero((step <= places) & (places <= step + 1)) for step in steps]


def accumulated_curve(probe: Probe, j: int, n_bins: int, level: float) -> EffectCurve:
    table, weights, groups = probe.table, probe.weights, probe.sampling.groups
    x, units = table.column(j), np.arange(len(probe)) if groups is None else groups.codes
    grid, places, members = _steps(table, j, n_bins)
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
    return EffectCurve(
        table.labels[j], grid, mean, low, high, counts[order], names, "accumulated", is_categorical
    )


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
) -> dict[str, EffectCurve]:
    """How a fitted model's output moves with each input, with the others as they are in X.

    Each row is moved only to the two ends of its own bin, and the mean changes are summed along the
    input. So a curve holds no effect of correlated inputs, and the model sees no row far from X.
    The curves have mean 0 over the rows. Their bands are for the choice of rows, not for the
    model's error.

    Parameters
    ----------
    model : fitted estimator or callable
    X : array-like or data frame of shape (n_samples, n_features)
        Of any dtype that the model takes. A gap gets a point of its own.
    features : list of names or numbers, optional
        By default all.
    n_bins : int, default=20
    response_method : {"auto", "predict_proba", "decision_function", "predict"}
        "auto" takes the first of these that a classifier has.
    confidence_level : float, default=0.95
    max_samples : int or None, default=10000
        Of more rows, so many are drawn.
    random_state : None, int, RandomState or Generator, default=0

    Returns
    -------
    dict of EffectCurve
        By feature name.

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
    return {
        probe.table.labels[j]: accumulated_curve(probe, j, n_bins, confidence_level)
        for j in chosen_columns(probe.table, features)
    }
