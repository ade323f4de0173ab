"""Check the rows of a design that was made elsewhere against the inputs' distribution."""

import numpy as np
from scipy import stats
from scipy.stats import rankdata

from ..core import FALSE_ALARMS, Array, first_few, refuse, warn
from ..distributions import Joint, score_correlation, unit_points
from ._design import Design, PairDesign
from ._inputs import Inputs

# With fewer base points, a sample correlation is too noisy to act on.
_FEWEST_POINTS = 32
# A limit on the work.
_MOST_POINTS = 4096
# A correlation that is off by less, in a group or between A and B, passes however significant it
# is. Lower limits would catch slighter biases, and refuse more sound designs.
_HARMLESS_EXCESS, _HARMLESS_PAIRING = 0.05, 0.15
# A and B have a rank correlation near 1 in finite differences, and near 0 in independent samples.
_NEARLY_EQUAL = 0.9
# Morris' steps are at least 0.1, and ranks in a small sample blur that.
_CLOSE = 0.07


def follows_marginals(joint: Joint, A: Array) -> bool:
    """Refuse base points that come from other marginals, by Kolmogorov's test."""
    n, distances = len(A), []
    shares = np.arange(n + 1) / n
    for marginal, x in zip(joint.marginals, np.sort(A, axis=0).T, strict=True):
        below, through = marginal.quantile_range(x)
        distances.append(max((shares[1:] - through).max(), (below - shares[:-1]).max()))
    limit = stats.kstwobign.isf(FALSE_ALARMS / len(joint)) / np.sqrt(n)
    misfits = joint.labels[np.array(distances) > limit]
    if len(misfits):
        refuse(
            "wrong_distribution",
            f"The values of {first_few(misfits)} in X do not follow the given distributions, so "
            "the results would describe other inputs. Pass the distributions that the design was "
            "made with, and keep the rows of failed runs.",
            columns=misfits,
        )
    return not len(misfits)


def follows_correlations(inputs: Inputs, design: Design) -> bool:
    """Refuse a group's members that are correlated otherwise than given, which no block shows."""
    joint = inputs.joint
    if not isinstance(design, PairDesign) or design.n_base < _FEWEST_POINTS:
        return True
    limit = stats.norm.isf(FALSE_ALARMS / len(joint) ** 2) / np.sqrt(design.n_base)
    for group in inputs.factors.values():
        columns = [j for j in group if not joint.marginals[j].is_constant]
        if len(columns) < 2:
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
        n_in_both = np.count_nonzero(evident > max(limit, _HARMLESS_EXCESS))
        n_in_one = np.count_nonzero(np.ptp(excess, axis=0) > 1.5 * limit)
        if n_in_both > n_in_one:
            pair = list(np.unravel_index(evident.argmax(), evident.shape))
            refuse(
                "wrong_distribution",
                f"The correlation of {first_few(joint.labels[columns][pair])} in X is not that of "
                "the given distributions, so the results would describe other inputs. Pass the "
                "distributions that the design was made with.",
                columns=joint.labels[columns][pair],
            )
            return False
    return True


def _lacks_close_pairs(A: Array, B: Array) -> bool:
    """Whether far fewer blocks have two values of nearly one quantile than chance would give."""
    n = len(A)
    first, second = np.split(rankdata(np.vstack([A, B]), axis=0) / (2 * n), 2)
    expected = sum(
        np.diff(np.searchsorted(np.sort(b), [a - _CLOSE, a + _CLOSE]), axis=0).sum() / n
        for a, b in zip(first.T, second.T, strict=True)
    )
    seen = np.count_nonzero(np.abs(first - second) < _CLOSE)
    return bool(seen < expected / 4 and stats.poisson.cdf(seen, expected) < 10 * FALSE_ALARMS)


def _rank_correlations(X: Array) -> Array:
    """The absolute Spearman correlations of different columns, or 0 for a mostly tied one."""
    ranks = (rankdata(X, axis=0) - (len(X) + 1) / 2) / len(X)
    spreads = ranks.std(axis=0)
    scores = ranks / np.where(12 * spreads**2 > 0.5, spreads, np.inf)
    return np.abs(np.triu(scores.T @ scores, 1)) / len(X)


def check_independence(inputs: Inputs, A: Array) -> None:
    """Refuse base points that are correlated where the inputs are taken to be independent."""
    joint, A = inputs.joint, A[:_MOST_POINTS]
    if len(A) < _FEWEST_POINTS or len(joint) > len(A):
        return
    apart = (inputs.factor_of != inputs.factor_of[:, None]) & (joint.normal_correlation == 0)
    correlations = _rank_correlations(A) * apart
    by_chance = stats.norm.isf(FALSE_ALARMS / len(joint) ** 2) / np.sqrt(len(A))
    limit = max(by_chance, _HARMLESS_PAIRING)
    if correlations.max() <= limit:
        return
    # Some dimensions of a sound quasi-random sequence are correlated over its first points.
    for sampler in ("sobol", "halton"):
        points = unit_points(len(A), 2 * len(joint), sampler, 0)(len(A))
        limit = max(limit, _HARMLESS_PAIRING + _rank_correlations(points).max())
    if correlations.max() > limit:
        pair = joint.labels[list(np.unravel_index(correlations.argmax(), correlations.shape))]
        refuse(
            "dependent_inputs",
            f"{first_few(pair)} have a rank correlation of {correlations.max():.2f} in X, and are "
            "taken to be independent. Pass the distributions that the design was made with. "
            "Dependent inputs need Sobol or ShapleyEffects.",
            columns=pair,
        )


def _paired_correlations(A: Array, B: Array) -> Array:
    """The absolute Spearman correlation of each column of A with the same one of B."""
    first, second = (rankdata(half, axis=0) - (len(A) + 1) / 2 for half in (A, B))
    norms = np.sqrt((first**2).sum(axis=0) * (second**2).sum(axis=0))
    return np.abs((first * second).sum(axis=0)) / np.maximum(norms, 1e-300)


def pair_correlations(A: Array, B: Array) -> Array:
    """For each column, the size of the rank correlation of A and B; 0 if chance explains it."""
    correlations = _paired_correlations(A, B)
    # Five standard errors, which independent samples pass less than once in a million.
    return correlations * (correlations > max(_HARMLESS_PAIRING, 5 / np.sqrt(len(A))))


def check_pairs(A: Array, B: Array, labels: Array) -> None:
    """Refuse two samples that are far from independent, and warn of a correlation."""
    if len(A) >= _FEWEST_POINTS and np.median(_paired_correlations(A, B)) > _NEARLY_EQUAL:
        raise ValueError(
            "The rows of each block of X are too close together for a variance-based design. If "
            "they are finite differences, analyse them with DGSM or Morris."
        )
    if _lacks_close_pairs(A[:1024], B[:1024]):
        raise ValueError(
            "The two values that each block of X gives an input are never close, as in Morris' "
            "designs, so a variance-based measure would be biased. Analyse X with Morris."
        )
    alike = labels[pair_correlations(A, B) > 0]
    if len(alike):
        warn(
            "wrong_distribution",
            f"The two values that each block gives {first_few(alike)} are correlated, which biases "
            "their indices, and their intervals allow for that. Add base points, or make the "
            "design with make_design().",
            "widened",
            columns=alike,
        )
