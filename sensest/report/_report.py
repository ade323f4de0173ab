"""The result of `analyze`."""

import csv
import io
import json
from collections.abc import Iterable, Mapping, Sequence
from textwrap import fill
from types import MappingProxyType
from typing import Any

import numpy as np

from ..core import Array, Summary
from ..files import FilePath, atomic_writer, inert
from . import _html
from ._sections import Account, Section, interaction_terms, other_indices

COLUMNS = ("output", "measure", "feature", "importance", "low", "high", "pvalue")
# Layout: the inputs that are printed, enough for context and no more than about a terminal's
# height.
_FEWEST_PRINTED, _MOST_PRINTED = 12, 40


def _write(text: str, path: FilePath | None) -> str:
    if path is not None:
        with atomic_writer(path) as file:
            file.write(text)
    return text


class Report:
    """Rankings with their uncertainty, and the reasons to doubt them. `analyze` returns one.

    Attributes
    ----------
    drivers : dict of list of str
        By output, the inputs that stand out from the noise, strongest first.
    notes : list of str
        What a reader should know before relying on the ranking.
    results : dict of Bootstrap
        By label, each fitted measure inside its wrappers, ready for plotting.
    agreement : Summary
        For each output and pair of measures, their Spearman and Savage-score correlation.
    n_runs : int
    fixable : dict of list of str
        By output, the columns that can be dropped together for 1% of the variance.
    dependent_groups : list of list of str
    interactions : Summary
        For each output and pair of leading columns, the share of all interactions that hold both.
    effects : dict of EffectCurve
        The leading columns' accumulated effects. These four are filled by `inspect_model`.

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
    dependent_groups: Sequence[list[str]] = ()
    interactions: Summary | None = None
    effects: Mapping[str, Any] = MappingProxyType({})
    unit = "runs"

    def __init__(
        self,
        results: dict[str, Any],
        n_runs: int,
        notes: list[str],
        is_driver: Mapping[str, Array],
        accounts: Mapping[str, Account] | None = None,
    ) -> None:
        self.results, self.n_runs, self.notes = results, n_runs, notes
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
    def agreement(self) -> Summary:
        rows = [
            (section.output, *row) for section in self._sections for row in section.agreements()
        ]
        return _columns(("output", "first", "second", "spearman", "savage"), rows)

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
                number = list(result.output_names_).index(section.output)
                for name in other_indices(summary) if all_indices else ():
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
        return _columns(COLUMNS, self._rows(all_indices))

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

    def _subtitle(self) -> str:
        level = 100 * next(iter(self.results.values())).confidence_level
        n_inputs = len(self._sections[0].features)
        return f"{self.n_runs:,} {self.unit} of {n_inputs:,} inputs, with {level:g}% intervals."

    def _repr_html_(self) -> str:
        return _html.fragment(self._subtitle(), self._sections, self.notes)

    def __repr__(self) -> str:
        parts = [self._subtitle()]
        for section in self._sections:
            shown, rest = np.split(section.order, [section.n_shown(_FEWEST_PRINTED, _MOST_PRINTED)])
            lines = [
                section.table(shown).to_text(None),
                f"... and {len(rest)} more inputs" * bool(len(rest)),
                fill(section.interaction_line, 100),
                fill(section.agreement_line, 100),
            ]
            parts += [
                section.headline,
                _listed(section.account.sentences),
                "\n".join(filter(None, lines)),
            ]
        if self.notes:
            parts.append(f"Notes\n{_listed(self.notes)}")
        return "\n\n".join(filter(None, parts))


def _listed(sentences: Iterable[str]) -> str:
    options: dict[str, Any] = {"initial_indent": "- ", "subsequent_indent": "  "}
    return "\n".join(fill(text, 100, break_on_hyphens=False, **options) for text in sentences)


def _columns(names: tuple[str, ...], rows: list[tuple[Any, ...]]) -> Summary:
    return Summary({name: np.array([row[j] for row in rows]) for j, name in enumerate(names)})
