"""The result of `analyze`."""

import csv
import io
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np

from ..core import Array, Finding, Stored, Summary
from ..files import FilePath, atomic_writer, inert
from . import _html
from ._contents import Contents, as_text
from ._sections import TOTAL_EFFECT, Account, Section, interaction_terms, other_indices

COLUMNS = ("output", "measure", "feature", "importance", "low", "high", "pvalue")


def _write(text: str, path: FilePath | None) -> str:
    if path is not None:
        with atomic_writer(path) as file:
            file.write(text)
    return text


class Report(Stored):
    """Rankings with their uncertainty, and the reasons to doubt them. `analyze` returns one.

    Attributes
    ----------
    drivers : dict of list of str
        By output, the inputs that stand out from the noise, strongest first.
    notes : list of str
        What a reader should know before relying on the ranking.
    doubts : list of str
        Those of the notes that could overturn it. They are shown first.
    findings : list of Finding
        What the checks found, and what was done about it. Each one's message is among the notes.
    results : dict of Bootstrap
        By label, each fitted measure inside its wrappers, ready for plotting.
    agreement : Summary
        For each output and pair of measures, their Spearman and Savage-score correlation.
    n_runs : int
    fixable : dict of list of str
        By output, the inputs that can be fixed together for 1% of the variance.
    unexplained : dict of float
        By output, the share of its variance that the surrogate or the regressions leave. The total
        effects and Shapley shares are of the rest.
    outputs : Summary
        For each output its runs, failed runs, mean, quantiles and share of zeros. An event's mean
        is its probability, and `low` and `high` are the interval of that.
    record : dict of str
        What it takes to repeat the study.
    dependent_groups : list of list of str
        The columns that determine each other, or for a model those that depend on each other.
    interactions : Summary
        For each output and pair of leading columns, the share of all interactions that hold both.
    effects : dict of EffectCurve
        The leading columns' accumulated effects. These two are filled by `inspect_model`.

    Examples
    --------
    >>> from sensest import analyze, datasets
    >>> X, y = datasets.ishigami().sample(1000, random_state=0)
    >>> report = analyze(X, y, "kuiper", n_resamples=20)
    >>> report.to_csv().splitlines()[0]
    'output,measure,feature,importance,low,high,pvalue'
    """

    # Version 0.1 stored none of these.
    fixable: Mapping[str, list[str]] = MappingProxyType({})
    unexplained: Mapping[str, float] = MappingProxyType({})
    dependent_groups: Sequence[list[str]] = ()
    interactions: Summary | None = None
    effects: Mapping[str, Any] = MappingProxyType({})
    outputs: Summary | None = None
    record: Mapping[str, str] = MappingProxyType({})
    findings: Sequence[Finding] = ()
    unit = "runs"
    _doubts: Sequence[str] = ()
    _definitions: Sequence[str] = ()
    _overview: Section | None = None

    def __init__(
        self,
        results: dict[str, Any],
        n_runs: int,
        notes: list[str],
        is_driver: Mapping[str, Array],
        accounts: Mapping[str, Account] | None = None,
        findings: Sequence[Finding] = (),
    ) -> None:
        self.results, self.n_runs = results, n_runs
        self.findings = list(dict.fromkeys(findings))
        self.notes = list(dict.fromkeys([*(finding.message for finding in findings), *notes]))
        self._doubts = [finding.message for finding in findings if finding.is_warning]
        self._sections = [
            self._section(output, mask, (accounts or {}).get(output, Account()))
            for output, mask in is_driver.items()
        ]

    def _section(self, output: str, is_driver: Array, account: Account) -> Section:
        results = {label: r for label, r in self.results.items() if output in r.output_names_}
        lead = next(iter(results.values()))
        terms = interaction_terms(lead, list(lead.output_names_).index(output))
        return Section(
            output,
            {label: r.summary(output) for label, r in results.items()},
            is_driver,
            terms,
            account,
        )

    @property
    def drivers(self) -> dict[str, list[str]]:
        return {section.output: section.drivers for section in self._sections}

    @property
    def doubts(self) -> list[str]:
        return [note for note in self.notes if note in self._doubts]

    def add_context(
        self,
        notes: Sequence[str],
        doubts: Sequence[str],
        record: Mapping[str, str],
        reword: Callable[[str], str],
        findings: Sequence[Finding] = (),
    ) -> None:
        """Add what the reader of the files knows, and have each note and sentence reworded.

        :meta private:
        """
        self.findings = [*findings, *self.findings]
        doubts = [*(finding.message for finding in findings), *doubts]
        self._doubts = list(map(reword, [*doubts, *self._doubts]))
        self.notes = list(dict.fromkeys(map(reword, [*doubts, *notes, *self.notes])))
        for place, section in enumerate(self._sections):
            sentences = list(map(reword, section.account.sentences))
            account = section.account._replace(sentences=sentences)
            self._sections[place] = replace(section, account=account)
        known = {key: value for key, value in self.record.items() if key != "Data"}
        self.record = {"Version": known.pop("Version"), **record, **known}

    @property
    def agreement(self) -> Summary:
        rows = [
            (section.output, *row) for section in self._sections for row in section.agreements()
        ]
        return table_of(("output", "first", "second", "spearman", "savage"), rows)

    def _rows(self, all_indices: bool) -> list[tuple[Any, ...]]:
        rows = []
        for section in self._sections:
            for label, summary in section.summaries.items():
                result, none = self.results[label], np.full(len(section.features), np.nan)
                by_measure = {
                    label: (
                        summary["importance"],
                        summary["low"],
                        summary["high"],
                        summary.get("pvalue", none),
                    )
                }
                for name in other_indices(summary) if all_indices else ():
                    if label == TOTAL_EFFECT and section.first_order_ends is not None:
                        low, high = section.first_order_ends
                    else:
                        number = list(result.output_names_).index(section.output)
                        ends = result.output_intervals_.get(f"{name}_")
                        low, high = (none, none) if ends is None else (end[number] for end in ends)
                    by_measure[f"{label}.{name}"] = (summary[name], low, high, none)
                for measure, numbers in by_measure.items():
                    cells = zip(section.features, np.transpose(numbers).tolist(), strict=True)
                    rows += [
                        (section.output, measure, feature, *values) for feature, values in cells
                    ]
            if all_indices and section.interactions is not None:
                measure = f"{next(iter(section.summaries))}.interaction"
                terms = zip(
                    *(np.asarray(c).tolist() for c in section.interactions.values()), strict=True
                )
                rows += [(section.output, measure, *term, np.nan) for term in terms]
        return rows

    def summary(self, *, all_indices: bool = False) -> Summary:
        """One row for each output, measure and input. `pandas.DataFrame` takes it.

        Parameters
        ----------
        all_indices : bool, default=False
            Add rows for each measure's other indices, named like "sobol.first_order".

        Returns
        -------
        Summary
            With the columns output, measure, feature, importance, low, high and pvalue.
        """
        return table_of(COLUMNS, self._rows(all_indices))

    def to_csv(self, path: FilePath | None = None, *, all_indices: bool = False) -> str:
        """Return `summary` as CSV, and write it to `path` if one is given.

        A name that a spreadsheet would run as a formula gets an apostrophe before it.
        """
        text = io.StringIO()
        rows = (
            [*map(inert, row[:3]), *("" if v != v else v for v in row[3:])]
            for row in self._rows(all_indices)
        )
        csv.writer(text, lineterminator="\n").writerows([COLUMNS, *rows])
        return _write(text.getvalue(), path)

    def to_json(self, path: FilePath | None = None, *, all_indices: bool = False) -> str:
        """Return `summary` as a JSON list of rows, and write it to `path` if one is given.

        An absent p-value and an unbounded end of an interval are null.
        """
        rows = (
            [*row[:3], *(v if np.isfinite(v) else None for v in row[3:])]
            for row in self._rows(all_indices)
        )
        records = [dict(zip(COLUMNS, row, strict=True)) for row in rows]
        return _write(json.dumps(records, indent=1) + "\n", path)

    def to_html(self, path: FilePath | None = None) -> str:
        """Return one self-contained page, and write it to `path` if one is given."""
        return _write(_html.page(self._repr_html_()), path)

    def _contents(self) -> Contents:
        level = 100 * next(iter(self.results.values())).confidence_level
        n_inputs = len(self._sections[0].features)
        inputs = f"{n_inputs:,} input{'s' * (n_inputs > 1)}"
        subtitle = f"{self.n_runs:,} {self.unit} of {inputs}, with {level:g}% intervals."
        sections, each = self._sections, None
        if self._overview is not None and self.outputs is not None:
            drivers = self.drivers
            listed = [", ".join(drivers.get(name, [])[:5]) for name in self.outputs["output"]]
            known = {k: v for k, v in self.outputs.items() if (v == v).any()}
            sections, each = [self._overview], Summary(known | {"first drivers": listed})
        said = {text for section in sections for text in section.account.sentences}
        doubts = [note for note in self.doubts if note not in said]
        notes = [note for note in self.notes if note not in said and note not in doubts]
        return Contents(subtitle, doubts, sections, each, notes, self._definitions, self.record)

    def _repr_html_(self) -> str:
        return _html.fragment(self._contents())

    def __repr__(self) -> str:
        return as_text(self._contents())


def table_of(names: tuple[str, ...], rows: list[tuple[Any, ...]]) -> Summary:
    return Summary({name: np.array([row[j] for row in rows]) for j, name in enumerate(names)})
