"""A file's table, whose columns are handed out by name as numbers, dates or categories."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from ..core import Array, first_few
from ._cells import (
    DATE,
    MISSING_WORD,
    UnclearDateError,
    as_key,
    clean_text,
    decimal_marks,
    folded,
    is_number,
    matching,
    means_missing,
    parse_number,
    read_dates,
)
from ._formats import UNREADABLE

#: So many different values, if they repeat, may be a factor's levels. More are measurements.
FEW_LEVELS = 10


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
class Cells:
    """A column held compactly: plain numbers as floats, and each other text once.

    Each cell is a number, or has NaN and a code among the `words`. Code 0 is the empty word.
    `decimal` is the column's decimal mark, if that is known. Until it is, only whole numbers are
    plain. Unless the column `is_numeric`, all its cells are kept as words.
    """

    is_numeric: bool
    decimal: str | None = None
    words: dict[str, int] = field(default_factory=lambda: {"": 0})
    #: These have one array for each block of rows.
    numbers: list[Array] = field(default_factory=list)
    codes: list[Array] = field(default_factory=list)

    def parse(self, text: Any) -> tuple[Array, Any]:
        """The plain numbers of an Arrow column, and its other cells or None."""
        import pyarrow as pa
        import pyarrow.compute as pc

        if not self.is_numeric:
            return np.broadcast_to(np.nan, len(text)), text
        digits = text
        if self.decimal == ",":
            digits = pc.replace_substring(pc.replace_substring(text, ".", "_"), ",", ".")
        try:
            numbers = digits.cast("float64" if self.decimal else "int64")
            values = numbers.to_numpy().astype(float, copy=False)
            if np.count_nonzero(np.isnan(values)) == text.null_count:
                return values, None
        except pa.ArrowInvalid:
            pass
        digits = pc.ascii_trim_whitespace(digits)
        plain = r"(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?" if self.decimal else r"\d+"
        is_plain = pc.match_substring_regex(digits, f"^[+-]?{plain}$")
        values = pc.if_else(is_plain, digits, None).cast("float64").to_numpy()
        return values, pc.if_else(is_plain, None, text)

    def add(self, numbers: Array, words: Any = None) -> None:
        """Append rows, as `parse` gives them."""
        self.numbers.append(numbers)
        if words is None:
            self.codes.append(np.broadcast_to(np.int32(0), len(numbers)))
            return
        coded = words.fill_null("").combine_chunks().dictionary_encode()
        known = [self.words.setdefault(w, len(self.words)) for w in coded.dictionary.to_pylist()]
        self.codes.append(np.array(known, dtype=np.int32)[coded.indices.to_numpy()])

    def all_numbers(self) -> Array:
        """The plain numbers of all rows, with NaN for the other cells."""
        if len(self.numbers) > 1:
            self.numbers = [np.concatenate(self.numbers)]
        return self.numbers[0]

    def keys(self) -> Array:
        """Each cell as a row's label, as `as_key` reads it."""
        labels = np.array([as_key(clean_text(word)) for word in self.words], dtype=object)
        keys = labels[np.concatenate(self.codes)]
        numbers = self.all_numbers().astype(float)
        is_whole = (np.abs(numbers) < 2**63) & (numbers == np.floor(numbers))
        is_fraction = ~np.isnan(numbers) & ~is_whole
        keys[is_whole] = numbers[is_whole].astype(np.int64)
        keys[is_fraction] = numbers[is_fraction]
        return keys


class _ParsedColumn:
    """The numbers in a column that has other cells than plain numbers.

    Attributes: `values`, with NaN where there is no number; `counts` of the words; `quantities`,
    the words that hold a number; and `others`, those that are neither numbers nor missing values.
    """

    def __init__(self, sheet: "Sheet", name: str) -> None:
        cells, (words, codes) = sheet.columns[name], sheet.coded(name)
        plain = cells.all_numbers()[sheet.rows]
        counts = np.bincount(codes, minlength=len(words))
        self.counts = dict(zip(words, counts.tolist(), strict=True))
        markers = {word.strip().lower() for word in sheet.options.na}
        used = [words[code] for code in np.flatnonzero(counts)]
        used = [word for word in used if not means_missing(word) and word.lower() not in markers]
        marks = decimal_marks(used) if cells.decimal is None else {cells.decimal}
        mark = marks.pop() if len(marks) == 1 else None
        parsed = {word: parse_number(word, mark) for word in used}
        self.quantities = {word: number for word, number in parsed.items() if number}
        self.others = [word for word, number in parsed.items() if number is None]
        by_code = np.array([(parsed.get(word) or (np.nan,))[0] for word in words])
        self.values = _without_markers(np.where(codes > 0, by_code[codes], plain), sheet.options)
        self._has_plain = np.any((codes == 0) & (self.values != 0) & ~np.isnan(self.values))
        self._lacks_mark = cells.decimal is None
        self._markers = sheet.options.na

    def units(self) -> dict[str, str]:
        """Each unit in the column, with the first cell that has it. Zero needs none."""
        units = {q.unit: word for word, q in reversed(self.quantities.items()) if q.unit or q.value}
        if self._has_plain:
            units.setdefault("", "")
        if units.keys() & set("$€£¥₹"):  # Accountants give the currency in some rows only.
            units.pop("", None)
        return units

    def is_factor(self, is_input: bool) -> bool:
        """Whether the cells are levels, and not measurements among which a word has strayed."""
        others, counts = self.others, self.counts
        numbers = self.values[~np.isnan(self.values)]
        n_distinct, n_others = len(np.unique(numbers)), sum(counts[word] for word in others)
        n_words = len(others) + len(self.quantities)
        if not len(numbers) and not others:  # Words such as "-" and "?" may be levels.
            return len(counts) > 2 or not all(map(MISSING_WORD.fullmatch, counts))
        if others and all(map(is_number, others)) and self._lacks_mark:
            return False
        if n_others > len(numbers) and (n_distinct <= FEW_LEVELS or len(others) > n_distinct):
            if self._are_measurements(n_others):
                return False
            # Beside numbers, a single word in an output marks a failure.
            return is_input or not len(numbers) or len(others) > 1
        is_few = max(n_distinct + len(others), n_words) <= FEW_LEVELS
        units = self.units()
        if len(units) > 1 and not others:  # These are labels such as 1a and 1b, or two currencies.
            are_repeated = is_input and 2 * (n_words + n_distinct) <= len(self.values)
            return (is_few or are_repeated) and not re.search("[%$€£¥₹]", "".join(units))
        if not (is_input and is_few):
            return False
        if any(word.lower() == "none" and word not in self._markers for word in counts):
            return True  # None is usually a setting.
        # Levels such as (64, 32) and the age group "65-" are no accountant's negative numbers.
        signed = [w for w in (*others, *self.quantities) if re.fullmatch(r"\(.*\)|.+-", w)]
        if sum(counts[word] for word in signed) >= len(numbers):
            return True
        # A word that stands once among numbers is a slip. Labels such as 01 and 1 must not merge.
        return all(counts[word] > 1 for word in others) if others else n_distinct < n_words

    def _are_measurements(self, n_others: int) -> bool:
        """Whether most words are dates, or start with a fraction as "1.5 ± 0.2" does."""
        fraction = re.compile(r"\W*\d+[.,]\d+(?![.,]?\d)")
        measured = [word for word in self.others if fraction.match(word) or DATE.fullmatch(word)]
        if 2 * len(measured) <= len(self.others) or 2 * len(self.others) <= n_others:
            return False
        return len(self.others) > FEW_LEVELS or bool(DATE.fullmatch(measured[0]))


def _without_markers(values: Array, options: ReadOptions) -> Array:
    """The numbers, with NaN for those that the user named as missing."""
    parsed = (parse_number(word, options.decimal or ".") for word in options.na)
    markers = np.array([marker.value for marker in parsed if marker and not marker.unit])
    if not len(markers) or values.dtype.kind == "b":
        return values
    with np.errstate(over="ignore"):  # A file of single precision has rounded the marker too.
        rounded = markers.astype(np.float32)
    is_marked = np.isin(values, [*markers, *rounded[np.isfinite(rounded)]])
    return np.where(is_marked, np.nan, values)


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
    #: Gives a column's text as an Arrow array. Only the first call reads the file again.
    read_text: Callable[[str], Any]
    #: The words with which this file marks missing values, even among other words.
    missing_words: set[str]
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

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def find(self, words: Iterable[str], purpose: str, *, patterns: bool = True) -> list[str]:
        """The columns that these names or patterns stand for."""
        found = []
        for word in words:
            names = matching(word, self.names, patterns=patterns)
            if not names:
                known = {folded(name): name for name in self.names}
                close = get_close_matches(folded(word), known, 1, 0.5)
                hint = f"It has {first_few(self.names, 10)}."
                if close:
                    hint = f"Did you mean {known[close[0]]!r}?"
                raise ValueError(
                    f"{self.path} has no column {word!r}, which {purpose} needs. {hint}"
                )
            found += names
        return list(dict.fromkeys(found))

    def coded(self, name: str) -> tuple[list[str], Array]:
        """A column's cells that are no plain numbers, and each row's place among them, or 0."""
        cells = self.columns[name]
        return list(map(clean_text, cells.words)), np.concatenate(cells.codes)[self.rows]

    def as_written(self, names: Sequence[str]) -> list[list[str]]:
        """The cells of several columns, exactly as they are written."""
        return [self.read_text(name).to_numpy()[self.rows].tolist() for name in names]

    def texts(self, name: str) -> list[str]:
        """A column's cells as text."""
        if self.columns[name].is_numeric:
            return list(map(clean_text, self.as_written([name])[0]))
        words, codes = self.coded(name)
        return [words[code] for code in codes.tolist()]

    def keys(self, name: str) -> list[Any]:
        """A column's cells as labels of the rows, as `as_key` reads them."""
        if np.any(self.columns[name].all_numbers() >= 2**53):  # A float has rounded these.
            return list(map(as_key, self.texts(name)))
        return self.columns[name].keys()[self.rows].tolist()

    def numbers(self, name: str) -> Array:
        """A column's numbers, with NaN for all else."""
        cells = self.columns[name]
        if len(cells.words) > 1:
            return _ParsedColumn(self, name).values
        return _without_markers(cells.all_numbers()[self.rows], self.options)

    def column(self, name: str, *, categorical: bool = False, is_input: bool = False) -> Array:
        """Numbers with NaN where one is missing, an input's dates with NaT, or text with None."""
        for word in self.columns[name].words:
            if word.startswith(UNREADABLE):
                raise self._error(name, word, "")
        if categorical:
            return self._categories(name, self.missing_words - {"NA"})
        if len(self.columns[name].words) == 1:
            return self.numbers(name)
        parsed = _ParsedColumn(self, name)
        if parsed.is_factor(is_input):
            return self._levels(name, is_input)
        if is_input and np.isnan(parsed.values).all() and any(map(DATE.fullmatch, parsed.others)):
            return self._dates(name, parsed.others)
        self._check_numbers(name, parsed)
        return parsed.values

    def _error(self, name: str, word: str, problem: str) -> ValueError:
        words, codes = self.coded(name)
        line = self.lines[[words[code] for code in codes.tolist()].index(word)]
        if word.startswith(UNREADABLE):
            return ValueError(f"On line {line} of {self.path}, column {name!r} holds {word[1:]}")
        shown = word if len(word) <= 60 else f"{word[:60]}..."
        return ValueError(f"Column {name!r} of {self.path} has {shown!r} on line {line}, {problem}")

    def _dates(self, name: str, filled: list[str]) -> Array:
        try:
            dates = read_dates(filled)
        except UnclearDateError as error:
            word, problem = error.args
            remedy = f"Write dates as 2024-01-31, or pass --exclude or --categorical {name!r}."
            raise self._error(name, word, f"{problem}. {remedy}") from None
        words, codes = self.coded(name)
        by_word = dict(zip(filled, dates, strict=True))
        return np.array([by_word.get(word) for word in words], dtype=dates.dtype)[codes]

    def _check_numbers(self, name: str, parsed: _ParsedColumn) -> None:
        """Refuse a column of numbers that has anything else, or several units."""
        as_labels = f"pass --categorical {name!r}."
        if parsed.others:
            word = parsed.others[0]
            if is_number(word):
                problem = (
                    "and the file does not show which is its decimal mark. Pass --decimal , or "
                    f"--decimal . If the values are labels, {as_labels}"
                )
            elif DATE.fullmatch(word):
                problem = f"which is a date or time. Pass --exclude {name!r}, or {as_labels}"
            elif np.isnan(parsed.values).all():
                problem = f"which is no plain number. Pass --exclude {name!r}, or {as_labels}"
            else:
                problem = (
                    f"among numbers. Correct it, pass --na {word[:60]!r} if it marks a missing "
                    f"value, or {as_labels}"
                )
            raise self._error(name, word, problem)
        units = parsed.units()
        if len(units) > 1:
            counts = Counter(number.unit for number in parsed.quantities.values())
            unit, *_, other = sorted(units, key=lambda unit: (unit == "", counts[unit]))
            among = f"values in {other}" if other else "values with no unit"
            problem = f"among {among}. Convert them to one unit, or {as_labels}"
            raise self._error(name, units[unit], problem)
        if any(units):
            self.note(f"The values of {name!r} are read as numbers, in {next(iter(units))}.")
        if any(re.fullmatch(r"\W?\([^,]+\)|.+-", word) for word in parsed.quantities):
            self.note(f"In {name!r}, numbers such as (1.5) or 1.5- are read as negative.")

    def _levels(self, name: str, is_input: bool) -> Array:
        """The categories of a column that the user has said nothing about."""
        values = self._categories(name, self.missing_words)
        levels = sorted(set(values.tolist()) - {None})
        for word in filter(re.compile("#?N/?A|NaN|nan").fullmatch, levels):
            if not is_input:
                remedy = f"Pass --na {word!r} or --categorical {name!r}."
                raise self._error(name, word, f"which may be a class or a missing value. {remedy}")
            self.note(f"In {name!r}, {word} is a category. If it is missing, pass --na {word!r}.")
        for word in sorted(self.missing_words.intersection(self.columns[name].words)):
            self.note(
                f"In {name!r}, {word} is read as missing, as elsewhere in the file. If it is a "
                f"category, pass --categorical {name!r}."
            )
        if any(map(is_number, levels)):
            self.note(f"The values of {name!r} count as categories: {first_few(levels)}.")
        spellings: dict[str, str] = {}
        for level in levels:
            alike = spellings.setdefault(folded(unicodedata.normalize("NFKC", level)), level)
            if alike != level:
                self.note(f"In {name!r}, {alike!r} and {level!r} count as different categories.")
                break
        return values

    def _categories(self, name: str, missing_words: set[str]) -> Array:
        words: Any
        if self.columns[name].is_numeric:
            words, codes = np.unique(np.array(self.texts(name), dtype=object), return_inverse=True)
        else:
            words, codes = self.coded(name)
        missing = {"", *missing_words, *map(str.strip, self.options.na)}
        levels = [None if word in missing else word for word in words]
        if all(level.lower() in ("true", "false") for level in filter(None, levels)):
            levels = [level and level.lower() for level in levels]
        return np.array(levels, dtype=object)[codes]
