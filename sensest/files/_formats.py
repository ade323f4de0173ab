"""Split a file into cells: delimited text by pyarrow, workbooks by openpyxl, and Parquet."""

import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np

from ..core import first_few, import_extra
from ._cells import count_matches, parse_number

#: A row's line number in the file, and its cells.
Row = tuple[int, list[str]]
#: The rows from which a table's layout is read: twice the longest preamble that is allowed.
HEAD_ROWS = 600
#: The delimiter of a single column, which no text holds.
NO_DELIMITER = "\x1f"
_BLOCK_CHARACTERS = 2**21
#: Starts the text of a cell that holds no value. The rest says why, and what to do.
UNREADABLE = "\0"


class BrokenQuotationError(Exception):
    """Its argument is the line on which the quotation starts."""


class Block(NamedTuple):
    """Rows of a file: those of the usual width as Arrow columns, and the `others` as lists."""

    lines: Any
    columns: list[Any]
    others: list[Row]

    def rows(self) -> list[Row]:
        """All rows in order, less the blank ones. A lone "" in quotes is a missing value."""
        regular = zip(*(column.to_pylist() for column in self.columns), strict=True)
        rows = [
            (int(line), [cell or "" for cell in cells])
            for line, cells in zip(self.lines, regular, strict=True)
            if cells == ("",) or any(cell and cell.strip() for cell in cells)
        ]
        return sorted(rows + self.others)


@dataclass
class Grid:
    """A file's cells as text: its first rows. This is all of a workbook."""

    head: list[Row]
    delimiter: str = ""
    #: Whether NA is a missing value among words too, where the file's quotes show that.
    na_is_missing: bool | None = None
    #: Whether an unfinished last line was left out.
    is_cut_off: bool = False

    def later_blocks(self) -> Iterator[Callable[[], Block]]:
        """A task for each block of rows below the head, which may run in another thread."""
        return iter(())


class TextGrid(Grid):
    """Delimited text, whose delimiter shows the `expected` names or numbers with these marks."""

    def __init__(self, open_file: Callable[[], TextIO], expected: Sequence[str], marks: str):
        self._open_file = open_file
        text = next(self._pieces(), "\n")
        self.delimiter = delimiter = _choose_delimiter(text, expected, marks)
        self.head = _head_rows(text, delimiter, strict=True)
        quoted = re.findall(rf'(?<![^\n{delimiter}])"(\w+)"[\n{delimiter}]', text)
        if quoted:  # R quotes all words, so a bare NA is none.
            self.na_is_missing = "NA" not in quoted

    def later_blocks(self) -> Iterator[Callable[[], Block]]:
        line, width = 1, usual_width(self.head)
        for text in self._pieces():
            if line > 1:
                yield partial(split, text, self.delimiter, width, line, strict=True)
            line += text.count("\n")

    def _pieces(self) -> Iterator[str]:
        """The first lines, and then the rest in long pieces, none of which ends inside quotes."""
        with self._open_file() as file:
            text = "".join(islice(file, HEAD_ROWS))
            may_be_appended_to = text.startswith("run_id,")
            while text:
                parts = [text, file.readline()]
                n_quotes = sum(part.count('"') for part in parts if '"' in part)
                while n_quotes % 2 and parts[-1]:
                    parts.append(file.readline())
                    n_quotes += parts[-1].count('"')
                text = "".join(parts).replace("\ufeff", "").rstrip("\x1a\0")
                if "\0" in text:
                    raise UnicodeError("Text holds no null character.")
                if may_be_appended_to and not text.endswith("\n") and _is_cut_off(text):
                    self.is_cut_off = True
                    text = text.rpartition("\n")[0]
                yield text if text.endswith("\n") else text + "\n"
                text = file.read(_BLOCK_CHARACTERS)


def split_single_cells(grid: Grid, expected: Sequence[str], marks: str) -> Grid:
    """Split rows that are each one cell, as when a spreadsheet did not see the delimiter."""
    first_cells = "".join(cells[0] for _, cells in grid.head)
    if any(len(cells) > 1 for _, cells in grid.head) or not re.search("[\t;,|]", first_cells):
        return grid
    rows = dict(grid.head)
    for task in grid.later_blocks():
        rows.update(task().rows())
    text = "".join(f"{rows.get(line, [''])[0]}\n" for line in range(1, max(rows) + 1))
    inner = TextGrid(partial(io.StringIO, text), expected, marks)
    return grid if inner.delimiter in (" ", NO_DELIMITER) else inner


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
        n_breaks = cell[0][:-1].count("\n")
        if n_breaks:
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


def _head_rows(text: str, delimiter: str, *, strict: bool = False) -> list[Row]:
    """Split the first lines, with headings such as "% load (kN)  span (m)" made to fit the rest."""
    lines = text.split("\n")
    rows = split(text, delimiter, 1 + lines[-2].count(delimiter), 1, strict=strict).rows()
    width = usual_width(rows)
    for place, (line, cells) in enumerate(rows):
        mark, rest = re.findall(r"\s*([#%]+\s+|)(.*)", lines[line - 1])[0]
        if delimiter == " ":
            may_be_heading = bool(mark) or len(cells) > width
        else:
            may_be_heading = bool(mark) and len(cells) == 1
        if not may_be_heading or '"' in rest or _is_bare_number(cells[-1], ".,"):
            continue
        far_apart = re.split(r"\s{2,}|\t", rest.strip())
        with_units = re.findall(r"\S+(?: (?:\(\S*\)|\[\S*\]))?", rest)
        for names in (far_apart, with_units):
            if len(names) == width:
                rows[place] = line, names
                break
    return rows


def _is_bare_number(cell: str, marks: str) -> bool:
    numbers = (parse_number(cell, mark) for mark in marks)
    return any(number and not number.unit for number in numbers)


def _choose_delimiter(text: str, expected: Sequence[str], marks: str) -> str:
    """The delimiter that shows the expected names, a header that fits, and the most numbers."""
    declared = re.match(r'"?sep=(.)"?\s*\n', text)
    if declared:
        return declared[1]

    def fit(delimiter: str) -> tuple[int, bool, int, int]:
        rows = _head_rows(text, delimiter)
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


def _workbook(path: Path, *, values: bool) -> Any:
    openpyxl = import_extra("openpyxl", "cli")
    with path.open("rb") as file:
        try:
            return openpyxl.load_workbook(file, data_only=values)
        except Exception as error:  # A damaged archive fails in many ways.
            raise ValueError(
                f"{path} is not a readable xlsx workbook ({error}). Save it again."
            ) from None


def _mark_formulas(page: Any, path: Path) -> None:
    """Libraries that write formulas store no value for them, or 0 for all."""
    if not any(value is None or value == 0 for row in page.values for value in row):
        return
    written = _workbook(path, values=False)[page.title]
    cells = [page[c.coordinate] for row in written.iter_rows() for c in row if c.data_type == "f"]
    never_computed = len(cells) > 1 and not any(cell.value for cell in cells)
    for cell in cells:
        if cell.data_type == "n" and (cell.value is None or never_computed):
            cell._value = (
                f"{UNREADABLE}a formula with no stored value. Open the workbook in a spreadsheet, "
                "recalculate and save it."
            )


def workbook_rows(path: Path, sheet: str | None) -> list[Row]:
    """The filled rows of a worksheet as text. Merged cells all hold the value that they show."""
    book = _workbook(path, values=True)
    filled = [page.title for page in book.worksheets if any(map(any, page.values))]
    if sheet is None and len(filled) < 2:
        sheet = (filled or book.sheetnames)[0]
    if sheet not in book.sheetnames:
        raise ValueError(f"{path} has the sheets {first_few(filled, 10)}. Choose one with --sheet.")
    page = book[sheet]
    _mark_formulas(page, path)
    grid = [["" if value is None else str(value) for value in row] for row in page.values]
    for merged in page.merged_cells.ranges:
        value = grid[merged.min_row - 1][merged.min_col - 1]
        # A title or a remark may be merged across the columns, and is still one cell.
        is_alone = sum(map(bool, grid[merged.min_row - 1])) == 1
        for row, column in merged.left if is_alone else merged.cells:
            grid[row - 1][column - 1] = value
    used = [j for j, cells in enumerate(zip(*grid, strict=True)) if any(cells)]
    rows = ((line, [cells[j] for j in used]) for line, cells in enumerate(grid, 1))
    return [(line, cells) for line, cells in rows if "".join(cells).strip()]


def _flat_column(column: Any) -> Any:
    """A column as numbers, booleans or text. A list of one value is that value."""
    import pyarrow as pa

    if pa.types.is_dictionary(column.type):
        return _flat_column(column.cast(column.type.value_type))
    if pa.types.is_nested(column.type):
        values = column.to_pylist()
        if all(isinstance(value, list) and len(value) == 1 for value in values):
            return _flat_column(pa.chunked_array([[value for (value,) in values]]))
        problem = "a list or a record. Make a column of each of its parts, or pass --exclude."
        return pa.chunked_array([[UNREADABLE + problem] * len(values)])
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return column
    if pa.types.is_boolean(column.type) and not column.null_count:
        return column
    try:
        return column.cast("string")
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return pa.chunked_array(
            [[v if v is None else str(v) for v in column.to_pylist()]], "string"
        )


def parquet_columns(path: Path) -> list[tuple[str, Any]]:
    """The names and columns, the index of a pandas frame first, as they would stand in a CSV."""
    import pyarrow as pa
    from pyarrow import parquet

    try:
        table = parquet.ParquetFile(path).read()
    except pa.ArrowException as error:
        raise ValueError(f"{path} is not readable as Parquet ({error}). Save it again.") from None
    columns = [
        ("" if name.startswith("__index_level_") else name, _flat_column(column))
        for name, column in zip(table.column_names, table.columns, strict=True)
    ]
    columns.sort(key=lambda column: column[0] != "")
    for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict):  # A range is stored as its ends.
            labels = range(index["start"], index["stop"], index["step"])
            if len(labels) == len(table):
                columns.insert(0, (str(index["name"] or ""), pa.chunked_array([labels])))
    return columns
