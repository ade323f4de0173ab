"""Design files: write one, and read it back."""

import csv
import itertools
import re
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..core import Array, check_memory, first_few, spans
from ..distributions import Categorical
from ._cells import clean_text, folded, inert
from ._reading import read_sheet
from ._sheet import FEW_LEVELS, ReadOptions, Sheet
from ._writing import atomic_writer, unused_name

RUN_ID = "run_id"
#: The column of a design that has 1 for each run that `sensest suggest` chose.
CHOSEN = "run_chosen"

# Building a design holds a few copies of it, and a float takes up to 24 characters and a comma.
_MEMORY_PER_CELL, _DISK_PER_CELL = 32, 25


def check_room(n_rows: int, n_columns: int, path: Path) -> None:
    """Refuse a design that memory or the disk cannot hold, before any of it is made."""
    cells, subject = n_rows * (n_columns + 1), f"A design of {n_rows:,} runs"
    remedy = "Lower --n-base, or screen the inputs with --method morris."
    check_memory(_MEMORY_PER_CELL * cells, subject, remedy)
    needed, free = _DISK_PER_CELL * cells, shutil.disk_usage(path.resolve().parent).free
    if needed > free:
        raise ValueError(
            f"{subject} needs about {needed / 1e9:,.1f} GB of disk, and there is "
            f"{free / 1e9:,.1f} GB. {remedy}"
        )


def check_writable(marginals: Mapping[str, Any]) -> None:
    """Refuse names and categories that would not come back from a file as they went in."""
    names = list(map(column_of, marginals))
    bad = [
        name
        for name, read in zip(marginals, names, strict=True)
        if not name.strip() or read in (RUN_ID, CHOSEN) or names.count(read) > 1 or "\0" in name
    ]
    if bad:
        raise ValueError(
            f"An input cannot be named {first_few(bad)}: a name must differ from {RUN_ID!r}, "
            f"{CHOSEN!r} and the others in more than spaces. Rename it."
        )
    for name, marginal in marginals.items():
        categories = getattr(marginal, "categories", ())
        labels = {_with_newlines(str(category)) for category in categories}
        if (
            len(labels) < len(categories)
            or "\0" in "".join(labels)
            or "nan" in map(repr, categories)
        ):
            raise ValueError(
                f"The categories of {name!r} cannot be told apart in a file. Rename them."
            )


def _keep_beside(path: Path, draft: Path, header_only: bool) -> Path | None:
    """Copy a file that holds anything which the draft does not start with."""
    if not path.exists():
        return None
    with path.open("rb") as old, draft.open("rb") as new:
        lines = itertools.islice(old, 1 if header_only else None)
        if all(line == new.readline() for line in lines):
            return None
    return Path(shutil.copy2(path, unused_name(path)))


def _as_cells(rows: Array, marginals: Mapping[str, Any]) -> Array:
    cells = rows.astype(object)
    for j, marginal in enumerate(marginals.values()):
        if isinstance(marginal, Categorical) and all(
            isinstance(c, bool) for c in marginal.categories
        ):
            cells[:, j] = cells[:, j].astype(bool)
    return cells


def write_runs(
    path: Path,
    marginals: Mapping[str, Any],
    ids: Sequence[int] | Array,
    rows: Array,
    *,
    is_todo: bool = False,
) -> Path | None:
    """Write runs as CSV, with every digit. Return where an older file of that name was kept.

    An older list of runs to do is worth keeping only if columns were added to it.
    """
    labels = (str(c) for m in marginals.values() for c in getattr(m, "categories", ()))
    has_return = "\r" in "".join([*marginals, *labels])  # which the writer would not quote
    with atomic_writer(path) as file:
        quoting = csv.QUOTE_NONNUMERIC if has_return else csv.QUOTE_MINIMAL
        writer = csv.writer(file, lineterminator="\n", quoting=quoting)  # type: ignore[arg-type]
        writer.writerow([RUN_ID, *map(inert, marginals)])
        for chunk in spans(len(rows), 4096):
            cells = _as_cells(rows[chunk], marginals)
            writer.writerows(
                [int(number), *row] for number, row in zip(ids[chunk], cells.tolist(), strict=True)
            )
        file.flush()
        return _keep_beside(path, Path(file.name), is_todo)


class DesignText(NamedTuple):
    """A design with its cells as they are written."""

    ids: Array
    names: list[str]
    rows: list[tuple[str, ...]]

    def arguments(self) -> list[tuple[str, ...]]:
        """Each row's id and values for a program, in which a column of counts has no decimals."""
        is_whole = re.compile(r"-?\d+\.0").fullmatch
        columns = [
            [cell[:-2] for cell in cells] if all(map(is_whole, cells)) else cells
            for cells in zip(*self.rows, strict=True)
        ]
        return list(zip(map(str, self.ids.tolist()), *columns, strict=True))


def read_design_text(path: Path, options: ReadOptions) -> DesignText:
    sheet = read_sheet(path, options)
    ids, names = distinct_ids(sheet), [name for name in sheet.names if name not in (RUN_ID, CHOSEN)]
    if not names:
        raise ValueError(f"{path} has no input beside {RUN_ID}. Make it with sensest design.")
    columns = [_for_a_program(sheet, name) for name in names]
    return DesignText(ids, names, list(zip(*columns, strict=True)))


def chosen_rows(sheet: Sheet) -> Array:
    """A mask of the runs that were chosen."""
    if CHOSEN not in sheet.names:
        return np.zeros(sheet.n_rows, dtype=bool)
    (cells,) = sheet.as_written([CHOSEN])
    return np.array([cell.strip(" 0.,").lower() not in ("", "false") for cell in cells])


def add_chosen_runs(
    path: Path, options: ReadOptions, marginals: Mapping[str, Any], rows: Array
) -> range:
    """Write the design again, all its columns too, with these rows added. Return their ids."""
    sheet, design = read_sheet(path, options), read_design_text(path, options)
    names = sheet.find(map(column_of, marginals), "the design", patterns=False)
    ids = range(design.ids.max() + 1, design.ids.max() + 1 + len(rows))
    old = zip(design.ids.tolist(), design.rows, chosen_rows(sheet).tolist(), strict=True)
    with atomic_writer(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([RUN_ID, *design.names, CHOSEN])
        writer.writerows([number, *cells, int(is_chosen)] for number, cells, is_chosen in old)
        for number, cells in zip(ids, _as_cells(rows, marginals).tolist(), strict=True):
            by_name = dict(zip(names, cells, strict=True))
            writer.writerow([number, *(by_name.get(name, "") for name in design.names), 1])
    return ids


def _for_a_program(sheet: Sheet, name: str) -> list[str]:
    """A design's column as it is written, less what a spreadsheet may have done to it."""
    (cells,) = sheet.as_written([name])
    column, levels = sheet.columns[name], set(cells)
    is_formatted = len(column.words) > 1 and len(levels) > FEW_LEVELS
    if column.is_numeric and (is_formatted or column.decimal == ","):
        values = sheet.column(name, is_input=True)
        if values.dtype.kind == "f":
            return list(map(str, values.tolist()))
    cleaned = {level: clean_text(level) for level in levels}
    return [cleaned[cell] for cell in cells] if len(set(cleaned.values())) == len(levels) else cells


def run_ids(sheet: Sheet, key: str = RUN_ID) -> Array:
    ids = sheet.column(sheet.find([key], "joining the results to the design", patterns=False)[0])
    bad = np.ones(len(ids), dtype=bool)
    if ids.dtype.kind in "iuf":
        bad = ~np.isfinite(ids) | (ids != ids.round())
    if bad.any():
        raise ValueError(
            f"Line {sheet.lines[int(bad.argmax())]} of {sheet.path} has no whole number as "
            f"its {key}. Copy each run's id from the design."
        )
    return ids.astype(np.int64)


def distinct_ids(sheet: Sheet, key: str = RUN_ID) -> Array:
    ids = run_ids(sheet, key)
    repeated = np.delete(ids, np.unique(ids, return_index=True)[1])
    if len(repeated):
        raise ValueError(
            f"{sheet.path} repeats the run ids {first_few(repeated)}. Use the design as it was "
            "written."
        )
    return ids


def _with_newlines(text: str) -> str:
    """Text as it is read back, with one kind of line end."""
    return re.sub("\r\n?", "\n", text)


def column_of(name: str) -> str:
    """An input's name as it is read from a header."""
    return clean_text(_with_newlines(inert(name)))


def input_column(sheet: Sheet, name: str, marginal: Any) -> Array:
    """The values of a described input, with its categories as they were declared."""
    (name,) = sheet.find([name], "the description of the inputs", patterns=False)
    labels = list(marginal.categories) if isinstance(marginal, Categorical) else []
    if all(isinstance(c, int | float) and not isinstance(c, bool) for c in labels):
        return sheet.column(name)
    # A category may be spelled like a missing value, and a spreadsheet may change its case. Among
    # numbers, true is written as 1.0.
    numbers = (c for c in labels if isinstance(c, int | float))
    known: dict[str, Any] = {
        str(kind(c)): c for c in numbers for kind in (float, round) if c % 1 == 0
    }
    for spelling in (folded, clean_text, _with_newlines, str):
        known |= {spelling(str(c)): c for c in labels}
    if any(isinstance(c, str) for c in labels):  # A column is all text or all numbers.
        known = {word: str(c) for word, c in known.items()}
    (cells,) = sheet.as_written([name])
    for cell in set(cells) - set(known):
        known[cell] = known.get(clean_text(cell), known.get(folded(cell), cell))
    return np.fromiter(map(known.get, cells), dtype=object)
