"""Borgonovo's delta, and its default estimator.

By Scheffé's theorem, delta = P(A) - Q(A). Here P is the joint law of x and y, Q is the product of
their margins, and A is the set where P has the larger density. `ScheffeDelta` takes four steps:

1. Count the ranks of x and y in a table. At each pair of bandwidths, take for A the cells where the
   smoothed table exceeds the product of its margins.
2. Sum P - Q over A in the unsmoothed table. That estimate H reads high, since each point helped to
   choose A. With each point left out of the choice, the estimate L reads low. H - L is the
   optimism, as in Efron's estimates of prediction error.
3. Average both over the bandwidths, with the weights exp(2 (L - (H - L) / 4) / f). Here f, about
   1 / sqrt(n), is the size of L for an input with no effect.
4. Take the noise off in squares, s = sqrt(L² - f²). With o = min(H - L, s² / (s + f)), the estimate
   is sqrt(s (s + 1.5 o)), plus what smoothing has cost a strong effect (`_smoothing_loss`).

Two kinds of data change this. An input with very many categories gets a larger f in step 4
(`Partition.surplus`), and quasi-random rows are corrected by `_on_quasi_random_rows`.
"""

import math
from collections.abc import Callable
from dataclasses import field, replace
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...core import (
    SHARE,
    Array,
    Partition,
    ResamplingPlan,
    Sample,
    Score,
    Variable,
    cached_property,
    check_between,
    check_choice,
    has_options,
    spans,
)
from ._base import PartitionMeasure, bin_score, partition_docstring
from ._bins import cut_into_bins, symmetric_count, usual_bins
from ._cdf_distances import kuiper_distance
from ._delta_papers import KERNELS, KernelDelta, KernelOptions, MovingAverageDelta, paper_bins
from ._separation import Corrected, Separation, run_shares

# In the study `partition_constants`, a change of 30% in any of these adds at most 14% to the error.
# Leaving out the selectivity adds 49%, the penalty 15%, and the sharp tails 10%.
# The table has 16 n^0.16 cells a side. A finer one costs time, and gains next to nothing.
_GRID_FACTOR, _GRID_POWER = 16, 0.16
# A wider kernel than a third of the range leaves only a trend. The narrowest is within one cell.
_WIDEST_BANDWIDTH, _MOST_BANDWIDTHS = 0.32, 6
# A pair of bandwidths has the weight exp(2 (low - optimism / 4) / noise). Taking only the best pair
# would gain too much by chance, and without the penalty the narrowest would win too often.
_SELECTIVITY, _OPTIMISM_PENALTY = 2.0, 0.25
# 1 would allow for noise alone. At the best bandwidth, smoothing loses half as much again.
_OPTIMISM_WEIGHT = 1.5
# A density has sharp edges if the probability outside A is under this share of 1 - delta.
_SHARP_TAILS = 0.07
# Delta is at most so many times Kuiper's measure if the densities cross at most six times. That
# holds down the inert columns of a wide Sobol' sample.
_MOST_OVER_KUIPER = 3
# A table of this many single-precision values stays in the processor's cache.
_CACHED_CELLS = 200_000

#: The default estimator, and that of a paper if `method` names one.
Estimators = tuple["ScheffeDelta", Callable[[Partition], Score] | None]


@partition_docstring
@has_options
class Delta(PartitionMeasure):
    r"""Borgonovo's delta: half the mean L1 distance between y's density given an input and overall.

    It lies in [0, 1], is 0 only under independence, and is the same for any monotone transform
    of x or y. It suits skewed, heavy-tailed, discrete and mixed outputs.

    Parameters
    ----------
    method : {"scheffe", "kde", "cdf"}, default="scheffe"
        The default is the most accurate and the fastest. "kde" is the kernel estimator of
        Plischke, Borgonovo and Smith (2013), and "cdf" the moving average of Plischke and
        Borgonovo (2020). Neither of those removes its noise floor.
    {n_bins}
    kernel : {"gaussian", "epanechnikov", "box"}, default="gaussian"
        For "kde".
    bandwidth : {"class", "common"} or float, default="class"
        For "kde": a rule of thumb in each bin (the paper's class), the whole sample's in all, or a
        number in the units of `output_scale`.
    output_scale : {"rank", "raw"}, default="rank"
        For "kde": smooth the ranks of y, scaled into (0, 1), or its values.
    ks_level : float or "dummy", optional
        For "kde": zero each bin that a Kolmogorov-Smirnov test at this confidence, such as
        0.95, cannot tell from the whole. "dummy" sets the level from inputs known to be inert.
    ks_test : {"cdf", "empirical", "separation"}, default="cdf"
        For "kde": the filter tests the distance between the smoothed CDFs (eq. 28), that between
        the empirical ones (eq. 27), or the separation (eq. 29).
    {feature_groups}
    {data_parameters}
    {common_parameters}

    Attributes
    ----------
    {common_attributes}
    {partition_attributes}
    acceptance_level_ : ndarray of shape (n_features,)
        For "kde": the lowest `ks_level` that takes each input to 0.

    See Also
    --------
    Kuiper : Equal to delta where the densities cross at most twice, and needs no smoothing.
    KullbackLeibler : Another distance between the same two densities.
    CorrelationRatio : The share of the variance that an input explains.

    Notes
    -----
    With the joint density f(x, y) and its margins f(x) and f(y),

    .. math:: \delta = \frac12 \iint |f(x, y) - f(x) f(y)| \, dx \, dy.

    By Scheffé's theorem, that is the joint probability less the product probability of the set
    where the joint density is the larger. The default estimator finds this set in a smoothed table
    of ranks, measures it in the unsmoothed table, and removes what choosing it gained by chance.

    References
    ----------
    E. Borgonovo (2007), A new uncertainty importance measure, Reliability Engineering & System
    Safety 92(6), 771-784.

    {plischke_2013}

    {plischke_2020}

    Examples
    --------
    >>> from sensest import Delta, datasets
    >>> X, y = datasets.ishigami().sample(8192, random_state=0)
    >>> Delta().fit(X, y).ranking_
    array([2, 1, 3, 4])
    """

    _results: ClassVar = {"importances": SHARE}
    _takes_weights = _misled_by_grids = True

    method: str = "scheffe"
    kernel: str = "gaussian"
    bandwidth: str | float = "class"
    output_scale: str = "rank"
    ks_level: float | str | None = None
    ks_test: str = "cdf"
    bias_correction: bool = field(default=True, init=False)

    def _check_options(self) -> None:
        super()._check_options()
        check_choice("method", self.method, ("scheffe", "kde", "cdf"))
        check_choice("kernel", self.kernel, KERNELS)
        check_between("bandwidth", self.bandwidth, 0, also=("class", "common"))
        check_choice("output_scale", self.output_scale, ("rank", "raw"))
        check_between("ks_level", self.ks_level, 0, 1, also=(None, "dummy"))
        check_choice("ks_test", self.ks_test, ("cdf", "empirical", "separation"))
        if self.ks_level is not None and self.method != "kde":
            raise ValueError(
                f"ks_level filters the kernel estimator, and method is {self.method!r}. Pass "
                'method="kde", or use PermutationTest to tell effects from noise.'
            )

    def _raw_output_remedy(self) -> str | None:
        raw = self.method == "kde" and self.output_scale == "raw"
        return 'output_scale="rank"' if raw else None

    def _automatic_partition(self, x: Variable) -> Partition:
        return rank_cells(x) if self.method == "scheffe" else paper_bins(x)

    def _prepare_output(self, y: Variable) -> Estimators:
        if self.method == "kde":
            on_ranks = self.output_scale == "rank"
            options = KernelOptions(
                self.kernel, self.bandwidth, on_ranks, self.ks_level, self.ks_test
            )
            return ScheffeDelta(y), KernelDelta(y, options)
        if self.method == "cdf":
            return ScheffeDelta(y), MovingAverageDelta(y)
        return ScheffeDelta(y), None

    def _score(self, column: Partition, output: Estimators) -> Score:
        default, paper = output
        if paper is None:
            return default(column)
        # The papers' estimators cannot bound their own bias, so their intervals use the default's.
        score = paper(column)
        low, high = default(column).ends
        return replace(score, bracket=(min(low, score.value), max(high, score.value)))

    def _sees_only_ranks(self, output: Any) -> bool:
        return self._raw_output_remedy() is None

    def _store_details(self, scores: list[list[Score]], sample: Sample) -> None:
        super()._store_details(scores, sample)
        if self.method == "kde":
            levels = [
                [score.details.get("acceptance_level", 0.0) for score in row] for row in scores
            ]
            self.output_acceptance_level_ = np.array(levels).T
            self.acceptance_level_ = self.output_acceptance_level_.max(axis=0)

    def _summary_columns(self, output: int | None) -> dict[str, Array]:
        if not hasattr(self, "acceptance_level_"):
            return {}
        return {"acceptance_level": self.result_for("acceptance_level", output)}

    def resampling_plan(self) -> ResamplingPlan:
        """For `Bootstrap`: half of the rows. Only the kernel estimator bears repeated ones."""
        return replace(super().resampling_plan(), tolerates_repeats=self.method == "kde")


def rank_cells(variable: Variable) -> Partition:
    """One axis of the table. Both are cut alike, which makes the estimate symmetric in x and y."""
    n = variable.effective_size
    return cut_into_bins(variable, symmetric_count(_GRID_FACTOR * n**_GRID_POWER, n))


class ScheffeSums(NamedTuple):
    """What the set A holds. The last axis has one place for each pair of bandwidths."""

    #: P(A) - Q(A) in each bin of x, with A chosen from all points.
    high_by_bin: Array
    #: Its sum over the bins, and the same with each point left out of the choice of A.
    high: Array
    low: Array
    #: 1 - P(A).
    outside: Array


class ScheffeDelta:
    """An output, prepared for the default estimator. Calling it scores the bins of an input."""

    def __init__(self, y: Variable) -> None:
        self._y = y
        self._cells = rank_cells(y)
        self._labels = self._cells.labels()
        self._width = len(self._cells)
        self._tie_probability = _tie_probability(self._cells)
        self._usual_bins = usual_bins(y.effective_size)
        #: The low estimate of an inert input without ties is of about this size.
        self._noise = _contrast_deviation(self._cells) * math.sqrt(y.sampling.inflation / y.size)
        #: This smooths the rows of a table. Its shape is (source cell, bandwidth and cell).
        self._smoother = None
        if self._cells.ordered and self._width > 1:
            self._smoother = _smoothers(self._cells).from_source

    def __call__(self, bins: Partition) -> Score:
        if len(bins) == 1 or self._width == 1:
            return bin_score(0.0, np.zeros(len(bins)), bins, statistic=-np.inf, bracket=(0, 0))
        sums = self._sums(bins)

        noise = self._noise * _contrast_deviation(bins)
        merits = _SELECTIVITY / noise * (sums.low - _OPTIMISM_PENALTY * (sums.high - sums.low))
        weights = np.exp(merits - merits[merits.argmax()])
        weights /= weights.sum()
        low, high = float(weights.dot(sums.low)), float(weights.dot(sums.high))

        # Signal and noise add in squares. The noise's own standard deviation is half its size.
        floor = noise * (1 + bins.surplus(self._usual_bins) / 2)
        signal = math.sqrt(low**2 - floor**2) if low > floor else 0.0
        # An optimism as large as the signal is mostly noise, and counts for less.
        optimism = min(max(high - low, 0), signal**2 / (signal + floor))
        # The geometric mean of the two estimates is exact for a Gaussian signal, and 0 for none.
        value = min(math.sqrt(signal * (signal + _OPTIMISM_WEIGHT * optimism)), 1.0)
        loss = self._smoothing_loss(bins, sums, weights, value, high - low)

        # The truth may lie halfway to either estimate, and the loss may be half or twice as large.
        highest = max(min(high, _OPTIMISM_WEIGHT * low), value)
        lower, upper = (value + signal + loss) / 2, (value + highest) / 2 + 2 * loss
        if self._y.sampling.groups is not None:
            # Under the noise of few groups, a large effect can score 0 in every resample.
            upper = max(upper, min(high, 2 * noise))
        found = Corrected(low, lower, value + loss, min(upper, 1.0))
        if self._y.sampling.quasi_random:
            found = self._on_quasi_random_rows(found, bins, sums, optimism, noise)
        bracket = min(found.low, found.value), max(found.high, found.value)
        separations = sums.high_by_bin.dot(weights) / bins.shares
        return bin_score(found.value, separations, bins, statistic=found.excess, bracket=bracket)

    def _sums(self, bins: Partition) -> ScheffeSums:
        """Steps 1 and 2: choose the set A at every pair of bandwidths, and sum over it."""
        width, sampling = self._width, self._y.sampling
        counts = bins.count(self._labels, width)
        # Single precision halves the time. Categories keep double, since renaming them reorders
        # the sums, and that must not show.
        dtype = np.float32 if bins.ordered and self._cells.ordered else np.float64
        shares = self._cells.shares
        excess = (counts - bins.masses[:, None].dot(shares[None])).astype(dtype)
        # Ranks fix the margins, which leaves a cell's count this share of a Poisson's variance.
        points = (counts * (1 - bins.shares)[:, None].dot(1 - shares[None])).astype(dtype)
        summands = np.empty((*counts.shape, 2), dtype)
        summands[..., 0] = excess
        summands[..., 1] = points
        overweight = None
        if sampling.inflation != 1:
            # The smoothed table is in effective rows. A weighted point may count for more than one.
            excess /= sampling.inflation
            if bins.weights is not None:
                squares = bins.count(self._labels, width, power=2) * sampling.design_effect
                expected = np.maximum(counts * sampling.inflation, 1e-300)
                overweight = (squares / expected - 1).astype(dtype)

        parts = []
        for rows in spans(len(counts), max(1, _CACHED_CELLS // (_MOST_BANDWIDTHS**2 * width))):
            smoothed = self._smooth(excess, bins, rows)
            # A cell's membership of A, less 1/2, is a ramp that is one point wide. With a step,
            # rounding could flip a cell.
            in_set = smoothed.clip(-0.5, 0.5) @ summands[rows]
            if overweight is not None:
                smoothed -= overweight[rows, None]
            # Leaving a point out lowers its own cell by 1. This is the membership then, plus 1/2.
            kept = smoothed.clip(0.5, 1.5, out=smoothed) @ points[rows, :, None]
            parts.append(np.array([in_set[..., 0], in_set[..., 1], kept[..., 0]], dtype=float))
        by_bin = np.concatenate(parts, axis=1) / self._y.size
        high, inside, still_inside = np.ones(len(counts)) @ by_bin
        total = float(points.sum(dtype=float)) / self._y.size
        low = high - (inside - still_inside + total)
        return ScheffeSums(by_bin[0], high, low, 0.5 - inside / total)

    def _smooth(self, table: Array, bins: Partition, rows: slice) -> Array:
        """Some rows of the table, as (row, pair of bandwidths, cell). Categories stay apart."""
        if bins.ordered:
            smoothed = _smoothers(bins).to_cell[rows].reshape(-1, len(bins)) @ table
        else:
            smoothed = table[rows].copy()
        if self._smoother is not None:
            smoothed = smoothed @ self._smoother
        return smoothed.reshape(rows.stop - rows.start, -1, self._width)

    def _smoothing_loss(
        self, bins: Partition, sums: ScheffeSums, weights: Array, value: float, optimism: float
    ) -> float:
        """What smoothing has cost: value * (optimism + sharpness * slope).

        Across a sharp edge, the loss is in proportion to the bandwidth. So it equals the slope of
        the low estimate against the bandwidth's logarithm, which the next wider kernels show.
        """
        axes = (bins, self._cells)
        # An axis with a cell for each value loses nothing.
        cut_axes = [axis for axis in (0, 1) if axes[axis].source is not None]
        if value == 0 or not cut_axes:
            return 0.0
        loss = optimism * len(cut_axes) / 2
        sharpness = 1 - weights.dot(sums.outside) / (_SHARP_TAILS * max(1 - value, 1e-9))
        if sharpness > 0:
            wider = sums.low.reshape(len(_smoothers(bins).bandwidths) if bins.ordered else 1, -1)
            step = 1.5  # A smaller ratio between two bandwidths would only magnify the noise.
            for axis in cut_axes:
                bandwidths = _smoothers(axes[axis]).bandwidths
                if len(bandwidths) > 1:
                    wider = wider.take(np.arange(len(bandwidths)) + 1, axis=axis, mode="clip")
                    step = max(step, bandwidths[1] / bandwidths[0])
            loss += sharpness * max(weights.dot(sums.low - wider.ravel()), 0) / math.log(step)
        return max(min(float(value * loss), self._ceiling(bins) - value), 0.0)

    def _ceiling(self, bins: Partition) -> float:
        """The value if one variable determined the other, as far as their ties allow."""
        return 1 - max(_tie_probability(bins), self._tie_probability)

    @cached_property
    def _kuiper(self) -> Separation:
        return kuiper_distance(self._y)

    def _on_quasi_random_rows(
        self, found: Corrected, bins: Partition, sums: ScheffeSums, optimism: float, noise: float
    ) -> Corrected:
        """Leaving a point out of such rows makes a hole, so the optimism is taken off twice.

        Their columns may also share a fine pattern, which looks like an effect. Kuiper's measure
        suffers from neither. It is never above delta, and seldom far below, so it bounds the value.
        """
        statistic = found.excess
        if self._cells.source is not None:  # Only the two widest kernels of y count in a test.
            n_bandwidths = len(_smoothers(self._cells).bandwidths)
            statistic = float(sums.low.reshape(-1, n_bandwidths)[:, -2:].max())
        x = bins.source
        if x is None or not x.sampling.quasi_random:
            return found._replace(excess=statistic, high=min(found.high + noise, 1.0))
        kuiper_bins = bins  # Finer bins than the usual ones are there to follow a fast effect.
        if len(bins) <= len(rank_cells(x)):
            kuiper_bins = cut_into_bins(x, usual_bins(x.effective_size))
        kuiper = self._kuiper.refine(self._kuiper.mean_over(kuiper_bins), kuiper_bins, x)
        evenness = 1 - self._kuiper.meter.variance_share(kuiper_bins)
        raised = found.value + evenness * optimism
        most = min(_MOST_OVER_KUIPER * kuiper.value + noise / 2, self._ceiling(bins))
        value = float(max(min(raised, most), kuiper.value))
        lower = max(found.low, kuiper.low) if raised <= most else kuiper.low
        upper = min(max(raised, found.high, kuiper.high) + noise, 1.0)
        return Corrected(statistic, lower, value, upper)


def _contrast_deviation(cells: Partition) -> float:
    """The largest standard deviation of a ±1 contrast, below 1 if one cell holds most rows."""
    largest = max(cells.shares[cells.shares.argmax()], 0.5)
    return 2 * math.sqrt(largest * (1 - largest))


def _tie_probability(cells: Partition) -> float:
    """The chance that two rows have the same value."""
    x = cells.source
    if x is not None and x.ties is None and x.weights is None:
        return 1 / x.size
    shares = cells.shares if x is None else run_shares(x)
    return float(shares.dot(shares))


class RankSmoothers(NamedTuple):
    """Gaussian smoothers along one axis, scaled so that a point adds about 1 to its own cell."""

    bandwidths: Array
    #: The weights as (cell, bandwidth, source cell), and as (source cell, bandwidth and cell).
    to_cell: Array
    from_source: Array


def _smoothers(cells: Partition) -> RankSmoothers:
    return _cached_smoothers(cells.shares.tobytes(), cells.gap_bin)


@lru_cache(maxsize=32)
def _cached_smoothers(shares_bytes: bytes, has_missing_bin: bool) -> RankSmoothers:
    shares = np.frombuffer(shares_bytes)
    # The narrowest leaves a typical cell as it is, which an input that determines y calls for.
    narrowest = max(np.median(shares), 1 / 512) / 4
    bandwidths = np.geomspace(narrowest, _WIDEST_BANDWIDTH, min(len(shares) - 1, _MOST_BANDWIDTHS))
    middles = shares.cumsum() - shares / 2
    end = 1 - shares[-1] if has_missing_bin else 1
    # Without mirror images at both ends, the corners would look emptier than they are.
    images = (middles, -middles, 2 * end - middles)
    distances = [(middles[:, None, None] - image) / bandwidths[:, None] for image in images]
    weights = np.exp(-np.minimum(np.square(distances) / 2, 50)).sum(axis=0)
    if has_missing_bin:
        weights[-1, :, :-1] = 0
        weights[:-1, :, -1] = 0
    # The margins are fixed, so a point also lowers the rest of its row and column.
    weights = weights / (weights @ shares)[..., None] - 1
    own = np.maximum(np.einsum("ibi->ib", weights), 1e-9)
    weights *= ((1 - shares)[:, None] / own)[..., None]
    weights = weights.astype(np.float32)
    return RankSmoothers(bandwidths, weights, weights.T.reshape(len(shares), -1))
