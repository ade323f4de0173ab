"""What it is worth to learn an input before choosing between decisions."""

from collections.abc import Sequence
from dataclasses import field
from typing import Any, ClassVar, Self

import numpy as np

from ...core import (
    MAGNITUDE,
    Array,
    Factor,
    FeatureGroup,
    Index,
    Outputs,
    Partition,
    Rows,
    Sample,
    Score,
    Variable,
    has_options,
)
from ._base import PartitionMeasure, bin_score, partition_docstring
from ._feature_groups import JointBins
from ._variance_shares import SquaredMeans


@partition_docstring
@has_options
class ValueOfInformation(PartitionMeasure):
    r"""The expected gain from learning one input before deciding (EVPPI), in the units of y.

    y has one column of net benefits for each decision, and counts as one output. A 1-D y is the
    gain of acting over doing nothing. An input scores 0 if no value of it changes the decision.

    Parameters
    ----------
    {n_bins}
    {feature_groups}
    {data_parameters}
    {common_parameters}

    Attributes
    ----------
    {common_attributes}
    evpi_ : float
        The expected gain from learning everything, which no single input's can exceed.
        `Bootstrap` gives it an interval, in `intervals_`.
    {partition_attributes}

    See Also
    --------
    CorrelationRatio : How far an input moves the mean of y, whatever is decided.

    Notes
    -----
    With the net benefit Y_d of decision d, it is

    .. math:: E\left[\max_d E[Y_d \mid X]\right] - \max_d E[Y_d].

    References
    ----------
    M. Strong and J. E. Oakley (2013), An efficient method for computing single-parameter partial
    expected value of perfect information, Medical Decision Making 33(6), 755-766.

    Examples
    --------
    >>> from sensest import ValueOfInformation, datasets
    >>> X, gain = datasets.bivariate_normal(0.8).sample(8192, random_state=0)
    >>> value = ValueOfInformation().fit(X, gain)
    >>> value.importances_.round(1), round(value.evpi_, 1)
    (array([0.3, 0.2]), 0.4)
    """

    _results: ClassVar = {"importances": MAGNITUDE, "evpi": Index((), (0.0, np.inf))}
    _resolves_tails = _takes_weights = True

    bias_correction: bool = field(default=True, init=False)

    def _raw_output_remedy(self) -> str:
        return "more runs, or a rank measure such as Delta"

    def _targets(self, outputs: Outputs) -> tuple[Sequence[Factor], Array]:
        if any(y.categorical for y in outputs.variables):
            raise ValueError(
                "ValueOfInformation needs net benefits, and y holds classes. Pass a number for "
                "each decision, or use Delta to rank the inputs of a class."
            )
        return [FeatureGroup(outputs.variables)], np.array(["net benefit"], dtype=object)

    def _prepare_output(self, y: Factor) -> "_Decisions":
        return _Decisions(y)

    def _score(self, column: Partition, output: "_Decisions") -> Score:
        best, explained = output.best_by_bin(column)
        value = float(np.clip(best @ column.shares, 0, output.perfect))
        return bin_score(value, best, column, statistic=explained)

    def _predicted_bins(self, group: JointBins, y: Any, output: "_Decisions") -> Partition:
        """Only the choice matters, so one bin for each decision blurs nothing."""
        return Partition.of(output.predicted_choices(group), y.sampling.weights)

    def _target_indices(self, targets: Sequence[Factor]) -> dict[str, Array]:
        (y,) = targets
        rows = Rows.where(~y.missing())
        complete = y.take(rows).sampled(y.sampling.take(rows.index))
        return {"evpi": np.array([_perfect_information(complete) if complete.size else np.nan])}

    def _fit(self, sample: Sample) -> None:
        super()._fit(sample)
        self.evpi_ = float(self.output_evpi_[0])


def _gains(y: Factor) -> Array:
    """Each decision's net benefit, less that of the decision that is best on average."""
    benefits = np.column_stack([member.values for member in y.members])
    if benefits.shape[1] == 1:
        benefits = np.column_stack([np.zeros(y.size), benefits])
    gains = benefits - benefits[:, :1]
    return gains - gains[:, [np.average(gains, axis=0, weights=y.sampling.weights).argmax()]]


def _perfect_information(y: Factor) -> float:
    return float(np.average(_gains(y).max(axis=1), weights=y.sampling.weights))


class _Decisions:
    """The net benefits, prepared for any input."""

    def __init__(self, y: Factor) -> None:
        gains, weights = _gains(y), y.sampling.weights
        self.perfect = _perfect_information(y)
        self._means = np.average(gains, axis=0, weights=weights)
        # The gains become uncorrelated scores of variance 1, with a map back from those.
        roots = np.sqrt(y.sampling.row_weights(y.size) / y.size)[:, None]
        left, lengths, right = np.linalg.svd(roots * (gains - self._means), full_matrices=False)
        kept = lengths > 1e-9 * lengths[0]
        self._scores = left[:, kept] / roots
        self._to_gains = lengths[kept, None] * right[kept]
        # The gains are constant if the benefits differ only by constants.
        leading = Variable(self._scores[:, 0]) if kept.any() else y.members[0]
        self._anova = SquaredMeans(leading.sampled(y.sampling))

    def with_floors_of(self, other: Self) -> Self:
        self._anova.with_floors_of(other._anova)
        return self

    def best_by_bin(self, bins: Partition) -> tuple[Array, float]:
        """The best mean gain in each bin, and the variance between the bins beyond chance.

        The maximum of noisy means is too high, so the means are first drawn in until they vary
        only as much as the analysis of variance says that the true ones do.
        """
        means = bins.means(self._scores)
        shares, axes = np.linalg.eigh(means.T @ (means * bins.shares[:, None]))
        corrected = [self._anova.correct(share, bins) for share in shares]
        real = np.array([each.value for each in corrected])
        shrunk = means @ (axes * np.sqrt(real / np.maximum(shares, 1e-300))) @ axes.T
        best = (self._means + shrunk @ self._to_gains).max(axis=1)
        return best, sum(each.excess for each in corrected)

    def predicted_choices(self, group: JointBins) -> Array:
        """For each row, the decision that the other rows say is best at its inputs."""
        return (self._means + group.predict(self._scores) @ self._to_gains).argmax(axis=1)
