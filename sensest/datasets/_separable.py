"""Polynomials on the unit cube, with known interactions and derivatives."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import stats

from ..core import Array, bad_option
from ._classic import numbered, product_indices
from ._problem import Problem


def _numbers(name: str, given: Sequence[float], above: float) -> Array:
    values = np.asarray(given, dtype=float)
    if values.ndim != 1 or not len(values) or not (np.isfinite(values) & (values > above)).all():
        raise bad_option(name, given, f"a sequence of numbers above {above}")
    return values


def linear_product_model(X: Array, slopes: Array) -> Array:
    return np.prod(1 + slopes * (X - 0.5), axis=1)


def linear_product(slopes: Sequence[float] = tuple(np.linspace(2.5, 0.3, 9).tolist())) -> Problem:
    """The product of 1 + si (Xi - 1/2) on the unit cube, in which every set of inputs interacts.

    Parameters
    ----------
    slopes : sequence of float
        Above 0. By default nine, evenly spaced from 2.5 down to 0.3.

    Returns
    -------
    Problem
        With the true values of `g_function`.

    Examples
    --------
    >>> from sensest.datasets import linear_product
    >>> linear_product([6, 6]).true_values["terms"]
    {(0,): 0.2, (1,): 0.2, (0, 1): 0.6}
    """
    values = _numbers("slopes", slopes, 0)
    return Problem(
        "linear product",
        partial(linear_product_model, slopes=values),
        numbered([stats.uniform()] * len(values)),
        product_indices(values**2 / 12, values**2),
    )


def power_product_model(X: Array, exponents: Array) -> Array:
    return np.prod((exponents + 1) * X**exponents, axis=1)


def power_product(exponents: Sequence[float] = (1, 2, 3, 5)) -> Problem:
    """The product of (mi + 1) Xi^mi on the unit cube (Sobol' and Kucherenko 2009, example 2).

    The higher an input's power, the looser the bound that derivatives put on its total index.

    Parameters
    ----------
    exponents : sequence of float
        Above 0.5.

    Returns
    -------
    Problem
        With the true values of `g_function`.

    Examples
    --------
    >>> from sensest.datasets import power_product
    >>> values = power_product([1, 5]).true_values
    >>> (values["upper_bound"] / values["total_order"]).round(2)
    array([1.22, 4.46])
    """
    m = _numbers("exponents", exponents, 0.5)
    return Problem(
        "power product",
        partial(power_product_model, exponents=m),
        numbered([stats.uniform()] * len(m)),
        product_indices(m**2 / (2 * m + 1), (m * (m + 1)) ** 2 / (2 * m - 1)),
    )


def counterexample_model(X: Array) -> Array:
    centred = X - 0.5
    return centred.sum(axis=1) + 50 * centred[:, 0] * centred[:, 1] ** 5


def derivative_counterexample() -> Problem:
    """Four equal slopes and one steep interaction (Sobol' and Kucherenko 2009, section 7).

    X1 and X2 are equally important, yet derivatives rate X2 above all the others together.

    Returns
    -------
    Problem
        With true "first_order", "total_order", "nu" and "upper_bound" (closed form).

    Examples
    --------
    >>> from sensest.datasets import derivative_counterexample
    >>> derivative_counterexample().true_values["nu"].round(3)
    array([1.222, 3.261, 1.   , 1.   ])
    """
    # The mean of (X - 1/2)^p is 1 / (2^p (p + 1)) for even p.
    second, eighth, tenth = (1 / (2**p * (p + 1)) for p in (2, 8, 10))
    interaction = 50**2 * second * tenth
    variance = 4 * second + interaction
    nu = 1 + np.array([50**2 * tenth, 250**2 * second * eighth, 0, 0])
    true_values = {
        "first_order": np.full(4, second / variance),
        "total_order": (second + interaction * np.array([1, 1, 0, 0])) / variance,
        "nu": nu,
        "upper_bound": nu / (np.pi**2 * variance),
    }
    marginals = numbered([stats.uniform()] * 4)
    return Problem("derivative counterexample", counterexample_model, marginals, true_values)
