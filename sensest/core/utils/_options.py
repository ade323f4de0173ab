"""Checks of estimator options, each with a message that says what is allowed."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from ._types import Seed

# At a millisecond each, the fastest that any measure is, this many take three hours.
_MOST_DRAWS = 10**7


def is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def is_number(value: Any) -> bool:
    return (
        isinstance(value, Real) and not isinstance(value, bool) and bool(np.isfinite(float(value)))
    )


def bad_option(name: str, value: Any, allowed: str) -> ValueError:
    return ValueError(f"{name} must be {allowed}; got {value!r}.")


def _is_among(value: Any, choices: Collection[str | None]) -> bool:
    return (value is None or isinstance(value, str)) and value in choices


def _or_else(choices: Collection[str | None]) -> str:
    return "".join(f", or {choice!r}" for choice in choices)


def check_choice(name: str, value: Any, choices: Collection[str | None]) -> None:
    if not _is_among(value, choices):
        raise bad_option(name, value, "one of " + ", ".join(map(repr, choices)))


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise bad_option(name, value, "True or False")


def check_integer(name: str, value: Any, minimum: int, also: Collection[str | None] = ()) -> None:
    """Allow an integer from `minimum` up, or one of the words in `also`."""
    if not (_is_among(value, also) or (is_integer(value) and value >= minimum)):
        raise bad_option(name, value, f"an integer of at least {minimum}{_or_else(also)}")


def check_draws(name: str, value: Any, minimum: int, also: Collection[str | None] = ()) -> None:
    """`check_integer` for a number of resamples or permutations, which has an upper limit too."""
    check_integer(name, value, minimum, also)
    if is_integer(value) and value > _MOST_DRAWS:
        raise ValueError(
            f"{name}={value:,} would take days, and the limit is {_MOST_DRAWS:,}. Lower {name}: "
            "a few thousand leave hardly any error of their own."
        )


def check_between(
    name: str, value: Any, low: float, high: float = np.inf, also: Collection[str | None] = ()
) -> None:
    """Allow a number strictly between `low` and `high`, or one of the words in `also`."""
    if not (_is_among(value, also) or (is_number(value) and low < value < high)):
        span = f"above {low}" if high == np.inf else f"strictly between {low} and {high}"
        raise bad_option(name, value, f"a number {span}{_or_else(also)}")


def check_workers(n_jobs: Any, verbose: Any) -> None:
    if n_jobs is not None and (not is_integer(n_jobs) or n_jobs == 0):
        raise bad_option("n_jobs", n_jobs, "None, a number of workers, or -1 for all cores")
    if not isinstance(verbose, bool):
        check_integer("verbose", verbose, 0)


def as_generator(random_state: Seed) -> np.random.Generator:
    """Turn any accepted `random_state` into a generator. None never reads the global state."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**32, size=4, dtype=np.uint32))
    if not (random_state is None or isinstance(random_state, np.random.Generator)) and (
        not is_integer(random_state) or random_state < 0
    ):
        allowed = "None, an integer from 0 up, a RandomState or a Generator"
        raise bad_option("random_state", random_state, allowed)
    return np.random.default_rng(random_state)
