"""Second-order accumulated local effects of two columns (Apley and Zhu 2020)."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import stats
from scipy.ndimage import distance_transform_edt

from ..core import Array, Stored
from ._curve import mean_errors, one_or_many
from ._grids import steps_along
from ._probe import Probe

# A judgement: bins are made so wide that independent columns have so many rows in a cell.
_ROWS_PER_CELL = 10
# Draws of the cells' errors. They give a standard error to within a twentieth.
_DRAWS = 200


@dataclass(frozen=True, repr=False)
class EffectSurface(Stored):
    """What two inputs do together beyond their own curves, from `accumulated_effects`.

    Attributes
    ----------
    features : (str, str)
    grids : (ndarray, ndarray)
        Numbers, dates or labels. Rows with a gap in either input are left out.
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
        if len(rows := rows[usable]):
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
    cells = {
        (i, j): both
        for (i, first), (j, second) in product(*map(enumerate, members))
        if len(both := np.intersect1d(first, second, assume_unique=True))
    }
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
