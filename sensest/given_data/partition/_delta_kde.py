"""The kernel estimator of delta and its filter (Plischke, Borgonovo and Smith 2013, eq. 23-29)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.stats import kstwobign

from ...core import Array, Partition, Rows, Score, Variable, cached_property, spans, standardize
from ._base import bin_score
from .bins import LargestGap, canonical_order, fixed_shuffles, run_shares

# The grid has 110 nodes in the 2013 paper. The upper limit is a judgement that bounds the time.
_FEWEST_NODES, _MOST_NODES = 110, 4096
# So many doubles stay in the processor's cache.
_CACHED_CELLS = 2**15
# An input with no effect then outdoes all the dummies once in twenty times.
_DUMMIES = 19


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
        n, deviation, quartiles = (
            float(len(values)),
            values.std(ddof=1),
            np.percentile(values, [25, 75]),
        )
    else:
        n, deviation = (
            weights.sum() ** 2 / (weights @ weights),
            standardize(values, weights / weights.mean())[1],
        )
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
        points, unit = (
            (rest.midranks(), 1.0)
            if self._options.on_ranks
            else standardize(rest.values, rest.weights)
        )
        self._points[self._smoothed] = points
        following = np.searchsorted(rest.sorted_values, masses)
        self._mass_places = np.concatenate([[-np.inf], points[rest.order][1:], [np.inf]])[following]
        given = self._options.bandwidth
        self._bandwidth = (
            rule_of_thumb(points, rest.weights) if isinstance(given, str) else given / (unit or 1)
        ) or 0.1
        self._span = (
            (0.0, 1.0)
            if self._options.on_ranks
            else (points.min(), max(points.max(), points.min() + 1))
        )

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
        # Few distinct grids, so that the overall density can be reused.
        doublings = np.ceil(
            2 * np.log2(np.clip(needed, _FEWEST_NODES, 4 * _MOST_NODES) / _FEWEST_NODES)
        )
        steps = int(_FEWEST_NODES * 2 ** (doublings / 2))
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
        total, scaled, points = np.zeros(len(nodes)), nodes / bandwidth, np.sort(points) / bandwidth
        for chunk in spans(len(points), max(64, _CACHED_CELLS // len(nodes))):
            near = slice(
                *np.searchsorted(
                    scaled, points[[chunk.start, chunk.stop - 1]] + [-2 * reach, 2 * reach]
                )
            )
            total[near] += weights[chunk] @ kernel(np.square(points[chunk, None] - scaled[near]))
        return total / bandwidth

    def _density_gaps(self, bins: Partition) -> tuple[Array, Array]:
        """The nodes, and at each the density of every bin less the overall one (eq. 24)."""
        members = [self._weighted_points(rows) for rows in bins.members()]
        own = self._options.bandwidth == "class"
        least = (self._span[1] - self._span[0]) / _MOST_NODES if self._options.on_ranks else 0
        bandwidths = [
            max((own and rule_of_thumb(*points)) or self._bandwidth, least) for points in members
        ]
        nodes, steps, margin = self._nodes([*bandwidths, self._bandwidth])
        if (steps, margin) not in self._overall:
            self._overall[steps, margin] = self._density(
                *self._weighted_points(np.arange(self._y.size)), self._bandwidth, nodes
            )
        densities = np.array(
            [
                self._density(*points, width, nodes)
                for points, width in zip(members, bandwidths, strict=True)
            ]
        )
        gaps = densities / bins.masses[:, None] - self._overall[steps, margin] / self._y.size
        if not self._options.on_ranks:
            return nodes, gaps
        # Ranks end at 0 and 1: reflect what the kernels spill over, or it counts as a difference.
        place = np.abs((np.arange(-margin, steps + margin + 1) + steps) % (2 * steps) - steps)
        folded = np.zeros((steps + 1, len(gaps)))
        np.add.at(folded, place, gaps.T)
        folded[[0, -1]] *= 2
        return nodes[margin : margin + steps + 1], folded.T

    @cached_property
    def _largest_gap(self) -> LargestGap:
        return LargestGap(self._y)

    def _separations(self, bins: Partition) -> tuple[Array, Array]:
        """Half of eq. 25 in each bin, and the filter's statistic on Kolmogorov's scale."""
        counts = bins.count(self._mass_labels, len(self._mass_shares) + 1)[:, 1:]
        increments, places = counts / bins.masses[:, None] - self._mass_shares, self._mass_places
        separations = np.abs(increments).sum(axis=1) / 2
        if self._smoothed.any():
            nodes, gaps = self._density_gaps(bins)
            separations += np.trapezoid(np.abs(gaps), nodes) / 2
            increments = np.hstack([increments, (gaps[:, 1:] + gaps[:, :-1]) / 2 * np.diff(nodes)])
            places = np.concatenate([places, nodes[1:]])
        distances = separations  # eq. 29
        if self._options.ks_test == "empirical" and not self._y.categorical:  # eq. 27
            distances = self._largest_gap(bins)
        elif self._options.ks_test == "cdf" and not self._y.categorical:  # eq. 28
            distances = np.abs(increments[:, np.argsort(places, kind="stable")].cumsum(axis=1)).max(
                axis=1
            )
        return np.minimum(separations, 1), distances / np.sqrt(
            (bins.noise_ratios + 2) * self._y.sampling.inflation / self._y.size
        )

    def _limit(self, bins: Partition) -> float:
        """The statistic up to which a bin counts as noise."""
        level = self._options.ks_level
        if level != "dummy":
            return -np.inf if level is None else float(kstwobign.ppf(level))
        sizes = np.sort(bins.sizes)
        if (key := sizes.tobytes()) not in self._dummy_limits:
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
