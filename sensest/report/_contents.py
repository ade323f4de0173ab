"""All that a report shows, in the order in which it is read, and the same as plain text."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from textwrap import fill

import numpy as np

from ..core import Summary, printable
from ._sections import Section

# Layout: the inputs that are printed, enough for context and no more than about a terminal's
# height.
_FEWEST_PRINTED, _MOST_PRINTED = 12, 40


@dataclass(frozen=True)
class Contents:
    """`each_output` has a row for every output, where `sections` holds only their aggregate."""

    subtitle: str
    doubts: Sequence[str]
    sections: Sequence[Section]
    each_output: Summary | None
    notes: Sequence[str]
    definitions: Sequence[str]
    record: Mapping[str, str]


def _paragraph(text: str, mark: str = "") -> str:
    indent = " " * len(mark)
    options = {"break_on_hyphens": False, "break_long_words": False}
    return fill(printable(text), 100, initial_indent=mark, subsequent_indent=indent, **options)  # type: ignore[arg-type]


def _listed(sentences: Iterable[str], title: str = "") -> str:
    lines = [_paragraph(text, "- ") for text in sentences]
    return "\n".join([title] * bool(title and lines) + lines)


def _table(section: Section, is_alone: bool) -> str:
    shown, rest = np.split(section.order, [section.n_shown(_FEWEST_PRINTED, _MOST_PRINTED)])
    lines = [
        _paragraph(f"In detail: {section.output}") * (not is_alone),
        _paragraph(section.account.summary),
        section.table(shown).to_text(None),
        f"... and {len(rest)} more inputs" * bool(len(rest)),
        _paragraph(section.interaction_line),
        _paragraph(section.agreement_line),
    ]
    return "\n".join(filter(None, lines))


def as_text(contents: Contents) -> str:
    sections = contents.sections
    answers = (
        f"{printable(section.headline)}\n{_listed(section.account.sentences)}".strip()
        for section in sections
    )
    record = [printable(f"{key}: {value}") for key, value in contents.record.items()]
    blocks = [
        contents.subtitle,
        _listed(contents.doubts, "Read this first"),
        *answers,
        *(_table(section, len(sections) == 1) for section in sections),
        _listed(contents.notes, "Notes"),
        _listed(contents.definitions, "Measures"),
        "\n".join(["To repeat this study", *record]) * bool(record),
    ]
    return "\n\n".join(filter(None, blocks))
