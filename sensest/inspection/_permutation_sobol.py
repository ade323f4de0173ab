"""Sobol' indices of a model on real rows, by swapping values between them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from scipy import stats
from sklearn.utils import Tags, get_tags

from ..core import (
    MAGNITUDE,
    SHARE,
    SIGNED,
    Array,
    Capabilities,
    Estimates,
    Measure,
    Resamples,
    ResamplingPlan,
    Sampling,
    Seed,
    Workers,
    as_container,
    as_generator,
    check_choice,
    check_draws,
    check_inputs_finite,
    check_integer,
    check_memory,
    collect_warnings,
    count_rows,
    count_table_rows,
    fill_docstring,
    has_options,
    read_any_table,
    read_feature_groups,
    records_findings,
    refuse_chosen_runs,
    rows_with_weight,
    some_rows,
    take_pair,
    take_rows,
)
from ..designs import Inputs
from ..distributions import read_distributions
from ..execution import (
    RESPONSE_METHODS,
    RefusesFittedModel,
    check_model,
    is_automatic,
    is_estimator,
    needs_training,
)
from ..model_based import EstimatorModel, SurrogateModel
from ..surrogates import (
    RunTable,
    Training,
    as_grouped_by_user,
    with_missed,
    with_refits,
)
from ..variance import (
    ModelSource,
    RegressionSource,
    Share,
    SubsetRegressions,
    draw_shares,
    estimates_of_shares,
)
from ._loss import LossIncrease, check_scoring, given_trial, held_out_trials, labelled_rows
from ._probe import Probe, as_function
from ._swapping import Swapper

# By default so many rows are predicted for each column, in no fewer and no more repeats than these.
_SWAPPED_ROWS, _REPEATS = 40_000, (4, 32)
# Two halves, each with a pair of rows.
_FEWEST_ROWS = 4
# Refits need only show how the indices move, and share their swaps.
_REFIT_REPEATS = 2
# What is held for each swapped row and output.
_SWAP_BYTES = 100


@dataclass(kw_only=True)
class SwapSource(ModelSource):
    """A model's runs on real rows and on swaps between them, with the indices that they gave."""

    kind = "swaps"
    is_dependent = True

    swapper: Swapper
    factors: Mapping[str, list[int]]
    shares: Mapping[str, Share]
    loss: LossIncrease | None = None

    @property
    def unexplained(self) -> Array:
        return self.model.unexplained()

    def regress_rows(self) -> SubsetRegressions:
        return self.swapper.regressions

    def for_question(self, question: Any) -> RegressionSource:
        """The regressions of the model's predictions, which need no further call of it."""
        probe = self.swapper.probe
        # Regressions draw from no law, so this one only counts and names the columns.
        joint = read_distributions([stats.uniform()] * probe.table.n_columns)
        return RegressionSource(
            inputs=Inputs(replace(joint, names=probe.table.names), self.factors),
            missed=1 - self.swapper.regressions.explained,
            regressions=replace(self.swapper.regressions, deviations=probe.scale.deviations),
            names=probe.output_names,
        )

    def replicate(self, resamples: Resamples, workers: Workers) -> Estimates:
        probe, seed = self.swapper.probe, self.swapper.seed
        variances = Share(np.ones(1), self.swapper.variance_influences)
        replicates = draw_shares(self.shares, variances, probe.scale.deviations, resamples.seeds)
        if self.model is not None:
            like = Swapper(probe, _REFIT_REPEATS, seed)
            like.prepare()
            centre = _estimates_like(like, self.factors, probe.model)
            refit = partial(_estimates_with_retrained, like, self.factors, self.model)
            training = self.model.training
            replicates = with_refits(replicates, centre, refit, training, resamples, workers)
        return replicates if self.loss is None else self.loss.added_to(replicates, resamples.seeds)


def _estimates_like(
    like: Swapper, factors: Mapping[str, list[int]], function: Callable[[Any], Any]
) -> Estimates:
    """Another model's indices, from the same swaps."""
    probe = Probe.of(function, like.probe.X, like.probe.sampling, like.probe.table)
    with collect_warnings():  # The fit has said it all.
        shares = Swapper(probe, like.n_repeats, like.seed, like).indices(factors, Workers(1))
    return estimates_of_shares(shares, probe.scale.deviations)


def _estimates_with_retrained(
    like: Swapper, factors: Mapping[str, list[int]], model: Any, training: Training
) -> Estimates:
    return _estimates_like(like, factors, model.retrained(training).function)


@fill_docstring()
@has_options
class PermutationSobol(RefusesFittedModel, Measure):
    """What a model reads, and what nothing else can replace, on the real rows of X.

    It learns no distribution, and only swaps values between rows. So columns may depend on each
    other in any way and have any dtype, with missing values and dates. All indices are shares of
    the variance of the model's predictions.

    Parameters
    ----------
    model : "auto", callable, estimator or FrozenEstimator, default="auto"
        A function gets rows in the kind of container that X is. An estimator is cloned and trained
        on X and y; a frozen one is used as it is. "auto" chooses a surrogate as `Sobol` does.
    feature_groups : dict of {name: [columns]} or "auto", optional
        Columns that are swapped together. "auto" clusters those that depend on each other.
    scoring : str or callable, optional
        Any of scikit-learn's, for `loss_increase_`. It needs y. If it scores classes, a function
        must give the chance of each in sorted order, or of the second of two.
    n_repeats : int, optional
        Swaps for each column. By default from 32 for 1,250 rows or fewer, down to 4 for 10,000.
    response_method : {"auto", "predict_proba", "decision_function", "predict"}
        "auto" takes the first of these that a classifier has.
    max_samples : int or None, default=10000
        Of more rows, so many are drawn. A model is trained on all.
    random_state : None, int, RandomState or Generator
    max_features : int or float, optional
    threshold : float, optional
        These two limit what `transform` keeps, by rank and by importance.
    nan_policy : {"keep", "omit", "raise"}, default="keep"
        The model gets the missing values in X, or their rows are left out, or they are refused.
    multioutput : "auto", "uniform_average", "variance_weighted" or array, default="auto"
    n_jobs : int, optional
        Columns are swapped in parallel. Results do not depend on it.
    verbose : int, default=0

    Attributes
    ----------
    reliance_ : ndarray of shape (n_features,)
        Half the mean squared change when the column is shuffled, and `importances_`. It can pass 1
        if the model is wild on combinations that X does not have.
    total_order_ : ndarray of shape (n_features,)
        The share that the other columns cannot replace, by regression on them. For a column that
        is independent of them it is the reliance.
    first_order_ : ndarray of shape (n_features,)
        What the column alone explains, with all that it tells about the others.
    loss_increase_ : ndarray of shape (n_features,)
        With `scoring`, how far the score falls when the column is shuffled, in the score's units.
        A model that is trained here is scored on rows that it did not see.
    feature_groups_ : dict of {name: [column numbers]}
        The groups that were given or found.
    model_ : estimator
    model_score_ : float
        If it was trained here, its R² or accuracy on held-out rows.
    {common_attributes}

    See Also
    --------
    inspect_model : A report with these indices, Shapley effects and curves.
    Sobol : The indices of a model under a distribution of its inputs.

    Notes
    -----
    The reliance is ``E (f(x) - f(x'))^2 / (2 Var f)``, where x' is x with the column taken from
    another row. For independent columns that is Jansen's estimator of the total Sobol' index.

    References
    ----------
    Breiman, L. (2001). Random forests. Machine Learning 45, 5-32.

    Fisher, A., Rudin, C. and Dominici, F. (2019). All models are wrong, but many are useful.
    Journal of Machine Learning Research 20(177), 1-81.

    Examples
    --------
    The model reads the first column, for which the second could stand in:

    >>> import numpy as np
    >>> from sensest import PermutationSobol
    >>> X = np.random.default_rng(0).normal(size=(2000, 2))[:, [0, 0, 1]]
    >>> measure = PermutationSobol(lambda X: X[:, 0] + X[:, 2], random_state=0).fit(X)
    >>> measure.reliance_.round(1), measure.total_order_.round(1)
    (array([0.5, 0. , 0.5]), array([0. , 0. , 0.5]))
    """

    capabilities: ClassVar = Capabilities(resamplable=True)
    _variance_based = True
    _nan_policies: ClassVar = ("keep", "omit", "raise")
    _results: ClassVar = {
        **dict.fromkeys(["importances", "reliance"], MAGNITUDE),
        **dict.fromkeys(["total_order", "first_order"], SHARE),
        "loss_increase": SIGNED,
    }

    model: Any = field(default="auto", kw_only=False)
    feature_groups: Any = None
    scoring: Any = None
    n_repeats: int | None = None
    response_method: str = "auto"
    max_samples: int | None = 10000
    random_state: Seed = None
    nan_policy: str = "keep"

    @property
    def source(self) -> SwapSource:
        """Where the fitted indices come from.

        :meta private:
        """
        return self._source

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        trains = is_automatic(self.model) or needs_training(self.model)
        tags.target_tags.required = trains or self.scoring is not None
        if needs_training(self.model) and self.nan_policy == "keep":
            tags.input_tags.allow_nan = get_tags(self.model).input_tags.allow_nan
        return tags

    def _check_options(self) -> None:
        super()._check_options()
        check_scoring(self.scoring)
        check_draws("n_repeats", self.n_repeats, 1, also=[None])
        check_integer("max_samples", self.max_samples, _FEWEST_ROWS, also=[None])
        check_choice("response_method", self.response_method, RESPONSE_METHODS)
        if isinstance(self.model, str):
            check_choice("model", self.model, ("auto",))
        check_model(self.model, self.response_method, takes_tables=True)

    @records_findings
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None) -> Self:
        """Train the model if need be, and swap each column.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_outputs), optional
            Only for `scoring`, and for a model that is to be trained.
        sample_weight : array-like of shape (n_samples,), optional
            Probability weights.
        groups : array-like of shape (n_samples,), optional
            Rows with one label are not independent, which the intervals allow for.

        Returns
        -------
        self
        """
        self._start_fit()
        self._refuse_fitted_model()
        rng = as_generator(self.random_state)
        X, y, sampling = _usable_rows(X, y, sample_weight, groups, self.nan_policy)
        if self.scoring is not None:  # A bad y is refused before any work.
            labelled_rows(X, y, self.nan_policy)
        refuse_chosen_runs(read_any_table(X))
        model = None
        if is_automatic(self.model) or needs_training(self.model):
            with as_grouped_by_user(groups, sampling):
                model = self._train(X, y, sampling, rng)
            self.model_, self.model_score_ = model.estimator, model.score
            if isinstance(model, SurrogateModel):
                self.output_model_score_ = model.surrogate.explained
            probe = Probe.of_trained(model, self.max_samples, rng)
        else:
            if is_estimator(self.model):
                self.model_ = self.model
            rows = some_rows(count_rows(X), self.max_samples, rng)
            function = as_function(self.model, self.response_method)
            probe = Probe.of(function, take_rows(X, rows), sampling.take(rows))
        probe = probe.with_repeats_grouped()
        n_repeats = self.n_repeats or int(np.clip(_SWAPPED_ROWS // len(probe), *_REPEATS))
        n_bytes = _SWAP_BYTES * n_repeats * probe.standard.size
        check_memory(n_bytes, f"n_repeats={n_repeats:,}", "Lower it: 100 leave hardly any error.")
        swapper = Swapper(probe, n_repeats, int(rng.integers(2**62)))
        table, given = probe.table, self.feature_groups
        if isinstance(given, str) and given == "auto":
            given = {" & ".join(table.labels[own]): own for own in swapper.clusters()}
        factors = read_feature_groups(given, table.names, table.n_columns)
        self.feature_groups_ = {name: factors[name] for name in given or ()}
        shares = swapper.indices(factors, Workers(self.n_jobs, self.verbose, "Columns"))
        missed = 0.0 if model is None else model.missed
        source = SwapSource(
            swapper=swapper, factors=factors, shares=shares, model=model, missed=missed
        )
        estimates = with_missed(
            estimates_of_shares(shares, probe.scale.deviations), source.missed, self._index_ranges()
        )
        if self.scoring is not None:
            loss = self._loss_increase(source, X, y, sampling, rng)
            source, estimates = replace(source, loss=loss), loss.added_to(estimates)
        self._source = source
        self._set_features(table.n_columns, table.names)
        self._store(estimates, probe.output_names, None if given is None else factors)
        return self

    def _train(
        self, X: Any, y: Any, sampling: Sampling, rng: np.random.Generator
    ) -> EstimatorModel | SurrogateModel:
        if not is_automatic(self.model):
            table = read_any_table(X)
            training, whole = Training.read(self.model, X, y, table, self.nan_policy, sampling, rng)
            model = EstimatorModel(
                estimator=self.model,
                response_method=self.response_method,
                output_names=whole.outputs.names,
            )
            return model.trained(training)
        options = {"takes_any_dtype": True, **sampling.metadata}
        sample = RunTable.read(X, y, self.nan_policy, False, **options).successful()
        joint = read_distributions("independent", sample.table, sample.sampling, keep_missing=True)
        return SurrogateModel.of(sample, joint, rng)

    def _loss_increase(
        self, source: SwapSource, X: Any, y: Any, sampling: Sampling, rng: np.random.Generator
    ) -> LossIncrease:
        if source.model is None:
            rows = labelled_rows(X, y, self.nan_policy)
            rows = rows[some_rows(len(rows), self.max_samples, rng)]
            data = take_rows(X, rows), take_rows(y, rows), sampling.take(rows)
            trials = [given_trial(self.model, self.scoring, *data)]
        else:
            trials = list(held_out_trials(source.model, self.scoring, self.max_samples, rng))
        factors, workers = list(source.factors.values()), Workers(self.n_jobs, self.verbose, "Loss")
        n_repeats, seed = source.swapper.n_repeats, source.swapper.seed
        return LossIncrease.of(trials, self.scoring, factors, n_repeats, seed, workers)

    def _summary_columns(self, output: int | None) -> dict[str, Array]:
        columns = super()._summary_columns(output)
        shown = ("total_order", "first_order", "loss_increase")
        return {name: columns[name] for name in shown if name in columns}

    def resampling_plan(self) -> ResamplingPlan:
        """For `Bootstrap`: the rows, whose parts in each index were kept."""
        source = self._source
        n_rows = len(source.swapper.probe if source.training is None else source.training)
        limits, notes = self._index_ranges(), source.notes
        return ResamplingPlan("row", n_rows, False, limits=limits, refits=True, notes=notes)

    def replicate(
        self,
        X: Any,
        y: Any,
        resamples: Resamples,
        *,
        n_jobs: int | None = None,
        verbose: int = 0,
        **metadata: Any,
    ) -> Estimates:
        """For `Bootstrap`: the indices under random weights for the rows.

        A function or a frozen model is not called again. One that was trained here is trained
        again.
        """
        return self._source.replicate(resamples, Workers(n_jobs, verbose, "Refits"))


def _usable_rows(
    X: Any, y: Any, sample_weight: Any, groups: Any, nan_policy: str
) -> tuple[Any, Any, Sampling]:
    X = as_container(X)
    count_table_rows(X)  # This refuses what is no table.
    X, y, sampling = rows_with_weight(X, y, sample_weight, groups)
    if nan_policy != "keep":
        table = read_any_table(X)
        check_inputs_finite(table, nan_policy, may_keep=True)
        rows = np.flatnonzero(~table.incomplete_rows())
        if len(rows) < table.n_rows:
            (X, y), sampling = take_pair(X, y, rows), sampling.take(rows)
    if count_rows(X) < _FEWEST_ROWS:
        raise ValueError(
            f"X has {count_rows(X)} sample(s) to swap values between, and at least {_FEWEST_ROWS} "
            "are needed. Add rows."
        )
    return X, y, sampling
