"""Whether a learned Gaussian copula, which may be independence, describes a table's rows."""

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import chdtri, ndtri
from scipy.stats import rankdata, spearmanr

from ..core import Array, Sampling
from ..distributions import FALSE_LINKS, Joint
from ._derived import predict_columns
from ._features import column_features

#: More rows would show only departures too small to move a share.
MOST_CHECKED_ROWS = 4096
_DEGREE, _MOST_COLUMNS = 4, 256


def _uniform(X: Array) -> Array:
    """Ranks in (0, 1). Ties and gaps are spread at random, so each column is exactly uniform."""
    order = np.random.default_rng(0).permutation(len(X))
    ranks = np.empty(X.shape)
    ranks[order] = rankdata(np.nan_to_num(X[order], nan=np.inf), "ordinal", axis=0)
    return (ranks - 0.5) / len(X)


def _linked_pairs(U: Array, sampling: Sampling) -> Array:
    """Neyman's smooth test of independence for each pair, on Legendre polynomials of the ranks."""
    (n, k), weights = U.shape, sampling.row_weights(len(U))
    scores = legvander(2 * U - 1, _DEGREE)[..., 1:] * np.sqrt(2 * np.arange(1, _DEGREE + 1) + 1)
    scores = scores.reshape(n, -1) - np.average(scores.reshape(n, -1), axis=0, weights=weights)
    squares = ((scores.T * weights) @ scores) ** 2 / (n * sampling.worst_inflation)
    squares = squares.reshape(k, _DEGREE, k, _DEGREE)
    level = FALSE_LINKS / k**2
    # The low degrees show a smooth dependence sooner, and all of them a ring or clusters.
    low, whole = squares[:, :2, :, :2].sum(axis=(1, 3)), squares.sum(axis=(1, 3))
    is_linked = (low > chdtri(4, level)) | (whole > chdtri(_DEGREE**2, level))
    return (is_linked & ~np.eye(k, dtype=bool)).any(axis=0)


def undescribed_columns(joint: Joint, X: Array, sampling: Sampling) -> Array:
    """A mask of the columns that depend on others in a way that the copula does not hold.

    Under the copula, the normal scores are independent once their correlation is taken out.
    """
    found = np.isin(np.arange(len(joint)), joint.misfit)
    # A copula matches ties and categories only roughly, and no test could vouch for it.
    has_atoms = np.array([marginal.has_atoms for marginal in joint.marginals])
    found |= joint.dependent & has_atoms
    if found.any() and joint.dependent_sets:
        return found | joint.dependent
    rows = np.flatnonzero(~np.isnan(X).any(axis=1))
    if len(rows) < 2 * _DEGREE**2:
        return found
    X, sampling = X[rows], sampling.take(rows)
    U = _uniform(X)
    if joint.dependent_sets:
        U = _uniform(joint.whiten(ndtri(U)))
    found[:_MOST_COLUMNS] |= _linked_pairs(U[:, :_MOST_COLUMNS], sampling)
    # A column may follow from many others together, though from no pair.
    categorical = np.array([marginal.categories is not None for marginal in joint.marginals])
    features = column_features(X, categorical, np.ones(len(X)), _DEGREE**2, degree=2)
    left_by_copula = 1 / joint.precision.diagonal()
    for prediction in predict_columns(X, categorical, features):
        # A few rows of a long tail could carry a plain R².
        left = 1 - spearmanr(prediction.values, X[:, prediction.column]).statistic ** 2
        is_closer = left < left_by_copula[prediction.column] / 4
        if is_closer and len(X) > 20 * sampling.worst_inflation:
            found[[prediction.column, *prediction.sources]] = True
    return found
