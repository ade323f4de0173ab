"""The points along a column between which accumulated effects move the rows."""

import numpy as np
from scipy.special import ndtri

from ..core import Array, Table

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
