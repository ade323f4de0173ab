"""A report as HTML that needs no script, font or network."""

from collections.abc import Sequence
from importlib.resources import files

import numpy as np

from ..core import Array
from ._contents import Contents
from ._sections import Section
from .parts import as_html

# Layout: the inputs above the fold, enough for context and no more than about a screen.
_FEWEST_SHOWN, _MOST_SHOWN = 8, 25
# Layout: the rows of a folded table, beyond which a page grows too large.
_MOST_FOLDED = 500


def _cell(section: Section, label: str, j: int) -> str:
    summary = section.summaries[label]
    ends = np.concatenate([summary["high"], summary["importance"]])
    scale = ends[np.isfinite(ends)].max() or 1

    def percent(name: str) -> float:
        return float(np.clip(100 * summary[name][j] / scale, 0, 100))

    marks = (
        f'<i class="bar" style="width:{percent("importance"):.1f}%"></i>'
        '<i class="range" '
        f'style="left:{percent("low"):.1f}%;width:{percent("high") - percent("low"):.1f}%"></i>'
    )
    texts = {name: column[j] for name, column in section.cells[label].items()}
    value, details = texts.pop("importance"), [f"[{texts.pop('low')}, {texts.pop('high')}]"]
    details += [
        f"{name.replace('pvalue', 'p').replace('_', ' ')} {text}" for name, text in texts.items()
    ]
    if "noise_floor" in summary:
        marks += f'<i class="floor" style="left:{percent("noise_floor"):.1f}%"></i>'
    return (
        f'<div class="cell" role="cell"><div class="track" aria-hidden="true">{marks}</div>'
        f"<b>{as_html(label)} </b>{value} <small>{as_html(' · '.join(details))}</small></div>"
    )


def _grid(section: Section, rows: Array) -> str:
    head = "".join(
        f'<div role="columnheader">{as_html(label)}</div>'
        for label in ("input", *section.summaries)
    )
    lines = [f'<div class="row head" role="row">{head}</div>']
    for j in rows:
        cells = "".join(_cell(section, label, j) for label in section.summaries)
        name = f'<div role="rowheader"><bdi>{as_html(section.features[j])}</bdi></div>'
        lines.append(
            f'<div class="row{" driver" if section.matters[j] else ""}" '
            f'role="row">{name}{cells}</div>'
        )
    return '<div role="table">' + "\n".join(lines) + "</div>"


def _list(sentences: Sequence[str], title: str = "", kind: str = "") -> str:
    items = "".join(f"<li>{as_html(sentence)}</li>" for sentence in sentences)
    heading = f"<h2>{as_html(title)}</h2>" * bool(title)
    return f'<section class="{kind}">{heading}<ul>{items}</ul></section>' * bool(items)


def _details(section: Section, n_folded: int) -> str:
    shown, rest = np.split(section.order, [section.n_shown(_FEWEST_SHOWN, _MOST_SHOWN)])
    more = f"<p>The CSV file has {len(rest) - n_folded} more.</p>" * (len(rest) > n_folded)
    folded = f"<details><summary>The other {len(rest)} inputs</summary>"
    folded += f"{_grid(section, rest[:n_folded])}{more}</details>"
    _, pictures, summary = section.account
    return (
        f"<h2>In detail: <bdi>{as_html(section.output)}</bdi></h2>"
        + f"<p>{as_html(summary)}</p>" * bool(summary)
        + f'<div class="pictures">{"".join(pictures)}</div>' * bool(pictures)
        + f"{_grid(section, shown)}{folded if len(rest) else ''}"
        + f"<p>{as_html(section.interaction_line)}</p>" * bool(section.interaction_line)
        + f'<p class="quiet">{as_html(section.agreement_line)}</p>' * bool(section.agreement_line)
    )


def fragment(contents: Contents) -> str:
    """The report, with styles that touch nothing around it."""
    style = files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    sections = contents.sections
    tested = any("pvalue" in summary for summary in sections[0].summaries.values())
    key = (
        "In the tables, bars show importances, blue for drivers, and lines their intervals. In the "
        "pictures, bands and thin lines are intervals too."
        + " An orange mark is the level that chance alone seldom exceeds, and p the chance of so "
        "high a score with no effect." * tested
    )
    answers = (
        _list(section.account.sentences, section.headline, "answer")
        or f"<h2>{as_html(section.headline)}</h2>"
        for section in sections
    )
    each = ""
    if contents.each_output is not None:
        table = contents.each_output.to_html(_MOST_FOLDED)
        each = f'<details><summary>Each output</summary><div class="wide">{table}</div></details>'
    record = "".join(
        f"<dt>{as_html(name)}</dt><dd>{as_html(value)}</dd>"
        for name, value in contents.record.items()
    )
    return (
        f'<style>{style}</style><div class="sensest"><h1>Sensitivity report</h1>'
        f'<p class="quiet">{as_html(contents.subtitle)}</p>'
        + _list(contents.doubts, "Read this first", "notes")
        + "\n".join(answers)
        + "\n".join(_details(section, _MOST_FOLDED // len(sections)) for section in sections)
        + each
        + _list(contents.notes, "Notes")
        + _list([*contents.definitions, key], "Measures")
        + f"<section><h2>To repeat this study</h2><dl>{record}</dl></section>" * bool(record)
        + "</div>"
    )


def page(body: str) -> str:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta name="color-scheme" content="light dark"><link rel="icon" href="data:,">'
        f'<title>Sensitivity report</title></head><body style="margin:1rem">{body}</body></html>\n'
    )
