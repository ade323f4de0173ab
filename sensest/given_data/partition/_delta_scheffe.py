"""The default estimator of delta.

By Scheffé's theorem, delta is the joint probability less the product probability of the set where
the joint density is the larger. A smoothed table of ranks finds that set, and the unsmoothed table
measures it, so smoothing does not flatten the answer. docs/measures/delta.md has the reasoning.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from functools import lru_cache

import numpy as np

from ...core import Array, Partition, Score, Variable, cached_property, spans
from ._base import bin_score
from .bins import (
    Corrected,
    GapRange,
    Separation,
    TotalVariation,
    partition,
    run_shares,
    usual_bins,
    with_parity,
)

# A wider kernel than a third of the range leaves only a trend. Six steps down from it reach a cell.
_WIDEST_BANDWIDTH, _MOST_BANDWIDTHS = 0.32, 6
# The rest were chosen by simulation: study `partition_constants`.
_GRID_FACTOR, _GRID_POWER = 16, 0.16
# The next three are in units of the low estimate's noise, about 1 / sqrt(n).
_SHARPNESS = 2.0  # how strongly the best bandwidths outweigh the others
_GAP_PENALTY = 0.25  # prefers bandwidths whose two estimates agree
# 1 would allow for noise alone. At the best bandwidth, smoothing loses half as much again on a
# smooth density, and more on a peaked one.
_GAP_WEIGHT = 1.5
# Edges count as sharp if the probability outside the set is under this share of 1 - delta.
_SHARP_TAILS = 0.07
# On quasi-random rows, delta is at most so many times Kuiper's measure.
_MOST_OVER_KUIPER = 3
# A table of this many single-precision values stays in the processor's cache.
_CACHED_CELLS = 200_000
# The outputs that are scored together: enough to hide the cost of a call.
_BATCH = 16


def grid(variable: Variable) -> Partition:
    """Both axes are cut alike, which makes the estimate symmetric in x and y."""
    count = with_parity(
        _GRID_FACTOR * variable.effective_size**_GRID_POWER, variable.effective_size
    )
    return partition(variable, count, most_levels=count)


def _bandwidths(shares: Array) -> Array:
    return _cached_bandwidths(shares.tobytes())


@lru_cache(maxsize=32)
def _cached_bandwidths(shares_bytes: bytes) -> Array:
    shares = np.frombuffer(shares_bytes)
    # The narrowest leaves a typical cell as it is, which an input that determines y calls for.
    narrowest = max(np.median(shares), 1 / 512) / 4
    return np.geomspace(narrowest, _WIDEST_BANDWIDTH, min(len(shares) - 1, _MOST_BANDWIDTHS))


@lru_cache(maxsize=32)
def _cached_kernels(shares_bytes: bytes, has_missing_bin: bool) -> Array:
    """Smoothers of shape (cell, bandwidth, source cell), on the scale of an unsmoothed count."""
    shares = np.frombuffer(shares_bytes)
    middles = shares.cumsum() - shares / 2
    bandwidths = _bandwidths(shares)[:, None]
    end = 1 - has_missing_bin * shares[-1]
    # Mirror images at both ends, or the corners would look emptier than they are.
    exponents = [
        (middles[:, None, None] - image) / bandwidths
        for image in (middles, -middles, 2 * end - middles)
    ]
    weights = np.exp(-np.minimum(np.square(exponents) / 2, 50)).sum(axis=0)
    if has_missing_bin:
        weights[-1, :, :-1] = weights[:-1, :, -1] = 0
    # The margins are fixed, so a point also lowers the rest of its row and column.
    weights = weights / (weights @ shares)[..., None] - 1
    own = np.maximum(np.einsum("ibi->ib", weights), 1e-9)
    weights *= ((1 - shares)[:, None] / own)[..., None]
    return weights.astype(np.float32)


def _kernels(cells: Partition) -> Array:
    return _cached_kernels(cells.shares.tobytes(), cells.has_missing_bin)


@lru_cache(maxsize=32)
def _cached_smoother(shares_bytes: bytes, has_missing_bin: bool) -> Array:
    """The kernels as (source cell, bandwidth and cell), to smooth along the rows of a table."""
    kernels = _cached_kernels(shares_bytes, has_missing_bin)
    return kernels.T.reshape(len(kernels), -1)


def _smooth_rows(table: Array, cells: Partition, rows: slice) -> Array:
    """Some rows of the table at each bandwidth, as (row, bandwidth, column)."""
    if not cells.ordered:
        return table[rows, None].copy()
    kernels = _kernels(cells)[rows]
    return (kernels.reshape(-1, len(cells)) @ table).reshape(*kernels.shape[:2], -1)


def _noise_scale(cells: Partition) -> float:
    """The largest standard deviation of a ±1 contrast: below 1 if one cell holds most rows."""
    largest = max(cells.shares.max(), 0.5)
    return 2 * math.sqrt(largest * (1 - largest))


class ScheffeDelta:
    """An output, prepared for the default estimator."""

    def __init__(self, y: Variable) -> None:
        self._y = y
        self._cells = cells = grid(y)
        self._labels = cells.labels()
        self._smoother = None
        if cells.ordered and len(cells) > 1:
            self._smoother = _cached_smoother(cells.shares.tobytes(), cells.has_missing_bin)
        #: Outputs with equal keys have the same cells, and can be scored together.
        self.grid_key: Hashable = id(self)
        if y.sampling.is_simple:
            self.grid_key = (
                cells.ordered,
                cells.has_missing_bin,
                cells.source is None,
                cells.edges.tobytes(),
            )

    def _estimates(self, bins: Partition, labels: Array) -> tuple[Array, Array, Array]:
        """The low and high estimates by bin and pair of bandwidths, and each set's probability.

        Each has one row for each row of `labels`, which are those of outputs with these cells.
        """
        n, width, shares = len(bins.order), len(self._cells), self._cells.shares
        counts = bins.count(labels, width)
        # Single precision halves the time. Categories keep double, since renaming them reorders
        # the sums, and that must not show.
        dtype = np.float32 if bins.ordered and self._cells.ordered else np.float64
        both = np.empty((*counts.shape, 2), dtype)
        both[..., 0] = excess = (counts - bins.masses[:, None] * shares).astype(dtype)
        # Stein's identity for a table with fixed margins weighs each cell's points so.
        both[..., 1] = free = (counts * ((1 - bins.shares[:, None]) * (1 - shares))).astype(dtype)
        heavier = None
        if (unit := self._y.sampling.inflation) != 1:
            excess /= unit  # count in effective rows, of which a cell's own may weigh more or less
            if bins.weights is not None:
                squares = bins.count(labels, width, power=2) * self._y.sampling.design_effect
                heavier = (squares / np.maximum(counts * unit, 1e-300) - 1).astype(dtype)
        by_span = []
        for rows in spans(len(bins), max(1, _CACHED_CELLS // (_MOST_BANDWIDTHS**2 * width))):
            sums, without = [], []
            for output, table in enumerate(excess):
                smooth = _smooth_rows(table, bins, rows)
                if self._smoother is not None:
                    smooth = smooth.reshape(-1, width) @ self._smoother
                    smooth = smooth.reshape(rows.stop - rows.start, -1, width)
                # The set's edge is a ramp one point wide, so that no rounding can flip a cell.
                # Lowering `smooth` by 1 takes a point out: what the set loses, it owed to chance.
                sums.append(smooth.clip(-0.5, 0.5) @ both[output, rows])
                if heavier is not None:
                    smooth -= heavier[output, rows, None]
                without.append(smooth.clip(0.5, 1.5, out=smooth) @ free[output, rows, :, None])
            by_span.append((np.array(sums), np.array(without)))
        found, lost = (
            by_span[0] if len(by_span) == 1 else map(np.hstack, zip(*by_span, strict=True))
        )
        totals = free.sum(axis=2, keepdims=True)
        high = found[..., 0].astype(float) / n
        gap = (found[..., 1] - lost[..., 0] + totals).astype(float) / n
        inside = found[..., 1].sum(axis=1, dtype=float) / totals.sum(axis=1, dtype=float) + 0.5
        return high - gap, high, inside

    def _blur(
        self, bins: Partition, lows: Array, weights: Array, value: float, gap: float, outside: float
    ) -> float:
        """What smoothing across a sharp edge has cost, judged by the loss one step wider."""
        axes = [cells.source is not None for cells in (bins, self._cells)]  # levels have no edges
        if value == 0 or not any(axes):
            return 0.0
        steps = [_bandwidths(c.shares) if c.ordered else np.ones(1) for c in (bins, self._cells)]
        table, ratios = lows.reshape(len(steps[0]), -1), []
        for axis in np.flatnonzero(axes):
            if (count := len(steps[axis])) > 1:
                table = table.take(np.minimum(np.arange(count) + 1, count - 1), axis=axis)
                ratios.append(steps[axis][1] / steps[axis][0])
        slope = max(float(weights @ (lows - table.ravel())), 0) / np.log(max([*ratios, 1.5]))
        sharpness = max(1 - outside / (_SHARP_TAILS * max(1 - value, 1e-9)), 0)
        return float(value * (gap * sum(axes) / 2 + sharpness * slope))

    def _ceiling(self, bins: Partition) -> float:
        """The value if one variable determined the other, as far as their ties allow."""
        variables = (cells.source for cells in (bins, self._cells))
        shares = (
            c.shares if v is None else run_shares(v)
            for c, v in zip((bins, self._cells), variables, strict=True)
        )
        return 1 - max(float(each @ each) for each in shares)

    @cached_property
    def _kuiper(self) -> Separation:
        return TotalVariation(self._y) if self._y.categorical else GapRange(self._y)

    def _on_quasi_random_rows(
        self, found: Corrected, bins: Partition, lows: Array, gap: float, noise: float
    ) -> Corrected:
        """Taking a point out of such rows leaves a hole, so the low estimate is too low.

        Their columns may also share a fine pattern, which looks like an effect. Kuiper's measure
        suffers from neither, and equals delta unless the densities cross more than twice.
        """
        statistic = found.excess
        if self._cells.source is not None:  # only the two widest kernels of y count in a test
            statistic = float(lows.reshape(-1, len(_bandwidths(self._cells.shares)))[:, -2:].max())
        if (x := bins.source) is None or not x.sampling.quasi_random:
            return found._replace(excess=statistic, high=min(found.high + noise, 1.0))
        is_finer = len(bins) > len(grid(x))  # for an effect that the usual bins would hide
        usual = bins if is_finer else partition(x, usual_bins(x.effective_size))
        kuiper = self._kuiper.refine(float(self._kuiper(usual) @ usual.shares), usual, x)
        evenness = 1 - self._kuiper.meter.variance_share(usual)
        raised = found.value + evenness * gap
        most = min(_MOST_OVER_KUIPER * kuiper.value + noise / 2, self._ceiling(bins))
        value = float(max(min(raised, most), kuiper.value))
        lowest = max(found.low, kuiper.low) if raised <= most else kuiper.low
        return Corrected(
            statistic, lowest, value, min(max(raised, found.high, kuiper.high) + noise, 1.0)
        )

    def _corrected(
        self,
        bins: Partition,
        noise: float,
        low: float,
        high: float,
        lows: Array,
        weights: Array,
        outside: float,
    ) -> Corrected:
        """`low` and `high` are means over the pairs of bandwidths, with these weights."""
        surplus = bins.surplus(usual_bins(self._y.effective_size))
        floor = noise * (1 + surplus / 2)
        sure = math.sqrt(max(max(low, 0) ** 2 - floor**2, 0))
        # The geometric mean of the two is exact for a Gaussian signal, and 0 for no signal.
        # A gap as wide as the signal is mostly noise, and counts for less.
        gap = min(max(high - low, 0), sure**2 / (sure + floor))
        value = min(math.sqrt(sure * (sure + _GAP_WEIGHT * gap)), 1.0)
        if blur := self._blur(bins, lows, weights, value, high - low, outside):
            blur = max(min(blur, self._ceiling(bins) - value), 0)
        highest = (value + max(min(high, _GAP_WEIGHT * low), value)) / 2 + 2 * blur
        found = Corrected(low, (sure + value + blur) / 2, value + blur, min(highest, 1.0))
        if self._y.sampling.quasi_random:
            return self._on_quasi_random_rows(found, bins, lows, gap, noise)
        return found

    def _scores(self, bins: Partition, alike: Sequence["ScheffeDelta"]) -> Iterator[Score]:
        n = len(bins.order) / self._y.sampling.inflation
        noise = _noise_scale(bins) * _noise_scale(self._cells) / math.sqrt(n)
        bin_lows, bin_highs, inside = self._estimates(bins, np.array([y._labels for y in alike]))
        lows, highs = bin_lows.sum(axis=1), bin_highs.sum(axis=1)
        merits = _SHARPNESS / noise * (lows - _GAP_PENALTY * (highs - lows))
        weights = np.exp(merits - merits.max(axis=1, keepdims=True))
        weights /= weights.sum(axis=1, keepdims=True)
        means = (np.array([lows, highs, 1 - inside]) * weights).sum(axis=2).T.tolist()
        separations = (bin_highs @ weights[..., None])[..., 0] / bins.shares
        for j, (y, (low, high, outside)) in enumerate(zip(alike, means, strict=True)):
            found = y._corrected(bins, noise, low, high, lows[j], weights[j], outside)
            bracket = min(found.low, found.value), max(found.high, found.value)
            yield bin_score(
                found.value, separations[j], bins, statistic=found.excess, bracket=bracket
            )

    def __call__(self, bins: Partition) -> Score:
        return score_outputs([self], bins)[0]


def score_outputs(alike: Sequence[ScheffeDelta], bins: Partition) -> list[Score]:
    """One input's score for each of some outputs with the same `grid_key`."""
    first = alike[0]
    if len(bins) == 1 or len(first._cells) == 1:
        return [
            bin_score(0.0, np.zeros(len(bins)), bins, statistic=-np.inf, bracket=(0, 0))
            for _ in alike
        ]
    size = max(1, min(_BATCH, _CACHED_CELLS // max(len(bins.order), len(bins) * len(first._cells))))
    return [score for span in spans(len(alike), size) for score in first._scores(bins, alike[span])]
