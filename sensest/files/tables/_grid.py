"""Read text into rows of cells, whatever its encoding and delimiter."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

#: A row's line number in the file, and its cells.
Row = tuple[int, Sequence[Any]]

# Where several split the lines equally well, the first wins: commas may be decimal marks.
_DELIMITERS = ("\t", ";", ",", "|", " ")
# A judgement: enough rows to outvote a title block, and few enough to split by every delimiter.
_SNIFFED_ROWS = 600
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A judgement: a delimiter that fits this well beside the best ties with it, despite a few odd rows.
_NEARLY_BEST = 0.9
_NAME_AND_UNIT = re.compile(r"\S+(?: (?:\(\S*\)|\[\S*\]))?")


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
    csv.field_size_limit(max(csv.field_size_limit(), min(len(text), 2**31 - 1)))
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

    fits = {delimiter: fit(delimiter) if delimiter in text else 0 for delimiter in _DELIMITERS}
    best = max(fits.values())
    # Decimal commas between spaces split the data evenly, but not the header: so ask for the best.
    if fits[" "] == best > fits[","] > 0 and max(fits["\t"], fits[";"]) == 0:
        return " "
    return (
        next(delimiter for delimiter in _DELIMITERS if fits[delimiter] >= _NEARLY_BEST * best)
        if best
        else "\t"
    )


def width_of(cells: Sequence[Any]) -> int:
    """The number of cells up to the last that is not blank."""
    return next((j + 1 for j in reversed(range(len(cells))) if not is_blank(cells[j])), 0)


def _mend_headings(rows: list[Row], text: str, delimiter: str) -> None:
    """Split names that hold spaces, as in "% load (kN)  span (m)", to fit the rows below them."""
    head = rows[:_SNIFFED_ROWS]
    width = Counter(len(cells) for _, cells in head[len(head) // 2 :]).most_common(1)[0][0]
    lines = list(islice(io.StringIO(text[: 2**22], newline=None), head[-1][0]))
    for place, (number, cells) in enumerate(head):
        line = lines[number - 1] if number <= len(lines) else ""
        if len(cells) == width and "(" not in line:
            continue
        mark, rest = re.findall(r"\s*([#%]+\s+|)(.*)", line)[0]
        if len(cells) == width and not (mark and "(" in rest):
            continue
        is_spaced = delimiter == " " or (mark and len(cells) == 1)
        if is_spaced and '"' not in rest and re.search(r"[^\W\d]", rest):
            ways = re.split(r"\s{2,}|\t", rest.strip()), _NAME_AND_UNIT.findall(rest)
            if names := next((way for way in ways if len(way) == width), None):
                rows[place] = number, [f"{mark.strip()} {names[0]}".strip(), *names[1:]]


def unpacked(rows: list[Row]) -> tuple[list[Row], str] | None:
    """Split rows that are each one cell, as when a spreadsheet did not see the delimiter."""
    if len(rows) < 2 or any(width_of(cells) != 1 or "\n" in str(cells[0]) for _, cells in rows):
        return None
    text = "\n".join(str(cells[0]) for _, cells in rows)
    if (delimiter := _choose_delimiter(text[: 2**22])) == " ":
        return None
    inner = [(rows[line - 1][0], cells) for line, cells in _split(text, delimiter, strict=False)]
    widths = [len(cells) for _, cells in inner]
    # A column of decimal commas splits evenly too, but has no heading that does.
    has_heading = any(
        len(cells) == widths[-1] and re.match(r"\W*[^\W\d]", cells[0])
        for _, cells in inner[:_SNIFFED_ROWS]
    )
    return (inner, delimiter) if widths[-1] > 1 and has_heading else None


def text_rows(text: str, path: Path, *, strict: bool = True) -> tuple[list[Row], str]:
    """The rows that are not blank, and the delimiter."""
    delimiter = _choose_delimiter(text[: 2**22])
    try:
        rows = list(_split(text, delimiter, strict=strict))
    except ValueError as error:
        raise ValueError(f"In {path}, {error}") from None
    if rows:
        _mend_headings(rows, text, delimiter)
    return rows, delimiter
