"""Models of correlated inputs: the examples of Most (2012), and any linear model of normals."""

from collections.abc import Sequence
from functools import partial
from math import comb
from typing import Any

import numpy as np
from scipy import stats

from ..core import Array, bad_option, check_between
from ..distributions import Nataf
from ._classic import ishigami, numbered
from ._problem import Problem

_FOUR_INDICES = ("first_order", "total_order_correlated", "first_order_uncorrelated", "total_order")
# The closed form of the Shapley effects sums over all subsets.
_MOST_SHAPLEY_INPUTS = 14


def linear_model(X: Array, coefficients: Array) -> Array:
    return (X * coefficients).sum(axis=1)


def _linear_shapley(coefficients: Array, correlation: Array) -> Array:
    k, covariances = len(coefficients), correlation @ coefficients
    sets = np.arange(2**k)
    members = (sets[:, None] >> np.arange(k) & 1).astype(bool)
    explained = np.array(
        [
            covariances[s] @ np.linalg.solve(correlation[np.ix_(s, s)], covariances[s])
            for s in members
        ]
    )
    by_size = np.array([1 / (k * comb(k - 1, size)) for size in range(k)] + [0])
    weights = by_size[members.sum(axis=1)]
    return np.array([weights @ (explained[sets | 1 << j] - explained) for j in range(k)])


def _linear_values(coefficients: Array, correlation: Array) -> dict[str, Array]:
    """For standard normal inputs."""
    covariances = correlation @ coefficients
    variance = coefficients @ covariances
    whole, own = covariances**2, coefficients**2 / np.diag(np.linalg.inv(correlation))
    parts = dict(zip(_FOUR_INDICES, (whole, whole, own, own), strict=True)) | {
        "first_order_coefficient": coefficients**2,
        "total_order_coefficient": coefficients * (2 * covariances - coefficients),
    }
    if len(coefficients) <= _MOST_SHAPLEY_INPUTS:
        parts["shapley"] = _linear_shapley(coefficients, correlation)
    return {name: part / variance for name, part in parts.items()}


def gaussian_linear(coefficients: Sequence[float], correlation: Any) -> Problem:
    """A weighted sum of correlated standard normals.

    Parameters
    ----------
    coefficients : sequence of float
    correlation : array of shape (n_inputs, n_inputs), or dict of pairs

    Returns
    -------
    Problem
        With the true values of `most_additive`; "shapley" only for up to 14 inputs.

    Examples
    --------
    >>> from sensest.datasets import gaussian_linear
    >>> gaussian_linear([1, 0], [[1, 0.9], [0.9, 1]]).true_values["shapley"]
    array([0.595, 0.405])
    """
    weights = np.asarray(coefficients, dtype=float)
    if weights.ndim != 1 or not weights.any() or not np.isfinite(weights).all():
        raise bad_option("coefficients", coefficients, "a sequence of numbers, not all 0")
    marginals = numbered([stats.norm()] * len(weights))
    matrix = Nataf(marginals, correlation, correlation_type="normal").fit().normal_correlation_
    function = partial(linear_model, coefficients=weights)
    return Problem("Gaussian linear", function, marginals, _linear_values(weights, matrix), matrix)


def _most_inputs(rho: float) -> tuple[dict[str, object], Array]:
    check_between("rho", rho, -1, 1)
    marginals = numbered([stats.norm(), stats.norm(), stats.norm(0, 2)])
    return marginals, np.array([[1, 0, 0], [0, 1, rho], [0, rho, 1]], dtype=float)


def most_additive(rho: float = 0.8) -> Problem:
    """X1 + X2 + X3, of centred normals with deviations 1, 1 and 2 (Most 2012, table I).

    Parameters
    ----------
    rho : float, default=0.8
        The correlation of X2 and X3.

    Returns
    -------
    Problem
        With true "first_order", "total_order", "first_order_uncorrelated",
        "total_order_correlated", "first_order_coefficient", "total_order_coefficient" and
        "shapley" (closed form).

    Examples
    --------
    >>> from sensest.datasets import most_additive
    >>> most_additive(0.8).true_values["total_order"].round(3)
    array([0.109, 0.039, 0.157])
    """
    marginals, correlation = _most_inputs(rho)
    true_values = _linear_values(np.array([1.0, 1.0, 2.0]), correlation)
    function = partial(linear_model, coefficients=np.ones(3))
    return Problem("Most's additive", function, marginals, true_values, correlation)


def coupled_model(X: Array) -> Array:
    return X.sum(axis=1) + 2 * X[:, 0] ** 2 + X[:, 1] * X[:, 2]


def most_nonlinear(rho: float = 0.8) -> Problem:
    """X1 + 2 X1² + X2 + X3 + X2 X3, with the inputs of `most_additive` (Most 2012, table II).

    Parameters
    ----------
    rho : float, default=0.8
        The correlation of X2 and X3.

    Returns
    -------
    Problem
        With the true values of `most_additive` (closed form), except "shapley".

    Examples
    --------
    >>> from sensest.datasets import most_nonlinear
    >>> most_nonlinear(0.8).true_values["first_order"].round(3)
    array([0.379, 0.5  , 0.545])
    """
    marginals, correlation = _most_inputs(rho)
    # With Z the score of X2 or X3, and R the other's residual, X2 X3 = 2 rho Z^2 + 2 Z R.
    alone, cross = np.array([1.0, 4.0]), 4 * (1 - rho**2)
    first = np.array([1 + 2 * rho, 2 + rho]) ** 2 + 8 * rho**2
    own = alone * (1 - rho**2)
    pair = first[0] + own[1] + cross
    parts = dict(zip(_FOUR_INDICES, (first, first + cross, own, own + cross), strict=True)) | {
        "first_order_coefficient": alone,
        "total_order_coefficient": pair - alone[::-1],
    }
    true_values = {name: np.r_[9, part] / (9 + pair) for name, part in parts.items()}
    return Problem("Most's nonlinear", coupled_model, marginals, true_values, correlation)


# The Pearson correlations of the pairs 12, 13 and 23, and the four indices by quadrature.
_ISHIGAMI_CASES = {
    2: (
        (0.0, 0.5, 0.0),
        (0.29845176, 0.47449156, 0.16839094),
        (0.4710719, 0.47449156, 0.47088424),
        (0.054624204, 0.47449156, 0.054436538),
        (0.3571175, 0.47449156, 0.22705668),
    ),
    3: (
        (0.3, 0.5, 0.8),
        (0.29917975, 0.55858889, 0.20566229),
        (0.79381856, 0.7793859, 0.93665132),
        (0.051235296, 0.007913229, 0.017268474),
        (0.35379099, 0.43468505, 0.12242598),
    ),
}


def most_ishigami(case: int = 2) -> Problem:
    """Ishigami's function of three uniform inputs, with correlations (Most 2012, table III).

    Parameters
    ----------
    case : {1, 2, 3}, default=2
        1 has independent inputs. In 2, X1 and X3 have a correlation of 0.5. 3 adds 0.3 for X1
        and X2, and 0.8 for X2 and X3.

    Returns
    -------
    Problem
        With true "first_order", "total_order", "first_order_uncorrelated" and
        "total_order_correlated" (by quadrature, to 1e-8).

    Examples
    --------
    >>> from sensest.datasets import most_ishigami
    >>> most_ishigami(2).true_values["first_order"].round(3)
    array([0.298, 0.474, 0.168])
    """
    if case not in (1, 2, 3):
        raise bad_option("case", case, "1, 2 or 3")
    plain = ishigami()
    first, total = (plain.true_values[name][:3] for name in ("first_order", "total_order"))
    (r12, r13, r23), *indices = _ISHIGAMI_CASES.get(case, ((0, 0, 0), first, total, first, total))
    return Problem(
        "Most's Ishigami",
        plain.function,
        numbered(list(plain.marginals.values())[:3]),
        dict(zip(_FOUR_INDICES, map(np.array, indices), strict=True)),
        np.array([[1, r12, r13], [r12, 1, r23], [r13, r23, 1]], dtype=float),
    )
