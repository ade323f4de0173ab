"""Find the scores that quasi-random columns borrow from each other.

A column of a Sobol' sequence shares its leading digits with sums of other columns' digits, so by
construction it can tell about their effects. A sparse polynomial finds the smooth effects that y
has. If a column scores as well against that polynomial with its own terms left out, its score is
no evidence of an effect.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from ..data import Factor, Rows, legendre, standardize
from ..diagnostics import is_quasi_random
from ..utils import Array, first_few, is_ignored, warn

if TYPE_CHECKING:
    from ._columnwise import Pairs

# Limits on the work of fitting the polynomial.
_FITTED_ROWS, _FITTED_COLUMNS, _MOST_TERMS = 2048, 128, 40
# The highest degree of a main effect, and of a factor in a product.
_DEGREE, _FACTOR_DEGREE = 8, 2
# The polynomial is good enough once it leaves this share of the variance.
_CLOSE_FIT = 0.01
# A polynomial is not y, so it passes on less than the whole of a borrowed score.
_BORROWED_SHARE = 0.5
# A column whose own terms hold this share of the variance has an effect of its own.
_OWN_SHARE = 2 * _CLOSE_FIT
# Inputs were made to go together if their rank correlation is above the first, or above the second
# over the root of the number of rows.
_DESIGNED_CORRELATION, _DESIGNED_ERRORS = 0.3, 5.0

#: A product of Legendre polynomials, as pairs of a column and a degree.
Term = tuple[tuple[int, int], ...]


def may_alias(pairs: "Pairs") -> bool:
    """Whether the rows are quasi-random, or the first ones of their groups, as in most designs."""
    if is_ignored("aliasing"):
        return False
    groups = pairs.sampling.groups
    if pairs.sampling.quasi_random or groups is None:
        return pairs.sampling.quasi_random
    return is_quasi_random(pairs.table, groups.first_rows)


def find_aliased(pairs: "Pairs", scores: Array, suspects: Array, consequence: str) -> Array:
    """Which suspects owe their scores to other columns, by output and factor, with a finding."""
    aliased = np.zeros(scores.shape, dtype=bool)
    for row, target, own in zip(aliased, pairs.targets, scores * suspects, strict=True):
        row[_borrowers(pairs, target, own.clip(min=0))] = True
    columns = [j for f in np.flatnonzero(aliased.any(axis=0)).tolist() for j in pairs.factors[f]]
    if columns:
        labels = pairs.table.labels[columns]
        warn(
            "aliasing",
            f"These quasi-random rows confound {first_few(labels)} with the effects of other "
            f"inputs, which alone would give such scores, so {consequence}. More rows, or random "
            "ones, would part them.",
            "widened",
            columns=labels,
        )
    return aliased


def _borrowers(pairs: "Pairs", target: Factor, scores: Array) -> list[int]:
    """The factors whose scores, which are above 0 for the suspects only, may be borrowed."""
    y, table = target.members[-1], pairs.table
    if not scores.any() or (y.categorical and len(y.run_edges) > 3):
        return []
    leaders = np.argsort(-scores, kind="stable")[:_FITTED_COLUMNS]
    columns = [j for f in leaders for j in pairs.factors[f] if not table.categorical[j]]
    ranks = np.column_stack([x.centred_ranks for x in table.part(columns).variables()])
    present = np.flatnonzero(~target.missing())
    seen = np.random.default_rng(0).permutation(present)[:_FITTED_ROWS]
    terms = _sparse_polynomial(ranks[seen], y.centred_ranks[seen])
    parts = {term: weight * _evaluate(term, ranks) for term, weight in terms.items()}
    whole = np.sum(list(parts.values()), axis=0)
    # Rows of the output, from its smallest value to its largest.
    ascending = y.order[np.linspace(0, len(present) - 1, y.size).round().astype(np.intp)]
    limit = min(_DESIGNED_CORRELATION, _DESIGNED_ERRORS / math.sqrt(y.size))
    found = []
    for f in leaders[scores[leaders] > 0].tolist():
        own = [place for place, j in enumerate(columns) if j in pairs.factors[f]]
        others = [term for term in terms if not any(j in own for j, _ in term)]
        lenders = sorted({j for term in others for j, _ in term})
        if not own or not lenders:
            continue
        predicted = np.sum([parts[term] for term in others], axis=0)
        # A column that acts only with others moves y's law, though perhaps not its mean.
        if np.var(whole - predicted) > _OWN_SHARE and not pairs.scorer._variance_based:
            continue
        if 12 * np.abs(ranks[:, own].T @ ranks[:, lenders]).max() / y.size > limit:
            continue
        # An output with the values of y, in the order of what the other columns predict.
        rows = Rows(ascending[predicted.argsort().argsort()], y.size, repeats=True)
        borrowed = pairs.pair(f, target.take(rows)).score(pairs.scorer).value
        if borrowed * predicted.var() > _BORROWED_SHARE * scores[f]:
            found.append(f)
    return found


def _sparse_polynomial(ranks: Array, y: Array) -> dict[Term, float]:
    """Coefficients by term, from orthogonal matching pursuit.

    A new term is a polynomial of one column, times another column or a term that is already in.
    """
    n, k = ranks.shape
    basis = legendre(ranks, _DEGREE)
    factors = basis[..., :_FACTOR_DEGREE].reshape(n, -1)
    parents: list[Term] = [((j, 1),) for j in range(k)]
    terms: dict[Term, float] = {}
    values = basis[..., 0]
    residuals = y = standardize(y)[0]
    while len(terms) < min(_MOST_TERMS, n // 4) and np.mean(residuals**2) > _CLOSE_FIT:
        mains = np.abs(np.tensordot(residuals, basis, 1))
        products = np.abs((values.T * residuals) @ factors).reshape(len(parents), k, -1)
        for place, parent in enumerate(parents):
            products[place, [j for j, _ in parent]] = 0
        # What the best of so many candidates reaches by chance.
        chance = math.sqrt(2 * math.log(mains.size + products.size) * (residuals @ residuals))
        if max(mains.max(), products.max()) < chance:
            break
        term: Term = ()
        if mains.max() >= products.max():
            column, degree = np.unravel_index(mains.argmax(), mains.shape)
        else:
            number, column, degree = np.unravel_index(products.argmax(), products.shape)
            term = parents[number]
        term = (*term, (int(column), int(degree) + 1))
        parents.append(term)
        values = np.column_stack([values, _evaluate(term, ranks)])
        coefficients = np.linalg.lstsq(values[:, k:], y)[0]
        residuals = y - values[:, k:] @ coefficients
        terms = dict(zip(parents[k:], coefficients, strict=True))
    return terms


def _evaluate(term: Term, ranks: Array) -> Array:
    return np.prod([legendre(ranks[:, j], degree)[:, -1] for j, degree in term], axis=0)
