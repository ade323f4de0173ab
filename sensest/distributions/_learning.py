"""Learn marginals and a normal copula from a sample, and test whether the copula describes it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import stats
from scipy.sparse.csgraph import connected_components
from sklearn.covariance import ledoit_wolf_shrinkage

from ..core import Array, Sampling, Table, first_few, is_ignored, spans, warn
from ._correlation import hermite_coefficients, solve_series
from ._joint import Joint
from ._marginals import Interpolated, Marginal, Steps

#: The significance level of the tests for dependence. A lower one would drop real correlations.
FALSE_LINKS = 1e-3
# Duplicate columns stay duplicates for every practical purpose, and the matrix can be inverted.
_SMALLEST_EIGENVALUE = 1e-8
# An eigenvalue below this is within the errors of correlations that come from different rows.
_NEARLY_SINGULAR = 0.05
# Undoing ties may cut a column's variance given the others to this share. A flag and a number
# whose normals have a correlation of 0.92 reach it.
_TIGHTEST = 0.3
# This is Le Cam's distance if about a sixth of the copula's rows are of a kind that X lacks.
_FAR_APART = 0.08
# These bound the time that a large table takes.
_MOST_ROWS, _MOST_COLUMNS, _MOST_LEVELS, _MOST_OPERATIONS, _EM_STEPS = 4096, 128, 32, 10**8, 25


def _numeric_marginal(values: Array, weights: Array) -> Marginal:
    """Whole numbers and much-repeated values stay as they are; others are interpolated."""
    order = np.argsort(values)
    values, weights = values[order], weights[order]
    levels, firsts, counts = np.unique(values, return_index=True, return_counts=True)
    # If nine rows in ten repeat a value, a new row would most likely repeat one too.
    mostly_repeated = np.count_nonzero(counts == 1) <= len(values) / 10
    if len(levels) == 1 or mostly_repeated or (levels == np.round(levels)).all():
        return Steps(levels, np.add.reduceat(weights, firsts), learned=True)
    return Interpolated((weights.cumsum() - weights / 2) / weights.sum(), values)


def learn_again(marginal: Marginal, x: Array, weights: Array) -> Marginal:
    """A learned marginal as other rows show it, in the same codes. Any other stays as it is."""
    if not marginal.learned or marginal.missing_value is not None:
        return marginal
    if not isinstance(marginal, Steps):
        return _numeric_marginal(x, weights)
    places = np.searchsorted(marginal.values, x).clip(max=len(marginal.values) - 1)
    counts = np.bincount(places, weights, len(marginal.values))
    return Steps(marginal.values, counts, marginal.categories, learned=True)


def _category_order(codes: Array, others: Sequence[Array], sampling: Sampling) -> Array:
    """Line categories up by the column that they say most about, so that a copula can hold it."""
    present = ~np.isnan(codes)
    seen, classes = np.unique(codes[present].astype(np.intp), return_inverse=True)
    if len(seen) <= 2:
        return seen
    weights = sampling.row_weights(len(codes))[present]
    best, counts = seen, np.bincount(classes, weights)
    needed = stats.chi2.isf(FALSE_LINKS / max(len(others), 1), len(seen) - 1)
    needed *= sampling.worst_inflation
    for scores in others:
        means = np.bincount(classes, weights * np.nan_to_num(scores[present])) / counts
        statistic = counts @ means**2
        if statistic > needed:
            best, needed = seen[np.argsort(means, kind="stable")], statistic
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
                "distribution from. Drop the column, add rows, or give the distributions if the "
                "measure takes them."
            )
    weights = [sampling.row_weights(table.n_rows)[~np.isnan(column)] for column in columns]
    numeric = (j for j in range(table.n_columns) if table.levels(j) is None)
    marginals = {j: _numeric_marginal(present[j], weights[j]) for j in numeric}
    scores = [_scores_of(marginals[j], columns[j]) for j in marginals if table.recoded]
    for j in range(table.n_columns):
        levels = table.levels(j)
        if levels is not None:
            counts = np.bincount(present[j].astype(np.intp), weights[j])
            order = _category_order(columns[j], scores, sampling)
            codes = np.arange(len(order), dtype=float)
            marginals[j] = Steps(codes, counts[order], levels[order], learned=True)
            ordered = np.interp(columns[j], np.sort(order), np.argsort(order))
            scores.append(_scores_of(marginals[j], ordered))
    return [marginals[j] for j in range(table.n_columns)]


def _standard_scores(
    marginals: Sequence[Marginal], X: Array, weights: Array | None = None
) -> Array:
    """Centred scores of variance 1; 0 for a missing value and in a constant column."""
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
    weights, groups = sampling.row_weights(len(scores)), sampling.groups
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


def _em_correlation(correlation: Array, scores: Array, present: Array) -> Array:
    """The maximum likelihood correlation, by the EM algorithm, where values are missing.

    Correlations from different rows need not fit together. They are replaced only in the dependent
    sets where they nearly do not.
    """
    correlation, sets = correlation.copy(), connected_components(correlation != 0)[1]
    for number in np.flatnonzero(np.bincount(sets) > 2):
        columns = np.flatnonzero(sets == number)
        square = np.ix_(columns, columns)
        values, vectors = np.linalg.eigh(correlation[square])
        if present[:, columns].all() or values[0] > _NEARLY_SINGULAR:
            continue
        found = (vectors * np.maximum(values, _NEARLY_SINGULAR)) @ vectors.T
        count = min(_MOST_OPERATIONS // len(columns) ** 3, _MOST_ROWS)
        rows = np.random.default_rng(0).permutation(len(scores))[:count]
        z, missing = scores[rows][:, columns], ~present[rows][:, columns]
        both, unit = missing[:, :, None] & missing[:, None], np.eye(len(columns))
        for _ in range(_EM_STEPS if count >= 5 * len(columns) else 0):
            precision = np.linalg.inv(found + _SMALLEST_EIGENVALUE * unit)
            unknown = np.linalg.inv(np.where(both, precision, unit)) * both
            filled = z - np.einsum("nij,nj->ni", unknown, z @ precision)
            found = (filled.T @ filled + unknown.sum(axis=0)) / len(rows)
        correlation[square] = found / np.sqrt(np.outer(found.diagonal(), found.diagonal()))
    return correlation


def _latent_correlation(correlation: Array, marginals: Sequence[Marginal]) -> Array:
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


def _overcorrected(latent: Array, plain: Array, tied: Array) -> Array:
    """The dependent sets in which undoing ties makes some column look determined by the others.

    Flags that exclude each other have normals with a correlation of -1, and then any slight link
    of a third column to both of them fixes it.
    """
    found, sets = np.zeros(len(plain), dtype=bool), connected_components(latent != 0)[1]
    for number in np.flatnonzero(np.bincount(sets) > 1):
        square = np.ix_(sets == number, sets == number)
        if tied[sets == number].any():
            after, before = (_variances_given_the_rest(each[square]) for each in (latent, plain))
            found[sets == number] = (after < _TIGHTEST * before).any()
    return found


def _variances_given_the_rest(correlation: Array) -> Array:
    values, vectors = np.linalg.eigh(correlation)
    return 1 / (vectors**2 @ (1 / np.maximum(values, _SMALLEST_EIGENVALUE)))


def _positive_definite(correlation: Array) -> Array:
    """A negative eigenvalue shows the size of the errors, below which no other is known."""
    values, vectors = np.linalg.eigh(correlation)
    if values[0] >= _SMALLEST_EIGENVALUE:
        return correlation
    repaired = (vectors * np.maximum(values, max(_SMALLEST_EIGENVALUE, -values[0]))) @ vectors.T
    repaired /= np.sqrt(np.outer(np.diag(repaired), np.diag(repaired)))
    sets = connected_components(correlation != 0)[1]
    return np.where(sets == sets[:, None], (repaired + repaired.T) / 2, 0)


def _significant_pairs(correlation: Array, counts: Array) -> Array:
    """The pairs within each set of columns that Fisher's z test shows to be linked."""
    k = len(correlation)
    statistics = np.arctanh(np.abs(correlation).clip(max=1 - 1e-12)) ** 2 * np.maximum(
        counts - 3, 0
    )
    # In a short table even a strong correlation is hard to prove, and costs much if it is dropped.
    level = max(FALSE_LINKS, 1 / max(counts.max(), 20))
    sets = connected_components(statistics > stats.chi2.isf(2 * level / k**2, 1))[1]
    linked = sets == sets[:, None]
    rest = statistics[np.triu(~linked)]
    if len(rest) and stats.chi2.sf(rest.sum(), len(rest)) < FALSE_LINKS:
        return np.ones_like(linked)  # There are many weak correlations, and none stands out.
    return linked


def learn_copula(joint: Joint, X: Array, sampling: Sampling, *, drop_noise: bool) -> Joint:
    """Add the normal correlation. With `drop_noise`, 0 between columns that look independent."""
    marginals = joint.marginals
    scores = _standard_scores(marginals, X, sampling.weights)
    roots = np.sqrt(sampling.row_weights(len(X)))[:, None]
    correlation, counts = _score_correlation(scores * roots, ~np.isnan(X))
    if drop_noise:
        if not sampling.is_simple:
            counts = _effective_counts(scores, correlation, counts, sampling)
        correlation = correlation * _significant_pairs(correlation, counts)
    if np.isnan(X).any():
        correlation = _em_correlation(correlation, scores * roots, ~np.isnan(X))
    latent = _latent_correlation(correlation, marginals)
    overcorrected = _overcorrected(
        latent, _positive_definite(correlation), (latent != correlation).any(axis=0)
    )
    correlation = np.where(overcorrected & overcorrected[:, None], correlation, latent)
    if len(X) <= 2 * len(marginals):  # Each column looks determined by the rest in so few rows.
        correlation *= 1 - np.clip(ledoit_wolf_shrinkage(scores), 0.01, 1)
        np.fill_diagonal(correlation, 1)
    joint = replace(joint, correlation=_positive_definite(correlation))
    if not drop_noise:
        return joint
    return replace(joint, misfit=_misfit_columns(joint, X, scores, sampling, overcorrected))


# Tests of the copula against its sample


def _curved_columns(scores: Array, sampling: Sampling) -> Array:
    """The columns of which one's score is correlated with the square of another's.

    Under a normal copula that correlation is 0. It counts if it is above 0.25, and 2.5 times its
    normal limit, since products of three scores have heavy tails.
    """
    shares = sampling.row_weights(len(scores)) / len(scores)
    skewness = shares @ (scores**2 * scores)
    # Ties make scores skewed, and so correlated with their own squares.
    symmetric = np.flatnonzero((np.abs(skewness) < 0.1) & scores.any(axis=0))
    if len(symmetric) < 2:
        return symmetric[:0]
    linear = scores[:, symmetric]
    curvature = np.abs((linear**2 - 1).T * shares @ linear) / np.sqrt(2)
    noise = 2.5 * stats.norm.isf(FALSE_LINKS / curvature.size) / np.sqrt(len(scores))
    limit = max(0.25, noise * np.sqrt(sampling.worst_inflation))
    return symmetric[np.ravel(np.nonzero(curvature > limit))]


def _one_hot_columns(X: Array) -> Array:
    """A copula can keep two indicators from being 1 together, but not three or more."""
    binary = np.flatnonzero(((X == 0) | (X == 1)).all(axis=0))
    together = X[:, binary].T @ X[:, binary]
    expected = np.outer(np.diag(together), np.diag(together)) / len(X)
    exclusive = (together == 0) & (expected > np.log((1 + together.size) / FALSE_LINKS))
    return binary[(exclusive * (exclusive @ exclusive)).any(axis=1)]


def _cells(joint: Joint, j: int, x: Array) -> Array:
    """An indicator for each category, or for each quartile of a number, that holds a value."""
    marginal = joint.marginals[j]
    if marginal.categories is not None:
        codes = x % _MOST_LEVELS
    else:
        codes = np.where(x == marginal.missing_value, -1, np.floor(marginal.to_unit(x) * 4 * 0.999))
    codes = np.where(np.isnan(x), np.nan, codes)
    return codes[:, None] == np.unique(codes[~np.isnan(codes)])


def _unlike_pairs(joint: Joint, X: Array, sampling: Sampling) -> Array:
    """The pairs of columns whose coarse contingency table is far from that of the copula.

    The measure is Le Cam's distance, sum((p - q)² / (p + q)) / 2, less what chance would give.
    """
    rng = np.random.default_rng(0)
    rows, k = rng.permutation(len(X))[:_MOST_ROWS], min(len(joint), _MOST_COLUMNS)
    drawn = joint.take(range(k)).from_unit(rng.random((_MOST_ROWS, k)))
    cells = [_cells(joint, j, np.r_[X[rows, j], drawn[:, j]]) for j in range(k)]
    owners = np.arange(k).repeat([each.shape[1] for each in cells])
    members = (owners == np.arange(k)[:, None]).astype(np.float32)
    real, made = np.split(np.hstack(cells).astype(np.float32), [len(rows)])
    weights = sampling.row_weights(len(X))[rows].astype(np.float32)
    counts = [(real.T * weights) @ real, made.T @ made]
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


def _misfit_columns(
    joint: Joint, X: Array, scores: Array, sampling: Sampling, overcorrected: Array
) -> tuple[int, ...]:
    """The columns whose dependence the copula misdescribes.

    `overcorrected` marks those whose ties no correlation of normal scores can give.
    """
    if is_ignored("dependent_inputs"):
        return ()
    found = [
        _one_hot_columns(X),
        _curved_columns(scores, sampling),
        _unlike_pairs(joint, X, sampling),
    ]
    if overcorrected.sum() > 2:  # For a pair alone, its contingency table decides.
        found.append(np.flatnonzero(overcorrected))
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
