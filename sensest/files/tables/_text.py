"""Split delimited text into cells with pyarrow, a block of lines at a time."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple, TextIO

import numpy as np

from ._names import count_matches
from ._numbers import parse_number

#: A row's line number in the file, and its cells.
Row = tuple[int, list[str]]
#: The rows from which a table's layout is read: twice the longest preamble that is allowed.
HEAD_ROWS = 600
#: The delimiter of a single column, which no text holds.
NO_DELIMITER = "\x1f"
_BLOCK_CHARACTERS = 2**21
_NAME_AND_UNIT = re.compile(r"\S+(?: (?:\(\S*\)|\[\S*\]))?")


class BrokenQuotationError(Exception):
    """Its argument is the line on which the quotation starts."""


class Block(NamedTuple):
    """Rows of a file: those of the usual width as Arrow columns, and the `others` as lists."""

    lines: Any
    columns: list[Any]
    others: list[Row]

    def rows(self) -> list[Row]:
        """All rows in order, less the blank ones. A lone "" in quotes is a gap, and stays."""
        regular = zip(*(column.to_pylist() for column in self.columns), strict=True)
        rows = [
            (int(line), [cell or "" for cell in cells])
            for line, cells in zip(self.lines, regular, strict=True)
            if cells == ("",) or any(cell and cell.strip() for cell in cells)
        ]
        return sorted(rows + self.others)


def _without_padding(text: str, delimiter: str) -> str:
    """Remove the spaces that align columns or precede a quoted cell, which pyarrow would keep."""
    parts = text.split('"')
    if delimiter == " ":
        parts[::2] = (re.sub(" ?\n ?", "\n", re.sub("[ \t]+", " ", part)) for part in parts[::2])
    else:
        parts[::2] = (re.sub(f"(?<=[{delimiter}\n]) +$", "", part) for part in parts[::2])
    return '"'.join(parts).lstrip(" ")


def _quoted_line_breaks(text: str, delimiter: str) -> Iterator[tuple[range, bool]]:
    """The lines that continue each quoted cell, and whether the cell ends as one should."""
    line = position = 0
    for cell in re.finditer(rf'(?<![^\n{delimiter}])"(?:[^"]|"")*+(" *[\n{delimiter}])?', text):
        line += text.count("\n", position, cell.start())
        position = cell.start()
        if n_breaks := cell[0][:-1].count("\n"):
            yield range(line + 1, line + 1 + n_breaks), cell[1] is not None


def split(text: str, delimiter: str, width: int, first_line: int, *, strict: bool = False) -> Block:
    """Split whole lines. With `strict`, a stray quote that would swallow lines is refused."""
    import pyarrow as pa
    from pyarrow import csv

    if delimiter == " " or ('"' in text and ' "' in text):
        text = _without_padding(text, delimiter)
    ragged: list[Any] = []

    def set_aside(row: Any) -> str:
        ragged.append(row)
        return "skip"

    data, names = text.encode(), list(map(str, range(width)))
    table = csv.read_csv(
        pa.BufferReader(data),
        csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
        csv.ParseOptions(
            delimiter=delimiter, ignore_empty_lines=False, invalid_row_handler=set_aside
        ),
        csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()),
            null_values=[""],
            strings_can_be_null=True,
            quoted_strings_can_be_null=False,
            check_utf8=False,
        ),
    )
    n_rows = len(table) + len(ragged)
    continued: list[int] = []
    if '"' in text and n_rows < text.count("\n"):
        for further, is_closed in _quoted_line_breaks(text, delimiter):
            if strict and not is_closed:
                raise BrokenQuotationError(first_line + further[0] - 1)
            continued += further
    lines = first_line + np.setdiff1d(np.arange(n_rows + len(continued)), continued, True)[:n_rows]
    others = []
    for own_width in {row.actual_columns for row in ragged}:
        alike = [row for row in ragged if row.actual_columns == own_width]
        block = split("".join(f"{row.text}\n" for row in alike), delimiter, own_width, 0)
        own_lines = [lines[row.number - 1] for row in alike][: len(block.lines)]
        others += Block(own_lines, block.columns, []).rows()
    lines = np.delete(lines, [row.number - 1 for row in ragged])
    return Block(lines, table.columns, others)


def pieces(file: TextIO, notes: list[str]) -> Iterator[str]:
    """The first lines of a file, and then the rest in long pieces, none of which ends in quotes."""
    text = "".join(islice(file, HEAD_ROWS))
    is_appended_to = text.startswith("run_id,")
    while text:
        parts = [text, file.readline()]
        n_quotes = sum(part.count('"') for part in parts if '"' in part)
        while n_quotes % 2 and parts[-1]:
            parts.append(file.readline())
            n_quotes += parts[-1].count('"')
        text = "".join(parts).replace("\ufeff", "").rstrip("\x1a\0")
        if "\0" in text:
            raise UnicodeError("Text holds no null character.")
        if is_appended_to and not text.endswith("\n") and _is_cut_off(text):
            notes.append("The last line of {} seems cut off, and is left out.")
            text = text.rpartition("\n")[0]
        yield text if text.endswith("\n") else text + "\n"
        text = file.read(_BLOCK_CHARACTERS)


def _is_cut_off(text: str) -> bool:
    """Whether the last line lacks cells, or its last number has far fewer digits than others."""
    *others, last = (line.split(",") for line in text.split("\n")[-200:])
    if len(others) < 2:
        return False
    shortest = np.quantile([len(cells[-1]) for cells in others], 0.05)
    return len(last) < min(map(len, others)) or bool(len(last[-1]) < shortest - 2)


def usual_width(rows: Sequence[Row]) -> int:
    """The commonest number of cells in the later rows, which lie below any title."""
    widths = Counter(len(cells) for _, cells in rows[len(rows) // 2 :])
    return max(widths, key=lambda width: (widths[width], width), default=1)


def head_rows(text: str, delimiter: str, *, strict: bool = False) -> list[Row]:
    """Split the first lines, with headings such as "% load (kN)  span (m)" made to fit the rest."""
    lines = text.split("\n")
    rows = split(text, delimiter, 1 + lines[-2].count(delimiter), 1, strict=strict).rows()
    width = usual_width(rows)
    for place, (line, cells) in enumerate(rows):
        mark, rest = re.findall(r"\s*([#%]+\s+|)(.*)", lines[line - 1])[0]
        is_spaced = (delimiter == " " and len(cells) > width) or (mark and len(cells) == 1)
        if (is_spaced or (mark and delimiter == " ")) and not _is_bare_number(cells[-1], ".,"):
            ways = re.split(r"\s{2,}|\t", rest.strip()), _NAME_AND_UNIT.findall(rest)
            names = next((way for way in ways if len(way) == width and '"' not in rest), None)
            if names is not None:
                rows[place] = line, names
    return rows


def _is_bare_number(cell: str, marks: str) -> bool:
    numbers = (parse_number(cell, mark) for mark in marks)
    return any(number and not number.unit for number in numbers)


def choose_delimiter(text: str, expected: Sequence[str], marks: str) -> str:
    """The delimiter that shows the expected names, a header that fits, and the most numbers."""
    if declared := re.match(r'"?sep=(.)"?\s*\n', text):
        return declared[1]

    def fit(delimiter: str) -> tuple[int, bool, int, int]:
        rows = head_rows(text, delimiter)
        if not rows:
            return 0, False, 0, 0
        width = usual_width(rows)
        regular = [cells for _, cells in rows if len(cells) == width]
        numeric = [j for j, cell in enumerate(regular[-1][:50]) if _is_bare_number(cell, marks)]
        upper = regular[: 1 + len(regular) // 2]
        is_words = (not any(_is_bare_number(cells[j], marks) for j in numeric) for cells in upper)
        has_header = len(rows[0][1]) == width or (bool(numeric) and any(is_words))
        last = [cell for _, cells in rows[-20:] if len(cells) == width for cell in cells[:50]]
        return (
            max(count_matches(expected, cells) for cells in upper[:20]),
            width > 1 and has_header,
            sum(len(cell.strip()) for cell in last if _is_bare_number(cell, marks)),
            len(regular),
        )

    return max([*(d for d in "\t;,| " if d in text), NO_DELIMITER], key=fit)
