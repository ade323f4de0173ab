"""Least squares on standardised columns, for designs that may be collinear."""

import numpy as np

from ...core import Array, standardize

# Singular values below this share of the largest are rounding. It allows for single precision.
_COLLINEAR = 1e-6


def standard_columns(matrix: Array) -> Array:
    """Each column with mean 0 and variance 1, or all zeros if it is constant."""
    return np.array([standardize(column)[0] for column in matrix.T]).T


class LeastSquares:
    """The fit of centred outputs of variance 1 on centred columns.

    Collinear columns share their effect, as the shortest solution does.
    """

    def __init__(self, design: Array, y: Array) -> None:
        left, lengths, right = np.linalg.svd(design, full_matrices=False)
        kept = lengths > _COLLINEAR * lengths.max(initial=0)
        projections = left[:, kept].T @ y
        self.rank = int(kept.sum())
        self._axes = right[kept].T
        self._root_covariance = self._axes / lengths[kept]
        self._n = len(y)
        self.coefficients: Array = self._root_covariance @ projections
        self.r2: Array = np.minimum((projections**2).sum(axis=0) / len(y), 1)

    @property
    def identified(self) -> Array:
        """For each column, whether the others cannot reproduce it."""
        return (self._axes**2).sum(axis=1) > 1 - _COLLINEAR

    def inflations(self) -> Array:
        """Each column's variance inflation factor."""
        return (self._root_covariance**2).sum(axis=1) * self._n

    def loss(self, columns: Array) -> Array:
        """How much of R² goes when these columns are left out of the fit."""
        # Only the combinations of their coefficients that the data determine can be tested.
        shares, combinations = np.linalg.eigh(self._axes[columns] @ self._axes[columns].T)
        tested = combinations[:, shares > 1 - _COLLINEAR].T
        _, triangle = np.linalg.qr((tested @ self._root_covariance[columns]).T)
        scores = np.linalg.solve(triangle.T, tested @ self.coefficients[columns])
        return (scores**2).sum(axis=0) / self._n
