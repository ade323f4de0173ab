"""What it is worth to learn an input before choosing between decisions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core import Array, Factor, FeatureGroup, Outputs, Partition, Sample, Score
from ._base import PartitionMeasure, bin_score, partition_docstring
from ._separation import VarianceShare


class _Gains:
    """Each decision's net benefit, less that of the decision that is best on average."""

    def __init__(self, y: Factor) -> None:
        benefits = np.column_stack([member.values for member in y.members])
        if benefits.shape[1] == 1:
            benefits = np.column_stack([np.zeros(y.size), benefits])
        gains = benefits - benefits[:, :1]
        gains -= gains[:, [gains.mean(axis=0).argmax()]]
        self.perfect = float(gains.max(axis=1).mean())
        self._means = gains.mean(axis=0)
        # Uncorrelated scores of variance 1, and the map from them back to the gains.
        left, lengths, right = np.linalg.svd(gains - self._means, full_matrices=False)
        kept = lengths > 1e-9 * lengths[0]
        self._scores = left[:, kept] * np.sqrt(y.size)
        self._to_gains = lengths[kept, None] * right[kept] / np.sqrt(y.size)
        self._anova = VarianceShare(y.members[0])

    def best_by_bin(self, bins: Partition) -> tuple[Array, float]:
        """The best mean gain in each bin, and the share of variance between the bins.

        The maximum of noisy means is too high, so the means are first drawn in until they vary
        only as much as the analysis of variance says that the true ones do.
        """
        means = bins.sums(self._scores[bins.order]) / bins.sizes[:, None]
        shares, axes = np.linalg.eigh(means.T @ (means * bins.shares[:, None]))
        real = np.array([self._anova.correct(share, bins)[1][1] for share in shares])
        shrunk = means @ (axes * np.sqrt(real / np.maximum(shares, 1e-300))) @ axes.T
        return (self._means + shrunk @ self._to_gains).max(axis=1), float(shares.sum())


@partition_docstring
class ValueOfInformation(PartitionMeasure):
    """The expected gain from learning one input before deciding (EVPPI), in the units of y.

    y has one column of net benefits for each decision, and counts as one output. A 1-D y is the
    gain of acting over doing nothing. An input scores 0 if no value of it changes the decision.

    Parameters
    ----------
    {n_bins}
    {data_parameters}
    {common_parameters}

    Attributes
    ----------
    {common_attributes}
    evpi_ : float
        The expected gain from learning everything, which no single input's can exceed.
    {partition_attributes}

    Examples
    --------
    >>> from sensest import ValueOfInformation, datasets
    >>> X, gain = datasets.bivariate_normal(0.8).sample(8192, random_state=0)
    >>> value = ValueOfInformation().fit(X, gain)
    >>> value.importances_.round(1), round(value.evpi_, 1)
    (array([0.3, 0.2]), 0.4)
    """

    _resolves_tails = True

    def __init__(
        self,
        *,
        n_bins: int | str = "auto",
        categorical_features: Any = "from_dtype",
        target_type: str = "auto",
        max_features: float | None = None,
        threshold: float | None = None,
        nan_policy: str = "raise",
        multioutput: Any = "auto",
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.n_bins = n_bins
        self.categorical_features = categorical_features
        self.target_type = target_type
        self.max_features = max_features
        self.threshold = threshold
        self.nan_policy = nan_policy
        self.multioutput = multioutput
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _raw_output_remedy(self) -> str:
        return "more runs, or a rank measure such as Delta"

    def _targets(self, outputs: Outputs) -> tuple[Sequence[Factor], Array]:
        if any(y.categorical for y in outputs.variables):
            raise ValueError(
                "ValueOfInformation needs net benefits, and y holds classes. Pass a number for "
                "each decision, or use Delta to rank the inputs of a class."
            )
        return [FeatureGroup(outputs.variables)], np.array(["net benefit"], dtype=object)

    def _prepare_output(self, y: Factor) -> _Gains:
        return _Gains(y)

    def _score(self, column: Partition, output: _Gains) -> Score:
        best, explained = output.best_by_bin(column)
        value = float(np.clip(best @ column.shares, 0, output.perfect))
        return bin_score(value, best, column, statistic=explained)

    def _fit(self, sample: Sample) -> None:
        super()._fit(sample)
        outputs = sample.outputs
        complete = outputs.take_rows(~FeatureGroup(outputs.variables).missing())
        self.evpi_ = _Gains(FeatureGroup(complete.variables)).perfect
