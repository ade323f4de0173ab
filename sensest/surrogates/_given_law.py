"""Whether runs are a sample of a given law, and how a fit errs under that law if they are not."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats
from sklearn.ensemble import ExtraTreesRegressor

from ..core import Array, Sample, Sampling, Table, collect_warnings, is_ignored
from ..distributions import Joint, read_distributions, sobol_points
from ._runs import HeldOut, Scale, squared_errors

# Rows are taken for a sample of a given law unless a test at this level says otherwise.
_LEVEL = 1e-4
# So many points stand for the law.
_LAW_POINTS = 4096
# The size of the errors may follow the predictions of so many outputs, which bounds the work.
_MOST_PREDICTIONS = 4


def follows_law(sample: Sample, distributions: Any) -> bool:
    """Whether the runs are a sample of the inputs, so that they speak for them by themselves."""
    if sample.has_chosen_runs:
        return False
    if distributions is None or is_ignored("wrong_distribution"):
        return True
    with collect_warnings():  # Whoever uses the law tells of its troubles.
        joint = read_distributions(distributions, sample.table, sample.sampling)
    return _is_sample_of(joint, sample.table, sample.sampling)


def _draw(joint: Joint) -> Array:
    return joint.from_unit(sobol_points(_LAW_POINTS, len(joint)))


def _rank_correlations(X: Array) -> Array:
    """Ranks serve, since a value that is rounded to the end of its range has no normal score."""
    with np.errstate(invalid="ignore", divide="ignore"):  # A constant column has none.
        return np.corrcoef(stats.rankdata(X, axis=0).T)


def _is_sample_of(joint: Joint, table: Table, sampling: Sampling) -> bool:
    """Whether the complete rows follow this law, by tests of each marginal and of the correlations.

    Kolmogorov's test hardly sees a wrong spread, as of a space-filling design over a normal input.
    The second component of Neyman's smooth test does.
    """
    X = joint.encode(table, unknown_as_missing=True)
    complete = np.flatnonzero(~np.isnan(X).any(axis=1))
    if len(complete) < 2:  # Nothing speaks against it.
        return True
    X, sampling = X[complete], sampling.take(complete)
    n, k = len(X) / sampling.worst_inflation, len(joint)
    weights = sampling.row_weights(len(X)) / len(X)
    for marginal, x in zip(joint.marginals, X.T, strict=True):
        values, places = np.unique(x, return_inverse=True)
        shares = np.bincount(places, weights)
        # A continuous input that was rounded stands for all values within half a step.
        is_exact = marginal.has_atoms or sampling.balanced or len(values) < 2
        half = 0 if is_exact else np.diff(values).min() / 2
        below, through = marginal.cdf_range(values - half)[0], marginal.cdf_range(values + half)[1]
        distance = max((shares.cumsum() - through).max(), (below - shares.cumsum() + shares).max())
        # For a uniform u, (u - 1/2)² has a mean of 1/12 and a variance of 1/180.
        spread = shares @ (((below + through - 1) / 2) ** 2 + (through - below) ** 2 / 12)
        pvalue = min(
            stats.kstwobign.sf(distance * np.sqrt(n)),
            stats.chi2.sf(180 * n * (spread - 1 / 12) ** 2, 1),
        )
        if not marginal.learned and pvalue < _LEVEL / k:
            return False
    if sampling.weights is not None or k < 2:
        return True
    seen = _rank_correlations(X)
    expected = _rank_correlations(_draw(joint)) if joint.dependent_sets else np.eye(k)
    distance = np.nan_to_num(np.arctanh(0.999 * seen) - np.arctanh(0.999 * expected))
    return bool(np.abs(distance).max() * np.sqrt(max(n - 3, 0)) < stats.norm.isf(_LEVEL / k**2))


def error_ratios(
    joint: Joint, X: Array, held_out: HeldOut, predict: Callable[[Array], Array]
) -> Array:
    """For each output, the share that a fit leaves under the law, over that in the held-out rows X.

    Runs that are spread wider than the law vary more, which makes the same noise look smaller. So
    the fit's variance is taken at points of the law. Its squared error there is a forest's
    regression of the held-out ones, since it may differ from place to place.
    """
    Y, expected, weights = held_out
    scale, points = Scale.of(Y, weights / weights.mean()), _draw(joint)
    predicted = predict(points)
    parts = squared_errors(*held_out)
    squares = parts * (weights.sum() / weights)[:, None]
    in_rows = parts.sum(axis=0).clip(min=1e-300)

    guesses = np.vstack([expected, predicted])[:, :_MOST_PREDICTIONS]
    features = np.c_[np.nan_to_num(np.vstack([X, points]), nan=np.inf), guesses]
    scores = stats.norm.ppf(stats.rankdata(features, axis=0) / (len(features) + 1))
    at_rows, at_points = np.split(scores, [len(X)])
    forest = ExtraTreesRegressor(n_estimators=30, min_samples_leaf=5, random_state=0)
    forest.fit(at_rows, (squares / in_rows).squeeze(), weights)
    errors = in_rows * forest.predict(at_points).mean(axis=0)

    variances = errors + scale.forward(predicted).var(axis=0)
    ratios = errors / variances.clip(min=1e-300) / in_rows.clip(max=1)
    # Rows that do not vary, and predictions that failed, say nothing either way.
    return np.where((scale.deviations > 0) & np.isfinite(ratios), ratios, 1)


def under_the_law(left: Array | float, error_ratio: Array | float) -> Array:
    """A share that a fit leaves of the runs' variance, as one of the variance under the law."""
    return np.minimum(np.clip(left, 0, 1) * error_ratio, 1)
