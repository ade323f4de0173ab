"""The result of `analyze`: its attributes, its files, and the order of its blocks."""

import csv
import io
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from ..core import Array, Finding, Stored, Summary
from ..files import FilePath, atomic_writer, inert
from ._blocks import (
    Block,
    Bullets,
    Details,
    EachOutput,
    Gallery,
    Glossary,
    Subtitle,
    render_html,
    render_text,
    whole_page,
)
from ._sections import TOTAL_EFFECT, Account, Section, interaction_terms, other_indices
from ._words import noun_for

COLUMNS = ("output", "measure", "feature", "importance", "low", "high", "pvalue")


def _write(text: str, path: FilePath | None) -> str:
    if path is not None:
        with atomic_writer(path) as file:
            file.write(text)
    return text


def table_of(names: Sequence[str], rows: Sequence[tuple[Any, ...]]) -> Summary:
    return Summary({name: np.array([row[j] for row in rows]) for j, name in enumerate(names)})


def _headline(section: Section, noun: str) -> str:
    if not section.drivers:
        return f"No {noun} stands out from the noise for {section.output}."
    return f"Drivers of {section.output}: {', '.join(section.drivers)}"


class Report(Stored):
    """Rankings with their uncertainty, and the reasons to doubt them. `analyze` returns one.

    Attributes
    ----------
    drivers : dict of list of str
        By output, the inputs that stand out from the noise, strongest first.
    roles : dict of dict
        By output and input, in the order of the ranking: "driver", "stand-in", "fixable" or
        "undecided".
    stand_ins : dict of dict
        By output and stand-in, the driver that it goes with.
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
        By output, the inputs that can be fixed together for 1% of the variance. None is a driver.
    fixable_for_all : list of str
        Those that are fixable for every output that varies.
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

    # These stay empty unless the study has them.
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
    _for_all = ""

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
        self._sections = []
        for output, mask in is_driver.items():
            own = {label: r for label, r in results.items() if output in r.output_names_}
            summaries = {label: result.summary(output) for label, result in own.items()}
            terms = interaction_terms(next(iter(own.values())), output)
            account = (accounts or {}).get(output, Account())
            self._sections.append(Section(output, summaries, mask, terms, account))

    @classmethod
    def joined(cls, reports: Sequence["Report"]) -> "Report":
        """The parts of several reports on the same runs. A label that repeats names its output.

        :meta private:
        """
        whole, *others = reports
        for other in others:
            whole.notes = list(dict.fromkeys([*whole.notes, *other.notes]))
            whole.findings = list(dict.fromkeys([*whole.findings, *other.findings]))
            whole._doubts = [*whole._doubts, *other._doubts]
            whole._sections += other._sections
            output = other._sections[0].output
            whole.results |= {f"{label} of {output}": own for label, own in other.results.items()}
            assert whole.outputs is not None
            assert other.outputs is not None
            if output in other.outputs["output"]:
                whole.outputs = Summary(
                    {k: np.r_[v, other.outputs[k]] for k, v in whole.outputs.items()}
                )
        return whole

    @property
    def drivers(self) -> dict[str, list[str]]:
        return {section.output: section.drivers for section in self._sections}

    @property
    def roles(self) -> dict[str, dict[str, str]]:
        return {s.output: {s.features[j]: s.role(j) for j in s.order} for s in self._sections}

    @property
    def stand_ins(self) -> dict[str, dict[str, str]]:
        return {section.output: dict(section.stand_ins) for section in self._sections}

    @property
    def fixable_for_all(self) -> list[str]:
        varying = [s.output for s in self._sections if s.roles is not None or s.drivers]
        lists = [self.fixable.get(output, []) for output in varying] or [[]]
        return [name for name in lists[0] if all(name in own for own in lists)]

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
        for section in self._sections:
            sentences = list(map(reword, section.account.sentences))
            section.account = section.account._replace(sentences=sentences)
        known = {key: value for key, value in self.record.items() if key != "Data"}
        self.record = {"Version": known.pop("Version"), **record, **known}

    @property
    def agreement(self) -> Summary:
        rows = [
            (section.output, *row) for section in self._sections for row in section.agreements()
        ]
        return table_of(("output", "first", "second", "spearman", "savage"), rows)

    def _interval(self, section: Section, label: str, index: str) -> Array:
        """The two ends for one of a measure's further indices, or NaN if it has no interval."""
        if label == TOTAL_EFFECT and section.first_order_ends is not None:
            return section.first_order_ends
        result = self.results.get(f"{label} of {section.output}", self.results[label])
        if f"{index}_" not in result.output_intervals_:
            return np.full((2, len(section.features)), np.nan)
        number = list(result.output_names_).index(section.output)
        return np.array(result.output_intervals_[index])[:, number]

    def _tables(self, section: Section, all_indices: bool) -> Iterator[tuple[str, Summary]]:
        """The name of each measure or further index, and its numbers."""
        for label, summary in section.summaries.items():
            yield label, summary
            if all_indices:
                for index in other_indices(summary):
                    low, high = self._interval(section, label, index)
                    own = Summary(
                        feature=section.features, importance=summary[index], low=low, high=high
                    )
                    yield f"{label}.{index}", own
        if all_indices and section.interactions is not None:
            yield f"{section.lead_label}.interaction", section.interactions

    def _rows(self, all_indices: bool) -> Iterator[tuple[Any, ...]]:
        for section in self._sections:
            for measure, table in self._tables(section, all_indices):
                missing = np.full(len(table["feature"]), np.nan)
                numbers = [table.get(name, missing).tolist() for name in COLUMNS[3:]]
                for row in zip(table["feature"], *numbers, strict=True):
                    yield section.output, measure, *row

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
        return table_of(COLUMNS, list(self._rows(all_indices)))

    def to_csv(self, path: FilePath | None = None, *, all_indices: bool = False) -> str:
        """Return `summary` as CSV, and write it to `path` if one is given.

        A name that a spreadsheet would run as a formula gets an apostrophe before it.
        """
        text = io.StringIO()
        rows = (
            [*map(inert, row[:3]), *("" if np.isnan(v) else v for v in row[3:])]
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
        return _write(whole_page(self._repr_html_()), path)

    def _blocks(self) -> list[Block]:
        """All that the report shows, in the order in which it is read."""
        sections, noun = self._sections, noun_for(self.unit)
        if self._overview is not None:  # Only the featured outputs have anything to say.
            sections = [self._overview, *(s for s in sections if s.account.sentences)]
        answered = {text for section in sections for text in section.account.sentences}
        notes = [note for note in self.notes if note not in answered]
        doubts = [note for note in notes if note in self._doubts]
        notes = [note for note in notes if note not in doubts]
        blocks: list[Block] = [Subtitle(self._subtitle())]
        opening = sections if self._overview is None else sections[:1]
        blocks.append(Gallery([section.account.opening for section in opening]))
        if doubts:
            blocks.append(Bullets("Read this first", doubts, "notes"))
        blocks += [Bullets(_headline(s, noun), s.account.sentences, "answer") for s in sections]
        if self._for_all:
            blocks.append(Bullets("For all outputs", [self._for_all], "answer"))
        blocks += [Details(section, len(sections), noun) for section in sections]
        if self._overview is not None:
            blocks.append(EachOutput(self._each_output()))
        if notes:
            blocks.append(Bullets("Notes", notes))
        blocks.append(Bullets("Measures", (), only_on_page=[*self._definitions, self._legend()]))
        if self.record:
            blocks.append(Glossary("To repeat this study", self.record))
        return blocks

    def _subtitle(self) -> str:
        level = 100 * next(iter(self.results.values())).confidence_level
        n_inputs = len(self._sections[0].features)
        noun = noun_for(self.unit)
        inputs = f"1 {noun}" if n_inputs == 1 else f"{n_inputs:,} {noun}s"
        return f"{self.n_runs:,} {self.unit} of {inputs}, with {level:g}% intervals."

    def _each_output(self) -> Summary:
        assert self.outputs is not None
        drivers = self.drivers
        table = Summary({k: v for k, v in self.outputs.items() if (v == v).any()})  # Not all NaN.
        table["first drivers"] = [", ".join(drivers.get(name, [])[:5]) for name in table["output"]]
        return table

    def _legend(self) -> str:
        legend = (
            "In the tables, bars show importances, blue for drivers, and lines their intervals. In "
            "the pictures, bands and thin lines are intervals too."
        )
        if "pvalue" in self._sections[0].lead:
            legend += (
                " An orange mark is the level that chance alone seldom exceeds, and p the chance "
                "of so high a score with no effect."
            )
        return legend

    def _repr_html_(self) -> str:
        return render_html(self._blocks())

    def __repr__(self) -> str:
        return render_text(self._blocks())
