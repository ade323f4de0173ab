"""Sobol' indices from polynomial regressions (Most 2012, sections 2.3 and 4.2)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy import stats

from ...core import (
    SHARE,
    SIGNED,
    Array,
    Estimates,
    Index,
    JointMeasure,
    MonteCarloTest,
    Outputs,
    ResamplingPlan,
    Sampling,
    TooFewRowsError,
    check_flag,
    check_integer,
    fill_docstring,
    is_ignored,
    working_bytes,
)
from ...surrogates import (
    CLOSE_FIT,
    independent_rows,
    most_unexplained,
    report_missed,
    residual_effects,
    with_missed,
)
from ._least_squares import standard_columns
from ._polynomial_fit import PolynomialFit, count_terms
from ._sign_flips import flip_test
from ._terms import Columns

_SHARES = ("first_order", "total_order", "first_order_uncorrelated", "total_order_correlated")
_COEFFICIENT_INDICES = ("first_order_coefficient", "total_order_coefficient")
_MOST_TERMS = 2000


def _chance_importance(observed: Array, drawn: Array) -> Array:
    """The largest R² that a contrast adds beyond its noise."""
    return np.max(drawn[0] - drawn[1], axis=0).clip(min=0)


@fill_docstring()
class PolynomialSobol(JointMeasure):
    """First-order and total indices from polynomial regressions, for correlated inputs too.

    The inputs should be jointly normal, as `Nataf` makes them: use
    `make_pipeline(Nataf(), PolynomialSobol())`. The indices cover only what the polynomial can
    represent, and their upper limits allow for all the rest. They are corrected for what the terms
    fit by chance.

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
        1 - R² of the full model, corrected likewise.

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
    _takes_weights = True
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

    def _regressions(
        self, X: Array, y: Array, sampling: Sampling
    ) -> tuple[PolynomialFit, list[tuple[int, Array]]]:
        """The fit, and each input that varies with the mask of its columns."""
        columns = Columns.of(X, sampling.weights)
        varying = columns.varying
        self._check_basis(len(X), int(varying.sum()))
        columns = columns.take(varying if varying.any() else ~varying)
        y = standard_columns(y, sampling.weights)
        fit = PolynomialFit(columns, y, sampling, self.degree, self.interactions)
        if sampling.groups is not None and fit.full.is_saturated:
            raise TooFewRowsError(
                f"A basis of {fit.full.rank} terms can fit each of the {len(sampling.groups)} "
                "groups by itself. Add groups, lower the degree, or pass interactions=False."
            )
        return fit, list(columns.by_input()) if varying.any() else []

    def _by_column(
        self, fit: PolynomialFit, inputs: list[tuple[int, Array]], names: Sequence[str], width: int
    ) -> dict[str, Array]:
        indices = {name: np.zeros((len(fit.unexplained), width)) for name in names}
        for name, values in indices.items():
            for j, own in inputs:
                values[:, j] = getattr(fit, name)(own)
        totals = np.maximum(indices["total_order"], indices["total_order_correlated"])
        return {"importances": totals, **indices}

    def _sampled_indices(self, X: Array, y: Array, sampling: Sampling) -> dict[str, Array]:
        fit, inputs = self._regressions(X, y, sampling)
        indices = self._by_column(fit, inputs, (*_SHARES, *_COEFFICIENT_INDICES), X.shape[1])
        # The total includes it, and is not corrected too much on evenly spread rows.
        indices["first_order_uncorrelated"] = np.minimum(
            indices["first_order_uncorrelated"], indices["total_order"]
        )
        indices["unexplained"] = fit.unexplained
        return {name: values.clip(*self._results[name].limits) for name, values in indices.items()}

    def _statistics(self, X: Array, y: Array) -> Array:
        names = "total_order", "total_order_correlated"
        by_column = self._by_column(*self._regressions(X, y, Sampling()), names, X.shape[1])
        return by_column["importances"].clip(0, 1)

    def _sampled_test(
        self,
        X: Array,
        y: Array,
        sampling: Sampling,
        importances: Array,
        test: MonteCarloTest,
        rng: np.random.Generator,
    ) -> Array:
        fit, inputs = self._regressions(X, y, sampling)
        results = np.stack([np.ones(X.shape[1]), np.zeros(X.shape[1])])
        for j, own in inputs:
            results[:, j] = flip_test(fit.contrasts(own), _chance_importance, test, rng)
        return results

    def resampling_plan(self) -> ResamplingPlan:
        """For `Bootstrap`: half of the rows, since a repeated row would vouch for its own fit."""
        return replace(super().resampling_plan(), replace=False, tolerates_repeats=False)

    def _diagnose(
        self, X: Array, estimates: Estimates, outputs: Outputs, sampling: Sampling
    ) -> Estimates:
        """What is unexplained may be the effect of any input, even if it looks like noise."""
        explained = 1 - estimates.indices["unexplained"]
        missed, loose = np.zeros_like(explained), np.flatnonzero(explained < CLOSE_FIT)
        y, unexplained = outputs.to_matrix(), most_unexplained(explained, len(X))
        parts = loose[:, None] if np.isnan(y).any() or not len(loose) else [loose]
        for own in parts:
            is_noise = self._leaves_only_noise(*self._complete(X, y[:, own], sampling))
            missed[own] = np.where(is_noise, 0, unexplained[own])
        missed = report_missed(missed, explained, outputs.names)
        estimates = with_missed(estimates, missed, self._index_ranges())
        if is_ignored("poor_fit"):
            return estimates
        margins, varying = dict(estimates.margins or {}), Columns.of(X, None).varying
        varying = varying[: X.shape[1]] | np.isnan(X).any(axis=0)
        for name in ("importances", *_SHARES):
            below, above = margins.get(name, np.zeros((2, *estimates.indices[name].shape)))
            margins[name] = np.stack([below, np.maximum(above, np.outer(unexplained, varying))])
        return replace(estimates, margins=margins)

    def _leaves_only_noise(self, X: Array, y: Array, sampling: Sampling) -> Array:
        """A missed curve shows in the residuals' mean, and an interaction in their size."""
        residuals = self._regressions(X, y, sampling)[0].full.residuals
        rows = independent_rows(len(X), sampling)
        residuals = (residuals / np.sqrt(sampling.row_weights(len(X)))[:, None])[rows]
        sizes = stats.rankdata(np.abs(residuals), axis=0)
        effects = residual_effects(X[rows], np.hstack([residuals, sizes]))
        return effects.reshape(-1, y.shape[1]).sum(axis=0) == 0
