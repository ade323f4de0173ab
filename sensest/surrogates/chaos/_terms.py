"""Products of one-input polynomials: their values, and which of them to take."""

from collections.abc import Callable, Collection, Iterable, Sequence
from copy import copy

import numpy as np
from sklearn.utils.extmath import randomized_svd

from ...core import Array
from ...distributions import Marginal
from ._polynomials import Polynomials, polynomials_of

#: A product of one-input polynomials, as their numbers in a `Basis`, ascending.
Term = tuple[int, ...]


class Basis:
    """The polynomials of several inputs, numbered input by input."""

    def __init__(
        self, marginals: Sequence[Marginal], degrees: tuple[int, int], *, exact: bool = False
    ) -> None:
        distinct = {id(marginal): marginal for marginal in marginals}
        made = {key: polynomials_of(m, degrees, exact=exact) for key, m in distinct.items()}
        self._number([made[id(marginal)] for marginal in marginals])

    def changed(
        self, columns: Collection[int], change: Callable[[Polynomials], Polynomials]
    ) -> "Basis":
        """With other polynomials for these inputs."""
        other = copy(self)
        other._number([change(p) if j in columns else p for j, p in enumerate(self.inputs)])
        return other

    def _number(self, inputs: list[Polynomials]) -> None:
        self.inputs = inputs
        sizes = np.array([polynomials.size for polynomials in self.inputs])
        self.starts = np.r_[0, sizes.cumsum()]
        self.column_of = np.arange(len(sizes)).repeat(sizes)
        self.degree_of = np.concatenate([polynomials.degrees for polynomials in self.inputs])

    def __len__(self) -> int:
        return len(self.column_of)

    def numbers(self, column: int) -> slice:
        return slice(self.starts[column], self.starts[column + 1])

    def columns_in(self, terms: Iterable[Term]) -> list[int]:
        return np.unique(self.column_of[list(set().union(*terms))]).tolist()

    def at(self, X: Array, columns: Iterable[int] | None = None, reach: float = np.inf) -> Array:
        """One row a polynomial. Those of other columns are 0, and take no memory until written."""
        values = np.zeros((len(self), len(X)))
        for j in range(len(self.inputs)) if columns is None else columns:
            values[self.numbers(j)] = self.inputs[j](X[:, j], reach)
        return values

    def orders(self, terms: Sequence[Term]) -> Array:
        """For each term and input, which of its polynomials the term holds, from 1; 0 for none."""
        orders = np.zeros((len(terms), len(self.inputs)), dtype=np.int8)
        numbers = np.array([number for term in terms for number in term], dtype=np.intp)
        rows, columns = np.arange(len(terms)).repeat(list(map(len, terms))), self.column_of[numbers]
        orders[rows, columns] = numbers - self.starts[columns] + 1
        return orders


def products(terms: Sequence[Term], polynomials: Array) -> Array:
    """One row a term."""
    values = np.empty((len(terms), polynomials.shape[1]), dtype=polynomials.dtype)
    for product, term in zip(values, terms, strict=True):
        if len(term) < 2:
            product[:] = polynomials[term[0]] if term else 1
        else:
            np.multiply(polynomials[term[0]], polynomials[term[1]], out=product)
        for number in term[2:]:
            product *= polynomials[number]
    return values


def largest_products(
    basis: Basis, factors: Array, count: int, smallest: float
) -> tuple[list[Term], Array]:
    """The terms whose polynomials' `factors` have the largest products, and those, descending.

    The constant is among them, with 1. The first few inputs of such a term are such a term of
    those inputs, so the list can be cut after each input.
    """
    values, chosen = np.ones(1), np.zeros((1, 0), dtype=np.int32)
    for j in np.unique(basis.column_of[factors > 0]).tolist():
        numbers = np.r_[-1, np.arange(len(basis))[basis.numbers(j)]]
        table = np.outer(values, np.r_[1, factors[numbers[1:]]]).ravel()
        kept = np.flatnonzero(table > 0)
        if len(kept) > count:
            kept = np.union1d(kept[np.argpartition(-table[kept], count)[:count]], [0])
        parents, places = np.divmod(kept, len(numbers))
        values, chosen = table[kept], np.column_stack([chosen[parents], numbers[places]])
    order = np.argsort(-values[1:], kind="stable") + 1
    order = np.r_[0, order[values[order] >= smallest]]
    return [tuple(n for n in row if n >= 0) for row in chosen[order].tolist()], values[order]


def leading_combinations(residuals: Array) -> Array:
    """A few combinations of many outputs' residuals that hold most of them."""
    if residuals.shape[1] <= 3:
        return residuals
    sample = residuals[:: -(-len(residuals) // 512)]
    return residuals @ randomized_svd(sample, 3, random_state=0)[2].T


def evidence_for(parents: Array, polynomials: Array, residuals: Array) -> Array:
    """For each parent times each polynomial, its squared coefficient over its sampling variance."""
    evidence, squared = np.zeros(()), (polynomials**2).T
    for residual in leading_combinations(residuals).T.astype(polynomials.dtype):
        weighted, spread = parents * residual, residual @ residual + 1e-30
        noise = np.clip(weighted**2 @ squared, spread / 2, 4 * spread)
        evidence = np.maximum(evidence, (weighted @ polynomials.T) ** 2 / noise)
    return evidence


def strongest(
    evidence: Array, needed: float, parents: Sequence[Term], basis: Basis, known: Collection[Term]
) -> dict[Term, float]:
    """The new terms that have the evidence needed, and that evidence, the strongest first."""
    found = np.argwhere(evidence > needed)
    terms: dict[Term, float] = {}
    for parent, number in found[np.argsort(-evidence[tuple(found.T)], kind="stable")].tolist():
        if all(basis.column_of[number] != basis.column_of[other] for other in parents[parent]):
            terms.setdefault(tuple(sorted((*parents[parent], number))), evidence[parent, number])
    return {term: value for term, value in terms.items() if term not in known}
