"""Column names: how they are written, matched by the user's words, and known as counters."""

import re
from collections.abc import Collection, Iterable
from fnmatch import fnmatchcase
from typing import Any

from ._cells import tidy
from ._writing import FORMULA_STARTS

_COMMENT_AND_UNIT = re.compile(r"^[#%]+\s*|\s*(\([^()]*\)|\[[^\[\]]*\])$")
_COUNTED = (
    "run runs iteration iter trial sample eval evaluation real realization realisation record row "
    "case sim simulation experiment exp scenario obs observation job draw index idx id name"
)
_FILLERS = "number num nr no n input values cell of"


def clean_name(cell: Any) -> str:
    name = "" if cell is None else tidy(cell)
    # Undo the guard that this package puts on names that look like formulas.
    return name[1:] if name.startswith("'") and name[1:].startswith(FORMULA_STARTS) else name


def without_unit(name: str) -> str:
    """The name less a comment mark before it, and a unit in brackets after it."""
    return _COMMENT_AND_UNIT.sub("", name) or name


def matching(word: str, names: Collection[str]) -> list[str]:
    """The exact name; or else the one name that adds a unit to it; or else a pattern's matches."""
    for spelling in (word, tidy(word)):
        if spelling in names:
            return [spelling]
    if len(with_unit := [name for name in names if without_unit(name) == tidy(word)]) == 1:
        return with_unit
    return [name for name in names if fnmatchcase(name, word)]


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
