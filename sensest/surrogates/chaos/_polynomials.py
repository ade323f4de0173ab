"""Polynomials that are orthonormal under an input's own distribution."""

from collections.abc import Callable
from copy import copy
from functools import partial

import numpy as np
from scipy.special import ndtr, softmax

from ...core import Array
from ...distributions import Marginal, WithGaps

# In standard deviations. A judgement: rare values beyond it would dominate the high degrees.
_FARTHEST = 6.0
# A judgement: twice a normal's. Past it, polynomials of the value spend their degrees on a tail.
_HEAVY_KURTOSIS = 6.0
# Between a triangle's 2.4 and a normal's 3, which a sample of a hundred shows to within 0.4.
_TAILED_KURTOSIS = 2.45
# A judgement about time: rarer categories than the commonest so many are pooled.
_MOST_CATEGORIES = 64
# Between so few values, a polynomial through all of them can swing far from them.
_FEW_VALUES = 64
# Outside their range, higher degrees are held level, since they would soon outgrow all else.
_CONTINUED_DEGREES = 2
# Beside the value itself. More would be all but a combination of the others.
_ADDED_DEGREES = 4
# Nodes of less weight than this add nothing to an integral of the degrees in use.
_NEGLIGIBLE = 1e-30


def _quadrature(marginal: Marginal, exact: bool) -> tuple[Array, Array]:
    """If `exact`, finer where the quantile function jumps, since an error here biases indices."""
    nodes, weights = marginal.quadrature()
    if exact and marginal.is_bounded and not marginal.discrete:
        bends = np.abs(np.diff(nodes, 2)) * weights[1:-1]
        if bends.max() >= 1e-6 * np.ptp(nodes):
            scores = np.linspace(-6, 6, 2**16)
            return marginal.from_normal(scores), softmax(-(scores**2) / 2)
    counts = weights > _NEGLIGIBLE
    return nodes[counts], weights[counts]


def _kurtosis(values: Array, weights: Array) -> float:
    centred = values - weights @ values
    squares = (centred / np.abs(centred).max()) ** 2
    return float(weights @ squares**2 / (weights @ squares) ** 2)


def _squeezed(x: Array, centre: float, scale: float) -> Array:
    return np.arcsinh((x - centre) / scale)


def _logarithm(x: Array, lowest: float) -> Array:
    """Continued by its tangent below `lowest`, so that any number has one."""
    return np.log(np.maximum(x, lowest)) + np.minimum(x / lowest - 1, 0)


def _variable(marginal: Marginal, nodes: Array, weights: Array) -> Callable[[Array], Array]:
    """What the polynomials are of: the value, unless it is unbounded or has a long tail."""
    if not (marginal.is_bounded or marginal.discrete):
        return marginal.to_normal
    candidates: list[Callable[[Array], Array]] = [np.positive]
    if _kurtosis(nodes, weights) > _HEAVY_KURTOSIS:
        median = nodes[np.searchsorted(weights.cumsum(), 0.5)]
        distances = np.abs(nodes - median)
        # The geometric mean, which neither the tail nor a point mass at the median decides.
        apart = distances > 0
        scale = np.exp(np.average(np.log(distances[apart]), weights=weights[apart]))
        candidates.append(partial(_squeezed, centre=median, scale=2 * scale))
        if nodes[0] > 0:
            candidates.append(partial(_logarithm, lowest=nodes[0]))
    return min(candidates, key=lambda variable: _kurtosis(variable(nodes), weights))


def _contrasts(shares: Array) -> Array:
    """Helmert's: each category, from the commonest down, against all that are rarer."""
    order = np.argsort(-shares, kind="stable")
    left = shares[order][::-1].cumsum()[::-1]
    table = np.zeros((min(len(shares), _MOST_CATEGORIES) - 1, len(shares)))
    for place, row in enumerate(table):
        row[order[place]], row[order[place + 1 :]] = left[place + 1], -shares[order[place]]
    return table / np.sqrt(table**2 @ shares)[:, None]


class Polynomials:
    """One input's polynomials of degree 1, 2, ..., by Stieltjes' recurrence, or its contrasts.

    Parameters
    ----------
    marginal : Marginal
    degrees : (int, int)
        The highest degree for a bounded input, and for an unbounded one.
    exact : bool
        Whether to integrate a learned marginal to many more digits than it is known to.
    """

    def __init__(self, marginal: Marginal, degrees: tuple[int, int], *, exact: bool) -> None:
        self.is_categorical = marginal.categories is not None
        self.on_scores = not (marginal.is_bounded or marginal.discrete)
        self.nodes, self.weights = nodes, weights = _quadrature(
            marginal, exact or not marginal.learned
        )
        self._table: Array | None = None
        self._degrees, self._few_values = degrees, marginal.discrete and len(nodes) <= _FEW_VALUES
        self.has_tails = self.has_long_tail = False
        if self.is_categorical or np.ptp(nodes) == 0:
            self._table = _contrasts(weights) if self.is_categorical else np.zeros((0, len(nodes)))
            self.size = len(self._table)
            return
        self._build(_variable(marginal, nodes, weights))
        self.has_tails = _kurtosis(self._standard(nodes), weights) > _TAILED_KURTOSIS
        if self.on_scores and marginal.has_variance:
            self.has_long_tail = _kurtosis(nodes, weights) > _HEAVY_KURTOSIS

    def _build(self, variable: Callable[[Array], Array]) -> None:
        self._variable, values, weights = variable, variable(self.nodes), self.weights
        self._centre = float(weights @ values)
        largest = np.abs(values - self._centre).max()
        self._scale = largest * np.sqrt(weights @ ((values - self._centre) / largest) ** 2)
        standard = self._standard(self.nodes)
        self._range = standard[0], standard[-1]
        self._recurrence = _stieltjes(standard, weights, self._degrees[self.on_scores])
        self.size = len(self._recurrence)
        self._table = self._at(standard) if self._few_values else None

    def without_tails(self) -> "Polynomials":
        """Those of the normal CDF of the variable, which follow a jump with no swing in a tail."""
        bounded = copy(self)
        bounded.on_scores = bounded.has_tails = bounded.has_long_tail = False
        bounded._build(self._probability)
        return bounded

    def _probability(self, x: Array) -> Array:
        return ndtr(self._standard(x))

    @property
    def degrees(self) -> Array:
        """Every contrast counts as degree 1."""
        return np.ones(self.size, dtype=int) if self.is_categorical else np.arange(self.size) + 1

    def _standard(self, x: Array) -> Array:
        standard = (self._variable(x) - self._centre) / self._scale
        return standard if self.on_scores else standard.clip(-_FARTHEST, _FARTHEST)

    def _at(self, t: Array) -> Array:
        rows, last_norm = np.empty((self.size + 2, len(t))), 0.0
        rows[0], rows[1] = 0, 1
        for d, (shift, norm) in enumerate(self._recurrence):
            rows[d + 2] = ((t - shift) * rows[d + 1] - last_norm * rows[d]) / norm
            last_norm = norm
        return rows[2:]

    def __call__(self, x: Array, reach: float = np.inf) -> Array:
        """One row a polynomial. A normal score is outside its range from `reach` on."""
        if self._table is not None and self.is_categorical:
            return np.where(np.isnan(x), 0, self._table[:, np.nan_to_num(x).astype(np.intp)])
        if not self.size:
            return np.zeros((0, len(x)))
        t = self._standard(x)
        inside = t.clip(-reach, reach) if self.on_scores else t.clip(*self._range)
        if self._table is None:
            rows = self._at(inside)
        else:
            knots = self._standard(self.nodes)
            rows = np.array([np.interp(inside, knots, row) for row in self._table])
        if (outside := t != inside).any():
            edges, step = inside[outside], 1e-4
            slopes = (self._at(edges + step) - self._at(edges - step)) / (2 * step)
            rows[:_CONTINUED_DEGREES, outside] += (slopes * (t - inside)[outside])[
                :_CONTINUED_DEGREES
            ]
        return rows


def _stieltjes(t: Array, weights: Array, degree: int) -> list[tuple[float, float]]:
    """Each step's shift and norm."""
    previous, current, norm = np.zeros_like(t), np.ones_like(t), 0.0
    steps = []
    for _ in range(degree):
        shift = float(weights @ (t * current**2))
        following = (t - shift) * current - norm * previous
        if (norm := float(np.sqrt(weights @ following**2))) < 1e-4:  # more degrees than values
            break
        previous, current = current, following / norm
        steps.append((shift, norm))
    return steps


class ValueFirst(Polynomials):
    """The value itself, and then what the polynomials of its normal score add to it.

    Those alone miss much of a long tail's variance, where an output follows the value.
    """

    def __init__(self, plain: Polynomials) -> None:
        vars(self).update(vars(plain), has_long_tail=False, size=_ADDED_DEGREES + 1)
        self._plain, self._mean = plain, float(plain.weights @ plain.nodes)
        weighted = self._functions(plain.nodes, np.inf) * np.sqrt(plain.weights)
        self._mixing = np.linalg.inv(np.asarray(np.linalg.qr(weighted.T, mode="r"))).T

    def without_tails(self) -> Polynomials:
        return self._plain.without_tails()

    def _functions(self, x: Array, reach: float) -> Array:
        return np.vstack([x - self._mean, self._plain(x, reach)[:_ADDED_DEGREES]])

    def __call__(self, x: Array, reach: float = np.inf) -> Array:
        return self._mixing @ self._functions(x, reach)


class GappedPolynomials(Polynomials):
    """A contrast of missing with present, and then the polynomials of the present values."""

    def __init__(self, marginal: WithGaps, degrees: tuple[int, int], *, exact: bool) -> None:
        self._present = present = Polynomials(marginal.present, degrees, exact=exact)
        self._gap, self._share = marginal.gap_value, marginal.share
        self.is_categorical = self.on_scores = self.has_long_tail = False
        self.nodes = np.r_[present.nodes, self._gap]
        self.weights = np.r_[present.weights * (1 - self._share), self._share]
        self.size, self.has_tails = present.size + 1, present.has_tails

    def without_tails(self) -> "Polynomials":
        bounded = copy(self)
        bounded._present, bounded.has_tails = self._present.without_tails(), False
        bounded.size = bounded._present.size + 1
        return bounded

    @property
    def degrees(self) -> Array:
        return np.r_[1, self._present.degrees]

    def __call__(self, x: Array, reach: float = np.inf) -> Array:
        gaps, share = x == self._gap, self._share
        values = self._present(np.where(gaps, self.nodes[0], x), reach) * ~gaps
        return np.vstack([(gaps - share) / np.sqrt(share), values]) / np.sqrt(1 - share)


def polynomials_of(marginal: Marginal, degrees: tuple[int, int], *, exact: bool) -> Polynomials:
    if isinstance(marginal, WithGaps) and marginal.categories is None:
        return GappedPolynomials(marginal, degrees, exact=exact)
    return Polynomials(marginal, degrees, exact=exact)


def missed_share(marginal: Marginal, polynomials: Polynomials) -> float:
    """The share of an input's standard deviation that its polynomials miss, far out in a tail."""
    if not polynomials.on_scores:
        return 0.0
    if not marginal.has_variance:
        return 1.0
    nodes, weights = marginal.quadrature()
    centred = (nodes - weights @ nodes) / marginal.deviation()
    coefficients = polynomials(nodes) @ (weights * centred)
    return float(np.sqrt(max(1 - coefficients @ coefficients, 0)))
