"""Choose the products of features on which every subset of the columns is regressed.

A term that was picked for fitting well would overstate what it explains. So the data only say
which columns matter and which act together, and all simple terms of those columns are then taken.
"""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.stats import chi2

from ..core import Array, Sampling
from ..surrogates import Term, products, solve_ridge
from ._features import Features

# Limits on the search for terms that clearly help.
_ROUNDS, _RANDOM_SETS, _MOST_PROBED = 6, 8, 12
_MOST_PARENTS, _ADDED_A_SET, _MOST_COLUMNS, _SEARCHED_ROWS = 24, 12, 4, 8192
# How often a search may find a term by chance.
_FALSE_TERMS = 0.05
# A term costs its degree, plus so much for each further column and for each that shows no effect,
# and less so much if it has one column. Halving or doubling any of them moves errors by under 3%.
_PER_FURTHER_COLUMN, _PER_INERT_COLUMN, _OFF_A_MAIN_EFFECT = 1.5, 2.0, 3.0
# The strongest columns are tried in pairs, and in threes, though they show no interaction.
_PAIRED, _TRIPLED = 20, 8
# So many columns get their first feature in any case.
_MOST_LINES = 1000


@dataclass(frozen=True)
class Terms:
    """`values` has one row a term, and `columns` says which columns each is a function of."""

    values: Array
    columns: Array
    costs: Array
    #: Whether each is a product, and no main effect.
    is_joint: Array
    #: The columns that vary, and for which the rows allowed no term.
    untried: Array

    def __len__(self) -> int:
        return len(self.costs)


def _standard_products(features: Features, terms: list[Term], weights: Array) -> Array:
    """The terms' values, centred and of variance 1, or 0 if they are constant."""
    values = products(terms, features.values)
    shares = (weights / weights.sum()).astype(np.float32)
    values -= (values @ shares)[:, None]
    norms = np.sqrt(values**2 @ shares)
    return values / np.where(norms > 1e-4, norms, np.inf).astype(np.float32)[:, None]


def _columns_of(features: Features, terms: list[Term], needs: Array) -> Array:
    columns = [needs[features.column[list(term)]].any(axis=0) for term in terms]
    return np.array(columns, dtype=bool).reshape(len(terms), needs.shape[1])


def _probed_sets(strengths: Array, rng: np.random.Generator) -> Array:
    """Sets whose best predictions need different terms: all columns, all but one, and halves."""
    k = len(strengths)
    strongest = np.argsort(-strengths, kind="stable")[: min(_MOST_PROBED, np.sum(strengths > 0))]
    halves = rng.random((_RANDOM_SETS // 2, k)) < 0.5
    return np.vstack([np.ones(k, bool), ~np.eye(k, dtype=bool)[strongest], halves, ~halves])


def _clear_terms(
    features: Features, needs: Array, Y: Array, sampling: Sampling, most: int
) -> dict[Term, float]:
    """Terms that clearly help some set of columns, each with the variance that it took."""
    n, rng, weights = len(Y), np.random.default_rng(0), sampling.row_weights(len(Y))
    found: dict[Term, float] = {}
    # The scores' errors allow for the weights, but not for groups.
    inflation = sampling.worst_inflation / sampling.inflation
    squares, w = features.values**2, (weights / n).astype(np.float32)

    def add(parents: list[Term], allowed: Array, residuals: Array, n_added: int) -> None:
        by_parent = products(parents, features.values)
        weighted = (by_parent[:, None] * (residuals.T * w)).reshape(-1, n)
        sums = (weighted @ features.values.T).reshape(len(parents), residuals.shape[1], -1)
        errors = (weighted**2 @ squares.T).reshape(sums.shape)
        scores = (sums**2 / np.maximum(errors * inflation, 1e-30)).max(axis=1) * allowed
        for row, parent in zip(scores, parents, strict=True):
            row[np.isin(features.column, features.column[list(parent)])] = 0
        limit = chi2.isf(_FALSE_TERMS / max(1, allowed.sum() * len(parents)), 1)
        best = np.argsort(-scores, axis=None)[:n_added]
        for p, f in zip(*np.unravel_index(best, scores.shape), strict=True):
            gain = float(np.sum(sums[p, :, f] ** 2))
            if scores[p, f] > limit and gain > 1e-6:
                term = tuple(sorted((*parents[p], int(f))))
                found[term] = max(found.get(term, 0.0), gain)

    is_own = features.column < needs.shape[1]
    add([()], is_own, Y, most // 2)
    linear = [(int(f),) for f in np.unique(features.column[is_own], return_index=True)[1]]
    for _ in range(_ROUNDS):
        n_before, clear = len(found), sorted(found, key=found.__getitem__, reverse=True)[:most]
        terms = list(dict.fromkeys([*clear, *linear[: 1 + most // 2]]))
        values, columns = (
            _standard_products(features, terms, weights),
            _columns_of(features, terms, needs),
        )
        gram, moments = ((values * w) @ values.T).astype(float), (values * w) @ Y
        strengths = np.array([found.get(term, 0) for term in terms]) @ columns
        for members in _probed_sets(strengths, rng):
            inside = np.flatnonzero(~columns[:, ~members].any(axis=1))
            if not len(inside):
                continue
            slopes = np.zeros(moments.shape, np.float32)
            slopes[inside] = solve_ridge(gram[np.ix_(inside, inside)], moments[inside], 1e-5)
            own = [terms[place] for place in inside if len(terms[place]) < _MOST_COLUMNS]
            simple = [term for term in own if term in linear]
            parents = list(dict.fromkeys([(), *simple[:_MOST_PARENTS], *own[:_MOST_PARENTS]]))
            allowed = ~needs[np.ix_(features.column, ~members)].any(axis=1)
            add(parents, allowed, Y - values.T @ slopes, _ADDED_A_SET)
            if members.all():
                for place in inside:
                    if terms[place] in linear and np.sum(slopes[place] ** 2) > 0.01:
                        found.setdefault(terms[place], 1e-6)
        if len(found) == n_before:
            break
    return found


def _by_degree(features: Features, columns: tuple[int, ...]) -> Iterator[tuple[float, Term]]:
    """All products of one feature of each of these columns, the simplest first."""
    own = [np.flatnonzero(features.column == j).tolist() for j in columns]
    if not all(own):
        return
    degree = features.degree.tolist()
    start = (0,) * len(columns)
    heap, seen = [(sum(degree[each[0]] for each in own), start)], {start}
    while heap:
        total, places = heapq.heappop(heap)
        yield total, tuple(each[place] for each, place in zip(own, places, strict=True))
        for axis, each in enumerate(own):
            step = (*places[:axis], places[axis] + 1, *places[axis + 1 :])
            if step[axis] < len(each) and step not in seen:
                seen.add(step)
                rise = degree[each[step[axis]]] - degree[each[places[axis]]]
                heapq.heappush(heap, (total + rise, step))


def choose_terms(
    features: Features, needs: Array, Y: Array, sampling: Sampling, most: int
) -> Terms:
    """The `most` cheapest terms for standardised outputs.

    `needs` has a row for each column of the features, with the table's columns that it is made of.
    """
    weights, clear = sampling.row_weights(len(Y)), {}
    if len(features):
        some = np.arange(len(Y))[:: 1 + len(Y) // _SEARCHED_ROWS]
        searched = replace(features, values=features.values[:, some])
        clear = _clear_terms(
            searched, needs, Y[some].astype(np.float32), sampling.take(some), most // 2
        )
    n_columns, strengths = needs.shape[1], np.zeros(len(needs))
    reach: dict[tuple[int, ...], float] = {}
    for term, gain in clear.items():
        columns = features.column[list(term)]
        strengths[columns] += gain
        for size in range(1, len(term) + 1):
            for part in combinations(term, size):
                key = tuple(features.column[list(part)].tolist())
                reach[key] = max(reach.get(key, 0), features.degree[list(part)].sum())
    ranked = np.argsort(-strengths[:n_columns], kind="stable").tolist()
    supports = {(j,) for j in range(n_columns)} | set(reach)
    supports |= {
        *combinations(sorted(ranked[:_PAIRED]), 2),
        *combinations(sorted(ranked[:_TRIPLED]), 3),
    }

    def priced(columns: tuple[int, ...]) -> Iterator[tuple[float, Term]]:
        if columns in reach:
            extra = -len(columns) - reach[columns] / 2
        else:
            n_inert = np.sum(strengths[list(columns)] == 0)
            extra = _PER_FURTHER_COLUMN * (len(columns) - 1) + _PER_INERT_COLUMN * n_inert
        if len(columns) == 1:
            extra -= _OFF_A_MAIN_EFFECT
        return ((degree + extra, term) for degree, term in _by_degree(features, columns))

    costs = dict.fromkeys(sorted(clear, key=clear.__getitem__, reverse=True)[: most // 2], -np.inf)
    for cost, term in heapq.merge(*map(priced, sorted(supports))):
        if len(costs) >= most:
            break
        costs.setdefault(term, cost)
    # However few the rows, no column may go untried for the sake of another's curves.
    columns, firsts = np.unique(features.column, return_index=True)
    firsts = firsts[columns < n_columns]
    links = np.linalg.norm(features.values[firsts] @ (weights[:, None] * Y), axis=1)
    for first in firsts[np.argsort(-links, kind="stable")][
        : min(len(Y) // 2, _MOST_LINES)
    ].tolist():
        costs.setdefault((first,), 0.0)
    terms = list(costs)
    columns = _columns_of(features, terms, needs)
    is_joint = np.array([len(term) > 1 for term in terms], dtype=bool)
    untried = np.isin(range(n_columns), features.column) & ~columns.any(axis=0)
    values = _standard_products(features, terms, weights)
    return Terms(values, columns, np.array([*costs.values()]), is_joint, untried)
