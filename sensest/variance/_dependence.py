"""Which columns of a table depend on others, and whether a learned Gaussian copula holds that."""

import numpy as np
from scipy.special import chdtri, ndtri
from scipy.stats import rankdata, spearmanr

from ..core import Array, Sampling, Table, legendre, some_rows
from ..distributions import FALSE_LINKS, Joint
from ._features import column_features, predict_columns

# More rows would show only departures too small to move a share.
_MOST_ROWS = 4096
_DEGREE, _MOST_COLUMNS, _MOST_LEVELS = 4, 256, 48
# Columns are one cluster from a correlation of about 0.7.
_CLUSTERED = 0.5


def rows_to_check(table: Table) -> Array:
    """Enough rows to show a dependence. Copies show none, unless rows can agree by chance."""
    rows = some_rows(table.n_rows, _MOST_ROWS)
    X = np.nan_to_num(table.to_matrix(rows), nan=np.inf)
    distinct = np.sort(np.unique(X, axis=0, return_index=True)[1])
    are_copies = max(len(np.unique(x)) for x in X.T) == len(distinct) > _MOST_LEVELS
    return rows[distinct] if are_copies else rows


def _uniform(X: Array, weights: Array) -> Array:
    """Weighted ranks in (0, 1). Ties and NaN are spread at random, so each column is uniform."""
    # Each column has a shuffle of its own, or their ties would be spread alike.
    order = np.lexsort((np.random.default_rng(0).random(X.shape), X), axis=0)
    ranks = np.empty(X.shape)
    np.put_along_axis(ranks, order, weights[order].cumsum(axis=0) - weights[order] / 2, axis=0)
    return (ranks / weights.sum()).clip(1e-9, 1 - 1e-9)


def _linked_pairs(U: Array, sampling: Sampling) -> Array:
    """Neyman's smooth test of independence for each pair, on Legendre polynomials of the ranks."""
    (n, k), weights = U.shape, sampling.row_weights(len(U))
    scores = legendre(U - 1 / 2, _DEGREE)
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
    weights = sampling.row_weights(len(X))
    U = _uniform(X, weights)
    if joint.dependent_sets:
        U = _uniform(joint.whiten(ndtri(U)), weights)
    found[:_MOST_COLUMNS] |= _linked_pairs(U[:, :_MOST_COLUMNS], sampling)
    # A column may follow from many others together, though from no pair.
    categorical = np.array([marginal.categories is not None for marginal in joint.marginals])
    features = column_features(X, categorical, np.ones(len(X)), _DEGREE**2, degree=2)
    left_by_copula = 1 / joint.precision.diagonal()
    for prediction in predict_columns(X, categorical, features):
        # A few rows of a long tail could carry a plain R².
        left = 1 - spearmanr(prediction.values, X[:, prediction.column]).statistic ** 2
        is_closer = left < left_by_copula[prediction.column] / 4
        is_exact = not prediction.residuals.any()
        if is_exact or (is_closer and len(X) > 20 * sampling.worst_inflation):
            found[[prediction.column, *prediction.sources]] = True
    return found


def shared_variances(table: Table, sampling: Sampling) -> Array:
    """For each pair of columns, their squared canonical correlations, beyond what chance gives."""
    X, k = table.to_matrix(), table.n_columns
    categorical = table.categorical
    X[:, ~categorical] = rankdata(X[:, ~categorical], axis=0, nan_policy="omit")
    weights, n_effective = sampling.row_weights(len(X)), len(X) / sampling.inflation
    features = column_features(X, categorical, weights, _MOST_LEVELS, degree=_DEGREE)
    members = (features.column == np.arange(k)[:, None]).astype(float)
    chance = np.outer(members.sum(axis=1), members.sum(axis=1)) / n_effective
    correlations = features.values * (weights / len(X)).astype(np.float32) @ features.values.T
    squares = members @ correlations**2 @ members.T
    shared = (squares - chance - 6 * np.sqrt(chance / n_effective)).clip(0, 1)
    np.fill_diagonal(shared, 0)
    return shared


def clusters(shared: Array, determined: list[list[int]]) -> list[list[int]]:
    """Sets of two or more columns that say much about each other, in pairs or all together."""
    if len(shared) < 2:
        return []
    distances = 1 - shared
    for columns in determined:
        distances[np.ix_(columns, columns)] = 0
    from scipy.cluster.hierarchy import fcluster, linkage  # It is slow to import.

    tree = linkage(distances[np.triu_indices(len(shared), 1)], "average")
    labels = fcluster(tree, 1 - _CLUSTERED, "distance")
    sets = sorted(np.flatnonzero(labels == label).tolist() for label in np.unique(labels))
    return [columns for columns in sets if len(columns) > 1]
