"""The first-order variance-based index, from given data."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from ...core import (
    SHARE,
    Estimates,
    Factor,
    NullLaw,
    Partition,
    PreparedOutputs,
    Resamples,
    Sample,
    Variable,
    Workers,
    factor_numbers,
)
from ._base import PartitionMeasure, partition_docstring
from ._grids import analyse_grid
from .bins import IndicatorVariance, Separation, SquaredMeans


@partition_docstring
class CorrelationRatio(PartitionMeasure):
    """The share of the variance of y that the mean of y given an input explains.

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
        factors, shares = list(pairs.chunk(slice(None)).factors()), []
        for rng in map(np.random.default_rng, resamples.seeds):
            targets = [Variable(anova.redrawn(rng)) for anova in filter(None, anovas)]
            outputs = PreparedOutputs(self, targets, sample.sampling)
            shares.append([[pair.score(self).value for pair in outputs.pairs(x)] for x in factors])
        deviations = np.tile(self._target_deviations(pairs.targets), (len(resamples), 1))
        by_column = np.swapaxes(shares, 1, 2)[..., factor_numbers(groups)]
        return Estimates({"importances": by_column}, deviations)
