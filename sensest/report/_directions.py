"""An effect curve in a sentence."""

import numpy as np

from ..core import Array
from ..inspection import EffectCurve

# Judgements: a curve goes one way if it turns back by less than the first share of its range, and a
# gap is worth a remark from the second.
_WOBBLE, _NOTABLE_GAP = 0.15, 0.2


def _turning_back(values: Array) -> float:
    """The deepest fall from an earlier high."""
    return float(np.max(np.maximum.accumulate(values) - values))


def _shape(curve: EffectCurve, mean: Array) -> str:
    name, span = repr(curve.feature), np.ptp(mean)
    top, bottom = int(mean.argmax()), int(mean.argmin())
    if curve.is_categorical:
        highest, lowest = (repr(curve.label(place)) for place in (top, bottom))
        return f"is {span:.3g} higher where {name} is {highest} than where it is {lowest}"
    for sign, verb in ((1, "rises"), (-1, "falls")):
        if _turning_back(sign * mean) < _WOBBLE * span:
            return (
                f"{verb} by {span:.3g} as {name} goes from {curve.label(0)} to "
                f"{curve.label(len(mean) - 1)}"
            )
    for sign, turn, extreme in ((1, top, "highest"), (-1, bottom, "lowest")):
        sides = sign * mean[: turn + 1], -sign * mean[turn:]
        if max(map(_turning_back, sides)) < _WOBBLE * span:
            return (
                f"is {extreme} where {name} is near {curve.label(turn)}, and varies by {span:.3g}"
            )
    return f"goes up and down with {name}, by {span:.3g}"


def direction(curve: EffectCurve, output: int, subject: str) -> str:
    """`subject` starts the sentence."""
    mean, present = curve.of_output(output)[0], len(curve.grid) - curve.has_gap
    parts = [_shape(curve, mean[:present])] if present and np.ptp(mean[:present]) > 0 else []
    if curve.has_gap and present:
        shift = mean[-1] - np.average(mean[:present], weights=curve.counts[:present] + 1e-9)
        if abs(shift) > _NOTABLE_GAP * np.ptp(mean):
            side = "higher" if shift > 0 else "lower"
            parts.append(f"is {abs(shift):.3g} {side} where {curve.feature!r} is missing")
    return (
        f"{subject} {', and '.join(parts) or f'does not move with {curve.feature!r} on average'}."
    )
