"""Read workbooks and Parquet files."""

from pathlib import Path
from typing import Any

import numpy as np

from ...core import first_few, import_extra
from ._grid import Row, is_blank


class Unreadable(str):
    """A cell that holds no value. Its text says why, and what to do."""


_FORMULA = Unreadable(
    "a formula with no stored value. Open the workbook in a spreadsheet, recalculate and save it."
)


def _workbook(path: Path, *, values: bool) -> Any:
    openpyxl = import_extra("openpyxl", "cli")
    with path.open("rb") as file:
        try:
            return openpyxl.load_workbook(file, data_only=values)
        except Exception as error:  # a damaged archive fails in many ways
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
            cell.value = _FORMULA


def workbook_rows(path: Path, sheet: str | None) -> list[Row]:
    book = _workbook(path, values=True)
    filled = [
        page.title
        for page in book.worksheets
        if not all(is_blank(cell) for cells in page.values for cell in cells)
    ]
    if sheet is None and len(filled) < 2:
        if not filled:
            return []
        sheet = filled[0]
    if sheet not in book.sheetnames:
        raise ValueError(f"{path} has the sheets {first_few(filled, 10)}. Choose one with --sheet.")
    _mark_formulas(page := book[sheet], path)
    return [
        (number, [_FORMULA if cell == _FORMULA else cell for cell in cells])
        for number, cells in enumerate(page.values, 1)
        if not all(map(is_blank, cells))
    ]


def _cells(column: Any) -> Any:
    """Categories become text, and a list of one value becomes the value."""
    types = import_extra("pyarrow", "cli").types
    if types.is_dictionary(column.type):
        return column.cast("string").to_numpy()
    if types.is_nested(column.type):
        values = column.to_pylist()
        if all(isinstance(v, list) and len(v) == 1 and np.isscalar(v[0]) for v in values):
            return np.array([value for (value,) in values])
        problem = "a list or a record. Make a column of each of its parts, or pass --exclude."
        return [Unreadable(problem)] * len(values)
    if types.is_temporal(column.type) or types.is_binary(column.type):
        return [None if value is None else str(value) for value in column.to_pylist()]
    return column.to_numpy()


def parquet_columns(path: Path) -> dict[str, Any]:
    """The columns as arrays, with the index of a pandas frame if that has a name."""
    table = import_extra("pyarrow.parquet", "cli").ParquetFile(path).read()
    if len(set(table.column_names)) < len(table.column_names):
        raise ValueError(f"{path} has two columns of one name. Rename one.")
    columns: dict[str, Any] = {}
    for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index["name"] is not None:  # a range is stored as its ends
            numbers = np.arange(index["start"], index["stop"], index["step"])
            columns |= {str(index["name"]): numbers} if len(numbers) == len(table) else {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        if not name.startswith("__index_level_"):
            columns[name] = _cells(column)
    return columns
