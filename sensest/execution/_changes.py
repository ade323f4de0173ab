"""Tell whether a model is still the one that made the stored runs.

There are two tests. A model's description holds digests of what can be read: a program's files, or
a function's code and data. Making a stored run again shows a change anywhere else.
"""

import argparse
import dis
import hashlib
import inspect
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Number
from types import CodeType, SimpleNamespace
from typing import Any

import numpy as np

from ..core import Array, first_few
from ._calls import OutputTable

#: What decides a model's outputs, as JSON. Its first key tells the kind of model.
Description = dict[str, Any]

# Sums that are added in another order differ by less than these shares of the output's standard
# deviation and of its value.
_TOLERANCE_OF_SPREAD, _TOLERANCE_OF_VALUE = 1e-5, 1e-9
# The test for noise repeats so many rows in at most so many rounds, and allows so many standard
# errors. It then takes noise for a change in under 3% of studies (tests/execution/test_changes.py).
_N_ROWS, _N_ROUNDS, _N_ERRORS = 7, 5, 4


def _is_library(module: str) -> bool:
    """Whether a module is installed, so that the user does not edit it."""
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    package = module.partition(".")[0]
    return package in sys.stdlib_module_names or package == "sensest" or "-packages" in file


def _parts_of_code(name: str, code: CodeType, namespace: Mapping[str, Any]) -> list[Any]:
    parts: list[Any] = [(name, code.co_code), (name, repr(code.co_names))]
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            parts += _parts_of_code(name, constant, namespace)
        else:
            parts.append((name, constant))
    for step in dis.get_instructions(code):
        if step.opname == "LOAD_GLOBAL" and step.argval in namespace:
            value = namespace[step.argval]
            parts.append((step.argval, value))
            if inspect.ismodule(value) and not _is_library(value.__name__):
                members = [member for member in code.co_names if member in vars(value)]
                parts += [(f"{step.argval}.{member}", vars(value)[member]) for member in members]
    return parts


def _arguments(name: str, positional: Any, keywords: Any) -> list[Any]:
    given = [*enumerate(positional or ()), *(keywords or {}).items()]
    return [(f"{name}[{key}]", value) for key, value in given]


def _parts_of_function(name: str, function: Any) -> list[Any]:
    code, namespace = function.__code__, function.__globals__
    parts = []
    if not _is_library(namespace.get("__name__", "")):
        parts = _parts_of_code(name, code, namespace)
        parts += _arguments(name, function.__defaults__, function.__kwdefaults__)
    for variable, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            parts.append((variable, cell.cell_contents))
        except ValueError:  # The variable has no value yet.
            continue
    return parts


def _parts_of_object(name: str, item: Any) -> list[Any]:
    """Its attributes and methods. Of a library's object only the public settings count."""
    classes = item.__mro__ if isinstance(item, type) else type(item).__mro__
    own_classes = [kind for kind in reversed(classes) if not _is_library(str(kind.__module__))]
    is_own = classes[0] in own_classes
    has_settings = callable(item) or isinstance(item, SimpleNamespace | argparse.Namespace)
    if not is_own and (isinstance(item, type) or not has_settings):
        return []
    attributes = {key: value for kind in own_classes for key, value in vars(kind).items()}
    attributes |= getattr(item, "__dict__", {})
    hidden = "__" if is_own else "_"
    return [
        (f"{name}.{key}", getattr(item, key, None) if inspect.ismemberdescriptor(value) else value)
        for key, value in attributes.items()
        if key in ("__call__", "__init__", "__wrapped__") or not key.startswith(hidden)
    ]


def _parts(name: str, item: Any) -> list[Any]:
    """What an item holds, each with the name of the variable, attribute or key that leads to it."""
    if isinstance(item, set | frozenset):
        return [(name, text) for text in sorted(map(repr, item))]
    if isinstance(item, list | tuple):
        return [(name, element) for element in (len(item), *item)]
    if isinstance(item, dict):
        entries = list(item.items())
        parts = [(f"{name}.{key}" if isinstance(key, str) else name, x) for key, x in entries]
        return [(name, [key for key, _ in entries]), *parts]
    if isinstance(item, np.ndarray):  # It holds objects.
        return [(name, item.tolist())]
    if type(item).__name__ in ("DataFrame", "Series") and hasattr(item, "to_numpy"):
        return [(name, item.to_numpy())]
    if isinstance(item, partial):
        return [(name, item.func), *_arguments(name, item.args, item.keywords)]
    if isinstance(item, property):
        return [(name, item.fget)]
    if isinstance(item, staticmethod | classmethod):
        return [(name, item.__func__)]
    if inspect.ismethod(item):
        return [(name, item.__func__), (name, item.__self__)]
    if inspect.isfunction(item):
        return _parts_of_function(name, item)
    return _parts_of_object(name, item)


def describe_function(function: Any, name: str) -> Description:
    """A digest of its code, and of each function, number, text and array that it can reach."""
    digests: dict[str, Any] = defaultdict(hashlib.sha256)
    waiting, seen = [(name, function)], {}
    while waiting:
        name, item = waiting.pop()
        if item is None or isinstance(item, Number | str | bytes | np.generic):
            digests[name].update(f"{item!r},".encode())
        elif isinstance(item, np.ndarray) and not item.dtype.hasobject:
            digests[name].update(np.ascontiguousarray(item).view(np.uint8).data)
        elif id(item) not in seen:
            seen[id(item)] = item  # While it is held, no other item can get its id.
            waiting += _parts(name, item)
    return {"function": {name: digest.hexdigest()[:16] for name, digest in digests.items()}}


def change_in_description(before: Description, now: Description) -> str | None:
    """Say how two descriptions differ. What the older one lacks is not compared."""
    if next(iter(before)) != next(iter(now)):
        return "They were made by another kind of model"
    words = {"args": "command", "output": "output file", "outputs": "outputs", "method": "method"}
    for key, setting in words.items():
        if key in before and before[key] != now[key]:
            return f"They were made with the {setting} {before[key]!r}"
    changed = set()
    if "function" in before:
        changed = {name for name, _ in before["function"].items() - now["function"].items()}
    for key in before.keys() & {"templates", "files"}:
        changed |= {name for name, _ in before[key].items() ^ now[key].items()}
    return f"Since they were made, {first_few(sorted(changed))} changed" if changed else None


def spread_rows(n_rows: int, count: int) -> Array:
    return np.unique(np.linspace(0, n_rows - 1, count).astype(int))


def farthest_row(outputs: Array) -> Array:
    """The run farthest from the median, as the others may be 0 before and after a change."""
    distances = np.abs(outputs - np.median(outputs, axis=0))
    scales = distances.max(axis=0)
    return (distances / np.where(scales > 0, scales, 1)).sum(axis=1).argmax(keepdims=True)


def is_rounding(short: float, full: float) -> bool:
    """Whether a spreadsheet may show `full` as `short`."""
    if not (np.isfinite(short) and np.isfinite(full)):
        return False
    digits, _, exponent = repr(float(short)).removesuffix(".0").partition("e")
    last_place = int(exponent or 0) - len(digits.partition(".")[2])
    return abs(short - full) <= 0.5000001 * 10.0**last_place + 1e-14 * abs(full)


def change_in_outputs(trial: OutputTable, names: Sequence[str]) -> str | None:
    if np.isnan(trial.values).all() or sorted(trial.names) == sorted(names):
        return None
    return (
        f"It gave {len(names)} output(s) at first, {first_few(names)}, and now gives "
        f"{first_few(trial.names)}, which the stored runs lack"
    )


def _mean_and_noise(draws: Array) -> tuple[Array, Array]:
    """Each row's mean over the rounds, and the standard error of one more draw about it."""
    counts = np.isfinite(draws).sum(axis=0)
    lowest = np.fmin.reduce(draws)  # Equal draws then give exactly no noise.
    mean = lowest + np.nansum(draws - lowest, axis=0) / np.maximum(counts, 1)
    degrees = np.maximum(counts - 1, 0).sum(axis=0)
    variance = np.nansum((draws - mean) ** 2, axis=(0, 1)) / np.maximum(degrees, 1)
    return mean, np.sqrt(variance * (1 + 1 / np.maximum(counts, 1)))


def change_on_repeat(
    stored: Array,
    names: Sequence[str],
    repeated: Array,
    trial: OutputTable,
    run_again: Callable[[Array], OutputTable],
    *,
    may_be_rounded: bool = False,
) -> str | None:
    """Say how the model's outputs differ from the `stored` ones by more than noise.

    `trial` holds new runs of the rows `repeated`. If one differs, a few rows are run in rounds,
    until the stored values lie within a prediction interval about the means of the new ones.
    """

    def differs(rows: Array, new: Array, noise: Array | float = 0.0) -> Array:
        allowed = _TOLERANCE_OF_SPREAD * stored.std(axis=0)
        allowed = allowed + _TOLERANCE_OF_VALUE * np.abs(stored[rows]) + _N_ERRORS * noise
        beyond = np.abs(new - stored[rows]) > allowed
        if may_be_rounded:
            beyond &= ~np.vectorize(is_rounding)(stored[rows], new)
        return beyond

    ordinary = spread_rows(len(stored), _N_ROWS - 1)
    if np.isnan(trial.in_order(names)).all():  # It may have failed by chance.
        repeated, trial = ordinary, run_again(ordinary)
    first = trial.in_order(names)
    if np.isnan(first).all():
        failure = f"Stored runs fail when they are made again, with {trial.error or 'NaN'}"
        return change_in_outputs(trial, names) or failure
    n_differing = differs(repeated, first).sum(axis=1)
    if not n_differing.any():
        return None

    worst = n_differing.argmax()
    rows = np.append(ordinary[ordinary != repeated[worst]], repeated[worst])
    draws = np.full((1, len(rows), len(names)), np.nan)
    draws[0, -1] = first[worst]
    for turn in range(_N_ROUNDS):
        # Noise may be seeded by the clock's second, or by a row's place in the call.
        time.sleep(1.02 - time.time() % 1)
        order = np.roll(np.arange(len(rows)), turn)
        new = run_again(rows[order]).in_order(names)[order.argsort()]
        draws = np.concatenate([draws, new[None]])
        mean, noise = _mean_and_noise(draws)
        beyond, is_noisy = differs(rows, mean, noise), noise.any(axis=0)
        # The last row may have been chosen for its noise, and any one row may be an outlier.
        is_changed = np.where(is_noisy, beyond[:-1].sum(axis=0) >= 2, beyond.any(axis=0))
        if not is_changed.any() and turn > 0:  # By then every row shows its noise.
            return None
        # Noise of few values may repeat by chance, but hardly in many rows or many rounds.
        if (is_changed & ~is_noisy & (beyond.sum(axis=0) + 2 * turn > _N_ROWS + 1)).any():
            break
    column = is_changed.argmax()
    row = beyond[:, column].argmax()
    return (
        f"A stored run gave {stored[rows[row], column]:.9g}, and gives {mean[row, column]:.9g} "
        "when it is made again"
    )
