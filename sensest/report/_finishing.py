"""Give a report its sentences, pictures, definitions and record."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from importlib.metadata import version
from typing import Any, cast

import numpy as np

from ..core import Array, Sample, Seed, is_integer, unwrap
from . import parts
from ._accounts import LEADERS, Narrator
from ._findings import varies
from ._overview import MOST_OUTPUTS, overview
from ._report import Report, table_of
from ._sections import INDICES, SHAPLEY, TOTAL_EFFECT
from ._totals import Shares, led_by

#: Maps some inputs to numbers of runs, and the estimates on so few as (3, output, input, size).
Grower = Callable[[list[int]], tuple[Array, Array] | None]


def featured_outputs(names: Sequence[str] | Array) -> list[str]:
    """Those that get a part of their own."""
    return list(names) if len(names) <= MOST_OUTPUTS else []


def recordable_seed(random_state: Seed) -> Seed:
    """A seed is drawn if none was given, so that the record can name it."""
    return int(np.random.default_rng().integers(2**32)) if random_state is None else random_state


def checksum(columns: Any) -> str:
    digest = hashlib.sha256()
    for column in columns:
        digest.update(np.ascontiguousarray(column, dtype="<f8").data)
    return f"SHA-256 of the values {digest.hexdigest()}"


def study_record(data: str, rows: str, options: Mapping[str, Any], seed: Seed) -> dict[str, str]:
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "scikit-learn"))
    return {
        "Version": f"sensest {version('sensest')}, with {libraries}",
        "Data": data,
        "Rows used": rows,
        "Options": ", ".join(f"{name}={value}" for name, value in options.items()),
        "Seed": str(seed)
        if is_integer(seed)
        else "the state of a generator, which is not recorded",
    }


def sample_record(
    sample: Sample, n_given: int, options: Mapping[str, Any], seed: Seed
) -> dict[str, str]:
    table, outputs = sample.table, [y.values for y in sample.outputs.variables]
    counts = sorted({np.count_nonzero(~np.isnan(y)) for y in outputs})
    rows = f"{counts[0]:,}" + f" to {counts[-1]:,}, by output," * (len(counts) > 1)
    rows += f" of {n_given:,}" + ", weighted" * (sample.sampling.weights is not None)
    if sample.sampling.groups is not None:
        rows += f", in {len(sample.sampling.groups):,} groups"
    data = checksum(
        column for part in (map(table.column, range(table.n_columns)), outputs) for column in part
    )
    return study_record(data, rows, options, seed)


def definitions(results: Mapping[str, Any], added: Sequence[str] = ()) -> list[str]:
    """`added` are the labels that `add_shares` gave."""
    return [
        parts.definition(label, None if label in added else unwrap(result).measure)
        for label, result in results.items()
    ]


def add_shares(report: Report, shares: Mapping[str, Shares], labels: Sequence[str]) -> None:
    """As further measures in each output's table."""
    for place, section in enumerate(report._sections):
        if (own := shares.get(section.output)) is None:
            continue
        summaries = dict(section.summaries)
        for label in labels:
            summaries[label] = own.summary(INDICES[label], section.features)
            if label not in report.results:
                is_own = label == SHAPLEY
                report.results[label] = (
                    own.shapley if is_own else led_by(own.result, INDICES[label])
                )
        ends = own.index("first_order")[1:].clip(0, 1)
        report._sections[place] = replace(section, summaries=summaries, first_order_ends=ends)


def narrate(
    report: Report, sample: Sample, shares: Mapping[str, Shares], grow: Grower, overall: Array
) -> None:
    """`overall` marks the drivers of the outputs together."""
    level, sections = next(iter(report.results.values())).confidence_level, report._sections
    outputs = sample.outputs
    facts = [
        parts.describe_output(outputs, j, sample.sampling, level)[0]
        for j in range(len(outputs.names))
    ]
    report.outputs = table_of(parts.OutputFacts._fields, list(facts))
    report.fixable = {
        s.output: shares[s.output].fixable if s.output in shares else [] for s in sections
    }
    trained = {name: own for name, own in shares.items() if own.has_surrogate}
    report.unexplained = {name: cast(float, own.unexplained) for name, own in trained.items()}
    if trained:
        unexplained = [report.unexplained.get(name, np.nan) for name in outputs.names]
        report.outputs["unexplained"] = np.array(unexplained)
        sets = (columns for own in trained.values() for columns, _ in own.determined)
        report.dependent_groups = [
            list(sections[0].features[list(own)]) for own in dict.fromkeys(map(tuple, sets))
        ]
    if not featured_outputs(outputs.names) and len(sections) > 1:
        varying = [
            n for n, y in zip(outputs.names, outputs.variables, strict=True) if varies(y.values)
        ]
        fixable = {name: report.fixable.get(name, []) for name in varying if shares}
        found = [shares.get(name) for name in varying]
        first, together = found[0] if found else None, None
        is_one_fit = first is not None and all(s and s.result is first.result for s in found)
        if first and is_one_fit and TOTAL_EFFECT in report.results:
            together = None if (whole := Shares(first.result, None)).is_poor else whole
        own = [section for section in sections if section.output in outputs.names]
        results = {k: r for k, r in report.results.items() if len(r.output_names_) == len(own)}
        if SHAPLEY in results and any(own.is_poor for own in shares.values()):
            del results[SHAPLEY]
        report._overview = overview(results, own, overall, fixable, shares, together)
        return
    narrators = [
        Narrator(sample, s, report.results[next(iter(s.summaries))], shares.get(s.output), level)
        for s in sections
    ]
    shown = [n.leaders or n.section.order[: LEADERS - 1].tolist() for n in narrators]
    columns, lead = sorted(set().union(*shown)), next(iter(report.results.values()))
    grown = grow(columns)
    for place, (narrator, own_columns) in enumerate(zip(narrators, shown, strict=True)):
        lines = None
        if grown is not None and narrator.lead is lead:
            number = list(lead.output_names_).index(narrator.section.output)
            by_input = {j: grown[1][:, number, columns.index(j)] for j in own_columns}
            lines = narrator.ending_at_whole(grown[0], by_input, report.n_runs)
        sections[place] = replace(narrator.section, account=narrator.account(lines))
