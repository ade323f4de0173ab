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
from ..surrogates import Term, products, score_test, significant_terms, solve_ridge
from ._features import Features

# Limits on the forward selection: its rounds, the terms that each extends and adds, and its rows.
_ROUNDS, _MOST_PARENTS, _MOST_ADDED, _SEARCHED_ROWS = 6, 24, 12, 8192
# It also goes without each of so many strong columns, and tries so many columns in threes.
_MOST_LEFT_OUT, _TRIPLED = 12, 8
# A term is a product of at most so many columns.
_MOST_COLUMNS = 4
# How often a round may find a term by chance.
_FALSE_TERMS = 0.05
# A term costs its degree, plus so much for each further column and for each that shows no effect,
# and less so much if it has one column. Halving or doubling any of them moves errors by under 3%.
_PER_FURTHER_COLUMN, _PER_INERT_COLUMN, _OFF_A_MAIN_EFFECT = 1.5, 2.0, 3.0
# So many of the strongest columns are tried in pairs, though they show no interaction.
_PAIRED = 20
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


def _forward_selection(
    features: Features, needs: Array, Y: Array, sampling: Sampling, most: int
) -> dict[Term, float]:
    """Terms that clearly help, each with the variance that it took.

    A round regresses on all columns, and then on all but one: without a column, others may need
    further terms to stand in for it. A candidate is a term in use times one more feature.
    """
    n, weights = len(Y), sampling.row_weights(len(Y))
    found: dict[Term, float] = {}

    def add(parents: list[Term], allowed: Array, residuals: Array, count: int) -> None:
        weighted = residuals * weights[:, None]
        # Products of dependent features can have any variance, so it has no cap.
        factors = features.values
        statistics = score_test(products(parents, factors), factors, weighted, cap=np.inf)
        # The test allows for the weights, but not for groups.
        limit = chi2.isf(_FALSE_TERMS / max(allowed.sum() * len(parents), 1), 1)
        limit *= sampling.worst_inflation / sampling.inflation
        new = significant_terms(statistics * allowed, limit, parents, features.column, found)
        for term in list(new)[:count]:
            gain = new[term] * np.sum(weighted**2) / n**2
            if gain > 1e-6:
                found[term] = gain

    is_own = features.column < needs.shape[1]
    add([()], is_own, Y, most // 2)
    linear = [(int(f),) for f in np.unique(features.column[is_own], return_index=True)[1]]
    for _ in range(_ROUNDS):
        n_before = len(found)
        terms = sorted(found, key=found.__getitem__, reverse=True)[:most]
        terms = list(dict.fromkeys([*terms, *linear[: 1 + most // 2]]))
        values = _standard_products(features, terms, weights)
        weighted = values * (weights / n).astype(np.float32)
        gram, moments = (weighted @ values.T).astype(float), weighted @ Y
        columns = _columns_of(features, terms, needs)
        strengths = np.array([found.get(term, 0) for term in terms]) @ columns
        strongest = np.argsort(-strengths, kind="stable")[:_MOST_LEFT_OUT]
        for left_out in [[], *strongest[strengths[strongest] > 0, None].tolist()]:
            inside = np.flatnonzero(~columns[:, left_out].any(axis=1))
            slopes = np.zeros(moments.shape, np.float32)
            slopes[inside] = solve_ridge(gram[np.ix_(inside, inside)], moments[inside], 1e-5)
            used = [terms[place] for place in inside if len(terms[place]) < _MOST_COLUMNS]
            lines = [term for term in used if term in linear]
            parents = [(), *lines[:_MOST_PARENTS], *used[:_MOST_PARENTS]]
            if not left_out:
                parents += combinations(sorted(f for (f,) in lines[:_TRIPLED]), 2)
                # A column can matter beside the others, though it tells nothing alone.
                for term, slope in zip(terms, slopes, strict=True):
                    if term in linear and slope @ slope > 0.01:
                        found.setdefault(term, 1e-6)
            allowed = ~needs[:, left_out].any(axis=1)[features.column]
            add(list(dict.fromkeys(parents)), allowed, Y - values.T @ slopes, _MOST_ADDED)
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
    weights, n_columns = sampling.row_weights(len(Y)), needs.shape[1]
    clear = {}
    if len(features):
        some = np.arange(len(Y))[:: 1 + len(Y) // _SEARCHED_ROWS]
        searched = replace(features, values=features.values[:, some])
        outputs = Y[some].astype(np.float32)
        clear = _forward_selection(searched, needs, outputs, sampling.take(some), most // 2)
    strengths = np.zeros(len(needs))
    # For each set of columns that act together, the highest degree that was found in them.
    active: dict[tuple[int, ...], float] = {}
    for term, gain in clear.items():
        strengths[features.column[list(term)]] += gain
        for size in range(1, len(term) + 1):
            for part in map(list, combinations(term, size)):
                key = tuple(features.column[part].tolist())
                active[key] = max(active.get(key, 0), features.degree[part].sum())
    ranked = np.argsort(-strengths[:n_columns], kind="stable").tolist()
    supports = {*active, *combinations(ranked, 1), *combinations(sorted(ranked[:_PAIRED]), 2)}

    def priced(columns: tuple[int, ...]) -> Iterator[tuple[float, Term]]:
        if columns in active:
            extra = -len(columns) - active[columns] / 2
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
