"""Column names: how they are written, matched by the user's words, and known as counters."""

import re
from collections.abc import Collection, Iterable
from fnmatch import fnmatchcase
from typing import Any

from ._cells import tidy

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_COMMENT_AND_UNIT = re.compile(r"^[#%]+\s*|\s*(\([^()]*\)|\[[^\[\]]*\])$")
_COUNTED = (
    "run runs iteration iter trial sample eval evaluation real realization realisation record row "
    "case sim simulation experiment exp scenario obs observation job draw index idx id name"
)
_FILLERS = "number num nr no n input values cell of"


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


def counts_runs(name: str) -> bool:
    """Whether a name is such as "[run number]", "%eval_id", "Trial values" or "#"."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    counted, fillers = set(_COUNTED.split()), set(_FILLERS.split())
    if words[-1:] == ["id"] or words in ([], ["no"], ["nr"]):
        return True
    return bool(counted & set(words)) and set(words) <= counted | fillers
