"""A sparse orthonormal polynomial of independent inputs, fitted as a control variate."""

import numpy as np

from ...core import Array, items_per_chunk, single_threaded_blas, spans
from ...designs import PairDesign, fold_size
from ...distributions import Joint
from ...surrogates import Basis, Term, evidence_for, missed_share, products, strongest
from ._control import FEWEST_POINTS, UNCONTROLLED, Control, cross_fit, least_squares

# Judgements that cap the fit's time and memory: all terms at all rows take 39 MB.
_MOST_COLUMNS, _MOST_TERMS, _MOST_ROWS = 24, 400, 12_288
# A round adds one input to a term, so this caps the order of interactions. A judgement about time.
_ROUNDS = 6
# A term joins when its squared coefficient is this many times its sampling variance. Chosen by
# simulation: study `constants`. Lower values do somewhat better there.
_EVIDENCE = 6.0
# With less, intervals miss on lognormal and Student inputs; with more, errors grow. Chosen by
# simulation: study `constants`. A higher cap covers better there.
_TAIL_MARGIN, _MOST_LEFT = 6.0, 0.25
# Judgements: with less data for each term, the coefficients' noise would undo what the terms gain.
_POINTS_PER_TERM, _ROWS_PER_TERM = 2, 6
# For a bounded input and for an unbounded one. Judgements: higher degrees follow sharper features,
# add candidates that can join by chance, and live in tails that no sample reaches.
_DEGREES = 12, 5


class _Basis(Basis):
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


def _select_terms(basis: _Basis, polynomials: Array, y: Array, n_points: int) -> list[Term]:
    """Grow the terms in rounds: each candidate is a chosen term times one more polynomial."""
    most = min(_MOST_TERMS, n_points // _POINTS_PER_TERM, len(y) // _ROWS_PER_TERM)
    # An interaction may have no main effect below it, so the lowest degrees always count.
    seeds = [(int(number),) for number in np.flatnonzero(basis.degree_of <= 2)]
    single = polynomials.astype(np.float32)
    terms: list[Term] = [()]
    values = np.ones((1, len(y)))
    gram = values @ values.T
    for round_number in range(_ROUNDS):
        residuals = y - values.T @ least_squares(gram, values @ y)
        if len(terms) >= most or (residuals**2).mean(axis=0).max() < (UNCONTROLLED / 10) ** 2:
            break
        parents = list(dict.fromkeys(terms[:100] + seeds)) if round_number else terms
        evidence = evidence_for(products(parents, single), single, residuals) * n_points / len(y)
        new = list(strongest(evidence, _EVIDENCE, parents, basis, set(terms)))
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


def _evaluate(
    basis: _Basis, terms: list[Term], coefficients: Array, n_base: int, lacking: Array | None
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
                weights = (lacking.T[..., None] * coefficients[fold][:, None]).reshape(
                    len(terms), -1
                )
                apart[points] = (ends.reshape(-1, len(terms)) @ weights).reshape(
                    apart[points].shape
                )
    return values, None if lacking is None else apart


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
    if design.n_base < FEWEST_POINTS or not len(columns := _useful_columns(joint, effects)):
        return None
    basis = _Basis(joint, design, columns)
    points, rows = _training_rows(basis, outputs)
    if (n_points := len(np.unique(points))) < FEWEST_POINTS:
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
    missed = np.array(list(map(missed_share, marginals, basis.inputs)))
    coefficients *= 1 - _left_for_tails(missed, involved[:, columns], fitted**2, misfit)
    lacking = None
    if factor_of is not None:
        lacking = ~((factor_of == np.arange(factor_of.max() + 1)[:, None]) @ involved.T)
    values, apart = _evaluate(basis, terms[1:], coefficients, design.n_base, lacking)
    return Control(values, basis.pattern_of, mean, involved, coefficients**2, apart=apart)
