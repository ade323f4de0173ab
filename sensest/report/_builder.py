"""Make a report of what the estimators found, for a table, a design or a model alike."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from importlib.metadata import version
from itertools import chain, groupby
from typing import Any

import numpy as np

from ..core import Array, Finding, Sample, Seed, collect_warnings, first_few, is_integer, unwrap
from ..inference import FitArguments, FittedMeasure, growing_samples
from . import _pictures as pictures
from ._answers import Answer, Convergence, Study
from ._report import Report, table_of
from ._roles import assign_roles
from ._sections import (
    INDICES,
    NEGLIGIBLE,
    SHAPLEY,
    TOTAL_EFFECT,
    Account,
    Section,
    factor_names,
    featured_outputs,
    other_indices,
)
from ._shares import Shares
from ._words import OutputFacts, all_of, definition, describe_output, number, percent


def build_report(study: Study, make_answer: Callable[..., Answer] = Answer) -> Report:
    results, outputs = dict(study.results), study.sample.outputs
    report = Report(results, study.n_runs, study.notes, study.is_driver, findings=study.findings)
    report.record, report.unit = study.record, study.unit
    _add_shares(report, study)
    report._definitions = [
        definition(label, None if label in study.share_labels else unwrap(result).measure)
        for label, result in report.results.items()
    ]
    unit = "runs of the surrogate" if study.is_simulated else study.unit
    described = {
        name: describe_output(outputs, j, study.sample.sampling, study.level, unit, study.is_sample)
        for j, name in enumerate(outputs.names)
    }
    report.outputs = table_of(OutputFacts._fields, [facts for facts, _ in described.values()])
    if report.unexplained:
        unexplained = [report.unexplained.get(name, np.nan) for name in outputs.names]
        report.outputs["unexplained"] = np.array(unexplained)
    answers = []
    for section in report._sections:
        facts, text = described.get(section.output) or (None, _perfect_information(study, section))
        answers.append(make_answer(study, section, facts, text))
    described_ones = [answer for answer in answers if answer.facts is not None]
    if len(answers) > 1 and not featured_outputs(outputs.names):
        report._overview = _overview(report, study, described_ones)
        return report
    _add_accounts(study, answers)
    report.notes += filter(None, (answer.doubt for answer in answers))
    varying = [answer for answer in described_ones if answer.varies]
    if study.has_classes and len(varying) > 2:
        report._overview = _overview(report, study, described_ones)
    elif study.shares and len(varying) > 1:
        report._for_all = _fixable_for_all(varying)
    return report


def drop_poor_fit_notes(report: Report, findings: Sequence[Finding]) -> None:
    """For a report in which each output's own part tells of a poor fit."""
    poor = {finding.message for finding in findings if finding.code == "poor_fit"}
    report.notes = [note for note in report.notes if note not in poor]


def _add_shares(report: Report, study: Study) -> None:
    """Put them in each output's table as further measures, and in the report's attributes."""
    fixable: dict[str, list[str]] = {}
    unexplained, groups = {}, []
    for section in report._sections:
        shares = study.shares.get(section.output)
        fixable[section.output] = []
        if shares is None:
            continue
        for label in study.share_labels:
            section.lead.pop(label, None)  # A model's loss_increase becomes a measure of its own.
            section.summaries[label] = shares.summary(INDICES[label], section.features)
            if label == SHAPLEY:
                report.results.setdefault(label, shares.shapley)
            elif label not in report.results:
                report.results[label] = shares.result.led_by(INDICES[label])
        if TOTAL_EFFECT in study.share_labels:
            section.first_order_ends = shares.index("first_order")[1:].clip(0, 1)
        _rank(section, study, SHAPLEY in study.share_labels and not shares.is_poor)
        assign_roles(section, shares, study.sample)
        section.rank(section.ranked_by)
        fixable[section.output] = shares.fixable
        if shares.unexplained is not None:
            unexplained[section.output] = shares.unexplained
            groups += [tuple(section.features[columns]) for columns, _ in shares.determined]
    report.fixable, report.unexplained = fixable, unexplained
    report.dependent_groups = list(map(list, dict.fromkeys(groups)))


def _rank(section: Section, study: Study, has_shapley: bool) -> None:
    """Of the default measures, the table shows those that say most."""
    section.rank(SHAPLEY if has_shapley else section.lead_label)
    if study.has_default_measures:
        tested = [label for label in section.summaries if label not in INDICES]
        section.folded = tested[1:] if has_shapley else [TOTAL_EFFECT, SHAPLEY]


def _perfect_information(study: Study, section: Section) -> str:
    """What stands for the distribution of an output that is a choice between strategies."""
    result = study.results[section.lead_label]
    value = number(unwrap(result).measure.evpi_)
    low, high = (number(float(end)) for end in result.intervals_["evpi"])
    return (
        f"The value of perfect information is {value} [{low}, {high}], in the outputs' units. "
        f"No input's {section.lead_label} can be more."
    )


def _add_accounts(study: Study, answers: Sequence[Answer]) -> None:
    """One set of refits serves every output's picture of convergence."""
    columns = sorted({j for answer in answers for j in answer.followed})
    convergence = study.convergence(columns) if columns and study.convergence else None
    for answer in answers:
        own = None
        if convergence is not None and answer.result is study.lead and answer.followed:
            sizes, lines = convergence
            output = list(study.lead.output_names_).index(answer.name)
            own = sizes, lines[:, output, np.searchsorted(columns, answer.followed)]
        answer.section.account = answer.account(own)


def _overview(report: Report, study: Study, answers: Sequence[Answer]) -> Section:
    """The aggregate of many outputs, and how the drivers change along them."""
    sections, varying = [a.section for a in answers], [a for a in answers if a.varies]
    is_any_poor = any(shares.is_poor for shares in study.shares.values())
    summaries = {}
    for label, result in report.results.items():
        is_of_all = {answer.name for answer in varying} <= set(result.output_names_)
        if is_of_all and label != TOTAL_EFFECT and not (label == SHAPLEY and is_any_poor):
            summaries[label] = result.summary()
            for name in other_indices(summaries[label]):
                if label in INDICES or name in INDICES:  # A model's measures share one fit.
                    del summaries[label][name]
    # Total effects have an average only if one surrogate explains all the outputs that vary.
    fits = [None if answer.shares is None else answer.shares.result for answer in varying]
    if TOTAL_EFFECT in report.results and fits[0] is not None and all(f is fits[0] for f in fits):
        together = Shares(fits[0], None)
        if not together.is_poor:
            summaries[TOTAL_EFFECT] = together.summary("total_order", sections[0].features)
    kind = "classes" if study.has_classes else "outputs"
    is_driver = study.is_overall_driver
    if study.shares:  # An input that drives no output does not drive them together.
        is_driver = is_driver & np.any([section.is_driver for section in sections], axis=0)
    overview = Section(f"the {len(sections)} {kind} together", summaries, is_driver)
    _rank(overview, study, SHAPLEY in summaries)
    sentences = [*_leading_inputs(sections, is_series=not study.has_classes)]
    sentences += _surrogates(study, TOTAL_EFFECT in summaries)
    if study.shares and varying:
        sentences.append(_fixable_for_all(varying))
    leaders = overview.order[: np.clip(overview.is_driver.sum(), 1, 5)]
    labels = [label for label in (overview.ranked_by, TOTAL_EFFECT) if label in summaries]
    # A line from one class to the next would mean nothing.
    figures = [pictures.over_outputs(k, sections, leaders) for k in labels if not study.has_classes]
    opening = ""
    if SHAPLEY in summaries:
        index = np.array([summaries[SHAPLEY][end] for end in ("importance", "low", "high")])
        names = factor_names(report.results[SHAPLEY])
        caption = f"Shapley shares of {overview.output}"
        opening = pictures.shapley_shares(caption, names, index, None)
    summary = (
        "The table averages over the outputs that vary: shares of the variance by each output's "
        "variance, and the other measures equally. The CSV and JSON files have every output's rows."
    )
    overview.account = Account(sentences, figures, summary, opening)
    return overview


def _leading_inputs(sections: Sequence[Section], is_series: bool, most: int = 10) -> Iterator[str]:
    """Which input leads for each stretch of neighbouring outputs, or else how often each leads."""
    stretches = [(key, list(own)) for key, own in groupby(sections, lambda s: s.drivers[:1])]
    if is_series and len(stretches) <= most:
        for leader, (first, *rest) in stretches:
            where = f"From {first.output} to {rest[-1].output}" if rest else f"For {first.output}"
            yield f"{where}, {leader[0]!r} leads." if leader else f"{where}, no input stands out."
        return
    names, counts = np.unique([s.drivers[0] for s in sections if s.drivers], return_counts=True)
    order = np.argsort(-counts, kind="stable")[:most]
    listed = ", ".join(f"{str(names[j])!r} in {counts[j]}" for j in order)
    if listed:
        yield f"How often each comes first among the {len(sections)}: {listed}."


def _surrogates(study: Study, is_averaged: bool) -> Iterator[str]:
    """How far the total effects can be trusted, and why the table may lack them."""
    trained = {name: own for name, own in study.shares.items() if own.unexplained is not None}
    poor = [name for name, shares in trained.items() if shares.is_poor]
    if poor:
        yield (
            f"No surrogate explains {first_few(poor)}, which may be mostly noise, or too rough for "
            "so few runs. So the total effects there are unknown."
        )
    elif trained:
        least = percent(1 - max(1e-4, *(shares.unexplained or 0 for shares in trained.values())))
        yield (
            f"The total effects are those of surrogates that explain at least {least} of each "
            "output's variance."
        )
    if trained and not is_averaged:
        yield (
            "The table has no average of the total effects, since no one surrogate explains all "
            "the outputs. The CSV and JSON files have them by output."
        )


def _fixable_for_all(answers: Sequence[Answer]) -> str:
    by_output = [[] if answer.shares is None else answer.shares.fixable for answer in answers]
    common = [name for name in by_output[0] if all(name in own for own in by_output)]
    limit = percent(NEGLIGIBLE)
    if not common:
        return f"No input is shown to be fixable for {limit} of the variance of every output."
    shares = answers[0].study.shares
    hardest = max(answers, key=lambda answer: shares[answer.name].unexplained or 0)
    provisos = hardest.fixing_provisos(shares[hardest.name], names_output=True)
    return f"Fixing {all_of(common)} loses at most {limit} of the variance of any output{provisos}."


def on_fewer_runs(
    estimator: Any, data: FitArguments, level: float, seed: int, columns: Any, n_sizes: int = 4
) -> Convergence | None:
    """Fit to a half of the runs, a quarter and so on. Rough bands will do for a picture."""
    with collect_warnings(), suppress(ValueError):  # A part of the runs may be too few.
        whole = FittedMeasure(estimator, data)
        plan = whole.plan()
        total = plan.n_units if plan.groups is None else int(plan.groups.sizes.sum())
        fewest = 24 if plan.unit == "row" else 8
        sizes = [total >> k for k in range(1, n_sizes + 1) if total >> k >= fewest]
        if sizes:
            rng = np.random.default_rng(seed)
            runs, steps = growing_samples(whole, sizes, True, 16, level, "auto", rng)
            found = [
                [r.estimates.indices["importances"], *r.interval("importances")] for _, r in steps
            ]
            return np.array(runs), np.moveaxis(np.array(found)[..., columns], 0, -1)
    return None


def recordable_seed(random_state: Seed) -> Seed:
    """A seed is drawn if none was given, so that the record can name it."""
    return int(np.random.default_rng().integers(2**32)) if random_state is None else random_state


def make_record(
    columns: Iterable[Array], rows: str, options: Mapping[str, Any], seed: Seed
) -> dict[str, str]:
    """What it takes to repeat a study. An option that is None is left out."""
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "scikit-learn"))
    digest = hashlib.sha256()
    for column in columns:
        digest.update(np.ascontiguousarray(column, dtype="<f8").data)
    return {
        "Version": f"sensest {version('sensest')}, with {libraries}",
        "Data": f"SHA-256 of the values {digest.hexdigest()}",
        "Rows used": rows,
        "Options": ", ".join(f"{k}={v}" for k, v in options.items() if v is not None),
        "Seed": str(seed)
        if is_integer(seed)
        else "the state of a generator, which is not recorded",
    }


def record_of_runs(
    sample: Sample, n_given: int, options: Mapping[str, Any], seed: Seed
) -> dict[str, str]:
    table, outputs = sample.table, [y.values for y in sample.outputs.variables]
    counts = [np.count_nonzero(~np.isnan(y)) for y in outputs]
    rows = f"{min(counts):,}"
    if max(counts) > min(counts):
        rows += f" to {max(counts):,}, by output,"
    rows += f" of {n_given:,}"
    if sample.sampling.weights is not None:
        rows += ", weighted"
    if sample.sampling.groups is not None:
        rows += f", in {len(sample.sampling.groups):,} groups"
    columns = chain(map(table.column, range(table.n_columns)), outputs)
    return make_record(columns, rows, options, seed)
