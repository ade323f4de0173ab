"""Mutual information and its symmetric variant, from a table of counts."""

from dataclasses import field

import numpy as np
from scipy.special import digamma

from ...core import Array, Partition, Variable, check_flag, has_options
from ._base import PartitionMeasure, partition_docstring
from ._bins import cut_into_bins, symmetric_count
from ._separation import Corrected, Separation

# An input that determines y gains log 2 nats whenever its bins are halved, without end. An
# allowance for blur beyond this says that it gained over half as much.
_BOUNDLESS_BLUR = 1.0


@partition_docstring
@has_options
class KullbackLeibler(PartitionMeasure):
    r"""The mean Kullback-Leibler divergence between y given an input and y overall, in nats.

    It depends on ranks only, and is 0 only under independence. Where an input rules out some
    values of y the true symmetric divergence is infinite; the estimate stays finite, and grows
    with the logarithm of the sample size. Its interval then has no upper end.

    Parameters
    ----------
    symmetric : bool, default=True
        Average the divergences in both directions. False gives the mutual information.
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
    Delta : Compares the same two densities, and is at most 1.

    Notes
    -----
    .. math:: \frac12 \iint (f(x, y) - f(x) f(y)) \log \frac{f(x, y)}{f(x) f(y)} \, dx \, dy

    It is estimated from a table of about n^(1/3) cells a side, which narrow towards the tails.

    References
    ----------
    S. Kullback and R. A. Leibler (1951), On information and sufficiency, Annals of Mathematical
    Statistics 22(1), 79-86.

    {plischke_2013}

    Examples
    --------
    >>> from sensest import KullbackLeibler, datasets
    >>> X, y = datasets.bivariate_normal(0.8).sample(8192, random_state=0)
    >>> KullbackLeibler(symmetric=False).fit(X, y).importances_.round(1)
    array([0.5, 0.2])
    """

    _takes_weights = _misled_by_grids = True

    symmetric: bool = True
    bias_correction: bool = field(default=True, init=False)

    def _check_options(self) -> None:
        super()._check_options()
        check_flag("symmetric", self.symmetric)

    def _automatic_partition(self, x: Variable) -> Partition:
        return _cells(x)

    def _prepare_output(self, y: Variable) -> Separation:
        return _SymmetricDivergence(y) if self.symmetric else _Divergence(y)


def _cuts_with_fine_tails(n: int, n_bins: int) -> Array:
    """Strong dependence shows most in the corners, so the bins shrink towards both ends."""
    return n * np.sin(np.linspace(0, np.pi / 2, n_bins + 1)) ** 2


def _cells(variable: Variable) -> Partition:
    count = symmetric_count(variable.effective_size ** (1 / 3), variable.effective_size)
    return cut_into_bins(variable, count, most_levels=2 * count, cuts=_cuts_with_fine_tails)


class _Divergence(Separation):
    """The divergence of y in a bin from y overall.

    The digamma function takes the logarithm's place: of a count it is a nearly unbiased
    logarithm, and it stays finite where a cell is empty.
    """

    rank_based = takes_classes = _has_one_floor = True

    def __init__(self, y: Variable) -> None:
        super().__init__(y)
        cells = _cells(y)
        self._unit = y.sampling.inflation  # So much weight tells as much as one plain row.
        self._labels, self._sizes = cells.labels(), cells.masses / self._unit

    def _log_ratios(self, counts: Array, bins: Partition, shift: int) -> Array:
        n = self.y.size / self._unit
        overall = digamma(np.maximum(self._sizes + shift, 1)) - digamma(n + shift)
        sizes = np.maximum(bins.masses / self._unit + shift, 1)
        within = digamma(np.maximum(counts + shift, 1)) - digamma(sizes)[:, None]
        return within - overall

    def _from_counts(self, counts: Array, bins: Partition) -> Array:
        return np.sum(counts * self._log_ratios(counts, bins, 0), axis=1) * self._unit / bins.masses

    def _counts(self, bins: Partition) -> Array:
        return bins.count(self._labels, len(self._sizes)) / self._unit

    def __call__(self, bins: Partition) -> Array:
        return self._from_counts(self._counts(bins), bins)

    def allow_for_blur(self, plain: float, bins: Partition) -> Corrected:
        found = super().allow_for_blur(plain, bins)
        return found._replace(high=np.inf) if found.high > found.value + _BOUNDLESS_BLUR else found


class _SymmetricDivergence(_Divergence):
    """The mean of the divergences in both directions (Plischke et al. 2013, eq. 17)."""

    def _from_counts(self, counts: Array, bins: Partition) -> Array:
        reverse = -self._log_ratios(counts, bins, 1) @ self._sizes * self._unit / self.y.size
        return (super()._from_counts(counts, bins) + reverse) / 2

    def correct(self, plain: float, bins: Partition, margin: float = 0.0) -> Corrected:
        """With no upper end if the effect empties cells: no sample can tell how empty they are."""
        found = super().correct(plain, bins, margin)
        if found.low == 0:
            return found
        expected = np.outer(bins.shares, self._sizes)
        by_chance = expected * np.exp(-expected)
        missed = expected[self._counts(bins) == 0].sum() - by_chance.sum()
        if missed > 2 * np.sqrt(np.sum(expected * by_chance)):
            return found._replace(high=np.inf)
        return found
