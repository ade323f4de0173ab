"""Text for messages and terminals, and the text in users' files."""

import re
from collections.abc import Iterable
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, TextIO
from unicodedata import category, east_asian_width

_CONTROL = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
# Other legacy encodings cannot be told from Windows' in a table of few words.
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_SAMPLE_BYTES = 2**16


def first_few(items: Iterable[Any], limit: int = 5) -> str:
    """List the first `limit` items, and say how many more there are."""
    shown = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    rest = f" and {len(shown) - limit} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + rest


def printable(text: Any) -> str:
    """With control codes spelled out, so that a name can steer no terminal and reorder no line."""
    return _CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), str(text))


def text_width(text: str) -> int:
    """In the cells of a terminal, where an ideograph takes two and an accent none."""
    return sum(2 if east_asian_width(c) in "WF" else 1 for c in text if category(c) != "Mn")


def _encoding_of(data: bytes) -> str:
    """The encoding of some bytes. Control characters leave chardet undecided, and mean UTF-8."""
    import chardet

    found = chardet.detect(data, include_encodings=_ENCODINGS, max_bytes=_SAMPLE_BYTES)
    return found["encoding"] or "utf-8"


def open_text(path: Path, encoding: str | None = None) -> TextIO:
    """Open a file of any size as text."""
    if encoding is None:
        with path.open("rb") as file:
            # Plain ASCII is the same in most encodings, so the sample is the first part with more.
            parts = iter(partial(file.read, _SAMPLE_BYTES), b"")
            first = next(parts, b"")
            sample = next((part for part in chain([first], parts) if not part.isascii()), first)
        encoding = _encoding_of(sample)
    try:
        return path.open(encoding=encoding)
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}. Try utf-8 or cp1250.") from None
