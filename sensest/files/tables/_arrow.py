"""Parse the runs of a large, clean text file with pyarrow. Anything odd is left to the slow way."""

import re
from collections import deque
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from joblib import cpu_count

from ._cells import MISSING, CodedText
from ._layout import MOST_SUMMARIES, is_summary

# Judgements: bytes enough to repay a call but few beside the columns; threads that a disk feeds.
_CHUNK, _MOST_THREADS = 2**21, 4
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

    def _parse(self, is_number: Mapping[int, bool], chunk: bytes) -> list[Any]:
        """For each column, its numbers, or its words and codes."""
        import pyarrow as pa
        from pyarrow import csv

        text = pa.dictionary(pa.int32(), pa.string())
        types = {str(j): pa.float64() if number else text for j, number in is_number.items()}
        chunk, names = self._checked(chunk), list(map(str, range(self.width)))
        try:
            table = csv.read_csv(
                pa.py_buffer(chunk),
                csv.ReadOptions(column_names=names, use_threads=False, block_size=len(chunk) + 1),
                csv.ParseOptions(delimiter=self.delimiter),
                csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    null_values=NULLS,
                    decimal_point=self.decimal or ".",
                ),
            ).combine_chunks()
        except pa.ArrowException:
            raise NotClean from None
        pairs = zip(is_number.values(), table.columns, strict=True)
        parts = [(_numbers if number else _texts)(column.chunk(0)) for number, column in pairs]
        numbers = [part for part in parts if isinstance(part, np.ndarray)]
        rows: Any = np.flatnonzero(np.isnan(numbers[0])) if numbers else []
        if len(rows) and np.isnan([values[rows] for values in numbers]).all(axis=0).any():
            raise NotClean  # a blank row, or a comment
        return parts

    def _parts(self, is_number: Mapping[int, bool]) -> Iterator[list[Any]]:
        """In order, with only a few chunks in memory."""
        waiting: deque[Future[list[Any]]] = deque()
        with ThreadPoolExecutor(n_threads := min(cpu_count(), _MOST_THREADS)) as pool:
            for chunk in self._chunks():
                if not chunk.isspace():
                    waiting.append(pool.submit(self._parse, is_number, chunk))
                if len(waiting) > n_threads:
                    yield waiting.popleft().result()
            yield from (future.result() for future in waiting)

    def columns(self, is_number: Mapping[int, bool]) -> dict[int, Any]:
        """These columns, each as an array of numbers or as `CodedText`. Raises `NotClean`."""
        columns = {j: np.empty(0, float if number else np.int32) for j, number in is_number.items()}
        known: dict[int, dict[str, int]] = {j: {} for j, number in is_number.items() if not number}
        n_rows, n_chunks = 0, 1 + self.path.stat().st_size // _CHUNK
        for parts in self._parts(is_number):
            for j, part in zip(is_number, parts, strict=True):
                if j in known:
                    codes = [known[j].setdefault(word, len(known[j])) for word in part.words]
                    part = np.array(codes)[part.codes]
                if (end := n_rows + len(part)) > len(old := columns[j]):
                    # Room that is never written takes no memory.
                    columns[j] = np.empty(2 * max(end, len(part) * n_chunks), old.dtype)
                    columns[j][:n_rows] = old[:n_rows]
                columns[j][n_rows:end] = part
            n_rows = end
        found: dict[int, Any] = {j: values[:n_rows] for j, values in columns.items()}
        for j, words in known.items():
            found[j] = cells = CodedText(list(words), found[j])
            labels = filter(is_summary, cells[-MOST_SUMMARIES:])
            if any(np.count_nonzero(cells.codes == words[label]) == 1 for label in labels):
                raise NotClean
        return found


def _numbers(part: Any) -> Any:
    # `to_numpy` would load pandas, if that is installed.
    valid, data = part.buffers()
    values = np.frombuffer(data, np.float64, len(part))
    if not part.null_count:
        return values
    bits = np.unpackbits(np.frombuffer(valid, np.uint8), count=len(part), bitorder="little")
    return np.where(bits, values, np.nan)


def _texts(part: Any) -> CodedText:
    words = part.dictionary.to_pylist()
    if any(map(_ODD_TEXT.search, words)):
        raise NotClean
    codes = np.frombuffer(part.indices.buffers()[1], np.int32, len(part))
    return CodedText([word.lstrip(" ") for word in words], codes)
