"""What an output did in the runs, whatever its inputs."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from ...core import Array, Outputs, Sampling, standardize
from ...inspection import wilson_interval
from ._words import number, percent

# Layout: the classes that a sentence lists.
_MOST_CLASSES = 6
# The largest tenth of the weights gives their tail. Ten parts of them give its error.
_TAIL, _PARTS, _FEWEST_WEIGHTS = 0.1, 10, 200
# Logarithms of weights are taken to be normal unless a test at this level says otherwise.
_NORMAL_LEVEL = 0.001
# A mean weight counts as 1 within so many errors, if those are small enough to rule out 2.
_SCALE_ERRORS, _SURE_SCALE = 2.6, 0.18


class OutputFacts(NamedTuple):
    """`low` and `high` are the interval of an event's probability, which is its `mean`."""

    output: str
    runs: int
    failed: int
    mean: float = np.nan
    low: float = np.nan
    high: float = np.nan
    q05: float = np.nan
    median: float = np.nan
    q95: float = np.nan
    zeros: float = np.nan

    @property
    def is_event(self) -> bool:
        return not np.isnan(self.low)


def _of_classes(labels: Array, codes: Array, weights: Array) -> str:
    shares = np.bincount(codes.astype(np.intp), weights, len(labels)) / weights.sum()
    order = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]
    listed = [f"{str(labels[j])!r} {percent(shares[j])}" for j in order[:_MOST_CLASSES]]
    more = f", and {len(order) - _MOST_CLASSES} rarer classes" * (len(order) > _MOST_CLASSES)
    return f"has the classes {', '.join(listed)}{more}"


def _of_numbers(facts: OutputFacts, y: Array, weights: Array) -> tuple[OutputFacts, str]:
    shares = weights / weights.sum()
    q05, median, q95 = np.quantile(y, [0.05, 0.5, 0.95], weights=weights, method="inverted_cdf")
    is_finite = bool(np.isfinite(y).all())
    mean, zeros = float(shares @ y) if is_finite else np.nan, float(shares @ (y == 0))
    facts = facts._replace(mean=mean, q05=q05, median=median, q95=q95, zeros=zeros)
    if y.min() == y.max():
        return facts, f"is always {y[0]:.15g}"
    spread = standardize(y, weights / weights.mean())[1] if is_finite else None
    moments = f"is infinite in {np.isinf(y).sum()} of them, and has"
    if spread is not None:
        moments = (
            f"has a mean of {number(mean, spread)}, a standard deviation of {number(spread)} and"
        )
    return facts, (
        f"{moments} a median of {number(median, spread)}, with 5% and 95% quantiles of "
        f"{number(q05, spread)} and {number(q95, spread)}"
        + f". It is 0 in {percent(zeros)} of them"
        * (zeros > 0)
    )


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
    if logs.std() > 0 and stats.normaltest(logs).pvalue > _NORMAL_LEVEL:  # as a shifted normal's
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


def _probability(
    happened: Array, sampling: Sampling, mean_weight: float, level: float
) -> tuple[float, float, float]:
    weights, n = sampling.row_weights(len(happened)), len(happened)
    is_rare = np.mean(weights * happened) < 1 / 2
    rarer = happened if is_rare else 1 - happened
    share = np.mean(weights * rarer)
    # Whether the rarer outcome's weight is known at least twice as well as the whole weight.
    is_oversampled = 2 * np.std(weights * rarer) < share * weights.std()
    if is_oversampled and sampling.groups is None and n >= _FEWEST_WEIGHTS:
        share, low, high = _oversampled_probability(rarer, weights, mean_weight, level)
        return (share, low, high) if is_rare else (1 - share, 1 - high, 1 - low)
    units = np.arange(n) if sampling.groups is None else sampling.groups.codes
    share, low, high = (v[0] for v in wilson_interval(happened[:, None], weights, units, level))
    return share, low, high


def describe_output(
    outputs: Outputs, j: int, sampling: Sampling, level: float, unit: str = "runs"
) -> tuple[OutputFacts, str]:
    """The facts, and the same in words."""
    output, name = outputs.variables[j], outputs.names[j]
    rows = np.flatnonzero(~output.missing())
    # Without the failed runs, the weights have no known mean.
    mean_weight = sampling.mean_weight if len(rows) == output.size else 1.0
    facts, sampling = OutputFacts(name, len(rows), output.size - len(rows)), sampling.take(rows)
    if not len(rows):
        return facts, f"No run has a value of {name}."
    y, weights, labels = (
        output.values[rows],
        sampling.row_weights(len(rows)),
        outputs.classes.get(j),
    )
    values, weighted = np.unique(y), "weighted " * (sampling.weights is not None)
    failed = f" Another {facts.failed:,} failed or are missing." * (facts.failed > 0)
    if values.tolist() == [0, 1] or (labels is not None and len(values) == 2):
        happened = (y == values[1]).astype(float)
        share, low, high = map(float, _probability(happened, sampling, mean_weight, level))
        facts = facts._replace(mean=share, low=low, high=high, zeros=1 - share)
        what = name if labels is None and set(name) & set("<>") else f"{name} = 1"
        what = what if labels is None else f"{name} = {labels[int(values[1])]}"
        return facts, (
            f"{int(happened.sum()):,} of {len(rows):,} {weighted}{unit} have {what}: a probability "
            f"of {percent(share)} [{percent(low)}, {percent(high)}].{failed}"
        )
    if labels is not None:
        text = _of_classes(labels, y, weights)
    else:
        facts, text = _of_numbers(facts, y, weights)
    return facts, f"Over {len(rows):,} {weighted}{unit}, {name} {text}.{failed}"
