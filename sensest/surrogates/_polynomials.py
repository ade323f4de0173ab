"""The package's polynomial basis: orthonormal polynomials of each input, and their products.

A `Basis` numbers the polynomials of all inputs. A `Term` lists some of these numbers, and stands
for the product of those polynomials. Under independent inputs the terms are orthonormal too.
`products` evaluates terms, `largest_products` lists the likeliest ones, and `score_test` finds
those that some residuals call for.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, softmax
from sklearn.utils.extmath import randomized_svd

from ..core import Array
from ..distributions import Marginal, WithMissing

#: A product of one-input functions, as their numbers in ascending order. The constant is ().
Term = tuple[int, ...]

# Bounded inputs are cut at so many standard deviations, or rare values would dominate high degrees.
_FARTHEST = 6.0
# Past twice a normal's kurtosis, polynomials of the value spend their degrees on a tail.
_HEAVY_KURTOSIS = 6.0
# A law has tails if its kurtosis is above a triangle's 2.4. A normal's is 3.
_TAILED_KURTOSIS = 2.45
# Categories beyond the commonest so many are pooled, to limit the work.
_MOST_CATEGORIES = 64
# A polynomial through so few values can swing between them, so it is interpolated linearly there.
_FEW_VALUES = 64


# The functions of one input


class InputBasis:
    """Functions of one input that have mean 0 and are orthonormal under its marginal.

    Attributes
    ----------
    size : int
    nodes, weights : ndarray
        A quadrature rule for the marginal.
    on_scores : bool
        Whether they are polynomials of the input's normal score.
    has_tails : bool
        Whether high degrees are large where runs are sparse. `without_tails` is the alternative.
    has_long_tail : bool
        Whether they miss part of the input's own variance. `ValueFirst` is the alternative.
    """

    size: int
    nodes: Array
    weights: Array
    is_categorical = on_scores = has_tails = has_long_tail = False

    def __call__(self, x: Array, reach: float = np.inf) -> Array:
        """One row a function. High degrees stay level beyond a normal score of `reach`."""
        raise NotImplementedError

    @property
    def degrees(self) -> Array:
        return np.arange(self.size) + 1

    def without_tails(self) -> "InputBasis":
        return self


class Contrasts(InputBasis):
    """Helmert's contrasts: each category, from the commonest down, against all that are rarer."""

    is_categorical = True

    def __init__(self, nodes: Array, weights: Array, n_categories: int) -> None:
        self.nodes, self.weights = nodes, weights
        self.size = min(n_categories, _MOST_CATEGORIES) - 1
        order = np.argsort(-weights, kind="stable")
        remaining = weights[order][::-1].cumsum()[::-1]
        table = np.zeros((self.size, len(weights)))
        for place, row in enumerate(table):
            row[order[place]] = remaining[place + 1]
            row[order[place + 1 :]] = -weights[order[place]]
        self._table = table / np.sqrt(table**2 @ weights)[:, None]

    @property
    def degrees(self) -> Array:
        return np.ones(self.size, dtype=int)

    def __call__(self, x: Array, reach: float = np.inf) -> Array:
        """An unknown category, which is NaN, counts as an average one."""
        if not self.size:
            return np.zeros((0, len(x)))
        return np.where(np.isnan(x), 0, self._table[:, np.nan_to_num(x).astype(np.intp)])


class Polynomials(InputBasis):
    """Polynomials of degree 1, 2, ... in a transform of a number, by Stieltjes' recurrence.

    For the standardised transform t, it is ``b[d] P[d+1] = (t - a[d]) P[d] - b[d-1] P[d-1]``, where
    the shift a makes the new polynomial orthogonal, and the norm b gives it variance 1.
    """

    def __init__(
        self, marginal: Marginal, nodes: Array, weights: Array, degrees: tuple[int, int]
    ) -> None:
        self.nodes, self.weights, self._degrees = nodes, weights, degrees
        self._few_values = marginal.discrete and len(nodes) <= _FEW_VALUES
        self.on_scores = not (marginal.is_bounded or marginal.discrete)
        self._build(NormalScore(marginal) if self.on_scores else _light_tailed(nodes, weights))
        self.has_tails = _kurtosis(self.standardize(nodes), weights) > _TAILED_KURTOSIS
        if self.on_scores and marginal.has_variance:
            self.has_long_tail = _kurtosis(nodes, weights) > _HEAVY_KURTOSIS

    def _build(self, transform: Callable[[Array], Array]) -> None:
        self._transform, weights = transform, self.weights
        values = transform(self.nodes)
        self._centre = float(weights @ values)
        largest = np.abs(values - self._centre).max()
        self._scale = largest * np.sqrt(weights @ ((values - self._centre) / largest) ** 2)
        t = self.standardize(self.nodes)
        self._range = t[0], t[-1]
        self._recurrence: list[tuple[float, float]] = []
        previous, current, norm = np.zeros_like(t), np.ones_like(t), 0.0
        for _ in range(self._degrees[self.on_scores]):
            shift = float(weights @ (t * current**2))
            following = (t - shift) * current - norm * previous
            norm = float(np.sqrt(weights @ following**2))
            if norm < 1e-4:  # The input has too few values for this degree.
                break
            previous, current = current, following / norm
            self._recurrence.append((shift, norm))
        self.size = len(self._recurrence)

    def without_tails(self) -> "Polynomials":
        """Polynomials of the normal CDF of t, which follow a jump with no swing in a tail."""
        bounded = copy(self)
        bounded.on_scores = bounded.has_tails = bounded.has_long_tail = False
        bounded._build(NormalCdf(self))
        return bounded

    def standardize(self, x: Array) -> Array:
        t = (self._transform(x) - self._centre) / self._scale
        return t if self.on_scores else t.clip(-_FARTHEST, _FARTHEST)

    def _recur(self, t: Array) -> Array:
        rows, last_norm = np.empty((self.size + 2, len(t))), 0.0
        rows[0], rows[1] = 0, 1
        for d, (shift, norm) in enumerate(self._recurrence):
            rows[d + 2] = ((t - shift) * rows[d + 1] - last_norm * rows[d]) / norm
            last_norm = norm
        return rows[2:]

    def __call__(self, x: Array, reach: float = np.inf) -> Array:
        """Outside the range, degrees 1 and 2 follow their tangents, and the others stay level."""
        t = self.standardize(x)
        inside = t.clip(-reach, reach) if self.on_scores else t.clip(*self._range)
        if self._few_values:
            knots = self.standardize(self.nodes)
            rows = np.array([np.interp(inside, knots, row) for row in self._recur(knots)])
        else:
            rows = self._recur(inside)
        outside = t != inside
        if outside.any():
            edges, step = inside[outside], 1e-4
            slopes = (self._recur(edges + step) - self._recur(edges - step)) / (2 * step)
            rows[:2, outside] += slopes[:2] * (t - inside)[outside]
        return rows


@dataclass(frozen=True)
class NormalScore:
    marginal: Marginal

    def __call__(self, x: Array) -> Array:
        return self.marginal.to_normal(x)


@dataclass(frozen=True)
class NormalCdf:
    inner: Polynomials

    def __call__(self, x: Array) -> Array:
        return ndtr(self.inner.standardize(x))


@dataclass(frozen=True)
class Arcsinh:
    centre: float
    scale: float

    def __call__(self, x: Array) -> Array:
        return np.arcsinh((x - self.centre) / self.scale)


@dataclass(frozen=True)
class Logarithm:
    """It follows its tangent below `lowest`, so that any number has one."""

    lowest: float

    def __call__(self, x: Array) -> Array:
        return np.log(np.maximum(x, self.lowest)) + np.minimum(x / self.lowest - 1, 0)


def _kurtosis(values: Array, weights: Array) -> float:
    centred = values - weights @ values
    squares = (centred / np.abs(centred).max()) ** 2
    return float(weights @ squares**2 / (weights @ squares) ** 2)


def _light_tailed(nodes: Array, weights: Array) -> Callable[[Array], Array]:
    """The identity, or for a heavy tail the transform that leaves the least kurtosis."""
    if _kurtosis(nodes, weights) <= _HEAVY_KURTOSIS:
        return np.positive
    median = nodes[np.searchsorted(weights.cumsum(), 0.5)]
    apart = nodes != median
    # Neither the tail nor a point mass at the median decides the geometric mean of the distances.
    scale = np.exp(np.average(np.log(np.abs(nodes - median)[apart]), weights=weights[apart]))
    candidates: list[Callable[[Array], Array]] = [np.positive, Arcsinh(median, 2 * scale)]
    if nodes[0] > 0:
        candidates.append(Logarithm(nodes[0]))
    return min(candidates, key=lambda transform: _kurtosis(transform(nodes), weights))


class ValueFirst(InputBasis):
    """The value itself, and then what four polynomials of its normal score add to it.

    Those alone miss much of a long tail's variance. More would be all but collinear with the value.
    """

    size, on_scores = 5, True

    def __init__(self, plain: InputBasis) -> None:
        self.nodes, self.weights, self.has_tails = plain.nodes, plain.weights, plain.has_tails
        self._plain, self._mean = plain, float(plain.weights @ plain.nodes)
        weighted = self._functions(plain.nodes, np.inf) * np.sqrt(plain.weights)
        self._mixing = np.linalg.inv(np.asarray(np.linalg.qr(weighted.T, mode="r"))).T

    def without_tails(self) -> InputBasis:
        return self._plain.without_tails()

    def _functions(self, x: Array, reach: float) -> Array:
        return np.vstack([x - self._mean, self._plain(x, reach)[: self.size - 1]])

    def __call__(self, x: Array, reach: float = np.inf) -> Array:
        return self._mixing @ self._functions(x, reach)


class MissingFirst(InputBasis):
    """A contrast of missing with present, and then the functions of the present values.

    A `share` of the values is missing, and `code` stands for them.
    """

    def __init__(self, present: InputBasis, code: float, share: float) -> None:
        self._present, self._code, self._share = present, code, share
        self.nodes = np.r_[present.nodes, code]
        self.weights = np.r_[present.weights * (1 - share), share]
        self.size, self.has_tails = present.size + 1, present.has_tails

    def without_tails(self) -> InputBasis:
        return MissingFirst(self._present.without_tails(), self._code, self._share)

    @property
    def degrees(self) -> Array:
        return np.r_[1, self._present.degrees]

    def __call__(self, x: Array, reach: float = np.inf) -> Array:
        missing, share = x == self._code, self._share
        values = self._present(np.where(missing, self.nodes[0], x), reach) * ~missing
        return np.vstack([(missing - share) / np.sqrt(share), values]) / np.sqrt(1 - share)


def _input_basis(marginal: Marginal, degrees: tuple[int, int], exact: bool) -> InputBasis:
    if isinstance(marginal, WithMissing) and marginal.categories is None:
        present = _input_basis(marginal.present, degrees, exact)
        return MissingFirst(present, marginal.missing_value, marginal.share)
    nodes, weights = _quadrature(marginal, exact or not marginal.learned)
    if marginal.categories is not None:
        return Contrasts(nodes, weights, len(nodes))
    if np.ptp(nodes) == 0:
        return Contrasts(nodes, weights, 1)
    return Polynomials(marginal, nodes, weights, degrees)


def _quadrature(marginal: Marginal, exact: bool) -> tuple[Array, Array]:
    """If `exact`, finer where the quantile function jumps, since an error here biases indices."""
    nodes, weights = marginal.quadrature()
    if exact and marginal.is_bounded and not marginal.discrete:
        bends = np.abs(np.diff(nodes, 2)) * weights[1:-1]
        if bends.max() >= 1e-6 * np.ptp(nodes):
            scores = np.linspace(-6, 6, 2**16)
            return marginal.from_normal(scores), softmax(-(scores**2) / 2)
    counts = weights > 1e-30  # The other nodes add nothing to an integral of these degrees.
    return nodes[counts], weights[counts]


# Terms of several inputs


class Basis:
    """The polynomials of several inputs, numbered input by input.

    Parameters
    ----------
    marginals : sequence of Marginal
    degrees : (int, int)
        The highest degree for a bounded input, and for an unbounded one.
    exact : bool
        Whether to integrate a learned marginal to many more digits than it is known to.

    Attributes
    ----------
    inputs : list of InputBasis
    column_of, degree_of : ndarray
        The input and the degree of each polynomial.
    """

    def __init__(
        self, marginals: Sequence[Marginal], degrees: tuple[int, int], *, exact: bool = False
    ) -> None:
        distinct = {id(marginal): marginal for marginal in marginals}
        made = {key: _input_basis(marginal, degrees, exact) for key, marginal in distinct.items()}
        self._number([made[id(marginal)] for marginal in marginals])

    def changed(
        self, columns: Collection[int], change: Callable[[InputBasis], InputBasis]
    ) -> "Basis":
        """A copy with other polynomials for these inputs."""
        other = copy(self)
        other._number([change(own) if j in columns else own for j, own in enumerate(self.inputs)])
        return other

    def _number(self, inputs: list[InputBasis]) -> None:
        self.inputs = inputs
        sizes = np.array([own.size for own in inputs])
        self.starts = np.r_[0, sizes.cumsum()]
        self.column_of = np.arange(len(sizes)).repeat(sizes)
        self.degree_of = np.concatenate([own.degrees for own in inputs])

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
        """The multi-indices: for each term and input, its polynomial's place from 1, or else 0."""
        numbers = np.array([number for term in terms for number in term], dtype=np.intp)
        rows = np.arange(len(terms)).repeat(list(map(len, terms)))
        columns = self.column_of[numbers]
        orders = np.zeros((len(terms), len(self.inputs)), dtype=np.int8)
        orders[rows, columns] = numbers - self.starts[columns] + 1
        return orders


def products(terms: Sequence[Term], factors: Array) -> Array:
    """One row a term: the product of its rows of `factors`."""
    values = np.empty((len(terms), factors.shape[1]), dtype=factors.dtype)
    for product, term in zip(values, terms, strict=True):
        if len(term) < 2:
            product[:] = factors[term[0]] if term else 1
        else:
            np.multiply(factors[term[0]], factors[term[1]], out=product)
        for number in term[2:]:
            product *= factors[number]
    return values


def largest_products(
    basis: Basis, factors: Array, count: int, smallest: float
) -> tuple[list[Term], Array]:
    """The terms whose polynomials' `factors` have the largest products, and those, descending.

    The constant comes first, with 1. The part of such a term in the first few inputs is among the
    largest products of those inputs, so the list can be cut to `count` after each input.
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


def principal_components(residuals: Array) -> Array:
    """At most three combinations of the outputs' residuals, which hold most of their variance."""
    if residuals.shape[1] <= 3:
        return residuals
    sample = residuals[:: -(-len(residuals) // 512)]
    return residuals @ randomized_svd(sample, 3, random_state=0)[2].T


def score_test(
    parents: Array, factors: Array, residuals: Array, cap: float = 4.0, least: float = 0.0
) -> Array:
    """Rao's statistic for adding each parent times each factor: the largest over the outputs.

    For a term t it is (sum of t r)² / (sum of t² r²), which is chi-square with one degree of
    freedom even if the noise is uneven. A few rows decide the divisor for a term of high degree, so
    it is kept between a half and `cap` times its value for even noise and a term of variance 1.
    A statistic below `least` may be given as 0, which saves most of the divisors.
    """
    statistics = np.zeros((len(parents), len(factors)))
    for residual in principal_components(residuals).T.astype(factors.dtype):
        weighted, even = parents * residual, residual @ residual + 1e-30
        squares = (weighted @ factors.T) ** 2
        may_count = squares >= least * even / 2
        rows, columns = np.flatnonzero(may_count.any(axis=1)), np.flatnonzero(may_count.any(axis=0))
        variances = np.clip(weighted[rows] ** 2 @ (factors[columns] ** 2).T, even / 2, cap * even)
        cells = np.ix_(rows, columns)
        statistics[cells] = np.maximum(statistics[cells], squares[cells] / variances)
    return statistics


def significant_terms(
    statistics: Array,
    limit: float,
    parents: Sequence[Term],
    column_of: Array,
    known: Collection[Term],
) -> dict[Term, float]:
    """The new terms whose `score_test` is above the limit, with its value, the largest first."""
    found = np.argwhere(statistics > limit)
    terms: dict[Term, float] = {}
    for parent, number in found[np.argsort(-statistics[tuple(found.T)], kind="stable")].tolist():
        if all(column_of[number] != column_of[other] for other in parents[parent]):
            terms.setdefault(tuple(sorted((*parents[parent], number))), statistics[parent, number])
    return {term: value for term, value in terms.items() if term not in known}
