"""Learn marginals, and the correlation of their normal scores, from a sample."""

from collections.abc import Sequence

import numpy as np
from scipy import stats
from scipy.sparse.csgraph import connected_components
from sklearn.covariance import ledoit_wolf_shrinkage

from ..core import Array, Sampling, Table, first_few, spans, warn
from ._correlation import hermite_coefficients, solve_series
from ._joint import Joint
from ._marginals import Interpolated, Marginal, Steps

# How often a test here may see dependence in a sample of independent inputs. A judgement: a lower
# rate would drop more correlations that are real.
_FALSE_ALARMS = 1e-3
# Duplicate columns stay duplicates for every practical purpose, and the matrix can be inverted.
_SMALLEST_EIGENVALUE = 1e-8
# Judgements that trade missed curves for false warnings: scores are tested up to this skewness, and
# their curvature must pass both a floor and a multiple of the normal limit.
_MOST_SKEW, _LEAST_CURVATURE, _NOISE_MARGIN = 0.1, 0.25, 2.5


def _numeric_marginal(values: Array, weights: Array) -> Marginal:
    """Whole numbers and much-repeated values stay as they are; others are interpolated."""
    order = np.argsort(values)
    values, weights = values[order], weights[order]
    levels, firsts, counts = np.unique(values, return_index=True, return_counts=True)
    # A judgement: if nine rows in ten repeat a value, a new row would most likely repeat one too.
    mostly_repeated = np.count_nonzero(counts == 1) <= len(values) / 10
    if len(levels) == 1 or mostly_repeated or (levels == np.round(levels)).all():
        return Steps(levels, np.add.reduceat(weights, firsts), learned=True)
    return Interpolated((weights.cumsum() - weights / 2) / weights.sum(), values)


def _row_weights(sampling: Sampling, n_rows: int) -> Array:
    return np.ones(n_rows) if sampling.weights is None else sampling.weights


def _worst_inflation(sampling: Sampling) -> float:
    """The number of rows over their effective number, if each group's rows were all alike."""
    groups = sampling.groups
    return sampling.inflation * (
        1 if groups is None else len(groups.codes) / groups.effective_number
    )


def _category_order(codes: Array, others: Sequence[Array], sampling: Sampling) -> Array:
    """Line categories up by the column that they say most about, so that a copula can hold it."""
    present = ~np.isnan(codes)
    seen, classes = np.unique(codes[present].astype(np.intp), return_inverse=True)
    if len(seen) <= 2:
        return seen
    weights = _row_weights(sampling, len(codes))[present]
    best, counts = seen, np.bincount(classes, weights)
    needed = stats.chi2.isf(_FALSE_ALARMS / max(len(others), 1), len(seen) - 1)
    needed *= _worst_inflation(sampling)
    for scores in others:
        means = np.bincount(classes, weights * np.nan_to_num(scores[present])) / counts
        if (evidence := counts @ means**2) > needed:
            best, needed = seen[np.argsort(means, kind="stable")], evidence
    return best


def _scores_of(marginal: Marginal, values: Array) -> Array:
    """Normal scores that keep NaN."""
    return np.where(np.isnan(values), np.nan, marginal.to_normal(values))


def learn_marginals(table: Table, sampling: Sampling) -> list[Marginal]:
    """One marginal for each column, from the values that are present."""
    columns = [np.asarray(table.column(j), dtype=np.float64) for j in range(table.n_columns)]
    present = [column[~np.isnan(column)] for column in columns]
    for label, values in zip(table.labels, present, strict=True):
        if len(values) < 2:
            raise ValueError(
                f"Column {label!r} has {len(values)} sample(s) with a value, too few to learn its "
                "distribution from. Add rows, or give the distributions."
            )
    weights = [_row_weights(sampling, table.n_rows)[~np.isnan(column)] for column in columns]
    numeric = (j for j in range(table.n_columns) if table.levels(j) is None)
    marginals = {j: _numeric_marginal(present[j], weights[j]) for j in numeric}
    scores = [_scores_of(marginals[j], columns[j]) for j in marginals if table.recoded]
    for j in range(table.n_columns):
        if (levels := table.levels(j)) is not None:
            counts = np.bincount(present[j].astype(np.intp), weights[j])
            order = _category_order(columns[j], scores, sampling)
            codes = np.arange(len(order), dtype=float)
            marginals[j] = Steps(codes, counts[order], levels[order], learned=True)
            scores.append(
                _scores_of(marginals[j], np.interp(columns[j], np.sort(order), np.argsort(order)))
            )
    return [marginals[j] for j in range(table.n_columns)]


def _standard_scores(
    marginals: Sequence[Marginal], X: Array, weights: Array | None = None
) -> Array:
    """Centred scores of variance 1; 0 in a gap and in a constant column."""
    standard = np.zeros(X.shape)
    for j, marginal in enumerate(marginals):
        present = ~np.isnan(X[:, j])
        scores = marginal.to_normal(X[present, j])
        if len(scores) and np.ptp(scores) > 0:
            own = None if weights is None else weights[present]
            scores = scores - np.average(scores, weights=own)
            standard[present, j] = scores / np.sqrt(np.average(scores**2, weights=own))
    return standard


def _score_correlation(scores: Array, present: Array) -> tuple[Array, Array]:
    """Each pair's correlation over the rows that have both, and the number of those rows."""
    products = scores.T @ scores
    if present.all():
        counts = squares = np.full(products.shape, float(len(scores)))
    else:
        counts, squares = present.T.astype(float) @ present, (scores**2).T @ present
    norms = np.sqrt(squares * squares.T)
    correlation = np.divide(products, norms, out=np.zeros_like(products), where=norms > 0)
    np.fill_diagonal(correlation, 1)
    return correlation.clip(-1, 1), counts


def _effective_counts(
    scores: Array, correlation: Array, counts: Array, sampling: Sampling
) -> Array:
    """For each pair, the number of independent rows that would give as sure a correlation."""
    weights, groups = _row_weights(sampling, len(scores)), sampling.groups
    order = slice(None) if groups is None else groups.order
    scores, weights, variances = scores[order], weights[order, None], np.empty_like(correlation)
    for j, column in enumerate(scores.T):
        terms = weights * (scores * column[:, None] - correlation[j])
        sums = terms if groups is None else np.add.reduceat(terms, groups.starts)
        variances[j] = np.einsum("gj,gj->j", sums, sums)
    return counts / np.clip(variances / counts.clip(min=1), sampling.inflation, None)


def score_correlation(joint: Joint, X: Array) -> Array:
    """The plain correlation of a sample's normal scores."""
    return _score_correlation(_standard_scores(joint.marginals, X), ~np.isnan(X))[0]


def _undo_ties(correlation: Array, marginals: Sequence[Marginal]) -> Array:
    """Tied scores correlate less than the normals behind them. Give the normals' correlation."""
    tied = np.array([m.has_atoms and not m.is_constant for m in marginals])
    if not tied.any():
        return correlation
    series = [hermite_coefficients(m, m.to_normal) for m in np.array(marginals)[tied]]
    coefficients = np.zeros((len(marginals), len(series[0])))
    coefficients[:, 0], coefficients[tied] = 1, series
    rows, columns = np.nonzero(np.triu(correlation * (tied | tied[:, None]), 1))
    latent = correlation.copy()
    for span in spans(len(rows), 4096):
        i, j = rows[span], columns[span]
        solved = solve_series(coefficients[i] * coefficients[j], correlation[i, j])
        latent[i, j] = latent[j, i] = solved
    return latent


def _positive_definite(correlation: Array) -> Array:
    values, vectors = np.linalg.eigh(correlation)
    if values[0] >= _SMALLEST_EIGENVALUE:
        return correlation
    repaired = (vectors * np.maximum(values, _SMALLEST_EIGENVALUE)) @ vectors.T
    repaired /= np.sqrt(np.outer(np.diag(repaired), np.diag(repaired)))
    sets = connected_components(correlation != 0)[1]
    return np.where(sets == sets[:, None], (repaired + repaired.T) / 2, 0)


def _evident_pairs(correlation: Array, counts: Array) -> Array:
    """The pairs within each set of columns that the sample shows to be linked."""
    k = len(correlation)
    evidence = np.arctanh(np.abs(correlation).clip(max=1 - 1e-12)) ** 2 * np.maximum(counts - 3, 0)
    sets = connected_components(evidence > stats.chi2.isf(2 * _FALSE_ALARMS / k**2, 1))[1]
    linked = sets == sets[:, None]
    rest = evidence[np.triu(~linked)]
    if len(rest) and stats.chi2.sf(rest.sum(), len(rest)) < _FALSE_ALARMS:
        return np.ones_like(linked)  # many weak correlations, of which none stands out
    return linked


def _warn_if_curved(scores: Array, labels: Array, sampling: Sampling) -> None:
    """Under a normal copula, no score goes with the square of another."""
    shares = _row_weights(sampling, len(scores)) / len(scores)
    symmetric = np.flatnonzero(
        (np.abs(shares @ (scores**2 * scores)) < _MOST_SKEW) & scores.any(axis=0)
    )
    if len(symmetric) < 2:  # ties make the others lopsided
        return
    linear = scores[:, symmetric]
    curvature = np.abs((linear**2 - 1).T * shares @ linear) / np.sqrt(2)
    noise = _NOISE_MARGIN * stats.norm.isf(_FALSE_ALARMS / curvature.size) / np.sqrt(len(scores))
    if curvature.max() > max(_LEAST_CURVATURE, noise * np.sqrt(_worst_inflation(sampling))):
        pair = symmetric[list(np.unravel_index(curvature.argmax(), curvature.shape))]
        warn(
            f"{first_few(labels[pair])} depend on each other in a way that no correlation "
            "describes, so the model runs on rows unlike those of X. If one is computed from the "
            "other, do that inside the model. Or use a given-data measure such as Delta."
        )


def _warn_if_one_hot(X: Array, labels: Array) -> None:
    """A copula can keep two indicators from being 1 together, but not three or more."""
    binary = np.flatnonzero(((X == 0) | (X == 1)).all(axis=0))
    together = X[:, binary].T @ X[:, binary]
    expected = np.outer(np.diag(together), np.diag(together)) / len(X)
    exclusive = (together == 0) & (expected > np.log((1 + together.size) / _FALSE_ALARMS))
    if len(members := binary[(exclusive * (exclusive @ exclusive)).any(axis=1)]):
        warn(
            f"{first_few(labels[members])} look like one-hot columns, but the model runs on rows "
            "with several of them set. Pass the original categories, and encode them inside the "
            "model."
        )


def learn_correlation(joint: Joint, X: Array, sampling: Sampling, *, drop_noise: bool) -> Array:
    """The normal correlation. With `drop_noise`, 0 between columns that look independent."""
    marginals = joint.marginals
    scores = _standard_scores(marginals, X, sampling.weights)
    roots = np.sqrt(_row_weights(sampling, len(X)))[:, None]
    correlation, counts = _score_correlation(scores * roots, ~np.isnan(X))
    if drop_noise:
        if not sampling.is_simple:
            counts = _effective_counts(scores, correlation, counts, sampling)
        _warn_if_curved(scores, joint.labels, sampling)
        _warn_if_one_hot(X, joint.labels)
        correlation = correlation * _evident_pairs(correlation, counts)
    correlation = _undo_ties(correlation, marginals)
    if len(X) <= 2 * len(marginals):  # so few rows make each column look determined by the rest
        correlation *= 1 - np.clip(ledoit_wolf_shrinkage(scores), 0.01, 1)
        np.fill_diagonal(correlation, 1)
    return _positive_definite(correlation)
