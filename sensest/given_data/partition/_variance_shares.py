"""The measures that are a share of a variance, and so have a known noise floor."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from ...core import (
    SHARE,
    Array,
    Estimates,
    Factor,
    NullLaw,
    Partition,
    PreparedOutputs,
    Resamples,
    Sample,
    SparsePartition,
    Variable,
    Workers,
    factor_numbers,
    spans,
    standardize,
)
from ._anova import analyse_grid
from ._base import PartitionMeasure, partition_docstring
from ._bins import cut_into_bins, cuts_with_halved_ends, symmetric_count
from ._separation import ClassFrequencies, Corrected, Separation, WeightedCDF, upper_ranks

# Bins of 16 / share rows blur next to nothing, and add about 2% to the share's sampling error.
_ROWS_PER_FINE_BIN = 16
# Over 32 times the usual bins gain nothing, and a larger table of classes takes too much memory.
_MOST_REFINEMENT, _MOST_REFINED_CELLS = 32, 2**22
# So many shuffled values stay in the processor's cache.
_SHUFFLED_CELLS = 2**16


@partition_docstring
class CorrelationRatio(PartitionMeasure):
    r"""The share of the variance of y that the mean of y given an input explains.

    This is the first-order Sobol' index, and holds for dependent inputs too. It misses an input
    that changes only the spread of y, and needs a y of finite variance.

    Parameters
    ----------
    {n_bins}
    {bias_correction}
    {feature_groups}
    {data_parameters}
    {common_parameters}

    Attributes
    ----------
    {common_attributes}
    {partition_attributes}

    See Also
    --------
    Sobol : The same index from a design or a surrogate, with the total index too.
    CramerVonMises : A share of a variance that sees any change in the law of y.

    Notes
    -----
    .. math:: \eta^2 = \operatorname{Var} E[Y \mid X] / \operatorname{Var} Y

    With m bins of n rows, chance alone explains (m - 1) / (n - 1), which is removed as in an
    adjusted R².

    References
    ----------
    K. Pearson (1905), On the General Theory of Skew Correlation and Non-linear Regression, Dulau.

    {plischke_2013}

    Examples
    --------
    >>> from sensest import CorrelationRatio, datasets
    >>> X, y = datasets.ishigami().sample(8192, random_state=0)
    >>> CorrelationRatio().fit(X, y).importances_.round(1)
    array([0.3, 0.4, 0. , 0. ])
    """

    _results: ClassVar = {"importances": SHARE}
    _takes_weights = True
    _variance_based = True
    _resolves_tails = True

    def _raw_output_remedy(self) -> str:
        return "a rank measure such as Delta"

    def _prepare_output(self, y: Variable) -> Separation:
        return IndicatorVariance(y) if y.categorical else SquaredMeans(y)

    def _null_law(self, column: Any, output: Any, y: Factor) -> NullLaw:
        law = super()._null_law(column, output, y)
        is_plain = type(column) is Partition and y.sampling.is_plain and self.bias_correction
        if not (is_plain and type(output) is SquaredMeans and law.key is not None):
            return law
        return replace(law, draw=partial(output.shuffled_scores, column))

    def _replicate(self, sample: Sample, resamples: Resamples, workers: Workers) -> Estimates:
        """Half of a grid is no grid, so there the rows stay and their noise is drawn again."""
        anovas = [analyse_grid(sample, y, on_ranks=False) for y in sample.outputs.variables]
        if not all(anovas):
            return super()._replicate(sample, resamples, workers)
        pairs, groups = self._pairs(sample)
        factors = list(pairs.chunk(slice(None)).factors())
        shares = []
        for rng in map(np.random.default_rng, resamples.seeds):
            targets = [Variable(anova.redrawn(rng)) for anova in filter(None, anovas)]
            outputs = PreparedOutputs(self, targets, sample.sampling)
            shares.append([[pair.score(self).value for pair in outputs.pairs(x)] for x in factors])
        deviations = np.tile(self._target_deviations(pairs.targets), (len(resamples), 1))
        by_column = np.swapaxes(shares, 1, 2)[..., factor_numbers(groups)]
        return Estimates({"importances": by_column}, deviations)


@partition_docstring
class CramerVonMises(PartitionMeasure):
    r"""The mean squared distance between the CDF of y given an input and its overall CDF.

    It is scaled to equal Chatterjee's xi in the limit: 0 only under independence, and 1 when the
    input determines y. For unordered classes it is the correlation ratio of their indicators.

    Parameters
    ----------
    {n_bins}
    {bias_correction}
    {feature_groups}
    {data_parameters}
    {common_parameters}

    Attributes
    ----------
    {common_attributes}
    {partition_attributes}

    See Also
    --------
    KolmogorovSmirnov : The largest distance between the same CDFs.
    CorrelationRatio : The same share for y itself, in place of its indicators.

    Notes
    -----
    .. math::

        \xi = \frac{\int \operatorname{Var} P(Y \ge t \mid X) \, dF(t)}
        {\int \operatorname{Var} 1(Y \ge t) \, dF(t)}

    References
    ----------
    F. Gamboa, T. Klein and A. Lagnoux (2018), Sensitivity analysis based on Cramér-von Mises
    distance, SIAM/ASA Journal on Uncertainty Quantification 6(2), 522-548.

    S. Chatterjee (2021), A new coefficient of correlation, Journal of the American Statistical
    Association 116(536), 2009-2022.

    Examples
    --------
    >>> from sensest import CramerVonMises, datasets
    >>> X, y = datasets.bivariate_normal(0.9).sample(8192, random_state=0)
    >>> CramerVonMises().fit(X, y).importances_.round(1)
    array([0.6, 0.1])
    """

    _results: ClassVar = {"importances": SHARE}
    _takes_weights = True
    _resolves_tails = True

    def _prepare_output(self, y: Variable) -> Separation:
        if y.categorical:
            return IndicatorVariance(y)
        return _CramerDistance(y) if y.weights is None else _WeightedCramerDistance(y)


class VarianceShare(Separation):
    """A between-bin share of a variance, whose floor is known from the analysis of variance."""

    ceiling = 1.0
    _reach = 0.1  # An exact floor needs little room for its own error.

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
        count = usual.value * x.effective_size / _ROWS_PER_FINE_BIN
        count = min(count, _MOST_REFINEMENT * len(bins))
        if self.y.categorical:
            count = min(count, _MOST_REFINED_CELLS / len(self.y.run_edges))
        if count < len(bins) + 1:
            return usual
        fine = cut_into_bins(x, symmetric_count(count, x.size), cuts=cuts_with_halved_ends)
        refined = self.correct(self.mean_over(fine), fine)
        # What is still blurred is at most in proportion to the width of the bins.
        gained = max(refined.value - usual.value, 0)
        left = gained * min(len(bins) / max(len(fine) - len(bins), 1), 1)
        return refined._replace(excess=usual.excess, high=min(refined.high + left, 1.0))


class SquaredMeans(VarianceShare):
    """The squared shift of the bin mean over the variance (Plischke et al. 2013, eq. 37)."""

    def __init__(self, y: Variable) -> None:
        super().__init__(y)
        self._standard = standardize(y.values, y.weights)[0]

    def __call__(self, bins: Partition) -> Array:
        if isinstance(bins, SparsePartition):  # The sum over all rows is 0.
            others = bins.others
            sums = others.sums(self._standard.take(others.order))
            return (bins.with_zeros(sums, -sums.sum()) / bins.sizes) ** 2
        return bins.means(self._standard) ** 2

    def shuffled_scores(self, bins: Partition, rng: np.random.Generator, count: int) -> Array:
        """The test's statistic and the estimate in so many shuffles of plain rows, as two rows."""
        even = bins if bins.even_edges is None else bins.with_edges(bins.even_edges)
        on_even, on_all = np.empty((2, count))
        for span in spans(count, max(1, _SHUFFLED_CELLS // self.y.size)):
            shuffled = np.tile(self._standard, (span.stop - span.start, 1))
            rng.permuted(shuffled, axis=1, out=shuffled)
            for shares, own in ((on_even, even), (on_all, bins)):
                sums = np.add.reduceat(shuffled, own.edges[:-1], axis=1)
                shares[span] = sums**2 @ (1 / own.sizes) / self.y.size
        even_floor, floor = self._floor(even)[0], self._floor(bins)[0]
        statistics = [self._excess(share, even_floor) for share in on_even.tolist()]
        estimates = [self._root(self._excess(share, floor)) for share in on_all.tolist()]
        return np.array([statistics, estimates])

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


class _CramerDistance(VarianceShare):
    """The squared distance between the survival functions, summed over all values of y."""

    rank_based = _has_one_floor = True

    def __init__(self, y: Variable) -> None:
        super().__init__(y)
        self._ranks = upper_ranks(y)
        survival = 1 - y.run_edges[:-1].repeat(np.diff(y.run_edges)) / y.size
        self._cumulative = np.concatenate([[0], survival.cumsum()])
        self._squares = survival @ survival

    def __call__(self, bins: Partition) -> Array:
        ranks, sizes = bins.sort_within(self._ranks), bins.sizes
        # Each point is the smaller one in so many ordered pairs of its bin.
        pairs = 2.0 * (bins.spread(bins.edges[1:]) - np.arange(self.y.size)) - 1
        own = bins.sums(pairs * ranks) / sizes**2
        cross = bins.sums(self._cumulative.take(ranks)) / sizes
        return (own - 2 * cross + self._squares) / (self._cumulative[-1] - self._squares)


class _WeightedCramerDistance(VarianceShare):
    def __init__(self, y: Variable) -> None:
        super().__init__(y)
        self._overall = WeightedCDF(y)
        masses, survival = self._overall.masses, 1 - self._overall.below
        by_run = (masses * survival).cumsum()[y.run_edges[1:] - 1]
        self._cumulative = by_run.repeat(np.diff(y.run_edges))
        self._squares = masses @ survival**2

    def __call__(self, bins: Partition) -> Array:
        places, steps, own = self._overall.within(bins)
        pairs = steps * (2 * (1 - own) + steps)  # This is the chance of being the smaller of two.
        terms = pairs * self._overall.through[places] - 2 * steps * self._cumulative[places]
        return (bins.sums(terms) + self._squares) / (self._cumulative[-1] - self._squares)
