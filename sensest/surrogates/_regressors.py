"""The regressors that `model="auto"` chooses between."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ..core import (
    Array,
    InheritsOptions,
    Stored,
    as_container,
    bad_values,
    check_choice,
    check_inputs_finite,
    check_same_columns,
    fitted_attributes,
    read_any_table,
    read_sample,
    read_table,
)
from ..distributions import HasDistributions, read_distributions
from ._chaos import Chaos
from ._choice import Fitted, Separate, choose_surrogate
from ._process import Process
from ._runs import TrainingRuns, explained_shares
from ._trees import Trees

_REMEDY = "Fill them in, or drop those rows."


def _is_flat(y: Any) -> bool:
    """Whether y came with one axis, as predictions then should."""
    return not isinstance(y, Mapping) and len(getattr(as_container(y, "y"), "shape", [0])) == 1


class _Regressor(InheritsOptions, Stored, RegressorMixin, BaseEstimator):
    """Reads X as it was read for `fit`, and predicts from the encoded matrix."""

    _fitted: Fitted

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "n_features_in_")

    def _adopt(self, fitted: Fitted, runs: TrainingRuns, flat: bool) -> Self:
        self._fitted, self._joint, self._flat = fitted, runs.joint, flat
        self._has_dates = False
        if runs.joint.names is not None:
            self.feature_names_in_ = runs.joint.names
        self.n_features_in_ = len(runs.joint)
        return self

    def _read(self, X: Any, y: Any, distributions: Any) -> tuple[TrainingRuns, bool]:
        for name in fitted_attributes(self):
            delattr(self, name)
        sample = read_sample(X, y, target_type="numeric")
        check_inputs_finite(sample.table, "raise", _REMEDY)
        Y = sample.outputs.to_matrix()
        bad = ~np.isfinite(Y)
        if bad.any():
            raise bad_values("y", "NaN or inf", int(bad.sum()), bad.sum(axis=1) > 0, _REMEDY)
        given = "independent" if distributions is None else distributions
        joint = read_distributions(given, sample.table)
        return TrainingRuns.of(joint, sample), _is_flat(y)

    def _encoded(self, X: Any) -> Array:
        check_is_fitted(self)
        table = read_any_table(X) if self._has_dates else read_table(X, takes_dates=True)
        check_same_columns(table, self._joint.names, self.n_features_in_, type(self).__name__)
        whole = [j for j, m in enumerate(self._joint.marginals) if m.missing_value is None]
        if whole:
            check_inputs_finite(table.part(whole), "raise", _REMEDY)
        return self._joint.encode(table, unknown_as_missing=True)

    def _shaped(self, values: Array) -> Array:
        return values[:, 0] if self._flat else values

    def predict(self, X: Any) -> Array:
        """The mean of y at these rows."""
        encoded = self._encoded(X)
        return self._shaped(self._fitted.predict(encoded))


class GradientBoosting(_Regressor):
    """Boosted trees for each output, as `model="auto"` trains them. It takes text columns.

    There, the trees may start from a `PolynomialChaos` and fit what it leaves, or be averaged
    with one.

    See Also
    --------
    PolynomialChaos : Learns more from few runs of a smooth model.
    sklearn.ensemble.HistGradientBoostingRegressor : What is fitted to each output.

    Examples
    --------
    >>> import numpy as np
    >>> from sensest.surrogates import GradientBoosting
    >>> X = np.random.default_rng(0).random((500, 2))
    >>> GradientBoosting().fit(X, 1.0 * (X[:, 0] > 0.5)).predict([[0.9, 0.1]]).round(2)
    array([1.])
    """

    def fit(self, X: Any, y: Any) -> Self:
        """Train the trees."""
        runs, flat = self._read(X, y, None)
        return self._adopt(Trees.fit(runs), runs, flat)


class GaussianProcess(_Regressor):
    """A Gaussian process for each output, which keeps to a floor or a ceiling, or to two values.

    It learns from up to 1,000 rows. An extreme value that 3% of the rows have, and at least three,
    is taken for a bound that a smooth latent function has passed.

    See Also
    --------
    PolynomialChaos : Learns more from few runs of a smooth model.

    Notes
    -----
    The covariance is Matérn's of order 5/2, with a length for each input, plus a quadratic trend
    and noise. Runs at a bound enter by expectation propagation.

    References
    ----------
    C. E. Rasmussen and C. K. I. Williams (2006), Gaussian Processes for Machine Learning, MIT
    Press.

    Examples
    --------
    >>> import numpy as np
    >>> from sensest.surrogates import GaussianProcess
    >>> X = np.random.default_rng(0).random((50, 2))
    >>> model = GaussianProcess().fit(X, np.maximum(X.sum(axis=1) - 1, 0))
    >>> model.predict([[0.4, 0.5], [0.6, 0.5]]).round(2)
    array([0. , 0.1])
    """

    def fit(self, X: Any, y: Any) -> Self:
        """Learn the covariance, and condition on the rows."""
        runs, flat = self._read(X, y, None)
        members = [[j] for j in range(runs.Y.shape[1])]
        parts = [Process.fit(runs.complete(own)) for own in members]
        return self._adopt(Separate(parts, members), runs, flat)


class SeparateSurrogates(_Regressor):
    """For each output, the surrogate that predicts it best.

    `model="auto"` gives one where the outputs lack different rows, or only some suit a process.

    See Also
    --------
    PolynomialChaos, GradientBoosting, GaussianProcess : The candidates.

    Examples
    --------
    >>> import numpy as np
    >>> from sensest.surrogates import SeparateSurrogates
    >>> X = np.random.default_rng(0).random((200, 2))
    >>> Y = np.c_[X[:, 0] > 0.5, 2 * X[:, 1]]
    >>> SeparateSurrogates().fit(X, Y).predict([[0.9, 0.2]]).round(1)
    array([[1. , 0.4]])
    """

    def fit(self, X: Any, y: Any) -> Self:
        """Choose and train each output's surrogate."""
        runs, flat = self._read(X, y, None)
        members = [[j] for j in range(runs.Y.shape[1])]
        parts = [choose_surrogate(runs.complete(own))[0] for own in members]
        return self._adopt(Separate(parts, members), runs, flat)


class PolynomialChaos(HasDistributions, _Regressor):
    """A Bayesian polynomial chaos: a regressor that learns much from few runs of a smooth model.

    It learns from the runs how fast the terms of each input fall off with their degree, so there
    is no degree to choose. Of many inputs, it first finds those that matter.

    Parameters
    ----------
    distributions : list, dict or Nataf, optional
        The inputs' marginals, under which the terms are orthonormal. By default they are learned
        from X. Text, boolean and categorical columns are categories.
    output_scale : {"auto", "raw", "log"}, default="auto"
        Whether the polynomial is of y or of `log(abs(y))`. "auto" takes the more likely, if y keeps
        one sign. Predictions are always of y.

    Attributes
    ----------
    terms_ : ndarray of shape (n_terms, n_features)
        Each term's degree in each input; for a category, the number of its contrast. The first
        term is the constant.
    coefficients_ : ndarray of shape (n_terms,) or (n_outputs, n_terms)
        In the units of y, or of its logarithm. But for the first, their squares sum to the
        polynomial's variance under independent inputs.
    output_scale_ : str, or ndarray of shape (n_outputs,)
        "raw" or "log".
    loo_score_ : float
        R² for y if each row were left out in turn, averaged over the outputs. The prior has seen
        every row, so with few noisy rows it is higher than on new ones.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)

    See Also
    --------
    Sobol : Takes its indices from this regressor, where it fits a table best.
    PolynomialSobol : Least squares on all terms up to one degree, for correlated inputs.

    Notes
    -----
    The output is ``sum_t c_t prod_j P_j,d(x_j)`` plus normal noise, where ``P_j,d`` is the
    polynomial of degree ``d`` that is orthonormal under the marginal of input ``j``, and each term
    ``t`` has its own degrees. The coefficient ``c_t`` is normal with mean 0 and the variance
    ``s prod_j w_j,d``, where ``log w_j,d`` falls about linearly with ``d``. The marginal likelihood
    chooses ``s``, ``w`` and the noise, and `coefficients_` is the mean of the posterior.

    References
    ----------
    B. Sudret (2008), Global sensitivity analysis using polynomial chaos expansions, Reliability
    Engineering & System Safety 93(7), 964-979.

    D. J. C. MacKay (1992), Bayesian interpolation, Neural Computation 4(3), 415-447.

    Examples
    --------
    >>> from sensest import PolynomialChaos, datasets
    >>> problem = datasets.ishigami()
    >>> model = PolynomialChaos(problem.marginals).fit(*problem.sample(100, random_state=0))
    >>> round(model.score(*problem.sample(1000, random_state=1)), 3)
    1.0
    >>> model.terms_[abs(model.coefficients_).argsort()[-2]]  # the largest after the constant
    array([0, 4, 0, 0])
    """

    _fitted: Chaos

    def __init__(self, distributions: Any = None, *, output_scale: str = "auto") -> None:
        self.distributions = distributions
        self.output_scale = output_scale

    def fit(self, X: Any, y: Any) -> Self:
        """Learn the prior, and then the coefficients.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)

        Returns
        -------
        self
        """
        runs, flat = self._read(X, y, self.distributions)
        check_choice("output_scale", self.output_scale, ("auto", "raw", "log"))
        return self._adopt(Chaos.fit(runs, self.output_scale), runs, flat)

    def _adopt(self, fitted: Any, runs: TrainingRuns, flat: bool) -> Self:
        orders = [fit.basis.orders(fit.posterior.terms) for fit in fitted.fits]
        constant = np.zeros((1, len(runs.joint)), dtype=np.int8)
        terms, places = np.unique(np.vstack([*orders, constant]), axis=0, return_inverse=True)
        coefficients = np.zeros((runs.Y.shape[1], len(terms)))
        coefficients[:, 0], scales = runs.Y[0], np.full(len(coefficients), "raw")
        for fit, outputs in zip(fitted.fits, fitted.members, strict=True):
            own = fit.posterior.coefficients * fit.scale.deviations
            own[0] += fit.scale.centres
            its_places, places = np.split(places.ravel(), [len(own)])
            coefficients[np.ix_(outputs, its_places)] = own.T
            scales[outputs] = "log" if fit.scale.is_log else "raw"
        self.terms_ = terms.astype(int)
        self.coefficients_ = coefficients[0] if flat else coefficients
        self.output_scale_ = str(scales[0]) if flat else scales
        self.loo_score_ = float(explained_shares(*fitted.left_out(runs)).mean())
        return super()._adopt(fitted, runs, flat)

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The mean of y at these rows.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            A category that `fit` did not see counts as an average one.
        return_std : bool, default=False
            Also give the standard deviation of a new run about that mean, noise included.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_outputs), or two of them
        """
        encoded = self._encoded(X)
        means = self._shaped(self._fitted.predict(encoded))
        return (means, self._shaped(self._fitted.deviations(encoded))) if return_std else means
