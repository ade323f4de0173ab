"""The Nataf model as a scikit-learn transformer, and the reading of `distributions`."""

from copy import copy, deepcopy
from dataclasses import replace
from typing import Any, Self

from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ..core import (
    Array,
    InheritsOptions,
    Sampling,
    Seed,
    Stored,
    Table,
    as_frame,
    bad_option,
    build_frame,
    check_choice,
    check_flag,
    check_inputs_finite,
    check_integer,
    check_memory,
    check_same_columns,
    default_names,
    read_table,
    refuse_chosen_runs,
    row_index,
)
from ._correlation import CORRELATION_TYPES, read_correlation, to_normal_correlation
from ._joint import Joint, read_marginals
from ._learning import learn_copula, learn_marginals
from ._samplers import sampler_generator, unit_points


class Nataf(InheritsOptions, Stored, OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Dependent inputs with any marginals, whose normal scores are jointly normal.

    Pass it as the `distributions` of a model-based measure, or put it before `PolynomialSobol`
    in a pipeline. What is not given is learned in `fit`. As `distributions` and in `sample`, a
    parameter that was set after `fit` takes effect, and the rest stays as it was learned.

    Parameters
    ----------
    marginals : list or dict, optional
        A frozen scipy distribution or a `Categorical` for each input. A learned marginal stays
        within the training range, and a value beyond it gets the score of the nearest end.
    correlation : array of shape (n_features, n_features) or dict, optional
        A dict names pairs, as in ``{("load", "span"): 0.5}``, and leaves the others at 0.
        With neither a correlation nor data, the inputs are independent.
    correlation_type : {"pearson", "spearman", "normal"}, default="pearson"
        What `correlation` measures: the inputs, their ranks, or their normal scores.
    whiten : bool, default=False
        Make `transform` give independent scores, named "nataf0", "nataf1", ... Each is what the
        earlier columns leave unexplained, so they no longer stand for the inputs.

    Attributes
    ----------
    normal_correlation_ : ndarray of shape (n_features, n_features)
        The correlation of the normal scores. A learned one is shrunk towards 0 when there are
        at most twice as many rows as columns.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        If X or `marginals` has names.

    See Also
    --------
    Categorical : The marginal of an input with unordered values.
    Sobol, ShapleyEffects : The measures that take dependent inputs.

    Notes
    -----
    An input with the distribution function F has the normal score ``Z = Phi^-1(F(X))``, and the
    scores are jointly normal. If a_d and b_d are the Hermite coefficients of two standardised
    inputs, as functions of their scores, then scores with the correlation r give them the Pearson
    correlation ``sum(a_d * b_d * r**d)``. `fit` solves that for r by bisection.

    References
    ----------
    Liu and Der Kiureghian (1986). Multivariate distribution models with prescribed marginals and
    covariances. Probabilistic Engineering Mechanics 1(2), 105-112.

    Most (2012). Variance-based sensitivity analysis in the presence of correlated input variables.
    5th International Conference on Reliable Engineering Computing.

    Examples
    --------
    >>> from scipy import stats
    >>> from sensest import Nataf
    >>> nataf = Nataf([stats.uniform(), stats.uniform()], [[1, 0.5], [0.5, 1]]).fit()
    >>> float(nataf.normal_correlation_[0, 1].round(4))
    0.5176
    >>> nataf.sample(1024, random_state=0).shape
    (1024, 2)
    """

    def __init__(
        self,
        marginals: Any = None,
        correlation: Any = None,
        *,
        correlation_type: str = "pearson",
        whiten: bool = False,
    ) -> None:
        self.marginals = marginals
        self.correlation = correlation
        self.correlation_type = correlation_type
        self.whiten = whiten

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "joint_")

    def _to_learn(self) -> set[str]:
        return {name for name in ("marginals", "correlation") if getattr(self, name) is None}

    def _given(self, marginals: Joint, names: Array | None, n_columns: int) -> Joint:
        """These marginals with the given correlation, if any, in the order of so many columns."""
        check_choice("correlation_type", self.correlation_type, CORRELATION_TYPES)
        check_flag("whiten", self.whiten)
        joint = marginals if marginals.names is not None else marginals.aligned(names, n_columns)
        if self.correlation is not None:
            given = read_correlation(self.correlation, joint.labels)
            normal = to_normal_correlation(
                given, joint.marginals, joint.labels, self.correlation_type
            )
            joint = replace(joint, correlation=normal)
        return joint.aligned(names, n_columns)

    def _build(
        self,
        table: Table | None,
        sampling: Sampling,
        *,
        drop_noise: bool = False,
        keep_missing: bool = False,
    ) -> Joint:
        if table is not None and self._to_learn():
            refuse_chosen_runs(table)
        if self.marginals is not None:
            joint = read_marginals(self.marginals, "marginals")
        elif table is not None:
            joint = Joint(learn_marginals(table, sampling), table.names)
        else:
            raise ValueError("Nataf has no marginals. Give them, or pass X to learn them from.")
        if table is None:
            return self._given(joint, None, len(joint))
        joint = self._given(joint, table.names, table.n_columns)
        if keep_missing:
            joint = joint.with_missing_of(table, sampling)
        if self.correlation is not None:
            return joint
        X = joint.encode(table)
        joint.check_support(X)
        return learn_copula(joint, X, sampling, drop_noise=drop_noise)

    def _current(self, table: Table | None, sampling: Sampling, keep_missing: bool) -> Joint:
        """The distribution for the parameters as they are now. A fit supplies what it learned."""
        if not hasattr(self, "joint_") or not self._learned >= self._to_learn():
            return self._build(table, sampling, drop_noise=True, keep_missing=keep_missing)
        fitted = self.joint_
        joint = replace(fitted, correlation=None)
        if self.marginals is not None:
            joint = read_marginals(self.marginals, "marginals")
        joint = self._given(joint, fitted.names, len(fitted))
        return replace(joint, correlation=fitted.correlation) if self.correlation is None else joint

    def fit(self, X: Any = None, y: Any = None) -> Self:
        """Learn what was not given, and convert the correlation to that of the normal scores.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features), optional
            Missing values are left out. Text, boolean and categorical columns are categories.
            Dates and durations count as numbers, unless `marginals` are given.
        y : ignored

        Returns
        -------
        self
        """
        for name in ("joint_", "normal_correlation_", "n_features_in_", "feature_names_in_"):
            self.__dict__.pop(name, None)
        table = None if X is None else _finite_table(X, takes_dates=self.marginals is None)
        joint = self._build(table, Sampling())
        if table is not None:
            for j, column in table.recoded.items():
                if column.time_type is not None:
                    joint.marginals[j].time_type = column.time_type
        self._fitted_to_frame = joint.names is not None and _frame_library(X) is not None
        self.n_features_in_ = len(joint)
        if joint.names is not None:
            self.feature_names_in_ = joint.names
        self.normal_correlation_ = joint.normal_correlation
        self._learned, self.joint_ = self._to_learn(), joint
        return self

    def _read(self, X: Any, names: Array | None) -> Table:
        has_dates = any(marginal.time_type is not None for marginal in self.joint_.marginals)
        table = _finite_table(X, takes_dates=has_dates)
        check_same_columns(table, names, self.n_features_in_, "Nataf")
        return table

    def transform(self, X: Any) -> Any:
        """Map inputs to standard normal scores, column for column.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)

        Returns
        -------
        ndarray or data frame of shape (n_samples, n_features)
            A pandas or polars frame stays one, so that the next step of a pipeline has the names.
            A discrete value gets the score of its middle quantile. NaN stays NaN.
        """
        check_is_fitted(self)
        values = self.joint_.encode(self._read(X, self.joint_.names))
        self.joint_.check_support(values)
        scores = self.joint_.to_normal(values)
        scores = self.joint_.whiten(scores) if self.whiten else scores
        library = _frame_library(X)
        if not self._fitted_to_frame or library is None:
            return scores
        columns = dict(zip(self.get_feature_names_out(), scores.T, strict=True))
        named = build_frame(columns, library)
        return named if row_index(X) is None else named.set_axis(row_index(X))

    def inverse_transform(self, X: Any) -> Array:
        """Map normal scores back to inputs.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples, n_features)
            Of floats, or of objects if any input is text or a date.
        """
        check_is_fitted(self)
        named = self.whiten or self.joint_.names is not None
        scores = self._read(X, self.get_feature_names_out() if named else None).to_matrix()
        if self.whiten:
            scores = self.joint_.correlate(scores)
        return self.joint_.decode(self.joint_.from_normal(scores))

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the columns that `transform` gives.

        Parameters
        ----------
        input_features : array-like of str, optional

        Returns
        -------
        ndarray of str
        """
        names = super().get_feature_names_out(input_features)
        return default_names(len(names), "nataf") if self.whiten else names

    def sample(self, n: int, sampler: str = "sobol", random_state: Seed = None) -> Array:
        """Draw inputs. With given marginals this needs no `fit`.

        Parameters
        ----------
        n : int
        sampler : {"sobol", "halton", "lhs", "random"}, default="sobol"
        random_state : None, int, RandomState or Generator

        Returns
        -------
        ndarray of shape (n, n_features)
            Of floats, or of objects if any input is text or a date.
        """
        check_integer("n", n, 1)
        if self.marginals is None:
            check_is_fitted(self)
        joint = read_distributions(self)
        check_memory(16 * int(n) * len(joint), f"A sample of n={n:,} rows", "Lower n.")
        draw = unit_points(n, len(joint), sampler, sampler_generator(random_state, sampler))
        return joint.decode(joint.from_unit(draw(n)))


def _frame_library(X: Any) -> str | None:
    frame = as_frame(X)
    library = None if frame is None else frame.implementation.value
    return library if library in ("pandas", "polars") else None


def _finite_table(X: Any, *, takes_dates: bool) -> Table:
    table = read_table(X, takes_dates=takes_dates)
    check_inputs_finite(table, "omit")
    return table


def is_learned(distributions: Any) -> bool:
    """Whether a `distributions` option leaves everything to be learned from X."""
    return distributions is None or isinstance(distributions, str)


def read_distributions(
    distributions: Any,
    table: Table | None = None,
    sampling: Sampling | None = None,
    *,
    keep_missing: bool = False,
) -> Joint:
    """What a `distributions` option stands for, with the missing parts learned from `table`.

    A learned correlation that the sample cannot tell from 0 is 0: independent inputs then keep
    the cheaper design, and an unused one scores exactly 0.
    """
    sampling = sampling or Sampling()
    if isinstance(distributions, FrozenEstimator):
        distributions = distributions.estimator
    if is_learned(distributions):
        if distributions not in (None, "independent"):
            allowed = 'a list or dict of frozen scipy distributions, a Nataf, "independent" or None'
            raise bad_option("distributions", distributions, allowed)
        if table is None:
            raise ValueError(
                "The inputs' distribution is unknown. Give distributions, such as a list of "
                "frozen scipy distributions, or pass a sample X to learn it from."
            )
        if distributions is not None:
            distributions = Joint(learn_marginals(table, sampling), table.names)
        else:
            distributions = Nataf()
    if isinstance(distributions, Joint):
        joint = distributions
    elif not isinstance(distributions, Nataf):
        joint = read_marginals(distributions, "distributions")
    else:
        joint = distributions._current(table, sampling, keep_missing)
    if table is None:
        return joint
    joint = joint.aligned(table.names, table.n_columns)
    return joint.with_missing_of(table, sampling) if keep_missing else joint


class HasDistributions:
    """For an estimator with `distributions`. A plain clone would lose the fit of a `Nataf`."""

    distributions: Any

    def __sklearn_clone__(self) -> Self:
        bare = copy(self)
        bare.distributions = None
        twin = super(HasDistributions, bare).__sklearn_clone__()  # type: ignore[misc]
        twin.distributions = deepcopy(self.distributions)
        return twin
