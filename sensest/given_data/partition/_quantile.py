"""What knowing an input tells about one quantile of y."""

from dataclasses import field
from typing import ClassVar

import numpy as np

from ...core import (
    SHARE,
    Array,
    Partition,
    Sample,
    Variable,
    check_between,
    has_options,
    refuse,
    standardize,
)
from ._base import PartitionMeasure, partition_docstring
from ._bins import cut_into_bins, cuts_with_halved_ends, symmetric_count, usual_bins
from ._separation import Corrected, Separation, WeightedCDF

# A far quantile needs so many rows beyond it. The median needs none more than any measure does.
_FEWEST_BEYOND = 10
# A bin of so many rows beyond its quantile, over the index, adds little noise to that index.
_BEYOND_PER_FINE_BIN, _MOST_FINE_BINS = 6, 256


@partition_docstring
@has_options
class QuantileSensitivity(PartitionMeasure):
    r"""The share of the error in guessing a quantile of y that knowing an input removes.

    It tells what drives a tail, which may be other inputs than drive the variance. It needs a y
    with a finite mean, and about ten rows beyond the quantile.

    Parameters
    ----------
    quantile : float, default=0.95
    {n_bins}
    {feature_groups}
    {data_parameters}
    {common_parameters}

    Attributes
    ----------
    {common_attributes}
    {partition_attributes}

    See Also
    --------
    CorrelationRatio : The same share for the mean, under the squared error.
    SurrogateAssisted : Gives it from fewer runs than the quantile needs.
    fixing_curve : How far fixing inputs moves a quantile.

    Notes
    -----
    The quantile at the level q is the t with the least mean pinball loss
    :math:`\rho(y - t) = (y - t)(q - 1[y < t])`. The index is

    .. math:: 1 - \frac{E \min_t E[\rho(Y - t) \mid X]}{\min_t E \rho(Y - t)}.

    References
    ----------
    J.-C. Fort, T. Klein and N. Rachdi (2016), New sensitivity analysis subordinated to a contrast,
    Communications in Statistics - Theory and Methods 45(15), 4349-4364.

    Examples
    --------
    The first input moves the median, and the second stretches the tail:

    >>> import numpy as np
    >>> from sensest import QuantileSensitivity
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((8192, 2))
    >>> y = 2 * X[:, 0] + 2 * X[:, 1] ** 3 * rng.normal(size=8192)
    >>> [QuantileSensitivity(q).fit(X, y).ranking_ for q in (0.5, 0.99)]
    [array([1, 2]), array([2, 1])]
    """

    _results: ClassVar = {"importances": SHARE}
    _takes_weights = True

    quantile: float = field(default=0.95, kw_only=False)
    bias_correction: bool = field(default=True, init=False)

    def _check_options(self) -> None:
        super()._check_options()
        check_between("quantile", self.quantile, 0, 1)

    def _raw_output_remedy(self) -> str:
        return "a rank measure such as Delta"

    @property
    def _tail(self) -> float:
        return min(self.quantile, 1 - self.quantile)

    def _fit(self, sample: Sample) -> None:
        outputs = sample.outputs
        needed = _FEWEST_BEYOND * (1 - 2 * self._tail)
        for j, y in enumerate(outputs.variables):
            if y.categorical:
                raise ValueError(
                    f"{outputs.label(j)} holds classes, which have no quantile. Pass numbers, or "
                    "use Delta."
                )
            rows = np.flatnonzero(~y.missing())
            beyond = self._rows_beyond(y.values[rows], sample.sampling.take(rows).weights)
            if beyond < needed - 1e-9:
                refuse(
                    "few_rows",
                    f"{outputs.label(j)} has about {beyond:.2g} row(s) beyond its "
                    f"{self.quantile:g} quantile, and {np.ceil(needed):g} are needed. Add runs, or "
                    "choose a less extreme quantile. SurrogateAssisted needs fewer, but only if a "
                    "surrogate explains 99% of the variance.",
                    outputs=[outputs.names[j]],
                )
        super()._fit(sample)

    def _rows_beyond(self, y: Array, weights: Array | None) -> float:
        """Under weights their effective number, which is large if the tail was oversampled."""
        if weights is None:
            return len(y) * self._tail
        ordered = weights[np.argsort(y if self.quantile < 0.5 else -y)]
        beyond = ordered[: np.searchsorted(ordered.cumsum(), self._tail * len(y)) + 1]
        return float(beyond.sum() ** 2 / (beyond @ beyond))

    def _automatic_partition(self, x: Variable) -> Partition:
        # Rows tell as much of a quantile as 4 q (1 - q) times as many would of the median.
        count = usual_bins(round(x.effective_size * 4 * self._tail * (1 - self._tail)))
        return cut_into_bins(x, symmetric_count(count, x.size), most_levels=2 * count)

    def _prepare_output(self, y: Variable) -> Separation:
        return PinballGain(y, self.quantile)


class PinballGain(Separation):
    """In each bin, the loss at the overall quantile less that at its own, over the overall loss."""

    ceiling = 1.0

    def __init__(self, y: Variable, level: float) -> None:
        super().__init__(y)
        self._level, self._overall = level, WeightedCDF(y)
        self._sorted = standardize(y.values, y.weights)[0].take(y.order)
        quantile = self._sorted[np.searchsorted(self._overall.through, level - 1e-12)]
        self._losses = self._loss(self._sorted - quantile)
        self._whole = float(self._overall.masses @ self._losses)

    def _loss(self, errors: Array) -> Array:
        return errors * (self._level - (errors < 0))

    def __call__(self, bins: Partition) -> Array:
        places, steps, cdf = self._overall.within(bins)
        values = self._sorted.take(places)
        n_below = bins.sums((cdf < self._level - 1e-12).astype(float)).astype(np.intp)
        quantiles = values[bins.edges[:-1] + np.minimum(n_below, bins.sizes - 1)]
        gains = self._losses.take(places) - self._loss(values - bins.spread(quantiles))
        return bins.sums(steps * gains) / self._whole

    def refine(self, plain: float, bins: Partition, x: Variable) -> Corrected:
        """A strong input moves the quantile within a bin, and can afford narrower ones."""
        usual = self.allow_for_blur(plain, bins)
        if usual.low == 0:
            return usual
        beyond = x.effective_size * min(self._level, 1 - self._level)
        count = max(min(usual.value * beyond / _BEYOND_PER_FINE_BIN, _MOST_FINE_BINS), len(bins))
        fine = cut_into_bins(x, symmetric_count(count, x.size), cuts=cuts_with_halved_ends)
        return self.allow_for_blur(self.mean_over(fine), fine)._replace(excess=usual.excess)
