"""Regression coefficients and correlations."""

from typing import Any, ClassVar

import numpy as np

from ...core import (
    MAGNITUDE,
    SIGNED,
    Array,
    Estimates,
    Index,
    JointMeasure,
    Outputs,
    TooFewRowsError,
    Variable,
    check_choice,
    check_flag,
    fill_docstring,
    first_few,
    warn,
)
from ._least_squares import LeastSquares, standard_columns

# Below this R² a ranking by a linear model is commonly held to be unreliable.
_TRUSTED_R2 = 0.7
# This variance inflation makes a coefficient's error tenfold. A judgement: the usual rule of thumb,
# 10, would warn of inputs that a large sample still tells apart.
_LARGEST_INFLATION = 100


def _ranks(matrix: Array) -> Array:
    return np.array([Variable(np.ascontiguousarray(column)).midranks() for column in matrix.T]).T


def partial_correlations(fit: LeastSquares) -> Array:
    """Each column's correlation with y once the other columns are taken out of both."""
    own = fit.coefficients / np.sqrt(np.maximum(fit.inflations(), 1e-300))[:, None]
    # Where the fit is perfect, a column that it does not use would otherwise give 0 / 0.
    return own / np.sqrt(own**2 + np.maximum(1 - fit.r2, 1e-14))


@fill_docstring()
class LinearSensitivity(JointMeasure):
    """Sensitivity from a linear model of y, or of its ranks.

    It warns when the model explains under 70% of the variance, as the ranking may then mislead.
    Collinear columns share their effect, with a warning.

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
        The signed values, of which `importances_` is the magnitude.
    r2_ : float
        The share of the variance that the regression on all columns explains. NaN with
        `kind="pearson"` if there are too few rows for that regression.

    Examples
    --------
    >>> from sensest import LinearSensitivity, datasets
    >>> X, y = datasets.wing_weight().sample(4096, random_state=0)
    >>> linear = LinearSensitivity().fit(X, y)
    >>> linear.coefficients_[6:8].round(1), float(linear.r2_.round(2))
    (array([-0.4,  0.6]), 0.98)
    """

    _results: ClassVar = {
        "importances": MAGNITUDE,
        "coefficients": SIGNED,
        "r2": Index((), (0.0, 1.0)),
    }

    def __init__(
        self,
        *,
        kind: str = "src",
        rank: bool = False,
        categorical_features: Any = "from_dtype",
        target_type: str = "auto",
        max_features: float | None = None,
        threshold: float | None = None,
        nan_policy: str = "raise",
        multioutput: Any = "auto",
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.kind = kind
        self.rank = rank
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
        check_choice("kind", self.kind, ("src", "pearson", "pcc"))
        check_flag("rank", self.rank)

    def _raw_output_remedy(self) -> str | None:
        return None if self.rank else "rank=True"

    _raw_input_remedy = _raw_output_remedy

    def _standard(self, matrix: Array) -> Array:
        return standard_columns(_ranks(matrix) if self.rank else matrix)

    def _regression(self, X: Array, y: Array) -> LeastSquares:
        n_varying = np.count_nonzero(np.ptp(X, axis=0))
        if len(X) < n_varying + 2:
            raise TooFewRowsError(
                f"A regression on {n_varying} columns needs at least {n_varying + 2} samples, and "
                f'there are {len(X)}. Use kind="pearson", or a one-input measure such as Delta.'
            )
        return LeastSquares(self._standard(X), self._standard(y))

    def _complete(self, X: Array, y: Array) -> tuple[Array, Array]:
        if self.kind != "pearson":
            return super()._complete(X, y)
        present = ~np.isnan(y).any(axis=1)
        return (X, y) if present.all() else (X[present], y[present])

    def _correlations(self, X: Array, y: Array) -> Array:
        """Each on the rows that its own column has."""
        gaps = np.isnan(X).any(axis=0)
        result = np.zeros((y.shape[1], X.shape[1]))
        for columns in [np.flatnonzero(~gaps)] * (not gaps.all()) + list(
            np.flatnonzero(gaps)[:, None]
        ):
            x, own_y = super()._complete(X[:, columns], y)
            result[:, columns] = self._standard(own_y).T @ self._standard(x) / len(x)
        return result.clip(-1, 1)

    def _indices(self, X: Array, y: Array) -> dict[str, Array]:
        if self.kind == "pearson":
            signed = self._correlations(X, y)
            try:
                r2 = self._regression(*super()._complete(X, y)).r2
            except TooFewRowsError:
                r2 = np.full(y.shape[1], np.nan)
        else:
            fit = self._regression(X, y)
            signed = (fit.coefficients if self.kind == "src" else partial_correlations(fit)).T
            signed, r2 = signed * (np.ptp(X, axis=0) > 0), fit.r2
        return {"importances": np.abs(signed), "coefficients": signed, "r2": r2}

    def _statistics(self, X: Array, y: Array) -> Array:
        if self.kind == "pearson":
            return np.abs(self._correlations(X, y))
        # A coefficient's noise shrinks as the other columns explain y; a partial correlation's
        # does not, so shuffling y gives its null law.
        return np.abs(partial_correlations(self._regression(X, y)).T) * (np.ptp(X, axis=0) > 0)

    def _diagnose(self, X: Array, estimates: Estimates, outputs: Outputs) -> None:
        r2 = estimates.indices["r2"]
        if len(poor := np.flatnonzero((r2 < _TRUSTED_R2) & (estimates.deviations > 0))):
            warn(
                f"A linear model explains only R² = {r2[poor[0]]:.2f} of "
                f"{outputs.label(poor[0])}, so its ranking may mislead. Try "
                f"{'' if self.rank else 'rank=True, or '}Delta."
            )
        if self.kind != "pearson":
            X, y = self._complete(X, np.zeros((len(X), 1)))
            fit = self._regression(X, y)
            tangled = (~fit.identified | (fit.inflations() > _LARGEST_INFLATION)) & (
                np.ptp(X, axis=0) > 0
            )
            if tangled.any():
                warn(
                    f"Columns {first_few(self._feature_labels()[tangled])} are collinear, so the "
                    'data cannot tell their effects apart. Drop some, or use kind="pearson".'
                )
