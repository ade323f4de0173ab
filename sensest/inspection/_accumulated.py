"""Accumulated local effects of a fitted model (Apley and Zhu 2020)."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from scipy import stats
from scipy.ndimage import distance_transform_edt
from scipy.special import ndtri

from ..core import (
    Array,
    Sampling,
    Seed,
    Stored,
    Table,
    as_container,
    as_generator,
    bad_option,
    check_between,
    check_integer,
    count_table_rows,
    is_ignored,
    mean_errors,
    note,
    read_any_table,
    refuse_chosen_runs,
    some_rows,
    take_rows,
    warn,
)
from ._curve import EffectCurve, chosen_columns, one_or_many
from ._probe import Probe, as_function

# A curve of a model's only input has the range of the predictions, but for rounding.
_ROUNDING = 1 + 1e-6
# A curve that loses a smaller share of the rows has lost only its tails.
_FEW_ROWS = 0.1
# A curve has as many categories as an eye can follow. Rarer ones are left out.
_MOST_LEVELS = 40
# The bins of a pair are made so wide that independent columns have so many rows in a cell.
_ROWS_PER_CELL = 10
# Draws of the cells' errors. They give a standard error to within a twentieth.
_DRAWS = 200


def _similar_levels(table: Table, j: int) -> Array:
    """The commonest levels, lined up so that neighbours are alike in the other columns."""
    x = table.column(j)
    levels, counts = np.unique(x[~np.isnan(x)], return_counts=True)
    levels = levels[np.sort(np.argsort(-counts, kind="stable")[:_MOST_LEVELS])]
    others = [v for i, v in enumerate(table.variables()) if i != j]
    if len(levels) <= 2 or not others:
        return levels
    scores = np.array([ndtri(other.with_missing_as_value().midranks()) for other in others])
    means = np.array([scores[:, x == level].mean(axis=1) for level in levels])
    places = np.linalg.svd(means - means.mean(axis=0), full_matrices=False)[0][:, 0]
    return levels[np.argsort(places * np.sign(places[0]), kind="stable")]


def _quantiles(x: Array, n_bins: int) -> Array:
    """A value that would fill several bins is one point, and the other rows share the rest."""
    values, counts = np.unique(x, return_counts=True)
    if len(values) <= n_bins + 1:
        return values
    common = values[counts > max(len(x) / n_bins, 1)]
    levels = np.linspace(0, 1, n_bins + 1 - len(common))
    rest = np.quantile(x[~np.isin(x, common)], levels, method="nearest")
    return np.unique(np.r_[common, rest, values[[0, -1]]])


def steps_along(table: Table, j: int, n_bins: int) -> tuple[Array, Array, list[Array]]:
    """The grid; each row's place along it, or NaN; and the rows behind each step."""
    x = np.asarray(table.column(j), dtype=float)
    if table.levels(j) is not None:
        grid = _similar_levels(table, j)
        places = np.full(len(x), np.nan)
        for place, level in enumerate(grid):
            places[x == level] = place
    else:
        grid = _quantiles(x[np.isfinite(x)], n_bins)
        places = np.interp(x, grid, np.arange(len(grid))) if len(grid) else x
    steps = range(len(grid) - 1)
    return grid, places, [np.flatnonzero((step <= places) & (places <= step + 1)) for step in steps]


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
    missing = np.flatnonzero(np.isnan(x))
    has_missing = len(missing) > 0 and len(grid) > 0
    if has_missing:
        swaps.append(
            (missing, np.random.default_rng(0).choice(np.flatnonzero(present), len(missing)))
        )
    changes = list(probe.changes([j], swaps)) if swaps else []
    steps = [high - low for low, high in zip(changes[::2], changes[1::2], strict=False)]
    found = []
    for rows, step in zip(members, steps, strict=True):
        found.append(_mean_step(probe, j, step, weights[rows], units[rows]))
    if has_missing:  # This is a step from the values of other rows, less their own effects.
        known = np.reshape([mean for mean, _ in found], (len(members), probe.standard.shape[1]))
        step = at_rows[swaps[-1][1]] @ known - changes[-1]
        found.append(_mean_step(probe, j, step, weights[missing], units[missing]))
        points = np.block([[points, np.zeros((len(grid), 1))], [np.zeros(len(members)), 1]])
        at_rows = np.c_[np.nan_to_num(at_rows), np.isnan(x)]
        grid, counts, present = (
            np.r_[grid, np.nan],
            np.r_[counts, len(missing)],
            present | np.isnan(x),
        )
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
    kept = _widest_possible_range(
        curve, mean, np.ptp(probe.standard, axis=0) * probe.scale.deviations
    )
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


def _widest_possible_range(curve: EffectCurve, mean: Array, ranges: Array) -> Array:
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


@dataclass(frozen=True, repr=False)
class EffectSurface(Stored):
    """What two inputs do together beyond their own curves, from `accumulated_effects`.

    Attributes
    ----------
    features : (str, str)
    grids : (ndarray, ndarray)
        Numbers, dates or labels. Rows that lack either input are left out.
    mean, low, high : ndarray of shape (n_first, n_second) or (n_first, n_second, n_outputs)
        The surface, and its confidence band at each point. NaN where no row lies near.
    counts : ndarray of shape (n_first, n_second)
        The rows that are nearest to each point.
    output_names : ndarray of shape (n_outputs,)

    Examples
    --------
    >>> from sensest import accumulated_effects
    >>> X = [[-1, -1], [-1, 1], [1, -1], [1, 1]]
    >>> accumulated_effects(lambda X: X[:, 0] * (X[:, 1] + 5), X, [(0, 1)])["x0", "x1"].mean.round()
    array([[ 1., -1.],
           [-1.,  1.]])
    """

    features: tuple[str, str]
    grids: tuple[Array, Array]
    mean: Array
    low: Array
    high: Array
    counts: Array
    output_names: Array

    def of_output(self, number: int) -> tuple[Array, ...]:
        """`mean`, `low` and `high` for one output."""
        parts = self.mean, self.low, self.high
        return tuple(part.reshape(*self.counts.shape, -1)[..., number] for part in parts)

    def variance(self, output: int = 0) -> float:
        """Of the surface over the rows."""
        mean = np.nan_to_num(self.of_output(output)[0])
        return float(np.average(mean**2, weights=self.counts))

    def __repr__(self) -> str:
        return f"EffectSurface of {self.features} on {self.counts.shape} points"


def _cell_means(
    probe: Probe, pair: tuple[int, int], holders: list[Array], cells: dict[tuple[int, int], Array]
) -> Array:
    """For each cell, the mean second difference across its corners, and that mean's variance."""
    corners = list(product((0, 1), repeat=2))
    swaps = [
        (rows, np.tile([holders[0][i + up], holders[1][j + right]], (len(rows), 1)))
        for (i, j), rows in cells.items()
        for up, right in corners
    ]
    changes = probe.changes(pair, swaps)
    shape = 2, len(holders[0]) - 1, len(holders[1]) - 1, probe.standard.shape[1]
    moments, failed = np.full(shape, np.nan), []
    for (i, j), rows in cells.items():
        differences = np.sum([(-1) ** sum(corner) * next(changes) for corner in corners], axis=0)
        usable = ~np.isnan(differences).any(axis=1)
        failed.append(~usable)
        rows = rows[usable]
        if len(rows):
            mean, variance, count = mean_errors(differences[usable], probe.weights[rows], rows)
            moments[:, i, j] = mean, variance if count > 1 else mean**2
    probe.report_failures(np.array([np.hstack(failed).mean()]), [pair])
    return moments


def _accumulate(cells: Array, hats: list[Array], members: list[list[Array]]) -> Array:
    """Sum the cells along both axes, and take out each input's own curve and the mean.

    `hats` interpolate the points of each grid at the rows, and `members` are each step's rows.
    """
    surface = np.pad(cells.cumsum(axis=0).cumsum(axis=1), [(1, 0), (1, 0), (0, 0)])
    for own, other in zip(members, hats[::-1], strict=True):
        shares = np.array([other[rows].sum(axis=0) / max(len(rows), 1) for rows in own])
        steps = np.einsum("ij,ijk->ik", shares, np.diff(surface, axis=0))
        surface[1:] -= steps.cumsum(axis=0)[:, None]
        surface = surface.swapaxes(0, 1)
    return surface - np.tensordot(hats[0].T @ hats[1] / len(hats[0]), surface)


def accumulated_surface(
    probe: Probe, pair: tuple[int, int], n_bins: int, level: float
) -> EffectSurface:
    table, names = probe.table, (probe.table.labels[pair[0]], probe.table.labels[pair[1]])
    n_bins = min(n_bins, max(int(np.sqrt(len(probe) / _ROWS_PER_CELL)), 2))
    grids, places, steps = zip(*(steps_along(table, j, n_bins) for j in pair), strict=True)
    whole = np.flatnonzero(~np.isnan(places).any(axis=0))
    if min(map(len, grids)) < 2 or not len(whole):
        raise ValueError(
            f"The pair {names} needs two values of each column, and rows that have both. Leave it "
            "out of features."
        )
    members = [[np.intersect1d(rows, whole) for rows in own] for own in steps]
    cells = {}
    for (i, first), (j, second) in product(*map(enumerate, members)):
        both = np.intersect1d(first, second, assume_unique=True)
        if len(both):
            cells[i, j] = both
    holders = [
        (table.column(j) == grid[:, None]).argmax(1) for j, grid in zip(pair, grids, strict=True)
    ]
    moments = _cell_means(probe, pair, holders, cells)
    empty = np.isnan(moments[0, ..., 0])
    # An empty cell takes after the nearest one that has rows.
    nearest = tuple(distance_transform_edt(empty, return_distances=False, return_indices=True))
    hats = [
        (1 - np.abs(own[whole, None] - np.arange(len(grid)))).clip(min=0)
        for own, grid in zip(places, grids, strict=True)
    ]
    members = [[np.searchsorted(whole, rows) for rows in own] for own in members]
    mean = _accumulate(moments[0][nearest], hats, members)
    white = np.random.default_rng(0).standard_normal((*empty.shape, _DRAWS))
    errors = [
        _accumulate((np.sqrt(variance)[..., None] * white)[nearest], hats, members).std(axis=-1)
        for variance in np.moveaxis(moments[1], -1, 0)
    ]
    reach = stats.norm.ppf((1 + level) / 2) * np.stack(errors, axis=-1)
    around = np.pad(empty, 1, constant_values=True)
    unseen = around[1:, 1:] & around[1:, :-1] & around[:-1, 1:] & around[:-1, :-1]
    # Where the columns are tied, the sum of the cells can pass all that the model predicts.
    mean[unseen[..., None] | (np.abs(mean) > np.ptp(probe.standard, axis=0))] = np.nan
    counts = np.zeros(unseen.shape, dtype=int)
    np.add.at(counts, tuple(own[whole].round().astype(int) for own in places), 1)
    orders = [np.argsort(grid, kind="stable") for grid in grids]
    first, second = (table.decode(j, np.sort(grid)) for j, grid in zip(pair, grids, strict=True))
    mean, low, high = (
        one_or_many(part[np.ix_(*orders)] * probe.scale.deviations)
        for part in (mean, mean - reach, mean + reach)
    )
    return EffectSurface(
        names, (first, second), mean, low, high, counts[np.ix_(*orders)], probe.output_names
    )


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
        Of any dtype that the model takes. Missing values get a point of their own.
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

    See Also
    --------
    main_effects : The mean of y given each input, from a table alone.

    References
    ----------
    Apley, D. W. and Zhu, J. (2020). Visualizing the effects of predictor variables in black box
    supervised learning models. Journal of the Royal Statistical Society B 82, 1059-1086.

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
    refuse_chosen_runs(read_any_table(X))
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
