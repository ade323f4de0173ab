"""Separations that are a share of a variance, whose noise floor is known."""

import numpy as np

from ....core import Array, Partition, SparsePartition, Variable, spans, standardize
from ._cutting import cuts_with_halved_ends, partition, with_parity
from ._separation import ClassFrequencies, Corrected, Separation

# Bins of 16 / share rows blur next to nothing, and add about 2% to the share's sampling error.
_ROWS_PER_FINE_BIN = 16
# An exact floor needs less room in the bracket. Chosen by simulation: study `partition_constants`.
_EXACT_REACH = 0.1
# More bins than this gain nothing, and a larger table of classes takes too much memory.
_MOST_REFINEMENT, _MOST_REFINED_CELLS = 32, 2**22
# So many shuffled values stay in the processor's cache.
_SHUFFLED_CELLS = 2**16


class VarianceShare(Separation):
    """A between-bin share of a variance, whose floor is known from the analysis of variance."""

    ceiling, _reach = 1.0, _EXACT_REACH

    def noise(self, bins: Partition) -> tuple[float, float]:
        if not self.y.sampling.is_simple:
            return super().noise(bins)
        mean = (len(bins) - 1) / (self.y.size - 1)
        return mean, float(np.sqrt(2 * mean * (1 - mean) / (self.y.size + 1)))

    def _noise_share(self, bins: Partition) -> float:
        return self.meter.variance_share(bins)

    def correct(self, plain: float, bins: Partition, margin: float = 0.0) -> Corrected:
        corrected = super().correct(plain, bins, margin)
        if not self.y.sampling.quasi_random:
            return corrected
        # The measured noise is too rough a guide for a test, which keeps the floor of random rows.
        floor, _ = self.noise(bins)
        return corrected._replace(excess=self._excess(plain, floor))

    def refine(self, plain: float, bins: Partition, x: Variable) -> Corrected:
        """The floor is known for any bins, so a large share can afford narrow ones."""
        usual = self.correct(plain, bins)
        count = min(
            usual.value * x.effective_size / _ROWS_PER_FINE_BIN, _MOST_REFINEMENT * len(bins)
        )
        if self.y.categorical:
            count = min(count, _MOST_REFINED_CELLS / len(self.y.run_edges))
        if count < len(bins) + 1:
            return usual
        fine = partition(x, with_parity(count, x.size), cuts=cuts_with_halved_ends)
        refined = self.correct(float(self(fine) @ fine.shares), fine)
        # What is still blurred is at most in proportion to the width of the bins.
        left = max(refined.value - usual.value, 0) * min(
            len(bins) / max(len(fine) - len(bins), 1), 1
        )
        return refined._replace(excess=usual.excess, high=min(refined.high + left, 1.0))


class SquaredMeans(VarianceShare):
    """The squared shift of the bin mean over the variance (Plischke et al. 2013, eq. 37)."""

    def __init__(self, y: Variable) -> None:
        super().__init__(y)
        self._standard = standardize(y.values, y.weights)[0]

    def __call__(self, bins: Partition) -> Array:
        if isinstance(bins, SparsePartition):  # the whole sums to 0
            others = bins.others
            sums = others.sums(self._standard.take(others.order))
            return (bins.with_zeros(sums, -sums.sum()) / bins.sizes) ** 2
        return bins.means(self._standard) ** 2

    def shuffled_scores(self, bins: Partition, rng: np.random.Generator, count: int) -> Array:
        """The test's statistic and the estimate in so many shuffles of plain rows, as two rows."""
        even = bins if bins.even_edges is None else bins.with_edges(bins.even_edges)
        found = []
        for span in spans(count, max(1, _SHUFFLED_CELLS // self.y.size)):
            shuffled = np.tile(self._standard, (span.stop - span.start, 1))
            rng.permuted(shuffled, axis=1, out=shuffled)
            sums = (np.add.reduceat(shuffled, b.edges[:-1], axis=1) for b in (even, bins))
            shares = [
                s**2 @ (1 / b.sizes) / self.y.size for s, b in zip(sums, (even, bins), strict=True)
            ]
            found.append(np.array(shares))
        (floor, _), (wide_floor, _) = self._floor(bins), self._floor(even)
        wide, plain = np.hstack(found).tolist()
        statistics = [self._excess(share, wide_floor) for share in wide]
        return np.array([statistics, [self._root(self._excess(share, floor)) for share in plain]])

    def noise(self, bins: Partition) -> tuple[float, float]:
        """With weights, what each row adds by itself. One heavy row can be most of its bin."""
        if bins.weights is None or self.y.sampling.groups is not None:
            return super().noise(bins)
        squares = bins.sums((bins.weights * self._standard).take(bins.order) ** 2)
        own = squares * (1 / bins.masses - 1 / self.y.size) / self.y.size
        # A bin's mean varies only as far as no single row decides it.
        sizes = bins.masses**2 / bins.sums(bins.weights.take(bins.order) ** 2)
        return float(own.sum()), float(np.sqrt(2 * own**2 @ (1 - 1 / sizes).clip(min=0)))


class IndicatorVariance(VarianceShare):
    """The correlation ratio of the class indicators, taken together."""

    takes_classes = True

    def __init__(self, y: Variable) -> None:
        super().__init__(y)
        self._frequencies = ClassFrequencies(y)

    def __call__(self, bins: Partition) -> Array:
        squares = self._frequencies.differences(bins) ** 2
        return squares.sum(axis=1) / self._frequencies.variance
