"""Signs that a normal copula does not describe the sample that it was learned from."""

import numpy as np
from scipy import stats

from ..core import Array, Sampling, first_few, is_ignored, warn
from ._joint import Joint

#: How often a test may see dependence in a sample of independent inputs. A judgement: a lower rate
#: would drop more correlations that are real.
FALSE_LINKS = 1e-3
# Judgements that trade missed curves for false warnings: scores are tested up to this skewness, and
# their curvature must pass both a floor and a multiple of the normal limit.
_MOST_SKEW, _LEAST_CURVATURE, _NOISE_MARGIN = 0.1, 0.25, 2.5
# Limits on the work of comparing pairs of columns, and the cells of a number and of a category.
_MOST_ROWS, _MOST_COLUMNS, _BINS, _MOST_LEVELS = 4096, 128, 4, 32
# A judgement: Le Cam's distance if about a sixth of the copula's rows are of a kind that X lacks.
_FAR_APART = 0.08


def _curved(scores: Array, sampling: Sampling) -> Array:
    """Under a normal copula, no score goes with the square of another."""
    shares = sampling.row_weights(len(scores)) / len(scores)
    skewness = shares @ (scores**2 * scores)
    symmetric = np.flatnonzero((np.abs(skewness) < _MOST_SKEW) & scores.any(axis=0))
    if len(symmetric) < 2:  # ties make the others lopsided
        return symmetric[:0]
    linear = scores[:, symmetric]
    curvature = np.abs((linear**2 - 1).T * shares @ linear) / np.sqrt(2)
    noise = _NOISE_MARGIN * stats.norm.isf(FALSE_LINKS / curvature.size) / np.sqrt(len(scores))
    limit = max(_LEAST_CURVATURE, noise * np.sqrt(sampling.worst_inflation))
    return symmetric[np.ravel(np.nonzero(curvature > limit))]


def _one_hot(X: Array) -> Array:
    """A copula can keep two indicators from being 1 together, but not three or more."""
    binary = np.flatnonzero(((X == 0) | (X == 1)).all(axis=0))
    together = X[:, binary].T @ X[:, binary]
    expected = np.outer(np.diag(together), np.diag(together)) / len(X)
    exclusive = (together == 0) & (expected > np.log((1 + together.size) / FALSE_LINKS))
    return binary[(exclusive * (exclusive @ exclusive)).any(axis=1)]


def _cells(joint: Joint, j: int, x: Array) -> Array:
    """One column of 0 and 1 for each cell that holds a value."""
    marginal = joint.marginals[j]
    if marginal.categories is not None:
        codes = x % _MOST_LEVELS
    else:
        codes = np.where(x == marginal.gap_value, -1, np.floor(marginal.to_unit(x) * _BINS * 0.999))
    codes = np.where(np.isnan(x), np.nan, codes)
    return codes[:, None] == np.unique(codes[~np.isnan(codes)])


def _unlike_pairs(joint: Joint, X: Array, sampling: Sampling) -> Array:
    """Count the rows in a coarse grid over each pair of columns, and those of the copula too."""
    rng = np.random.default_rng(0)
    rows, k = rng.permutation(len(X))[:_MOST_ROWS], min(len(joint), _MOST_COLUMNS)
    drawn = joint.take(range(k)).from_unit(rng.random((_MOST_ROWS, k)))
    cells = [_cells(joint, j, np.r_[X[rows, j], drawn[:, j]]) for j in range(k)]
    owners = np.arange(k).repeat([each.shape[1] for each in cells])
    members = (owners == np.arange(k)[:, None]).astype(np.float32)
    real, made = np.split(np.hstack(cells).astype(np.float32), [len(rows)])
    counts = [
        (real.T * sampling.row_weights(len(X))[rows].astype(np.float32)) @ real,
        made.T @ made,
    ]
    totals = [members @ each @ members.T for each in counts]
    p, q = (
        c / t[np.ix_(owners, owners)].clip(min=1e-9) for c, t in zip(counts, totals, strict=True)
    )
    distances = members @ ((p - q) ** 2 / (p + q).clip(min=1e-12)) @ members.T / 2
    # By chance the distance is a chi-square of the cells' number, over about four times the rows.
    n_cells = members @ (p + q > 0) @ members.T
    unit = (sampling.worst_inflation / totals[0].clip(min=1) + 1 / _MOST_ROWS) / 2
    excess = np.triu(distances - unit * (n_cells + 5 * np.sqrt(2 * n_cells)), 1)
    return np.ravel(np.nonzero(excess > _FAR_APART))


def misfit_columns(
    joint: Joint, X: Array, scores: Array, sampling: Sampling, too_tight: Array
) -> tuple[int, ...]:
    """The columns whose dependence the copula misdescribes.

    `too_tight` marks those whose ties no correlation of normal scores can give.
    """
    if is_ignored("dependent_inputs"):
        return ()
    found = [_one_hot(X), _curved(scores, sampling), _unlike_pairs(joint, X, sampling)]
    if too_tight.sum() > 2:  # a pair alone is judged by its counts
        found.append(np.flatnonzero(too_tight))
    columns = np.unique(np.concatenate(found))
    if len(columns):
        warn(
            "dependent_inputs",
            f"{first_few(joint.labels[columns])} depend on each other in a way that no correlation "
            "describes, so the model runs on rows unlike those of X. If it reads them, the "
            "intervals span every value. Fit Sobol, ShapleyEffects or PermutationSobol to X, which "
            "keep to its real rows, or compute such columns inside the model.",
            "widened",
            columns=joint.labels[columns],
        )
    return tuple(columns.tolist())
