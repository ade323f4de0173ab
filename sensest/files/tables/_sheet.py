"""A file's table, whose columns are handed out by name as numbers or as categories."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from ...core import Array, first_few
from ._binary import UNREADABLE
from ._cells import Cells
from ._dates import UnclearDateError, read_dates
from ._names import clean_text, matching
from ._numbers import DATE, GAP, Quantity, decimal_marks, is_gap, is_number, parse_number

#: So many different values, if they repeat, may be a factor's levels. More are measurements.
FEW_LEVELS = 10
# Levels such as (64, 32) and the age group "65-" are no accountant's numbers.
_BRACKETED = re.compile(r"\(.*\)|.+-")
_FRACTION = re.compile(r"\W*\d+[.,]\d+(?![.,]?\d)")


@dataclass(frozen=True)
class ReadOptions:
    """What the user said about the files, where they cannot speak for themselves."""

    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    na: Sequence[str] = ()
    #: Names or patterns that the header should have, which tell it from a title.
    expected: Sequence[str] = ()
    #: Names so many columns of a file that has no header. Without it, such a file is refused.
    name_columns: Callable[[int], Sequence[str]] | None = None


@dataclass
class Sheet:
    """Named columns, which are interpreted only when they are asked for.

    An unnamed first column has the name "", and is not among the `names`.
    """

    path: Path
    options: ReadOptions
    columns: dict[str, Cells]
    #: Each row's line in the file.
    lines: Array
    #: Reads some columns again, as they are written.
    reread: Callable[[Sequence[str]], list[list[str]]]
    #: The words with which this file marks gaps, even among other words.
    gap_words: set[str]
    notes: list[str] = field(default_factory=list)
    #: Whether any line below the header was left out.
    is_trimmed: bool = False
    #: Which of the rows that were read are runs.
    rows: Any = field(default_factory=lambda: slice(None))

    @property
    def names(self) -> list[str]:
        return [name for name in self.columns if name]

    @property
    def n_rows(self) -> int:
        return len(self.lines)

    @property
    def row_labels(self) -> list[str] | None:
        return self.texts("") if "" in self.columns else None

    def no_column(self, name: str, purpose: str) -> ValueError:
        lowered = {known.lower(): known for known in self.names}
        close = get_close_matches(name.lower(), lowered, 1, 0.5)
        hint = f"It has {first_few(self.names, 10)}."
        if close:
            hint = f"Did you mean {lowered[close[0]]!r}?"
        return ValueError(f"{self.path} has no column {name!r}, which {purpose} needs. {hint}")

    def find(self, words: Iterable[str], purpose: str, *, patterns: bool = True) -> list[str]:
        """The columns that these names or patterns stand for."""
        found = []
        for word in words:
            names = matching(word, self.names, patterns=patterns)
            if not names:
                raise self.no_column(word, purpose)
            found += names
        return list(dict.fromkeys(found))

    def as_written(self, names: Sequence[str]) -> list[list[str]]:
        """The cells of several columns exactly as they are written, from one pass over the file."""
        return [np.array(cells, dtype=object)[self.rows].tolist() for cells in self.reread(names)]

    def texts(self, name: str) -> list[str]:
        """A column's cells as text."""
        if self.columns[name].is_numeric:
            return list(map(clean_text, self.as_written([name])[0]))
        words, codes = self.coded(name)
        return [words[code] for code in codes.tolist()]

    def coded(self, name: str) -> tuple[list[str], Array]:
        """A column's cells that are no plain numbers, and each row's place among them, or 0."""
        cells = self.columns[name]
        return list(map(clean_text, cells.words)), np.concatenate(cells.codes)[self.rows]

    def numbers(self, name: str) -> tuple[Array, dict[str, Quantity | None]]:
        """A column's numbers, with NaN for all else; and what each word that is no gap holds."""
        cells = self.columns[name]
        values = cells.all_numbers()[self.rows]
        if len(cells.words) == 1:
            return self._without_markers(values), {}
        words, codes = self.coded(name)
        markers = {word.strip().lower() for word in self.options.na}
        used = [words[code] for code in np.flatnonzero(np.bincount(codes, minlength=1))]
        used = [word for word in used if not is_gap(word) and word.lower() not in markers]
        marks = decimal_marks(used) if cells.decimal is None else {cells.decimal}
        mark = marks.pop() if len(marks) == 1 else None
        parsed = {word: _parse(word, mark) for word in used}
        by_code = np.array([(parsed.get(word) or (np.nan,))[0] for word in words])
        return self._without_markers(np.where(codes > 0, by_code[codes], values)), parsed

    def _without_markers(self, values: Array) -> Array:
        """The numbers, with NaN for those that the user named as missing."""
        parsed = (parse_number(word, self.options.decimal or ".") for word in self.options.na)
        markers = np.array([marker.value for marker in parsed if marker and not marker.unit])
        if not len(markers) or values.dtype.kind == "b":
            return values
        with np.errstate(over="ignore"):  # A file of single precision has rounded the marker too.
            rounded = markers.astype(np.float32)
        is_marked = np.isin(values, [*markers, *rounded[np.isfinite(rounded)]])
        return np.where(is_marked, np.nan, values)

    def _error(self, name: str, word: str, problem: str) -> ValueError:
        line = self.lines[self.texts(name).index(word)]
        if word.startswith(UNREADABLE):
            return ValueError(f"On line {line} of {self.path}, column {name!r} holds {word[1:]}")
        shown = word if len(word) <= 60 else f"{word[:60]}..."
        return ValueError(f"Column {name!r} of {self.path} has {shown!r} on line {line}, {problem}")

    def column(self, name: str, *, categorical: bool = False, is_input: bool = False) -> Array:
        """Numbers with NaN for gaps, an input's dates with NaT, or else text with None."""
        for word in self.columns[name].words:
            if word.startswith(UNREADABLE):
                raise self._error(name, word, "")
        if categorical:
            return self._categories(name, self.gap_words - {"NA"})
        values, parsed = self.numbers(name)
        if len(self.columns[name].words) == 1:
            return values
        if self._holds_levels(name, values, parsed, is_input):
            return self._levels(name, is_input)
        if is_input and np.isnan(values).all() and any(map(DATE.fullmatch, parsed)):
            return self._dates(name, list(parsed))
        self._check_numbers(name, values, parsed)
        return values

    def _dates(self, name: str, filled: list[str]) -> Array:
        try:
            dates = read_dates(filled)
        except UnclearDateError as error:
            word, problem = error.args
            remedy = f"Write dates as 2024-01-31, or pass --exclude or --categorical {name!r}."
            raise self._error(name, word, f"{problem}. {remedy}") from None
        (words, codes), places = self.coded(name), {word: j for j, word in enumerate(filled)}
        dates = np.append(dates, np.array(["NaT"], dtype=dates.dtype))
        return dates[[places.get(word, -1) for word in words]][codes]

    def _holds_levels(
        self, name: str, values: Array, parsed: dict[str, Quantity | None], is_input: bool
    ) -> bool:
        """Whether a column that is not all plain numbers is a factor."""
        words, codes = self.coded(name)
        counts = dict(zip(words, np.bincount(codes, minlength=len(words)), strict=True))
        others = [word for word, number in parsed.items() if number is None]
        numbers = values[~np.isnan(values)]
        n_distinct, n_others = len(np.unique(numbers)), sum(counts[word] for word in others)
        if (
            not len(numbers) and not others
        ):  # All cells look like gaps, and may be levels such as "-" and "?".
            return len(set(words)) > 2 or not all(map(GAP.fullmatch, words))
        if others and all(map(is_number, others)) and not self.columns[name].decimal:
            return False  # These numbers wait for their decimal mark.
        if n_others > len(numbers) and (n_distinct <= FEW_LEVELS or len(others) > n_distinct):
            measured = [w for w in others if _FRACTION.match(w) or DATE.fullmatch(w)]
            is_measured = 2 * len(measured) > len(others) and 2 * len(others) > n_others
            if is_measured and (len(others) > FEW_LEVELS or DATE.fullmatch(measured[0])):
                return False
            # Beside numbers, a single word in an output marks a failure.
            return is_input or not len(numbers) or len(others) > 1
        is_few = max(n_distinct + len(others), len(parsed)) <= FEW_LEVELS
        units = self._units(values, codes, parsed)
        if len(units) > 1 and not others:  # These are labels such as 1a and 1b, or two currencies.
            are_repeated = is_input and 2 * (len(parsed) + n_distinct) <= len(values)
            return (is_few or are_repeated) and not re.search("[%$€£¥₹]", "".join(units))
        if not (is_input and is_few):
            return False
        if any(word.lower() == "none" and word not in self.options.na for word in words):
            return True  # None is usually a setting.
        if sum(counts[word] for word in parsed if _BRACKETED.fullmatch(word)) >= len(numbers):
            return True
        # A word that stands once among numbers is a slip. Labels such as 01 and 1 must not merge.
        return all(counts[word] > 1 for word in others) if others else n_distinct < len(parsed)

    @staticmethod
    def _units(values: Array, codes: Array, parsed: dict[str, Quantity | None]) -> dict[str, str]:
        """Each unit in a column, with a cell that has it. Zero needs none."""
        units = {n.unit: word for word, n in reversed(parsed.items()) if n and (n.unit or n.value)}
        if np.any((codes == 0) & (values != 0) & ~np.isnan(values)):
            units.setdefault("", "")
        if units.keys() & set("$€£¥₹"):  # Accountants give the currency in some rows only.
            units.pop("", None)
        return units

    def _check_numbers(self, name: str, values: Array, parsed: dict[str, Quantity | None]) -> None:
        """Refuse a column of numbers that has anything else, or several units."""
        as_labels = f"pass --categorical {name!r}."
        others = [word for word, number in parsed.items() if number is None]
        if others:
            word = others[0]
            if is_number(word):
                problem = (
                    "and the file does not show which is its decimal mark. Pass --decimal , or "
                    f"--decimal . If the values are labels, {as_labels}"
                )
            elif DATE.fullmatch(word):
                problem = f"which is a date or time. Pass --exclude {name!r}, or {as_labels}"
            elif np.isnan(values).all():
                problem = f"which is no plain number. Pass --exclude {name!r}, or {as_labels}"
            else:
                problem = (
                    f"among numbers. Correct it, pass --na {word[:60]!r} if it marks a missing "
                    f"value, or {as_labels}"
                )
            raise self._error(name, word, problem)
        units = self._units(values, self.coded(name)[1], parsed)
        if len(units) > 1:
            counts = Counter(number.unit for number in parsed.values() if number)
            unit, *_, other = sorted(units, key=lambda unit: (unit == "", counts[unit]))
            among = f"values in {other}" if other else "values with no unit"
            problem = f"among {among}. Convert them to one unit, or {as_labels}"
            raise self._error(name, units[unit], problem)
        if any(units):
            self.note(f"The values of {name!r} are read as numbers, in {next(iter(units))}.")
        if any(re.fullmatch(r"\W?\([^,]+\)|.+-", word) for word in parsed):
            self.note(f"In {name!r}, numbers such as (1.5) or 1.5- are read as negative.")

    def _levels(self, name: str, is_input: bool) -> Array:
        """The categories of a column that the user has said nothing about."""
        values = self._categories(name, self.gap_words)
        levels = set(values.tolist()) - {None}
        for word in sorted(level for level in levels if re.fullmatch("#?N/?A|NaN|nan", level)):
            if not is_input:
                raise self._error(
                    name,
                    word,
                    f"which may be a class or a missing value. Pass --na {word!r} or "
                    f"--categorical {name!r}.",
                )
            self.note(f"In {name!r}, {word} is a category. If it is missing, pass --na {word!r}.")
        for word in sorted(self.gap_words.intersection(self.columns[name].words)):
            self.note(
                f"In {name!r}, {word} is read as missing, as elsewhere in the file. If it is a "
                f"category, pass --categorical {name!r}."
            )
        if any(map(is_number, levels)):
            self.note(f"The values of {name!r} count as categories: {first_few(sorted(levels))}.")
        spellings: dict[str, str] = {}
        for level in sorted(levels):
            alike = spellings.setdefault(unicodedata.normalize("NFKC", level).casefold(), level)
            if alike != level:
                self.note(f"In {name!r}, {alike!r} and {level!r} count as different categories.")
                break
        return values

    def _categories(self, name: str, gap_words: set[str]) -> Array:
        if self.columns[name].is_numeric:
            words, codes = np.unique(np.array(self.texts(name), dtype=object), return_inverse=True)
        else:
            words, codes = self.coded(name)  # type: ignore[assignment]
        gaps = {"", *gap_words, *map(str.strip, self.options.na)}
        if all(word.lower() in ("true", "false") for word in set(words) - gaps):
            words = np.array([word if word in gaps else word.lower() for word in words], object)
        return np.array([None if word in gaps else word for word in words], dtype=object)[codes]

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)


def _parse(word: str, mark: str | None) -> Quantity | None:
    """With no known decimal mark, a number must be the same under both."""
    if mark is not None:
        return parse_number(word, mark)
    number = parse_number(word, ".")
    return number if repr(number) == repr(parse_number(word, ",")) else None


def _as_key(cell: str) -> Any:
    if cell.isdecimal():
        return int(cell)  # A float would round a long one.
    try:
        number = float(cell)
    except ValueError:
        return cell or None
    if np.isnan(number):
        return None
    return int(number) if number.is_integer() else number


def as_keys(cells: Sequence[str]) -> list[Any]:
    """Labels of rows, in which "7", "007" and "7.0" are one, and a blank is None."""
    return list(map(_as_key, cells))
