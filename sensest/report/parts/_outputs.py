"""What an output did in the runs, whatever its inputs."""

from typing import NamedTuple

import numpy as np

from ...core import Array, Outputs, Sampling, standardize
from ...inspection import wilson_interval
from ._words import number, percent

# Layout: the classes that a sentence lists.
_MOST_CLASSES = 6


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


def describe_output(
    outputs: Outputs, j: int, sampling: Sampling, level: float, unit: str = "runs"
) -> tuple[OutputFacts, str]:
    """The facts, and the same in words."""
    output, name = outputs.variables[j], outputs.names[j]
    rows = np.flatnonzero(~output.missing())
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
        units = np.arange(len(rows)) if sampling.groups is None else sampling.groups.codes
        happened = (y == values[1]).astype(float)
        share, low, high = (
            float(v[0]) for v in wilson_interval(happened[:, None], weights, units, level)
        )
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
