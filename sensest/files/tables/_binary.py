"""Read the cells of workbooks and Parquet files."""

from pathlib import Path
from typing import Any

from ...core import first_few, import_extra
from ._text import Row

#: Stands for a cell that holds no value. The rest of its text says why, and what to do.
UNREADABLE = "\0"
_FORMULA = (
    f"{UNREADABLE}a formula with no stored value. Open the workbook in a spreadsheet, recalculate "
    "and save it."
)
_NESTED = f"{UNREADABLE}a list or a record. Make a column of each of its parts, or pass --exclude."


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
            cell._value = _FORMULA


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


def _plain(column: Any) -> Any:
    """A column as numbers, booleans or text. A list of one value is that value."""
    import pyarrow as pa

    if pa.types.is_dictionary(column.type):
        return _plain(column.cast(column.type.value_type))
    if pa.types.is_nested(column.type):
        values = column.to_pylist()
        if all(isinstance(value, list) and len(value) == 1 for value in values):
            return _plain(pa.chunked_array([[value for (value,) in values]]))
        return pa.chunked_array([[_NESTED] * len(values)])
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
        ("" if name.startswith("__index_level_") else name, _plain(column))
        for name, column in zip(table.column_names, table.columns, strict=True)
    ]
    columns.sort(key=lambda column: column[0] != "")
    for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict):  # A range is stored as its ends.
            labels = range(index["start"], index["stop"], index["step"])
            if len(labels) == len(table):
                columns.insert(0, (str(index["name"] or ""), pa.chunked_array([labels])))
    return columns
