"""The Kolmogorov-Smirnov and Kuiper distances between the CDF of y in a bin and overall."""

from functools import lru_cache
from typing import ClassVar

import numpy as np

from ...core import SHARE, Array, Partition, SparsePartition, Variable
from ._base import PartitionMeasure, partition_docstring
from ._bins import cut_into_bins, symmetric_count
from ._separation import Corrected, Separation, TotalVariation, WeightedCDF, run_shares, upper_ranks

# In the study `partition_constants`, leaving out the wide bins adds 33% to the error, the noise's
# weight 39%, and the blur's 7%. A change of 30% in a distance's `power` adds up to 66%.
# From this share of the ceiling on, an effect loses more to the bins' width than to their noise.
_STRONG = 0.3
# A weaker effect is also sought on bins that are so many times as wide.
_WIDENING = 3
# These two keep the inert columns of a wide Sobol' sample near 0. The floor of the usual bins is
# raised by so many standard deviations, and the measured noise of quasi-random rows by this factor.
_FINE_MARGIN, _ROUGHNESS_FACTOR = 1.5, 1.08
# Noise lifts a maximum by about m^(-3/4) in bins of m rows. So it lifts it 1 / (2^(3/4) - 1) times
# as much as halving the rows adds.
_NOISE_WEIGHT = 1.5
# Halving the bins regains half of a loss that is in proportion to their width, and less in tails.
_BLUR_WEIGHT = 2.5
# The bins' own CDFs are cached for so many rows, and for sparse columns of so many stored values.
# The two caches then take at most 13 MB and 8 MB.
_MOST_CACHED_ROWS, _MOST_CACHED_STORED = 2**17, 1024


@partition_docstring
class KolmogorovSmirnov(PartitionMeasure):
    r"""The mean largest distance between the CDF of y given an input and its overall CDF.

    It depends on ranks only, and is 0 only under independence. An input that determines a
    continuous y scores 0.75. For unordered classes the distance is their total variation.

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
    Kuiper : Adds the distances above and below, and so sees a change of spread better.
    CramerVonMises : The mean squared distance between the same CDFs.

    Notes
    -----
    .. math:: E\left[\sup_y |F(y \mid X) - F(y)|\right]

    References
    ----------
    {baucells_2013}

    {plischke_2020}

    Examples
    --------
    >>> from sensest import KolmogorovSmirnov, datasets
    >>> X, y = datasets.ishigami().sample(8192, random_state=0)
    >>> KolmogorovSmirnov().fit(X, y).importances_.round(1)
    array([0.2, 0.4, 0.1, 0. ])
    """

    _results: ClassVar = {"importances": SHARE}
    _takes_weights = True

    def _prepare_output(self, y: Variable) -> Separation:
        return TotalVariation(y) if y.categorical else KolmogorovDistance(y)


@partition_docstring
class Kuiper(PartitionMeasure):
    r"""The mean of how far y's CDF given an input rises above, plus falls below, its overall CDF.

    It depends on ranks only, and sees a change of spread as well as a shift. It equals delta
    where the densities cross at most twice. For unordered classes it is their total variation.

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
    KolmogorovSmirnov : Takes only the larger of the two distances.
    Delta : Counts every crossing of the densities.

    Notes
    -----
    With D(y) = F(y | X) - F(y), it is

    .. math:: E\left[\sup_y D(y) - \inf_y D(y)\right].

    References
    ----------
    {baucells_2013}

    {plischke_2020}

    Examples
    --------
    >>> from sensest import Kuiper, datasets
    >>> X, y = datasets.cauchy().sample(65536, random_state=0)
    >>> Kuiper().fit(X, y).importances_.round(1)
    array([0.3, 0.5])
    """

    _results: ClassVar = {"importances": SHARE}
    _takes_weights = True

    def _prepare_output(self, y: Variable) -> Separation:
        return kuiper_distance(y)


def kuiper_distance(y: Variable) -> Separation:
    return TotalVariation(y) if y.categorical else KuiperDistance(y)


class _CDFDistance(Separation):
    """The largest distances between a bin's CDF and the overall one, in either direction.

    Noise lifts the maximum of a smooth curve more than it lifts a point mass. In theory `power`
    tends to 4/3 for the first and is 2 for the second. The subclasses' values suit bins of 20 to
    500 rows, and ties move them towards 2.
    """

    degree, ceiling = 1, 1.0
    rank_based = _has_one_floor = True

    def __init__(self, y: Variable) -> None:
        super().__init__(y)
        self._ranks = upper_ranks(y)
        self._known_cdfs: dict[bytes, tuple[Array, Array, Array]] = {}
        self._weighted = None if y.weights is None else WeightedCDF(y)
        if y.ties is not None:
            masses = run_shares(y)
            discreteness = float(masses @ np.minimum(10 * masses, 1))
            self.power += (TotalVariation.power - self.power) * discreteness
            self._ties_at_rank = np.zeros(y.size + 1)
            self._ties_at_rank[y.ties[1:]] = np.diff(y.ties)

    def _rises_and_falls(self, bins: Partition) -> tuple[Array, Array]:
        """By bin, how far its CDF rises above the overall one, and how far it falls below.

        The first peaks at one of the bin's own points, and the second just before one.
        """
        starts = bins.edges[:-1]
        if self._weighted is not None:
            places, steps, own = self._weighted.within(bins)
            rises = own - self._weighted.through[places]
            falls = self._weighted.below[places] - own + steps
            return np.maximum.reduceat(rises, starts), np.maximum.reduceat(falls, starts)
        if isinstance(bins, SparsePartition):
            return self._sparse_rises_and_falls(bins)
        offsets, own, steps = self._own_cdfs(bins)
        ranks = bins.sort_within(self._ranks, offsets)
        differences = own - ranks
        rises = np.maximum.reduceat(differences, starts)
        if self.y.ties is not None:
            differences += self._ties_at_rank.take(ranks)
        falls = steps - np.minimum.reduceat(differences, starts)
        return rises / self.y.size, falls / self.y.size

    def _own_cdfs(self, bins: Partition) -> tuple[Array, Array, Array]:
        key = bins.edges.tobytes()
        known = self._known_cdfs.get(key)
        if known is None:
            find = _cached_bin_cdfs if self.y.size <= _MOST_CACHED_ROWS else _bin_cdfs
            known = find(tuple(bins.edges.tolist()), self.y.ties is None)
            if len(self._known_cdfs) >= 4:  # A column without ties is cut in four ways.
                self._known_cdfs = {}
            self._known_cdfs[key] = known
        return known

    def _sparse_rises_and_falls(self, bins: SparsePartition) -> tuple[Array, Array]:
        """The zeros' CDF and that of all other rows lie on opposite sides, in proportion."""
        ranks = self._ranks.take(bins.other_rows)
        find = _cached_sparse_cdfs if len(ranks) <= _MOST_CACHED_STORED else _sparse_cdfs
        edges = tuple(bins.edges.tolist())
        offsets, own, starts, steps, picks, factors = find(edges, bins.zeros_bin)
        ranks = np.concatenate([ranks, ranks]) + offsets
        ranks.sort()
        differences = own - ranks
        rises = np.maximum.reduceat(differences, starts)
        differences += 1 if self.y.ties is None else self._ties_at_rank.take(ranks - offsets)
        falls = steps - np.minimum.reduceat(differences, starts)
        rises, falls = np.concatenate([rises, falls]).take(picks) * (factors / self.y.size)
        return rises, falls

    def _noise_share(self, bins: Partition) -> float:
        return min(_ROUGHNESS_FACTOR * self.meter.range_share(bins), 1.0)

    def refine(self, plain: float, bins: Partition, x: Variable) -> Corrected:
        """Wide bins suit a weak effect, which drowns in noise, and narrow ones a strong effect."""
        usual = self.correct(plain, bins)
        if usual.value < _STRONG * self.ceiling:
            return self._weak(plain, bins, x, usual)
        return self._strong(plain, bins, x, usual)

    def _weak(self, plain: float, bins: Partition, x: Variable, usual: Corrected) -> Corrected:
        """The larger of the estimates on these bins and on wide ones.

        The larger of two gains by chance, so both floors are raised.
        """
        if usual.high == 0 or len(bins) < 2 * _WIDENING:  # Wider bins would find nothing either.
            return usual
        fine = self.correct(plain, bins, margin=_FINE_MARGIN) if usual.value else usual
        count = symmetric_count(len(bins) / _WIDENING, x.size)
        wide = bins.derived("wide", lambda: cut_into_bins(x, count))
        coarse = self.correct(self.mean_over(wide), wide, margin=1.0)
        return Corrected(usual.excess, *map(max, fine[1:], coarse[1:]))

    def _strong(self, plain: float, bins: Partition, x: Variable, usual: Corrected) -> Corrected:
        """Richardson's extrapolation to bins with no noise and no width.

        Dealing a bin's rows out in turn adds noise. Cutting it in the middle adds the same noise,
        and also removes some of the blur that its width causes.
        """
        count = symmetric_count(2 * len(bins), x.size)
        dealt = self.mean_over(bins.derived("dealt", lambda: _dealt_in_two(bins, x)))
        halved = self.mean_over(bins.derived("halved", lambda: cut_into_bins(x, count)))
        noise, blur = dealt - plain, halved - dealt
        # The measured blur is mostly chance, unless the effect comes near the ceiling.
        regained = _BLUR_WEIGHT * (usual.value / self.ceiling) ** 2 * blur
        value = lowest = plain - _NOISE_WEIGHT * noise + regained
        if x.sampling.quasi_random:
            # Dealing spoils the evenness of these rows, and overstates their noise. So that
            # estimate only lowers the interval, and only as far as y is as noisy as on random rows.
            value = usual.value + regained
            lowest = min(value, value + self._noise_share(bins) ** 2 * (lowest - value))
        reach = abs(blur) / 2 + self._floor(bins)[1]
        ends = np.clip([lowest - reach, value, value + reach], 0, self.ceiling)
        return Corrected(usual.excess, *ends.tolist())


class KolmogorovDistance(_CDFDistance):
    power = 3 / 2

    def __init__(self, y: Variable) -> None:
        super().__init__(y)
        self.ceiling = 0.75
        if y.ties is not None:
            ends = y.cumulative_weights[y.ties] / y.size
            self.ceiling = float(np.diff(ends) @ np.maximum(ends[:-1], 1 - ends[1:]))

    def __call__(self, bins: Partition) -> Array:
        return np.maximum(*self._rises_and_falls(bins))


class KuiperDistance(_CDFDistance):
    power = 5 / 3

    def __init__(self, y: Variable) -> None:
        super().__init__(y)
        if y.ties is not None:
            self.ceiling = 1 - np.sum(run_shares(y) ** 2)

    def __call__(self, bins: Partition) -> Array:
        return np.add(*self._rises_and_falls(bins))


def _dealt_in_two(bins: Partition, x: Variable) -> Partition:
    """Each bin's values of x, dealt out in turn: half the rows, over the same range."""
    if x.ties is None:  # All even places, and then all odd ones, need no sort.
        even, odd = (bins.edges + 1) // 2, bins.edges // 2
        edges = np.unique(np.concatenate([even, even[-1] + odd]))
        order = np.concatenate([bins.order[::2], bins.order[1::2]])
        return Partition(order, edges, weights=bins.weights)
    runs = np.arange(len(x.ties) - 1).repeat(np.diff(x.ties))
    halves = Partition.of(bins.spread(2 * np.arange(len(bins))) + runs % 2)
    return Partition(bins.order.take(halves.order), halves.edges, weights=bins.weights)


def _bin_cdfs(edges: tuple[int, ...], untied: bool) -> tuple[Array, Array, Array]:
    """For bins with these edges, their offsets, and n times their own CDFs and steps."""
    bins = Partition(np.arange(edges[-1]), np.array(edges))
    steps = edges[-1] / bins.sizes
    cdfs = (bins.order + 1 - bins.spread(bins.edges[:-1])) * bins.spread(steps)
    if untied:  # The overall CDF then has a step of 1 at each point too.
        steps = steps - 1
    return bins.offsets(), cdfs, steps


def _sparse_cdfs(edges: tuple[int, ...], zeros_bin: int) -> tuple[Array, ...]:
    """The same for the bins without the zeros, and last for all their rows as one more bin.

    `picks` and `factors` turn those bins' rises and then falls into the column's own.
    """
    n = edges[-1]
    sizes = np.delete(np.diff(edges), zeros_bin)
    n_stored, last = sizes.sum(), len(sizes)
    sizes = np.r_[sizes, n_stored]
    starts = sizes.cumsum() - sizes
    offsets = (np.arange(last + 1) * (n + 1)).repeat(sizes)
    cdfs = (np.arange(1, 2 * n_stored + 1) - starts.repeat(sizes)) * (n / sizes).repeat(sizes)
    rises = np.insert(np.arange(last), zeros_bin, 2 * last + 1)
    picks = np.array([rises, (rises + last + 1) % (2 * last + 2)])
    factors = np.insert(np.ones(last), zeros_bin, n_stored / (n - n_stored))
    return offsets, cdfs + offsets, starts, n / sizes, picks, factors


# Most columns, outputs and resamples have the same edges.
_cached_bin_cdfs = lru_cache(maxsize=8)(_bin_cdfs)
_cached_sparse_cdfs = lru_cache(maxsize=256)(_sparse_cdfs)
