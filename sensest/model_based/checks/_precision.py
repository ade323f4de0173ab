"""Refuse finite differences that single precision has spoilt."""

import numpy as np
from scipy import stats

from ...core import FALSE_ALARMS, Array, first_few
from ...designs import MaskDesign, nudged
from ...execution import Runs

# Judgements: a step of fewer units in the last place is off by over 1%, and rounded outputs may add
# the second to an upper bound.
_FEWEST_UNITS, _MOST_ADDED = 50, 0.01
# A judgement: fewer base points show no pattern.
_FEWEST_POINTS = 8


def _single(values: Array) -> Array:
    with np.errstate(over="ignore"):
        return values.astype(np.float32).astype(float)


def _unit(values: Array) -> Array:
    """The gap between neighbouring float32 values."""
    return np.ldexp(1.0, np.frexp(values)[1] - 24)


def _goes_with(changes: Array, ratios: Array) -> bool:
    """Whether the size of the changes follows the factor by which rounding alters the step."""
    known = np.isfinite(changes + ratios)
    changes, ratios = np.abs(changes[known]), ratios[known]
    if len(changes) < _FEWEST_POINTS or not (np.ptp(changes) and np.ptp(ratios)):
        return False
    return bool(stats.spearmanr(changes, ratios, alternative="greater").pvalue < FALSE_ALARMS)


def _rounded_inputs(
    runs: Runs, design: MaskDesign, changes: Array, step: float
) -> dict[str, float]:
    """The inputs whose steps were rounded, each with a step that would survive."""
    joint, found = runs.inputs.joint, {}
    steps = np.abs(design.B - design.A)
    for j in np.flatnonzero((steps < _FEWEST_UNITS * _unit(design.A)).mean(axis=0) > 0.5).tolist():
        A, B, marginal = design.A[:, j], design.B[:, j], joint.marginals[j]
        if marginal.is_constant:
            continue
        meant, seen = np.abs(nudged(marginal, A, step) - A), np.abs(_single(B) - _single(A))
        with np.errstate(all="ignore"):
            # Either the model rounded the rows, or a file did after the model had run.
            ratios = np.where(np.array_equal(seen, steps[:, j]), meant / seen, seen / steps[:, j])
            slopes = changes[:, j] / steps[:, j, None]
        for slope, y in zip(slopes.T, runs.by_block[:, 0].T, strict=True):
            vanished = np.median(seen) == 0 and np.mean(slope == 0) > 0.5
            if _goes_with(slope, ratios) or (vanished and trend_pvalue(A, y) < FALSE_ALARMS):
                needed = _FEWEST_UNITS * np.median(_unit(A)) / max(np.median(meant), 1e-300)
                found[joint.labels[j]] = step * needed
                break
    return found


def _rounded_outputs(runs: Runs, deviations: Array, step: float) -> dict[str, float]:
    """The same for outputs that use just the digits of a float32."""
    found = {}
    for name, values, deviation in zip(runs.names, runs.values[:4096].T, deviations, strict=True):
        levels = np.unique(values[np.isfinite(values)])
        if len(levels) < _FEWEST_POINTS or not np.array_equal(levels, _single(levels)):
            continue
        unit = np.median(_unit(levels))
        # Two outputs, each with a uniform error, make one difference.
        needed = unit / np.sqrt(6 * _MOST_ADDED) / max(deviation, 1e-300)
        if needed > step and np.any(levels / _unit(levels) % 2):
            found[name] = 3 * needed
    return found


def check_single_precision(
    runs: Runs, design: MaskDesign, changes: Array, deviations: Array, step: float
) -> None:
    """`changes` has shape (n_base, n_inputs, n_outputs)."""
    found = _rounded_inputs(runs, design, changes, step) | _rounded_outputs(runs, deviations, step)
    if found:
        needed = 10.0 ** np.ceil(np.log10(max(found.values())))
        raise ValueError(
            f"The values of {first_few(found)} are rounded to float32, and vary so little beside "
            "their size that finite differences drown in rounding, so the derivatives would be "
            "wrong. Use float64, subtract the offset, give a gradient, or "
            + (f"pass step={needed:g}." if needed < 1 else "use Sobol or Morris.")
        )


def trend_pvalue(x: Array, y: Array) -> float:
    """Kruskal and Wallis' test of y over eight equally large bins of x."""
    x, y = x[~np.isnan(y)], y[~np.isnan(y)]
    if len(y) < 16 or np.ptp(x) == 0 or np.ptp(y) == 0:
        return 1.0
    ranks = stats.rankdata(y)[np.argsort(x)]
    between = sum(len(c) * (c.mean() - ranks.mean()) ** 2 for c in np.array_split(ranks, 8))
    return float(stats.chi2.sf(between / ranks.var(ddof=1), 7))
