"""Decide whether a column of cells holds numbers or categories, and never guess in silence."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, time, timedelta
from typing import Any

import numpy as np

from ...core import Array

MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "nan(ind)", "-nan(ind)", "null", "\\n"}
# Among numbers these mean "no value" too. Among words they may be a category.
_MISSING_NUMBER = re.compile(
    r"none|nil|n\.a\.?|[-.?\u2013\u2014]+|#(div/0!|value!|num!|ref!|nv|name\?)|-?1\.#(qnan|ind)\d*"
)
_DECORATION = re.compile(r"^([+-]?)\s*[$€£¥₹]\s*|\s*[$€£¥₹%]$")
# One value as Python and its libraries print it: [1.5], (1.5,), np.float64(1.5), array([1.5]).
_WRAPPED = re.compile(
    r"(?:[\[{]+|\((?=.*,\)$)|(?:np\.float\d+|np\.int\d+|array|tensor)\(\[*)"
    r"\s*([^\[\](){}]+?)\s*(?:[\]}]+|,\)|\]*(?:, dtype=[\w.]+)?\))"
)
# An accountant's negative numbers: (1.5), $(1.5) and 1.5-.
_OWED = re.compile(r"[$€£¥₹]?\s*\(([^()+-]+)\)|([^()+-]*\d)-")
_WITH_UNIT = re.compile(r"([A-Z]{3} |[A-Z]{1,2}\$ ?)?([^a-zA-Z]*\d(?:[eE][+-]?\d+)?)\s*(.*)")
_UNIT = re.compile(r"([^\W\d_]|[°‰/\[(])[^<>=±]*|")
_GROUPING = "[ '\u2019\u00a0\u202f\u2009{}]"
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}({_GROUPING.format(other)}\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)([ed][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_PLAIN = re.compile(r"-?\d+\.?\d*(e[+-]\d+)?")
_FRACTION = re.compile(r"\W*\d+[.,]\d+(?![.,]?\d)")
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
    text = cell.strip().lower().replace("\u2212", "-")
    if found := _WRAPPED.fullmatch(text):
        text = found[1]
    elif found := _OWED.fullmatch(text):
        text = f"-{(found[1] or found[2]).strip()}"
    elif found := re.fullmatch(r"([+-]?\d?\.\d{3,})([+-]\d{3})", text):  # Fortran's 1.000-100
        text = f"{found[1]}e{found[2]}"
    return _DECORATION.sub(r"\1", text)


def parse_number(cell: str, decimal: str) -> float | None:
    """A number as people and programs write it, Fortran's 1.0D+03 included; else None."""
    text = _bare(cell)
    if text.lstrip("+-") in ("inf", "infinity") or text == "nan" != cell.strip().lower():
        return float(text)
    if not (found := _NUMBER[decimal].fullmatch(text)) or (found[3] and found[5]):
        return None  # thousands marks never come with an exponent
    text = re.sub(_GROUPING.format(".,".replace(decimal, "")), "", text)
    return float(text.replace(",", ".").replace("d", "e")) / (100 if "%" in cell else 1)


def _is_date(cell: Any) -> bool:
    return isinstance(cell, date | time | timedelta) or bool(
        _DATE.fullmatch(str(cell).strip().lower())
    )


def is_numeric(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(_PLAIN.fullmatch(cell)) or any(parse_number(cell, m) is not None for m in ".,")
    return isinstance(cell, int | float)


def is_number_or_gap(cell: Any) -> bool:
    return cell is None or is_numeric(cell) or str(cell).strip().lower() in MISSING


def decimal_marks(cells: Iterable[Any]) -> set[str]:
    """The marks that only make sense as decimal marks in some cell. 1.234 could be either."""
    marks: set[str] = set()
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            readable = [mark for mark in ".," if parse_number(cell, mark) is not None]
            marks.update(readable if len(readable) == 1 else ())
    return marks


def _split_unit(cell: Any) -> tuple[str, str] | None:
    """A number's text and its unit, as in 1.5 kN and USD 20."""
    found = _WITH_UNIT.fullmatch(cell.strip()) if isinstance(cell, str) else None
    if not (found and (found[1] or found[3]) and _UNIT.fullmatch(found[3])):
        return None
    return (found[2], f"{found[1] or ''}{found[3]}".strip()) if is_numeric(found[2]) else None


def _looks_grouped(cells: Iterable[Any]) -> bool:
    """Whether 2.340 stands beside 876, as no writer of fractions would leave it."""
    texts = [_bare(cell).lstrip("+-") for cell in cells if isinstance(cell, str)]
    dotted = [text for text in texts if "." in text and is_numeric(text)]
    plain = [int(text) for text in texts if text.isdecimal()]
    if not (dotted and plain and 0 < max(plain) < 1000):
        return False
    return any(text.endswith("0") for text in dotted) or max(plain) > max(map(float, dotted)) + 1


@dataclass(frozen=True)
class CodedText(Sequence[str]):
    """A long column of text, as its different words and each row's number among them."""

    words: list[str]
    codes: Array

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Any) -> Any:
        codes = self.codes[rows]
        return [self.words[c] for c in codes] if isinstance(rows, slice) else self.words[codes]

    def __iter__(self) -> Iterator[str]:
        return map(self.words.__getitem__, self.codes.tolist())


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

    def error(self, name: str, cells: Sequence[Any], cell: Any, problem: str) -> ValueError:
        line = self.lines[next(row for row, other in enumerate(cells) if other == cell)]
        shown = text if len(text := str(cell).strip()) <= 60 else f"{text[:60]}..."
        return ValueError(
            f"Column {name!r} of {self.source} has {shown!r} on line {line}, {problem}"
        )

    def _is_missing(self, cell: Any, usual_words: Collection[str] = MISSING) -> bool:
        word = "" if cell is None else str(cell).strip().lower()
        return word in usual_words or word in self.missing_words

    def without_markers(self, numbers: Array) -> Array:
        """The numbers, with NaN for those that the user named as missing."""
        parsed = (parse_number(word, self.decimal or ".") for word in self.missing_words)
        markers = np.array([marker for marker in parsed if marker is not None], dtype=float)
        with np.errstate(over="ignore"):  # a narrow type has rounded the marker too
            kinds = [numbers.dtype if numbers.dtype.kind == "f" else float, np.float32]
            rounded = np.concatenate([markers.astype(kind) for kind in kinds])
        marked = np.isin(numbers, np.r_[markers, rounded[np.isfinite(rounded)]])
        return np.where(marked, np.nan, numbers) if marked.any() else numbers

    def categories(self, cells: Sequence[Any], *, declared: bool = False) -> Array:
        """In a column that the user declared, NA is a category like any other."""
        usual, texts = ("", "nan") if declared else MISSING, _as_keys(cells)
        words = {c: None if self._is_missing(c, usual) else tidy(c) for c in dict.fromkeys(texts)}
        words |= {c: w.lower() for c, w in words.items() if w and w.lower() in ("true", "false")}
        return np.array([words[cell] for cell in texts], dtype=object)

    def _decimal_of(self, name: str, cells: Sequence[Any], bare: Mapping[Any, Any]) -> str:
        if self.decimal:
            return self.decimal
        if len(marks := decimal_marks(bare.values()) or self.marks) == 1:
            return next(iter(marks))
        doubtful = ",." if self.dots_may_group or _looks_grouped(bare.values()) else ","
        for cell, text in bare.items():
            if isinstance(text, str) and any(m in text for m in doubtful) and is_numeric(text):
                problem = "and the file does not show which is its decimal mark."
                raise self.error(name, cells, cell, f"{problem} Pass --decimal , or --decimal .")
        return "."

    def _plain_numbers(self, cells: Sequence[Any]) -> Array | None:
        """The quick way, for a column of ordinary numbers."""
        marks = self.decimal or self.marks
        try:
            text = "".join(cells)
            if "," in marks or "_" in text or (not marks and "." in text):
                return None
            return np.array([float(cell or "nan") for cell in cells])
        except (TypeError, ValueError):
            return None

    def _without_unit(self, name: str, cells: Sequence[Any], notes: list[str]) -> dict[Any, Any]:
        """Each different cell that has a value, less a unit that the numbers share."""
        bare = {cell: cell for cell in dict.fromkeys(cells) if not self._is_missing(cell)}
        split = {c: found for c in bare if not is_numeric(c) and (found := _split_unit(c))}
        if 2 * len(split) <= len(bare):
            return bare
        (unit, _), *others = Counter(unit for _, unit in split.values()).most_common()
        if len(bare) <= _FEW_NUMBERS and (others or len(split) < len(bare)):
            return bare  # labels, such as 1a and 1b
        if others:
            if len(others) >= _FEW_NUMBERS:
                return bare
            odd = next(cell for cell, (_, own) in split.items() if own != unit)
            remedy = f"Convert them to one unit, or pass --categorical {name!r}."
            raise self.error(name, cells, odd, f"among values in {unit}. {remedy}")
        notes.append(f"The values of {name!r} are read as numbers, in {unit}.")
        return bare | {cell: number for cell, (number, _) in split.items()}

    def read(self, name: str, cells: Sequence[Any], notes: list[str], is_input: bool) -> Array:
        """Floats with NaN for gaps, or else text with None for gaps."""
        if (plain := self._plain_numbers(cells)) is not None:
            return self.without_markers(plain)
        bare = self._without_unit(name, cells, notes)
        decimal, numbers, words = self._decimal_of(name, cells, bare), {}, []
        for cell, text in bare.items():
            if _is_date(text) and parse_number(str(text), decimal) is None:
                remedy = (
                    f"Convert it to a number, or pass --exclude {name!r} or --categorical {name!r}."
                )
                raise self.error(name, cells, cell, f"which is a date or time. {remedy}")
            number = parse_number(text, decimal) if isinstance(text, str) else float(text)
            if number is not None:
                numbers[cell] = number
            elif not _MISSING_NUMBER.fullmatch(text.strip().lower()):
                words.append(cell)
        values = np.array([numbers.get(cell, np.nan) for cell in cells])
        has_few = len(set(numbers.values())) <= _FEW_NUMBERS
        if not words:
            if is_input and has_few and any(str(c).strip().lower() == "none" for c in bare):
                notes.append(
                    f"In {name!r}, None is read as a setting of its own, so the values count as "
                    "categories. If it marks a missing value, pass --na None."
                )
                return self.categories(cells)
            if any(isinstance(c, str) and _OWED.fullmatch(c.strip()) for c in numbers):
                notes.append(f"In {name!r}, numbers such as (1.5) or 1.5- are read as negative.")
            return self.without_markers(values)
        n_words = sum(map(set(words).__contains__, cells))
        # A few numbers among several words are labels. Beside one word, that word marks a failure.
        labels = np.sum(~np.isnan(values)) < n_words and has_few and len(words) > 1
        if (labels or not numbers) and not is_numeric(words[0]):
            self._refuse_measurements(name, cells, words)
            return self.categories(cells)
        raise self.error(
            name,
            cells,
            words[0],
            f"among numbers ({n_words} such cell(s)). Correct it, pass --na "
            f"{words[0].strip()[:60]!r} if it marks a missing value, or pass "
            f"--categorical {name!r}.",
        )

    def _refuse_measurements(self, name: str, cells: Sequence[Any], words: list[str]) -> None:
        """Fractions in a form that is not understood must not pass for labels."""
        fractions = [word for word in words if _FRACTION.match(word)]
        if len(fractions) > max(_FEW_NUMBERS, len(words) / 2, len(cells) / _FEW_NUMBERS):
            remedy = f"Leave one plain number a cell, or pass --exclude {name!r} or --categorical"
            raise self.error(
                name, cells, fractions[0], f"which is no plain number. {remedy} {name!r}."
            )


def _as_keys(cells: Sequence[Any]) -> list[str | None]:
    """As text, since 1, 1.0 and True are one key of a dict."""
    return [cell if cell is None or type(cell) is str else str(cell) for cell in cells]
