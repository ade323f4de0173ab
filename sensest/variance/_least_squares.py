"""Choose products of features as terms, and regress y on those of any subset of the columns.

A term that was picked for fitting well would overstate what it explains. So the data only say
which columns matter and which act together, and all simple terms of those columns are then taken.
The ridge regressions on a chain of nested sets all come from one Cholesky factor.
"""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky
from scipy.linalg.blas import ssyrk
from scipy.linalg.lapack import dtrtri
from scipy.stats import chi2

from ..core import Array, Caching, Sampling, cached_property, spans
from ..surrogates import Term, products, score_test, significant_terms, solve_ridge
from ._features import EXACT, Features, Prediction, column_features, predict_columns

# The most terms, and the rows that each needs. Errors hardly change between 2 and 5 rows a term.
_MOST_TERMS, _ROWS_A_TERM, _FEWEST_TERMS = 480, 4, 8
# The penalty of a term of cost 0, in rows. It grows as exp(cost).
_RIDGE = 0.3
# Where the others leave less of a column, its own terms hardly show what is left.
_CLOSE = 0.25
# Terms are chosen for so many principal components of the outputs.
_MOST_COMPONENTS = 4
# The terms are held in single precision, and so many rows are in double at a time.
_CHUNK_ROWS = 512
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
        # The test allows for the weights, but not for groups.
        limit = chi2.isf(_FALSE_TERMS / max(allowed.sum() * len(parents), 1), 1)
        limit *= sampling.worst_inflation / sampling.inflation
        # Products of dependent features can have any variance, so it has no cap.
        factors = features.values
        statistics = score_test(products(parents, factors), factors, weighted, np.inf, limit)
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
        omissions: list[list[int]] = [[], *([j] for j in strongest if strengths[j] > 0)]
        for left_out in omissions:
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
            allowed = needs[:, left_out].sum(axis=1)[features.column] == 0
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


def _cheapest_terms(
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

    def by_cost(columns: tuple[int, ...]) -> Iterator[tuple[float, Term]]:
        """The terms of these columns. Columns that act together get more, and sooner."""
        if columns in active:
            extra = -len(columns) - active[columns] / 2
        else:
            n_inert = np.sum(strengths[list(columns)] == 0)
            extra = _PER_FURTHER_COLUMN * (len(columns) - 1) + _PER_INERT_COLUMN * n_inert
        if len(columns) == 1:
            extra -= _OFF_A_MAIN_EFFECT
        return ((degree + extra, term) for degree, term in _by_degree(features, columns))

    costs = dict.fromkeys(sorted(clear, key=clear.__getitem__, reverse=True)[: most // 2], -np.inf)
    for cost, term in heapq.merge(*map(by_cost, sorted(supports))):
        if len(costs) >= most:
            break
        costs.setdefault(term, cost)
    # However few the rows, no column may go untried for the sake of another's curves.
    columns, firsts = np.unique(features.column, return_index=True)
    firsts = firsts[columns < n_columns]
    links = np.linalg.norm(features.values[firsts] @ (weights[:, None] * Y), axis=1)
    strongest = np.argsort(-links, kind="stable")[: min(len(Y) // 2, _MOST_LINES)]
    for first in firsts[strongest].tolist():
        costs.setdefault((first,), 0.0)
    terms = list(costs)
    columns = _columns_of(features, terms, needs)
    is_joint = np.array([len(term) > 1 for term in terms], dtype=bool)
    untried = np.isin(range(n_columns), features.column) & ~columns.any(axis=0)
    values = _standard_products(features, terms, weights)
    return Terms(values, columns, np.array([*costs.values()]), is_joint, untried)


def _terms_for(
    X: Array, categorical: Array, Y: Array, sampling: Sampling
) -> tuple[Terms, list[Prediction]]:
    (n, k), weights = X.shape, sampling.row_weights(len(X))
    rows_a_term = _ROWS_A_TERM * sampling.worst_inflation
    most = int(np.clip(n / rows_a_term, min(_FEWEST_TERMS, n // 2), _MOST_TERMS))
    features = column_features(X, categorical, weights, most)
    predictions = predict_columns(X, categorical, features)
    needs, derived = list(np.eye(k, dtype=bool)), []
    for prediction in predictions:
        sources = np.isin(np.arange(k), prediction.sources)
        if prediction.unexplained > EXACT and len(prediction.sources) > 1:
            derived.append(prediction.values)
            needs.append(sources)
        if EXACT < prediction.unexplained < _CLOSE:
            derived.append(prediction.residuals)
            needs.append(sources | needs[prediction.column])
    if derived:
        more = column_features(np.transpose(derived), np.zeros(len(derived), bool), weights, most)
        features = features.joined(more, k)
    if Y.shape[1] > _MOST_COMPONENTS:
        Y = Y @ np.linalg.eigh(Y.T @ Y)[1][:, -_MOST_COMPONENTS:] / np.sqrt(Y.shape[1])
    return _cheapest_terms(features, np.array(needs), Y, sampling, most), predictions


@dataclass(frozen=True)
class SubsetLeastSquares(Caching):
    """The terms of one table, on which any set of its columns can be regressed.

    `Y` is centred, with variance 1 or 0. `fold_of` is each row's fold, of `n_folds`.
    """

    terms: Terms
    predictions: list[Prediction]
    gram: Array
    Y: Array
    moments: Array
    sampling: Sampling
    fold_of: Array
    n_folds: int
    #: For each term, the correlation between two rows of one group.
    clustering: Array

    @classmethod
    def of(
        cls,
        X: Array,
        categorical: Array,
        Y: Array,
        sampling: Sampling,
        fold_of: Array,
        n_folds: int,
    ) -> "SubsetLeastSquares":
        terms, predictions = _terms_for(X, categorical, Y, sampling)
        weights, gram = sampling.row_weights(len(X)), np.zeros((len(terms), len(terms)))
        for rows in spans(len(X), _CHUNK_ROWS):
            part = terms.values[:, rows] * np.sqrt(weights[rows])
            gram += part @ part.T
        clustering = np.zeros(len(terms))
        if sampling.groups is not None:
            n_pairs = np.sum(np.bincount(sampling.groups.codes) ** 2) - len(X)
            clustering = (_group_squares(terms.values, sampling) - len(X)).clip(0) / n_pairs
        fit = cls(
            terms, predictions, gram, Y, Y, sampling, fold_of, n_folds, clustering.clip(max=1)
        )
        return fit.with_outputs(Y)

    def with_outputs(self, Y: Array) -> "SubsetLeastSquares":
        """The same terms for other outputs of these rows."""
        weighted = Y * self.sampling.row_weights(len(Y))[:, None]
        parts = [self.terms.values[:, rows] @ weighted[rows] for rows in spans(len(Y), _CHUNK_ROWS)]
        return replace(self, Y=Y, moments=np.sum(parts, axis=0))

    def _steps(self, chain: Sequence[Sequence[int]]) -> Array:
        """For each term, the step of a chain at which it has its columns; or the chain's length."""
        own = np.full(self.terms.columns.shape[1], len(chain))
        for step, columns in enumerate(chain):
            own[list(columns)] = step
        steps = own.copy()
        for prediction in self.predictions:
            if prediction.unexplained <= EXACT:
                j = prediction.column
                steps[j] = min(steps[j], own[prediction.sources].max())
        return np.where(self.terms.columns, steps, 0).max(axis=1)

    def left(self, chain: Sequence[Sequence[int]], *, additive: bool = False) -> Array:
        """The variance that is left as each set of columns joins those before it.

        The shape is (1 + n_folds, len(chain), n_outputs): the estimates, then their influences.
        """
        steps = self._steps(chain)
        if additive:
            steps[self.terms.is_joint] = len(chain)
        order = np.argsort(steps, kind="stable")[: np.count_nonzero(steps < len(chain))]
        is_inside = (steps[order, None] <= np.arange(len(chain))).astype(float)
        slopes = np.zeros((len(steps), len(chain), self.Y.shape[1]), np.float32)
        degrees = np.zeros(len(order))
        if len(order):
            penalties = _RIDGE * np.exp(self.terms.costs[order].clip(0, 20))
            ridge = self.gram.take(order, axis=0).take(order, axis=1)
            ridge.flat[:: len(order) + 1] += penalties
            lower = cholesky(ridge.T, lower=True, overwrite_a=True, check_finite=False)
            inverse = dtrtri(lower, lower=1, overwrite_c=True)[0]
            orthogonal = is_inside[:, :, None] * (inverse @ self.moments[order])[:, None]
            slopes[order] = np.tensordot(inverse, orthogonal, (0, 0))
            # With H the hat matrix, the residuals lack trace(2H - H²) degrees of freedom. A leading
            # block of this matrix has the eigenvalues of I - H for the terms up to there.
            root = np.multiply(inverse, np.sqrt(penalties), dtype=np.float32)
            shrinkage = ssyrk(1, root, lower=True) ** 2
            degrees = 1 - 2 * shrinkage.sum(axis=1) + shrinkage.diagonal()
        fitted = self.terms.values.T @ slopes.reshape(len(steps), -1)
        residuals = np.tile(self.Y.astype(np.float32), len(chain))
        residuals -= fitted
        lost = np.array([degrees, degrees * self.clustering[order]]) @ is_inside
        return self._variances(residuals, *lost.repeat(self.Y.shape[1], axis=1)).reshape(
            -1, len(chain), self.Y.shape[1]
        )

    @cached_property
    def _fold_sums(self) -> Any:
        """The matrix that takes values by row to their weighted sums by fold."""
        n = len(self.Y)
        weights = self.sampling.row_weights(n).astype(np.float32)
        return sparse.csr_array((weights, (self.fold_of, np.arange(n))), (self.n_folds, n))

    def _variances(self, residuals: Array, degrees: Array, shared_degrees: Array) -> Array:
        """Unbiased variances of the columns of `residuals`, above the folds' influences on them."""
        n, weights = len(self.Y), self.sampling.row_weights(len(self.Y))
        sums = (self._fold_sums @ residuals**2).T.astype(float)
        total, lost = sums.sum(axis=1), (1 + degrees) * np.mean(weights**2)
        if self.sampling.groups is not None:
            # A term that a group's rows share takes up as much as their shared noise is worth.
            design_effect = _group_squares(residuals.T, self.sampling) / total.clip(1e-300)
            lost += (1 + shared_degrees) * (design_effect - 1).clip(0)
        variances = total / np.maximum(n - lost, n / 4)
        sizes = np.bincount(self.fold_of, weights, self.n_folds) / n
        influences = (sums / total.clip(1e-300)[:, None] - sizes) * variances[:, None]
        return np.vstack([variances, influences.T])


def _group_squares(values: Array, sampling: Sampling) -> Array:
    """For each row of `values`, the sum of the squares of its groups' sums."""
    groups = sampling.groups
    assert groups is not None
    roots = np.sqrt(sampling.row_weights(values.shape[1]))
    return np.array([np.sum(np.bincount(groups.codes, roots * row) ** 2) for row in values])
