"""Means and probabilities, from rows that may be weighted or grouped."""

import numpy as np
from scipy import stats

from ..data import Sampling
from ..utils import Array

# The largest tenth of the weights gives their tail. Ten parts of them give its error.
_TAIL, _PARTS, _FEWEST_WEIGHTS = 0.1, 10, 200
# Logarithms of weights are taken to be normal unless a test at this level says otherwise.
_NORMAL_LEVEL = 0.001
# A mean weight counts as 1 within so many errors, if those are small enough to rule out 2.
_SCALE_ERRORS, _SURE_SCALE = 2.6, 0.18


def mean_errors(values: Array, weights: Array, units: Array) -> tuple[Array, Array, float]:
    """The weighted mean of each column, its variance between these units, and their number."""
    shares, units = weights / weights.sum(), np.unique(units, return_inverse=True)[1]
    mean = shares @ values
    sums = np.array([np.bincount(units, shares * column) for column in (values - mean).T])
    count = 1 / np.sum(np.bincount(units, shares) ** 2)
    return mean, (sums**2).sum(axis=1) * count / max(count - 1, 1e-9), count


def wilson_interval(Y: Array, weights: Array, units: Array, level: float) -> list[Array]:
    """For shares, at the number of independent rows that their variance shows."""
    share, variance, count = mean_errors(Y, weights, units)
    rows = weights.sum() ** 2 / (weights @ weights)
    n = np.divide(
        share * (1 - share), variance, out=np.full(share.shape, count), where=variance > 0
    )
    # Where an event was oversampled, its light rows tell more than Kish's effective size says.
    events = weights @ Y
    seen = np.divide(events**2, weights**2 @ Y, out=np.zeros(share.shape), where=events > 0)
    most = np.maximum(max(rows, count), seen / share.clip(min=1e-300))
    n, z = n.clip(count, most), stats.norm.ppf((1 + level) / 2)
    middle = (share + z**2 / (2 * n)) / (1 + z**2 / n)
    reach = z * np.sqrt(share * (1 - share) / n + (z / (2 * n)) ** 2) / (1 + z**2 / n)
    return [share, (middle - reach).clip(0, share), (middle + reach).clip(share, 1)]


def _with_lognormal_tail(logs: Array) -> float:
    """The logarithm of the mean weight, with a fitted tail in place of the largest weights."""
    logs, n = np.sort(logs), len(logs)
    start = n - round(_TAIL * n)
    scores = stats.norm.ppf((np.arange(start, n) + 0.5) / n)
    slope, middle = np.polyfit(scores, logs[start:], 1)
    tail = middle + slope**2 / 2 + stats.norm.logsf(stats.norm.ppf(start / n) - slope)
    return float(np.logaddexp(np.log(np.exp(logs[:start]).sum() / n), tail))


def _log_mean_weight(weights: Array) -> tuple[float, float]:
    """With its standard error. The plain mean reads low, as the heaviest rows are seldom drawn."""
    logs = np.log(weights)
    # The weights of a shifted normal sample are lognormal.
    if logs.std() > 0 and stats.normaltest(logs).pvalue > _NORMAL_LEVEL:
        variance = logs.var()
        return logs.mean() + variance / 2, np.sqrt((variance + variance**2 / 2) / len(logs))
    shuffled = np.random.default_rng(0).permutation(logs)
    parts = [_with_lognormal_tail(part) for part in np.array_split(shuffled, _PARTS)]
    return _with_lognormal_tail(logs), np.std(parts, ddof=1) / np.sqrt(_PARTS)


def _oversampled_probability(
    happened: Array, weights: Array, mean_weight: float, level: float
) -> Array:
    """The chance of an event whose own rows are light, and the ends of its interval.

    Most of its error is then that of the mean weight. Ratios of two densities have a mean of 1, so
    weights that are shown to be such ratios are taken at their own scale.
    """
    share = np.mean(weights * happened)
    error = np.std(weights * happened) / np.sqrt(len(weights)) / share
    log_mean, its_error = _log_mean_weight(weights)
    # Weights with a mean of exactly 1 were divided by their mean.
    may_be_ratios = abs(mean_weight - 1) > 1e-4 and its_error < _SURE_SCALE
    if may_be_ratios and abs(log_mean + np.log(mean_weight)) < _SCALE_ERRORS * its_error:
        log_mean, its_error = -np.log(mean_weight), 0.0
    reach = stats.norm.ppf((1 + level) / 2) * np.hypot(error, its_error)
    return np.minimum(share * np.exp(np.array([0, -reach, reach]) - log_mean), 1)


def event_probability(
    happened: Array, sampling: Sampling, mean_weight: float, level: float
) -> tuple[float, float, float]:
    """The share of rows in which an event happened, and the ends of its interval.

    That is Wilson's interval, unless importance sampling has made the event common among the rows.
    `mean_weight` is the mean of the weights as the user gave them.
    """
    weights, n = sampling.row_weights(len(happened)), len(happened)
    is_rare = np.mean(weights * happened) < 1 / 2
    rarer = happened if is_rare else 1 - happened
    share = np.mean(weights * rarer)
    # Whether the rarer outcome's weight is known at least twice as well as the whole weight.
    is_oversampled = 2 * np.std(weights * rarer) < share * weights.std()
    if is_oversampled and sampling.groups is None and n >= _FEWEST_WEIGHTS:
        share, low, high = _oversampled_probability(rarer, weights, mean_weight, level).tolist()
        return (share, low, high) if is_rare else (1 - share, 1 - high, 1 - low)
    units = np.arange(n) if sampling.groups is None else sampling.groups.codes
    share, low, high = np.ravel(wilson_interval(happened[:, None], weights, units, level)).tolist()
    return share, low, high
