"""The loop of every permutation test: draw from the null law until the outcome is clear."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, gammaincc, gammainccinv

from ..utils import Array

# The first batch of draws, and the range of the budget. They trade time for resolution.
_FIRST_DRAWS, _SMALLEST_BUDGET, _LARGEST_BUDGET = 200, 1000, 10_000
# A statistic that so many draws reach has its p-value to a fifth, and needs no more draws.
_ENOUGH_EXCEEDANCES = 25
# A count of so many has a relative error of a third. With fewer, the fitted tail takes over.
_FEWEST_TO_COUNT = 10
# This is still significant after a correction for a billion tests, so the draws stop.
_DECISIVE_PVALUE = 1e-12
# The share of the draws to which the tail is fitted: fewer cost power, and more give too many small
# p-values. At any share, one law in the study `constants` has three times too many below 1e-6.
_TAIL_SHARE = 0.1
# Fewer independent units have so few arrangements that their null law comes in steps.
_FEWEST_UNITS_FOR_A_TAIL = 10


@dataclass(frozen=True)
class MonteCarloTest:
    """The sequential Monte Carlo test of Besag and Clifford (1991), with a fitted tail.

    A measure says how to draw from its null law, and this does the rest.

    Attributes
    ----------
    alpha : float
        The noise floor is the importance that chance exceeds this often.
    n_permutations : int or "auto"
        With "auto", the draws double until each p-value is clearly large or clearly small.
    """

    alpha: float
    n_permutations: int | str = "auto"

    def __call__(
        self,
        statistics: Array,
        draw: Callable[[int], Array],
        *,
        smooth_tail: bool = True,
        n_units: float = np.inf,
        least_pvalue: float | Array = 0.0,
    ) -> Array:
        """P-values and noise floors, stacked along a new first axis.

        Parameters
        ----------
        statistics : ndarray of shape (n_tests,)
        draw : callable
            `draw(count)` gives that many null statistics and their importances. The shape is
            (2, count) if all tests share one null law, and else (2, count, n_tests).
        smooth_tail : bool
            False if the law may have jumps beyond the draws, so that no tail is fitted.
        n_units : int, optional
            The number of groups, or other units, that a draw rearranges.
        least_pvalue : float or ndarray
            The chance that a draw changes nothing, below which no p-value can lie.
        """
        if isinstance(self.n_permutations, str):
            # Many statistics that share a null law repay a larger sample of it.
            budget = int(np.clip(5 * len(statistics), _SMALLEST_BUDGET, _LARGEST_BUDGET))
            draws = draw(_FIRST_DRAWS)
        else:
            budget = int(self.n_permutations)
            draws = draw(budget)
        smooth_tail = smooth_tail and n_units >= _FEWEST_UNITS_FOR_A_TAIL
        while True:
            pvalues, reached = _pvalues_by_test(statistics, draws[0], smooth_tail)
            decided = (reached >= _ENOUGH_EXCEEDANCES) | (pvalues < _DECISIVE_PVALUE)
            count = draws.shape[1]
            if count >= budget or decided.all():
                break
            draws = np.concatenate([draws, draw(min(count, budget - count))], axis=1)
        floors = np.quantile(draws[1], 1 - self.alpha, axis=0)
        return np.stack([pvalues.clip(least_pvalue, 1), np.broadcast_to(floors, pvalues.shape)])


def _pvalues_by_test(statistics: Array, draws: Array, smooth_tail: bool) -> tuple[Array, Array]:
    """`permutation_pvalues`, where each test may have a column of draws to itself."""
    if draws.ndim == 1:
        return permutation_pvalues(statistics, draws, smooth_tail)
    each = [permutation_pvalues(statistics[[j]], own, smooth_tail) for j, own in enumerate(draws.T)]
    pvalues, reached = np.concatenate(each, axis=1)
    return pvalues, reached


def permutation_pvalues(statistics: Array, draws: Array, smooth_tail: bool) -> tuple[Array, Array]:
    """The p-values (b + 1) / (m + 1), and the number b of the m draws that reach each statistic."""
    ordered, count = np.sort(draws), len(draws)
    # Equal tables can differ by rounding, and must count as ties.
    lowered = statistics - 1e-5 * ordered.std() - 1e-12 * np.abs(ordered).max()
    reached = count - np.searchsorted(ordered, lowered)
    pvalues = (reached + 1) / (count + 1)
    rare = reached < _FEWEST_TO_COUNT
    if smooth_tail and count >= 10 * _FEWEST_TO_COUNT and rare.any():
        largest = (_FEWEST_TO_COUNT + 1) / (count + 1)
        fitted = np.minimum(_fitted_tail(statistics[rare], ordered), largest)
        pvalues[rare] = np.maximum(fitted, reached[rare] / count)
    return pvalues, reached


def _fitted_tail(statistics: Array, ordered: Array) -> Array:
    """Tail probabilities beyond the sorted draws, by a Pearson III law fitted to the largest.

    The skewness and the scale are each raised by their own sampling error, because a tail that is
    too light makes false discoveries, and one too heavy only costs a little power.
    """
    count = max(int(_TAIL_SHARE * len(ordered)), 1)
    threshold, share = ordered[-count - 1], count / len(ordered)
    excess = ordered[-count:].mean() - threshold
    if not excess > 1e-6 * ordered.std():
        return np.ones_like(statistics)
    standard = (ordered - ordered.mean()) / ordered.std()
    skew = max(np.mean(standard**3), 0) + np.sqrt(6 / len(ordered))
    # Past this skewness the law has nearly all of its mass at one point, and stops being a guide.
    shape = 4 / min(skew, 6) ** 2
    start, *points = gammainccinv(shape, share * np.concatenate([[1], (np.arange(50) + 0.5) / 50]))
    scale = excess * (1 + 1 / np.sqrt(count)) / (np.mean(points) - start)
    places = np.maximum(start + (statistics - threshold) / scale, 0)
    return np.maximum(gammaincc(shape, places), np.finfo(float).tiny)


def log_pvalues(statistics: Array, degrees: Array | int) -> Array:
    """The log p-values of chi-square statistics, which keep their order past underflow."""
    with np.errstate(divide="ignore"):
        logs = np.log(chdtrc(np.maximum(degrees, 1), statistics))
    return np.where(np.isfinite(logs), logs, -750 - statistics)
