"""Tell a column that only counts the runs from an input that was swept."""

import math
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
from scipy import stats
from sklearn.linear_model import RidgeCV
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures, SplineTransformer, scale

from ..core import Array, is_missing
from ..files import is_id

# These bound the time that a large table takes.
_MOST_ROWS, _MOST_TERMS, _MOST_LEVELS, _KNOTS = 2000, 300, 20, 7
# What a regression leaves of an output is rounding below the first share of its variance. Below
# the second it may be the regression's own misfit, which also changes along an ordered design.
_ROUNDING, _MISFIT = 1e-6, 0.01
# A column that only counts the rows goes with an output this rarely.
_LEVEL = 1e-3
# Fewer rows cannot show that a column has no effect.
_FEWEST_ROWS = 20


def as_codes(values: Array) -> Array:
    """A number for each row, shared by equal values."""
    plain = values.astype(str) if values.dtype.kind == "O" else values
    return np.unique(plain, return_inverse=True)[1]


def _standardized(values: Array) -> Array:
    """Labels become codes, and missing values the mean."""
    numbers = (as_codes(values) if values.dtype.kind == "O" else values).astype(float)
    known = np.isfinite(numbers)
    result = np.zeros(len(numbers))
    if known.any():
        result[known] = scale(numbers[known])
    return result


def _features(values: Array) -> Array:
    if values.dtype.kind != "O":
        return _standardized(values)
    encoder = OneHotEncoder(sparse_output=False, max_categories=_MOST_LEVELS, drop="first")
    return encoder.fit_transform(as_codes(values)[:, None])


def _bases(X: Array) -> Iterator[Array]:
    """Polynomials of rising degree, and a curve in each column."""
    n_columns = X.shape[1]
    if n_columns:
        yield X
    for degree in range(2, 6):
        if 1 < math.comb(n_columns + degree, degree) <= _MOST_TERMS:
            yield PolynomialFeatures(degree, include_bias=False).fit_transform(X)
    if 0 < _KNOTS * n_columns <= _MOST_TERMS:
        yield SplineTransformer(_KNOTS).fit_transform(X)


def _residuals(targets: Sequence[Array], columns: Sequence[Array], rows: Array) -> Array:
    """Each target's leave-one-out errors under its best regression, in standard deviations.

    The regression is of the target's values or of their ranks, whichever fits better.
    """
    Y = np.column_stack([_standardized(y[rows]) for y in targets])
    Y = np.hstack([Y, scale(stats.rankdata(Y, axis=0))])
    X = np.column_stack([np.zeros(len(rows)), *(_features(x[rows]) for x in columns)])
    X = X[:, np.ptp(X, axis=0) > 0]
    fits = [Y]
    for terms in _bases(X):
        ridge = RidgeCV(np.logspace(-3, 3, 7), scoring="r2", store_cv_results=True)
        ridge.fit(scale(terms), Y)
        fits += [Y - predicted for predicted in np.moveaxis(ridge.cv_results_, -1, 0)]
    errors = np.concatenate(np.split(np.array(fits), 2, axis=2))
    best = np.mean(errors**2, axis=1).argmin(axis=0)
    return errors[best, :, np.arange(len(targets))]


def _thinned(rows: Array) -> Array:
    return np.random.default_rng(0).permutation(rows)[:_MOST_ROWS]


def is_predictable(values: Array, columns: Sequence[Array]) -> bool:
    """Whether other columns explain most of a column, as they cannot of one that was drawn."""
    rows = _thinned(np.flatnonzero(np.isfinite(values)))
    if len(rows) < 3 or not np.ptp(values[rows]):
        return False
    with warnings.catch_warnings(action="ignore"):  # A column may be nearly constant.
        error = np.mean(_residuals([values], columns, rows) ** 2)
    # The best of many regressions fits few rows by chance, so those must fit more closely.
    return bool(error < min(1 / 2, _LEVEL ** (3 / len(rows))))


def _order_pvalue(y: Array) -> float:
    """The least p-value of tests for a change of level or spread along y, slow or quick."""
    parts = np.array_split(y, 8)
    tests = [stats.spearmanr(np.arange(len(y)), y), stats.spearmanr(y[1:], y[:-1])]
    tests += [stats.kruskal(*parts), stats.fligner(*parts)]
    return float(np.nanmin([test.pvalue for test in tests]))


def _rows_along(values: Array, outputs: Sequence[Array]) -> Array:
    """Rows that have some output, in the order of a column."""
    rows = _thinned(np.arange(len(values)))
    rows = rows[[not all(is_missing(y[row]) for y in outputs) for row in rows]]
    return rows[np.argsort(values[rows])]


def _improves_fit(values: Array, others: Sequence[Array], outputs: Sequence[Array]) -> bool:
    """Whether a column explains half of what the other inputs leave of some output.

    An output by which the rows were sorted before they were numbered does not count.
    """
    rows = _rows_along(values, outputs)
    steps = [np.diff(_standardized(y[rows])) for y in outputs]
    if len(rows) < 3 or any(step.any() and not step.min() < 0 < step.max() for step in steps):
        return False
    with warnings.catch_warnings(action="ignore"):  # A column may be nearly constant.
        before = np.mean(_residuals(outputs, others, rows) ** 2, axis=1)
        after = np.mean(_residuals(outputs, [*others, values], rows) ** 2, axis=1)
    return bool(np.any((before >= _MISFIT) & (after < before / 2)))


def _may_have_effect(values: Array, others: Sequence[Array], outputs: Sequence[Array]) -> bool:
    """Whether the part of some output that the other inputs leave changes along this column."""
    rows = _rows_along(values, outputs)
    if len(rows) < 3:
        return False
    with warnings.catch_warnings(action="ignore"):  # A part of an output may be constant.
        for error in _residuals(outputs, others, rows):
            share = np.mean(error**2)
            if share >= _MISFIT:
                if len(rows) < _FEWEST_ROWS or _order_pvalue(error) < _LEVEL / len(outputs):
                    return True
            elif share >= _ROUNDING and is_predictable(error, [values[rows]]):
                return True
    return False


def _looks_like_counter(name: str, values: Array) -> bool:
    """Whether each row has an id of its own, or the rows count up from 0 or 1, unlike years."""
    if values.dtype.kind not in "iuf":
        return False
    if is_id(name):
        return not np.any(values % 1 != 0) and len(np.unique(values)) == len(values)
    return len(values) >= _FEWEST_ROWS and values[0] in (0, 1) and (np.diff(values) == 1).all()


def find_counters(
    inputs: Mapping[str, Array], outputs: list[Array], named: Collection[str], kept: Collection[str]
) -> dict[str, bool]:
    """The inputs that look like counters, and whether the outputs show each to have no effect.

    `named` are those whose name and values are a counter's, and `kept` those that the user wants.
    """
    suspects = [name for name, x in inputs.items() if name in named or _looks_like_counter(name, x)]
    suspects = [name for name in suspects if name not in kept]
    others = [x for name, x in inputs.items() if name not in suspects]

    def may_be_input(name: str) -> bool:
        values = inputs[name]
        if values.dtype.kind == "O":
            return False
        if name not in named and not is_id(name):
            # With no name to go by, any link counts, even one that other inputs could explain.
            return any(_may_have_effect(values, given, outputs) for given in ([], others))
        if is_predictable(values, others):
            # The order of a grid or of sorted rows follows from the inputs, and so goes with y.
            return _improves_fit(values, others, outputs)
        return _may_have_effect(values, others, outputs)

    return {name: not may_be_input(name) for name in suspects} if others else {}


def numbers_steps(name: str, inputs: Mapping[str, Array]) -> bool:
    """Whether a column is a run's number that repeats, with most inputs fixed, over its steps."""
    if not is_id(name) or "run" not in name.lower():
        return False
    codes = as_codes(inputs[name])
    firsts = np.unique(codes, return_index=True)[1]
    others = [as_codes(x) for other, x in inputs.items() if other != name]
    is_fixed = [np.array_equal(own, own[firsts][codes]) for own in others if own.any()]
    return len(firsts) < len(codes) and 2 * sum(is_fixed) >= len(is_fixed) > 0
