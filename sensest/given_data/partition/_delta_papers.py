"""The papers' two estimators of delta.

One is the kernel estimator with its filter (Plischke, Borgonovo and Smith 2013, eq. 23-29). The
other is the moving average of CDFs (Plischke and Borgonovo 2020, algorithm 1).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.stats import kstwobign

from ...core import Array, Partition, Rows, Score, Variable, cached_property, spans, standardize
from ._base import bin_score
from ._bins import cut_into_bins, usual_bins
from ._cdf_distances import KolmogorovDistance
from ._separation import TotalVariation, canonical_order, fixed_shuffles, run_shares, upper_ranks

# These estimators remove no noise floor, so they need so many rows in a bin, and in a category.
_BIN_ROWS, _CATEGORY_ROWS = 64, 32
# The grid has 110 nodes in the 2013 paper. The upper limit bounds the time.
_FEWEST_NODES, _MOST_NODES = 110, 4096
# So many doubles stay in the processor's cache.
_CACHED_CELLS = 2**15
# An input with no effect then outdoes all the dummies once in twenty times.
_DUMMIES = 19


def paper_bins(x: Variable) -> Partition:
    """min(n / 64, 1.6 n^(1/3)) bins. The 2020 paper stops at 32, which leaves a bias."""
    n = x.effective_size
    count = max(2, min(n // _BIN_ROWS, 2 * usual_bins(n) // 3))
    return cut_into_bins(x, count, most_levels=2 * count, fewest_rows=_CATEGORY_ROWS)


def _gaussian(squares: Array) -> Array:
    return np.exp(-0.5 * np.minimum(squares, 200)) / np.sqrt(2 * np.pi)


def _epanechnikov(squares: Array) -> Array:
    return np.maximum(5 - squares, 0) * (3 / (20 * np.sqrt(5)))


def _box(squares: Array) -> Array:
    return (squares <= 3) / (2 * np.sqrt(3))


# Each kernel has variance 1 and takes squared distances. Beside it: how many bandwidths it
# reaches, and how many nodes a bandwidth the trapezoidal rule needs for it.
KERNELS: dict[str, tuple[Callable[[Array], Array], float, float]] = {
    "gaussian": (_gaussian, 4.0, 2.0),
    "epanechnikov": (_epanechnikov, np.sqrt(5), 3.0),
    "box": (_box, np.sqrt(3), 8.0),
}


def rule_of_thumb(values: Array, weights: Array | None = None) -> float:
    """min(sd, IQR / 1.349) · (3n / 4)^(-1/5), or 0 for values that do not vary."""
    if len(values) < 2 or values.min() == values.max():
        return 0.0
    if weights is None:
        n = float(len(values))
        deviation = values.std(ddof=1)
        quartiles = np.percentile(values, [25, 75])
    else:
        n = weights.sum() ** 2 / (weights @ weights)
        deviation = standardize(values, weights / weights.mean())[1]
        quartiles = np.percentile(values, [25, 75], weights=weights, method="inverted_cdf")
    robust = (quartiles[1] - quartiles[0]) / 1.349
    return float(min(deviation, robust or deviation) * (0.75 * n) ** -0.2)


@dataclass(frozen=True)
class KernelOptions:
    kernel: str
    bandwidth: str | float
    on_ranks: bool
    ks_level: str | float | None
    ks_test: str


class KernelDelta:
    """An output, prepared for the kernel estimator.

    Values that many rows share are point masses and are compared as such; smoothing them with
    two different bandwidths would show a difference where there is none.
    """

    def __init__(self, y: Variable, options: KernelOptions) -> None:
        self._y, self._options = y, options
        self._dummy_limits: dict[bytes, float] = {}
        sizes = np.diff(y.run_edges)
        discrete = y.categorical or len(sizes) <= min(10, y.size / 2)
        is_mass = discrete | (sizes >= max(10, y.size / 50))
        self._mass_shares = run_shares(y)[is_mass]
        # 0 marks the rows that are smoothed.
        self._mass_labels = y.unsort((is_mass.cumsum() * is_mass).repeat(sizes))
        self._smoothed = self._mass_labels == 0
        self._points = np.zeros(y.size)
        self._mass_places = np.zeros(is_mass.sum())
        self._bandwidth = 0.0
        rows = Rows.where(self._smoothed)
        rest = y.take(rows).sampled(y.sampling.take(rows.index))
        if rest.size:
            self._scale(rest, y.sorted_values[y.run_edges[:-1][is_mass]])
        self._overall: dict[tuple[int, int], Array] = {}

    def _scale(self, rest: Variable, masses: Array) -> None:
        """Put the smoothed rows on their scale, and the point masses between them."""
        if self._options.on_ranks:
            points, unit = rest.midranks(), 1.0
            self._span = 0.0, 1.0
        else:
            points, unit = standardize(rest.values, rest.weights)
            self._span = points.min(), max(points.max(), points.min() + 1)
        self._points[self._smoothed] = points
        following = np.searchsorted(rest.sorted_values, masses)
        self._mass_places = np.concatenate([[-np.inf], points[rest.order][1:], [np.inf]])[following]
        given = self._options.bandwidth
        if isinstance(given, str):
            self._bandwidth = rule_of_thumb(points, rest.weights) or 0.1
        else:
            self._bandwidth = given / (unit or 1)

    def _nodes(self, bandwidths: list[float]) -> tuple[Array, int, int]:
        """Equally spaced nodes, their number over the span of y, and their number to each side."""
        _, reach, density = KERNELS[self._options.kernel]
        low, high = self._span
        needed = density * (high - low) / min(bandwidths)
        if needed > 4 * _MOST_NODES and not self._options.on_ranks:
            raise ValueError(
                f"y spans {needed / density:.3g} bandwidths, too many for a kernel density "
                'estimate. Use output_scale="rank", a wider bandwidth, or the default method.'
            )
        # The grids grow in steps of sqrt(2), so that the overall density can often be reused.
        needed = np.clip(needed, _FEWEST_NODES, 4 * _MOST_NODES)
        steps = int(_FEWEST_NODES * 2 ** (np.ceil(2 * np.log2(needed / _FEWEST_NODES)) / 2))
        step = (high - low) / steps
        margin = min(8 * int(np.ceil(reach * max(bandwidths) / step / 8)), 4 * steps)
        return low + step * np.arange(-margin, steps + margin + 1), steps, margin

    def _weighted_points(self, rows: Array) -> tuple[Array, Array | None]:
        """Those of these rows that are smoothed."""
        rows, weights = rows[self._smoothed[rows]], self._y.weights
        return self._points[rows], None if weights is None else weights[rows]

    def _density(
        self, points: Array, weights: Array | None, bandwidth: float, nodes: Array
    ) -> Array:
        """The sum of one kernel at each point (eq. 23), skipping the nodes out of its reach."""
        kernel, reach, _ = KERNELS[self._options.kernel]
        weights = np.ones(len(points)) if weights is None else weights[np.argsort(points)]
        points, nodes = np.sort(points) / bandwidth, nodes / bandwidth
        total = np.zeros(len(nodes))
        for chunk in spans(len(points), max(64, _CACHED_CELLS // len(nodes))):
            ends = points[chunk.start] - 2 * reach, points[chunk.stop - 1] + 2 * reach
            near = slice(*np.searchsorted(nodes, ends))
            total[near] += weights[chunk] @ kernel(np.square(points[chunk, None] - nodes[near]))
        return total / bandwidth

    def _density_differences(self, bins: Partition) -> tuple[Array, Array]:
        """The nodes, and at each the density of every bin less the overall one (eq. 24)."""
        members = [self._weighted_points(rows) for rows in bins.members()]
        bandwidths = [self._bandwidth] * len(members)
        if self._options.bandwidth == "class":
            bandwidths = [rule_of_thumb(*own) or self._bandwidth for own in members]
        if self._options.on_ranks:
            bandwidths = [max(width, 1 / _MOST_NODES) for width in bandwidths]
        nodes, steps, margin = self._nodes([*bandwidths, self._bandwidth])
        if (steps, margin) not in self._overall:
            whole = self._weighted_points(np.arange(self._y.size))
            self._overall[steps, margin] = self._density(*whole, self._bandwidth, nodes)
        pairs = zip(members, bandwidths, strict=True)
        densities = np.array([self._density(*own, width, nodes) for own, width in pairs])
        differences = densities / bins.masses[:, None] - self._overall[steps, margin] / self._y.size
        if not self._options.on_ranks:
            return nodes, differences
        # Ranks end at 0 and 1: reflect what the kernels spill over, or it counts as a difference.
        place = np.abs((np.arange(-margin, steps + margin + 1) + steps) % (2 * steps) - steps)
        folded = np.zeros((steps + 1, len(differences)))
        np.add.at(folded, place, differences.T)
        folded[[0, -1]] *= 2
        return nodes[margin : margin + steps + 1], folded.T

    @cached_property
    def _kolmogorov(self) -> KolmogorovDistance:
        return KolmogorovDistance(self._y)

    def _separations(self, bins: Partition) -> tuple[Array, Array]:
        """Half of eq. 25 in each bin, and the filter's statistic on Kolmogorov's scale."""
        counts = bins.count(self._mass_labels, len(self._mass_shares) + 1)[:, 1:]
        increments = counts / bins.masses[:, None] - self._mass_shares
        places = self._mass_places
        separations = np.abs(increments).sum(axis=1) / 2
        if self._smoothed.any():
            nodes, differences = self._density_differences(bins)
            separations += np.trapezoid(np.abs(differences), nodes) / 2
            areas = (differences[:, 1:] + differences[:, :-1]) / 2 * np.diff(nodes)
            increments = np.hstack([increments, areas])
            places = np.concatenate([places, nodes[1:]])
        distances = separations  # eq. 29
        if self._options.ks_test == "empirical" and not self._y.categorical:  # eq. 27
            distances = self._kolmogorov(bins)
        elif self._options.ks_test == "cdf" and not self._y.categorical:  # eq. 28
            cdfs = increments[:, np.argsort(places, kind="stable")].cumsum(axis=1)
            distances = np.abs(cdfs).max(axis=1)
        errors = np.sqrt((bins.noise_ratios + 2) * self._y.sampling.inflation / self._y.size)
        return np.minimum(separations, 1), distances / errors

    def _limit(self, bins: Partition) -> float:
        """The statistic up to which a bin counts as noise."""
        level = self._options.ks_level
        if level != "dummy":
            return -np.inf if level is None else float(kstwobign.ppf(level))
        sizes = np.sort(bins.sizes)
        key = sizes.tobytes()
        if key not in self._dummy_limits:
            order, edges = canonical_order(self._y), np.concatenate([[0], sizes.cumsum()])
            dummies = (
                Partition(order[s], edges, weights=self._y.weights)
                for s in fixed_shuffles(self._y.size, _DUMMIES)
            )
            self._dummy_limits[key] = max(self._separations(dummy)[1].max() for dummy in dummies)
        return self._dummy_limits[key]

    def __call__(self, bins: Partition) -> Score:
        separations, statistics = self._separations(bins)
        unfiltered = float(separations @ bins.shares)
        separations[(statistics <= self._limit(bins)) | (len(bins) == 1)] = 0
        level = {"acceptance_level": float(kstwobign.cdf(statistics.max()))}
        value = float(separations @ bins.shares)
        return bin_score(value, separations, bins, statistic=unfiltered, details=level)


def _moving_sums(values: Array, reach: int) -> Array:
    """Sums over `reach` places to either side, with zeros beyond the ends (eq. B3)."""
    zeros = np.zeros(reach + 1, values.dtype)
    totals = np.concatenate([zeros, values, zeros[1:]]).cumsum()
    return totals[2 * reach + 1 :] - totals[: len(values)]


def _summed_run_extremes(values: Array) -> float:
    """The largest absolute value in each run of one sign, added up."""
    signs = np.sign(values)
    starts = np.flatnonzero(np.concatenate([[True], signs[1:] != signs[:-1]]))
    return float(np.maximum.reduceat(np.abs(values), starts).sum(dtype=float))


class MovingAverageDelta:
    """An output, prepared for the moving-average estimator."""

    def __init__(self, y: Variable) -> None:
        self._classes_of_y = TotalVariation(y) if y.categorical else None
        self._ranks, self._weights = upper_ranks(y), y.weights
        self._sorted_ranks = self._ranks[y.order].astype(np.int64)
        self._overall = y.cumulative_weights[self._sorted_ranks]

    def _separation(self, rows: Array, reach: int) -> float:
        n, weights = len(self._ranks), None if self._weights is None else self._weights[rows]
        at_most = np.bincount(self._ranks[rows], weights, n + 1).cumsum()[self._sorted_ranks]
        size = at_most[-1]
        # Without weights the CDFs differ by whole numbers, so that its sign is exact.
        difference = n * at_most - size * self._overall
        return _summed_run_extremes(_moving_sums(difference, reach)) / (n * size * (2 * reach + 1))

    def __call__(self, bins: Partition) -> Score:
        if self._classes_of_y is not None:
            separations = self._classes_of_y(bins)
        else:
            members = bins.members()
            separations = np.array([self._separation(rows, 3 * len(bins)) for rows in members])
        return bin_score(float(separations @ bins.shares), separations, bins)
