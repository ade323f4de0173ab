"""Polynomials that are orthonormal under an input's own distribution."""

import numpy as np
from scipy.special import softmax

from ..core import Array
from ..distributions import Marginal

# A judgement: higher degrees follow sharper features, and add candidates that can join by chance.
_DEGREE = 12
# A judgement: where an input is unbounded, higher degrees live in tails that no sample reaches.
_UNBOUNDED_DEGREE = 5
# In standard deviations. A judgement: rare values beyond it would dominate the high degrees.
_FARTHEST = 6.0


def _quadrature(marginal: Marginal) -> tuple[Array, Array]:
    """Finer where the quantile function jumps, since an error here biases the indices."""
    nodes, weights = marginal.quadrature()
    if marginal.discrete or not marginal.is_bounded:
        return nodes, weights
    if (np.abs(np.diff(nodes, 2)) * weights[1:-1]).max() < 1e-6 * np.ptp(nodes):
        return nodes, weights
    scores = np.linspace(-6, 6, 2**16)
    return marginal.from_normal(scores), softmax(-(scores**2) / 2)


def missed_share(marginal: Marginal) -> float:
    """The share of an input's standard deviation that its polynomials miss, far out in a tail."""
    if marginal.is_bounded or marginal.discrete:
        return 0.0
    if not marginal.has_variance:
        return 1.0
    nodes, weights = marginal.quadrature()
    centred = (nodes - weights @ nodes) / marginal.deviation()
    coefficients = orthonormal_values(marginal, nodes) @ (weights * centred)
    return float(np.sqrt(max(1 - coefficients @ coefficients, 0)))


def orthonormal_values(marginal: Marginal, x: Array) -> Array:
    """The polynomials of degree 1, 2, ... at x, one row each, by Stieltjes' recurrence.

    The variable is the input itself, or its normal score if it is continuous and unbounded.
    """
    nodes, weights = _quadrature(marginal)
    degree = _DEGREE if marginal.is_bounded else _UNBOUNDED_DEGREE
    variable = np.r_[nodes, x]
    weights = np.r_[weights, np.zeros(len(x))]  # x rides along, with no weight
    if marginal.is_bounded or marginal.discrete:
        variable -= weights @ variable
        variable /= np.abs(variable[: len(nodes)]).max()
        variable = (variable / np.sqrt(weights @ variable**2)).clip(-_FARTHEST, _FARTHEST)
    else:
        variable = marginal.to_normal(variable)
    previous, current, norm = np.zeros_like(variable), np.ones_like(variable), 0.0
    rows = []
    for _ in range(degree):
        following = (variable - weights @ (variable * current**2)) * current - norm * previous
        if (norm := np.sqrt(weights @ following**2)) < 1e-4:  # more degrees than values
            break
        previous, current = current, following / norm
        rows.append(current[len(nodes) :])
    return np.reshape(rows, (len(rows), len(x)))
