"""What the text of a cell means: a name, a number, a missing value or a date."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from datetime import date, datetime, time
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np

from ..core import Array

# Names and labels


def inert(text: str) -> str:
    """A CSV cell that a spreadsheet will not run as a formula."""
    is_formula = text.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r", "\n"))
    return f"'{text}" if is_formula else text


def clean_text(cell: str) -> str:
    """A cell without spaces around it or the guard of `inert`, with accents encoded one way."""
    text = cell.strip()
    if text.startswith("'") and inert(text[1:]) == text:
        text = text[1:].strip()
    return unicodedata.normalize("NFC", text)


def without_unit(name: str) -> str:
    """The name less a comment mark before it, and a unit in brackets after it."""
    return re.sub(r"^[#%]+\s*|\s*(\([^()]*\)|\[[^\[\]]*\])$", "", name) or name


def folded(name: str) -> str:
    """A name as it survives changes of case, spacing and line ends."""
    return " ".join(clean_text(name).casefold().split())


def match_names(wanted: Iterable[str], names: Collection[str]) -> dict[str, str]:
    """Each wanted name that is among `names`, as it stands there: perhaps in another case."""
    exact = set(names)
    by_folded = {folded(name): name for name in names}
    return {
        name: name if name in exact else by_folded[folded(name)]
        for name in wanted
        if folded(name) in by_folded
    }


def matching(word: str, names: Collection[str], *, patterns: bool = True) -> list[str]:
    """The exact name; the one name that differs by a unit or in case; or a pattern's matches."""
    word = clean_text(word)
    ways: list[Callable[[str], bool]] = [
        lambda name: name == word,
        lambda name: without_unit(name) == word,
        lambda name: folded(name) == folded(word),
        lambda name: folded(without_unit(name)) == folded(word),
    ]
    for is_alike in ways:
        alike = set(filter(is_alike, names))
        if len(alike) == 1:
            return list(alike)
    if not patterns:
        return []
    # Brackets that choose nothing may be part of the names, as in T[*].
    escaped = word.replace("[", "[[]")
    found = [name for name in names if fnmatchcase(name, word)]
    return found or [name for name in names if fnmatchcase(name, escaped)]


def count_matches(words: Iterable[str], names: Collection[str]) -> int:
    """How many words name a column. A pattern that fits any text shows nothing."""
    names = list(map(clean_text, names))
    return sum(bool(matching(word, names)) for word in words if word.strip("*?"))


# Numbers

#: These mean "no value" among numbers, in any letter case. Among words they may be categories.
MISSING_WORD = re.compile(r"|#?n/?a|<na>|-?nan(\(ind\))?|null|\\n", re.IGNORECASE)
_MISSING_AMONG_NUMBERS = re.compile(
    r"none|nil|n\.a\.?|[-.?\u2013\u2014]+|#(div/0!|value!|num!|ref!|nv|name\?)|-?1\.#(qnan|ind)\d*"
    r"|err:\d+",
    re.IGNORECASE,
)
# One value as Python and its libraries print it: [1.5], (1.5,), np.float64(1.5), array([1.5]).
_WRAPPED = re.compile(
    r"(?:[\[{]+|\((?=.*,\)$)|(?:np\.float\d+|np\.int\d+|array|tensor)\(\[*)"
    r"\s*([-+.\w]+)\s*(?:[\]}]+|,\)|\]*(?:, dtype=[\w.]+)?\))"
)
# An accountant's negative numbers: (1.5), $(1.5) and 1.5-.
_NEGATIVE = re.compile(r"([$€£¥₹]?)\s*\(([^()+-]+)\)|([^()+-]*\d)-")
_PLAIN = re.compile(r"-?\d+(\.\d+)?(e[+-]\d+)?")
_NUMBER = {
    mark: re.compile(
        r"(?P<sign>[+-]?)(?P<currency>[A-Z]{0,2}[$€£¥₹] ?|[A-Z]{3} )?(?P<second_sign>-?)"
        rf"(?P<digits>[1-9]\d{{0,2}}([{other} '\u2019\u00a0\u202f\u2009]\d{{3}})+([{mark}]\d*)?"
        # Fortran writes 1.0D+03, and drops the letter in 1.000-100.
        rf"|(\d+[{mark}]?\d*|[{mark}]\d+)([eEdD][+-]?\d+|(?<=[{mark}\d]\d{{3}})[+-]\d{{3}})?)"
        r"\s*(?P<unit>(/?[^\W\d_]|[%$€£¥₹°‰\[(])(?:[^<>=±,;\s]| (?!\d))*)?",
    )
    for mark, other in (".,", ",.")
}


class Quantity(NamedTuple):
    """A number, and its unit, currency or per cent sign if it has one."""

    value: float
    unit: str


def parse_number(cell: str, decimal: str | None) -> Quantity | None:
    """The number in a cell that has this decimal mark, or None if the cell holds none.

    If the mark is not known, the number must be the same under both.
    """
    if decimal is None:
        number = parse_number(cell, ".")
        return number if repr(number) == repr(parse_number(cell, ",")) else None
    if decimal == "." and _PLAIN.fullmatch(cell):
        return Quantity(float(cell), "")
    text = cell.strip().replace("\N{MINUS SIGN}", "-")
    wrapped, negative = _WRAPPED.fullmatch(text), _NEGATIVE.fullmatch(text)
    if wrapped:
        text, decimal = wrapped[1], "."
        if MISSING_WORD.fullmatch(text):
            return Quantity(float("nan"), "")
    elif negative:
        text = f"-{negative[1] or ''}{(negative[2] or negative[3]).strip()}"
    if re.fullmatch("[+-]?inf(inity)?", text, re.IGNORECASE):
        return Quantity(float(text), "")
    found = _NUMBER[decimal].fullmatch(text)
    if not found or (found["sign"] and found["second_sign"]):
        return None
    digits = re.sub(rf"[^\d{decimal}eEdD+-]", "", found["digits"]).replace(",", ".")
    digits = re.sub(r"[dD]|(?<=\d)(?=[+-])", "e", digits)
    unit = f"{found['currency'] or ''}{found['unit'] or ''}".strip()
    value = float(found["sign"] + found["second_sign"] + digits)
    return Quantity(value / 100 if unit == "%" else value, unit)


def is_number(cell: str) -> bool:
    """Whether a cell holds a number under either decimal mark."""
    return bool(_PLAIN.fullmatch(cell) or parse_number(cell, ".") or parse_number(cell, ","))


def means_missing(cell: str) -> bool:
    """Whether a cell among numbers says that it has no value."""
    if _PLAIN.fullmatch(cell):
        return False
    text = cell.strip()
    return bool(MISSING_WORD.fullmatch(text) or _MISSING_AMONG_NUMBERS.fullmatch(text))


def as_key(cell: str) -> Any:
    """A row's label, such that "7", "007" and "7.0" are one, and a blank is None."""
    if cell.isdecimal():
        return int(cell)  # A float would round a long one.
    try:
        number = float(cell)
    except ValueError:
        return cell or None
    if np.isnan(number):
        return None
    return int(number) if number.is_integer() else number


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that can only be decimal marks in some cell. That of 1.234 may group thousands."""
    marks = set()
    for cell in cells:
        readable = [mark for mark in ".," if parse_number(cell, mark)]
        if len(readable) == 1:
            marks.add(readable[0])
    return marks


def looks_grouped(cells: Iterable[str]) -> bool:
    """Whether 2.340 stands beside 876, as no writer of fractions would leave it."""
    texts = [cell.strip("+- ") for cell in cells]
    dotted = [text for text in texts if re.fullmatch(r"\d+\.\d{3}", text)]
    whole = [int(text) for text in texts if re.fullmatch(r"\d+", text)]
    if not (dotted and whole and 0 < max(whole) < 1000):
        return False
    return any(text.endswith("0") for text in dotted) or max(whole) > max(map(float, dotted)) + 1


# Dates

DATE = re.compile(
    r"(\d{4}-\d\d-\d\d|\d{1,4}([./-])\d\d?\2\d{1,4})([ T,]+\d\d?:\d\d.*)?|\d\d?:\d\d(:\d\d.*)?"
)
_DAYS = (
    *(mark.join(order) for mark in "/.-" for order in (("%d", "%m", "%Y"), ("%m", "%d", "%Y"))),
    *(f"%Y{mark}%m{mark}%d" for mark in "/.-"),
    # With dots or dashes, short years would make dates of the numbers of versions.
    *("%d/%m/%y", "%m/%d/%y", "%y/%m/%d"),
)
_CLOCKS = ("%H:%M:%S", "%H:%M", "%H:%M:%S.%f", "%I:%M:%S %p", "%I:%M %p")


class UnclearDateError(ValueError):
    """Its arguments are a cell, and what is wrong with it."""


def _clock(text: str) -> time:
    for form in _CLOCKS:
        with suppress(ValueError):
            return datetime.strptime(text, form).time()
    return time.fromisoformat(text)


def _parse_date(word: str, form: str) -> Any:
    if form == "iso":
        return datetime.fromisoformat(word)
    if form == "clock":
        return datetime.combine(date.min, _clock(word), tzinfo=None) - datetime.min
    day, *clock = re.split("[ T,]+", word, maxsplit=1)
    return datetime.combine(datetime.strptime(day, form), _clock(clock[0]) if clock else time())


def read_dates(words: Sequence[str]) -> Array:
    """Each word's date, if all forms that fit every word agree. A time of day is a duration."""
    readings, farthest = [], 0
    for form in ("iso", "clock", *_DAYS):
        found = []
        with suppress(ValueError):
            for word in words:
                found.append(_parse_date(word, form))
        farthest = max(farthest, len(found))
        if len(found) == len(words):
            readings.append(found)
            if form in ("iso", "clock"):
                break
    if not readings:
        raise UnclearDateError(words[farthest], "which is no date or time like those above it")
    for word, *dates in zip(words, *readings, strict=True):
        if len(set(dates)) > 1:
            raise UnclearDateError(word, "and the column does not show which part is the day")
    if not isinstance(readings[0][0], datetime):
        return np.array(readings[0], dtype="m8[us]")
    zone = next((each.tzinfo for each in readings[0] if each.tzinfo), None)
    local = (each.astimezone(zone) if each.tzinfo else each for each in readings[0])
    return np.array([each.replace(tzinfo=None) for each in local], dtype="M8[us]")
