"""Problems on which variances say little: heavy tails, and dependence with no trend."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import stats
from scipy.special import ndtr

from ..core import Array, check_between, check_integer
from ._classic import numbered
from ._problem import Problem


def _separations(
    centre: Array, spread: Array, crossings: Array, cdf: Callable[[Array], Array]
) -> dict[str, float]:
    """Mean distances between `cdf` and its shifted, narrowed copies, at equally likely shifts.

    The CDFs differ most where the densities cross. They cross twice, so Kuiper's equals delta.
    """
    differences = cdf((crossings - centre) / spread) - cdf(crossings)
    delta = float(np.abs(differences[1] - differences[0]).mean())
    return {"delta": delta, "ks": float(np.abs(differences).max(axis=0).mean()), "kuiper": delta}


def _roots(a: Array, half_b: Array, c: Array) -> Array:
    return (-half_b + np.array([[-1], [1]]) * np.sqrt(half_b**2 - a * c)) / a


# The midpoint rule over an input's quantiles. More nodes would buy digits with time.
_QUANTILES = (np.arange(2**16) + 0.5) / 2**16


def _normal_values(rho: float) -> dict[str, float]:
    """The true values for a standard bivariate normal."""
    if rho == 0:
        return dict.fromkeys(("delta", "ks", "kuiper"), 0.0)
    centre, variance = rho * stats.norm.ppf(_QUANTILES), np.array(1 - rho**2)
    crossings = _roots(1 - variance, -centre, centre**2 + variance * np.log(variance))
    return _separations(centre, np.sqrt(variance), crossings, ndtr)


def _cauchy_values(spread: float) -> dict[str, float]:
    """The true values for one term of a standard Cauchy sum, where the rest has this scale."""
    centre = (1 - spread) * stats.cauchy.ppf(_QUANTILES)
    crossings = _roots(np.array(1 - spread), -centre, centre**2 + spread**2 - spread)
    return _separations(centre, np.array(spread), crossings, stats.cauchy.cdf)


def _by_measure(by_input: list[dict[str, float]]) -> dict[str, Array]:
    return {name: np.array([values[name] for values in by_input]) for name in by_input[0]}


def mixture_model(X: Array, rho: float) -> Array:
    return rho * X[:, 0] + np.sqrt(1 - rho**2) * X[:, 1]


def bivariate_normal(rho: float = 0.5) -> Problem:
    """rho X1 + sqrt(1 - rho²) X2 of standard normals, so that X1 has correlation rho with it.

    Parameters
    ----------
    rho : float, default=0.5
        Strictly between 0 and 1.

    Returns
    -------
    Problem
        With true "delta", "ks", "kuiper", "first_order", "total_order", "cramer_von_mises",
        "symmetric_kl", "mutual_information", "wasserstein" and "distance_correlation".

    Examples
    --------
    >>> from sensest.datasets import bivariate_normal
    >>> bivariate_normal(0.5).true_values["delta"].round(4)
    array([0.1846, 0.4628])
    """
    check_between("rho", rho, 0, 1)
    r = np.array([rho, np.sqrt(1 - rho**2)])
    energy = r * np.arcsin(r) + np.sqrt(1 - r**2) - r * np.arcsin(r / 2) - np.sqrt(4 - r**2) + 1
    true_values = _by_measure([_normal_values(value) for value in r]) | {
        "first_order": r**2,
        "total_order": r**2,
        "cramer_von_mises": 3 / np.pi * np.arcsin((1 + r**2) / 2) - 0.5,
        "symmetric_kl": r**2 / (2 * (1 - r**2)),
        "mutual_information": -np.log(1 - r**2) / 2,
        "wasserstein": 1 - np.sqrt(1 - r**2),
        "distance_correlation": np.sqrt(energy / (1 + np.pi / 3 - np.sqrt(3))),
    }
    return Problem(
        "bivariate normal",
        partial(mixture_model, rho=rho),
        numbered([stats.norm()] * 2),
        true_values,
    )


def cauchy_model(X: Array) -> Array:
    return 1 / X[:, 0] + X[:, 1]


def cauchy() -> Problem:
    """1 / X1 + X2, with X1 ~ Cauchy(0, 3) and X2 ~ Cauchy(1, 0.5). The output has no mean.

    From Plischke and Borgonovo (2020), section 5.2.

    Returns
    -------
    Problem
        With true "delta", "ks" and "kuiper".

    Examples
    --------
    >>> from sensest.datasets import cauchy
    >>> cauchy().true_values["delta"].round(4)
    array([0.3167, 0.4604])
    """
    # 1 / X1 is Cauchy with scale 1/3, so the two terms hold 2/5 and 3/5 of the output's scale.
    true_values = _by_measure([_cauchy_values(3 / 5), _cauchy_values(2 / 5)])
    return Problem(
        "Cauchy", cauchy_model, numbered([stats.cauchy(0, 3), stats.cauchy(1, 0.5)]), true_values
    )


def lognormal_product_model(X: Array, exponents: Array) -> Array:
    with np.errstate(over="ignore", under="ignore"):
        return np.exp(np.log(X) @ exponents)


def _lognormal_problem(name: str, exponents: Array, log_mean: float) -> Problem:
    # The logarithms of an input and of the output are bivariate normal.
    values = {a: _normal_values(a / float(np.linalg.norm(exponents))) for a in set(exponents)}
    return Problem(
        name,
        partial(lognormal_product_model, exponents=exponents),
        numbered([stats.lognorm(1, scale=np.exp(log_mean))] * len(exponents)),
        _by_measure([values[a] for a in exponents]),
    )


def lognormal_product() -> Problem:
    """A product of 21 lognormals: seven each to the powers 4, 2 and 1.

    From Plischke, Borgonovo and Smith (2013), eq. 32. The output spans some 40 orders of
    magnitude, and every first-order index is 0 for practical purposes.

    Returns
    -------
    Problem
        With true "delta", "ks" and "kuiper".

    Examples
    --------
    >>> from sensest.datasets import lognormal_product
    >>> lognormal_product().true_values["delta"][::7].round(4)
    array([0.1123, 0.0535, 0.0264])
    """
    return _lognormal_problem("lognormal product", np.repeat([4.0, 2.0, 1.0], 7), log_mean=1)


def wide_lognormal_product(n_inputs: int = 30_000) -> Problem:
    """A product of many standard lognormals, of which the first ten have the power 32.

    From Plischke and Borgonovo (2020), section 5.3. With 30,000 inputs a few outputs overflow
    to inf or underflow to 0, and are left so.

    Parameters
    ----------
    n_inputs : int, default=30000

    Returns
    -------
    Problem
        With true "delta", "ks" and "kuiper".

    Examples
    --------
    >>> from sensest.datasets import wide_lognormal_product
    >>> wide_lognormal_product().true_values["delta"][9:11].round(4)
    array([0.0517, 0.0016])
    """
    check_integer("n_inputs", n_inputs, 10)
    exponents = np.where(np.arange(n_inputs) < 10, 32.0, 1.0)
    return _lognormal_problem("wide lognormal product", exponents, log_mean=0)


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
