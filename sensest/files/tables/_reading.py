"""Read a file of any kind into a sheet."""

import io
import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from ...core import open_text
from ._binary import parquet_columns, workbook_rows
from ._cells import Cells
from ._layout import SheetLayout
from ._names import clean_text
from ._numbers import GAP, decimal_marks, looks_grouped
from ._sheet import FEW_LEVELS, ReadOptions, Sheet, as_keys
from ._summaries import summary_rows
from ._text import (
    HEAD_ROWS,
    NO_DELIMITER,
    Block,
    BrokenQuotationError,
    Row,
    choose_delimiter,
    head_rows,
    pieces,
    split,
    usual_width,
)

# So many different cells of a column are searched for its decimal mark.
_SAMPLED_CELLS = 30
# One thread decodes the text, and cannot feed more than so many that split it.
_THREADS = 3
_UNNAMED = re.compile(r"(Unnamed: \d+(\.\d+)?)?")


class _Grid:
    """A file's cells as text: the first rows, and `rest`, which gives a task for each block."""

    def __init__(self, head: list[Row], rest: Callable[[], Iterator[Callable[[], Block]]]) -> None:
        self.head, self.rest = head, rest
        self.delimiter = ""
        self.notes: list[str] = []
        #: Whether NA is a gap among words too, where the file's quotes show that.
        self.na_is_gap: bool | None = None


def _text_grid(open_file: Callable[[], TextIO], options: ReadOptions) -> _Grid:
    with open_file() as file:
        text = next(pieces(file, []), "\n")
    delimiter = choose_delimiter(text, options.expected, options.decimal or ".,")
    head = head_rows(text, delimiter, strict=True)
    width = usual_width(head)

    def rest() -> Iterator[Callable[[], Block]]:
        with open_file() as file:
            line = 1
            for text in pieces(file, grid.notes):
                if line > 1:
                    yield partial(split, text, delimiter, width, line, strict=True)
                line += text.count("\n")

    grid = _Grid(head, rest)
    grid.delimiter = delimiter
    quoted = re.findall(rf'(?<![^\n{delimiter}])"(\w+)"[\n{delimiter}]', text)
    if quoted:  # R quotes all words, so a bare NA is none.
        grid.na_is_gap = "NA" not in quoted
    return grid


def _unpacked(grid: _Grid, options: ReadOptions) -> _Grid:
    """Split rows that are each one cell, as when a spreadsheet did not see the delimiter."""
    if any(len(cells) > 1 for _, cells in grid.head):
        return grid
    rows = dict([*grid.head, *(row for task in grid.rest() for row in task().rows())])
    text = "".join(f"{rows.get(line, [''])[0]}\n" for line in range(1, max(rows, default=0) + 1))
    inner = _text_grid(partial(io.StringIO, text), options)
    return inner if inner.delimiter not in (" ", NO_DELIMITER) else grid


def _decimal_marks(runs: list[Row], layout: SheetLayout, grid: _Grid) -> list[str | None]:
    """Each column's decimal mark as its first cells show it, or else as the file's do."""
    columns = [list(dict.fromkeys(cells[j] for _, cells in runs)) for j in range(layout.width)]
    shown = [
        decimal_marks(c[:_SAMPLED_CELLS]) if j in layout.numeric else set()
        for j, c in enumerate(columns)
    ]
    for cells, own in zip(columns, shown, strict=True):
        # Between commas, a few levels such as "64,32" may be labels, and so show nothing.
        if grid.delimiter in ("", ",") and len(cells) <= min(len(runs) / 2, FEW_LEVELS):
            own.discard(",")
    in_file: set[str] = set().union(*shown)
    marks: list[str | None] = []
    for cells, own in zip(columns, shown, strict=True):
        found = own or in_file
        may_group = grid.delimiter == ";" or (grid.delimiter == "\t" and looks_grouped(cells))
        if not found and not may_group and any("." in c or decimal_marks([c]) for c in cells):
            found = {"."}
        marks.append(next(iter(found)) if len(found) == 1 else None)
    return marks


def _are_versions(levels: set[str]) -> bool:
    """Whether a few levels such as 3.1 and 3.10 would merge as numbers."""
    dotted = [level for level in levels if re.fullmatch(r"\d+\.\d+", level)]
    return len(levels) <= FEW_LEVELS and len(set(map(float, dotted))) < len(dotted)


def _blocks_of_runs(
    grid: _Grid, layout: SheetLayout, columns: list[Cells]
) -> Iterator[tuple[Block, list[tuple[Any, Any]]]]:
    """The runs in blocks, each with its parsed columns. Only an odd block is read row by row."""
    import pyarrow as pa

    def parsed(block: Block) -> list[tuple[Any, Any]]:
        return [cells.parse(text) for cells, text in zip(columns, block.columns, strict=True)]

    def of_runs(rows: list[Row]) -> tuple[Block, list[tuple[Any, Any]]]:
        runs = list(layout.runs(rows))
        texts = [[cells[j] or None for _, cells in runs] for j in range(layout.width)]
        lines = np.array([line for line, _ in runs], dtype=int)
        block = Block(lines, [pa.chunked_array([cells], pa.string()) for cells in texts], [])
        return block, parsed(block)

    def if_clean(task: Callable[[], Block]) -> tuple[Block, list[tuple[Any, Any]] | None]:
        block = task()
        if block.others or len(block.columns) != layout.width:
            return block, None
        parts = parsed(block)
        has_number = ~np.logical_and.reduce([np.isnan(numbers) for numbers, _ in parts])
        words = (parts[j][1] for j in layout.numeric if parts[j][1] is not None)
        names = set(layout.names or ())
        is_clean = has_number.all() and all(names.isdisjoint(w.unique().to_pylist()) for w in words)
        return block, parts if is_clean else None

    layout.restart()
    with ThreadPoolExecutor(_THREADS) as pool:
        started = (pool.submit(if_clean, task) for task in grid.rest())
        waiting = deque(islice(started, 2 * _THREADS))
        yield of_runs(grid.head)
        while waiting:
            waiting.extend(islice(started, 1))
            block, parts = waiting.popleft().result()
            yield (block, parts) if parts and layout.is_plain else of_runs(block.rows())


def _grid_sheet(grid: _Grid, path: Path, options: ReadOptions) -> Sheet:
    no_runs = ValueError(f"{path} holds no runs. It needs a header and one row a run.")
    if len(grid.head) < 2 and not (grid.head and options.name_columns):
        raise no_runs
    layout = SheetLayout(grid.head[:HEAD_ROWS], path, options.expected)
    first_runs = list(layout.runs(grid.head[:HEAD_ROWS]))
    if not first_runs:
        raise no_runs
    marks = _decimal_marks(first_runs, layout, grid)
    if layout.names is not None:
        names = layout.names
    elif options.name_columns is None:
        raise ValueError(f"{path} has no header. Put a row of column names above the runs.")
    elif marks == [","] and grid.delimiter == NO_DELIMITER and not options.decimal:
        raise ValueError(
            f"Line {first_runs[0][0]} of {path} may hold one number or two. Pass --decimal , or "
            "--decimal ."
        )
    else:
        n_columns = max(j + 1 for _, cells in first_runs for j, c in enumerate(cells) if c or not j)
        names = list(options.name_columns(n_columns))
    names = names + [""] * (layout.width - len(names))
    columns = []
    for j, mark in enumerate(marks):
        is_numeric = j in layout.numeric and not _are_versions({row[j] for _, row in first_runs})
        columns.append(Cells(is_numeric, options.decimal or mark))
    lines = []
    for block, parts in _blocks_of_runs(grid, layout, columns):
        lines.append(block.lines)
        for cells, part in zip(columns, parts, strict=True):
            cells.add(*part)

    def read_texts(places: list[int]) -> list[list[str]]:
        texts: list[list[str]] = [[] for _ in places]
        for block, _ in _blocks_of_runs(grid, layout, columns):
            for cells, j in zip(texts, places, strict=True):
                cells += block.columns[j].fill_null("").to_pylist()
        return texts

    sheet = _sheet(path, options, names, columns, np.concatenate(lines), read_texts)
    if "" in sheet.columns:
        sheet.note(f"The unnamed first column of {path.name} is taken for row labels and left out.")
    if grid.na_is_gap is not None:
        sheet.gap_words = (sheet.gap_words - {"NA"}) | ({"NA"} if grid.na_is_gap else set())
    for note in grid.notes:
        sheet.note(note.format(path.name))
    for reason in dict.fromkeys(layout.left_out.values()):
        _note_left_out(sheet, [n for n, why in layout.left_out.items() if why == reason], reason)
    return sheet


def _parquet_sheet(path: Path, options: ReadOptions) -> Sheet:
    named = parquet_columns(path)
    if not named or not len(named[0][1]):
        raise ValueError(f"{path} holds no runs. It needs one row a run.")
    columns = []
    for _, column in named:
        cells = Cells(column.type != "string", options.decimal or ".")
        cells.add(*((column.to_numpy(),) if cells.is_numeric else cells.parse(column)))
        columns.append(cells)

    def read_texts(places: list[int]) -> list[list[str]]:
        texts = (named[j][1].cast("string").fill_null("").to_pylist() for j in places)
        return [["" if text == "nan" else text for text in cells] for cells in texts]

    names, lines = [clean_text(name) for name, _ in named], np.arange(len(named[0][1])) + 1
    return _sheet(path, options, names, columns, lines, read_texts)


def _sheet(
    path: Path,
    options: ReadOptions,
    names: Sequence[str],
    columns: list[Cells],
    lines: Any,
    read_texts: Callable[[list[int]], list[list[str]]],
) -> Sheet:
    """Give the columns their names. One without a name must be empty, or label the rows."""
    if not set(options.expected).intersection(names):  # The header may be in another case.
        spellings = {word.casefold(): word for word in options.expected}
        folded = [name.casefold() for name in names]
        names = [
            spellings.get(key, name) if folded.count(key) == 1 else name
            for key, name in zip(folded, names, strict=True)
        ]
    places: dict[str, int] = {}
    for j, (name, cells) in enumerate(zip(names, columns, strict=True)):
        if _UNNAMED.fullmatch(name):
            has_numbers = not all(np.isnan(numbers).all() for numbers in cells.numbers)
            if not has_numbers and not "".join(cells.words).strip():
                continue
            name = ""
        if name in places and name:
            raise ValueError(f"{path} has two columns named {name!r}. Rename or remove one.")
        if not name and (any(places) or not _labels_rows(read_texts([j])[0])):
            raise ValueError(
                f"Column {j + 1} of {path} has values and no name. Name it or remove it."
            )
        places.setdefault(name, j)
    # The word that marks gaps among the numbers marks them among words too.
    gap_words = {clean_text(w) for cells in columns if cells.is_numeric for w in cells.words}
    return Sheet(
        path,
        options,
        {name: columns[j] for name, j in places.items()},
        lines,
        lambda wanted: read_texts([places[name] for name in wanted]),
        set(filter(GAP.fullmatch, gap_words - {""})),
    )


def _labels_rows(cells: list[str]) -> bool:
    """Whether cells are a frame's index: no fractions, and most of them different."""
    keys = as_keys(cells)
    is_counted = 2 * sum(isinstance(key, int) for key in keys) > len(keys)
    are_distinct = len(set(keys)) > (FEW_LEVELS if is_counted else len(keys) / 2)
    return not any(isinstance(k, float) for k in keys) and (
        are_distinct or len(set(keys)) == len(keys)
    )


def _note_left_out(sheet: Sheet, lines: Any, reason: str) -> None:
    first, last, name = min(lines), max(lines), sheet.path.name
    sheet.is_trimmed = True
    if first == last:
        sheet.note(f"Line {first} of {name} is left out, as {reason}.")
    else:
        sheet.note(
            f"{len(lines)} lines of {name}, from {first} to {last}, are left out, as {reason}."
        )


def _read(path: Path, options: ReadOptions) -> Sheet:
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"PAR1":
        return _parquet_sheet(path, options)
    if start == b"\xd0\xcf\x11\xe0":
        raise ValueError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if start == b"PK\x03\x04":
        grid = _Grid(workbook_rows(path, options.sheet), lambda: iter(()))
    else:
        grid = _text_grid(partial(open_text, path, options.encoding), options)
    return _grid_sheet(_unpacked(grid, options), path, options)


def read_sheet(path: Path, options: ReadOptions) -> Sheet:
    """Read delimited text, xlsx or Parquet. The first bytes say which, not the name."""
    try:
        sheet = _read(path, options)
    except UnicodeError:
        raise ValueError(
            f"{path} is not text that can be decoded. Save it as UTF-8 CSV, xlsx or Parquet, or "
            "pass --encoding."
        ) from None
    except BrokenQuotationError as error:
        raise ValueError(
            f"In {path}, line {error.args[0]} has a broken quotation. Close or remove the quote."
        ) from None
    is_summary = summary_rows(sheet)
    if is_summary.any():
        _note_left_out(sheet, sheet.lines[is_summary], "totals or statistics")
        first = int(is_summary.argmax())
        sheet.rows = slice(first) if is_summary[first:].all() else ~is_summary
        sheet.lines = sheet.lines[sheet.rows]
    return sheet
