"""A file's table, whose columns are handed out by name."""

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from ...core import Array, first_few
from ._binary import Unreadable
from ._cells import CellReader, CodedText, lookalikes, tidy
from ._names import matching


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


def cell_reader(path: Path, lines: Sequence[int], options: ReadOptions) -> CellReader:
    words = frozenset(word.strip().lower() for word in options.na)
    return CellReader(str(path), lines, options.decimal, missing_words=words)


@dataclass
class Sheet:
    """Named columns of cells, which are parsed only when they are asked for."""

    path: Path
    cells: dict[str, Any]
    reader: CellReader
    notes: list[str] = field(default_factory=list)
    #: An unnamed first column.
    row_labels: Sequence[Any] | None = None
    #: Reads a column again as text, where it was parsed as numbers at once.
    reread: Callable[[str], Sequence[str]] | None = None

    @property
    def names(self) -> list[str]:
        return list(self.cells)

    @property
    def n_rows(self) -> int:
        return len(next(iter(self.cells.values()), ()))

    def no_column(self, name: str, purpose: str) -> ValueError:
        lowered = {known.lower(): known for known in self.cells}
        close = get_close_matches(name.lower(), lowered, 1, 0.5)
        hint = f"It has {first_few(self.cells, 10)}."
        hint = f"Did you mean {lowered[close[0]]!r}?" if close else hint
        return ValueError(f"{self.path} has no column {name!r}, which {purpose} needs. {hint}")

    def check_names(self, names: Iterable[str], purpose: str) -> None:
        for name in names:
            if name not in self.cells:
                raise self.no_column(name, purpose)

    def find(self, words: Iterable[str], flag: str) -> list[str]:
        """The columns that these names or patterns stand for."""
        found = []
        for word in words:
            if not (names := matching(word, self.cells)):
                raise self.no_column(word, flag)
            found += names
        return list(dict.fromkeys(found))

    def texts(self, name: str) -> Sequence[Any]:
        """A column's cells as they are written."""
        cells = self.cells[name]
        return self.reread(name) if self.reread and isinstance(cells, np.ndarray) else cells

    def column(self, name: str, *, categorical: bool = False, is_input: bool = False) -> Array:
        cells = self.texts(name) if categorical else self.cells[name]
        if isinstance(cells, np.ndarray) and cells.dtype.kind != "O" and not categorical:
            return self.reader.without_markers(cells) if cells.dtype.kind in "iuf" else cells
        if isinstance(cells, CodedText):
            if not re.search(r"\d", "".join(cells.words)):  # so how often each occurs has no say
                with suppress(ValueError):
                    few = replace(self, cells={name: cells.words}, reread=None)
                    return few.column(name, categorical=categorical, is_input=is_input)[cells.codes]
            cells = list(cells)
        if Unreadable in (kinds := list(map(type, cells))):
            row = kinds.index(Unreadable)
            raise ValueError(
                f"On line {self.reader.lines[row]} of {self.path}, column {name!r} holds "
                + cells[row]
            )
        values = (
            self.reader.categories(cells, declared=True)
            if categorical
            else self.reader.read(name, cells, self.notes, is_input)
        )
        if values.dtype.kind == "O" and not categorical and "NA" in cells:
            self.notes.append(
                f"NA in {name!r} is read as missing. If it is a category, pass --categorical "
                f"{name!r}."
            )
        if values.dtype.kind == "O" and (alike := lookalikes(values)):
            self.notes.append(f"In {name!r}, {first_few(alike)} count as different categories.")
        return values


def _as_key(cell: Any) -> Any:
    if isinstance(cell, int) or (isinstance(cell, str) and cell.strip().isdecimal()):
        return int(cell)  # a float would round a long one
    try:
        number = float(cell)
    except (TypeError, ValueError):
        return None if cell is None else tidy(cell) or None
    return None if number != number else int(number) if number.is_integer() else number


def as_keys(cells: Sequence[Any]) -> list[Any]:
    """Labels of rows, in which 7, "007" and 7.0 are one, and a blank is None."""
    return list(map(_as_key, cells.tolist() if isinstance(cells, np.ndarray) else cells))
