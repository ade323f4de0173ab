"""A column's cells, held compactly: plain numbers as floats, and each other text once."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...core import Array

_PLAIN = {".": r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$", None: r"^[+-]?\d+$"}


@dataclass
class Cells:
    """Each cell is a number, or has NaN and a code among the `words`. Code 0 is the empty word.

    `decimal` is the column's decimal mark, if that is known. Until it is, only whole numbers are
    plain. Unless the column `is_numeric`, all its cells are kept as words.
    """

    is_numeric: bool
    decimal: str | None = None
    words: dict[str, int] = field(default_factory=lambda: {"": 0})
    numbers: list[Array] = field(default_factory=list)
    codes: list[Array] = field(default_factory=list)

    def parse(self, text: Any) -> tuple[Array, Any]:
        """The plain numbers of an Arrow column, and its other cells or None."""
        import pyarrow as pa
        import pyarrow.compute as pc

        if not self.is_numeric:
            return np.broadcast_to(np.nan, len(text)), text
        digits = text
        if self.decimal == ",":
            digits = pc.replace_substring(pc.replace_substring(text, ".", "_"), ",", ".")
        try:
            numbers = digits.cast("float64" if self.decimal else "int64")
            values = numbers.to_numpy().astype(float, copy=False)
            if np.count_nonzero(np.isnan(values)) == text.null_count:
                return values, None
        except pa.ArrowInvalid:
            pass
        digits = pc.ascii_trim_whitespace(digits)
        is_plain = pc.match_substring_regex(digits, _PLAIN["." if self.decimal else None])
        values = pc.if_else(is_plain, digits, None).cast("float64").to_numpy()
        return values, pc.if_else(is_plain, None, text)

    def add(self, numbers: Array, words: Any = None) -> None:
        """Append rows, as `parse` gives them."""
        self.numbers.append(numbers)
        if words is None:
            self.codes.append(np.broadcast_to(np.int32(0), len(numbers)))
            return
        coded = words.fill_null("").combine_chunks().dictionary_encode()
        known = [self.words.setdefault(w, len(self.words)) for w in coded.dictionary.to_pylist()]
        self.codes.append(np.array(known, dtype=np.int32)[coded.indices.to_numpy()])

    def all_numbers(self) -> Array:
        """The plain numbers of all rows, with NaN for the other cells."""
        if len(self.numbers) > 1:
            self.numbers = [np.concatenate(self.numbers)]
        return self.numbers[0]
