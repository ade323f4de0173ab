"""Read a file of any kind into a sheet."""

import codecs
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ...core import lazy
from ._arrow import NULLS, CleanText, NotClean
from ._binary import parquet_columns, workbook_rows
from ._cells import decimal_marks, is_numeric
from ._grid import Row, decode, is_blank, text_rows, unpacked, width_of
from ._layout import HEAD, find_layout, header_names, left_out_note, runs_of, sampled
from ._sheet import ReadOptions, Sheet, cell_reader

# A judgement: a smaller file is read in the time that it takes to load pyarrow.
LARGE_FILE = 2**20
# Judgements: rows enough to show the decimal mark, and that a sum is no chance.
_SAMPLED_ROWS, _FEWEST_SUMMED = 200, 8
_UNNAMED = re.compile(r"(Unnamed: \d+(\.\d+)?)?")
_FLOAT = re.compile(r" *-?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)? *", re.ASCII)


class _Table:
    """The runs among a file's rows, and the names of their columns."""

    def __init__(self, rows: list[Row], path: Path, options: ReadOptions, delimiter: str) -> None:
        self.path, self.options, self.delimiter = path, options, delimiter
        no_runs = ValueError(f"{path} holds no runs. It needs a header and one row a run.")
        if len(rows) < 2:
            raise no_runs
        self.layout = find_layout(rows, options.expected)
        self.body, self.notes = runs_of(rows, self.layout, path)
        if not self.body:
            raise no_runs
        length = Counter(len(cells) for _, cells in self.body[:HEAD]).most_common(1)[0][0]
        if self.layout.header is not None:
            self.names = header_names(rows, self.layout, length, delimiter)
            if len(self.names) == length - 1 and any(
                not is_blank(cells[-1]) for _, cells in self.body[:HEAD]
            ):  # R's row names
                self.names.insert(0, "")
        elif options.name_columns is None:
            raise ValueError(f"{path} has no header. Put a row of column names above the runs.")
        else:
            self.names = list(options.name_columns(max(map(width_of, sampled(self.body)))))
        n_named = width_of(self.names)
        for line, cells in self.body:
            if len(cells) < n_named or (len(cells) > len(self.names) < width_of(cells)):
                raise ValueError(
                    f"Line {line} of {path} has {len(cells)} cell(s), and the header has "
                    f"{len(self.names)}. Complete or remove the line, and put quotes around cells "
                    "that hold the delimiter."
                )

    @lazy
    def marks(self) -> set[str]:
        """The decimal marks that the first rows show, or else any rows."""
        later = (cells for _, cells in self.body[:: 1 + len(self.body) // _SAMPLED_ROWS])
        first = (cells for _, cells in self.body[: _SAMPLED_ROWS // 4])
        found = (decimal_marks(cell for cells in rows for cell in cells) for rows in (first, later))
        return next(filter(None, found), set())

    def sheet(self, columns: Sequence[Any], lines: Sequence[int]) -> Sheet:
        reader = cell_reader(self.path, lines, self.options)
        reader = replace(reader, marks=self.marks, dots_may_group=self.delimiter == ";")
        sheet = Sheet(self.path, {}, reader, self.notes)
        for number, (name, cells) in enumerate(zip(self.names, columns, strict=False)):
            _add_column(sheet, number, name, cells)
        return sheet

    def whole(self) -> Sheet:
        columns = [
            [cells[j] if j < len(cells) else "" for _, cells in self.body]
            for j in range(len(self.names))
        ]
        return self.sheet(columns, [line for line, _ in self.body])


def _add_column(sheet: Sheet, number: int, name: str, cells: Any) -> None:
    if name in sheet.cells:
        raise ValueError(f"{sheet.path} has two columns named {name!r}. Rename or remove one.")
    if not _UNNAMED.fullmatch(name):
        sheet.cells[name] = cells
    elif not all(map(is_blank, cells)):
        is_index = not sheet.cells and all(re.fullmatch(r"[^.,]*", str(cell)) for cell in cells)
        if not is_index:
            raise ValueError(
                f"Column {number + 1} of {sheet.path} has values and no name. Name it or remove it."
            )
        sheet.row_labels = cells
        sheet.notes.append(
            f"The unnamed first column of {sheet.path.name} is taken for row labels and left out."
        )


def _carefully(path: Path, options: ReadOptions) -> Sheet:
    rows, delimiter = text_rows(decode(path.read_bytes(), path, options.encoding), path)
    rows, delimiter = unpacked(rows) or (rows, delimiter)
    return _Table(rows, path, options, delimiter).whole()


class _Lines(Sequence[int]):
    """The runs' line numbers, which only a message needs."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._read = partial(_carefully, path, options)

    @lazy
    def _numbers(self) -> Sequence[int]:
        return self._read().reader.lines

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, row: Any) -> Any:
        return self._numbers[row]


def _quickly(path: Path, options: ReadOptions) -> Sheet:
    """The careful reader takes the first lines, and pyarrow the runs. Raises `NotClean`."""
    with path.open("rb") as file:
        lines = list(islice(file, 2 * HEAD))
        is_whole = not file.read(1)
    head = b"".join(lines)
    try:
        if options.encoding or b"\0" in head or head.count(b"\r") != head.count(b"\r\n"):
            raise NotClean
        rows, delimiter = text_rows(head.decode("utf-8-sig"), path)
        table = _Table(rows, path, options, delimiter)
    except ValueError:
        raise NotClean from None
    marks, body = options.decimal or table.marks, [cells for _, cells in table.body]
    other_mark = "." if "," in marks else ","

    def holds_numbers(j: int) -> bool:
        cells = (cells[j] for cells in body[: _SAMPLED_ROWS // 4])
        plain = all(c in NULLS or (_FLOAT.fullmatch(c) and other_mark not in c) for c in cells)
        return plain and j in table.layout.numeric and not _UNNAMED.fullmatch(table.names[j])

    is_regular = len(body) == len(rows) - table.layout.start and (is_whole or len(rows) > HEAD)
    if not is_regular or len(marks) > 1 or {len(cells) for cells in body} != {len(table.names)}:
        raise NotClean
    is_number = {j: holds_numbers(j) for j in range(len(table.names))}
    # Without such a column, a repeated header would pass for a run.
    if not any(n and not is_numeric(table.names[j]) for j, n in is_number.items()):
        raise NotClean
    offset = sum(map(len, lines[: table.body[0][0] - 1])) or head.startswith(codecs.BOM_UTF8) * 3
    text = CleanText(path, offset, delimiter, next(iter(marks), None), len(table.names))
    sheet = table.sheet(list(text.columns(is_number).values()), _Lines(path, options))
    places = {name: j for j, name in enumerate(table.names)}
    sheet.reread = lambda name: text.columns({places[name]: False})[places[name]]
    return sheet


def _row_of_sums(sheet: Sheet) -> int | None:
    """One of the last three rows, each number of which is the sum of those above it."""
    n_rows = sheet.n_rows
    counts = dict.fromkeys(range(max(n_rows - 3, _FEWEST_SUMMED), n_rows), 0)
    for name, cells in sheet.cells.items():
        if not any(is_numeric(cells[row]) or isinstance(cells[row], np.number) for row in counts):
            continue
        try:
            values = replace(sheet, notes=[]).column(name)
        except ValueError:
            return None
        for row in [
            row for row in counts if values.dtype.kind in "iuf" and np.isfinite(values[row])
        ]:
            above = np.where(np.isfinite(values[:row]), values[:row], 0.0)
            if abs(values[row] - above.sum()) <= 2e-3 * abs(values[row]):
                counts[row] += bool(np.count_nonzero(above) >= _FEWEST_SUMMED)
            elif (np.diff(values[: row + 1]) != 1).any():
                del counts[row]
    # One sum may be chance, unless the row holds nothing else.
    for row, n_sums in counts.items():
        n_filled = sum(
            not is_blank(cells[row]) and cells[row] == cells[row] for cells in sheet.cells.values()
        )
        if n_sums >= min(2, max(n_filled, 1)):
            return row
    return None


def _read(path: Path, options: ReadOptions, large: int) -> Sheet:
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"PAR1":
        columns = parquet_columns(path)
        n_rows = len(next(iter(columns.values()), ()))
        return Sheet(path, columns, cell_reader(path, range(1, n_rows + 1), options))
    if start == b"\xd0\xcf\x11\xe0":
        raise ValueError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if start == b"PK\x03\x04":
        rows = workbook_rows(path, options.sheet)
        rows, delimiter = unpacked(rows) or (rows, "")
        return _Table(rows, path, options, delimiter).whole()
    if path.stat().st_size >= large and find_spec("pyarrow"):
        with suppress(NotClean):
            return _quickly(path, options)
    return _carefully(path, options)


def read_sheet(path: Path, options: ReadOptions, large: int = LARGE_FILE) -> Sheet:
    """Read delimited text, xlsx or Parquet. The first bytes say which, not the name."""
    sheet = _read(path, options, large)
    if (row := _row_of_sums(sheet)) is not None:
        sheet = _read(path, options, large=2**63) if sheet.reread else sheet
        lines = sheet.reader.lines[row : sheet.n_rows]
        sheet.notes.append(left_out_note(lines, path, "sums of the lines above"))
        sheet.cells = {name: cells[:row] for name, cells in sheet.cells.items()}
        sheet.row_labels = None if sheet.row_labels is None else sheet.row_labels[:row]
    return sheet
