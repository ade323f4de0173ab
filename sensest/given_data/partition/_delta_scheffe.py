"""The default estimator of delta.

By Scheffé's theorem, delta is the joint probability less the product probability of the set where
the joint density is the larger. A smoothed table of ranks finds that set, and the unsmoothed table
measures it, so smoothing does not flatten the answer. docs/measures/delta.md has the reasoning.
"""

from functools import lru_cache

import numpy as np

from ...core import Array, Partition, Score, Variable, spans
from ._base import bin_score
from ._binning import partition, usual_bins, with_parity

_WIDEST_BANDWIDTH, _MOST_BANDWIDTHS = 0.32, 6
# The next three are in units of the low estimate's noise, about 1 / sqrt(n).
_SHARPNESS = 2.0  # how strongly the best bandwidths outweigh the others
_CHANCE_GAIN = 0.9  # what choosing among bandwidths gains on pure noise
_NOISE_DEVIATION = 0.5  # the standard deviation of the low estimate on pure noise
_GAP_PENALTY = 0.25  # prefers bandwidths whose two estimates agree
# 1 would allow for noise alone. At the best bandwidth, smoothing loses half as much again on a
# smooth density, and more on a peaked one.
_GAP_WEIGHT = 1.75
_CACHED_CELLS = 200_000


def grid(variable: Variable) -> Partition:
    """Both axes are cut alike, which makes the estimate symmetric in x and y."""
    count = with_parity(16 * variable.size**0.16, variable.size)
    return partition(variable, count, most_levels=count)


@lru_cache(maxsize=32)
def _kernels(sizes_bytes: bytes) -> Array:
    """Smoothers of shape (cell, bandwidth, source cell), on the scale of an unsmoothed count."""
    sizes = np.frombuffer(sizes_bytes, dtype=np.intp)
    shares = sizes / sizes.sum()
    middles = shares.cumsum() - shares / 2
    # The narrowest leaves a typical cell as it is, which an input that determines y calls for.
    narrowest = max(np.median(shares), 1 / 512) / 4
    n_bandwidths = min(len(sizes) - 1, _MOST_BANDWIDTHS)
    bandwidths = np.geomspace(narrowest, _WIDEST_BANDWIDTH, n_bandwidths)[:, None]
    # Mirror images at both ends, or the corners would look emptier than they are.
    exponents = [
        (middles[:, None, None] - image) / bandwidths for image in (middles, -middles, 2 - middles)
    ]
    weights = np.exp(-np.minimum(np.square(exponents) / 2, 50)).sum(axis=0)
    # The margins are fixed, so a point also lowers the rest of its row and column.
    weights = weights / (weights @ shares)[..., None] - 1
    own = np.maximum(np.einsum("ibi->ib", weights), 1e-9)
    weights *= ((1 - shares)[:, None] / own)[..., None]
    return weights.astype(np.float32)


def _smooth_rows(table: Array, cells: Partition, rows: slice) -> Array:
    """Some rows of the table at each bandwidth, as (row, bandwidth, column)."""
    if not cells.ordered:
        return table[rows, None].copy()
    kernels = _kernels(cells.sizes.tobytes())[rows]
    return (kernels.reshape(-1, len(cells)) @ table).reshape(*kernels.shape[:2], -1)


def _noise_scale(cells: Partition) -> float:
    """The largest standard deviation of a ±1 contrast: below 1 if one cell holds most rows."""
    largest = max(cells.shares.max(), 0.5)
    return float(2 * np.sqrt(largest * (1 - largest)))


class ScheffeDelta:
    """An output, prepared for the default estimator."""

    def __init__(self, y: Variable) -> None:
        self._cells = cells = grid(y)
        self._labels = cells.labels()
        self._smoother = None
        if cells.ordered and len(cells) > 1:
            self._smoother = _kernels(cells.sizes.tobytes()).T.reshape(len(cells), -1)

    def _estimates(self, bins: Partition) -> tuple[Array, Array]:
        """The low and high estimates, by bin of x and pair of bandwidths."""
        n, width = len(bins.order), len(self._cells)
        counts = bins.count(self._labels, width)
        # Single precision halves the time. Categories keep double, since renaming them reorders
        # the sums, and that must not show.
        dtype = np.float32 if bins.ordered and self._cells.ordered else np.float64
        excess = (counts - np.outer(bins.sizes, self._cells.shares)).astype(dtype)
        # Stein's identity for a table with fixed margins weighs each cell's points so.
        free = (counts * np.outer(1 - bins.shares, 1 - self._cells.shares)).astype(dtype)
        both = np.stack([excess, free], axis=-1)
        highs, gaps = [], []
        for rows in spans(len(bins), max(1, _CACHED_CELLS // (_MOST_BANDWIDTHS**2 * width))):
            smooth = _smooth_rows(excess, bins, rows)
            if self._smoother is not None:
                smooth = (smooth.reshape(-1, width) @ self._smoother).reshape(
                    len(smooth), -1, width
                )
            # The set's edge is a ramp one point wide, so that no rounding can flip a cell.
            # Lowering `smooth` by 1 takes a point out: what the set loses then, it owed to chance.
            sums = smooth.clip(-0.5, 0.5) @ both[rows]
            without = (smooth.clip(0.5, 1.5, out=smooth) @ free[rows, :, None])[..., 0]
            highs.append(sums[..., 0])
            gaps.append(sums[..., 1] - without + free[rows].sum(axis=1, keepdims=True))
        high, gap = (np.concatenate(parts, dtype=float) / n for parts in (highs, gaps))
        return high - gap, high

    def __call__(self, bins: Partition) -> Score:
        if len(bins) == 1 or len(self._cells) == 1:
            return bin_score(0.0, np.zeros(len(bins)), bins, statistic=-np.inf)
        n = len(bins.order)
        noise = _noise_scale(bins) * _noise_scale(self._cells) / np.sqrt(n)
        bin_lows, bin_highs = self._estimates(bins)
        lows, highs = bin_lows.sum(axis=0), bin_highs.sum(axis=0)
        merit = _SHARPNESS / noise * (lows - _GAP_PENALTY * (highs - lows))
        weights = np.exp(merit - merit.max())
        weights /= weights.sum()
        low, high = float(weights @ lows), float(weights @ highs)

        floor = noise * (_CHANCE_GAIN + _NOISE_DEVIATION * bins.surplus(usual_bins(n)))
        sure = float(np.sqrt(max(max(low, 0) ** 2 - floor**2, 0)))
        # The geometric mean of the two is exact for a Gaussian signal, and 0 for no signal.
        # A gap as wide as the signal is mostly noise, and counts for less.
        gap = min(max(high - low, 0), sure**2 / (sure + floor))
        value = min(float(np.sqrt(sure * (sure + _GAP_WEIGHT * gap))), 1.0)
        bracket = sure, max(min(high, 1.5 * low), value)
        separations = bin_highs @ weights / bins.shares
        return bin_score(value, separations, bins, statistic=low, bracket=bracket)
