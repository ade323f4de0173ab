"""Control variates: a function g, fitted to the runs, whose partial variances are known.

Each partial variance is estimated as that of f, less that of g on the same rows, plus g's exact
value. That is consistent however poor g is. The base points are cut into folds, and each fold is
corrected by coefficients fitted to the others. So g cannot fit a fold's noise, and resampled
folds show the real error.

`fit_polynomial` gives g for independent inputs, and `fit_linear` for Shapley effects of dependent
ones. The study `constants` shows what other values of the main constants would do.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..core import Array, items_per_chunk, single_threaded_blas, spans
from ..designs import Design, Inputs, PairDesign, chain_roots, fold_size, random_steps
from ..distributions import Joint, Marginal, unit_points
from ..surrogates import (
    Basis,
    InputBasis,
    Term,
    products,
    score_test,
    significant_terms,
    solve_ridge,
)

#: This share of f stays uncontrolled, and with it a hundredth of the plain error. Resampling can
#: see that error, and it hides those that it cannot see: of rounding and of the exact values.
UNCONTROLLED = 5e-3
# The fewest base points that give each fold more than one.
_FEWEST_POINTS = 32
# Limits on time and memory: all terms at all rows take 39 MB. A round adds one input to a term.
_MOST_COLUMNS, _MOST_TERMS, _MOST_ROWS, _ROUNDS = 24, 400, 12_288, 6
# With less data for each term, the coefficients' noise would undo what the terms gain.
_POINTS_PER_TERM, _ROWS_PER_TERM = 2, 6
# For a bounded input and for an unbounded one. Higher degrees add candidates that can join by
# chance, and live in tails that no sample reaches.
_DEGREES = 12, 5
# A term joins when its squared coefficient is this many times its sampling variance. Half of it
# has a tenth less error, and has not been tried for coverage or time.
_EVIDENCE = 6.0
# With less left for tails, intervals miss on lognormal and Student inputs. With more, errors grow.
# No value brings the worst of those models to a coverage of 95%.
_TAIL_MARGIN, _MOST_LEFT = 6.0, 0.25


@dataclass(frozen=True)
class Control:
    """g at every run, and what is known about it exactly.

    Attributes
    ----------
    values : array of shape (n_base, n_patterns, n_outputs)
        Of mean 0. Rows that agree in every column of g share a pattern, `pattern_of[row]`.
    mean : array of shape (n_outputs,)
        The estimate of f's mean.
    columns : boolean array of shape (n_terms, n_columns)
    squares : array of shape (n_folds, n_terms, n_outputs)
        Each term's variance.
    exact : bool
        False if each fold's `squares` have a sampling error of their own.
    apart : array of shape (n_base, 2, n_factors, n_outputs), optional
        At each block's first and last row, the sum of the terms that do not hold a factor.
    """

    values: Array
    pattern_of: Array
    mean: Array
    columns: Array
    squares: Array
    exact: bool = True
    apart: Array | None = None

    def variances(self, points: Array) -> Array:
        """The tally, over these base points, of each term's exact variance."""
        folds = points // fold_size(len(self.values))
        total = np.tensordot(np.bincount(folds, minlength=len(self.squares)), self.squares, 1)
        return np.stack([total, np.full(total.shape, len(folds))])


def _coefficients(gram: Array, moments: Array) -> Array:
    """For terms of variance 1 after a constant. A ridge holds a term that the rows hardly see."""
    penalties = np.maximum(gram[0, 0] / 4 - np.diag(gram), 0) + 1e-9 * gram[0, 0]
    return solve_ridge(gram, moments, penalties)


def cross_fit(terms: Array, y: Array, points: Array, n_base: int) -> tuple[Array, Array]:
    """The mean of y, and for each fold the other terms' coefficients from all other folds.

    `terms` has one row a term, the constant first. `points` holds each run's base point, ascending.
    """
    edges = np.searchsorted(points, np.arange(0, n_base + fold_size(n_base), fold_size(n_base)))
    parts = [slice(*ends) for ends in pairwise(edges)]
    grams = np.array([terms[:, part] @ terms[:, part].T for part in parts])
    sums = np.array([terms[:, part] @ y[part] for part in parts])
    gram, total = grams.sum(axis=0), sums.sum(axis=0)
    fitted = np.array(
        [_coefficients(gram - g, total - s) for g, s in zip(grams, sums, strict=True)]
    )
    return fitted[:, 0].mean(axis=0), fitted[:, 1:] * (1 - UNCONTROLLED)


# A sparse orthonormal polynomial of independent inputs


class _DesignBasis(Basis):
    """The one-input polynomials of some columns, at any rows of a design."""

    def __init__(self, joint: Joint, design: PairDesign, columns: Array) -> None:
        super().__init__([joint.marginals[j] for j in columns], _DEGREES, exact=True)
        self.columns = columns
        self._values, self._n_base = self.at(np.r_[design.A, design.B][:, columns]), design.n_base
        self._design = design
        self.rows, self.pattern_of = design.distinct_rows(columns)

    def in_design(self, points: Array, rows: Array, terms: list[Term] | None = None) -> Array:
        """One row for each polynomial, or just for those in `terms`."""
        values = np.empty((len(self._values), len(points)))
        wanted = range(len(values)) if terms is None else set().union(*terms)
        places = [
            points + self._n_base * self._design.from_B(points, rows, j) for j in self.columns
        ]
        for number in wanted:
            self._values[number].take(places[self.column_of[number]], out=values[number])
        return values


def _select_terms(basis: _DesignBasis, polynomials: Array, y: Array, n_points: int) -> list[Term]:
    """Grow the terms in rounds: each candidate is a chosen term times one more polynomial."""
    most = min(_MOST_TERMS, n_points // _POINTS_PER_TERM, len(y) // _ROWS_PER_TERM)
    # An interaction may have no main effect below it, so the lowest degrees always count.
    seeds = [(int(number),) for number in np.flatnonzero(basis.degree_of <= 2)]
    single = polynomials.astype(np.float32)
    terms: list[Term] = [()]
    values = np.ones((1, len(y)))
    gram = values @ values.T
    for round_number in range(_ROUNDS):
        residuals = y - values.T @ _coefficients(gram, values @ y)
        if len(terms) >= most or (residuals**2).mean(axis=0).max() < (UNCONTROLLED / 10) ** 2:
            break
        parents = list(dict.fromkeys(terms[:100] + seeds)) if round_number else terms
        statistics = score_test(products(parents, single), single, residuals) * n_points / len(y)
        new = list(significant_terms(statistics, _EVIDENCE, parents, basis.column_of, set(terms)))
        new = new[: min(most - len(terms), 40 + len(terms))]
        if not new and round_number:
            break
        added = products(new, polynomials)
        cross = values @ added.T
        gram = np.block([[gram, cross], [cross.T, added @ added.T]])
        terms, values = terms + new, np.concatenate([values, added])
    return terms


def _useful_columns(joint: Joint, effects: Array) -> Array:
    """The columns that move the outputs most, among those whose polynomials are orthogonal."""
    usable = [m.atoms() is not None if m.discrete else True for m in joint.marginals]
    constant = np.array([m.is_constant for m in joint.marginals])
    effects = np.where(joint.dependent | constant | ~np.array(usable), 0, effects)
    order = np.argsort(-effects, kind="stable")[:_MOST_COLUMNS]
    return np.sort(order[effects[order] > 0])


def _training_rows(basis: _DesignBasis, outputs: Array) -> tuple[Array, Array]:
    """Base points and rows of a bounded sample of the runs that have every output."""
    n_points = min(len(outputs), _MOST_ROWS)
    per_point = min(len(basis.rows), _MOST_ROWS // n_points)
    # A fixed seed: the result must follow from the runs alone.
    offsets = np.random.default_rng(0).integers(len(basis.rows), size=(n_points, 1))
    rows = basis.rows[(offsets + np.arange(per_point)) % len(basis.rows)].ravel()
    points = np.repeat(np.arange(n_points), per_point)
    complete = ~np.isnan(outputs[points, rows]).any(axis=1)
    return points[complete], rows[complete]


def _evaluate(
    basis: _DesignBasis, terms: list[Term], coefficients: Array, n_base: int, lacking: Array | None
) -> tuple[Array, Array | None]:
    """`Control.values` and `Control.apart`. `lacking` marks the terms without each factor."""
    n_patterns, size, n_outputs = len(basis.rows), fold_size(n_base), coefficients.shape[2]
    values = np.empty((n_base, n_patterns, n_outputs))
    apart = np.empty((n_base, 2, 0 if lacking is None else len(lacking), n_outputs))
    chunk = items_per_chunk(8 * n_patterns * (len(terms) + len(basis.column_of)))
    for fold, span in enumerate(spans(n_base, size)):
        for start in range(span.start, span.stop, chunk):
            points = np.arange(start, min(start + chunk, span.stop))
            polynomials = basis.in_design(
                np.repeat(points, n_patterns), np.tile(basis.rows, len(points)), terms
            )
            at_rows = products(terms, polynomials).T
            values[points] = (at_rows @ coefficients[fold]).reshape(len(points), n_patterns, -1)
            if lacking is not None:
                ends = at_rows.reshape(len(points), n_patterns, -1)[:, basis.pattern_of[[0, -1]]]
                by_factor = lacking.T[..., None] * coefficients[fold][:, None]
                apart[points] = np.tensordot(ends, by_factor, 1)
    return values, None if lacking is None else apart


def _missed_share(marginal: Marginal, polynomials: InputBasis) -> float:
    """The share of an input's standard deviation that its polynomials miss, far out in a tail."""
    if not polynomials.on_scores:
        return 0.0
    if not marginal.has_variance:
        return 1.0
    nodes, weights = marginal.quadrature()
    centred = (nodes - weights @ nodes) / marginal.deviation()
    coefficients = polynomials(nodes) @ (weights * centred)
    return float(np.sqrt(max(1 - coefficients @ coefficients, 0)))


def _left_for_tails(missed: Array, involved: Array, squares: Array, misfit: Array) -> Array:
    """For each output, a further share of f to leave uncontrolled.

    What g misses of a heavy tail lies where few samples reach, so resampling cannot see that error.
    """
    shares = involved.T @ squares / np.maximum(squares.sum(axis=0), 1e-300)
    # A model that g fits all but exactly has tamed the tail, as a logarithm does.
    return np.minimum(_TAIL_MARGIN * np.minimum(missed @ shares, 10 * misfit), _MOST_LEFT)


@single_threaded_blas()
def fit_polynomial(
    joint: Joint, design: PairDesign, outputs: Array, effects: Array, factor_of: Array | None = None
) -> Control | None:
    """None where the runs are too few, or no polynomial explains any of them.

    `effects` says roughly how much each column moves the outputs. With `factor_of`, the result
    has `apart`.
    """
    columns = _useful_columns(joint, effects)
    if design.n_base < _FEWEST_POINTS or not len(columns):
        return None
    basis = _DesignBasis(joint, design, columns)
    points, rows = _training_rows(basis, outputs)
    n_points = len(np.unique(points))
    if n_points < _FEWEST_POINTS:
        return None
    polynomials, y = basis.in_design(points, rows), outputs[points, rows]
    terms = _select_terms(basis, polynomials, y, n_points)
    if len(terms) == 1:
        return None
    at_runs = products(terms, polynomials)
    mean, coefficients = cross_fit(at_runs, y, points, design.n_base)
    involved = np.zeros((len(terms) - 1, len(joint)), dtype=bool)
    involved[:, columns] = basis.orders(terms[1:]) > 0
    fitted = coefficients.mean(axis=0) / (1 - UNCONTROLLED)
    misfit = (y - at_runs[1:].T @ fitted).std(axis=0)
    marginals = (joint.marginals[j] for j in columns)
    missed = np.array(list(map(_missed_share, marginals, basis.inputs)))
    coefficients *= 1 - _left_for_tails(missed, involved[:, columns], fitted**2, misfit)
    lacking = None
    if factor_of is not None:
        lacking = ~((factor_of == np.arange(factor_of.max() + 1)[:, None]) @ involved.T)
    values, apart = _evaluate(basis, terms[1:], coefficients, design.n_base, lacking)
    return Control(values, basis.pattern_of, mean, involved, coefficients**2, apart=apart)


# A linear function of the normal scores of dependent inputs


def _linear_shapley(inputs: Inputs, coefficients: Array, orders: Array) -> Array:
    """Each column's step along a walk, which is exact for a linear model, averaged over orders."""
    total, k = np.zeros(coefficients.shape), len(coefficients)
    for span in spans(len(orders), items_per_chunk(8 * k * (k + coefficients.shape[1]))):
        steps = random_steps(orders[span], inputs.factor_of)
        order, roots = chain_roots(inputs.joint.normal_correlation, steps)
        np.add.at(total, order, (roots.swapaxes(1, 2) @ coefficients[order]) ** 2)
    return total / len(orders)


@single_threaded_blas()
def fit_linear(inputs: Inputs, design: Design, outputs: Array) -> Control | None:
    """Its terms are the columns, and their `squares` add up to each factor's Shapley value."""
    joint, n_base, size = inputs.joint, design.n_base, fold_size(design.n_base)
    # Only for these do the values give back the scores that they were made from.
    exact = np.array([not (m.has_atoms or m.learned) for m in joint.marginals])
    ends = outputs[:, [0, -1]].reshape(2 * n_base, -1)
    complete = ~np.isnan(ends).any(axis=1)
    # With fewer than eight runs for each coefficient, the fit adds much noise of its own.
    if not exact.any() or complete.sum() < max(2 * _FEWEST_POINTS, 8 * exact.sum()):
        return None
    chunk = min(size, items_per_chunk(8 * design.block_size * len(joint)))
    pairs = np.concatenate([design.blocks(span)[:, [0, -1]] for span in spans(n_base, chunk)])
    scores = joint.to_normal(pairs).reshape(2 * n_base, -1)[complete][:, exact]
    terms = np.vstack([np.ones(len(scores)), scores.T])
    mean, fitted = cross_fit(terms, ends[complete], np.flatnonzero(complete) // 2, n_base)
    coefficients = np.zeros((len(fitted), len(joint), outputs.shape[2]))
    coefficients[:, exact] = fitted
    values = np.empty(outputs.shape)
    for span in spans(n_base, chunk):
        folds = np.arange(span.start, span.stop) // size
        values[span] = joint.to_normal(design.blocks(span)) @ coefficients[folds]
    # Orders cost no model run. Each fold gets its own, so that resampling sees their error too.
    # Each takes a factorisation, which is cheap only for few inputs.
    n_orders = 8 * size if len(joint) <= 32 else size
    draw = unit_points(len(fitted) * n_orders, inputs.n_factors, "sobol", 0)
    squares = np.array([_linear_shapley(inputs, fold, draw(n_orders)) for fold in coefficients])
    return Control(
        values,
        np.arange(design.block_size),
        mean,
        np.eye(len(joint), dtype=bool),
        squares,
        exact=False,
    )
