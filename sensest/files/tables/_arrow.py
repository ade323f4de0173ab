"""Parse the runs of a large, clean text file with pyarrow. Anything odd is left to the slow way."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ._cells import MISSING
from ._layout import MOST_SUMMARIES, is_summary

# A judgement: large enough to keep pyarrow's threads busy, and small beside the columns.
_CHUNK = 2**21
NULLS = sorted({case(w) for w in MISSING for case in (str.lower, str.upper)} | {"NaN"})
_ODD_TEXT = re.compile(r'^\s*[#%]|["\0-\x08\r\n\x1a\ufeff]')


class NotClean(Exception):
    """The careful reader might see something else in this file."""


@dataclass(frozen=True)
class CleanText:
    """The lines of a file from a byte on. `decimal` is None if no cell above has shown a mark."""

    path: Path
    offset: int
    delimiter: str
    decimal: str | None
    width: int

    def _chunks(self) -> Iterator[bytes]:
        with self.path.open("rb") as file:
            file.seek(self.offset)
            while chunk := file.read(_CHUNK):
                yield chunk + file.readline()

    def _checked(self, chunk: bytes) -> bytes:
        edge = re.escape(self.delimiter.encode()) + rb"\r\n"
        inner_quote = rb'"(?<=[^%s]")(?![%s]|\Z)' % (edge, edge)
        if b'"' in chunk and (
            self.delimiter == " " or chunk.count(b'"') % 2 or re.search(inner_quote, chunk)
        ):
            raise NotClean
        if self.decimal is None and (b"." in chunk or (self.delimiter != "," and b"," in chunk)):
            raise NotClean
        if self.delimiter != " ":
            return chunk
        if b"\v" in chunk or b"\f" in chunk:
            raise NotClean
        return b"\n".join(b" ".join(line.split()) for line in chunk.splitlines()) + b"\n"

    def _tables(self, is_number: Mapping[int, bool]) -> Iterator[Any]:
        import pyarrow as pa
        from pyarrow import csv

        text = pa.dictionary(pa.int32(), pa.string())
        types = {str(j): pa.float64() if number else text for j, number in is_number.items()}
        options = {
            "read_options": csv.ReadOptions(column_names=list(map(str, range(self.width)))),
            "parse_options": csv.ParseOptions(delimiter=self.delimiter),
            "convert_options": csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=NULLS,
                decimal_point=self.decimal or ".",
            ),
            "memory_pool": pa.system_memory_pool(),  # the default keeps what it has freed
        }
        try:
            for chunk in filter(bytes.strip, self._chunks()):
                yield csv.read_csv(pa.py_buffer(self._checked(chunk)), **options)
        except pa.ArrowException:
            raise NotClean from None

    def columns(self, is_number: Mapping[int, bool]) -> dict[int, Any]:
        """These columns, each as an array of numbers or a list of texts. Raises `NotClean`."""
        most = 1 + sum(chunk.count(b"\n") for chunk in self._chunks())
        columns: dict[int, Any] = {j: np.empty(most) if n else [] for j, n in is_number.items()}
        n_rows = 0
        for table in self._tables(is_number):
            if n_rows + len(table) > most:
                raise NotClean
            is_empty = np.full(len(table), any(is_number.values()))
            for j, column in zip(is_number, table.columns, strict=True):
                start = 0
                for part in column.chunks:
                    if is_number[j]:
                        values = _numbers(part)
                        columns[j][n_rows + start :][: len(part)] = values
                        is_empty[start : start + len(part)] &= np.isnan(values)
                        start += len(part)
                    else:
                        columns[j] += _texts(part)
            if is_empty.any():
                raise NotClean
            n_rows += len(table)
        for cells in (columns[j] for j, number in is_number.items() if not number):
            labels = set(filter(is_summary, cells[-MOST_SUMMARIES:]))
            if labels and 1 in map(Counter(cells).__getitem__, labels):
                raise NotClean
        return {j: cells[:n_rows] if is_number[j] else cells for j, cells in columns.items()}


def _numbers(part: Any) -> Any:
    # `to_numpy` would load pandas, if that is installed.
    valid, data = part.buffers()
    values = np.frombuffer(data, np.float64, len(part))
    if not part.null_count:
        return values
    bits = np.unpackbits(np.frombuffer(valid, np.uint8), count=len(part), bitorder="little")
    return np.where(bits, values, np.nan)


def _texts(part: Any) -> list[str]:
    words = part.dictionary.to_pylist()
    if any(map(_ODD_TEXT.search, words)):
        raise NotClean
    codes = np.frombuffer(part.indices.buffers()[1], np.int32, len(part))
    return np.array([word.lstrip(" ") for word in words], dtype=object)[codes].tolist()
