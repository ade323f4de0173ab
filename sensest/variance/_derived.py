"""What the other columns say of each column: its prediction, and what that leaves.

Products of a few features cannot follow a function of a sum of many columns, or of the small
difference of two. Both arise where columns nearly determine each other.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebval, chebvander

from ..core import Array
from ._features import Features

# Limits on the work.
_MOST_COLUMNS, _MOST_ROWS, _STEPS, _TRIED_ALONE = 40, 2000, 12, 4
_DEGREE = 13
# A predictor must reach this F statistic, which chance gives about once in ten thousand.
_CLEAR = 15.0
#: A column of which the others leave less is a function of them, but for rounding.
EXACT = 1e-9
# A column of which the others explain less has its own features, and needs no further ones.
_LEAST_EXPLAINED = 0.5


@dataclass(frozen=True)
class Prediction:
    """A numeric column's standardised value, as the `sources` predict it, and what they leave."""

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


def _solve(A: Array, b: Array) -> Array:
    gram = A.T @ A
    return np.linalg.solve(gram + 1e-12 * (gram.trace() or 1) * np.eye(len(gram)), A.T @ b)


def _single_index(Z: Array, x: Array, direction: Array) -> tuple[Array, Array, Array]:
    """Fit x = g(Z @ direction) by Gauss and Newton's steps. Returns g's slope and residuals too."""
    degree, best = min(_DEGREE, 1 + len(x) // 30), None
    for _ in range(_STEPS):
        index = Z @ direction
        half = np.ptp(index) / 2 or 1.0
        scaled = (index - index.min()) / half - 1
        link = _solve(chebvander(scaled, degree), x)
        residuals, slope = x - chebval(scaled, link), chebval(scaled, chebder(link))
        if best is not None and residuals @ residuals > 0.99 * (best[2] @ best[2]):
            break
        best = direction / half, slope, residuals
        direction = direction / half + _solve(Z * slope[:, None], residuals)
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
    direction, slope, residuals = _single_index(Z[some], x[some], _solve(Z[some], x[some]))
    if np.mean(residuals**2) > 1 - _LEAST_EXPLAINED:
        return None
    sloped = Z[some] * slope[:, None]
    chosen = _clear_predictors(sloped, sloped @ direction + residuals)
    if not chosen:
        return None
    start = _solve(sloped[:, chosen], sloped @ direction + residuals)
    residuals = _best_residuals(x, Z[:, chosen], start)
    # Steps from a poor start can leave needless predictors, so the first few are tried alone.
    for one in chosen[:_TRIED_ALONE] if len(chosen) > 1 else ():
        alone = _best_residuals(x, Z[:, [one]], np.ones(1))
        if np.mean(alone**2) <= np.mean(residuals**2) + EXACT:
            chosen, residuals = [one], alone
    if np.mean(residuals**2) > 1 - _LEAST_EXPLAINED:
        return None
    return Prediction(column, np.unique(owners[chosen]), x - residuals, residuals)


def _best_residuals(x: Array, Z: Array, start: Array) -> Array:
    """Of a line in Z, or of a curve of it if that is clearly better."""
    linear, curved = x - Z @ _solve(Z, x), _single_index(Z, x, start)[2]
    return curved if curved @ curved < 0.9 * (linear @ linear) else linear


def predict_columns(X: Array, categorical: Array, features: Features) -> list[Prediction]:
    """For each numeric column that the others explain well."""
    simple = np.flatnonzero(features.degree < 2)
    if len(simple) < 2:
        return []
    Z, owners = features.values[simple].T.astype(float), features.column[simple]
    Z -= Z.mean(axis=0)
    columns = [j for j in np.unique(owners).tolist() if not categorical[j]]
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
    return [prediction for prediction in found if prediction is not None]
