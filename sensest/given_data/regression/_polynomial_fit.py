"""Shares of variance from polynomial regressions, without what their terms fit by chance."""

from dataclasses import replace
from itertools import combinations_with_replacement
from math import comb

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from numpy.polynomial.polynomial import polyvander

from ...core import Array, Sampling, cached_property
from ._least_squares import LeastSquares, Projection, scaled, standard_columns
from ._sign_flips import Contrast
from ._terms import Columns

# What is left of a standardised column below this is the rounding of single precision.
_ROUNDING = 1e-6
# With fewer terms a row, correcting too much errs by under 0.5%, and no bound is worth its time.
_NEGLIGIBLE_CROWDING = 0.005
# From three rows a term on, a drop in R² errs by less than this share.
_WIDEST_DOUBT = 1 / 3


def count_terms(n_inputs: int, degree: int, interactions: bool) -> int:
    return comb(n_inputs + degree, degree) - 1 if interactions else n_inputs * degree


def exponents(n_inputs: int, degree: int, interactions: bool) -> Array:
    """One row of powers for each term but the constant."""
    if not interactions:
        return np.concatenate(
            [power * np.eye(n_inputs, dtype=np.intp) for power in range(1, degree + 1)]
        )
    choices = list(combinations_with_replacement(range(n_inputs + 1), degree))[:-1]
    return np.array([np.bincount(choice, minlength=n_inputs + 1)[:-1] for choice in choices])


def term_powers(columns: Columns, degree: int, interactions: bool) -> Array:
    """`exponents`, less the square of an indicator and its product with its own input."""
    powers = exponents(len(columns.owners), degree, interactions)
    for k in np.flatnonzero(columns.is_indicator):
        own = powers[:, columns.owners == columns.owners[k]].sum(axis=1)
        powers = powers[(powers[:, k] == 0) | (own == 1)]
    return powers


def basis(Z: Array, powers: Array, weights: Array | None, *, hermite: bool = True) -> Array:
    """The terms' values, centred. Hermite's span the monomials and are better conditioned."""
    vander = hermevander if hermite else polyvander
    terms = np.ones((len(powers), len(Z)))
    for column, own in zip(Z.T, powers.T, strict=True):
        if (used := np.flatnonzero(own)).size:
            terms[used] *= vander(column, own.max()).T[own[used]]
    return terms.T - (terms.mean(axis=1) if weights is None else terms @ weights / len(Z))


class PolynomialFit:
    """The regressions of standardised outputs on columns of which none is constant.

    Methods take `own`, a mask of one input's columns. Equation numbers are Most's (2012).
    """

    def __init__(
        self, columns: Columns, y: Array, sampling: Sampling, degree: int, interactions: bool
    ) -> None:
        self._columns, self._y, self._sampling = columns, y, sampling
        self._degree, self._interactions, self._weights = degree, interactions, sampling.weights
        self._powers = term_powers(columns, degree, interactions)
        self._terms = basis(columns.values, self._powers, self._weights)
        self.full = self._fit(self._terms)
        self._correlation = self._covariance(columns.values)
        self._variance = self.full.variance

    def _fit(self, *designs: Array) -> LeastSquares:
        return LeastSquares(np.hstack(designs), self._y, self._sampling)

    def _covariance(self, centred: Array) -> Array:
        rows = scaled(centred, self._sampling)
        return rows.T @ rows / len(rows)

    def _polynomial(self, values: Array, chosen: Array, interactions: bool = False) -> Array:
        """The terms in these versions of some columns, but for any that rounding alone left."""
        columns = replace(self._columns.take(chosen), values=values)
        columns = columns.take(values.std(axis=0) > _ROUNDING)
        if not columns.values.size:
            return columns.values
        powers = term_powers(columns, self._degree, interactions)
        return basis(standard_columns(columns.values, self._weights), powers, self._weights)

    def _left(self, fit: Projection) -> Array:
        """The share of the variance that this fit leaves."""
        zeros = np.zeros_like(self._variance)
        return np.divide(fit.unexplained, self._variance, out=zeros, where=self._variance > 0)

    def _explained(self, fit: Projection) -> Array:
        return (self._variance > 0) - self._left(fit)

    @property
    def unexplained(self) -> Array:
        return self._left(self.full)

    def _involved(self, own: Array) -> Array:
        return np.flatnonzero(self._powers[:, own].any(axis=1))

    def _alone(self, own: Array) -> Array:
        return np.flatnonzero(~self._powers[:, ~own].any(axis=1))

    def _predicted(self, own: Array) -> Array:
        """The linear prediction of an input's columns from the other inputs."""
        among, across = self._correlation[np.ix_(~own, ~own)], self._correlation[np.ix_(~own, own)]
        return self._columns.values[:, ~own] @ np.linalg.lstsq(among, across, rcond=1e-12)[0]

    @cached_property
    def _term_covariance(self) -> Array:
        return self._covariance(self._terms)

    def _lost_with(self, fit: LeastSquares, covariance: Array, terms: Array) -> Array:
        """By how much the variance of the fit falls without these terms, with no refit."""
        matrix = 2 * covariance[:, terms]
        matrix[terms] /= 2
        return fit.quadratic(matrix, np.arange(len(matrix)), terms)

    def _bounded(self, drop: Array, own: Array, sources: Array, directions: Array) -> Array:
        """The full model's own value of a corrected drop in R², where the two agree.

        The drop is corrected for random rows, and on a grid or on Sobol' rows terms fit less by
        chance. The model's value holds for both, but is too high under nonlinear dependence.
        """
        groups = self._sampling.groups
        crowding = (
            (self.full.rank + 1)
            * self._sampling.inflation
            / len(self._y if groups is None else groups)
        )
        if crowding < _NEGLIGIBLE_CROWDING:
            return drop
        bound = self._moved(own, sources, directions)
        agree = bound <= drop * (1 + min(crowding, _WIDEST_DOUBT))
        return np.where(agree & (drop > 0), np.maximum(bound, drop * (1 - crowding)), drop)

    def _moved(self, own: Array, sources: Array, directions: Array) -> Array:
        """The variance by which the full model differs from its mean over fresh `sources`.

        Each source moves the columns along its direction. This bounds a total index with no refit,
        and equals it if the sources are independent of the rest.
        """
        terms = self._involved(own | directions.any(axis=0))
        change = np.zeros((len(sources), len(terms)))
        nodes = np.linspace(-1, 1, self._degree + 1) * np.sqrt(self._degree)
        for source, direction in zip(sources.T, directions, strict=True):
            moments = np.average(polyvander(source, self._degree), axis=0, weights=self._weights)
            masses = np.linalg.solve(polyvander(nodes, self._degree).T, moments)
            change += self._terms[:, terms]
            for node, mass in zip(nodes, masses, strict=True):
                Z = self._columns.values + np.outer(node - source, direction)
                change -= mass * basis(Z, self._powers[terms], self._weights)
        return self.full.quadratic(self._covariance(change), terms, terms)

    def first_order(self, own: Array) -> Array:
        """Eq. 32, between the R² that is corrected for random rows and the plain one of a grid.

        The full model's own terms place it there. Their correction is wild if they are collinear.
        """
        alone = self._alone(own)
        fit = self._fit(self._terms[:, alone])
        bound = np.minimum(self._lost_with(self.full, self._term_covariance, alone), fit.r2)
        return np.maximum(self._explained(fit), bound)

    def total_order(self, own: Array) -> Array:
        """Eq. 33."""
        drop = self._left(self.full.split(self._involved(own))[1]) - self.unexplained
        Z = self._columns.values
        others = LeastSquares(Z[:, ~own], Z[:, own], self._sampling)
        # Give the input back what the others predict of it by chance.
        chance = others.r2 - 1 + others.unexplained / others.variance
        kept = 1 - np.sqrt(np.clip(chance / np.maximum(others.r2, _ROUNDING**2), 0, 1))
        sources = Z[:, own] - kept * (Z[:, ~own] @ others.coefficients)
        return self._bounded(drop, own, sources, np.eye(len(own))[own])

    def total_order_correlated(self, own: Array) -> Array:
        """Eq. 34.

        The other columns lose all of their correlation with the input, its chance part too. So its
        linear term stays in their fit, which then has its full degrees of freedom, and is added.
        """
        Z, directions = self._columns.values, self._correlation[own]
        rest = self._polynomial(
            Z[:, ~own] - Z[:, own] @ directions[:, ~own], ~own, self._interactions
        )
        drop = self._left(self._fit(Z[:, own], rest)) - self.unexplained
        drop += self._explained(self._fit(Z[:, own]))
        return self._bounded(drop, own, Z[:, own], directions)

    def first_order_uncorrelated(self, own: Array) -> Array:
        """Eq. 35, as a gain over the other columns, which took degrees of freedom from this one."""
        Z = self._columns.values
        terms = self._polynomial(Z[:, own] - self._predicted(own), own)
        fit = self._fit(terms, Z[:, ~own])
        return self._left(fit.split(np.arange(terms.shape[1]))[1]) - self._left(fit)

    @cached_property
    def _monomials(self) -> tuple[LeastSquares, Array]:
        """The coefficient indices drop monomials. Up to squares, those are the centred terms."""
        if self._degree <= 2:
            return self.full, self._term_covariance
        terms = basis(self._columns.values, self._powers, self._weights, hermite=False)
        return self._fit(terms), self._covariance(terms)

    def first_order_coefficient(self, own: Array) -> Array:
        """Eq. 44."""
        (fit, covariance), alone = self._monomials, self._alone(own)
        return fit.quadratic(covariance[np.ix_(alone, alone)], alone, alone)

    def total_order_coefficient(self, own: Array) -> Array:
        """Eq. 45."""
        return self._lost_with(*self._monomials, self._involved(own))

    def contrasts(self, own: Array) -> list[Contrast]:
        """Whether the input adds to the others, and whether it tells anything alone."""
        alone = self._alone(own)
        return [
            Contrast(self.full, self._involved(own)),
            Contrast(self._fit(self._terms[:, alone]), np.arange(len(alone))),
        ]
