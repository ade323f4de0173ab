"""Least squares on standardised columns, for designs that may be collinear."""

import numpy as np

from ...core import Array, Sampling, cached_property, standardize

# Singular values below this share of the largest are rounding. It allows for single precision.
_COLLINEAR = 1e-6
# Leaving a row out may enlarge its residual 20 times at most, so that no outlier decides alone.
_LEAST_SLACK = 0.05


def standard_columns(matrix: Array, weights: Array | None = None) -> Array:
    """Each column with mean 0 and variance 1, or all zeros if it is constant."""
    return np.array([standardize(column, weights)[0] for column in matrix.T]).T


def scaled(matrix: Array, sampling: Sampling) -> Array:
    """Each row times the root of its weight, so that plain sums of products are weighted ones."""
    return matrix if sampling.weights is None else matrix * np.sqrt(sampling.weights)[:, None]


def unit_sums(matrix: Array, sampling: Sampling) -> Array:
    """One row for each independent unit: a group's sum, or else the row itself."""
    groups = sampling.groups
    return matrix if groups is None else np.add.reduceat(matrix[groups.order], groups.starts)


class Projection:
    """Centred outputs on the span of `basis`, whose product with its transpose projects.

    The rows of both are `scaled`.
    """

    def __init__(self, basis: Array, y: Array, sampling: Sampling) -> None:
        self.basis, self.y, self.sampling = basis, y, sampling

    @cached_property
    def residuals(self) -> Array:
        return self.y - self.basis @ (self.basis.T @ self.y)

    @cached_property
    def with_constant(self) -> Array:
        n = len(self.y)
        return np.hstack([scaled(np.full((n, 1), n**-0.5), self.sampling), self.basis])

    @cached_property
    def _left_out(self) -> tuple[Array, float]:
        basis, groups = self.with_constant, self.sampling.groups
        if groups is None:
            leverages = np.einsum("ij,ij->i", basis, basis)[:, None]
            return self.residuals / np.maximum(1 - leverages, _LEAST_SLACK), leverages.min()
        residuals, least = self.residuals.copy(), 1.0
        for size in np.unique(groups.sizes):
            rows = groups.order[groups.starts[groups.sizes == size, None] + np.arange(size)]
            axes, lengths, _ = np.linalg.svd(basis[rows], full_matrices=False)
            growth = 1 / np.maximum(1 - lengths[..., None] ** 2, _LEAST_SLACK) - 1
            residuals[rows] += axes @ (growth * (axes.transpose(0, 2, 1) @ residuals[rows]))
            least = min(least, lengths[:, 0].min() ** 2)
        return residuals, least

    @property
    def left_out(self) -> Array:
        """Each unit's residuals from the fit to all other units."""
        return self._left_out[0]

    @property
    def is_saturated(self) -> bool:
        """Whether the fit can follow each unit by itself, so that none checks another."""
        return bool(self._left_out[1] > 1 - _COLLINEAR)

    @cached_property
    def unexplained(self) -> Array:
        """The variance that the terms leave, without what they fit by chance.

        A unit's noise is independent of the other units' fit, so this product has no bias, whatever
        the weights. With equal leverages it is the usual sum of squares over degrees of freedom.
        """
        return np.einsum("ij,ij->j", self.y, self.left_out) / len(self.y)

    @property
    def variance(self) -> Array:
        """What is `unexplained` with no terms."""
        return Projection(self.basis[:, :0], self.y, self.sampling).unexplained


class LeastSquares(Projection):
    """The fit of centred outputs of variance 1 on centred columns.

    Collinear columns share their effect, as the shortest solution does.
    """

    def __init__(self, design: Array, y: Array, sampling: Sampling) -> None:
        left, lengths, right = np.linalg.svd(scaled(design, sampling), full_matrices=False)
        kept = lengths > _COLLINEAR * lengths.max(initial=0)
        super().__init__(left[:, kept], scaled(y, sampling), sampling)
        projections = self.basis.T @ self.y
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

    def _own_axes(self, columns: Array) -> Array:
        """The orthonormal combinations of `basis` that only these columns can make."""
        # Only the combinations of their coefficients that the data determine can be tested.
        shares, combinations = np.linalg.eigh(self._axes[columns] @ self._axes[columns].T)
        tested = combinations[:, shares > 1 - _COLLINEAR].T
        return np.linalg.qr((tested @ self._root_covariance[columns]).T)[0]

    def split(self, columns: Array) -> tuple[Array, Projection]:
        """Orthonormal directions that only these columns add, and the fit without them."""
        axes = self._own_axes(columns)
        own = self.basis @ axes
        return own, Projection(self.basis - own @ axes.T, self.y, self.sampling)

    def loss(self, columns: Array) -> Array:
        """How much of R² goes when these columns are left out of the fit."""
        return (((self.basis @ self._own_axes(columns)).T @ self.y) ** 2).sum(axis=0) / self._n

    @cached_property
    def _influences(self) -> Array:
        """How each row's output moves each coefficient."""
        return self.basis @ self._root_covariance.T

    def quadratic(self, matrix: Array, rows: Array, columns: Array) -> Array:
        """`coefficients[rows] @ matrix @ coefficients[columns]`, less what their noise adds."""
        plain = np.sum(self.coefficients[rows] * (matrix @ self.coefficients[columns]), axis=0)
        first, second = self._influences[:, rows] @ matrix, self._influences[:, columns]
        if self.sampling.groups is None:
            return plain - np.einsum("ij,ij->i", first, second) @ (self.y * self.left_out)
        noise = [
            np.vdot(
                unit_sums(first * y[:, None], self.sampling),
                unit_sums(second * residuals[:, None], self.sampling),
            )
            for y, residuals in zip(self.y.T, self.left_out.T, strict=True)
        ]
        return plain - noise
