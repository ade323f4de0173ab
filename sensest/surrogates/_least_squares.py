"""The package's least squares.

`solve_ridge` solves normal equations, and `fit_least_squares` forms them first. `LeastSquares`
also takes weights, groups and collinear columns, and gives leave-one-out errors.
"""

import numpy as np

from ..core import Array, Sampling, cached_property

# Singular values below this share of the largest are rounding. It allows for single precision.
_COLLINEAR = 1e-6
# Leaving a row out may enlarge its residual 20 times at most, so that no outlier decides alone.
_LEAST_SLACK = 0.05


def solve_ridge(gram: Array, moments: Array, penalties: Array | float) -> Array:
    """The b that minimises |y - A b|² + sum(penalties b²), from `gram` A'A and `moments` A'y."""
    return np.linalg.solve(gram + penalties * np.eye(len(gram)), moments)


def fit_least_squares(design: Array, y: Array) -> Array:
    """The coefficients, under a ridge that is just large enough for collinear columns."""
    gram = design.T @ design
    return solve_ridge(gram, design.T @ y, 1e-12 * (gram.trace() or 1))


def weighted_rows(matrix: Array, sampling: Sampling) -> Array:
    """Each row times the root of its weight, so that plain sums of products are weighted ones."""
    return matrix if sampling.weights is None else matrix * np.sqrt(sampling.weights)[:, None]


def group_sums(matrix: Array, sampling: Sampling) -> Array:
    """One row for each independent unit: a group's sum, or else the row itself."""
    groups = sampling.groups
    return matrix if groups is None else np.add.reduceat(matrix[groups.order], groups.starts)


class Projection:
    """Centred outputs on the span of `basis`, which times its transpose is the hat matrix.

    Both are `weighted_rows`.
    """

    def __init__(self, basis: Array, y: Array, sampling: Sampling) -> None:
        self.basis, self.y, self.sampling = basis, y, sampling

    @cached_property
    def residuals(self) -> Array:
        return self.y - self.basis @ (self.basis.T @ self.y)

    @cached_property
    def with_constant(self) -> Array:
        n = len(self.y)
        return np.hstack([weighted_rows(np.full((n, 1), n**-0.5), self.sampling), self.basis])

    @cached_property
    def _left_out(self) -> tuple[Array, float]:
        """(I - H)⁻¹ r, for each unit's block H of the hat matrix, and the least leverage."""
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
        left, lengths, right = np.linalg.svd(weighted_rows(design, sampling), full_matrices=False)
        kept = lengths > _COLLINEAR * lengths.max(initial=0)
        super().__init__(left[:, kept], weighted_rows(y, sampling), sampling)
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
                group_sums(first * y[:, None], self.sampling),
                group_sums(second * residuals[:, None], self.sampling),
            )
            for y, residuals in zip(self.y.T, self.left_out.T, strict=True)
        ]
        return plain - noise
