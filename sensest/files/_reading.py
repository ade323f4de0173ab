"""Read a file of any kind into a sheet.

`_formats` splits the file into cells, and `_layout` finds the header and the runs among them.
The runs' columns become a `Sheet`, from which the rows that `_totals` finds are taken out.
"""

import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ..core import Array, open_text
from ._cells import MISSING_WORD, clean_text, decimal_marks, looks_grouped, match_names
from ._formats import (
    HEAD_ROWS,
    NO_DELIMITER,
    Block,
    BrokenQuotationError,
    Grid,
    Row,
    TextGrid,
    parquet_columns,
    split_single_cells,
    workbook_rows,
)
from ._layout import SheetLayout
from ._sheet import FEW_LEVELS, Cells, ReadOptions, Sheet
from ._totals import summary_rows

# So many different cells of a column are searched for its decimal mark.
_SAMPLED_CELLS = 30
# One thread decodes the text, and cannot feed more than so many that split it.
_THREADS = 3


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


def _read(path: Path, options: ReadOptions) -> Sheet:
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"PAR1":
        return _parquet_sheet(path, options)
    if start == b"\xd0\xcf\x11\xe0":
        raise ValueError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    marks = options.decimal or ".,"
    if start == b"PK\x03\x04":
        grid = Grid(workbook_rows(path, options.sheet))
    else:
        grid = TextGrid(partial(open_text, path, options.encoding), options.expected, marks)
    return _grid_sheet(split_single_cells(grid, options.expected, marks), path, options)


def _parquet_sheet(path: Path, options: ReadOptions) -> Sheet:
    named = parquet_columns(path)
    if not named or not len(named[0][1]):
        raise ValueError(f"{path} holds no runs. It needs one row a run.")
    columns = []
    for _, column in named:
        cells = Cells(column.type != "string", options.decimal or ".")
        if cells.is_numeric:
            cells.add(column.to_numpy())
        else:
            cells.add(*cells.parse(column))
        columns.append(cells)

    def read_text(place: int) -> Any:
        import pyarrow.compute as pc

        text = named[place][1].cast("string").fill_null("")
        return pc.replace_substring_regex(text, "^nan$", "")

    names = [clean_text(name) for name, _ in named]
    return _named_sheet(path, options, names, columns, 1 + np.arange(len(named[0][1])), read_text)


def _grid_sheet(grid: Grid, path: Path, options: ReadOptions) -> Sheet:
    import pyarrow as pa

    no_runs = ValueError(f"{path} holds no runs. It needs a header and one row a run.")
    if len(grid.head) < 2 and not (grid.head and options.name_columns):
        raise no_runs
    layout = SheetLayout(grid.head[:HEAD_ROWS], path, options.expected)
    first_runs = list(layout.runs(grid.head[:HEAD_ROWS]))
    if not first_runs:
        raise no_runs
    columns = _empty_columns(first_runs, layout, grid.delimiter, options.decimal)
    if layout.names is not None:
        names = layout.names
    elif options.name_columns is None:
        raise ValueError(f"{path} has no header. Put a row of column names above the runs.")
    elif grid.delimiter == NO_DELIMITER and columns[0].decimal == "," and not options.decimal:
        raise ValueError(
            f"Line {first_runs[0][0]} of {path} may hold one number or two. Pass --decimal , or "
            "--decimal ."
        )
    else:
        n_columns = max(j + 1 for _, cells in first_runs for j, c in enumerate(cells) if c or not j)
        names = list(options.name_columns(n_columns))
    lines = []
    for block, parts in _blocks_of_runs(grid, layout, columns):
        lines.append(block.lines)
        for cells, part in zip(columns, parts, strict=True):
            cells.add(*part)

    @cache  # The text takes more memory than the numbers, so it is held only once it is needed.
    def read_blocks() -> list[Block]:
        return [block for block, _ in _blocks_of_runs(grid, layout, columns)]

    def read_text(place: int) -> Any:
        chunks = [chunk for block in read_blocks() for chunk in block.columns[place].chunks]
        return pa.chunked_array(chunks, pa.string()).fill_null("")

    names = names + [""] * (layout.width - len(names))
    sheet = _named_sheet(path, options, names, columns, np.concatenate(lines), read_text)
    if "" in sheet.columns:
        sheet.note(f"The unnamed first column of {path.name} is taken for row labels and left out.")
    if grid.na_is_missing:
        sheet.missing_words.add("NA")
    elif grid.na_is_missing is not None:
        sheet.missing_words.discard("NA")
    if grid.is_cut_off:
        sheet.note(f"The last line of {path.name} seems cut off, and is left out.")
    for reason in dict.fromkeys(layout.left_out.values()):
        _note_left_out(sheet, [n for n, why in layout.left_out.items() if why == reason], reason)
    return sheet


def _empty_columns(
    runs: list[Row], layout: SheetLayout, delimiter: str, decimal: str | None
) -> list[Cells]:
    """Columns with the decimal mark that their first cells show, or else the one of the file."""
    levels = [list(dict.fromkeys(cells[j] for _, cells in runs)) for j in range(layout.width)]
    shown: list[set[str]] = [set() for _ in levels]
    for j in layout.numeric:
        shown[j] = decimal_marks(levels[j][:_SAMPLED_CELLS])
        # Between commas, a few levels such as "64,32" may be labels, and so show nothing.
        if delimiter in ("", ",") and len(levels[j]) <= min(len(runs) / 2, FEW_LEVELS):
            shown[j].discard(",")
    in_file: set[str] = set().union(*shown)
    columns = []
    for j, cells in enumerate(levels):
        marks = shown[j] or in_file
        may_group = delimiter == ";" or (delimiter == "\t" and looks_grouped(cells))
        if not marks and not may_group and any("." in c or decimal_marks([c]) for c in cells):
            marks = {"."}
        mark = next(iter(marks)) if len(marks) == 1 else None
        columns.append(Cells(j in layout.numeric and not _are_versions(cells), decimal or mark))
    return columns


def _are_versions(levels: list[str]) -> bool:
    """Whether a few levels such as 3.1 and 3.10 would merge as numbers."""
    dotted = [level for level in levels if re.fullmatch(r"\d+\.\d+", level)]
    return len(levels) <= FEW_LEVELS and len(set(map(float, dotted))) < len(dotted)


def _blocks_of_runs(
    grid: Grid, layout: SheetLayout, columns: list[Cells]
) -> Iterator[tuple[Block, list[tuple[Any, Any]]]]:
    """The runs in blocks, each with its parsed columns. Only an odd block is read row by row."""
    import pyarrow as pa

    def parsed(block: Block) -> list[tuple[Any, Any]]:
        return [cells.parse(text) for cells, text in zip(columns, block.columns, strict=True)]

    def row_by_row(rows: list[Row]) -> tuple[Block, list[tuple[Any, Any]]]:
        runs = list(layout.runs(rows))
        texts = [[cells[j] or None for _, cells in runs] for j in range(layout.width)]
        lines = np.array([line for line, _ in runs], dtype=int)
        block = Block(lines, [pa.chunked_array([cells], pa.string()) for cells in texts], [])
        return block, parsed(block)

    def parsed_if_all_runs(task: Callable[[], Block]) -> tuple[Block, list[tuple[Any, Any]] | None]:
        block = task()
        if block.others or len(block.columns) != layout.width:
            return block, None
        parts = parsed(block)
        has_number = ~np.logical_and.reduce([np.isnan(numbers) for numbers, _ in parts])
        words = (parts[j][1] for j in layout.numeric if parts[j][1] is not None)
        names = set(layout.names or ())
        has_header = not all(names.isdisjoint(w.unique().to_pylist()) for w in words)
        return block, parts if has_number.all() and not has_header else None

    layout.restart()
    with ThreadPoolExecutor(_THREADS) as pool:
        started = (pool.submit(parsed_if_all_runs, task) for task in grid.later_blocks())
        waiting = deque(islice(started, 2 * _THREADS))
        yield row_by_row(grid.head)
        while waiting:
            waiting.extend(islice(started, 1))
            block, parts = waiting.popleft().result()
            yield (block, parts) if parts and layout.is_plain else row_by_row(block.rows())


def _named_sheet(
    path: Path,
    options: ReadOptions,
    names: Sequence[str],
    columns: list[Cells],
    lines: Array,
    read_text: Callable[[int], Any],
) -> Sheet:
    """Give the columns their names. One without a name must be empty, or label the rows."""
    if set(options.expected).isdisjoint(names):  # The header may be in another case.
        as_expected = {name: word for word, name in match_names(options.expected, names).items()}
        names = [as_expected.get(name, name) for name in names]
    places: dict[str, int] = {}
    for j, (name, cells) in enumerate(zip(names, columns, strict=True)):
        if re.fullmatch(r"(Unnamed: \d+(\.\d+)?)?", name):
            if np.isnan(cells.all_numbers()).all() and not "".join(cells.words).strip():
                continue
            if any(places) or not _are_row_labels(cells.keys().tolist()):
                raise ValueError(
                    f"Column {j + 1} of {path} has values and no name. Name it or remove it."
                )
            places.setdefault("", j)
        elif name in places:
            raise ValueError(f"{path} has two columns named {name!r}. Rename or remove one.")
        else:
            places[name] = j
    # A word that marks missing values among the numbers marks them among words too.
    among_numbers = {clean_text(w) for cells in columns if cells.is_numeric for w in cells.words}
    missing_words = set(filter(MISSING_WORD.fullmatch, among_numbers - {""}))
    named = {name: columns[j] for name, j in places.items()}
    return Sheet(path, options, named, lines, lambda name: read_text(places[name]), missing_words)


def _are_row_labels(keys: list[Any]) -> bool:
    """Whether keys are a frame's index: no fractions, and most of them different."""
    if any(isinstance(key, float) for key in keys):
        return False
    is_counted = 2 * sum(isinstance(key, int) for key in keys) > len(keys)
    n_distinct = len(set(keys))
    return n_distinct == len(keys) or n_distinct > (FEW_LEVELS if is_counted else len(keys) / 2)


def _note_left_out(sheet: Sheet, lines: Any, reason: str) -> None:
    first, last, name = min(lines), max(lines), sheet.path.name
    sheet.is_trimmed = True
    if first == last:
        sheet.note(f"Line {first} of {name} is left out, as {reason}.")
    else:
        sheet.note(
            f"{len(lines)} lines of {name}, from {first} to {last}, are left out, as {reason}."
        )
