"""The standard test functions of independent inputs, with known variances and derivatives."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations
from math import prod
from typing import Any

import numpy as np
from scipy import stats

from ..core import Array, bad_option
from ._problem import Problem

# As many as `SobolDecomposition` takes. The list of terms doubles with each input.
_MOST_LISTED_INPUTS = 16


def numbered(marginals: Sequence[object]) -> dict[str, object]:
    """Name the inputs X1, X2, ... as the literature does."""
    return {f"X{number}": marginal for number, marginal in enumerate(marginals, start=1)}


def ishigami_model(X: Array) -> Array:
    return np.sin(X[:, 0]) * (1 + 0.1 * X[:, 2] ** 4) + 7 * np.sin(X[:, 1]) ** 2


def ishigami() -> Problem:
    """Ishigami's function sin X1 + 7 sin² X2 + 0.1 X3⁴ sin X1, with a dummy X4.

    The inputs are uniform on (-pi, pi). X3 changes the spread of the output and not its mean.

    Returns
    -------
    Problem
        With true "delta", "ks" and "kuiper" (by quadrature, to 1e-4), and "first_order",
        "total_order" and "shapley" (closed form).

    Examples
    --------
    >>> from sensest.datasets import ishigami
    >>> ishigami().true_values["total_order"].round(3)
    array([0.558, 0.442, 0.244, 0.   ])
    """
    first, second = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8
    interaction = 0.01 * np.pi**8 * 8 / 225
    variance = first + second + interaction
    true_values = {
        "delta": np.array([0.2633, 0.4248, 0.2103, 0.0]),
        "ks": np.array([0.2300, 0.3898, 0.0926, 0.0]),
        "kuiper": np.array([0.2516, 0.4206, 0.1852, 0.0]),
        "first_order": np.array([first, second, 0, 0]) / variance,
        "total_order": np.array([first + interaction, second, interaction, 0]) / variance,
        "shapley": np.array([first + interaction / 2, second, interaction / 2, 0]) / variance,
    }
    return Problem(
        "Ishigami", ishigami_model, numbered([stats.uniform(-np.pi, 2 * np.pi)] * 4), true_values
    )


def g_model(X: Array, a: Array) -> Array:
    return np.prod((np.abs(4 * X - 2) + a) / (1 + a), axis=1)


def _product_indices(variances: Array, squared_slopes: Array) -> dict[str, Any]:
    """For a product of factors on (0, 1) with mean 1, these variances and mean squared slopes."""
    second_moment = np.prod(1 + variances)
    variance, rest = second_moment - 1, second_moment / (1 + variances)
    values: dict[str, Any] = {
        "first_order": variances / variance,
        "total_order": variances * rest / variance,
        "nu": squared_slopes * rest,
        "upper_bound": squared_slopes * rest / (np.pi**2 * variance),
    }
    k = len(variances)
    if k <= _MOST_LISTED_INPUTS:
        sets = (s for size in range(k) for s in combinations(range(k), size + 1))
        parts = variances.tolist()
        values["terms"] = {s: prod(parts[j] for j in s) / float(variance) for s in sets}
    return values


def g_function(a: Sequence[float] = (0, 1, 4.5, 9, 99, 99, 99, 99)) -> Problem:
    """Sobol's g-function, the product of (abs(4 Xi - 2) + ai) / (1 + ai) on the unit cube.

    Parameters
    ----------
    a : sequence of float
        One coefficient from 0 up for each input. A smaller one makes its input more important.

    Returns
    -------
    Problem
        With true "first_order", "total_order", "nu" and "upper_bound" (closed form), and for up
        to 16 inputs "terms", a dict like `SobolDecomposition.indices_`.

    Examples
    --------
    >>> from sensest.datasets import g_function
    >>> g_function([0, 1]).true_values["first_order"].round(3)
    array([0.75 , 0.188])
    """
    coefficients = np.asarray(a, dtype=float)
    if coefficients.ndim != 1 or not len(coefficients) or not (coefficients >= 0).all():
        raise bad_option("a", a, "a sequence of numbers from 0 up")
    return Problem(
        "g-function",
        partial(g_model, a=coefficients),
        numbered([stats.uniform()] * len(coefficients)),
        _product_indices(1 / (3 * (1 + coefficients) ** 2), 16 / (1 + coefficients) ** 2),
    )


# Each input's range, first-order index and total index.
_WING = {
    "Sw": (150, 200, 0.12447309, 0.12790017),
    "Wfw": (220, 300, 2.833092e-06, 2.9294271e-06),
    "A": (6, 10, 0.22024025, 0.22601218),
    "Lambda": (-10, 10, 0.0004897477, 0.00050639234),
    "q": (16, 45, 8.8174207e-05, 9.1172171e-05),
    "taper": (0.5, 1, 0.0018098843, 0.0018713101),
    "tc": (0.08, 0.18, 0.14098264, 0.14507106),
    "Nz": (2.5, 6, 0.41160967, 0.4196476),
    "Wdg": (1700, 2500, 0.084967579, 0.087600035),
    "Wp": (0.025, 0.08, 0.0033392294, 0.0033619452),
}


def wing_weight_model(X: Array) -> Array:
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = X.T
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    loading = fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * area**0.758 * shape * loading + area * paint


def wing_weight() -> Problem:
    """The weight of a light aircraft's wing: ten uniform inputs, and a smooth response.

    The ranges are those of Surjanovic and Bingham's library. The sweep Lambda is in degrees.

    Returns
    -------
    Problem
        With true "first_order" and "total_order" (by quadrature, to 1e-8).

    Examples
    --------
    >>> from sensest.datasets import wing_weight
    >>> problem = wing_weight()
    >>> problem.feature_names[problem.true_values["first_order"].argmax()]
    'Nz'
    """
    marginals = {name: stats.uniform(low, high - low) for name, (low, high, *_) in _WING.items()}
    *_, first_order, total_order = np.array(list(_WING.values())).T
    true_values = {"first_order": first_order, "total_order": total_order}
    return Problem("wing weight", wing_weight_model, marginals, true_values)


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
        _product_indices(values**2 / 12, values**2),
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
        _product_indices(m**2 / (2 * m + 1), (m * (m + 1)) ** 2 / (2 * m - 1)),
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
