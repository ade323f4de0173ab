"""What weights and groups cost in independent rows, and how to shuffle rows that have them."""

import math
from dataclasses import replace

import numpy as np
from scipy import stats
from scipy.special import gammaln, ndtri

from ..data import Factor, RowGroups, Rows, Sampling, Variable, standardize
from ..utils import Array

# Every lag up to 4 is measured, and then about three in each doubling.
_LAGS = np.unique(np.round(2 ** np.arange(0, 40, 1 / 3)).astype(np.int64))
# So many pairs give a correlation to about 0.01.
_MOST_PAIRS = 10_000
# Weights that have nothing to do with y seldom seem to cost under this share of Kish's figure.
_CHEAP_WEIGHTS = 0.25
# Groups trade values with others of nearly their size. A stratum of 6 has 720 arrangements.
_FEWEST_IN_STRATUM, _SIZE_RATIO = 6, 1.1
# Past this design effect, splitting a group's values costs more than repeating a few.
_CLUSTERED = 2.0
# A dependence of the weights on an input that this test misses is too weak to move its null law.
_TREND_LEVEL = 1e-3
_TREND_KNOTS = np.linspace(-2.5, 2.5, 9)


def _variance_terms(y: Variable, on_ranks: bool) -> Array:
    """Each row's squared distance from the mean, scaled to a weighted mean of 1."""
    if not y.categorical:
        return standardize(y.midranks() if on_ranks else y.values, y.weights)[0] ** 2
    shares = np.diff(y.cumulative_weights[y.run_edges]) / y.size
    variance = max(1 - float(shares @ shares), 1e-300)
    distances = (2 * (1 - shares) - variance).clip(min=0)
    return y.unsort(distances.repeat(np.diff(y.run_edges))) / variance


def weight_effect(target: Factor, on_ranks: bool) -> float:
    """The share of Kish's inflation that the mean of this output has, or 1 unless it is small.

    Heavy rows cost little if y is at its mean in them, as when a rare event is oversampled.
    """
    weights = target.sampling.weights
    if weights is None or target.is_constant:
        return 1.0
    squares = weights**2 / (weights @ weights)
    share = max(float(squares @ _variance_terms(y, on_ranks)) for y in target.members)
    return share if 0 < share < _CHEAP_WEIGHTS else 1.0


def effective_units(target: Factor, on_ranks: bool) -> float:
    """How many independent rows or groups of equal weight hold the variance of this output."""
    sampling, counts = target.sampling, [float(target.size)]
    for y in target.members:
        if y.is_constant:
            continue
        parts = sampling.row_weights(y.size) * _variance_terms(y, on_ranks)
        if sampling.groups is not None:
            parts = np.bincount(sampling.groups.codes, parts)
        if parts.any():
            parts = parts / parts.sum()
            counts.append(1 / float(parts @ parts))
    return min(counts)


class Lags:
    """Pairs of rows that lie so many places apart in one group."""

    def __init__(self, groups: RowGroups) -> None:
        longest, n = groups.sizes.max(), len(groups.codes)
        lags = _LAGS[longest > _LAGS]
        following = (groups.sizes[groups.codes] - 1 - groups.positions)[groups.order]
        firsts = [np.flatnonzero(following >= lag) for lag in lags]
        firsts = [places[:: 1 + len(places) // _MOST_PAIRS] for places in firsts]
        self._counts = np.array([len(places) for places in firsts])
        places = np.concatenate(firsts)
        self._first = groups.order[places]
        self._second = groups.order[places + lags.repeat(self._counts)]
        # A lag stands for all those up to the next.
        at_least = np.bincount(following)[::-1].cumsum()[::-1]
        self._partners = 2 * np.add.reduceat(at_least, lags) / n

    def _mean(self, by_pair: Array) -> Array:
        return np.add.reduceat(by_pair, self._counts.cumsum() - self._counts) / self._counts

    def correlations(self, factor: Factor) -> Array:
        """By lag, for the feature that persists most: a member's rank, its square, or its label."""
        found = [np.zeros(len(self._counts))]
        for x in factor.members:
            if x.is_constant:
                continue
            if x.categorical:
                chance = np.sum((np.diff(x.run_edges) / x.size) ** 2)
                same = (x.values[self._first] == x.values[self._second]).astype(float)
                found.append((self._mean(same) - chance) / (1 - chance))
                continue
            ranks = x.midranks() - 0.5
            for feature in (ranks, ranks**2) if len(x.run_edges) > 3 else (ranks,):
                scores = standardize(feature)[0]
                first, second = scores[self._first], scores[self._second]
                scale = self._mean(first**2 + second**2) / 2
                found.append(self._mean(first * second) / np.maximum(scale, 1e-300))
        return max(found, key=self._partners.__matmul__)

    def design_effect(self, correlations: Array) -> float:
        """How many times the variance of a mean exceeds that of independent rows."""
        return 1 + max(float(self._partners @ correlations), 0)


def _strata(sizes: Array) -> Array:
    """A number for each group, shared by groups of similar size."""
    levels, codes, counts = np.unique(sizes, return_inverse=True, return_counts=True)
    strata, number, held, largest = np.zeros(len(levels), dtype=np.intp), 0, 0, levels[-1]
    for level in reversed(range(len(levels))):
        enough = min(held, counts[: level + 1].sum()) >= _FEWEST_IN_STRATUM
        if enough and levels[level] * _SIZE_RATIO < largest:
            number, held, largest = number + 1, 0, levels[level]
        strata[level], held = number, held + counts[level]
    return strata[codes]


def _has_common_trend(x: Variable, groups: RowGroups) -> bool:
    """Whether x moves alike within all groups, as a step's number does."""
    ranks = x.midranks()
    within = ranks - (np.bincount(groups.codes, ranks) / groups.sizes)[groups.codes]
    sums, squares, counts = (np.bincount(groups.positions, v) for v in (within, within**2, None))
    # The correlation between two groups' values at one place, whose noise is about 1 / groups.
    limit = np.clip(3 / len(groups), 0.05, 0.75)
    return bool(np.sum(sums**2 - squares) > limit * (counts - 1) @ squares + 1e-12)


def _is_clustered(x: Variable, groups: RowGroups) -> bool:
    """Whether the groups' means of the ranks vary far more than those of random rows."""
    sums = np.bincount(groups.codes, standardize(x.midranks())[0])
    return bool(np.sum(sums**2) / x.size > _CLUSTERED)


class GroupShuffles:
    """Each group takes an input's values from another group, in their order."""

    def __init__(self, factor: Factor, groups: RowGroups) -> None:
        self._groups, leaders = groups, groups.first_rows
        members = factor.members
        constant = all((x.values == x.values[leaders][groups.codes]).all() for x in members)
        self._strata = np.zeros(len(groups), dtype=np.intp) if constant else _strata(groups.sizes)
        self._by_stratum = np.argsort(self._strata, kind="stable")
        # Trading groups would leave a common trend where it is, so each is also rotated.
        self._rotates = not constant and any(_has_common_trend(x, groups) for x in members)
        self._repeats = constant or self._rotates or any(_is_clustered(x, groups) for x in members)
        if constant:
            self.least_pvalue = factor.take(Rows(leaders, factor.size, repeats=True)).least_pvalue
        else:
            log_count = gammaln(np.bincount(self._strata) + 1).sum()
            if self._rotates:
                log_count += np.log(groups.sizes).sum()
            self.least_pvalue = math.exp(-log_count)

    def sources(self, rng: np.random.Generator) -> Array:
        """For each row, the row whose value it takes."""
        groups, donors = self._groups, np.empty_like(self._strata)
        donors[self._by_stratum] = np.lexsort((rng.random(len(groups)), self._strata))
        places, sizes = groups.positions, groups.sizes[donors]
        if self._rotates:
            places = places + rng.integers(sizes)[groups.codes]
        # A group that is longer than its donor starts over, or takes what shorter ones left.
        sources = groups.order[groups.starts[donors][groups.codes] + places % sizes[groups.codes]]
        if not self._repeats:
            beyond = places >= sizes[groups.codes]
            unused = np.ones(len(sources), dtype=bool)
            unused[sources[~beyond]] = False
            sources[groups.order[beyond[groups.order]]] = groups.order[unused[groups.order]]
        return sources

    def sources_elsewhere(self, rng: np.random.Generator) -> Array:
        """`sources`, with rows that would keep their own value rotated within their group.

        A test needs such shuffles. A noise floor does not: with a few large groups, they would put
        much of the effect into it.
        """
        groups, sources = self._groups, self.sources(rng)
        places = groups.positions + rng.integers(1, np.maximum(groups.sizes, 2))[groups.codes]
        rotated = groups.order[groups.starts[groups.codes] + places % groups.sizes[groups.codes]]
        return np.where(sources == np.arange(len(sources)), rotated, sources)


def _trend_basis(x: Variable) -> Array:
    """Indicators of a few values, or else a broken line in the normal score."""
    sizes = np.diff(x.run_edges)
    if x.categorical or len(sizes) <= len(_TREND_KNOTS):
        commonest = np.argsort(-sizes, kind="stable")[:64]
        return (x.unsort(np.arange(len(sizes)).repeat(sizes))[:, None] == commonest).astype(float)
    scores = ndtri(x.sampled(Sampling()).midranks())
    return np.column_stack([scores, np.maximum(scores[:, None] - _TREND_KNOTS, 0)])


def weight_trend(factor: Factor) -> Array | None:
    """The part of the weights that goes with this input, if they clearly have one.

    Importance weights are often a product over the inputs. An input's own part must be shuffled
    with it, as it decides how noisy each of its bins is.
    """
    weights = factor.sampling.weights
    if weights is None:
        return None
    logs = np.log(weights) - np.log(weights).mean()
    basis = np.hstack([_trend_basis(x) for x in factor.members])
    basis -= basis.mean(axis=0)
    coefficients, _, rank, _ = np.linalg.lstsq(basis.T @ basis, basis.T @ logs, rcond=1e-10)
    fitted, degrees = basis @ coefficients, len(logs) - rank - 1
    if not rank or degrees < 1:
        return None
    noise = np.sum((logs - fitted) ** 2) / degrees
    evident = fitted @ fitted / rank > noise * stats.f.isf(_TREND_LEVEL, rank, degrees)
    return np.exp(fitted) if evident else None


class Shuffles:
    """Copies of an input that have no effect on y."""

    def __init__(self, factor: Factor, target: Factor) -> None:
        self._factor, sampling = factor, factor.sampling
        self._quarters = None
        if sampling.design_effect < 1:
            ranks = target.members[-1].centred_ranks
            self._quarters = np.unique(np.floor(4 * ranks), return_inverse=True)[1]
        self._by_group = None if sampling.groups is None else GroupShuffles(factor, sampling.groups)
        self._trend, self._sampling = weight_trend(factor), replace(sampling, quasi_random=False)
        self.least_pvalue = (self._by_group or factor).least_pvalue

    @property
    def moves_weights(self) -> bool:
        return self._trend is not None

    def draw(self, rng: np.random.Generator) -> Factor:
        factor, sampling = self._factor, self._sampling
        if self._by_group is None and self._trend is None:
            if isinstance(factor, Variable) and factor.dominant is not None:
                n_others = factor.size - (factor.dominant.stop - factor.dominant.start)
                rows = rng.choice(factor.size, n_others, replace=False)
                return factor.moved(rows).sampled(sampling)
            return factor.shuffle(rng.permutation(factor.size)).sampled(sampling)
        sources = self._by_group.sources(rng) if self._by_group else rng.permutation(factor.size)
        if self._trend is not None and sampling.weights is not None:
            weights = sampling.weights / self._trend * self._trend[sources]
            quarters = self._quarters
            if quarters is not None:
                # Moving a driver's weights would make a rare event common, and chance scores large.
                masses = np.bincount(quarters, sampling.weights) / np.bincount(quarters, weights)
                weights *= masses[quarters]
            sampling = replace(sampling, weights=weights / weights.mean())
        return factor.take(Rows(sources, factor.size, repeats=True)).sampled(sampling)
