"""P-values from permutations, and their adjustment for many tests."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from ..core import Array

CORRECTIONS = ("fdr_bh", "fdr_by", "holm", None)

# Judgements that trade time for resolution: the first batch, and the range of the budget.
_FIRST_DRAWS, _FEWEST_AT_MOST, _MOST_DRAWS = 200, 1000, 10_000
# A statistic that so many draws reach has its p-value to a fifth, and needs no more draws.
_ENOUGH_EXCEEDANCES = 25
# A count of so many has a relative error of a third. With fewer, the fitted tail takes over.
_FEWEST_TO_COUNT = 10
# A judgement: this is still significant after a correction for a billion tests, so the draws stop.
_BEYOND_DOUBT = 1e-12
# The share of the draws to which the tail is fitted: fewer cost power, and more give too many small
# p-values. Chosen by simulation: study `constants`.
_TAIL_SHARE = 0.1


def fitted_tail(statistics: Array, ordered: Array) -> Array:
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
    law = stats.gamma(4 / min(skew, 6) ** 2)
    start, *points = law.isf(share * np.concatenate([[1], (np.arange(50) + 0.5) / 50]))
    scale = excess * (1 + 1 / np.sqrt(count)) / (np.mean(points) - start)
    return np.maximum(law.sf(start + (statistics - threshold) / scale), np.finfo(float).tiny)


def permutation_pvalues(statistics: Array, draws: Array, smooth_tail: bool) -> tuple[Array, Array]:
    """P-values, and how many draws reach each statistic."""
    ordered, count = np.sort(draws), len(draws)
    # Equal tables can differ by rounding, and must count as ties.
    reached = count - np.searchsorted(
        ordered, statistics - 1e-5 * ordered.std() - 1e-12 * np.abs(ordered).max()
    )
    pvalues = (reached + 1) / (count + 1)
    if (
        smooth_tail
        and count >= 10 * _FEWEST_TO_COUNT
        and (rare := reached < _FEWEST_TO_COUNT).any()
    ):
        fitted = np.minimum(
            fitted_tail(statistics[rare], ordered), (_FEWEST_TO_COUNT + 1) / (count + 1)
        )
        pvalues[rare] = np.maximum(fitted, reached[rare] / count)
    return pvalues, reached


@dataclass(frozen=True)
class SequentialMonteCarloTest:
    """Draws until each statistic is clearly ordinary or clearly not, or the budget is spent."""

    alpha: float
    n_permutations: int | str

    def __call__(
        self, statistics: Array, draw: Callable[[int], Array], *, smooth_tail: bool = True
    ) -> Array:
        automatic = isinstance(self.n_permutations, str)
        # Many statistics that share a null law repay a larger sample of it.
        budget = int(
            np.clip(5 * len(statistics), _FEWEST_AT_MOST, _MOST_DRAWS)
            if automatic
            else self.n_permutations
        )
        draws = draw(_FIRST_DRAWS if automatic else budget)
        while True:
            pvalues, reached = self._test(statistics, draws[0], smooth_tail)
            decided = (reached >= _ENOUGH_EXCEEDANCES) | (pvalues < _BEYOND_DOUBT)
            if draws.shape[1] >= budget or decided.all():
                floors = np.quantile(draws[1], 1 - self.alpha, axis=0)
                return np.stack([pvalues, np.broadcast_to(floors, pvalues.shape)])
            draws = np.concatenate(
                [draws, draw(min(draws.shape[1], budget - draws.shape[1]))], axis=1
            )

    @staticmethod
    def _test(statistics: Array, draws: Array, smooth_tail: bool) -> tuple[Array, Array]:
        if draws.ndim == 1:
            return permutation_pvalues(statistics, draws, smooth_tail)
        each = [
            permutation_pvalues(statistics[[j]], own, smooth_tail) for j, own in enumerate(draws.T)
        ]
        pvalues, reached = np.concatenate(each, axis=1)
        return pvalues, reached


def adjust_pvalues(pvalues: Array, correction: str | None) -> Array:
    """Adjust a 1-D array of p-values for their number."""
    if correction is None:
        return pvalues.copy()
    if correction != "holm":
        return np.atleast_1d(
            stats.false_discovery_control(pvalues, method=correction.removeprefix("fdr_"))
        )
    order = np.argsort(pvalues)
    adjusted = np.empty_like(pvalues)
    adjusted[order] = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def combine_pvalues(pvalues: Array) -> Array:
    """One p-value a column for "no output depends on it", by Simes' rule over the rows."""
    scale = len(pvalues) / np.arange(1, len(pvalues) + 1)
    return np.min(np.sort(pvalues, axis=0) * scale[:, None], axis=0)
