"""Estimators' options, and their checks. Each error names the option, and says what is allowed."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import wraps
from importlib import import_module
from inspect import Parameter, Signature, get_annotations, signature
from numbers import Integral, Real
from types import ModuleType
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import check_scalar

Estimator = TypeVar("Estimator")
Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.RandomState | np.random.Generator | None

# At a millisecond each, the fastest that any measure is, this many take three hours.
_MOST_DRAWS = 10**7


def is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def is_number(value: Any) -> bool:
    if isinstance(value, Integral):
        return is_integer(value)
    return isinstance(value, Real) and math.isfinite(value)


def bad_option(name: str, value: Any, allowed: str) -> ValueError:
    return ValueError(f"{name} must be {allowed}; got {value!r}.")


def _is_among(value: Any, choices: Collection[str | None]) -> bool:
    return (value is None or isinstance(value, str)) and value in choices


def check_choice(name: str, value: Any, choices: Collection[str | None]) -> None:
    if not _is_among(value, choices):
        raise bad_option(name, value, "one of " + ", ".join(map(repr, choices)))


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise bad_option(name, value, "True or False")


def _check_number(
    name: str, value: Any, kind: type, allowed: str, also: Collection[str | None], **bounds: Any
) -> None:
    """`check_scalar`, which by itself would allow NaN and booleans, and no word such as "auto"."""
    if _is_among(value, also):
        return
    try:
        check_scalar(value if is_number(value) else None, name, kind, **bounds)
    except (TypeError, ValueError):
        words = "".join(f", or {word!r}" for word in also)
        raise bad_option(name, value, allowed + words) from None


def check_integer(name: str, value: Any, minimum: int, also: Collection[str | None] = ()) -> None:
    """Allow an integer from `minimum` up, or one of the words in `also`."""
    _check_number(name, value, Integral, f"an integer of at least {minimum}", also, min_val=minimum)


def check_between(
    name: str, value: Any, low: float, high: float = np.inf, also: Collection[str | None] = ()
) -> None:
    """Allow a number strictly between `low` and `high`, or one of the words in `also`."""
    span = f"above {low}" if high == np.inf else f"strictly between {low} and {high}"
    bounds = {"min_val": low, "max_val": high, "include_boundaries": "neither"}
    _check_number(name, value, Real, f"a number {span}", also, **bounds)


def check_draws(name: str, value: Any, minimum: int, also: Collection[str | None] = ()) -> None:
    """`check_integer` for a number of resamples or permutations, which has an upper limit too."""
    check_integer(name, value, minimum, also)
    if is_integer(value) and value > _MOST_DRAWS:
        raise ValueError(
            f"{name}={value:,} would take days, and the limit is {_MOST_DRAWS:,}. Lower {name}: "
            "a few thousand leave hardly any error of their own."
        )


def check_workers(n_jobs: Any, verbose: Any) -> None:
    if n_jobs is not None and (not is_integer(n_jobs) or n_jobs == 0):
        raise bad_option("n_jobs", n_jobs, "None, a number of workers, or -1 for all cores")
    if not isinstance(verbose, bool):
        check_integer("verbose", verbose, 0)


def as_generator(random_state: Seed) -> np.random.Generator:
    """Turn any accepted `random_state` into a generator. None never reads the global state."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**32, size=4, dtype=np.uint32))
    if not isinstance(random_state, np.random.Generator | None):
        allowed = "None, an integer from 0 up, a RandomState or a Generator"
        _check_number("random_state", random_state, Integral, allowed, (), min_val=0)
    return np.random.default_rng(random_state)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which comes with the {extra!r} extra: "
            f'install sensest[{extra}], for example with pip install ".[{extra}]" in a checkout.'
        ) from error


@dataclass_transform(kw_only_default=True, eq_default=False, field_specifiers=(field,))
def has_options(cls: type[Estimator]) -> type[Estimator]:
    """Make a constructor that stores the annotated options of a class and of its bases.

    This is a keyword-only dataclass, so `field(kw_only=False)` makes an option positional, and
    `field(init=False)` takes an inherited one away.
    """
    dataclass(cls, kw_only=True, repr=False, eq=False)  # type: ignore[call-overload]
    # Help shows the class's own options before those that all measures have.
    declared = ["self", *(name for base in cls.__mro__ for name in get_annotations(base))]
    whole = signature(cls.__init__)
    ordered = sorted(whole.parameters.values(), key=lambda p: (p.kind, declared.index(p.name)))
    cls.__init__.__signature__ = whole.replace(parameters=ordered)  # type: ignore[attr-defined]
    return cls


def _hands_options_on(constructor: Any) -> bool:
    return any(p.kind is p.VAR_KEYWORD for p in signature(constructor).parameters.values())


def _options_of(cls: type) -> Signature:
    """Those of its constructor, and of the constructors to which that hands ``**options`` on."""
    options: dict[str, Parameter] = {}
    for base in cls.__mro__:
        constructor = vars(base).get("__init__")
        if constructor is None or base is object:
            continue
        is_last = not _hands_options_on(constructor)
        if is_last and not issubclass(base, InheritsOptions):
            continue  # A mixin that takes nothing from ``**options``.
        is_first = not options
        for p in signature(constructor).parameters.values():
            if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
                options.setdefault(p.name, p if is_first else p.replace(kind=p.KEYWORD_ONLY))
        if is_last:
            break
    return Signature(list(options.values()))


class InheritsOptions:
    """Lets a subclass's constructor hand ``**options`` on, which a clone would otherwise lose."""

    def __init_subclass__(cls, **settings: Any) -> None:
        super().__init_subclass__(**settings)
        construct = cls.__init__  # It may be a mixin's, which other classes share.
        if construct is object.__init__ or not _hands_options_on(construct):
            return
        inherited = _options_of(cls)

        @wraps(construct)
        def __init__(self: Any, *positional: Any, **options: Any) -> None:
            # A clone would lose an option that is only taken out of ``**options``.
            unknown = sorted(options.keys() - inherited.parameters.keys())
            if unknown and type(self) is cls:
                raise TypeError(
                    f"{cls.__name__} has no option {unknown[0]!r}. If it is meant to, name that "
                    "in its constructor."
                )
            try:
                construct(self, *positional, **options)
            except TypeError as error:
                error.add_note(
                    f"A clone passes every option to {cls.__name__}. To give one another default, "
                    "name it in the constructor, or call options.setdefault(name, value)."
                )
                raise

        # scikit-learn reads an estimator's parameters from this signature.
        __init__.__signature__ = inherited  # type: ignore[attr-defined]
        cls.__init__ = __init__  # type: ignore[method-assign]
