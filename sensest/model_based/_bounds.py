"""For one continuous input: a small step inside its support, and how derivatives bound its effect.

For any function u and a standard normal Z, Var u(Z) <= E u'(Z)^2. An input is a function of its
normal score, so its total variance is at most E (f' dx/dz)^2. A uniform input has the sharper
constant (b - a)^2 / pi^2 (Sobol' and Kucherenko 2009, theorems 2 and 4).

With Stein's kernel t, Cov(f, X) = E t(X) f', and the total variance is at least
Cov(f, X)^2 / Var X. That is never below the bound of their theorems 1 and 3, and needs no extreme.
"""

import numpy as np
from scipy import stats
from scipy.integrate import cumulative_trapezoid

from ..core import Array
from ..distributions import Interpolated, Marginal, ScipyMarginal

_SCORES = np.linspace(-7, 7, 701)
_DENSITY = stats.norm.pdf(_SCORES)
# One straight piece out to a sample's extreme would inflate the variance many times over.
_TAIL = 2.0 ** np.arange(-24, -4.1, 0.5)
_KNOTS = np.r_[0, _TAIL, np.arange(2, 31) / 32, 1 - _TAIL[::-1], 1]


def _is_uniform(marginal: Marginal) -> bool:
    return isinstance(marginal, ScipyMarginal) and marginal.family == "uniform"


def smoothed(marginal: Marginal) -> Marginal:
    """A learned marginal with a density that does not follow every gap in the sample."""
    if marginal.is_constant:
        return marginal
    values, first, counts = np.unique(
        marginal.quantile(_KNOTS), return_index=True, return_counts=True
    )
    middles = (_KNOTS[first] + _KNOTS[first + counts - 1]) / 2
    middles[[0, -1]] = 0, 1
    return Interpolated(middles, values)


def has_gap(marginal: Marginal) -> bool:
    """Whether the density is 0 somewhere between two values that the input can take."""
    if not isinstance(marginal, ScipyMarginal) or _is_uniform(marginal):
        return False
    values = marginal.from_normal(_SCORES[np.abs(_SCORES) < 4])
    between = values[:-1] + np.diff(values) * np.array([[0.3], [0.5], [0.7]])
    inside = (between > values[:-1]) & (between < values[1:])
    return bool((marginal.distribution.pdf(between[inside]) == 0).any())


def nudged(marginal: Marginal, x: Array, step: float) -> Array:
    """x moved towards the median, by `step` times the input's scale there."""
    low, median, high = marginal.quantile(np.array([0.16, 0.5, 0.84]))
    direction = np.where(x < median, 1.0, -1.0)
    by_score = marginal.from_normal(marginal.to_normal(x) + direction * step)
    # Near a bound that step all but vanishes, and would not survive a text file.
    plain = x + direction * step * np.minimum((high - low) / 2, 10 * np.abs(x))
    inside = (plain > marginal.support[0]) & (plain < marginal.support[1])
    return np.where(inside & (direction * (plain - by_score) > 0), plain, by_score)


def bound_weights(marginal: Marginal, x: Array) -> tuple[Array, Array, float]:
    """At x, the upper bound's factor of f' and Stein's kernel; and the standard deviation.

    The kernel comes on any scale. The deviation is 0 where there is none.
    """
    low, high = marginal.support
    if marginal.is_constant:
        return np.zeros(len(x)), np.ones(len(x)), 0.0
    if _is_uniform(marginal):
        u = (x - low) / (high - low)
        return np.full(len(x), (high - low) / np.pi), u * (1 - u), (high - low) / np.sqrt(12)
    scores = marginal.to_normal(x).clip(-6, 6)
    ends = marginal.from_normal(scores + np.array([[-1e-4], [1e-4]]))
    slopes = (ends[1] - ends[0]) / 2e-4
    if not marginal.has_variance:
        return slopes, np.ones(len(x)), 0.0
    values = marginal.from_normal(_SCORES)
    centred = values - np.average(values, weights=_DENSITY)
    unit = np.abs(centred).max()
    # The integral of (t - mean) p(t) above x. Summing from the nearer end keeps its digits.
    moments = centred / unit * _DENSITY
    from_below = -cumulative_trapezoid(moments, _SCORES, initial=0)
    from_above = -cumulative_trapezoid(moments[::-1], _SCORES[::-1], initial=0)[::-1]
    kernel = np.interp(scores, _SCORES, np.where(_SCORES < 0, from_below, from_above) / _DENSITY)
    deviation = unit * np.sqrt(np.average((centred / unit) ** 2, weights=_DENSITY))
    return slopes, kernel * slopes / unit, float(deviation)
