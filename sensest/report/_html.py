"""A report as HTML that needs no script, font or network."""

from collections.abc import Sequence
from html import escape
from importlib.resources import files

import numpy as np

from ..core import Array
from ._sections import Section

# Layout: the inputs above the fold, enough for context and no more than about a screen.
_FEWEST_SHOWN, _MOST_SHOWN = 8, 25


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
        f"<b>{escape(label)} </b>{value} <small>{escape(' · '.join(details))}</small></div>"
    )


def _grid(section: Section, rows: Array) -> str:
    head = "".join(
        f'<div role="columnheader">{escape(label)}</div>' for label in ("input", *section.summaries)
    )
    lines = [f'<div class="row head" role="row">{head}</div>']
    for j in rows:
        cells = "".join(_cell(section, label, j) for label in section.summaries)
        name = f'<div role="rowheader">{escape(section.features[j])}</div>'
        lines.append(
            f'<div class="row{" driver" if section.is_driver[j] else ""}" '
            f'role="row">{name}{cells}</div>'
        )
    return '<div role="table">' + "\n".join(lines) + "</div>"


def _items(sentences: Sequence[str]) -> str:
    return "".join(f"<li>{escape(sentence)}</li>" for sentence in sentences)


def _section(section: Section) -> str:
    shown, rest = np.split(section.order, [section.n_shown(_FEWEST_SHOWN, _MOST_SHOWN)])
    folded = (
        f"<details><summary>The other {len(rest)} inputs</summary>{_grid(section, rest)}</details>"
    )
    sentences, pictures = section.account
    return (
        f"<h2>{escape(section.headline)}</h2>"
        + f"<ul>{_items(sentences)}</ul>" * bool(sentences)
        + f'<div class="pictures">{"".join(pictures)}</div>' * bool(pictures)
        + f"{_grid(section, shown)}{folded if len(rest) else ''}"
        f"<p>{escape(section.interaction_line)}</p>"
        f'<p class="quiet">{escape(section.agreement_line)}</p>'
    )


def fragment(subtitle: str, sections: Sequence[Section], notes: Sequence[str]) -> str:
    """The report, with styles that touch nothing around it."""
    style = files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    tested = any("pvalue" in summary for summary in sections[0].summaries.values())
    key = (
        "Bars show importances, and lines their intervals."
        + " An orange mark is the level that chance alone seldom exceeds." * tested
    )
    headlines = _items([section.headline for section in sections])
    listed = _items(notes)
    return (
        f'<style>{style}</style><div class="sensest"><h1>Sensitivity report</h1>'
        f'<p class="quiet">{escape(subtitle)} {key}</p>'
        + f"<ul>{headlines}</ul>" * (len(sections) > 1)
        + f'<ul class="notes">{listed}</ul>' * bool(notes)
        + "\n".join(map(_section, sections))
        + "</div>"
    )


def page(body: str) -> str:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta name="color-scheme" content="light dark"><link rel="icon" href="data:,">'
        f'<title>Sensitivity report</title></head><body style="margin:1rem">{body}</body></html>\n'
    )
