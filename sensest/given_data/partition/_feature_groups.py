"""Bins for a feature group: a grid over its members, and bins of what they predict.

Any bins give a lower bound of the group's importance. A grid can follow any effect, but in several
dimensions its cells are wide. Bins of a prediction are narrow in the direction that matters.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import combinations

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import ndtri

from ...core import Array, Partition, Variable, cached_property, standardize, working_bytes
from ._bins import cut_into_bins, usual_bins

# With more members, a grid has too few levels a side to follow an effect.
MOST_MEMBERS = 4
# A prediction uses only as many terms as leave this many rows for each.
_ROWS_PER_TERM = 10
# These follow two waves in one member, and a cubic in each of two.
_DEGREE, _PAIR_DEGREE, _MOST_CATEGORIES = 8, 3, 12
# A set of terms is shrunk as by James and Stein, but half as much again, so that noise drops out.
_SHRINKAGE = 1.5
# With these, each prediction loses only a tenth of the rows, and a thousandth of its size.
_FOLDS, _RIDGE = 10, 1e-3


def _distance_from_middle(x: Variable) -> Array:
    """A number for each value that reversing x, or renaming its categories, leaves as it is."""
    edges, sizes = x.run_edges, np.diff(x.run_edges)
    if x.categorical:
        distances = np.lexsort((np.minimum.reduceat(x.order, edges[:-1]), sizes)).argsort()
    else:
        distances = np.abs(edges[:-1] + edges[1:] - x.size)
    return x.unsort(distances.repeat(sizes))


def _member_terms(x: Variable) -> tuple[Array, Array]:
    """A member's simplest terms, and polynomials of its rank."""
    sizes = np.diff(x.run_edges)
    if x.categorical:
        codes = x.unsort(np.arange(len(sizes)).repeat(sizes))
        # Categories of one size are kept or left together, so that their names do not matter.
        kept = sizes > 0
        if len(sizes) > _MOST_CATEGORIES:
            kept = sizes > np.sort(sizes)[::-1][_MOST_CATEGORIES]
        return (codes[:, None] == np.flatnonzero(kept)).astype(float), np.empty((x.size, 0))
    ranks = x.midranks().clip(1e-9, 1 - 1e-9)
    scores = ndtri(ranks)
    simplest = scores[:, None]
    if x.n_missing:
        simplest = np.column_stack([scores, x.values == x.missing_value])
    polynomials = legvander(2 * ranks - 1, _DEGREE)[:, 1:]
    return simplest, np.column_stack([polynomials, scores**2, scores**3])


def _products(*factors: Array) -> Array:
    return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), factors)


def _term_sets(members: Sequence[Variable]) -> Iterator[tuple[int, list[tuple[Array, ...]]]]:
    """From the simplest up, each set's number of terms, and the factors that multiply to them."""
    simplest, curves = zip(*map(_member_terms, members), strict=True)
    low = [c[:, :_PAIR_DEGREE] if c.size else s for s, c in zip(simplest, curves, strict=True)]
    sets: list[list[tuple[Array, ...]]] = [
        [(terms,) for terms in simplest],
        [(terms,) for terms in curves],
        list(combinations(simplest, 2)),
        [*combinations(low, 2), *combinations(simplest, 3), *combinations(simplest, 4)],
    ]
    for products in sets:
        yield sum(math.prod(f.shape[1] for f in factors) for factors in products), products


class JointBins:
    """A feature group, prepared for any output. No member is constant."""

    def __init__(self, members: Sequence[Variable], n_bins: int | None) -> None:
        self.members, self._n_bins = members, n_bins
        self._sampling, self._size = members[0].sampling, members[0].size

    @cached_property
    def _axes(self) -> list[Partition]:
        n, k = self.members[0].effective_size, len(self.members)
        n_cells = n / 4 if self._n_bins else min(usual_bins(n) * 2 ** (k - 1), n / 8)
        count = max(min(int(n_cells ** (1 / k)), self._n_bins or n), 2)
        return [cut_into_bins(x, count, most_levels=2 * count) for x in self.members]

    @property
    def is_exact(self) -> bool:
        """Whether each cell of the grid holds one combination of values, in many rows."""
        few = math.prod(map(len, self._axes)) <= self._size / _ROWS_PER_TERM
        return few and all(axis.source is None for axis in self._axes)

    @property
    def grid_is_usable(self) -> bool:
        """On quasi-random rows, a cell of a few inputs can give away the value of another."""
        return self.is_exact or not self._sampling.quasi_random

    @cached_property
    def grid(self) -> Variable:
        """Each row's cell, as a category."""
        cells: Array = np.zeros(self._size)
        for axis in self._axes:
            cells = np.unique(cells * len(axis) + axis.labels(), return_inverse=True)[1]
        return Variable(cells.astype(float), categorical=True).sampled(self._sampling)

    @cached_property
    def _weights(self) -> Array:
        return self._sampling.row_weights(self._size)[:, None] / self._size

    @cached_property
    def _bases(self) -> list[Array]:
        """Each set of terms, orthonormal, and orthogonal to the constant and the sets before it."""
        bases = [np.ones((self._size, 1))]
        room = self.members[0].effective_size // _ROWS_PER_TERM
        room = min(room, working_bytes() // (16 * self._size))
        for count, products in _term_sets(self.members):
            if not count or (count > room and len(bases) > 1):
                continue
            room -= count
            terms = np.hstack([_products(*factors) for factors in products])
            for basis in bases:
                terms -= basis @ ((basis * self._weights).T @ terms)
            variances, axes = np.linalg.eigh((terms * self._weights).T @ terms)
            kept = variances > 1e-9
            bases.append(terms @ (axes[:, kept] / np.sqrt(variances[kept])))
        return [basis for basis in bases[1:] if basis.size]

    @cached_property
    def _folds(self) -> list[Array]:
        """The rows of each fold. Those of one group, or else of one point, stay together."""
        if self._sampling.groups is not None:
            numbers = self._sampling.groups.codes
        else:
            keys = sum(_distance_from_middle(x) ** 2 for x in self.members)
            numbers = np.unique(keys, return_inverse=True)[1]
        return [np.flatnonzero(numbers % _FOLDS == fold) for fold in range(_FOLDS)]

    def predict(self, targets: Array) -> Array:
        """Each row's centred targets, as predicted without its fold.

        Leaving out one row at a time would not do: rows that the members cannot tell apart would
        be ordered by their own y.
        """
        weights = self._weights
        centred = targets - weights.T @ targets
        if not self._bases:
            return np.zeros_like(centred)
        fits = [basis.T @ (weights * centred) for basis in self._bases]
        explained = np.array([np.sum(fit**2) for fit in fits])
        counts = np.array([len(fit) for fit in fits])
        degrees = max(self.members[0].effective_size - counts.sum() - 1, 1)
        noise = max(np.sum(weights * centred**2) - explained.sum(), 0) / degrees
        shrinks = np.maximum(1 - _SHRINKAGE * counts * noise / np.maximum(explained, 1e-300), 0)
        shrinks[0] = max(shrinks[0], 1e-3)  # This leaves an order to cut by.
        roots = np.sqrt(shrinks.repeat(counts))
        basis = (np.hstack(self._bases) * roots)[:, roots > 0]
        whole = basis.T @ (weights * centred)
        predicted = np.empty_like(centred)
        for rows in self._folds:
            own = (basis[rows] * weights[rows]).T
            # The ridge holds the terms that only this fold has.
            gram = (1 + _RIDGE) * np.eye(len(own)) - own @ basis[rows]
            predicted[rows] = basis[rows] @ np.linalg.solve(gram, whole - own @ centred[rows])
        return predicted

    def prediction(self, y: Variable, *, on_ranks: bool) -> Variable:
        """The best single number that the members give for y."""
        if y.categorical:
            targets = _member_terms(y)[0]
        elif on_ranks:
            targets = ndtri(y.midranks().clip(1e-9, 1 - 1e-9))[:, None]
        else:
            targets = standardize(y.values)[0][:, None]
        if not targets.size:
            return Variable(np.zeros(y.size))
        predicted = self.predict(targets)
        direction = np.linalg.eigh(predicted.T @ predicted)[1][:, -1]
        return Variable(predicted @ direction).sampled(replace(self._sampling, quasi_random=False))
