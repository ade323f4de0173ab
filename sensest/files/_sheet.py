"""A file's table: find its header, and hand out its columns by name."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from ..core import Array, first_few
from ._cells import CellReader, decimal_marks, is_number_or_gap, is_numeric, lookalikes, tidy
from ._grid import Row, is_blank, parquet_columns, text_rows, workbook_rows
from ._writing import FORMULA_STARTS

# A judgement: enough rows to show the columns' kinds and the decimal mark without reading them all.
_SAMPLED_ROWS = 200
# A judgement: looking further down finds the header under a longer title, but may take a run for
# it.
_MOST_TITLE_ROWS = 50
_UNNAMED = re.compile(r"(Unnamed: \d+(\.\d+)?)?")


@dataclass(frozen=True)
class ReadOptions:
    """What the user said about the files, where they cannot speak for themselves."""

    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    na: Sequence[str] = ()
    #: Names that the header should have, which tell it from a title of the same width.
    expected: Sequence[str] = ()


@dataclass
class Sheet:
    """Named columns of cells, which are parsed only when they are asked for."""

    path: Path
    cells: dict[str, Any]
    reader: CellReader
    notes: list[str] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        return list(self.cells)

    def check_names(self, names: Iterable[str], flag: str) -> None:
        for name in names:
            if name not in self.cells:
                lowered = {known.lower(): known for known in self.cells}
                close = get_close_matches(name.lower(), lowered, 1, 0.5)
                hint = (
                    f"Did you mean {lowered[close[0]]!r}?"
                    if close
                    else f"It has {first_few(self.cells, 10)}."
                )
                raise ValueError(f"{self.path} has no column {name!r}, which {flag} needs. {hint}")

    def column(self, name: str, *, categorical: bool = False) -> Array:
        cells = self.cells[name]
        if isinstance(cells, np.ndarray) and cells.dtype.kind != "O" and not categorical:
            return self.reader.without_markers(cells) if cells.dtype.kind in "iuf" else cells
        values = (
            self.reader.categories(cells, declared=True)
            if categorical
            else self.reader.read(name, cells)
        )
        if values.dtype.kind == "O" and not categorical and "NA" in cells:
            self.notes.append(
                f"NA in {name!r} is read as missing. If it is a category, pass --categorical "
                f"{name!r}."
            )
        if values.dtype.kind == "O" and (alike := lookalikes(values)):
            self.notes.append(f"In {name!r}, {first_few(alike)} count as different categories.")
        return values


def _width(cells: Sequence[Any]) -> int:
    """The number of cells up to the last that is not blank."""
    return next((j + 1 for j in reversed(range(len(cells))) if not is_blank(cells[j])), 0)


def _numeric_columns(body: list[Sequence[Any]]) -> list[int]:
    counts = Counter(j for cells in body for j, cell in enumerate(cells) if is_numeric(cell))
    return [j for j, count in counts.items() if count > len(body) / 2]


def _find_header(rows: list[Row], path: Path, expected: Sequence[str]) -> tuple[int, bool]:
    """The header's place among the rows of words above the runs, and whether units follow it."""
    body = [cells for _, cells in rows[min(len(rows) // 2, _MOST_TITLE_ROWS) :][:_SAMPLED_ROWS]]
    in_use = len({j for cells in body for j, cell in enumerate(cells) if not is_blank(cell)})
    numeric, merits = _numeric_columns(body), {}
    for place, (_, cells) in enumerate(
        rows[: _MOST_TITLE_ROWS if numeric else 1 + len(rows) // 10]
    ):
        names = [clean_name(cell) for cell in cells if not is_blank(cell) and cell != "#"]
        if 2 * len(names) < in_use:
            continue
        if numeric and all(j < len(cells) and is_number_or_gap(cells[j]) for j in numeric):
            break  # a run: it has no word where the others have numbers
        named = len(names) + (is_blank(cells[0]) and len(names) < in_use)  # an index has no name
        is_comment = str(cells[0]).startswith("#")
        merits[place] = (
            len(set(names) & set(expected)),
            -abs(named - in_use),
            len(set(names)) == len(names),
            not is_comment,
            -place,
        )
    if not merits:
        raise ValueError(f"{path} has no header. Put a row of column names above the runs.")
    place = max(merits, key=merits.__getitem__)
    below = [
        cell
        for _, cells in rows[place + 1 : place + 2]
        for j, cell in enumerate(cells)
        if j in numeric
    ]
    return place, len(below) > 1 and not any(map(is_numeric, below)) and not all(
        map(is_number_or_gap, below)
    )


def clean_name(cell: Any) -> str:
    name = "" if cell is None else tidy(cell)
    # Undo the guard that this package puts on names that look like formulas.
    return name[1:] if name.startswith("'") and name[1:].startswith(FORMULA_STARTS) else name


def _from_rows(rows: list[Row], path: Path, options: ReadOptions, delimiter: str) -> Sheet:
    if len(rows) < 2:
        raise ValueError(f"{path} holds no runs. It needs a header and one row a run.")
    place, has_units = _find_header(rows, path, options.expected)
    header = rows[place][1]
    # Files that were joined end to end repeat their header.
    body = [
        (line, cells)
        for line, cells in rows[place + 1 + has_units :]
        if cells != header and not _is_comment(cells, header)
    ]
    if not body:
        raise ValueError(f"{path} holds no runs. It needs a header and one row a run.")
    names = list(map(clean_name, header))
    length = Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    if names[0] == "#" and len(names) == length + 1:  # numpy's savetxt
        names = names[1:]
    elif names[0].startswith("# "):
        names[0] = names[0][2:]
    if len(names) == length - 1 and any(
        not is_blank(cells[-1]) for _, cells in body
    ):  # R's row names
        names.insert(0, "")
    for line, cells in body:
        if len(cells) < _width(names) or _width(cells) > len(names):
            raise ValueError(
                f"Line {line} of {path} has {len(cells)} cell(s), and the header has {len(names)}. "
                "Complete or remove the line, and put quotes around cells that hold the delimiter."
            )
    sample = (cell for _, cells in body[:: 1 + len(body) // _SAMPLED_ROWS] for cell in cells)
    reader = cell_reader(path, [line for line, _ in body], options)
    sheet = Sheet(
        path, {}, replace(reader, marks=decimal_marks(sample), dots_may_group=delimiter == ";")
    )
    if has_units:
        sheet.notes.append(
            f"Line {rows[place + 1][0]} of {path.name} has no numbers, and is left out as units."
        )
    for j, name in enumerate(names):
        _add_column(sheet, j, name, [cells[j] if j < len(cells) else "" for _, cells in body])
    return sheet


def _is_comment(cells: Sequence[Any], header: Sequence[Any]) -> bool:
    """A comment that could not be a run, or a rule of dashes."""
    if str(cells[0]).startswith("#") and not is_number_or_gap(cells[0]):
        return len(cells) != len(header) or _width(cells) == 1
    return not any(str(cell).strip("-= ") for cell in cells if cell is not None)


def _add_column(sheet: Sheet, number: int, name: str, cells: list[Any]) -> None:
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
        sheet.notes.append(
            f"The unnamed first column of {sheet.path.name} is taken for row labels and left out."
        )


def cell_reader(path: Path, lines: Sequence[int], options: ReadOptions) -> CellReader:
    words = frozenset(word.strip().lower() for word in options.na)
    return CellReader(str(path), lines, options.decimal, missing_words=words)


def read_sheet(path: Path, options: ReadOptions) -> Sheet:
    """Read delimited text, xlsx or Parquet. The first bytes say which, not the name."""
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"PAR1":
        columns = parquet_columns(path)
        n_rows = len(next(iter(columns.values()), ()))
        return Sheet(path, columns, cell_reader(path, range(1, n_rows + 1), options))
    if start == b"\xd0\xcf\x11\xe0":
        raise ValueError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if start == b"PK\x03\x04":
        return _from_rows(workbook_rows(path, options.sheet), path, options, "")
    rows, delimiter = text_rows(path, options.encoding)
    return _from_rows(rows, path, options, delimiter)
