"""Turn the bytes of users' files into text."""

from functools import partial
from itertools import chain
from pathlib import Path
from typing import TextIO

# Other legacy encodings cannot be told from Windows' in a table of few words.
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_SAMPLE_BYTES = 2**16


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
