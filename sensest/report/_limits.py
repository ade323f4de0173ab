"""A report on passing a limit, from the output's values wherever they tell more than a count."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn import clone

from ..core import (
    Array,
    Finding,
    Outputs,
    Sample,
    Variable,
    first_few,
    varies,
)
from ..inference import Bootstrap
from ..reliability import Event, ReliabilitySensitivity
from ..surrogates import follows_law
from . import _checks as checks
from . import _pictures as pictures
from ._answers import Answer, Convergence, Study
from ._builder import build_report
from ._report import Report
from ._sections import MOST_OUTPUTS, NEGLIGIBLE, Account
from ._shares import some_outputs
from ._words import beside_median, chance, joined, percent

# From so many runs in the event on, counting them shows its drivers.
_ENOUGH_EVENTS = 10


def as_events(outputs: Outputs, event: Event) -> Outputs:
    """1 where an output passes the limit, and else 0."""
    variables = [Variable(event.happened(y.values)) for y in outputs.variables]
    if not any(varies(y.values) for y in variables):
        name, y = outputs.names[0], outputs.variables[0].values
        raise ValueError(
            f"All runs lie on one side of the limit: {name!r} goes from {np.nanmin(y):.6g} to "
            f"{np.nanmax(y):.6g}. Choose a limit in that range, add runs, or give the inputs' "
            "distributions, and name no measure and no model."
        )
    return Outputs(variables, np.array(list(map(event.label, outputs.names)), dtype=object))


def _n_events(event: Event, y: Array) -> int:
    """Of the event or of its complement, whichever is rarer."""
    happened = event.happened(y[~np.isnan(y)])
    return int(min(happened.sum(), len(happened) - happened.sum()))


def fit_limits(sample: Sample, event: Event, template: Bootstrap) -> dict[int, Bootstrap] | None:
    """`template` for each output that varies, or None if the runs had better be counted."""
    outputs = sample.outputs
    varying = {j: y.values for j, y in enumerate(outputs.variables) if varies(y.values)}
    has_few = {j: _n_events(event, y) < _ENOUGH_EVENTS for j, y in varying.items()}
    has_failures = any(np.isnan(y).any() for y in varying.values())
    law = template.estimator.distributions
    may_help = law is not None or has_failures or any(has_few.values())
    if (not may_help or len(varying) > MOST_OUTPUTS) and follows_law(sample, law):
        return None
    results = {}
    for j in varying:
        data = sample.table, some_outputs(outputs, [j])
        try:
            results[j] = clone(template).fit(*data, **sample.sampling.metadata)
        except ValueError:
            if law is not None or sample.has_chosen_runs:
                raise
            return None
    gains = (_beats_counting(results[j].estimator_, has_few[j]) for j in results)
    return results if any(gains) else None


def _beats_counting(measure: ReliabilitySensitivity, has_few_events: bool) -> bool:
    codes = {finding.code for finding in measure.findings_}
    if not measure.is_counted_ or codes & {"linked_failures", "wrong_distribution"}:
        return True
    # With a few runs in the event, the surrogate still knows its drivers better.
    return has_few_events and measure.model_score_ > 1 / 2


@dataclass
class _LimitAnswer(Answer):
    """For one event, of which all is known through the surrogate of the output."""

    def account(self, convergence: Convergence | None) -> Account:
        measure, result = self.result.estimator_, self.result
        first, total = (
            np.array([getattr(measure, f"{name}_"), *result.intervals_[name]])
            for name in ("first_order", "total_order")
        )
        opening = pictures.first_and_total(self.name, self.factors, first, total)
        return Account(list(self._sentences(measure)), opening=opening)

    @property
    def doubt(self) -> None:
        """The sentences say how far the probability has settled."""

    def _sentences(self, measure: ReliabilitySensitivity) -> Iterator[str]:
        probability = chance(measure.probability_, measure.probability_interval_)
        yield f"The probability of {self.name} is {probability}."
        leaders = [j for j in self.section.order if measure.total_order_[j] >= NEGLIGIBLE]
        if leaders and 0 < measure.probability_ < 1:
            yield from self.feature_groups()
            shares = {self.factors[j]: percent(round(measure.total_order_[j], 2)) for j in leaders}
            listed = joined([f"{k!r} {v}" for k, v in shares.items()], 6, "and {} more above 1%")
            yield f"Total effects, as shares of the event's variance: {listed}."
            values = [self._at_failure(measure, j) for j in leaders]
            what = "It is" if measure.probability_ <= 1 / 2 else "An exception is"
            yield f"{what} most likely to happen with {joined(values, 6, 'and {} more')}."
        if measure.converged_:
            yield "The runs settle the probability, barring a region that none of them has met."
        elif not measure.is_counted_:
            yield "More runs near the limit would narrow this. suggest_runs chooses them."

    def _at_failure(self, measure: ReliabilitySensitivity, j: int) -> str:
        value, marginal = measure.design_point_[j], measure.distributions_.marginals[j]
        name = self.section.features[j]
        if marginal.categories is not None or marginal.time_type is not None:
            return f"{name!r} at {str(value)!r}"
        low, usual, high = marginal.quantile(np.array([0.25, 0.5, 0.75]))
        return beside_median(name, value, usual, high - low)


def limits_report(
    sample: Sample, results: dict[int, Bootstrap], findings: list[Any], record: dict[str, str]
) -> Report:
    """One part for each output."""
    fate = f"The surrogate leaves out those {sample.table.incomplete_rows().sum()} runs."
    reports, missing = [], list(checks.missing_notes(sample.table, fate))
    constant = np.delete(sample.outputs.names, list(results))
    if len(constant):
        message = f"Left out, since they never vary: {first_few(constant)}."
        findings = [*findings, Finding("constant_output", message, outputs=tuple(constant))]
    for j, result in results.items():
        measure, y = result.estimator_, sample.outputs.variables[j].values
        event, name = Event(measure.above, measure.below), result.output_names_[0]
        # While the limit's place is in doubt every interval is wide, but a large total still leads.
        is_driver = (result.confidence_interval_.low > 0) | (result.importances_ > 1 / 2)
        is_driver &= (result.importances_ >= NEGLIGIBLE) & (0 < measure.probability_ < 1)
        outputs = Outputs([Variable(event.happened(y))], result.output_names_)
        failures = checks.failure_patterns(some_outputs(sample.outputs, [j]))
        study = Study(
            sample=replace(sample, outputs=outputs),
            n_runs=sample.n_rows,
            results={"reliability": result},
            is_driver={name: is_driver},
            is_overall_driver=is_driver,
            shares={},
            share_labels=(),
            findings=findings,
            notes=[*(checks.failure_note(*own) for own in failures), *missing],
            record=record,
        )
        report = build_report(study, _LimitAnswer)
        assert report.outputs is not None
        low, high = measure.probability_interval_
        known = {
            "mean": measure.probability_,
            "low": low,
            "high": high,
            "zeros": 1 - measure.probability_,
        }
        report.outputs.update({column: np.array([value]) for column, value in known.items()})
        reports.append(report)
    return Report.joined(reports)
