"""Phrases that the package's messages share."""

import re
from collections.abc import Iterable
from importlib import import_module
from types import ModuleType
from typing import Any
from unicodedata import category, east_asian_width

_CONTROL = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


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
    return sum((1 + (east_asian_width(c) in "WF")) * (category(c) != "Mn") for c in text)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which comes with the {extra!r} extra: "
            f'install sensest[{extra}], for example with pip install ".[{extra}]" in a checkout.'
        ) from error


#: How often a check may raise a false alarm. A judgement: every fit runs such checks, so they give
#: up power against slight faults to stay silent on sound input.
FALSE_ALARMS = 1e-5
