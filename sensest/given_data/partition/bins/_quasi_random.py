"""Recognise rows that are spread more evenly than random ones, and measure what noise is left.

How much is left depends on the model: next to none for a smooth one, and all of it for a noisy one.
So it is read from each input's own bins. A second difference over neighbouring bins cancels the
input's effect, and keeps the noise.
"""

import math
from functools import lru_cache
from itertools import combinations, islice

import numpy as np
from scipy.special import chdtr

from ....core import Array, Partition, Table, Variable
from ._cutting import partition, untied_edges

# Any box of a quasi-random sample is one too, so a slice of this many rows tells enough.
_SLICE_ROWS = 1500
# Three pairs of columns are enough from about 100 rows, and cost a fraction of a fit.
_MOST_SCANNED, _MOST_COMPARED = 12, 3
# A false alarm costs little: the noise is then measured, and found to be that of random rows.
_LEVEL = 0.001
# Overlapping differences of two-by-two squares have 1 / 1.5² as many degrees of freedom as cells.
_OVERLAP = 2.25
# In smaller cells any sample's counts look random; a grid needs four cells a side.
_ROWS_PER_CELL, _FEWEST_ROWS = 4, 64
# Cells of y: as wide as delta's smoothing, and as narrow as the rows of a bin lie apart.
_SMOOTH_CELLS, _SHARP_CELLS = 8, 64
# These put the roughness of random rows within 2%.
_SHUFFLES = 24


def _is_continuous(table: Table, column: int) -> bool:
    values = np.sort(table.column(column)[:: 1 + table.n_rows // 64])
    return column not in table.recoded and bool((values[1:] > values[:-1]).mean() > 0.9)


def is_quasi_random(table: Table) -> bool:
    """Whether counts in a grid over pairs of columns vary far less than a multinomial's."""
    if (n := table.n_rows) < _FEWEST_ROWS:
        return False
    usable = (j for j in range(min(table.n_columns, _MOST_SCANNED)) if _is_continuous(table, j))
    numbers = list(islice(usable, _MOST_COMPARED))
    columns = [table.column(j) for j in numbers]
    if len(columns) < 2:
        return False
    if n > 2 * _SLICE_ROWS:
        share = max(_SLICE_ROWS / n, 1e-3)
        limit = np.nanquantile(columns[0][:: 1 + n // 5003], share)
        inside = np.flatnonzero(columns[0] <= limit)
        if (n := len(inside)) < _FEWEST_ROWS:
            return False
        columns = [column[inside] for column in columns]
    ranks = np.empty((len(columns), n), dtype=np.intp)
    known = table.orders if n == table.n_rows else None
    for row, j, column in zip(ranks, numbers, columns, strict=True):
        row[np.argsort(column) if known is None else known[j]] = np.arange(n)
    side = math.isqrt(n // _ROWS_PER_CELL)
    pairs = [
        np.bincount(a * side + b, minlength=side**2) for a, b in combinations(ranks * side // n, 2)
    ]
    counts = np.reshape(pairs, (-1, side, side))
    expected = counts.sum(axis=2, keepdims=True) * counts.sum(axis=1, keepdims=True) / n
    plain, degrees = np.sum((counts - expected) ** 2 / expected, axis=(1, 2)), (side - 1) ** 2
    # These are blind to a smooth dependence between the columns.
    contrasts = np.sum(np.diff(np.diff(counts, axis=1), axis=2) ** 2, axis=(1, 2)) / (
        4 * n / side**2
    )
    # Each pair is tried alone too, since some of a Sobol' sequence's are far from even.
    tests = [(degrees, plain), (degrees / _OVERLAP, contrasts / _OVERLAP)]
    return any(min(chdtr(d, x).min(), chdtr(d * len(x), x.sum())) < _LEVEL for d, x in tests)


class NoiseMeter:
    """The noise in the bins of quasi-random rows, as a share of that of random rows."""

    def __init__(self, y: Variable) -> None:
        self._y = y
        self._cells: dict[int, tuple[Array, int]] = {}
        self._chance: dict[int, float] = {}

    def _profiles(self, bins: Partition, n_cells: int) -> Array:
        """Each bin's CDF at a few values of y, or its frequencies of the classes."""
        if n_cells not in self._cells:
            cells = partition(self._y, n_cells)
            self._cells[n_cells] = cells.labels(), len(cells)
        shares = bins.count(*self._cells[n_cells]) / bins.masses[:, None]
        return shares if self._y.categorical else shares.cumsum(axis=1)

    def variance_share(self, bins: Partition) -> float:
        """For the variance of a smooth feature of y."""
        if not _applies(bins):
            return 1.0
        profiles = self._profiles(bins, _SMOOTH_CELLS)
        sizes = self._y.effective_size / (bins.noise_ratios + 1)
        variances = profiles * (1 - profiles) / np.maximum(sizes - 1, 1)[:, None]
        expected = np.sum(variances[:-2] + 4 * variances[1:-1] + variances[2:])
        found = np.sum(np.diff(profiles, 2, axis=0) ** 2)
        return float(found / expected) if found < expected else 1.0

    def _roughness(self, bins: Partition) -> float:
        return float(np.ptp(np.diff(self._profiles(bins, _SHARP_CELLS), 2, axis=0), axis=1).mean())

    def _simulate(self, n_bins: int) -> float:
        y, rng = self._y, np.random.default_rng(self._y.size)
        orders = (y.order[rng.permutation(y.size)] for _ in range(_SHUFFLES))
        shuffled = (
            Partition(order, untied_edges(y.size, n_bins), weights=y.weights) for order in orders
        )
        return float(np.mean([self._roughness(bins) for bins in shuffled]))

    def range_share(self, bins: Partition) -> float:
        """For the largest gap between two CDFs, which finer detail keeps higher."""
        if not _applies(bins):
            return 1.0
        if (count := len(bins)) not in self._chance:
            plain = self._y.ties is None and self._y.weights is None
            self._chance[count] = (
                _untied_roughness(self._y.size, count) if plain else self._simulate(count)
            )
        return self._roughness(bins) / self._chance[count] if self._chance[count] else 1.0


def _applies(bins: Partition) -> bool:
    return bins.source is not None and bins.source.sampling.quasi_random and len(bins) > 3


@lru_cache(maxsize=64)
def _untied_roughness(n: int, n_bins: int) -> float:
    return NoiseMeter(Variable(np.arange(float(n))))._simulate(n_bins)
