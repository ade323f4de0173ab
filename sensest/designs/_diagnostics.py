"""Check the rows of a design that was made elsewhere against the inputs' distribution."""

import numpy as np
from scipy import stats
from scipy.stats import rankdata

from ..core import FALSE_ALARMS, Array, first_few, warn
from ..distributions import Joint, score_correlation
from ._design import Design, PairDesign
from ._inputs import Inputs

# A judgement: with fewer base points, a sample correlation is too noisy to act on.
_FEWEST_POINTS = 32
# Judgements: a correlation that is off by less, in a group or between A and B, draws no warning
# however significant it is. Lower limits would catch slighter biases, and flag more sound designs.
_HARMLESS_EXCESS, _HARMLESS_PAIRING = 0.05, 0.15
# A and B have a rank correlation near 1 in finite differences, and near 0 in independent samples.
_NEARLY_EQUAL = 0.9
# Morris' steps are at least 0.1, and ranks in a small sample blur that.
_CLOSE = 0.07


def follows_marginals(joint: Joint, A: Array) -> bool:
    """Kolmogorov's test of a design's base points. Warn if they come from other marginals."""
    n, distances = len(A), []
    shares = np.arange(n + 1) / n
    for marginal, x in zip(joint.marginals, np.sort(A, axis=0).T, strict=True):
        below, through = marginal.quantile_range(x)
        distances.append(max((shares[1:] - through).max(), (below - shares[:-1]).max()))
    limit = stats.kstwobign.isf(FALSE_ALARMS / len(joint)) / np.sqrt(n)
    if len(strangers := joint.labels[np.array(distances) > limit]):
        warn(
            "wrong_distribution",
            f"The values of {first_few(strangers)} in X do not follow the given distributions, so "
            "the results describe other inputs. Pass the distributions that the design was made "
            "with, and keep the rows of failed runs.",
        )
    return not len(strangers)


def follows_correlations(inputs: Inputs, design: Design) -> bool:
    """Warn if a group's members are correlated otherwise than given, which no block shows."""
    joint = inputs.joint
    if not isinstance(design, PairDesign) or design.n_base < _FEWEST_POINTS:
        return True
    limit = stats.norm.isf(FALSE_ALARMS / len(joint) ** 2) / np.sqrt(design.n_base)
    for group in inputs.factors.values():
        if len(columns := [j for j in group if not joint.marginals[j].is_constant]) < 2:
            continue
        members = joint.take(columns)
        # Ties weaken the scores' correlation, so of tied inputs only independence is tested.
        tied = np.array([marginal.has_atoms for marginal in members.marginals])
        testable = ~(tied | tied[:, None]) | (members.normal_correlation == 0)
        excess = [
            (score_correlation(members, X[:, columns]) - members.normal_correlation) * testable
            for X in (design.A, design.B)
        ]
        # A few of a Sobol' sequence's dimensions are correlated, but far more often in one of the
        # samples than in both.
        evident = np.maximum(np.minimum(*excess), -np.maximum(*excess))
        if (evident > max(limit, _HARMLESS_EXCESS)).sum() > (
            np.ptp(excess, axis=0) > 1.5 * limit
        ).sum():
            pair = list(np.unravel_index(evident.argmax(), evident.shape))
            warn(
                "wrong_distribution",
                f"The correlation of {first_few(joint.labels[columns][pair])} in X is not that of "
                "the given distributions, so the results describe other inputs. Pass the "
                "distributions that the design was made with.",
            )
            return False
    return True


def _shuns_close_pairs(A: Array, B: Array) -> bool:
    """Whether far fewer blocks have two values of nearly one quantile than chance would give."""
    n = len(A)
    first, second = np.split(rankdata(np.vstack([A, B]), axis=0) / (2 * n), 2)
    expected = sum(
        np.diff(np.searchsorted(np.sort(b), [a - _CLOSE, a + _CLOSE]), axis=0).sum() / n
        for a, b in zip(first.T, second.T, strict=True)
    )
    seen = np.count_nonzero(np.abs(first - second) < _CLOSE)
    return bool(seen < expected / 4 and stats.poisson.cdf(seen, expected) < 10 * FALSE_ALARMS)


def check_pairs(A: Array, B: Array, labels: Array) -> None:
    """For a design made elsewhere."""
    first, second = (rankdata(half, axis=0) - (len(A) + 1) / 2 for half in (A, B))
    norms = np.sqrt((first**2).sum(axis=0) * (second**2).sum(axis=0))
    correlations = np.abs((first * second).sum(axis=0)) / np.maximum(norms, 1e-300)
    if len(A) >= _FEWEST_POINTS and np.median(correlations) > _NEARLY_EQUAL:
        raise ValueError(
            "The rows of each block of X are too close together for a variance-based design. If "
            "they are finite differences, analyse them with DGSM or Morris."
        )
    if _shuns_close_pairs(A[:1024], B[:1024]):
        raise ValueError(
            "The two values that each block of X gives an input are never close, as in Morris' "
            "designs, so a variance-based measure would be biased. Analyse X with Morris."
        )
    # Five standard errors, which independent samples pass less than once in a million.
    if len(alike := labels[correlations > max(_HARMLESS_PAIRING, 5 / np.sqrt(len(A)))]):
        warn(
            "wrong_distribution",
            f"The two values that each block gives {first_few(alike)} are correlated, which biases "
            "the indices. Add base points, or make the design with make_design().",
        )
