"""Dates and times of day, as people and programs write them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, time
from typing import Any

import numpy as np

from ...core import Array

_DAYS = (
    *(mark.join(order) for mark in "/.-" for order in (("%d", "%m", "%Y"), ("%m", "%d", "%Y"))),
    *(f"%Y{mark}%m{mark}%d" for mark in "/.-"),
    # With dots or dashes, short years would make dates of the numbers of versions.
    *("%d/%m/%y", "%m/%d/%y", "%y/%m/%d"),
)
_CLOCKS = ("%H:%M:%S", "%H:%M", "%H:%M:%S.%f", "%I:%M:%S %p", "%I:%M %p")


class UnclearDateError(ValueError):
    """Its arguments are a cell, and what is wrong with it."""


def _clock(text: str) -> time:
    for form in _CLOCKS:
        with suppress(ValueError):
            return datetime.strptime(text, form).time()
    return time.fromisoformat(text)


def _parse(word: str, form: str) -> Any:
    if form == "iso":
        return datetime.fromisoformat(word)
    if form == "clock":
        return datetime.combine(date.min, _clock(word), tzinfo=None) - datetime.min
    day, *clock = re.split("[ T,]+", word, maxsplit=1)
    return datetime.combine(datetime.strptime(day, form), _clock(clock[0]) if clock else time())


def read_dates(words: Sequence[str]) -> Array:
    """Each word's date, if all forms that fit every word agree. A time of day is a duration."""
    readings, farthest = [], 0
    for form in ("iso", "clock", *_DAYS):
        found = []
        with suppress(ValueError):
            for word in words:
                found.append(_parse(word, form))
        farthest = max(farthest, len(found))
        if len(found) == len(words):
            readings.append(found)
            if form in ("iso", "clock"):
                break
    if not readings:
        raise UnclearDateError(words[farthest], "which is no date or time like those above it")
    for word, *dates in zip(words, *readings, strict=True):
        if len(set(dates)) > 1:
            raise UnclearDateError(word, "and the column does not show which part is the day")
    if not isinstance(readings[0][0], datetime):
        return np.array(readings[0], dtype="m8[us]")
    zone = next((each.tzinfo for each in readings[0] if each.tzinfo), None)
    local = (each.astimezone(zone) if each.tzinfo else each for each in readings[0])
    return np.array([each.replace(tzinfo=None) for each in local], dtype="M8[us]")
