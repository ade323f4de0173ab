"""Tell whether a model is still the one that made the stored runs.

A digest sees what can be read: a program, its arguments and its files. Making a stored run again
sees the rest.
"""

import argparse
import hashlib
import inspect
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import is_dataclass
from functools import partial
from numbers import Number
from types import CodeType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from ..core import Array, Finding, RefusalError, first_few

# A change of so small a share of an output's deviation, or of its value, is the rounding of sums.
_OF_SPREAD, _OF_VALUE = 1e-5, 1e-9
# Judgements. After a difference, a few rows are run in rounds until noise explains it: that is,
# until the stored values lie within so many standard errors of the new ones.
_N_ROWS, _N_ROUNDS, _N_ERRORS = 7, 5, 4
# A judgement: where no digest vouches for a model, so many extreme and ordinary runs are repeated.
_N_EXTREME, _N_ORDINARY = 24, 8


class Trial(NamedTuple):
    """The outputs of some runs that were made again, with NaN where one failed."""

    values: Array
    names: list[str]
    error: str


def _code_parts(code: CodeType, namespace: Mapping[str, Any]) -> list[Any]:
    """Its instructions and constants, and the data and helpers of its module that it names."""
    parts: list[Any] = [code.co_code, code.co_names]
    for constant in code.co_consts:
        parts += _code_parts(constant, namespace) if isinstance(constant, CodeType) else [constant]
    named = map(namespace.get, code.co_names)
    return parts + [x for x in named if not inspect.isfunction(x) or x.__globals__ is namespace]


def _held_by(item: Any) -> list[Any]:
    if isinstance(item, list | tuple):
        return list(item)
    if isinstance(item, dict):
        return [*item, *item.values()]
    if isinstance(item, set | frozenset):
        return sorted(map(repr, item))
    if inspect.isfunction(item):
        held = [*_code_parts(item.__code__, item.__globals__), item.__defaults__]
        for cell in item.__closure__ or ():
            with suppress(ValueError):  # The variable has no value yet.
                held.append(cell.cell_contents)
        return [*held, item.__kwdefaults__]
    if isinstance(item, partial):
        return [item.func, item.args, item.keywords]
    if inspect.ismethod(item):
        return [item.__func__, *_attributes(item.__self__)]
    if callable(item):
        return [] if isinstance(item, type) else [type(item).__call__, *_attributes(item)]
    is_record = is_dataclass(item) or isinstance(item, SimpleNamespace | argparse.Namespace)
    return _attributes(item) if is_record else []


def _attributes(item: Any) -> list[Any]:
    """Its own and those of its class, whose methods are among them."""
    attributes = {**vars(type(item)), **getattr(item, "__dict__", {})}
    return [
        getattr(item, name, None) if inspect.ismemberdescriptor(value) else value  # It is a slot.
        for name, value in attributes.items()
        if not name.startswith("__")
    ]


def code_digest(function: Any) -> str:
    """That of a function's code, its helpers and its plain data.

    It says only how many runs to make again, so that a function can be repaired.
    """
    digest, waiting, seen = hashlib.sha256(), [function], {}
    while waiting:
        item = waiting.pop()
        if item is None or isinstance(item, Number | str | bytes | np.generic):
            digest.update(f"{item!r},".encode())
        elif isinstance(item, np.ndarray) and not item.dtype.hasobject:
            digest.update(np.ascontiguousarray(item).view(np.uint8).data)
        elif id(item) not in seen:
            seen[id(item)] = item  # While it is held, no other item can get its id.
            waiting += _held_by(item)
    return digest.hexdigest()[:16]


def lacks_digest(identity: Any) -> bool:
    """Whether this is an earlier release's description of a function or a program."""
    if isinstance(identity, dict):
        return "args" in identity and "files" not in identity
    return identity is not None


def visible_change(before: Any, now: Mapping[str, Any]) -> str | None:
    """How two descriptions of a model differ. What the older one lacks is not compared."""
    if before is None:
        return None
    before = {"function": None} if before == "a function" else before
    if next(iter(before)) != next(iter(now)):
        return "They were made by another kind of model"
    settings = {
        "args": "command",
        "output": "output file",
        "outputs": "outputs",
        "method": "method",
    }
    for key, words in settings.items():
        if key in before and before[key] != now[key]:
            return f"They were made with the {words} {before[key]!r}"
    for key in ("templates", "files"):
        changed = set(before[key].items() ^ now[key].items()) if key in before else set()
        if changed:
            return f"Since they were made, {first_few(sorted(dict(changed)))} changed"
    return None


def changed_model(stored_in: object, change: str, restart: str, accept: str) -> RefusalError:
    message = (
        f"{stored_in} holds the runs of another model or command. {change}. To set the stored "
        f"runs aside and start anew, {restart}. To keep them after a harmless change, or with a "
        f"value that you corrected, {accept}."
    )
    return RefusalError(message, Finding("changed_model", message, "refused"))


def spread_rows(n_rows: int, count: int) -> Array:
    return np.unique(np.linspace(0, n_rows - 1, count).astype(int))


def telling_row(outputs: Array) -> Array:
    """The run farthest from the usual, as the others may be 0 before and after a change."""
    distances = np.abs(outputs - np.median(outputs, axis=0))
    scales = distances.max(axis=0)
    return (distances / np.where(scales > 0, scales, 1)).sum(axis=1).argmax(keepdims=True)


def telling_rows(inputs: Array, outputs: Array) -> Array:
    """The runs at both ends of each output and input, and some ordinary ones."""
    columns = np.nan_to_num(np.hstack([outputs[:, :2], inputs]))
    ends = np.column_stack([columns.argmax(axis=0), columns.argmin(axis=0)]).ravel()
    return np.union1d(ends[:_N_EXTREME], spread_rows(len(outputs), _N_ORDINARY))


def is_rounding(short: float, full: float) -> bool:
    """Whether a spreadsheet may show `full` as `short`."""
    if not (np.isfinite(short) and np.isfinite(full)):
        return False
    digits, _, exponent = repr(float(short)).removesuffix(".0").partition("e")
    last_place = int(exponent or 0) - len(digits.partition(".")[2])
    return abs(short - full) <= 0.5000001 * 10.0**last_place + 1e-14 * abs(full)


def in_order(trial: Trial, names: Sequence[str]) -> Array:
    """A trial's values under these names. NaN stands for anything else."""
    if sorted(trial.names) != sorted(names):
        return np.full((len(trial.values), len(names)), np.nan)
    values = trial.values[:, [trial.names.index(name) for name in names]]
    return np.where(np.isfinite(values), values, np.nan)


def other_outputs(trial: Trial, names: Sequence[str]) -> str | None:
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
    suspects: Array,
    run_again: Callable[[Array], Trial],
    *,
    is_typed: bool = False,
) -> str | None:
    """Run some rows of `stored` again, and say how they differ by more than noise.

    With `is_typed`, the stored values may have been rounded.
    """

    def is_beyond(rows: Array, new: Array, noise: Array | float = 0.0) -> Array:
        allowed = _OF_SPREAD * stored.std(axis=0) + _OF_VALUE * np.abs(stored[rows])
        beyond = np.abs(new - stored[rows]) > allowed + _N_ERRORS * noise
        return beyond & ~np.vectorize(is_rounding)(stored[rows], new) if is_typed else beyond

    ordinary = spread_rows(len(stored), _N_ROWS - 1)
    trial = run_again(suspects)
    if np.isnan(in_order(trial, names)).all():  # It may have failed by chance.
        suspects, trial = ordinary, run_again(ordinary)
    first = in_order(trial, names)
    if np.isnan(first).all():
        failure = f"Stored runs fail when they are made again, with {trial.error or 'NaN'}"
        return other_outputs(trial, names) or failure
    n_differing = is_beyond(suspects, first).sum(axis=1)
    if not n_differing.any():
        return None

    worst = n_differing.argmax()
    rows = np.append(ordinary[ordinary != suspects[worst]], suspects[worst])
    draws = np.full((1, len(rows), len(names)), np.nan)
    draws[0, -1] = first[worst]
    for turn in range(_N_ROUNDS):
        # Noise may be seeded by the clock's second, or by a row's place in the call.
        time.sleep(1.02 - time.time() % 1)
        order = np.roll(np.arange(len(rows)), turn)
        new = in_order(run_again(rows[order]), names)[order.argsort()]
        draws = np.concatenate([draws, new[None]])
        mean, noise = _mean_and_noise(draws)
        beyond, is_noisy = is_beyond(rows, mean, noise), noise.any(axis=0)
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
