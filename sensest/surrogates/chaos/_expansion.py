"""A polynomial's variance, term by term, and how it changes with the marginals."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ...core import Array
from ._terms import Basis, Term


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

    def variances(self) -> tuple[Array, Array]:
        """Which inputs each part holds, and its variance, with the axes draw, part and output."""
        sets, squares = self.basis.orders(self.terms[1:]) > 0, self.coefficients[:, 1:] ** 2
        if self.remainder is None:
            return sets, squares
        others, left = self.remainder
        return np.vstack([sets, others]), np.hstack([squares, np.stack([left] * len(squares))])


def distinct_rows(sets: Array) -> tuple[Array, Array]:
    """Of a boolean matrix, and each row's number among them."""
    packed = np.ascontiguousarray(np.packbits(sets, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, firsts, numbers = np.unique(keys, return_index=True, return_inverse=True)
    return sets[firsts], numbers


def _lowered(basis: Basis, term: Term, place: int) -> list[Term]:
    """The term with one input's polynomial left out, and replaced by each up to itself."""
    head, tail, first = term[:place], term[place + 1 :], basis.starts[basis.column_of[term[place]]]
    return [head + tail, *((*head, number, *tail) for number in range(first, term[place] + 1))]


def with_other_marginals(expansion: Expansion, sizes: Array) -> Expansion:
    """Each draw but the first, under marginals as another sample of these `sizes` might give.

    That is Rubin's Bayesian bootstrap. Each polynomial is a sum of the new ones up to its degree.
    """
    basis, terms = expansion.basis, list(expansion.terms)
    place = {term: t for t, term in enumerate(terms)}
    moves: dict[int, list[tuple[int, int, int, int]]] = defaultdict(list)
    for source, term in enumerate(terms):  # the list grows until it holds all lower terms
        for position, number in enumerate(term):
            lowered = _lowered(basis, term, position)
            for order, lower in enumerate(lowered):
                if place.setdefault(lower, len(terms)) == len(terms):
                    terms.append(lower)
                moves[basis.column_of[number]].append(
                    (place[lower], source, order, len(lowered) - 1)
                )
    n_draws, n_terms, n_outputs = expansion.coefficients.shape
    coefficients = np.zeros((n_draws, len(terms), n_outputs))
    coefficients[:, :n_terms] = expansion.coefficients
    for j, listed in moves.items():
        own, (targets, sources, new, old) = basis.inputs[j], np.array(listed).T
        values = np.c_[np.ones(len(own.nodes)), own(own.nodes).T]
        rng = np.random.default_rng(j)  # so that all outputs get the same marginals
        for draw in coefficients[1:]:
            weights = rng.gamma(sizes[j] * own.weights)
            present = weights > 1e-12 * weights.max()
            roots = np.sqrt(weights[present] / weights.sum())[:, None]
            change = np.zeros((own.size + 1,) * 2)
            found = np.asarray(np.linalg.qr(roots * values[present], mode="r"))
            change[: len(found)] = found * np.where(found.diagonal() < 0, -1, 1)[:, None]
            change -= np.eye(own.size + 1)
            draw += (
                sparse.coo_array((change[new, old], (targets, sources)), (len(terms),) * 2) @ draw
            )
    return replace(expansion, terms=terms, coefficients=coefficients)
