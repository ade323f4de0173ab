"""How a public object is pickled: by its public name, with its state as plain data."""

from typing import Any, ClassVar, Self, SupportsIndex

from ._migrations import upgrade
from ._records import PACKAGE, find, from_records, is_own, to_records

#: Raise it in the release that first changes what a stored object holds, and add a migration.
FORMAT = 3


def new_instance(name: str, *items: Any) -> Any:
    """An empty object of a public class, which `pickle` then fills.

    Pickles call this in place of naming the file that holds the class, so files are free to move.

    Parameters
    ----------
    name : str
    *items
        The members, if the class is a named tuple.

    Examples
    --------
    >>> from sensest import new_instance
    >>> new_instance("Interval", 0.1, 0.3)
    Interval(low=0.1, high=0.3)
    """
    kind = find(name)
    if not isinstance(kind, type):
        raise ValueError(f"This version of {PACKAGE} has no class {name}. Upgrade it.")
    return kind.__new__(kind, *items)  # type: ignore[call-overload]


new_instance.__module__ = PACKAGE


def reduce_by_name(instance: Any, protocol: SupportsIndex) -> tuple[Any, ...]:
    """A `__reduce_ex__` that names no module. A user's subclass is pickled as usual."""
    reduced: Any = object.__reduce_ex__(instance, 2)
    create, (kind, *items), *contents = reduced
    if is_own(kind):
        return new_instance, (kind.__name__, *items), *contents
    return create, (kind, *items), *contents


class Stored:
    """Base of the classes that users pickle."""

    #: Attributes that hold working state, which a pickle leaves out.
    _not_stored: ClassVar[tuple[str, ...]] = ()

    __reduce_ex__ = reduce_by_name

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name not in self._not_stored}
        return to_records(state, {}) | {"_format": FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_format", None)
        if version is None:
            state = upgrade(type(self), to_records(state, {}))
        elif version > FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was pickled by a later version of {PACKAGE}, in "
                f"format {version}. This one reads formats up to {FORMAT}. Upgrade it."
            )
        vars(self).update(from_records(state, {}))

    def __copy__(self) -> Self:
        twin = type(self).__new__(type(self))
        vars(twin).update(vars(self))
        if isinstance(twin, dict):
            twin.update(self)
        return twin


class Caching:
    """Base of the private classes whose private attributes are caches, which are not pickled."""

    #: Further attributes that are computed again.
    _not_stored: ClassVar[tuple[str, ...]] = ()

    def __getstate__(self) -> dict[str, Any]:
        kept = (name for name in vars(self) if name[0] != "_" and name not in self._not_stored)
        return {name: vars(self)[name] for name in kept}
