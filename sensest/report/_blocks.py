"""The blocks that a report is laid out in. Each renders as plain text and as HTML.

The HTML needs no script, font or network.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from textwrap import TextWrapper

import numpy as np

from ..core import Array, Summary, cached_property, printable
from ._sections import TOTAL_EFFECT, Section, other_indices
from ._words import as_html, format_column, format_pvalue

# A page grows too large with more rows than this in its folded tables.
MOST_FOLDED = 500


def _wrapped(text: str, mark: str = "") -> str:
    indent = " " * len(mark)
    wrapper = TextWrapper(100, mark, indent, break_long_words=False, break_on_hyphens=False)
    return wrapper.fill(printable(text))


@dataclass
class Subtitle:
    sentence: str

    def text(self) -> str:
        return self.sentence

    def html(self) -> str:
        return f'<h1>Sensitivity report</h1><p class="quiet">{as_html(self.sentence)}</p>'


@dataclass
class Gallery:
    """Pictures side by side."""

    pictures: Sequence[str]

    def text(self) -> str:
        return ""

    def html(self) -> str:
        shown = "".join(self.pictures)
        return f'<div class="gallery">{shown}</div>' if shown else ""


@dataclass
class Bullets:
    """A heading over a list of sentences. `style` is a class of the style sheet."""

    title: str
    sentences: Sequence[str]
    style: str = ""
    only_on_page: Sequence[str] = ()

    def text(self) -> str:
        if self.only_on_page and not self.sentences:
            return ""
        return "\n".join([_wrapped(self.title), *(_wrapped(s, "- ") for s in self.sentences)])

    def html(self) -> str:
        items = "".join(f"<li>{as_html(s)}</li>" for s in (*self.sentences, *self.only_on_page))
        heading = f"<h2>{as_html(self.title)}</h2>"
        return f'<section class="{self.style}">{heading}<ul>{items}</ul></section>'


@dataclass
class Details:
    """One output's distribution, pictures and table, as one of `n_sections`."""

    section: Section
    n_sections: int
    noun: str

    @property
    def _labels(self) -> list[str]:
        """The measure that ranks comes first, and the other shares next to it."""
        section = self.section
        shown = [label for label in section.summaries if label not in section.folded]
        if section.ranked_by == section.lead_label:
            return shown
        return sorted(shown, key=lambda k: (k != section.ranked_by, k != TOTAL_EFFECT))

    @cached_property
    def _cells(self) -> dict[str, dict[str, list[str]]]:
        """By measure and column, every input's value as text."""
        cells = {}
        for label, summary in self.section.summaries.items():
            names = ("importance", "low", "high", *other_indices(summary))
            cells[label] = {name: format_column(summary, name) for name in names}
            if "pvalue" in summary:
                cells[label]["p"] = list(map(format_pvalue, summary["pvalue"]))
        return cells

    def _shown_and_rest(self, fewest: int, most: int) -> list[Array]:
        """All drivers are shown and a few others, within limits that suit a screen."""
        count = np.clip(
            self.section.is_driver[self.section.order].cumsum().argmax() + 4, fewest, most
        )
        return np.split(self.section.order, [count])

    def _remarks(self, *, has_all: bool) -> list[str]:
        remarks = []
        terms = self.section.interactions
        if terms is not None:
            columns = (format_column(terms, name) for name in ("importance", "low", "high"))
            rows = zip(terms["feature"], *columns, strict=True)
            listed = [f"{name} {value} [{low}, {high}]" for name, value, low, high in rows]
            remarks.append(f"Largest interactions: {'; '.join(listed[:5])}.")
        pairs = self.section.agreements() if has_all else []
        known = [f"{a} and {b} {savage:.2f}" for a, b, _, savage in pairs if not np.isnan(savage)]
        if known:
            remarks.append(f"Agreement on the top ranks (1 is full): {', '.join(known)}.")
        return remarks

    def _text_table(self, rows: Array) -> str:
        table = Summary({self.noun: self.section.features[rows]})
        if self.section.roles is not None:
            table["role"] = self.section.roles[rows]
        for label in self._labels:
            cells = self._cells[label]
            value, low, high, *others = cells.values()
            table[label] = [f"{value[j]} [{low[j]}, {high[j]}]" for j in rows]
            for heading, column in zip(list(cells)[3:], others, strict=True):
                while heading in table:  # Spaces keep the measures' equal headings apart as keys.
                    heading += " "
                table[heading] = [column[j] for j in rows]
        return table.to_text(None)

    def text(self) -> str:
        shown, rest = self._shown_and_rest(12, 40)
        lines = []
        if self.n_sections > 1:
            lines.append(_wrapped(f"In detail: {self.section.output}"))
        if self.section.account.summary:
            lines.append(_wrapped(self.section.account.summary))
        lines.append(self._text_table(shown))
        if len(rest):
            lines.append(f"... and {len(rest)} more {self.noun}s")
        remarks = self._remarks(has_all=not self.section.folded)
        return "\n".join([*lines, *map(_wrapped, remarks)])

    def _html_cell(self, label: str, j: int) -> str:
        """A bar with its interval and its noise floor, over the same in numbers."""
        summary = self.section.summaries[label]
        ends = np.concatenate([summary["high"], summary["importance"]])
        scale = ends[np.isfinite(ends)].max() or 1

        def place(name: str) -> float:
            return float(np.clip(100 * summary[name][j] / scale, 0, 100))

        start, length = place("low"), place("high") - place("low")
        marks = f'<i class="bar" style="width:{place("importance"):.1f}%"></i>'
        marks += f'<i class="range" style="left:{start:.1f}%;width:{length:.1f}%"></i>'
        if "noise_floor" in summary:
            marks += f'<i class="floor" style="left:{place("noise_floor"):.1f}%"></i>'
        texts = {name: column[j] for name, column in self._cells[label].items()}
        value, details = texts.pop("importance"), [f"[{texts.pop('low')}, {texts.pop('high')}]"]
        details += [f"{name.replace('_', ' ')} {text}" for name, text in texts.items()]
        small = " ".join(f"<span>{as_html(detail)}</span>" for detail in details)
        return (
            f'<div class="cell" role="cell"><div class="track" aria-hidden="true">{marks}</div>'
            f"<b>{as_html(label)} </b>{value} <small>{small}</small></div>"
        )

    def _html_table(self, rows: Array, labels: Sequence[str]) -> str:
        section = self.section
        headings = map(as_html, (self.noun, *labels))
        head = "".join(f'<div role="columnheader">{heading}</div>' for heading in headings)
        lines = [f'<div class="row head" role="row">{head}</div>']
        for j in rows:
            role = "" if section.roles is None else f" <small>{section.roles[j]}</small>"
            name = f'<div role="rowheader"><bdi>{as_html(section.features[j])}</bdi>{role}</div>'
            cells = "".join(self._html_cell(label, j) for label in labels)
            style = "row driver" if section.is_driver[j] else "row"
            lines.append(f'<div class="{style}" role="row">{name}{cells}</div>')
        return '<div role="table">' + "\n".join(lines) + "</div>"

    def html(self) -> str:
        account = self.section.account
        shown, rest = self._shown_and_rest(8, 25)
        parts = [f"<h2>In detail: <bdi>{as_html(self.section.output)}</bdi></h2>"]
        if account.summary:
            parts.append(f"<p>{as_html(account.summary)}</p>")
        if account.pictures:
            parts.append(f'<div class="pictures">{"".join(account.pictures)}</div>')
        parts.append(self._html_table(shown, self._labels))
        if len(rest):
            folded, left_out = np.split(rest, [MOST_FOLDED // self.n_sections])
            parts.append(f"<details><summary>The other {len(rest)} {self.noun}s</summary>")
            parts.append(self._html_table(folded, self._labels))
            if len(left_out):
                parts.append(f"<p>The CSV file has {len(left_out)} more.</p>")
            parts.append("</details>")
        remarks = [f'<p class="quiet">{as_html(text)}</p>' for text in self._remarks(has_all=True)]
        others = [label for label in self.section.summaries if label not in self._labels]
        if others:
            table = self._html_table(shown, others)
            remarks = ["<details><summary>Other measures</summary>", table, *remarks, "</details>"]
        return "".join(parts + remarks)


@dataclass
class EachOutput:
    """A folded table with a row for each of many outputs. It is too long for a terminal."""

    table: Summary

    def text(self) -> str:
        return ""

    def html(self) -> str:
        table = self.table.to_html(MOST_FOLDED)
        return f'<details><summary>Each output</summary><div class="wide">{table}</div></details>'


@dataclass
class Glossary:
    """A heading over terms and their values."""

    title: str
    entries: Mapping[str, str]

    def text(self) -> str:
        lines = [printable(f"{term}: {value}") for term, value in self.entries.items()]
        return "\n".join([self.title, *lines])

    def html(self) -> str:
        entries = self.entries.items()
        items = "".join(f"<dt>{as_html(k)}</dt><dd>{as_html(v)}</dd>" for k, v in entries)
        return f"<section><h2>{self.title}</h2><dl>{items}</dl></section>"


Block = Subtitle | Gallery | Bullets | Details | EachOutput | Glossary


def render_text(blocks: Sequence[Block]) -> str:
    return "\n\n".join(filter(None, (block.text() for block in blocks)))


def render_html(blocks: Sequence[Block]) -> str:
    """A fragment for a notebook, with styles that touch nothing around it."""
    style = files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    body = "\n".join(block.html() for block in blocks)
    return f'<style>{style}</style><div class="sensest">{body}</div>'


def whole_page(body: str) -> str:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta name="color-scheme" content="light dark"><link rel="icon" href="data:,">'
        f'<title>Sensitivity report</title></head><body style="margin:1rem">{body}</body></html>\n'
    )
