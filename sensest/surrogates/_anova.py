"""The variance of a fitted polynomial chaos, by set of inputs.

With orthonormal terms, a set's variance is the sum of the squared coefficients of the terms that
hold exactly its inputs (Sudret 2008). A polynomial of log y is first turned into one of y.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from ..core import Array, items_per_chunk, spans
from ..distributions import sobol_points
from ._bayesian import BasisRows, add_terms
from ._polynomials import Basis, InputBasis, Term, largest_products, products

if TYPE_CHECKING:
    from ._chaos import Chaos, ChaosFit

# Limits on the work of expanding an exponential: the terms of the product, and the points and the
# terms for what it leaves.
_PRODUCT_TERMS, _POINTS, _FITTED_TERMS = 2000, 4096, 600
# A term with a smaller share of the variance is not worth keeping.
_NEGLIGIBLE = 1e-11


@dataclass(frozen=True)
class Variances:
    """The variance that each set of inputs explains jointly, and no smaller set does.

    Attributes
    ----------
    sets : boolean array of shape (n_sets, n_columns)
    shares : array of shape (n_draws, n_sets, n_outputs)
        They sum to 1, or are all 0. The first draw is the estimate.
    deviations : array of shape (n_draws, n_outputs)
    uncertainty : float
        The posterior's variance of the polynomial's values, over theirs.
    """

    sets: Array
    shares: Array
    deviations: Array
    uncertainty: float


@dataclass(frozen=True)
class Expansion:
    """Outputs as sums of orthonormal terms. `coefficients` has the axes draw, term and output.

    The first draw is the estimate. Times `units`, the coefficients are in the outputs' own units.
    """

    basis: Basis
    terms: list[Term]
    coefficients: Array
    units: Array
    #: Sets of inputs, and for each output their variance that lies in no listed term.
    remainder: tuple[Array, Array] | None = None

    def by_set(self) -> tuple[Array, Array]:
        """The distinct sets of inputs, and their variances, with the axes draw, set and output."""
        parts, variances = self.basis.orders(self.terms[1:]) > 0, self.coefficients[:, 1:] ** 2
        if self.remainder is not None:
            parts = np.vstack([parts, self.remainder[0]])
            variances = np.hstack([variances, np.stack([self.remainder[1]] * len(variances))])
        sets, numbers = _distinct_rows(parts)
        entries = np.ones(len(parts)), (numbers, np.arange(len(parts)))
        summing = sparse.csr_array(entries, (len(sets), len(parts)))
        return sets, np.array([summing @ draw for draw in variances])


def _distinct_rows(sets: Array) -> tuple[Array, Array]:
    """The distinct rows of a boolean matrix, and each row's number among them."""
    packed = np.ascontiguousarray(np.packbits(sets, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, firsts, numbers = np.unique(keys, return_index=True, return_inverse=True)
    return sets[firsts], numbers


def variances_by_set(chaos: "Chaos", n_draws: int, sizes: Array | None) -> Variances:
    """See `Chaos.variances`."""
    deviations = np.zeros((n_draws + 1, len(chaos.first_outputs)))
    sets_by_fit, shares_by_fit, uncertainties = [], [], []
    changes: dict[tuple[int, InputBasis], Array] = {}
    for fit, outputs in zip(chaos.fits, chaos.members, strict=True):
        expansion = _expand(fit, n_draws)
        if sizes is not None:
            expansion = _bootstrap_marginals(expansion, sizes, changes)
        sets, variances = expansion.by_set()
        whole = variances.sum(axis=1)
        sets_by_fit.append(sets)
        shares_by_fit.append(variances / np.where(whole > 0, whole, 1)[:, None])
        deviations[:, outputs] = np.sqrt(whole) * expansion.units
        uncertainties.append(fit.posterior.uncertainty)
    no_sets = np.zeros((0, len(chaos.basis.inputs)), dtype=bool)
    sets, numbers = _distinct_rows(np.vstack([no_sets, *sets_by_fit]))
    shares = np.zeros((n_draws + 1, len(sets), len(chaos.first_outputs)))
    for own, outputs in zip(shares_by_fit, chaos.members, strict=True):
        places, numbers = np.split(numbers, [own.shape[1]])
        shares[:, places[:, None], outputs] = own
    return Variances(sets, shares, deviations, float(np.exp(np.log(uncertainties or 1).mean())))


def _expand(fit: "ChaosFit", n_draws: int) -> Expansion:
    """The estimate and the draws, as a polynomial of y itself."""
    posterior = fit.posterior
    # Outputs that share a prior are much alike, and so get the same errors.
    errors = np.zeros((n_draws + 1, len(posterior.terms), 1))
    if n_draws:
        errors[1:, :, 0] = posterior.errors(n_draws).T
    if fit.scale.is_log:
        return _expand_exponential(fit, errors)
    coefficients = posterior.coefficients + errors
    return Expansion(fit.basis, posterior.terms, coefficients, fit.scale.deviations)


# The exponential of a polynomial


def _expand_exponential(fit: "ChaosFit", errors: Array) -> Expansion:
    """The expansion of exp(g), where g has the posterior's mean plus each of `errors`.

    But for g's interactions, exp(g) is a product over the inputs, whose coefficients are integrals
    in one dimension. What the product leaves is fitted at points that cost no run.
    """
    basis, posterior, scale = fit.basis, fit.posterior, fit.scale
    logs = posterior.coefficients * scale.deviations
    log_means, factors, variances = _exponentials_of_main_effects(fit, logs)
    squares = (factors**2).mean(axis=1)
    terms = largest_products(basis, squares, _PRODUCT_TERMS, _NEGLIGIBLE * squares.sum())[0]

    X, weights = _integration_points(fit)
    values = fit.values_at(X)

    def exponential(standard: Array) -> Array:
        return np.exp((standard * scale.deviations - logs[0] - log_means).clip(max=100))

    main, interactions = fit.parts(values, posterior.coefficients)
    product = exponential(main)
    rest = exponential(main + fit.limited(interactions)) - product
    squared_rest = weights @ rest**2 / len(X) + 1e-300
    rows = BasisRows(basis, X, rest / np.sqrt(squared_rest), weights)
    # What the expansion leaves of y's variance need only be small beside the fit's own error.
    enough = posterior.uncertainty * np.min(variances.sum(axis=0) / squared_rest) / 10
    largest = np.argsort(-(logs**2).sum(axis=1), kind="stable")[: _FITTED_TERMS // 3]
    start = [*terms[: _FITTED_TERMS // 3], *(posterior.terms[t] for t in largest)]
    regression = add_terms(rows, dict.fromkeys(start, 0.01), 1e-3, _FITTED_TERMS, enough)
    design = products(regression.terms, basis.at(X, basis.columns_in(regression.terms))) * weights

    terms = list(dict.fromkeys([*terms, *regression.terms]))
    place = {term: t for t, term in enumerate(terms)}
    fitted = [place[term] for term in regression.terms]
    of_product = products(terms, factors)
    coefficients = np.repeat(of_product[None], len(errors), axis=0)
    moved = np.array(fit.parts(values, errors[..., 0].T))
    for span in spans(len(errors), items_per_chunk(8 * main.size)):
        of_main, of_interactions = moved[..., span, None]
        standard = main[:, None] + of_main + fit.limited(interactions[:, None] + of_interactions)
        left = (exponential(standard) - product[:, None]).reshape(len(X), -1)
        solved = regression.solve(design @ left).reshape(len(fitted), -1, main.shape[1])
        coefficients[span, fitted] += solved.swapaxes(0, 1)
    constant = logs[0] + scale.centres + posterior.noise * scale.deviations**2 / 2
    remainder = _remainder(basis, terms, of_product, variances)
    return Expansion(basis, terms, coefficients, np.exp(constant + log_means), remainder)


def _exponentials_of_main_effects(fit: "ChaosFit", logs: Array) -> tuple[Array, Array, Array]:
    """The sum of their log means, and over those means their coefficients and their variances."""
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


def _integration_points(fit: "ChaosFit") -> tuple[Array, Array]:
    """Quasi-random points among the inputs' nodes, and their importance weights.

    High degrees live in the tails, so a normal score with a share S of the variance is drawn with
    the variance 1 + 3 sqrt(S).
    """
    basis, posterior = fit.basis, fit.posterior
    columns = basis.columns_in(posterior.terms)
    shares = (posterior.coefficients**2).mean(axis=1) @ (basis.orders(posterior.terms) > 0)
    shares /= shares.sum() or 1
    X, weights = np.tile([own.nodes[0] for own in basis.inputs], (_POINTS, 1)), np.ones(_POINTS)
    points = sobol_points(_POINTS, max(len(columns), 1))
    for j, u in zip(sorted(columns, key=lambda j: -shares[j]), points.T, strict=False):
        own = basis.inputs[j]
        variance = 1 + 3 * np.sqrt(shares[j]) if own.on_scores else 1
        drawn = own.weights ** (1 / variance)
        drawn /= drawn.sum()
        places = np.searchsorted(drawn.cumsum()[:-1], u)
        X[:, j] = own.nodes[places]
        weights *= own.weights[places] / drawn[places]
    return X, weights / weights.mean()


def _remainder(
    basis: Basis, terms: Sequence[Term], coefficients: Array, variances: Array
) -> tuple[Array, Array]:
    """Sets of inputs, and what the listed terms lack of the product's variance in each.

    A set's variance is the product of its inputs'. Of too many sets, the small ones are sampled.
    """
    mean, firsts = variances.mean(axis=1), np.zeros(len(basis))
    varies = mean > 0
    firsts[basis.starts[:-1][varies]] = mean[varies]
    largest = largest_products(basis, firsts, _POINTS, _NEGLIGIBLE * mean.sum())[0][1:]
    listed = basis.orders([*terms[1:], *largest]) > 0
    sampled = np.zeros((_POINTS, len(mean)), dtype=bool)
    if len(largest) >= _POINTS - 1:
        points = sobol_points(_POINTS, int(varies.sum()))
        sampled[:, varies] = points < (mean / (1 + mean))[varies]
    sets, numbers = _distinct_rows(np.vstack([listed, sampled[sampled.any(axis=1)]]))
    is_listed = np.isin(np.arange(len(sets)), numbers[: len(listed)])
    logs = np.log(variances + 1e-300)
    left = np.exp(sets @ logs) * is_listed[:, None]
    unlisted = np.expm1(np.log1p(variances).sum(axis=0)) - left.sum(axis=0)
    np.subtract.at(left, numbers[: len(terms) - 1], coefficients[1:] ** 2)
    counts = np.bincount(numbers, minlength=len(sets)) * ~is_listed
    if counts.any():
        weights = counts[:, None] * np.exp(sets @ (logs - np.log(mean + 1e-300)[:, None]))
        left += unlisted * weights / np.maximum(weights.sum(axis=0), 1e-300)
    return sets, left.clip(min=0)


# The error of learned marginals


def _changes_of_basis(own: InputBasis, size: float, n_draws: int, seed: int) -> Array:
    """Rubin's Bayesian bootstrap of an input's quadrature weights, for a sample of this size.

    In each draw, a QR factorisation writes each old polynomial as a sum of the new ones up to its
    degree. These are its matrices, less the identity.
    """
    values, rng = np.c_[np.ones(len(own.nodes)), own(own.nodes).T], np.random.default_rng(seed)
    changes = np.tile(-np.eye(own.size + 1), (n_draws, 1, 1))
    for change in changes:
        weights = rng.gamma(size * own.weights)
        present = weights > 1e-12 * weights.max()
        roots = np.sqrt(weights[present] / weights.sum())[:, None]
        R = np.asarray(np.linalg.qr(roots * values[present], mode="r"))
        change[: len(R)] += R * np.where(R.diagonal() < 0, -1, 1)[:, None]
    return changes


def _bootstrap_marginals(
    expansion: Expansion, sizes: Array, changes: dict[tuple[int, InputBasis], Array]
) -> Expansion:
    """Each draw but the first, under marginals as another sample of these `sizes` might give.

    Part of a term's coefficient then moves to the terms of lower degree. All outputs must get the
    same marginals, so they share the `changes`.
    """
    basis, terms = expansion.basis, list(expansion.terms)
    place = {term: t for t, term in enumerate(terms)}
    # For each input: the term that receives, the term that gives, and their degrees in it.
    moves: dict[int, list[tuple[int, int, int, int]]] = defaultdict(list)
    column_of, starts = basis.column_of.tolist(), basis.starts.tolist()
    for source, term in enumerate(terms):  # The list grows until it holds all lower terms.
        for position, number in enumerate(term):
            j, head, tail = column_of[number], term[:position], term[position + 1 :]
            lowered = [head + tail]
            lowered += [(*head, lower, *tail) for lower in range(starts[j], number + 1)]
            for degree, target in enumerate(lowered):
                if target not in place:
                    place[target] = len(terms)
                    terms.append(target)
                moves[j].append((place[target], source, degree, len(lowered) - 1))
    n_draws, n_terms, n_outputs = expansion.coefficients.shape
    coefficients = np.zeros((n_draws, len(terms), n_outputs))
    coefficients[:, :n_terms] = expansion.coefficients
    for j, listed in moves.items():
        own = basis.inputs[j]
        if (j, own) not in changes:
            changes[j, own] = _changes_of_basis(own, sizes[j], n_draws - 1, seed=j)
        targets, sources, new, old = np.array(sorted(listed)).T
        edges = np.searchsorted(targets, np.arange(len(terms) + 1))
        moving = sparse.csr_array((np.ones(len(new)), sources, edges), (len(terms),) * 2)
        for draw, change in zip(coefficients[1:], changes[j, own], strict=True):
            moving.data = change[new, old]
            draw += moving @ draw
    return replace(expansion, terms=terms, coefficients=coefficients)
