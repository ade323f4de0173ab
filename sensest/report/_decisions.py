"""A report on a cost-effectiveness study: what it is worth to learn each input."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .. import given_data as g
from ..core import Array, read_outputs, without_failure_codes
from ._analyze import ONE_AT_A_TIME, analyze
from ._report import Report
from ._words import number


def _amounts(kind: str, columns: Mapping[str, Array]) -> Array:
    """One column a strategy. A code for a failed run would no longer show in a net benefit."""
    named = {f"the {kind} of {name}": values for name, values in columns.items()}
    for name, values in named.items():
        if values.dtype.kind not in "iuf":
            raise ValueError(f"There is text in {name}. Give a number for each run.")
    return without_failure_codes(read_outputs(named, "numeric"), "omit").to_matrix()


def _best_strategy(names: Sequence[str], benefits: Array, weights: Array | None) -> str:
    """The choice that would be made today, and how often it is right."""
    if len(names) == 1:
        names = ["the comparator", "the new strategy"]
        benefits = np.column_stack([np.zeros(len(benefits)), benefits])
    is_complete = np.isfinite(benefits).all(axis=1)
    benefits = benefits[is_complete]
    weights = None if weights is None else weights[is_complete]
    means = np.average(benefits, axis=0, weights=weights)
    second, best = np.argsort(means)[-2:]
    share = np.average(benefits[:, best] == benefits.max(axis=1), weights=weights)
    return (
        f"The mean net benefit is highest for {names[best]!r}, by "
        f"{number(means[best] - means[second])}. That is the best choice in {share:.0%} of "
        "the runs."
    )


def analyze_decisions(
    X: Any,
    costs: Mapping[str, Array],
    effects: Mapping[str, Array],
    willingness_to_pay: Sequence[float],
    feature_groups: Mapping[str, Any] | None = None,
    **options: Any,
) -> Report:
    """One report with a part for each willingness to pay. `options` are those of `analyze`.

    `costs` and `effects` have the same strategies in the same order. A single one is the
    difference from a comparator.
    """
    if min(willingness_to_pay) < 0:
        raise ValueError("A willingness to pay cannot be negative. Give an amount of 0 or more.")
    names, cost, effect = list(costs), _amounts("cost", costs), _amounts("effect", effects)
    measures = {"value_of_information": g.ValueOfInformation(feature_groups=feature_groups)}
    reports = []
    for willingness in dict.fromkeys(willingness_to_pay):
        benefits = willingness * effect - cost
        y = dict(zip(names, benefits.T, strict=True))
        reports.append(analyze(X, y, measures, target_type="numeric", **options))
        (section,) = reports[-1]._sections
        choice = _best_strategy(names, benefits, options.get("sample_weight"))
        section.account = section.account._replace(sentences=[choice, *section.account.sentences])
        section.output = f"net benefit at {willingness:.15g}"
    notes = [text for report in reports for text in report.notes if text != ONE_AT_A_TIME]
    if len(names) == 1:
        notes.append("The one cost and the one effect are read as differences from a comparator.")
    notes.append(
        "A net benefit is the effect times the willingness to pay, less the cost. The values are "
        "in the costs' units, for one decision. An input that is worth little alone may be worth "
        "more when it is learned together with others."
    )
    whole = Report.joined(reports)
    whole.notes = list(dict.fromkeys(notes))
    return whole
