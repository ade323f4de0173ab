"""Numbers that stand for a failed run."""

import re
from collections.abc import Sequence

import numpy as np

from ...utils import Array

# By custom: -1, -9, 99, -999.9, 9999 and so on, the null of well logs, and the ends of integers.
_CUSTOMARY = re.compile(r"-1|-9|-?99+(\.9+)?|-999\.25|-32768|-?32767|65535|-?214748364[78]")
# The commonest of them are also looked for among the other values.
_COMMONEST = (-1.0, -999.0, -9999.0)
# A gap at a clipped end exceeds the span of the next 10 values once in 2**9 samples.
_NEIGHBOURS = 10
# Choices: how many ranges of the other values away a short code must be, and any other number.
_CLEAR, _FAR = 3, 100
# Counts reach 99 by themselves, so one row or a few levels need a code of three digits.
_UNMISTAKABLE = 999
# Two equal values may be one repeated run. Three, among values that hardly tie, are not.
_FEWEST_REPEATS, _DISTINCT = 3, 0.95


def _is_customary(value: float) -> bool:
    text = f"{value:.0f}" if value.is_integer() else f"{value:.7g}"  # the digits of a float32
    return _CUSTOMARY.fullmatch(text) is not None


def _stands_out(values: Array, code: float, count: int) -> bool:
    others = values[np.isfinite(values) & (values != code)]
    if len(levels := np.unique(others)) < 2:
        return False
    customary = _is_customary(code)
    if levels[0] < code < levels[-1]:
        many = len(levels) >= max(_NEIGHBOURS, _DISTINCT * len(others))
        return customary and many and count >= _FEWEST_REPEATS
    nearest = (levels if code < levels[0] else levels[::-1]).tolist()
    gap, span = abs(nearest[0] - code), abs(nearest[:_NEIGHBOURS][-1] - nearest[0])
    if customary and abs(code) >= _UNMISTAKABLE:
        return gap > span
    if count < 2 or len(levels) < _NEIGHBOURS:
        return False
    width = abs(nearest[-1] - nearest[0])
    if not customary:
        return gap > _FAR * width
    # An output with several modes can be clipped at -1 or at 99 between two of them.
    return gap > (span if code < 0 <= levels[0] else _CLEAR * width)


def _may_be_limit(values: Array, code: float) -> bool:
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    only_negative = code < 0 and not ((values < 0) & (values != code)).any()
    return code in (low, high) and not only_negative


def _fills_rows(outputs: Sequence[Array], code: float) -> bool:
    """Whether several outputs take this value in the very same rows, and vary in the others."""
    rows = outputs[0] == code
    return bool(
        len(outputs) > 1
        and _is_customary(code)
        and np.count_nonzero(rows) >= _FEWEST_REPEATS
        and all(np.array_equal(y == code, rows) for y in outputs[1:])
        and all(len(np.unique(y[~rows])) >= _FEWEST_REPEATS for y in outputs)
        and not all(_may_be_limit(y, code) for y in outputs)
    )


def failure_code(outputs: Sequence[Array]) -> tuple[float, list[int]] | None:
    """A value that seems to mark failed runs, and the outputs that hold it. It is never 0."""
    for y in outputs:
        low, high = float(np.fmin.reduce(y)), float(np.fmax.reduce(y))
        for code in (low, high, *(code for code in _COMMONEST if low < code < high)):
            if code == 0 or not (code.is_integer() or _is_customary(code)):
                continue
            count = int(np.count_nonzero(y == code))
            if count and (_fills_rows(outputs, code) or _stands_out(y, code, count)):
                return code, [j for j, other in enumerate(outputs) if (other == code).any()]
    return None
