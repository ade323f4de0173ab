"""A scatter in the shape of the letter B: dependence that is no function and has no trend."""

import numpy as np
from scipy import stats

from ..core import Array
from ._problem import Problem

# The upper half of the letter, with the waist at height 0. The lower half is its mirror image.
_STROKE, _BOWL_X, _BOWL_Y, _RADIUS = 0.2, 0.55, 0.45, 0.55
_WIDTH = _BOWL_X + _RADIUS
# Cells along each side in the quadrature of the true delta. An array of them takes 34 MB.
_GRID = 2048


def _bowl(x: Array, radius: float) -> Array:
    """Half the height, at x, of a bar that ends in a half disc."""
    return np.sqrt(np.maximum(radius**2 - np.maximum(x - _BOWL_X, 0) ** 2, 0))


def _strokes(x: Array) -> tuple[Array, Array, Array, Array]:
    """The ink above the waist at x runs from the 1st height to the 2nd, and the 3rd to the 4th."""
    outer, hole = _bowl(x, _RADIUS), np.where(x < _STROKE, 0, _bowl(x, _RADIUS - _STROKE))
    return np.maximum(_BOWL_Y - outer, 0), _BOWL_Y - hole, _BOWL_Y + hole, _BOWL_Y + outer


def letter_model(X: Array) -> Array:
    """The height at which a share X2 of the ink at X1 lies below."""
    bottom, hole_bottom, hole_top, top = _strokes(X[:, 0])
    signed = 2 * X[:, 1] - 1
    height = bottom + np.abs(signed) * (top - hole_top + hole_bottom - bottom)
    return np.copysign(
        np.where(height > hole_bottom, height + hole_top - hole_bottom, height), signed
    )


def _ink() -> Array:
    """The probability of each cell of a fine grid over the upper half."""
    middles = (np.arange(_GRID) + 0.5) / _GRID
    bottom, hole_bottom, hole_top, top = _strokes(_WIDTH * middles[:, None])
    inked = (middles > bottom) & (middles < top) & ~((middles > hole_bottom) & (middles < hole_top))
    return inked / inked.sum()


def letter_b() -> Problem:
    """Points spread evenly over a letter B, after Plischke, Borgonovo and Smith (2013), fig. 7.

    The output is a point's height. The input "across" is its horizontal position, so the
    letter is the scatter of `X[:, 0]` and y. The input "up" picks a point in that column of ink.
    The letter is symmetric about its waist, so "across" says nothing of the mean height. The
    paper does not define its glyph; this one has its own delta.

    Returns
    -------
    Problem
        With true "delta" (on a grid, to 1e-3) and "first_order" for "across"; NaN for "up".

    Examples
    --------
    >>> from sensest.datasets import letter_b
    >>> X, y = letter_b().sample(1000, random_state=0)
    >>> across, height = X[:, 0], y
    """
    ink = _ink()
    columns = ink.sum(axis=1)
    delta = np.abs(ink - np.outer(columns, ink.sum(axis=0))).sum() / 2
    across = stats.rv_histogram((columns, np.linspace(0, _WIDTH, _GRID + 1)), density=False)
    true_values = {"delta": np.array([delta, np.nan]), "first_order": np.array([0, np.nan])}
    return Problem(
        "letter B", letter_model, {"across": across(), "up": stats.uniform()}, true_values
    )
