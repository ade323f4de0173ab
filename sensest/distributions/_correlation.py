"""From the correlation of two inputs to that of their normal scores (Most 2012, eq. 14).

With a and b the Hermite coefficients of two standardised functions of the scores, the integral
of eq. 14 is the power series sum(a_d b_d rho^d), by Mehler's formula.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import erfc

from ..core import Array, as_frame, bad_option, column_numbers, first_few, is_number, spans
from ._marginals import SCORE_GRID, SCORE_WEIGHTS, Marginal, normal_scores

CORRELATION_TYPES = ("pearson", "spearman", "normal")

# The Hermite series' terms fall at least like rho^degree: 0.9^400 is below rounding.
# Nearer to 1, `_tail_share` adds the rest for step functions.
_DEGREE = 400
# A smaller eigenvalue is too near rounding to tell the matrix from a singular one.
_SMALLEST_EIGENVALUE = 1e-12


def _standardised(values: Array, weights: Array) -> Array:
    centred = values - weights @ values
    centred /= np.abs(centred).max()
    return centred / np.sqrt(weights @ centred**2)


def _hermite_sums(z: Array, weights: Array) -> Array:
    """The weighted sums of the orthonormal Hermite polynomials of degree 0 up to `_DEGREE`."""
    sums, previous, current = np.empty(_DEGREE + 1), np.zeros_like(z), weights
    for degree in range(_DEGREE + 1):
        sums[degree] = current.sum()
        previous, current = current, (z * current - degree**0.5 * previous) / (degree + 1) ** 0.5
    return sums


def hermite_coefficients(marginal: Marginal, scale: Callable[[Array], Array]) -> Array:
    """The coefficients, from degree 1, of `scale(X)` standardised, as a function of the score."""
    values, weights = marginal.atoms() or (marginal.from_normal(SCORE_GRID), SCORE_WEIGHTS)
    values = _standardised(scale(values), weights)
    if marginal.atoms() is None:
        return _hermite_sums(SCORE_GRID, SCORE_WEIGHTS * values)[1:]
    jumps = normal_scores(np.cumsum(weights)[:-1])  # A step function integrates by parts, exactly.
    sums = _hermite_sums(jumps, np.diff(values) * stats.norm.pdf(jumps))
    return sums[:-1] / np.sqrt(np.arange(1, _DEGREE + 1))


def _series(products: Array, rho: Array) -> Array:
    return rho * np.polynomial.polynomial.polyval(rho, products.T, tensor=False)


def _tail_share(rho: Array) -> Array:
    """The series past `_DEGREE`, over its value at 1. A jump's terms fall like degree^-1.5."""
    decay = -_DEGREE * np.log(np.maximum(np.abs(rho), 1e-300))
    return np.exp(-decay) - np.sqrt(np.pi * decay) * erfc(np.sqrt(decay))


def solve_series(products: Array, targets: Array, ends: Array | None = None) -> Array:
    """The rho at which each row's series meets its target, or -1 or 1 if it never does.

    `ends` holds the exact values at -1 and 1, where two step functions' series falls short.
    """
    significant = np.flatnonzero(np.abs(products).max(axis=0) > 1e-15)
    products = products[:, : significant[-1] + 1]
    rho = np.zeros(len(targets))
    short = np.zeros((2, len(targets)))
    if ends is not None:
        short = ends - [_series(products, rho - 1), _series(products, rho + 1)]
    for halving in range(1, 48):
        rest = np.where(rho < 0, *short) * _tail_share(rho)
        rho += np.sign(targets - _series(products, rho) - rest) / 2**halving
    return rho


def _extreme_correlation(first: tuple[Array, Array], second: tuple[Array, Array]) -> float:
    """The correlation of two discrete variables that run through their values in step."""
    ends = [np.cumsum(weights) for _, weights in (first, second)]
    edges = np.unique(np.r_[0, *ends])
    middles = (edges[1:] + edges[:-1]) / 2
    x, y = (
        _standardised(*atoms)[np.searchsorted(end[:-1], middles)]
        for atoms, end in zip((first, second), ends, strict=True)
    )
    return float(np.diff(edges) @ (x * y))


def _scale(marginal: Marginal, correlation_type: str) -> Callable[[Array], Array]:
    return marginal.to_unit if correlation_type == "spearman" else np.asarray


def _attainable(pair: Sequence[Marginal], products: Array, correlation_type: str) -> list[float]:
    first, second = (marginal.atoms() for marginal in pair)
    if first is None or second is None:
        return [float(products[1::2].sum() - products[::2].sum()), float(products.sum())]
    x = _scale(pair[0], correlation_type)(first[0]), first[1]
    y = _scale(pair[1], correlation_type)(second[0]), second[1]
    return [_extreme_correlation(x, (y[0][::-1], y[1][::-1])), _extreme_correlation(x, y)]


def to_normal_correlation(
    correlation: Array, marginals: Sequence[Marginal], labels: Array, correlation_type: str
) -> Array:
    """The correlation of the normal scores that gives the inputs this one."""
    _check_positive_definite(correlation, labels, "The correlation matrix")
    rows, columns = np.nonzero(np.triu(correlation, 1))
    if correlation_type == "normal" or not len(rows):
        return correlation
    coefficients = np.zeros((len(marginals), _DEGREE))
    for j in np.union1d(rows, columns):
        _check_correlatable(marginals[j], labels[j], correlation_type)
        coefficients[j] = hermite_coefficients(marginals[j], _scale(marginals[j], correlation_type))
    normal = np.eye(len(marginals))
    for span in spans(len(rows), 4096):
        left, right = rows[span], columns[span]
        products, ends = coefficients[left] * coefficients[right], []
        for i, j, series in zip(left, right, products, strict=True):
            low, high = _attainable((marginals[i], marginals[j]), series, correlation_type)
            if not low < correlation[i, j] < high:
                raise ValueError(
                    f"{labels[i]!r} and {labels[j]!r} cannot have a {correlation_type} correlation "
                    f"of {correlation[i, j]:g}: with their marginals the attainable range is "
                    f"{low:.4f} to {high:.4f}. Choose a value inside it, or another "
                    "correlation_type."
                )
            ends.append((low, high))
        solved = solve_series(products, correlation[left, right], np.transpose(ends))
        normal[left, right] = normal[right, left] = solved
    _check_positive_definite(normal, labels, "For these marginals, the normal scores' correlation")
    return normal


def _check_correlatable(marginal: Marginal, label: str, correlation_type: str) -> None:
    if marginal.is_constant:
        raise ValueError(f"{label!r} is constant, so it has no correlation. Set its entries to 0.")
    if correlation_type == "pearson" and not marginal.has_variance:
        raise ValueError(
            f"{label!r} has no finite variance, and so no Pearson correlation. Use "
            'correlation_type="spearman".'
        )


def _check_positive_definite(correlation: Array, labels: Array, what: str) -> None:
    if np.count_nonzero(correlation) == len(correlation):
        return
    values, vectors = np.linalg.eigh(correlation)
    if values[0] < _SMALLEST_EIGENVALUE:
        loadings = np.abs(vectors[:, 0])
        raise ValueError(
            f"{what} is not positive definite (smallest eigenvalue {values[0]:.3g}): the "
            f"correlations among {first_few(labels[loadings > loadings.max() / 4])} contradict "
            "each other, or make one input a function of the others. Weaken them, or drop an input."
        )


def read_correlation(given: Any, labels: Array) -> Array:
    """A checked matrix from a matrix, a frame with the inputs' names, or a dict of pairs."""
    k = len(labels)
    matrix = _from_pairs(given, labels) if isinstance(given, Mapping) else _matrix(given, labels)
    if matrix.shape != (k, k):
        raise ValueError(
            f"correlation must have shape {(k, k)}, a row and a column for each input; got "
            f"{matrix.shape}. A dict such as {{(0, 1): 0.5}} names single pairs."
        )
    faults = {
        "hold numbers from -1 to 1": not (np.abs(matrix) <= 1 + 1e-8).all(),
        "be symmetric": not np.allclose(matrix, matrix.T, rtol=0, atol=1e-8),
        "have 1 on its diagonal": not np.allclose(np.diag(matrix), 1, rtol=0, atol=1e-8),
    }
    for demand, broken in faults.items():
        if broken:
            raise ValueError(f"correlation must {demand}. Give correlations, not covariances.")
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, 1)
    return matrix


def _matrix(given: Any, labels: Array) -> Array:
    frame = as_frame(given)
    try:
        matrix = np.array(given if frame is None else frame.to_numpy(), dtype=float)
    except (TypeError, ValueError) as error:
        raise bad_option("correlation", given, "a matrix of numbers, or a dict of pairs") from error
    if frame is not None and set(frame.columns) == set(labels) and len(matrix) == len(labels):
        order = [frame.columns.index(label) for label in labels]
        return matrix[np.ix_(order, order)]
    return matrix


def _from_pairs(pairs: Mapping[Any, Any], labels: Array) -> Array:
    matrix = np.eye(len(labels))
    for pair, value in pairs.items():
        columns = column_numbers(pair, labels, len(labels), "A key of correlation")
        if len(columns) != 2 or columns[0] == columns[1] or not is_number(value):
            raise bad_option("An entry of correlation", {pair: value}, "two inputs and a number")
        i, j = columns
        if matrix[i, j] not in (0, value):
            raise ValueError(f"correlation gives the pair {pair!r} two values. Keep one.")
        matrix[i, j] = matrix[j, i] = value
    return matrix
