"""Column names: how they are written, and matched by the user's words."""

import re
from collections.abc import Collection, Iterable
from fnmatch import fnmatchcase
from typing import Any

from ._cells import tidy

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_COMMENT_AND_UNIT = re.compile(r"^[#%]+\s*|\s*(\([^()]*\)|\[[^\[\]]*\])$")


def inert(text: str) -> str:
    """A CSV cell that a spreadsheet will not run as a formula."""
    return f"'{text}" if text.lstrip(" ").startswith(FORMULA_STARTS) else text


def clean_name(cell: Any) -> str:
    name = "" if cell is None else tidy(cell)
    # Undo the guard that this package puts on names that look like formulas.
    return name[1:] if name.startswith("'") and name[1:].startswith(FORMULA_STARTS) else name


def without_unit(name: str) -> str:
    """The name less a comment mark before it, and a unit in brackets after it."""
    return _COMMENT_AND_UNIT.sub("", name) or name


def matching(word: str, names: Collection[str]) -> list[str]:
    """The exact name; the one name that differs by a unit or in case; or a pattern's matches."""
    for spelling in (word, tidy(word)):
        if spelling in names:
            return [spelling]
    for form in (without_unit, str.lower):
        wanted = tidy(word).lower() if form is str.lower else tidy(word)
        if len(alike := [name for name in names if form(name) == wanted]) == 1:
            return alike
    # Brackets that choose nothing may be part of the names, as in T[*].
    found = ([n for n in names if fnmatchcase(n, p)] for p in (word, word.replace("[", "[[]")))
    return next(filter(None, found), [])


def count_matches(words: Iterable[str], names: Collection[str]) -> int:
    """How many words name a column. A pattern that fits any text shows nothing."""
    return sum(bool(matching(word, names)) for word in words if word.strip("*?"))
