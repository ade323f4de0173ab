"""The functions from which the regressions on subsets are built.

`column_features` gives those of single columns. Products of a few of these cannot follow a function
of a sum of many columns, or of the small difference of two. Both arise where columns nearly
determine each other, so `predict_columns` adds what the other columns say of each column.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebval, chebvander
from numpy.polynomial.legendre import legvander
from scipy.stats import rankdata, zscore

from ..core import Array
from ..surrogates import fit_least_squares

_DEGREE = 12
# A value that so many rows share, such as a zero or a cap, gets an indicator of its own.
_ATOM = 0.05
# A level of fewer rows cannot be told from noise, and is merged with the other rare ones.
_FEWEST_ROWS = 2
# A function that leaves less than this, beside the simpler ones, only holds their sampling error.
_LEAST_NEW = 0.1
# Limits on the work of predicting the columns.
_MOST_COLUMNS, _MOST_ROWS, _STEPS, _TRIED_ALONE = 40, 2000, 12, 4
# A predictor must reach this F statistic, which chance gives about once in ten thousand.
_CLEAR = 15.0
#: A column of which the others leave less is a function of them, but for rounding.
EXACT = 1e-9
# A column of which the others explain less has its own features, and needs no further ones.
_LEAST_EXPLAINED = 0.5
# A category with fewer rows a level names the rows. Any other determines the columns that agree
# within its levels more than chance would allow.
_ROWS_A_LEVEL, _BY_CHANCE = 4, 1e-6


@dataclass(frozen=True)
class Features:
    """Functions of one column each, which are orthonormal within their column.

    `values` has one row a function. `degree` says how complex each is, from 1 up.
    """

    values: Array
    column: Array
    degree: Array

    def __len__(self) -> int:
        return len(self.values)

    def joined(self, other: "Features", first_column: int) -> "Features":
        """With the features of further columns, which are numbered from `first_column`."""
        columns = np.r_[self.column, first_column + other.column]
        return Features(
            np.vstack([self.values, other.values]), columns, np.r_[self.degree, other.degree]
        )


def _indicators(x: Array, least: float) -> list[Array]:
    """Of the values that so many rows have, the commonest first. NaN is a value too."""
    _, codes, counts = np.unique(x, return_inverse=True, return_counts=True)
    common = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts >= least)]
    return [codes == code for code in common]


def _numeric(x: Array) -> list[tuple[Array, float]]:
    """The value and its square serve smooth tails, and polynomials of the rank all else."""
    present = ~np.isnan(x)
    if not present.any():
        return []
    values = x[present] / (np.abs(x[present]).max() or 1)
    values = values - values.mean()
    # Ties would leave few distinct ranks for the other values, so each tie counts half as one row.
    ranks = [rankdata(values, method) - 0.5 for method in ("average", "dense")]
    unit = ranks[0] / len(values) + ranks[1] / (ranks[1].max() + 0.5) - 1
    functions = np.zeros((2 + _DEGREE, len(x)))
    functions[:, present] = [values, values**2, *legvander(unit, _DEGREE).T[1:]]
    atoms = _indicators(x, max(_ATOM * len(x), _FEWEST_ROWS))
    degrees = np.r_[1, 2, 2, np.arange(2, _DEGREE + 1)]
    found = [(~present, 1.0), *zip(functions, degrees.tolist(), strict=True)]
    return sorted([*found, *((atom, 3.0) for atom in atoms)], key=lambda pair: pair[1])


def _categorical(x: Array, most: int) -> list[tuple[Array, float]]:
    indicators = _indicators(x, _FEWEST_ROWS)[:most]
    return [(indicator, 1 + np.log2(1 + place) / 2) for place, indicator in enumerate(indicators)]


def _orthonormal(functions: list[tuple[Array, float]], shares: Array) -> list[tuple[Array, float]]:
    """Gram and Schmidt's process under these weights, which drops what adds nothing."""
    basis = np.ones((len(functions) + 1, len(shares)))
    kept: list[tuple[Array, float]] = []
    for function, degree in functions:
        centred = function - shares @ function
        known = basis[: len(kept) + 1]
        new = centred - (known @ (shares * centred)) @ known
        norm = np.sqrt(shares @ new**2)
        if norm > max(_LEAST_NEW * np.sqrt(shares @ centred**2), 1e-12):
            basis[len(kept) + 1] = new / norm
            kept.append((basis[len(kept) + 1].astype(np.float32), degree))
    return kept


def column_features(
    X: Array, categorical: Array, weights: Array, most_levels: int, degree: float = np.inf
) -> Features:
    """X has categories as codes, and NaN where missing. All features are below this `degree`."""
    shares, found = weights / weights.sum(), []
    for j, x in enumerate(X.T):
        functions = _categorical(x, most_levels) if categorical[j] else _numeric(x)
        functions = [pair for pair in functions if pair[1] < degree]
        found += [(values, j, own) for values, own in _orthonormal(functions, shares)]
    if not found:
        return Features(np.zeros((0, len(X)), np.float32), np.zeros(0, int), np.zeros(0))
    return Features(*map(np.array, zip(*found, strict=True)))


# One column as a function of the others


@dataclass(frozen=True)
class Prediction:
    """A column's standardised value, as the `sources` predict it, and what they leave."""

    column: int
    sources: Array
    values: Array
    residuals: Array

    @property
    def unexplained(self) -> float:
        return float(np.mean(self.residuals**2))

    @property
    def unexplained_in_bulk(self) -> float:
        """The same as a share of the variance within the outer deciles, which no tail can carry."""
        column = self.values + self.residuals
        low, high = np.quantile(column, [0.1, 0.9])
        if low == high:
            return self.unexplained
        return float(np.mean(self.residuals**2) / np.var(column.clip(low, high)))


def _single_index(Z: Array, x: Array, direction: Array) -> tuple[Array, Array, Array]:
    """Fit x = g(Z @ direction) by Gauss and Newton's steps. Returns g's slope and residuals too."""
    degree, best = min(_DEGREE + 1, 1 + len(x) // 30), None
    for _ in range(_STEPS):
        index = Z @ direction
        half = np.ptp(index) / 2 or 1.0
        scaled = (index - index.min()) / half - 1
        link = fit_least_squares(chebvander(scaled, degree), x)
        residuals, slope = x - chebval(scaled, link), chebval(scaled, chebder(link))
        if best is not None and residuals @ residuals > 0.99 * (best[2] @ best[2]):
            break
        best = direction / half, slope, residuals
        direction = direction / half + fit_least_squares(Z * slope[:, None], residuals)
    assert best is not None
    return best


def _clear_predictors(A: Array, b: Array) -> list[int]:
    """Forward selection among the columns of A."""
    gram = np.c_[A, b].T @ np.c_[A, b]
    sizes = gram.diagonal().copy()
    chosen: list[int] = []
    while gram[-1, -1] > 1e-11 * sizes[-1]:
        left = gram.diagonal()[:-1]
        gains = gram[-1, :-1] ** 2 / np.where(left > 1e-11 * sizes[:-1], left, np.inf)
        best = int(gains.argmax())
        if gains[best] * (len(b) - len(chosen) - 1) <= _CLEAR * (gram[-1, -1] - gains[best]):
            break
        chosen.append(best)
        gram = gram - np.outer(gram[best], gram[best]) / gram[best, best]
    return chosen


def _predict(x: Array, Z: Array, owners: Array, column: int) -> Prediction | None:
    some = slice(None, None, 1 + len(x) // _MOST_ROWS)
    direction, slope, residuals = _single_index(
        Z[some], x[some], fit_least_squares(Z[some], x[some])
    )
    if np.mean(residuals**2) > 1 - _LEAST_EXPLAINED:
        return None
    sloped = Z[some] * slope[:, None]
    chosen = _clear_predictors(sloped, sloped @ direction + residuals)
    if not chosen:
        return None
    start = fit_least_squares(sloped[:, chosen], sloped @ direction + residuals)
    residuals = _best_residuals(x, Z[:, chosen], start)
    # Steps from a poor start can leave needless predictors, so the first few are tried alone.
    if len(chosen) > 1:
        for one in chosen[:_TRIED_ALONE]:
            alone = _best_residuals(x, Z[:, [one]], np.ones(1))
            if np.mean(alone**2) <= np.mean(residuals**2) + EXACT:
                chosen, residuals = [one], alone
    if np.mean(residuals**2) > 1 - _LEAST_EXPLAINED:
        return None
    return Prediction(column, np.unique(owners[chosen]), x - residuals, residuals)


def _best_residuals(x: Array, Z: Array, start: Array) -> Array:
    """Of a line in Z, or of a curve of it if that is clearly better."""
    linear, curved = x - Z @ fit_least_squares(Z, x), _single_index(Z, x, start)[2]
    return curved if curved @ curved < 0.9 * (linear @ linear) else linear


def _nested_columns(X: Array, categorical: Array) -> list[Prediction]:
    """The columns that have one value for each level of a category, as a region has for a shop."""
    X, found = np.nan_to_num(X, nan=np.inf), []
    for source in np.flatnonzero(categorical):
        _, firsts, levels = np.unique(X[:, source], return_index=True, return_inverse=True)
        if len(firsts) * _ROWS_A_LEVEL > len(X):
            continue
        # The last rows rule out most columns at little cost.
        may_follow = (X[-_MOST_COLUMNS:] == X[firsts[levels[-_MOST_COLUMNS:]]]).all(axis=0)
        for j in np.flatnonzero(may_follow).tolist():
            _, codes, counts = np.unique(X[:, j], return_inverse=True, return_counts=True)
            # Each further row of a level agrees by chance at most as often as the commonest value.
            chance = (counts.max() / len(X)) ** (len(X) - len(firsts))
            if j != source and chance < _BY_CHANCE and np.array_equal(codes, codes[firsts[levels]]):
                found.append(Prediction(j, np.array([source]), zscore(codes), np.zeros(len(X))))
    return found


def predict_columns(X: Array, categorical: Array, features: Features) -> list[Prediction]:
    """For each column that a category determines, and each number or flag that others explain."""
    nested = _nested_columns(X, categorical)
    simple = np.flatnonzero(features.degree < 2)
    if len(simple) < 2:
        return nested
    Z, owners = features.values[simple].T.astype(float), features.column[simple]
    Z -= Z.mean(axis=0)
    columns = [
        j for j in np.unique(owners).tolist() if not categorical[j] or len(np.unique(X[:, j])) == 2
    ]
    filled = np.nan_to_num(X[:, columns] - np.nanmean(X[:, columns], axis=0))
    filled /= np.abs(filled).max(axis=0, initial=1e-300)
    filled /= np.where(filled.any(axis=0), filled.std(axis=0), 1)
    links = np.abs(filled.T @ Z) * (owners != np.array(columns, dtype=int)[:, None])
    found = []
    for place in np.argsort(-links.max(axis=1, initial=0), kind="stable")[:_MOST_COLUMNS]:
        others = np.argsort(-links[place], kind="stable")[: min(_MOST_COLUMNS, len(X) // 10)]
        others = others[owners[others] != columns[place]]
        if len(others):
            found.append(_predict(filled[:, place], Z[:, others], owners[others], columns[place]))
    return [*filter(None, found), *nested]
