"""Columns that only number or label the runs."""

import re

from .tables import Sheet, as_keys

_COUNTED = (
    "run runs iteration iter trial sample eval evaluation real realization realisation record row "
    "case sim simulation experiment exp scenario obs observation job draw index idx id name"
)
_FILLERS = "number num nr no n input values cell of"
# A judgement: a run's number may skip so many others, on average, where runs were dropped.
_SPARSEST = 10


def counts_runs(name: str) -> bool:
    """Whether a name is such as "[run number]", "%eval_id", "Trial values" or "#"."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    counted, fillers = set(_COUNTED.split()), set(_FILLERS.split())
    if words[-1:] == ["id"] or words in ([], ["no"], ["nr"]):
        return True
    return bool(counted & set(words)) and set(words) <= counted | fillers


def is_counter(sheet: Sheet, name: str) -> bool:
    """Whether a column's name and values both say that it only tells the runs apart."""
    if not counts_runs(name):
        return False
    keys = as_keys(sheet.texts(name))
    if len(set(keys)) < len(keys) or any(isinstance(key, float) for key in keys):
        return False
    numbers = [key for key in keys if isinstance(key, int)]
    return len(numbers) < len(keys) or max(numbers) - min(numbers) < _SPARSEST * len(keys)
