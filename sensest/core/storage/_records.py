"""The package's private objects as plain data, and back.

A record is a dict of an object's kind and its fields. The kind is the name of its class, which is
unique in the package, so a class can move to any file.
"""

import sys
from functools import cache
from typing import Any

PACKAGE = __name__.partition(".")[0]
KIND = "__kind__"
Record = dict[str, Any]


@cache
def find(name: str) -> Any:
    """The package's class or function of this name, or None."""
    for path, module in list(sys.modules.items()):
        if path.partition(".")[0] == PACKAGE:
            item = vars(module).get(name)
            if callable(item) and item.__module__ == path and item.__name__ == name:
                return item
    return None


def is_own(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == PACKAGE


def to_records(value: Any, seen: dict[int, tuple[Any, Any]]) -> Any:
    """`value` with a record for each private object. Other objects pickle themselves."""
    kind = type(value)
    if id(value) in seen:
        return seen[id(value)][1]
    plain: Any
    if kind in (list, tuple):
        plain = kind(to_records(item, seen) for item in value)
    elif kind is dict:
        plain = {key: to_records(item, seen) for key, item in value.items()}
    elif is_own(kind) and kind.__reduce_ex__ is object.__reduce_ex__:
        if isinstance(value, tuple):
            fields = value._asdict()  # type: ignore[attr-defined]
        else:
            fields = value.__getstate__() or {}
        plain = {KIND: kind.__name__} | to_records(fields, seen)
    else:
        return value
    # The value is kept, so that no other object can take its id.
    seen[id(value)] = value, plain
    return plain


def from_records(plain: Any, seen: dict[int, Any]) -> Any:
    """Undo `to_records`."""
    if type(plain) not in (list, tuple, dict):
        return plain
    if id(plain) in seen:
        return seen[id(plain)]
    value: Any
    if isinstance(plain, dict):
        value = {key: from_records(item, seen) for key, item in plain.items()}
        if KIND in value:
            value = _build(find(value.pop(KIND)), value)
    else:
        value = type(plain)(from_records(item, seen) for item in plain)
    seen[id(plain)] = value
    return value


def _build(kind: Any, fields: dict[str, Any]) -> Any:
    if issubclass(kind, tuple):
        return kind(**fields)
    instance = object.__new__(kind)
    vars(instance).update(fields)
    return instance
