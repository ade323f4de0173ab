"""How the derivatives in one continuous input bound its effect.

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
from ..distributions import Marginal, ScipyMarginal

# The quadrature's normal scores. They leave out 3e-12 of the mass, and pass the 6 at which x is
# cut.
_SCORES = np.linspace(-7, 7, 701)
_DENSITY = stats.norm.pdf(_SCORES)


def _is_uniform(marginal: Marginal) -> bool:
    return isinstance(marginal, ScipyMarginal) and marginal.family == "uniform"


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
