"""Sobol' indices from polynomial regressions (Most 2012, sections 2.3 and 4.2)."""

from itertools import combinations_with_replacement
from math import comb
from typing import Any, ClassVar

import numpy as np
from numpy.polynomial.hermite_e import hermevander

from ...core import (
    BY_COLUMN,
    SHARE,
    SIGNED,
    Array,
    Estimates,
    Index,
    JointMeasure,
    Outputs,
    TooFewRowsError,
    check_flag,
    check_integer,
    fill_docstring,
    warn,
    working_bytes,
)
from ._least_squares import LeastSquares, standard_columns

_SHARES = ("first_order", "total_order", "first_order_uncorrelated", "total_order_correlated")
_COEFFICIENT_INDICES = ("first_order_coefficient", "total_order_coefficient")
_MOST_TERMS = 2000
_MOST_UNEXPLAINED = 0.3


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


def basis(Z: Array, powers: Array, *, hermite: bool = True) -> Array:
    """The terms' values, centred. Hermite's span the monomials and are better conditioned."""
    vander = hermevander if hermite else np.polynomial.polynomial.polyvander
    terms = np.ones((len(powers), len(Z)))
    for column, own in zip(Z.T, powers.T, strict=True):
        if (used := np.flatnonzero(own)).size:
            terms[used] *= vander(column, own.max()).T[own[used]]
    return (terms - terms.mean(axis=1, keepdims=True)).T


def _r2(Z: Array, y: Array, degree: int, interactions: bool = False) -> Array:
    """R² of y on a polynomial in Z, without columns that rounding alone left over."""
    Z = Z[:, Z.std(axis=0) > 1e-6]
    if not Z.size:
        return np.zeros(y.shape[1])
    return LeastSquares(
        basis(standard_columns(Z), exponents(Z.shape[1], degree, interactions)), y
    ).r2


def regression_indices(Z: Array, y: Array, degree: int, interactions: bool) -> dict[str, Array]:
    """The indices, by output and input, for standardised columns of which none is constant."""
    powers = exponents(Z.shape[1], degree, interactions)
    terms = basis(Z, powers)
    full = LeastSquares(terms, y)
    correlation = Z.T @ Z / len(Z)
    # The coefficient indices drop monomials, so they need the fit in that basis.
    monomials = basis(Z, powers, hermite=False)
    coefficients = LeastSquares(monomials, y).coefficients
    rows = []
    for i, own in enumerate(Z.T):
        others = np.arange(Z.shape[1]) != i
        slopes = np.linalg.lstsq(
            correlation[np.ix_(others, others)], correlation[others, i], rcond=1e-12
        )[0]
        involved = powers[:, i] > 0
        alone = involved & (powers.sum(axis=1) == powers[:, i])
        without_own = Z[:, others] - np.outer(own, correlation[i, others])
        rows.append(
            (
                _r2(own[:, None], y, degree),  # eq. 32
                full.loss(np.flatnonzero(involved)),  # eq. 33
                _r2((own - Z[:, others] @ slopes)[:, None], y, degree),  # eq. 35
                full.r2 - _r2(without_own, y, degree, interactions),  # eq. 34
                (monomials[:, alone] @ coefficients[alone]).var(axis=0),  # eq. 44
                full.r2 - (monomials[:, ~involved] @ coefficients[~involved]).var(axis=0),  # eq. 45
            )
        )
    names = (*_SHARES, *_COEFFICIENT_INDICES)
    indices = dict(zip(names, np.transpose(rows, (1, 2, 0)), strict=True))
    return indices | {"unexplained": (1 - full.r2) * y.any(axis=0)}


@fill_docstring()
class PolynomialSobol(JointMeasure):
    """First-order and total indices from polynomial regressions, for correlated inputs too.

    The inputs should be jointly normal, as `Nataf` makes them: use
    `make_pipeline(Nataf(), PolynomialSobol())`. The indices cover only what the polynomial can
    represent, and it warns when over 30% of the variance is left.

    Parameters
    ----------
    degree : int, default=2
        The highest total degree of a term.
    interactions : bool, default=True
        Include products of different inputs.
    {data_parameters}
    {common_parameters}

    Attributes
    ----------
    {common_attributes}
    first_order_, total_order_, first_order_uncorrelated_, total_order_correlated_ : ndarray
        As for `Sobol`. `importances_` is the larger of the two totals.
    first_order_coefficient_, total_order_coefficient_ : ndarray of shape (n_features,)
        The variance of an input's own terms, and the variance lost with all terms that hold it,
        at the full model's coefficients. Under correlation they may leave [0, 1].
    unexplained_ : float
        1 - R² of the full model.

    Examples
    --------
    >>> import numpy as np
    >>> from sensest import PolynomialSobol
    >>> X = np.random.default_rng(0).normal(size=(20000, 3))
    >>> sobol = PolynomialSobol().fit(X, X[:, 0] + 2 * X[:, 1] * X[:, 2])
    >>> sobol.first_order_.round(1), sobol.total_order_.round(1)
    (array([0.2, 0. , 0. ]), array([0.2, 0.8, 0.8]))
    """

    _variance_based = True
    _results: ClassVar = {
        **dict.fromkeys(("importances", *_SHARES), SHARE),
        **dict.fromkeys(_COEFFICIENT_INDICES, SIGNED),
        "unexplained": Index((), (0.0, 1.0)),
    }

    def __init__(
        self,
        *,
        degree: int = 2,
        interactions: bool = True,
        categorical_features: Any = "from_dtype",
        target_type: str = "auto",
        max_features: float | None = None,
        threshold: float | None = None,
        nan_policy: str = "raise",
        multioutput: Any = "auto",
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.degree = degree
        self.interactions = interactions
        self.categorical_features = categorical_features
        self.target_type = target_type
        self.max_features = max_features
        self.threshold = threshold
        self.nan_policy = nan_policy
        self.multioutput = multioutput
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _check_options(self) -> None:
        super()._check_options()
        check_integer("degree", self.degree, 1)
        check_flag("interactions", self.interactions)

    def _raw_output_remedy(self) -> str:
        return "a rank measure such as Delta"

    def _raw_input_remedy(self) -> str:
        return "Nataf before it in a pipeline"

    def _check_basis(self, n_rows: int, n_inputs: int) -> None:
        n_terms = count_terms(n_inputs, self.degree, self.interactions)
        remedy = "Lower the degree, pass interactions=False, or screen the inputs first."
        if n_rows < n_terms + 2:
            raise TooFewRowsError(
                f"A basis of {n_terms} terms needs at least {n_terms + 2} samples, and there are "
                f"{n_rows}. {remedy}"
            )
        if n_terms > _MOST_TERMS or 8 * n_terms * n_rows > working_bytes():
            raise ValueError(
                f"A basis of {n_terms} terms on {n_rows} rows is past the limit of {_MOST_TERMS} "
                f"terms and scikit-learn's working_memory. {remedy}"
            )

    def _indices(self, X: Array, y: Array) -> dict[str, Array]:
        Z = standard_columns(X)
        varying = Z.any(axis=0)
        self._check_basis(len(Z), int(varying.sum()))
        used = varying if varying.any() else ~varying
        indices = regression_indices(
            Z[:, used], standard_columns(y), self.degree, self.interactions
        )
        for name, values in indices.items():
            if self._results[name].axes == BY_COLUMN:
                indices[name] = np.zeros((y.shape[1], X.shape[1]))
                indices[name][:, used] = values.clip(min=0) if name in _SHARES else values
        return {
            "importances": np.maximum(indices["total_order"], indices["total_order_correlated"]),
            **indices,
        }

    def _diagnose(self, X: Array, estimates: Estimates, outputs: Outputs) -> None:
        n_terms = count_terms(
            int(np.sum(np.nanmax(X, axis=0) > np.nanmin(X, axis=0))),
            self.degree,
            self.interactions,
        )
        left = estimates.indices["unexplained"]
        if len(X) < 3 * n_terms:
            warn(
                f"{n_terms} terms on {len(X)} rows fit noise too. Add runs, or use a smaller basis."
            )
        elif left.max() > _MOST_UNEXPLAINED:
            warn(
                f"The polynomial leaves {left.max():.0%} of the variance of "
                f"{outputs.label(int(left.argmax()))} unexplained, so an input may matter more "
                "than it shows. Raise the degree, or use Sobol."
            )
