"""Read a program's outputs, which are numbers only or labelled numbers. Nothing else is read."""

import json
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ..core import first_few
from ..files import ReadOptions, read_sheet

# Fortran writes 1.0D+03, drops the letter from 1.0-100, and puts stars for what does not fit.
_NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[ed]([+-]?\d+)|(?<=\d{3})([+-]\d{3}))?|[+-]?(?:nan|inf|infinity)",
    re.IGNORECASE,
)
_MISSING = re.compile(r"na|null|none|\*+", re.IGNORECASE)
_COLOUR = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")
# What NumPy and PyTorch print around their numbers.
_TYPES = re.compile(r"\b(?:np\.\w+|array|tensor)(?=\()|,\s*dtype=[\w.]+")
# R starts each line of a vector with the position of its first number.
_POSITION = re.compile(r"\[(\d+)\]\s+(?=[^\s\[])")
_MATRIX_LABEL = re.compile(r"\[(?:\d+,|,\d+)\]")
# A label with one of these words is a message. An error that is measured is no whole number.
_MESSAGE = re.compile(r"\b(?:errors?|warn|warnings?|fatal|failed|exception|aborted)\b", re.I)
_MEASURED_ERROR = re.compile(
    r"""(?:(?i:error)\s*=|error["']?\s*:)[\s(+-]*(?:\d*\.|\d+[eE])|\.\S+\s+error$"""
)
_PAIR = re.compile(
    r"""(?:"(?P<double>[^"]+)"|'(?P<single>[^']+)'|(?P<plain>[^\s\d,;:="'][^;:="]*?))
    \s*[:=]\s*\(?(?P<value>[^\s,;()]+)\)?
    (?:\s+[^\s\d,;:=+.-][^\s,;:=]*(?=\s*(?:[,;]|$)|\s+[^\s:=]))?  # A unit may follow.
    [\s,;]*""",
    re.VERBOSE,
)


class Printed(NamedTuple):
    """A run's outputs, with their names if it gave any, and the text that they were read from."""

    values: list[float]
    names: list[str] | None
    text: str


def quoted(text: str) -> str:
    return repr(text if len(text) <= 200 else f"{text[:200]}...")


def _plain_lines(lines: Iterable[str]) -> Iterator[str]:
    return filter(None, (_COLOUR.sub("", line).strip() for line in lines))


def lines_from_the_end(path: Path) -> Iterator[str]:
    """The lines that are not blank, with the last first. A log may be far larger than memory."""
    with path.open("rb", buffering=0) as file:
        start, size, rest = os.fstat(file.fileno()).st_size, 2**12, b""
        while start:
            size = min(size, start)
            start = file.seek(start - size)
            lines = (file.read(size) + rest).splitlines()
            rest = lines.pop(0) if start else b""
            yield from _plain_lines(line.decode("utf-8-sig", "replace") for line in reversed(lines))
            size = min(4 * size, 2**24)


def _number(text: str) -> float | None:
    found = _NUMBER.fullmatch(text)
    if found is None:
        return float("nan") if _MISSING.fullmatch(text) else None
    return float(f"{found[1]}e{found[2] or found[3] or 0}" if found[1] else text)


def _without_position(line: str) -> str:
    found = _POSITION.match(line)
    return line[found.end() :].strip('"') if found else line


def _numbers(line: str) -> list[float]:
    """Those of a line that holds nothing else but brackets and separators."""
    words = re.findall(r'[^\s,;\[\](){}"]+', _TYPES.sub("", _without_position(line)))
    values = [value for value in map(_number, words) if value is not None]
    return values if len(values) == len(words) and not _MATRIX_LABEL.match(line) else []


def _pairs(line: str) -> list[tuple[str, float]]:
    """Those of a line of `label=value` or `label: value`, or the one of `value label`."""
    text = _TYPES.sub("", _without_position(line))
    words = text.split()
    if len(words) == 2 and re.fullmatch(r"[^\W\d][^,;:=]*", words[1]) and _number(words[1]) is None:
        value = _number(words[0])
        if value is not None:
            return [(words[1], value)]
    text = text.removeprefix("{").removesuffix("}").strip()
    pairs, start = [], 0
    while start < len(text):
        found = _PAIR.match(text, start)
        value = None if found is None else _number(found["value"])
        if found is None or value is None:
            return []
        pairs.append((found["double"] or found["single"] or found["plain"], value))
        start = found.end()
    return pairs


def _is_message(line: str) -> bool:
    return _MESSAGE.search(_MEASURED_ERROR.sub("", _TYPES.sub("", line))) is not None


def _strictly(lines: Sequence[str]) -> Printed:
    """Every line holds only numbers, or every line holds only labelled numbers."""
    text = "\n".join(lines)
    numbers = list(map(_numbers, lines))
    if lines and all(numbers):
        return Printed([value for line in numbers for value in line], None, text)
    pairs = [_pairs(line) for line in lines if line not in ("{", "}")]
    if not (pairs and all(pairs)):
        raise ValueError(f"{quoted(text)} is neither numbers only nor labelled numbers")
    if any(map(_is_message, lines)):
        raise ValueError(f"{quoted(text)} reads as a message, not as a result")
    names, values = zip(*(pair for line in pairs for pair in line), strict=True)
    if len(set(names)) < len(names):
        raise ValueError(f"{quoted(text)} has a label twice")
    return Printed(list(values), list(names), text)


def _n_unopened(line: str) -> int:
    return sum(map(line.count, "])}")) - sum(map(line.count, "[({"))


def _continues_a_vector(line: str) -> bool:
    found = _POSITION.match(line)
    return found is not None and int(found[1]) > 1


def _last_result(backwards: Iterator[str]) -> list[str]:
    """The last line, and those before it that belong to the same result."""
    lines = [next(backwards, "")]
    n_unopened = _n_unopened(lines[0])
    while n_unopened > 0 or _continues_a_vector(lines[-1]):
        line = next(backwards, None)
        if line is None:
            raise ValueError(f"{quoted(lines[0])} is the end of a list that has no start")
        lines.append(line)
        n_unopened += _n_unopened(line)
    # "elapsed=0.53" and "0.53 seconds" look like results, and must not hide the one above them.
    labels = {label for label, _ in _pairs(lines[0])}
    is_whole = len(lines) > 1 or lines[0].startswith("{") or lines[0].count("=") > 1
    if labels and not is_whole:
        for line in backwards:
            above = {label for label, _ in _pairs(line)}
            if above & labels or _is_message(line) or not (above or _numbers(line)):
                break
            lines.append(line)
            labels |= above
            if not above:
                break
    return lines[::-1]


def read_last_result(path: Path, last_line_only: bool = False) -> Printed:
    """The result at the end of all that a program has printed. Raises `ValueError`."""
    lines = _last_result(lines_from_the_end(path))
    result = _strictly(lines)
    return _strictly(lines[-1:]) if last_line_only and _pairs(lines[-1]) else result


def _last_row(path: Path, wanted: Sequence[str] | None) -> Printed:
    """These columns of a table, or else all columns of a table of one row."""
    sheet = read_sheet(path, ReadOptions(expected=wanted or ()))
    names = list(wanted or sheet.names)
    columns = [sheet.column(name) for name in sheet.find(names, "the command", patterns=False)]
    if len(columns) != len(names) or any(c.dtype.kind not in "biuf" or not c.size for c in columns):
        raise ValueError(f"{first_few(names)} are not columns of numbers")
    values = [float(column[-1]) for column in columns]
    return Printed(values, names, ", ".join(map("{}={}".format, names, values)))


def read_whole_file(path: Path) -> Printed:
    """The result in a file that holds nothing else, comments aside. Raises `ValueError`."""
    lines = list(lines_from_the_end(path))[::-1]
    if len(lines) == 2 and _numbers(lines[1]) and not (_numbers(lines[0]) or _pairs(lines[0])):
        with suppress(ValueError):
            row = _last_row(path, None)
            is_name = len(lines[0].lstrip("#").split()) == 1  # A sentence is none.
            if len(row.values) > 1 or (is_name and not _is_message("=".join(lines))):
                return row
    return _strictly([line for line in lines if not line.startswith("#")])


def _value_of(name: str, line: str) -> float | None:
    """The number that a line labels so. A log's prefix, such as "INFO:", may come first."""
    for text in (line, line.partition(": ")[2]):
        pairs = dict(_pairs(text))
        if name in pairs:
            return pairs[name]
    found = re.fullmatch(rf'"?{re.escape(name)}"?(?:\s*([:=])\s*|[\s,;]+)(.*)', line)
    if found is None:
        return None
    value = _number(found[2])
    if value is None and found[1]:
        raise ValueError(f"{quoted(line)} gives no number for {name!r}")
    return value


def read_named(path: Path, names: Sequence[str]) -> Printed:
    """The last number under each of these labels, or the last row of these columns."""
    found: dict[str, float] = {}
    last_line, header = "", None
    for line in lines_from_the_end(path):
        last_line = last_line or line
        for name in names:
            if name in line and name not in found:
                value = _value_of(name, line)
                if value is not None:
                    found[name] = value
        if len(found) == len(names):
            return Printed([found[name] for name in names], list(names), line)
        if all(name in line for name in names):
            header = line
    if header is not None and header.startswith("{"):
        with suppress(ValueError, KeyError, TypeError):  # JSON, with words or lists beside them
            record = json.loads(header)
            return Printed([float(record[name]) for name in names], list(names), header)
    problem = ""
    if header is not None:
        try:
            return _last_row(path, names)
        except ValueError as error:
            problem = f" ({error})"
    lacking = first_few(name for name in names if name not in found)
    raise ValueError(
        f"there is no number for {lacking} in the text that ends with {quoted(last_line)}{problem}"
    )
