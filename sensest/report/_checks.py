"""Checks of a study for what could mislead. Each gives a note or a finding."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import stats
from sklearn.isotonic import IsotonicRegression
from sklearn.preprocessing import SplineTransformer

from ..core import (
    Array,
    Finding,
    Outputs,
    Sample,
    Table,
    collect_warnings,
    extreme_share,
    first_few,
    is_ignored,
    varies,
    warn,
)
from ..given_data import HSIC, CorrelationRatio
from ..inference import PermutationTest, dependent_pairs, determines, share_within_groups
from ..surrogates import outputs_by_pattern
from ..variance import SubsetRegressions
from ._words import joined, noun_for

#: A note lists as many items as `first_few` does.
LISTED = 5
#: An interval is called wide from a fifth of a share's range.
WIDE = 0.2
# Failures that depend on no input are linked to one in this share of samples.
_FALSE_ALARMS = 0.01
#: So many leading inputs are checked for dependence, which bounds the work to 1,770 pairs.
MOST_PAIRED = 60


def constant_inputs(table: Table, nan_policy: str = "omit") -> list[str]:
    """A missing value that is kept is a value of its own."""
    constant = []
    for j, label in enumerate(table.labels):
        x = table.column(j)
        if not varies(x) and not (nan_policy == "keep" and 0 < np.isnan(x).sum() < len(x)):
            constant.append(label)
    return constant


def input_notes(table: Table, nan_policy: str, unit: str) -> Iterator[str]:
    constant = constant_inputs(table, nan_policy)
    if constant:
        yield f"Constant in these {unit}, so their effect is unknown: {first_few(constant)}."
    fate = f"Those {unit} are left out for those {noun_for(unit)}s."
    if nan_policy == "keep":
        fate = "A missing value counts as a value of its own."
    yield from missing_notes(table, fate)


def missing_notes(table: Table, fate: str) -> Iterator[str]:
    counts = {j: int(np.isnan(table.column(j)).sum()) for j in table.suspect_columns()}
    incomplete = table.labels[[j for j, count in counts.items() if count]]
    if len(incomplete):
        yield f"{sum(counts.values())} value(s) are missing, in {first_few(incomplete)}. {fate}"


def replicate_notes(sample: Sample) -> Iterator[str]:
    """How much the replicates of a point differ, once `examine` has grouped them."""
    table, groups = sample.table, sample.sampling.groups
    if groups is None:
        return
    first_of_group, differing = groups.order[groups.starts][groups.codes], []
    for j, label in enumerate(table.labels):
        x = table.column(j)
        # A seed or a run's number has no effect of its own, unlike a method or a step.
        is_id = (x == np.floor(x)).all() and len(np.unique(x)) > 0.99 * len(x)
        if not (is_id or np.array_equal(x, x[first_of_group], equal_nan=True)):
            differing.append(label)
    shares = []
    for name, output in zip(sample.outputs.names[:LISTED], sample.outputs.variables, strict=False):
        share = share_within_groups(output, sample.sampling, unbiased=not differing)
        if share is not None:
            digits = 2 if 0 < share < 0.01 else 0
            shares.append(f"{share:.{digits}%} of the variance of {name!r}")
    if shares and differing:
        yield (
            f"The rows of a group differ in {first_few(differing)}. That and any run-to-run noise "
            f"make {', '.join(shares)}."
        )
    elif shares:
        yield f"Run-to-run noise is {', '.join(shares)}."


def failure_patterns(outputs: Outputs) -> list[tuple[Array, str]]:
    """Each set of failed runs, and the outputs that it concerns."""
    missing = np.transpose([output.missing() for output in outputs.variables])
    sets = (own for own in outputs_by_pattern(missing) if missing[:, own[0]].any())
    return [(missing[:, own[0]], first_few(outputs.names[own])) for own in sets]


def failure_note(
    failed: Array, names: str, weights: Array | None = None, unit: str = "runs"
) -> str:
    share = f"{np.average(failed, weights=weights):.1%}"
    if weights is not None:
        share += " of the weight"
    count = f"{failed.sum()} of {len(failed)} {unit} ({share})"
    fate = "failed or are missing for" if unit == "runs" else "have no value of"
    return f"{count} {fate} {names}, and are left out."


def failure_notes(sample: Sample, nan_policy: str, unit: str, **settings: Any) -> Iterator[str]:
    """A count of each set of failed runs, and a finding if they depend on an input."""
    table, patterns = sample.table, failure_patterns(sample.outputs)
    if len(patterns) > LISTED:
        failed = np.any([failed for failed, _ in patterns], axis=0)
        patterns = [(failed, "at least one output")]
    for failed, names in patterns:
        yield failure_note(failed, names, sample.sampling.weights, unit)
        # One test sees failures in a narrow range of an input, and the other a gradual trend.
        tests = CorrelationRatio(nan_policy=nan_policy), HSIC(rank=True, nan_policy=nan_policy)
        with collect_warnings():
            pvalues = [
                PermutationTest(test, correction="holm", **settings)
                .fit(table, failed, **sample.sampling.metadata)
                .adjusted_pvalues_
                for test in tests
            ]
        causes = table.labels[np.min(pvalues, axis=0) < _FALSE_ALARMS / len(tests)]
        if len(causes):
            event = "a run fails" if unit == "runs" else "a row lacks its value"
            warn(
                "linked_failures",
                f"Whether {event} depends on {first_few(causes)}. The results for {names} "
                f"describe only the other {unit}, and may understate those {noun_for(unit)}s.",
                columns=causes,
            )


def check_dependence(
    sample: Sample, importances: Array, unit: str, rng: np.random.Generator
) -> None:
    """Strong dependence between the leading inputs is a finding."""
    leaders = np.sort(np.argsort(-importances, kind="stable")[:MOST_PAIRED]).tolist()
    pairs, names = dependent_pairs(sample, leaders, rng), sample.table.labels
    if len(pairs):
        listed = [f"{first!r} and {second!r}" for first, second in names[pairs]]
        warn(
            "dependent_inputs",
            f"Some {noun_for(unit)}s are strongly dependent: "
            f"{joined(listed, LISTED, '{} more pairs', '; ')}. "
            "One may score only through its partner, and the two scores overlap.",
            columns=names[np.unique(pairs)],
        )


def with_extreme_rows(raised: list[Finding], sample: Sample, kept: Array | None) -> list[Finding]:
    """Put findings that name the row in the place of the measures' own on extreme outputs.

    `kept` holds the given numbers of the sample's rows, if some were dropped.
    """
    own, weights = [], sample.sampling.row_weights(sample.n_rows)
    for name, y in zip(sample.outputs.names, sample.outputs.variables, strict=True):
        count, share = extreme_share(y.values, sample.sampling.weights)
        if y.categorical or not count:
            continue
        finite = np.where(np.isfinite(y.values), y.values, np.nan)
        row = np.nanargmax(np.abs(finite - np.nanmedian(finite)) * np.sqrt(weights))
        row = row if kept is None else kept[row]
        runs = f"One run (row {row}, counting from 0) holds" if count == 1 else f"{count} runs hold"
        message = (
            f"{runs} {share:.0%} of the variance of {name!r}. Trust rank measures such as delta "
            "there, not variance-based ones."
        )
        own.append(Finding("extreme_values", message, outputs=(name,)))
    if not own or is_ignored("extreme_values"):
        return raised
    return own[:LISTED] + [f for f in raised if f.code != "extreme_values" or f.columns]


def interaction_notes(sample: Sample, number: int, drivers: Array) -> Iterator[str]:
    """One additive regression holds all the drivers, since their own shares may overlap."""
    output, name = sample.outputs.variables[number], sample.outputs.names[number]
    is_amount = not output.categorical or len(sample.outputs.classes[number]) <= 2
    if not drivers.any() or not is_amount or np.isinf(output.values).any():
        return
    table = sample.table.part(np.flatnonzero(drivers).tolist())
    regressions = SubsetRegressions.of(table, output.values[:, None].astype(float), sample.sampling)
    additive = regressions.total([range(table.n_columns)], additive=True).value[0, 0]
    share = additive * regressions.explained[0]
    if share < 3 / 4:
        yield (
            f"The drivers' main effects together explain {share:.0%} of the variance of {name!r}. "
            "The rest is left to interactions, or to noise and inputs that are not in the table."
        )


def _additive_terms(x: Array, is_label: bool) -> Array:
    values = np.unique(x[~np.isnan(x)])
    if is_label or len(values) < 8:
        terms = x[:, None] == values
    else:
        terms = SplineTransformer(6).fit_transform(np.where(np.isnan(x), values[0], x)[:, None])
    return np.column_stack([terms, np.isnan(x)])


def is_bent_sum(table: Table, predictions: Array) -> bool:
    """Whether one monotone curve through the additive fit removes most of what that leaves.

    So it is with a sigmoid or a floor of a sum, and with a product of positive factors.
    """
    columns = (
        _additive_terms(table.column(j).astype(float), table.levels(j) is not None)
        for j in range(table.n_columns)
    )
    terms = np.hstack(list(columns))
    # The ranks of such a function are nearer to a sum than its values are.
    targets = np.column_stack(
        [predictions, stats.norm.ppf(stats.rankdata(predictions) / (len(predictions) + 1))]
    )
    additive, index = (terms @ np.linalg.lstsq(terms, targets, rcond=None)[0]).T
    bent = IsotonicRegression().fit_transform(index, predictions)
    return bool(np.var(predictions - bent) < np.var(predictions - additive) / 4)


def unsettled_ranks(
    names: Array, index: Array, replicates: Array, order: Array, n_drivers: int
) -> list[str]:
    """The doubts, unless each of the first three drivers clearly beats the next input in `order`.

    `index` has the estimates and the ends of their intervals as rows, and `names` the factors.
    """
    (estimate, low, high), doubts = index, []
    for upper, lower in pairwise(order[: min(n_drivers, 3) + 1]):
        wins = np.mean(replicates[:, upper] > replicates[:, lower])
        # An interval may have margins that the replicates lack.
        overlap = estimate[upper] < high[lower] and low[upper] < estimate[lower]
        if (wins < 0.95 or overlap) and names[upper] != names[lower]:
            doubts.append(f"{names[upper]!r} and {names[lower]!r} may yet change places")
    first = order[0]
    if not doubts and high[first] - low[first] > max(WIDE, estimate[first] / 2):
        doubts.append(f"the interval of {names[first]!r} is still wide")
    return doubts


def _is_id(table: Table, j: int) -> bool:
    """Whether a column of labels or whole numbers never repeats, though chance would have it so."""
    x = table.column(j)
    if len(x) < 30 or not np.isfinite(x).all() or len(np.unique(x)) < len(x):
        return False
    if table.levels(j) is not None:
        return True
    is_whole = j not in table.recoded and (x == np.floor(x)).all()
    # Whole numbers that were measured avoid ten expected repeats once in 20,000 samples.
    return bool(is_whole and len(x) ** 2 / 2 > 10 * float(np.ptp(x)))


def check_leaks(table: Table, outputs: Outputs) -> None:
    for name, y in zip(outputs.names, outputs.variables, strict=True):
        found = [
            table.labels[j]
            for j in range(table.n_columns)
            if determines(table.column(j).astype(float), table.levels(j) is not None, y)
        ]
        if found:
            warn(
                "leak",
                f"{name!r} is determined by a single column: {first_few(found)}. If that is not "
                "known at the time of a prediction, train the model again without it.",
                columns=found,
                outputs=[name],
            )


def check_ids(table: Table, is_read: Array) -> None:
    found = [table.labels[j] for j in np.flatnonzero(is_read).tolist() if _is_id(table, j)]
    if found:
        warn(
            "identifier",
            f"The model reads {first_few(found)}, in which no two rows agree, as in an id. What it "
            "learned there will not hold for new rows. If it is an id, train the model without it.",
            columns=found,
        )
