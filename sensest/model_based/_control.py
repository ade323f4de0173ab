"""A sparse orthonormal polynomial g, fitted to the runs, as a control variate.

Each partial variance is estimated as that of f, less that of g on the same rows, plus g's exact
value. The base points are cut into folds, and each fold is corrected by coefficients fitted to
the others. So g cannot fit a fold's noise, and resampled folds show the real error.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..core import Array, items_per_block, single_threaded_blas, spans
from ..distributions import Joint
from ._analysis import fold_size, mean_of, tally
from ._designs import MaskDesign
from ._polynomials import orthonormal_values

_MOST_COLUMNS, _MOST_TERMS, _MOST_ROWS = 24, 400, 12_288
_FEWEST_POINTS = 32
_ROUNDS = 6
# A term joins when its squared coefficient is this many times its sampling variance.
_EVIDENCE = 6.0
# The control variate is kept for an output if it cuts the error's variance to this share.
_WORTHWHILE = 0.4
# Leaving this share of f uncontrolled keeps a polynomial model's error, and so its intervals,
# above the rounding error of the exact values.
_UNCONTROLLED = 1e-4

#: A product of one-input polynomials, as their rows in a `_Basis`.
Term = tuple[int, ...]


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
    """

    values: Array
    pattern_of: Array
    mean: Array
    columns: Array
    squares: Array

    def at(self, span: slice) -> Array:
        return self.values[span][:, self.pattern_of]

    def variances(self, span: slice) -> Array:
        """The tally, over these base points, of each term's exact variance."""
        folds = np.arange(span.start, span.stop) // fold_size(len(self.values))
        total = np.tensordot(np.bincount(folds, minlength=len(self.squares)), self.squares, 1)
        return np.stack([total, np.full(total.shape, len(folds))])


class _Basis:
    """The one-input polynomials of some columns, at any rows of a design."""

    def __init__(self, joint: Joint, design: MaskDesign, columns: Array) -> None:
        both = [
            orthonormal_values(joint.marginals[j], np.r_[design.A[:, j], design.B[:, j]])
            for j in columns
        ]
        self.column_of = np.repeat(columns, [len(values) for values in both])
        self.degree_of = np.concatenate([np.arange(len(values)) + 1 for values in both])
        self._values, self._n_base = np.concatenate(both), design.n_base
        _, self.rows, pattern_of = np.unique(
            design.masks[:, columns], axis=0, return_index=True, return_inverse=True
        )
        self.pattern_of, self._masks = pattern_of.ravel(), design.masks

    def at(self, points: Array, rows: Array, terms: list[Term] | None = None) -> Array:
        """One row for each polynomial, or just for those in `terms`."""
        values = np.empty((len(self._values), len(points)))
        wanted = range(len(values)) if terms is None else set().union(*terms)
        places = {
            j: points + self._n_base * self._masks[rows, j] for j in np.unique(self.column_of)
        }
        for number in wanted:
            self._values[number].take(places[self.column_of[number]], out=values[number])
        return values


def _products(terms: list[Term], polynomials: Array) -> Array:
    products = np.empty((len(terms), polynomials.shape[1]))
    for product, term in zip(products, terms, strict=True):
        product[:] = polynomials[term[0]] if term else 1
        for number in term[1:]:
            product *= polynomials[number]
    return products


def _solve(gram: Array, moments: Array) -> Array:
    """Least squares. The ridge of one run's weight holds a term that the rows hardly see."""
    ridge = np.diag(np.maximum(gram[0, 0] / 4 - np.diag(gram), 0) + 1e-9 * gram[0, 0])
    return np.linalg.solve(gram + ridge, moments)


def _leading(residuals: Array) -> Array:
    """A few combinations of many outputs' residuals that hold most of them."""
    if residuals.shape[1] <= 3:
        return residuals
    return residuals @ np.linalg.svd(residuals[:: -(-len(residuals) // 512)], False)[2][:3].T


def _select_terms(basis: _Basis, polynomials: Array, y: Array, n_points: int) -> list[Term]:
    """Grow the terms in rounds: each candidate is a chosen term times one more polynomial."""
    most = min(_MOST_TERMS, n_points // 2, len(y) // 6)
    # An interaction may have no main effect below it, so the lowest degrees always count.
    seeds = [(int(number),) for number in np.flatnonzero(basis.degree_of <= 2)]
    single = polynomials.astype(np.float32)
    terms: list[Term] = [()]
    products = np.ones((1, len(y)))
    gram = products @ products.T
    for round_number in range(_ROUNDS):
        residuals = y - products.T @ _solve(gram, products @ y)
        if len(terms) >= most or (residuals**2).mean(axis=0).max() < _UNCONTROLLED**2:
            break
        parents = list(dict.fromkeys(terms[:100] + seeds)) if round_number else terms
        factors, evidence = _products(parents, single).astype(np.float32), np.zeros(())
        for residual in _leading(residuals).T.astype(np.float32):
            weighted = factors * residual
            noise = np.maximum(weighted**2 @ (single**2).T, residual @ residual / 2) + 1e-30
            evidence = np.maximum(evidence, (weighted @ single.T) ** 2 / noise * n_points / len(y))
        new = _strongest(evidence, parents, basis.column_of, set(terms))
        new = new[: min(most - len(terms), 40 + len(terms))]
        if not new and round_number:
            break
        added = _products(new, polynomials)
        cross = products @ added.T
        gram = np.block([[gram, cross], [cross.T, added @ added.T]])
        terms, products = terms + new, np.concatenate([products, added])
    return terms


def _strongest(
    evidence: Array, parents: list[Term], column_of: Array, known: set[Term]
) -> list[Term]:
    found = np.argwhere(evidence > _EVIDENCE)
    found = found[np.argsort(-evidence[tuple(found.T)], kind="stable")]
    terms = (
        tuple(sorted((*parents[parent], number)))
        for parent, number in found.tolist()
        if all(column_of[number] != column_of[other] for other in parents[parent])
    )
    return [term for term in dict.fromkeys(terms) if term not in known]


def _cross_fit(products: Array, y: Array, folds: Array, n_folds: int) -> Array:
    """For each fold, the coefficients from the rows of all other folds. `folds` ascends."""
    edges = np.searchsorted(folds, np.arange(n_folds + 1))
    parts = [slice(*ends) for ends in pairwise(edges)]
    grams = np.array([products[:, part] @ products[:, part].T for part in parts])
    moments = np.array([products[:, part] @ y[part] for part in parts])
    gram, moment = grams.sum(axis=0), moments.sum(axis=0)
    return np.array([_solve(gram - g, moment - m) for g, m in zip(grams, moments, strict=True)])


def _useful_columns(joint: Joint, design: MaskDesign, outputs: Array, rounding: Array) -> Array:
    """The columns that move the outputs most, among those whose polynomials are orthogonal."""
    sample = outputs[: min(1024, items_per_block(outputs[0].nbytes))]
    by_row = np.fmax.reduce(mean_of(tally((sample - sample[:, :1]) ** 2)) - rounding**2, axis=1)
    # A column's effect is at most that of any set of columns that holds it.
    effects = np.fmin.reduce(np.where(design.masks != design.masks[0], by_row[:, None], np.inf))
    usable = [m.atoms() is not None if m.discrete else True for m in joint.marginals]
    constant = np.array([m.is_constant for m in joint.marginals])
    effects[joint.dependent | constant | ~np.array(usable)] = 0
    order = np.argsort(-effects, kind="stable")[:_MOST_COLUMNS]
    return np.sort(order[effects[order] > 0])


def _training_rows(basis: _Basis, outputs: Array) -> tuple[Array, Array]:
    """Base points and rows of a bounded sample of the runs that have every output."""
    n_points = min(len(outputs), _MOST_ROWS)
    per_point = min(len(basis.rows), _MOST_ROWS // n_points)
    # A fixed seed: the result must follow from the runs alone.
    offsets = np.random.default_rng(0).integers(len(basis.rows), size=(n_points, 1))
    rows = basis.rows[(offsets + np.arange(per_point)) % len(basis.rows)].ravel()
    points = np.repeat(np.arange(n_points), per_point)
    complete = ~np.isnan(outputs[points, rows]).any(axis=1)
    return points[complete], rows[complete]


def _evaluate(basis: _Basis, terms: list[Term], coefficients: Array, n_base: int) -> Array:
    n_patterns, size = len(basis.rows), fold_size(n_base)
    values = np.empty((n_base, n_patterns, coefficients.shape[2]))
    chunk = items_per_block(8 * n_patterns * (len(terms) + len(basis.column_of)))
    for fold, span in enumerate(spans(n_base, size)):
        for start in range(span.start, span.stop, chunk):
            points = np.arange(start, min(start + chunk, span.stop))
            polynomials = basis.at(
                np.repeat(points, n_patterns), np.tile(basis.rows, len(points)), terms
            )
            fitted = _products(terms, polynomials).T @ coefficients[fold]
            values[points] = fitted.reshape(len(points), n_patterns, -1)
    return values


def _error_variance(outputs: Array, control: Control, masks: Array, weight: float) -> Array:
    """How much the folds disagree about the variance that each row shares with A, or does not."""
    touched = (masks[1:, None] & control.columns).any(axis=2)
    by_fold = []
    for fold, span in enumerate(spans(len(outputs), fold_size(len(outputs)))):
        f, g = outputs[span] - control.mean, weight * control.at(span)
        halved = ((f[:, 1:] - f[:, :1]) ** 2 - (g[:, 1:] - g[:, :1]) ** 2) / 2
        known = weight * control.squares[fold]
        variance = mean_of(tally((f**2 - g**2)[:, [0, -1]].mean(axis=1))) + known.sum(axis=0)
        by_fold.append(np.vstack([mean_of(tally(halved)) + touched @ known, variance]))
    folds = np.array(by_fold)
    centre = mean_of(tally(folds))
    shares = centre[:-1] / np.where(centre[-1] > 0, centre[-1], 1)
    errors = folds[:, :-1] - shares * folds[:, -1:]
    return np.nansum(mean_of(tally(errors**2)), axis=0)


@single_threaded_blas()
def fit_control(
    joint: Joint, design: MaskDesign, outputs: Array, rounding: Array, *, always: bool
) -> Control | None:
    """None if no output gains. An output that does not gain gets g = 0, unless `always`."""
    n_base = design.n_base
    if n_base < _FEWEST_POINTS or not len(
        columns := _useful_columns(joint, design, outputs, rounding)
    ):
        return None
    basis = _Basis(joint, design, columns)
    points, rows = _training_rows(basis, outputs)
    if (n_points := len(np.unique(points))) < _FEWEST_POINTS:
        return None
    polynomials, y = basis.at(points, rows), outputs[points, rows]
    terms = _select_terms(basis, polynomials, y, n_points)
    if len(terms) == 1:
        return None
    size = fold_size(n_base)
    fitted = _cross_fit(_products(terms, polynomials), y, points // size, -(-n_base // size))
    terms, coefficients = terms[1:], fitted[:, 1:] * (1 - _UNCONTROLLED)
    involved = np.zeros((len(terms), len(joint)), dtype=bool)
    for row, term in zip(involved, terms, strict=True):
        row[basis.column_of[list(term)]] = True
    values = _evaluate(basis, terms, coefficients, n_base)
    control = Control(
        values, basis.pattern_of, fitted[:, 0].mean(axis=0), involved, coefficients**2
    )
    if always:
        return control
    plain, controlled = (_error_variance(outputs, control, design.masks, w) for w in (0.0, 1.0))
    gains = controlled < _WORTHWHILE * plain
    control.values[...] *= gains
    control.squares[...] *= gains
    return control if gains.any() else None
