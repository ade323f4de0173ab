"""The functions of single columns from which the regressions on subsets are built."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.stats import rankdata

from ..core import Array

_DEGREE = 12
# A value that so many rows share, such as a zero or a cap, gets an indicator of its own.
_ATOM = 0.05
# A level of fewer rows cannot be told from noise, and is merged with the other rare ones.
_FEWEST_ROWS = 2
# A function that leaves less than this, beside the simpler ones, only holds their sampling error.
_LEAST_NEW = 0.1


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
    """Of the values that so many rows have, the commonest first. A gap is a value too."""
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
    """X has categories as codes, and NaN for gaps. All features are of less than this `degree`."""
    shares, found = weights / weights.sum(), []
    for j, x in enumerate(X.T):
        functions = _categorical(x, most_levels) if categorical[j] else _numeric(x)
        functions = [pair for pair in functions if pair[1] < degree]
        found += [(values, j, own) for values, own in _orthonormal(functions, shares)]
    if not found:
        return Features(np.zeros((0, len(X)), np.float32), np.zeros(0, int), np.zeros(0))
    return Features(*map(np.array, zip(*found, strict=True)))
