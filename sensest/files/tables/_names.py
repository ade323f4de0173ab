"""Names and labels: how they are written, and matched by the user's words."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable
from fnmatch import fnmatchcase

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
_COMMENT_AND_UNIT = re.compile(r"^[#%]+\s*|\s*(\([^()]*\)|\[[^\[\]]*\])$")


def inert(text: str) -> str:
    """A CSV cell that a spreadsheet will not run as a formula."""
    return f"'{text}" if text.lstrip(" ").startswith(FORMULA_STARTS) else text


def clean_text(cell: str) -> str:
    """A cell without spaces around it or the guard of `inert`, with accents encoded one way."""
    text = cell.strip()
    if text.startswith("'") and inert(text[1:]) == text:
        text = text[1:].strip()
    return unicodedata.normalize("NFC", text)


def without_unit(name: str) -> str:
    """The name less a comment mark before it, and a unit in brackets after it."""
    return _COMMENT_AND_UNIT.sub("", name) or name


def folded(name: str) -> str:
    """A name as it survives changes of case, spacing and line ends."""
    return " ".join(clean_text(name).casefold().split())


def matching(word: str, names: Collection[str], *, patterns: bool = True) -> list[str]:
    """The exact name; the one name that differs by a unit or in case; or a pattern's matches."""
    word = clean_text(word)
    ways: list[Callable[[str], bool]] = [
        lambda name: name == word,
        lambda name: without_unit(name) == word,
        lambda name: folded(name) == folded(word),
        lambda name: folded(without_unit(name)) == folded(word),
    ]
    for is_alike in ways:
        if len(alike := set(filter(is_alike, names))) == 1:
            return list(alike)
    # Brackets that choose nothing may be part of the names, as in T[*].
    for pattern in (word, word.replace("[", "[[]")) if patterns else ():
        if found := [name for name in names if fnmatchcase(name, pattern)]:
            return found
    return []


def count_matches(words: Iterable[str], names: Collection[str]) -> int:
    """How many words name a column. A pattern that fits any text shows nothing."""
    names = list(map(clean_text, names))
    return sum(bool(matching(word, names)) for word in words if word.strip("*?"))
