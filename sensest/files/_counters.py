"""Columns that are named and filled as if they only numbered or labelled the runs."""

import re

import numpy as np

from ..core import Array
from .tables import Sheet

_IDS = {
    *("id", "idx", "name", "no", "nr", "run", "trial", "job", "record", "row", "rowname"),
    *("rownames", "real", "realization", "realisation", "sim", "simulation", "eval", "evaluation"),
}
# These may also be a swept input.
_COUNTS = {
    *("iteration", "iter", "sample", "draw", "case", "scenario", "experiment", "exp", "obs"),
    *("observation", "index", "number", "num"),
}
_FILLERS = {"input", "values", "cell"}
# A judgement: a run's number may skip so many others, on average, where runs were dropped.
_SPARSEST = 10


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def counts_runs(name: str) -> bool:
    """Whether a name is such as "[run number]", "%eval_id", "Trial values", "case" or "#"."""
    words = _words(name)
    if not words or words[-1] == "id":
        return True
    if words[0] in ("num", "number") and len(words) > 1:  # An amount, such as num_iter.
        return False
    known = set(words) - _FILLERS
    return bool(known) and known <= _IDS | _COUNTS


def is_id(name: str) -> bool:
    """Whether a name counts the runs, and could not be that of a swept input, as "draw" could."""
    words = _words(name)
    return counts_runs(name) and (not words or not _IDS.isdisjoint(words))


def counter_values(sheet: Sheet, name: str) -> Array:
    """A counter's numbers or labels. These may be mixed, as 1, 2 and "base" are."""
    try:
        return sheet.column(name)
    except ValueError:
        return np.array(sheet.texts(name), dtype=object)


def is_counter(sheet: Sheet, name: str) -> bool:
    """Whether a column is named like a counter, and has a label or a serial number for each row."""
    if not counts_runs(name):
        return False
    values = counter_values(sheet, name)
    if values.dtype.kind == "O":
        return len(set(values)) == len(values)
    steps = np.diff(np.sort(values.astype(float)))
    if np.any(values % 1 != 0) or not len(steps):
        return False
    return bool(steps.min() == 1 and steps.mean() < _SPARSEST)
