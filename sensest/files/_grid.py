"""Read a file into rows of cells, whatever its encoding, delimiter or format."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from ..core import first_few, import_extra

#: A row's line number in the file, and its cells.
Row = tuple[int, Sequence[Any]]

# Where several split the lines equally well, the first wins: commas may be decimal marks.
_DELIMITERS = ("\t", ";", ",", "|", " ")
# A judgement: enough rows to outvote a title block, and few enough to split by every delimiter.
_SNIFFED_ROWS = 300
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A judgement: a delimiter that fits this well beside the best ties with it, despite a few odd rows.
_NEARLY_BEST = 0.9


def decode(data: bytes, path: Path, encoding: str | None = None) -> str:
    """UTF-8, UTF-16 or UTF-32 where the bytes say so, and else Windows' cp1252."""
    candidates = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    if not candidates and 0 in data[:200]:
        candidates = [
            "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
        ]
    for name in [encoding] if encoding else candidates or ["utf-8", "cp1252"]:
        try:
            text = data.decode(name).replace("\ufeff", "").rstrip("\x1a\0")
        except UnicodeError:
            continue
        except LookupError:
            raise ValueError(f"There is no encoding {name!r}. Try utf-8 or cp1250.") from None
        if not re.search(r"[\0-\x08]", text):
            return text
    raise ValueError(
        f"{path} is not text that can be decoded. Save it as UTF-8 CSV, xlsx or Parquet, or pass "
        "--encoding."
    )


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _split(text: str, delimiter: str, *, strict: bool) -> Iterator[Row]:
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    lines = (re.sub(r'" +(?=[,;|\t]|$)', '"', line) if '" ' in line else line for line in lines)
    reader, start = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict), 1
    try:
        for cells in reader:
            if not all(map(is_blank, cells)):
                yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise ValueError(
                f"line {start} has a broken quotation ({error}). Close or remove the quote."
            ) from None


def _choose_delimiter(text: str) -> str:
    if declared := re.match(r'"?sep=(.)"?\s*\n', text):
        return declared[1]

    def fit(delimiter: str) -> float:
        """The share of rows with the commonest number of cells, if that is more than one."""
        widths = Counter(
            len(cells) for _, cells in islice(_split(text, delimiter, strict=False), _SNIFFED_ROWS)
        )
        width, count = max(widths.items(), key=lambda item: (item[1], item[0]), default=(0, 0))
        return count / widths.total() if width > 1 else 0

    fits = {delimiter: fit(delimiter) for delimiter in _DELIMITERS}
    best = max(fits.values())
    # Decimal commas between spaces split the data evenly, but not the header: so ask for the best.
    if fits[" "] == best > fits[","] > 0 and max(fits["\t"], fits[";"]) == 0:
        return " "
    return (
        next(delimiter for delimiter in _DELIMITERS if fits[delimiter] >= _NEARLY_BEST * best)
        if best
        else "\t"
    )


def text_rows(path: Path, encoding: str | None) -> tuple[list[Row], str]:
    """The rows that are not blank, and the delimiter."""
    text = decode(path.read_bytes(), path, encoding)
    delimiter = _choose_delimiter(text[: 2**22])
    try:
        return list(_split(text, delimiter, strict=True)), delimiter
    except ValueError as error:
        raise ValueError(f"In {path}, {error}") from None


def workbook_rows(path: Path, sheet: str | None) -> list[Row]:
    openpyxl = import_extra("openpyxl", "cli")
    with path.open("rb") as file:
        try:
            book = openpyxl.load_workbook(file, data_only=True)
        except Exception as error:  # a damaged archive fails in many ways
            raise ValueError(
                f"{path} is not a readable xlsx workbook ({error}). Save it again."
            ) from None
    sheets = {
        page.title: [
            (number, cells)
            for number, cells in enumerate(page.values, 1)
            if not all(map(is_blank, cells))
        ]
        for page in book.worksheets
    }
    filled = [title for title, rows in sheets.items() if rows]
    if sheet is None and len(filled) < 2:
        return sheets[filled[0]] if filled else []
    if sheet not in sheets:
        raise ValueError(f"{path} has the sheets {first_few(filled, 10)}. Choose one with --sheet.")
    return sheets[sheet]


def parquet_columns(path: Path) -> dict[str, Any]:
    """The columns as arrays. Categories become text."""
    parquet = import_extra("pyarrow.parquet", "cli")
    table = parquet.read_table(path)
    if len(set(table.column_names)) < len(table.column_names):
        raise ValueError(f"{path} has two columns of one name. Rename one.")
    columns = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        if not name.startswith("__index_level_"):  # an unnamed pandas index
            is_category = hasattr(column.type, "index_type")
            columns[name] = (column.cast("string") if is_category else column).to_numpy()
    return columns
