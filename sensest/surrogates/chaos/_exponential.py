"""The exponential of a fitted polynomial g, as a polynomial again.

exp(g) is a product over the inputs, but for g's interactions. The product's coefficients are
integrals in one dimension. What it leaves is fitted at points that cost nothing, with next to no
error where the interactions are mild.
"""

from collections.abc import Sequence

import numpy as np

from ...core import Array
from ...distributions import unit_points
from ._expansion import Expansion, distinct_rows
from ._fitting import Fit
from ._posterior import TermRows, grow
from ._terms import Basis, Term, largest_products, products

# Judgements about time: the terms of the product, and the points and the terms for what it leaves.
_PRODUCT_TERMS, _POINTS, _FITTED_TERMS = 2000, 4096, 600
# A share of the variance below which a term is not worth keeping.
_NEGLIGIBLE = 1e-11
# An input that holds all of the variance is drawn with this much more. 2 to 8 do as well.
_WIDENING = 3.0


def _product(fit: Fit, logs: Array) -> tuple[Array, Array, Array]:
    """Of the main effects' exponentials: the sum of their log means, and over those means their
    coefficients and their variances."""
    basis, posterior = fit.basis, fit.posterior
    main = np.zeros((len(basis), logs.shape[1]))
    for term, row in zip(posterior.terms, logs, strict=True):
        if len(term) == 1:
            main[term[0]] = row
    log_means, factors = np.zeros(logs.shape[1]), np.zeros_like(main)
    variances = np.zeros((len(basis.inputs), logs.shape[1]))
    for j in basis.columns_in(posterior.terms):
        own, numbers = basis.inputs[j], basis.numbers(j)
        values = np.exp((own(own.nodes, fit.reach).T @ main[numbers]).clip(-100, 100))
        means = own.weights @ values
        factors[numbers] = (own(own.nodes) * own.weights) @ (values / means - 1)
        variances[j] = own.weights @ (values / means - 1) ** 2
        log_means += np.log(means)
    return log_means, factors, variances


def _remainder(
    basis: Basis, terms: Sequence[Term], coefficients: Array, variances: Array
) -> tuple[Array, Array]:
    """Sets of inputs, and what the listed terms lack of the product's variance in each.

    A set's variance is the product of its inputs'. Of too many sets, the small ones are sampled.
    """
    mean, firsts = variances.mean(axis=1), np.zeros(len(basis))
    firsts[basis.starts[:-1][mean > 0]] = mean[mean > 0]
    largest = largest_products(basis, firsts, _POINTS, _NEGLIGIBLE * mean.sum())[0][1:]
    listed = basis.orders([*terms[1:], *largest]) > 0
    sampled = np.zeros((_POINTS * (len(largest) >= _POINTS - 1), len(mean)), dtype=bool)
    if len(sampled):
        points = unit_points(_POINTS, int(np.sum(mean > 0)), "sobol", 0)(_POINTS)
        sampled[:, mean > 0] = points < (mean / (1 + mean))[mean > 0]
        sampled = sampled[sampled.any(axis=1)]
    sets, numbers = distinct_rows(np.vstack([listed, sampled]))
    is_listed = np.isin(np.arange(len(sets)), numbers[: len(listed)])
    logs = np.log(variances + 1e-300)
    left = np.exp(sets @ logs) * is_listed[:, None]
    unlisted = np.expm1(np.log1p(variances).sum(axis=0)) - left.sum(axis=0)
    np.subtract.at(left, numbers[: len(terms) - 1], coefficients[1:] ** 2)
    if (counts := np.bincount(numbers, minlength=len(sets)) * ~is_listed).any():
        weights = counts[:, None] * np.exp(sets @ (logs - np.log(mean + 1e-300)[:, None]))
        left += unlisted * weights / np.maximum(weights.sum(axis=0), 1e-300)
    return sets, left.clip(min=0)


def _points(fit: Fit) -> tuple[Array, Array]:
    """Quasi-random points among the inputs' nodes, and their weights.

    High degrees live in the tails, so an unbounded input is drawn wider, the more so the larger its
    share of the variance.
    """
    basis, posterior = fit.basis, fit.posterior
    columns = basis.columns_in(posterior.terms)
    shares = (posterior.coefficients**2).mean(axis=1) @ (basis.orders(posterior.terms) > 0)
    shares /= shares.sum() or 1
    X, weights = np.tile([own.nodes[0] for own in basis.inputs], (_POINTS, 1)), np.ones(_POINTS)
    points = unit_points(_POINTS, max(len(columns), 1), "sobol", 0)(_POINTS)
    for j, u in zip(sorted(columns, key=lambda j: -shares[j]), points.T, strict=False):
        own = basis.inputs[j]
        drawn = own.weights ** (1 / (1 + _WIDENING * own.on_scores * np.sqrt(shares[j])))
        drawn /= drawn.sum()
        places = np.searchsorted(drawn.cumsum()[:-1], u)
        X[:, j] = own.nodes[places]
        weights *= own.weights[places] / drawn[places]
    return X, weights / weights.mean()


def expand_exponential(fit: Fit, errors: Array) -> Expansion:
    """For the posterior's mean plus each of `errors`."""
    basis, posterior, scale = fit.basis, fit.posterior, fit.scale
    logs = posterior.coefficients * scale.deviations
    log_means, factors, variances = _product(fit, logs)
    squares = (factors**2).mean(axis=1)
    terms = largest_products(basis, squares, _PRODUCT_TERMS, _NEGLIGIBLE * squares.sum())[0]

    X, weights = _points(fit)
    values = products(posterior.terms, basis.at(X, basis.columns_in(posterior.terms), fit.reach))

    def exponential(coefficients: Array, interacting: bool = True) -> Array:
        main, interactions = fit.parts(values, coefficients)
        exponent = (main + interacting * interactions) * scale.deviations - logs[0] - log_means
        return np.exp(exponent.clip(max=100))

    product = exponential(posterior.coefficients, interacting=False)
    rest = exponential(posterior.coefficients) - product
    rows = TermRows(basis, X, rest / (np.sqrt(weights @ rest**2 / len(X)) + 1e-300), weights)
    largest = np.argsort(-(logs**2).sum(axis=1), kind="stable")[: _FITTED_TERMS // 3]
    start = [*terms[: _FITTED_TERMS // 3], *(posterior.terms[t] for t in largest)]
    regression = grow(rows, dict.fromkeys(start, 0.01), 1e-3, _FITTED_TERMS)
    design = products(regression.terms, basis.at(X, basis.columns_in(regression.terms))) * weights

    place = {term: t for t, term in enumerate(dict.fromkeys([*terms, *regression.terms]))}
    known, places = products(list(place), factors), [place[term] for term in regression.terms]
    coefficients = np.repeat(known[None], len(errors), axis=0)
    for draw, error in zip(coefficients, errors, strict=True):
        changed = exponential(posterior.coefficients + error) - product
        draw[places] += regression.solve(design @ changed)
    constant = logs[0] + scale.centres + posterior.noise * scale.deviations**2 / 2
    remainder = _remainder(basis, list(place), known, variances)
    return Expansion(basis, list(place), coefficients, np.exp(constant + log_means), remainder)
