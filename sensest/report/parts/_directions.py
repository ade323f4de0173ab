"""An effect curve in a sentence."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import stats

from ...core import Array
from ...inspection import EffectCurve
from ._words import number, percent

# Judgements: a curve goes one way if it turns back by less than the first share of its range, and a
# gap is worth a remark from the second.
_WOBBLE, _NOTABLE_GAP = 0.15, 0.2
# Judgements: means differ at this level, and a turn counts from so many standard errors.
_FLAT, _REAL_TURN = 0.01, 3.0


def _turning_back(values: Array) -> float:
    """The deepest fall from an earlier high."""
    return float(np.max(np.maximum.accumulate(values) - values))


def _shape(curve: EffectCurve, mean: Array, has_size: bool) -> str:
    name, span = repr(curve.feature), np.ptp(mean)
    top, bottom = int(mean.argmax()), int(mean.argmin())
    size, by = (f" {number(span)}", f" by {number(span)}") if has_size else ("", "")
    if curve.is_categorical:
        highest, lowest = (repr(curve.label(place)) for place in (top, bottom))
        return f"is{size} higher where {name} is {highest} than where it is {lowest}"
    for sign, verb in ((1, "rises"), (-1, "falls")):
        if _turning_back(sign * mean) < _WOBBLE * span:
            if not has_size:
                return f"{verb} with {name}"
            return (
                f"{verb}{by} as {name} goes from {curve.label(0)} to {curve.label(len(mean) - 1)}"
            )
    for sign, turn, extreme in ((1, top, "highest"), (-1, bottom, "lowest")):
        sides = sign * mean[: turn + 1], -sign * mean[turn:]
        if max(map(_turning_back, sides)) < _WOBBLE * span:
            text = f"is {extreme} where {name} is near {curve.label(turn)}"
            return f"{text}, and varies{by}" if has_size else text
    return f"goes up and down with {name}{by}"


def direction(curve: EffectCurve, output: int, subject: str, *, has_size: bool) -> str:
    """`subject` starts the sentence. Without `has_size` it tells only the shape of the curve."""
    mean, present = curve.of_output(output)[0], len(curve.grid) - curve.has_gap
    parts = []
    if present and np.ptp(mean[:present]) > 0:
        parts.append(_shape(curve, mean[:present], has_size))
    if curve.has_gap and present:
        shift = mean[-1] - np.average(mean[:present], weights=curve.counts[:present] + 1e-9)
        if abs(shift) > _NOTABLE_GAP * np.ptp(mean):
            side = "higher" if shift > 0 else "lower"
            if has_size:
                side = f"{number(abs(shift))} {side}"
            parts.append(f"is {side} where {curve.feature!r} is missing")
    if not parts:
        return f"{subject} does not move with {curve.feature!r} on average."
    if not has_size:
        return f"{subject} {', and '.join(parts)}, as far as the other columns let it move alone."
    return f"{subject} {', and '.join(parts)}."


def _errors(curve: EffectCurve, output: int, level: float) -> Array:
    _, low, high = curve.of_output(output)
    return np.maximum((high - low) / 2 / stats.norm.ppf((1 + level) / 2), 1e-150)


def is_flat(curve: EffectCurve, output: int, level: float) -> bool:
    """Whether chance could give the differences between a curve's means."""
    mean, errors = curve.of_output(output)[0], _errors(curve, output, level)
    if len(mean) < 2 or not np.ptp(mean):
        return True
    weights = (errors.min() / errors) ** 2
    misfit = np.sum(((mean - np.average(mean, weights=weights)) / errors).clip(-1e6, 1e6) ** 2)
    return bool(stats.chi2.sf(misfit, len(mean) - 1) > _FLAT)


def _turns(mean: Array, errors: Array) -> bool:
    """Whether a curve that should rise falls somewhere, notably and beyond chance."""
    falls = np.triu(mean[:, None] - mean)
    return bool((falls > np.maximum(_REAL_TURN * np.hypot.outer(errors, errors), _WOBBLE)).any())


def _course(curve: EffectCurve, mean: Array, errors: Array, show: Callable[[float], str]) -> str:
    name, top, bottom = repr(curve.feature), int(mean.argmax()), int(mean.argmin())
    if curve.is_categorical:
        highest, lowest = (repr(curve.label(place)) for place in (top, bottom))
        return (
            f"is highest where {name} is {highest} ({show(mean[top])}), and lowest where it is "
            f"{lowest} ({show(mean[bottom])})"
        )
    scaled, errors, last = mean / np.ptp(mean), errors / np.ptp(mean), len(mean) - 1
    for sign, verb in ((1, "rises"), (-1, "falls")):
        if not _turns(sign * scaled, errors) and sign * (scaled[-1] - scaled[0]) > 0.5:
            return (
                f"{verb} from {show(mean[0])} to {show(mean[-1])} as {name} goes from "
                f"{curve.label(0)} to {curve.label(last)}"
            )
    for sign, turn, extreme in ((1, top, "highest"), (-1, bottom, "lowest")):
        before, after = slice(turn + 1), slice(turn, None)
        if 0 < turn < last and not (
            _turns(sign * scaled[before], errors[before])
            or _turns(-sign * scaled[after], errors[after])
        ):
            return f"is {extreme} ({show(mean[turn])}) where {name} is near {curve.label(turn)}"
    return f"goes up and down with {name}, between {show(mean[bottom])} and {show(mean[top])}"


def mean_direction(
    curve: EffectCurve, output: int, subject: str, level: float, *, is_share: bool
) -> str:
    """For means that are not flat. A turn that chance could give is not mentioned."""
    mean, errors = curve.of_output(output)[0], _errors(curve, output, level)
    present = len(mean) - curve.has_gap
    show = percent if is_share else partial(number, scale=np.ptp(mean))
    parts = []
    if present and np.ptp(mean[:present]) > _NOTABLE_GAP * np.ptp(mean):
        parts.append(_course(curve, mean[:present], errors[:present], show))
    if curve.has_gap:
        parts.append(f"is {show(mean[-1])} where {curve.feature!r} is missing")
    return f"{subject} {', and '.join(parts)}."
