"""Decide whether a column of cells holds numbers or categories, and never guess in silence."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date, time, timedelta
from typing import Any

import numpy as np

from ..core import Array

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "nan(ind)", "-nan(ind)", "null", "\\n"}
# Among numbers these mean "no value" too. Among words they may be a category.
_MISSING_NUMBER = re.compile(
    r"none|nil|n\.a\.?|[-.?\u2013\u2014]+|#(div/0!|value!|num!|ref!|nv|name\?)|-?1\.#(qnan|ind)\d*"
)
_DECORATION = re.compile(r"^([+-]?)\s*[$€£¥]\s*|\s*[$€£¥%]$")
_GROUPING = "[ '\u2019\u00a0\u202f\u2009{}]"
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}({_GROUPING.format(other)}\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)([ed][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_DATE = re.compile(
    r"(\d{4}-\d\d-\d\d|\d{1,4}([./-])\d\d?\2\d{1,4})([ t,]+\d\d?:\d\d.*)?|\d\d?:\d\d(:\d\d.*)?"
)
# A judgement: so many different numbers among words can still be labels, and more are measurements.
_FEW_NUMBERS = 10


def tidy(cell: Any) -> str:
    """A cell as text, without stray spaces, and with accents spelled one way."""
    return unicodedata.normalize("NFC", " ".join(str(cell).split()))


def lookalikes(categories: Iterable[Any]) -> list[str]:
    """The first set of categories that differ only in case, letter width or a final stop."""
    spellings: dict[str, list[str]] = {}
    for word in sorted({word for word in categories if isinstance(word, str)}):
        spellings.setdefault(unicodedata.normalize("NFKC", word).casefold().rstrip("."), []).append(
            word
        )
    return next((words for words in spellings.values() if len(words) > 1), [])


def _bare(cell: str) -> str:
    return _DECORATION.sub(r"\1", cell.strip().lower().replace("\u2212", "-"))


def parse_number(cell: str, decimal: str) -> float | None:
    """A number as people and programs write it, Fortran's 1.0D+03 included; else None."""
    text = _bare(cell)
    if text.lstrip("+-") in ("inf", "infinity"):
        return float(text)
    if not _NUMBER[decimal].fullmatch(text):
        return None
    text = re.sub(_GROUPING.format(".,".replace(decimal, "")), "", text)
    return float(text.replace(",", ".").replace("d", "e")) / (
        100 if cell.rstrip().endswith("%") else 1
    )


def _is_date(cell: Any) -> bool:
    return isinstance(cell, date | time | timedelta) or bool(
        _DATE.fullmatch(str(cell).strip().lower())
    )


def is_numeric(cell: Any) -> bool:
    if isinstance(cell, str):
        return any(parse_number(cell, mark) is not None for mark in ".,")
    return isinstance(cell, int | float)


def is_number_or_gap(cell: Any) -> bool:
    return cell is None or is_numeric(cell) or str(cell).strip().lower() in _MISSING


def decimal_marks(cells: Iterable[Any]) -> set[str]:
    """The marks that only make sense as decimal marks in some cell. 1.234 could be either."""
    marks: set[str] = set()
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            readable = [mark for mark in ".," if parse_number(cell, mark) is not None]
            marks.update(readable if len(readable) == 1 else ())
    return marks


@dataclass(frozen=True)
class CellReader:
    """Reads the columns of one file.

    `decimal` is the user's choice, if any; `marks` are the decimal marks seen anywhere in the file.
    `dots_may_group` says that 1.234 could be a thousand, as it is in many files with semicolons.
    """

    source: str
    lines: Sequence[int]
    decimal: str | None = None
    marks: set[str] = field(default_factory=set)
    missing_words: frozenset[str] = frozenset()
    dots_may_group: bool = False

    def _error(self, name: str, row: int, cell: Any, problem: str) -> ValueError:
        return ValueError(
            f"Column {name!r} of {self.source} has {str(cell).strip()!r} on line "
            f"{self.lines[row]}, {problem}"
        )

    def _is_missing(self, cell: Any, usual_words: Collection[str] = _MISSING) -> bool:
        word = "" if cell is None else str(cell).strip().lower()
        return word in usual_words or word in self.missing_words

    def without_markers(self, numbers: Array) -> Array:
        """The numbers, with NaN for those that the user named as missing."""
        markers = [parse_number(word, self.decimal or ".") for word in self.missing_words]
        marked = np.isin(numbers, np.array([m for m in markers if m is not None], dtype=float))
        return np.where(marked, np.nan, numbers) if marked.any() else numbers

    def categories(self, cells: Sequence[Any], *, declared: bool = False) -> Array:
        """In a column that the user declared, NA is a category like any other."""
        usual = ("", "nan") if declared else _MISSING
        words = (None if self._is_missing(cell, usual) else tidy(cell) for cell in cells)
        return np.array(
            [w.lower() if w and w.lower() in ("true", "false") else w for w in words], dtype=object
        )

    def _decimal_of(self, name: str, cells: Sequence[Any]) -> str:
        if self.decimal:
            return self.decimal
        if len(marks := decimal_marks(cells) or self.marks) == 1:
            return next(iter(marks))
        doubtful = ",." if self.dots_may_group else ","
        for row, cell in enumerate(cells):
            if (
                isinstance(cell, str)
                and any(mark in cell for mark in doubtful)
                and is_numeric(cell)
            ):
                problem = "and the file does not show which is its decimal mark."
                raise self._error(name, row, cell, f"{problem} Pass --decimal , or --decimal .")
        return "."

    def _plain_numbers(self, cells: Sequence[Any]) -> Array | None:
        """The quick way, for a column of ordinary numbers."""
        marks = self.decimal or self.marks
        if "," in marks or (self.dots_may_group and not marks):
            return None
        try:
            return (
                None
                if "_" in "".join(cells)
                else np.array([float(cell or "nan") for cell in cells])
            )
        except (TypeError, ValueError):
            return None

    def read(self, name: str, cells: Sequence[Any]) -> Array:
        """Floats with NaN for gaps, or else text with None for gaps."""
        if (plain := self._plain_numbers(cells)) is not None:
            return self.without_markers(plain)
        decimal, numbers, words = self._decimal_of(name, cells), np.full(len(cells), np.nan), []
        for row, cell in enumerate(cells):
            if _is_date(cell) and parse_number(str(cell), decimal) is None:
                remedy = (
                    f"Convert it to a number, or pass --exclude {name!r} or --categorical {name!r}."
                )
                raise self._error(name, row, cell, f"which is a date or time. {remedy}")
            if self._is_missing(cell):
                continue
            if (
                number := parse_number(cell, decimal) if isinstance(cell, str) else float(cell)
            ) is not None:
                numbers[row] = number
            elif not _MISSING_NUMBER.fullmatch(cell.strip().lower()):
                words.append(row)
        if not words:
            return self.without_markers(numbers)
        found = numbers[~np.isnan(numbers)]
        # A few numbers among several words are labels. Beside one word, that word marks a failure.
        labels = (
            len(found) < len(words)
            and len(np.unique(found)) <= _FEW_NUMBERS
            and len({cells[row] for row in words}) > 1
        )
        if (labels or not len(found)) and not is_numeric(cells[words[0]]):
            return self.categories(cells)
        word = cells[words[0]].strip()
        raise self._error(
            name,
            words[0],
            word,
            f"among numbers ({len(words)} such cell(s)). Correct it, pass --na {word!r} if it "
            f"marks a missing value, or pass --categorical {name!r}.",
        )
