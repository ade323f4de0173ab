"""Measure what noise is left in rows that are spread more evenly than random ones.

How much is left depends on the model: next to none for a smooth one, and all of it for a noisy one.
So it is read from each input's own bins. A second difference over neighbouring bins cancels the
input's effect, and keeps the noise.
"""

from functools import lru_cache

import numpy as np

from ....core import Array, Partition, Variable
from ._cutting import partition, untied_edges

# Cells of y: as wide as delta's smoothing, and as narrow as the rows of a bin lie apart.
_SMOOTH_CELLS, _SHARP_CELLS = 8, 64
# These put the roughness of random rows within 2%.
_SHUFFLES = 24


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
