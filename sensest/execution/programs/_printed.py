"""Read the outputs in what a program has printed."""

import os
import re
from pathlib import Path

# Fortran writes 1.0D+03, and drops the letter from 1.0-100.
_NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[ed]([+-]?\d+)|(?<=\d{3})([+-]\d{3}))?|[+-]?(?:nan|inf|infinity)",
    re.IGNORECASE,
)
_TOKEN = re.compile(r"""(?:"([^"]+)"\s*[:=]\s*|([^\s,;=]+)\s*=\s*)?([^\s,;=\[\](){}"]+)""")
_MISSING = ("na", "null", "none")
_COLOUR = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")


class Unnamed(list[float]):
    """Outputs with no names, and any reason to doubt that they are outputs at all."""

    doubt = ""


def last_lines(path: Path, count: int = 1) -> str:
    """The last lines that are not blank. A log may be far larger than memory."""
    with path.open("rb") as file:
        size, reach = os.fstat(file.fileno()).st_size, 2**12
        while True:
            file.seek(max(0, size - reach))
            text = _COLOUR.sub("", file.read().decode(errors="replace"))
            lines = [line.strip() for line in text.splitlines() if line.strip()]
            if len(lines) > count or reach >= size:
                return "\n".join(lines[-count:])
            reach *= 16


def _number(text: str) -> float | None:
    if (found := _NUMBER.fullmatch(text)) is None:
        return float("nan") if text.lower() in _MISSING or set(text) == {"*"} else None
    return float(f"{found[1]}e{found[2] or found[3] or 0}" if found[1] else text)


def _under_header(text: str) -> dict[str, float] | None:
    """A table of one row."""
    if len(lines := text.strip().splitlines()) != 2 or "=" in text:
        return None
    names, cells = (re.findall(r'[^\s,;"#]+', line) for line in lines)
    values = [value for value in map(_number, cells) if value is not None]
    is_table = len(set(names)) == len(names) == len(cells) == len(values)
    if not is_table or any(_number(name) is not None for name in names):
        return None
    return dict(zip(names, values, strict=True))


def read_numbers(text: str) -> Unnamed | dict[str, float]:
    """The numbers in a text, by name if they stand as name=value. Raises `ValueError`."""
    if table := _under_header(text):
        return table
    shown = repr(text if len(text) <= 200 else f"{text[:200]}...")
    named: dict[str, float] = {}
    unnamed, has_words = Unnamed(), False
    for quoted, plain, token in _TOKEN.findall(text):
        name, value = quoted or plain, _number(token)
        if name in named:
            raise ValueError(f"{shown} gives {name!r} twice")
        if value is None and name and re.match(r"[+-]?\.?\d", token):
            raise ValueError(f"in {shown}, {token!r} is no plain number")
        if value is None:
            has_words |= not token.endswith(":")
        elif name:
            named[name] = value
        else:
            unnamed.append(value)
    if named and unnamed:
        raise ValueError(f"{shown} has numbers with a name and without one")
    if not (named or unnamed):
        raise ValueError(f"there is no number in {shown}")
    if has_words:
        unnamed.doubt = (
            f"The outputs were read from text with words in it, such as {shown}. If these numbers "
            "are the results, print them alone or as name=value. If not, print the results last."
        )
    return named or unnamed
