"""Regression coefficients and correlations."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np

from ...core import (
    MAGNITUDE,
    SIGNED,
    Array,
    Estimates,
    Index,
    JointMeasure,
    MonteCarloTest,
    Outputs,
    Sample,
    Sampling,
    TooFewRowsError,
    check_choice,
    check_flag,
    fill_docstring,
    first_few,
    has_options,
    is_ignored,
    warn,
)
from ...surrogates import (
    MUCH_MISSED,
    LeastSquares,
    independent_rows,
    residual_effects,
    weighted_rows,
)
from ._shared import Columns, Contrast, wild_bootstrap_test

# Below this R² a ranking by a linear model is commonly doubted. A limit on the work: so many such
# outputs are searched for curves.
_TRUSTED_R2, _MOST_SEARCHED = 0.7, 8


def _by_input(signed: Array, columns: Columns) -> Array:
    """One row an input. With an indicator, its two terms' length, signed as the first to vary."""
    result, incomplete = signed[~columns.is_indicator], columns.owners[columns.is_indicator]
    slopes, shifts = result[incomplete], signed[columns.is_indicator]
    leading = np.where(columns.varying[incomplete, None], slopes, shifts)
    result[incomplete] = np.copysign(np.hypot(slopes, shifts), leading)
    return result * (np.bincount(columns.owners, columns.varying) > 0)[:, None]


def partial_correlations(fit: LeastSquares, columns: Columns) -> Array:
    """Each input's correlation with y once the other inputs are taken out of both."""
    own = fit.coefficients / np.sqrt(np.maximum(fit.inflations(), 1e-300))[:, None]
    own = _by_input(own, columns)
    for j in columns.owners[columns.is_indicator]:
        own[j] = np.copysign(np.sqrt(fit.loss(np.flatnonzero(columns.owners == j))), own[j])
    # Where the fit is perfect, a column that it does not use would otherwise give 0 / 0.
    return own / np.sqrt(own**2 + np.maximum(1 - fit.r2, 1e-14))


def _chance_importance(importance: float, observed: Array, drawn: Array) -> Array:
    """A coefficient goes as the root of the R² that it adds."""
    share = observed[0, 0, 0]
    return np.sqrt(drawn[0, 0]) * (importance / np.sqrt(share) if importance * share > 0 else 1)


@fill_docstring()
@has_options
class LinearSensitivity(JointMeasure):
    """Sensitivity from a linear model of y, or of its ranks.

    It warns where the residuals show a large effect that a line misses. Columns that determine
    each other share their effect, with a warning.

    Parameters
    ----------
    kind : {"src", "pearson", "pcc"}, default="src"
        Standardised regression coefficients, correlations, or partial correlations.
    rank : bool, default=False
        Work on ranks, which suits any monotone response and ignores outliers.
    {data_parameters}
    {common_parameters}

    Attributes
    ----------
    {common_attributes}
    coefficients_ : ndarray of shape (n_features,)
        The signed values, of which `importances_` is the magnitude. Where missing values are kept,
        the sign is that of the trend among the values that are present. Of two levels, the higher
        is the one that a categorical dtype declares second, or else the one that sorts second.
    r2_ : float
        The share of the variance that the regression on all columns explains. NaN with
        `kind="pearson"` if there are too few rows for that regression.

    See Also
    --------
    PolynomialSobol : Adds curves and interactions to the regression.
    CorrelationRatio : The share of the variance that an input explains, through any curve.

    Notes
    -----
    For standardised columns with the correlation matrix ``C``, whose correlations with y are ``r``,
    "pearson" is ``r``, "src" is ``b = inv(C) r``, and `r2_` is ``b'r``. "pcc" is
    ``u / sqrt(u**2 + 1 - r2)``, where ``u_j = b_j / sqrt(inv(C)_jj)``.

    References
    ----------
    J. C. Helton, J. D. Johnson, C. J. Sallaberry and C. B. Storlie (2006), Survey of sampling-based
    methods for uncertainty and sensitivity analysis, Reliability Engineering & System Safety
    91(10-11), 1175-1209.

    Examples
    --------
    >>> from sensest import LinearSensitivity, datasets
    >>> X, y = datasets.wing_weight().sample(4096, random_state=0)
    >>> linear = LinearSensitivity().fit(X, y)
    >>> linear.coefficients_[6:8].round(1), float(linear.r2_.round(2))
    (array([-0.4,  0.6]), 0.98)
    """

    _takes_weights = True
    _results: ClassVar = {
        "importances": MAGNITUDE,
        "coefficients": SIGNED,
        "r2": Index((), (0.0, 1.0)),
    }

    kind: str = "src"
    rank: bool = False

    def _check_options(self) -> None:
        super()._check_options()
        check_choice("kind", self.kind, ("src", "pearson", "pcc"))
        check_flag("rank", self.rank)

    def _raw_output_remedy(self) -> str | None:
        return None if self.rank else "rank=True"

    _raw_input_remedy = _raw_output_remedy

    def _matrices(self, sample: Sample) -> tuple[Array, Array]:
        """Of two levels, the one that was declared second is the higher."""
        X, y = super()._matrices(sample)
        X[:, [j for j, column in sample.table.recoded.items() if column.is_reversed]] *= -1
        y[:, list(sample.outputs.reversed_classes)] *= -1
        return X, y

    def _columns(self, matrix: Array, sampling: Sampling) -> Columns:
        return Columns.of(matrix, sampling.weights, self.rank)

    def _regression(self, X: Array, y: Array, sampling: Sampling) -> tuple[LeastSquares, Columns]:
        columns = self._columns(X, sampling)
        n_varying = np.count_nonzero(columns.varying)
        if len(X) < n_varying + 2:
            raise TooFewRowsError(
                f"A regression on {n_varying} columns needs at least {n_varying + 2} samples, and "
                f'there are {len(X)}. Use kind="pearson", or a one-input measure such as Delta.'
            )
        return LeastSquares(columns.values, self._columns(y, sampling).values, sampling), columns

    def _complete(self, X: Array, y: Array, sampling: Sampling) -> tuple[Array, Array, Sampling]:
        if self.kind != "pearson":
            return super()._complete(X, y, sampling)
        rows = np.flatnonzero(~np.isnan(y).any(axis=1))
        return (X, y, sampling) if len(rows) == len(y) else (X[rows], y[rows], sampling.take(rows))

    def _correlations(self, X: Array, y: Array, sampling: Sampling) -> Array:
        """Each on the rows that its own column has."""
        omits = np.isnan(X).any(axis=0) & (self.nan_policy != "keep")
        result = np.zeros((X.shape[1], y.shape[1]))
        sets = list(np.flatnonzero(omits)[:, None])
        if not omits.all():
            sets.append(np.flatnonzero(~omits))
        for chosen in sets:
            x, own_y, own = super()._complete(X[:, chosen], y, sampling)
            columns, outputs = self._columns(x, own), self._columns(own_y, own).values
            products = weighted_rows(columns.values, own).T @ weighted_rows(outputs, own)
            result[chosen] = _by_input(products / len(x), columns)
        return result.T.clip(-1, 1)

    def _sampled_indices(self, X: Array, y: Array, sampling: Sampling) -> dict[str, Array]:
        if self.kind == "pearson":
            signed = self._correlations(X, y, sampling)
            try:
                r2 = self._regression(*super()._complete(X, y, sampling))[0].r2
            except TooFewRowsError:
                r2 = np.full(y.shape[1], np.nan)
        else:
            fit, columns = self._regression(X, y, sampling)
            if self.kind == "src":
                signed = _by_input(fit.coefficients, columns).T
            else:
                signed = partial_correlations(fit, columns).T
            r2 = fit.r2
        return {"importances": np.abs(signed), "coefficients": signed, "r2": r2}

    def _statistics(self, X: Array, y: Array) -> Array:
        if self.kind == "pearson":
            return np.abs(self._correlations(X, y, Sampling()))
        # A coefficient's noise shrinks as the other columns explain y; a partial correlation's
        # does not, so shuffling y gives its null law.
        return np.abs(partial_correlations(*self._regression(X, y, Sampling())).T)

    def _contrasts(self, X: Array, y: Array, sampling: Sampling) -> Iterator[Contrast]:
        if self.kind != "pearson":
            fit, columns = self._regression(X, y, sampling)
            yield from (Contrast(fit, np.flatnonzero(own)) for _, own in columns.by_input())
            return
        for column in X.T:
            x, own_y, own = super()._complete(column[:, None], y, sampling)
            design = self._columns(x, own).values
            fit = LeastSquares(design, self._columns(own_y, own).values, own)
            yield Contrast(fit, np.arange(design.shape[1]))

    def _sampled_test(
        self,
        X: Array,
        y: Array,
        sampling: Sampling,
        importances: Array,
        test: MonteCarloTest,
        rng: np.random.Generator,
    ) -> Array:
        each = zip(self._contrasts(X, y, sampling), importances, strict=True)
        return np.transpose(
            [
                wild_bootstrap_test([own], partial(_chance_importance, value), test, rng)
                for own, value in each
            ]
        )

    def _diagnose(
        self, X: Array, estimates: Estimates, outputs: Outputs, sampling: Sampling
    ) -> Estimates:
        is_loose = (estimates.indices["r2"] < _TRUSTED_R2) & (estimates.deviations > 0)
        for j in np.flatnonzero(is_loose)[:_MOST_SEARCHED]:
            self._find_curves(X, outputs, j, sampling)
        if self.kind == "pearson" or is_ignored("collinear"):
            return estimates
        is_collinear = self._collinear_inputs(X, sampling)
        if not is_collinear.any():
            return estimates
        labels = self.feature_labels()[is_collinear]
        warn(
            "collinear",
            f"Columns {first_few(labels)} determine each other, so no rows can tell their effects "
            "apart. They share them as the shortest solution does, and their intervals span every "
            'value. Drop some, or use kind="pearson".',
            "widened",
            columns=labels,
        )
        # NaN leaves both ends open.
        margins = np.where(
            is_collinear, np.nan, np.zeros((2, *estimates.indices["importances"].shape))
        )
        return replace(estimates, margins={"importances": margins, "coefficients": margins})

    def _find_curves(self, X: Array, outputs: Outputs, number: int, sampling: Sampling) -> None:
        """A low R² alone may be noise, which leaves the ranking right."""
        y = outputs.variables[number].values[:, None]
        X, y, sampling = super()._complete(X, y, sampling)
        fit, columns = self._regression(X, y, sampling)
        residuals = self._columns(y, sampling).values - columns.values @ fit.coefficients
        rows = independent_rows(len(X), sampling)
        shares = residual_effects(X[rows], residuals[rows])[:, 0] * (1 - fit.r2[0])
        curved = self.feature_labels()[shares > MUCH_MISSED]
        if len(curved):
            warn(
                "poor_fit",
                f"A straight line misses an effect of {first_few(curved)} that holds "
                f"{shares.max():.0%} of the variance of {outputs.label(number)}. The coefficients "
                "tell only the trend: rank the inputs with CorrelationRatio or Delta.",
                columns=curved,
                outputs=outputs.names[[number]],
            )

    def _collinear_inputs(self, X: Array, sampling: Sampling) -> Array:
        fit, columns = self._regression(*self._complete(X, np.zeros((len(X), 1)), sampling))
        return np.bincount(columns.owners, ~fit.identified & columns.varying) > 0
