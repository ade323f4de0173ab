"""Sobol' indices of a model on real rows, by swapping values between them."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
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
    check_indexes,
    check_inputs_finite,
    check_integer,
    check_memory,
    collect_warnings,
    count_rows,
    count_table_rows,
    factor_numbers,
    fill_docstring,
    read_any_table,
    read_feature_groups,
    read_metadata,
    records_findings,
    single_threaded_blas,
    take_rows,
)
from ..execution import (
    RESPONSE_METHODS,
    RefusesFittedModel,
    check_model,
    is_automatic,
    is_estimator,
    needs_training,
)
from ..surrogates import (
    HALVES,
    Training,
    as_grouped_by_user,
    with_missed,
    with_refits,
)
from ..variance import Share, SubsetRegressions
from ._loss import LossIncrease, given_trial, held_out_trials, labelled_rows
from ._probe import Probe, as_function, some_rows
from ._scorers import check_scoring
from ._swapping import Swapper
from ._trainer import Trainer

# By default so many rows are predicted for each column, in no fewer and no more repeats than these.
_SWAPPED_ROWS, _REPEATS = 40_000, (4, 32)
# Two halves, each with a pair of rows.
_FEWEST_ROWS = 4
# Refits need only show how the indices move, and share their swaps.
_REFIT_REPEATS = 2
# What is held for each swapped row and output.
_SWAP_BYTES = 100


@fill_docstring()
class PermutationSobol(RefusesFittedModel, Measure):
    """What a model reads, and what nothing else can replace, on the real rows of X.

    It learns no distribution, and only swaps values between rows. So columns may depend on each
    other in any way and have any dtype, with gaps and dates. All indices are shares of the
    variance of the model's predictions.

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
        The model gets the gaps in X, or rows that have one are left out, or they are refused.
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
    #: The refits for an interval, and the most rows on which each is tried.
    _n_halves: ClassVar[int] = HALVES
    _refit_rows: ClassVar[int | None] = None
    _loss: LossIncrease | None = None
    _nan_policies: ClassVar = ("keep", "omit", "raise")
    _results: ClassVar = {
        **dict.fromkeys(["importances", "reliance"], MAGNITUDE),
        **dict.fromkeys(["total_order", "first_order"], SHARE),
        "loss_increase": SIGNED,
    }

    def __init__(
        self,
        model: Any = "auto",
        *,
        feature_groups: Any = None,
        scoring: Any = None,
        n_repeats: int | None = None,
        response_method: str = "auto",
        max_samples: int | None = 10_000,
        random_state: Seed = None,
        max_features: float | None = None,
        threshold: float | None = None,
        nan_policy: str = "keep",
        multioutput: Any = "auto",
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.model = model
        self.feature_groups = feature_groups
        self.scoring = scoring
        self.n_repeats = n_repeats
        self.response_method = response_method
        self.max_samples = max_samples
        self.random_state = random_state
        self.max_features = max_features
        self.threshold = threshold
        self.nan_policy = nan_policy
        self.multioutput = multioutput
        self.n_jobs = n_jobs
        self.verbose = verbose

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
        if self.scoring is not None:  # A bad y is refused before any work.
            labelled_rows(X, y, self.nan_policy)
        X, y, sampling = _usable_rows(X, y, sample_weight, groups, self.nan_policy)
        self._trainer: Trainer | None = None
        if is_automatic(self.model) or needs_training(self.model):
            with as_grouped_by_user(groups, sampling):
                self._trainer = trainer = Trainer.of(self, X, y, sampling, rng)
            self.model_, self.model_score_ = trainer.model, trainer.score
            if trainer.surrogate is not None:
                self.output_model_score_ = trainer.surrogate.explained
            probe = trainer.probe(self.max_samples, rng)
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
        self._swapper = swapper = Swapper(probe, n_repeats, int(rng.integers(2**62)))
        table, given = probe.table, self.feature_groups
        if isinstance(given, str) and given == "auto":
            given = {" & ".join(table.labels[own]): own for own in swapper.clusters()}
        self._factors = factors = read_feature_groups(given, table.names, table.n_columns)
        self.feature_groups_ = {name: factors[name] for name in given or ()}
        self._shares = self._estimate(swapper, Workers(self.n_jobs, self.verbose, "Columns"))
        self._set_features(table.n_columns, table.names)
        estimates = self._estimates(self._shares, probe.scale.deviations)
        estimates = with_missed(estimates, self._missed_shares(), self._index_ranges())
        self._loss = None if self.scoring is None else self._score(X, y, sampling, rng)
        estimates = estimates if self._loss is None else self._loss.added_to(estimates)
        self._store(estimates, probe.output_names, None if given is None else factors)
        return self

    def _score(self, X: Any, y: Any, sampling: Sampling, rng: np.random.Generator) -> LossIncrease:
        if self._trainer is None:
            rows = labelled_rows(X, y, self.nan_policy)
            rows = rows[some_rows(len(rows), self.max_samples, rng)]
            data = take_rows(X, rows), take_rows(y, rows), sampling.take(rows)
            trials = [given_trial(self.model, self.scoring, *data)]
        else:
            trials = list(held_out_trials(self._trainer, self.scoring, self.max_samples, rng))
        factors, workers = list(self._factors.values()), Workers(self.n_jobs, self.verbose, "Loss")
        n_repeats, seed = self._swapper.n_repeats, self._swapper.seed
        return LossIncrease.of(trials, self.scoring, factors, n_repeats, seed, workers)

    @single_threaded_blas()
    def _estimate(self, swapper: Swapper, workers: Workers) -> dict[str, list[Share]]:
        factors = list(self._factors.values())
        swapper.prepare()
        reliances, totals = zip(
            *workers.map(swapper.both, factors, lambda own: (own,)), strict=True
        )
        failed = [
            max(one.failed, other.failed) for one, other in zip(reliances, totals, strict=True)
        ]
        swapper.probe.report_failures(np.array(failed), factors)
        shares = {"importances": list(reliances), "reliance": list(reliances)}
        return shares | {
            "total_order": list(totals),
            "first_order": list(map(swapper.first_order, factors)),
        }

    def _by_column(self, by_factor: Sequence[Array]) -> Array:
        return np.stack(by_factor, axis=-1)[..., factor_numbers(self._factors)]

    def _estimates(self, shares: Mapping[str, list[Share]], deviations: Array) -> Estimates:
        indices = {name: self._by_column([s.value for s in own]) for name, own in shares.items()}
        return Estimates(indices, deviations)

    def _summary_columns(self, output: int | None) -> dict[str, Array]:
        columns = super()._summary_columns(output)
        shown = ("total_order", "first_order", "loss_increase")
        return {name: columns[name] for name in shown if name in columns}

    @property
    def _regressions(self) -> SubsetRegressions:
        return self._swapper.regressions

    def _missed_shares(self) -> Array | float:
        return getattr(self._trainer, "missed", 0.0)

    def _left_out_of_intervals(self) -> list[str]:
        return [] if self._trainer is None else self._trainer.notes

    def resampling_plan(self) -> ResamplingPlan:
        """For `Bootstrap`: the rows, whose parts in each index were kept."""
        n_rows = len(self._swapper.probe if self._trainer is None else self._trainer.training)
        limits, notes = self._index_ranges(), self._left_out_of_intervals()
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
        shares = self._replicate_shares(resamples, n_jobs, verbose)
        return shares if self._loss is None else self._loss.added_to(shares, resamples.seeds)

    def _replicate_shares(
        self, resamples: Resamples, n_jobs: int | None, verbose: int
    ) -> Estimates:
        swapper = self._swapper
        shape = len(resamples), len(swapper.variance_influences)
        weights = np.random.default_rng([*resamples.seeds, 0]).standard_normal(shape)
        indices = {
            name: self._by_column([share.draws(weights) for share in own])
            for name, own in self._shares.items()
        }
        scales = np.sqrt(np.abs(1 + weights @ swapper.variance_influences))
        margins = {
            name: self._by_column([np.broadcast_to(s.margin, (2, *s.value.shape)) for s in own])
            for name, own in self._shares.items()
        }
        replicates = Estimates(indices, self.estimates_.deviations * scales, margins=margins)
        if (trainer := self._trainer) is None:
            return replicates
        workers = Workers(n_jobs, verbose, "Refits")
        probe, seed = swapper.probe, swapper.seed
        rows = some_rows(len(probe), self._refit_rows, np.random.default_rng(seed))
        data = take_rows(probe.X, rows), probe.sampling.take(rows), probe.table.take_rows(rows)
        like = Swapper(Probe.of(probe.model, *data), _REFIT_REPEATS, seed)
        like.prepare()
        estimate = partial(self._with_model, data=data, like=like)
        refit = partial(self._refitted, estimate)
        centre, training = estimate(probe.model), trainer.training
        return with_refits(replicates, centre, refit, training, resamples, workers, self._n_halves)

    def _with_model(self, model: Callable[[Any], Any], data: Any, like: Swapper) -> Estimates:
        probe = Probe.of(model, *data)
        swapper = Swapper(probe, _REFIT_REPEATS, like.seed, like)
        with collect_warnings():  # the fit has said it all
            return self._estimates(self._estimate(swapper, Workers(1)), probe.scale.deviations)

    def _refitted(self, estimate: Callable[[Any], Estimates], training: Training) -> Estimates:
        assert self._trainer is not None
        return estimate(self._trainer.again(training))


def _usable_rows(
    X: Any, y: Any, sample_weight: Any, groups: Any, nan_policy: str
) -> tuple[Any, Any, Sampling]:
    X = as_container(X)
    n_rows = count_table_rows(X)
    kept, sampling = read_metadata(X, n_rows, sample_weight, groups)
    rows = np.arange(n_rows) if kept is None else kept
    if nan_policy != "keep":
        table = read_any_table(X)
        check_inputs_finite(table, nan_policy, may_keep=True)
        holed = table.incomplete_rows()
        sampling, rows = sampling.take(np.flatnonzero(~holed[rows])), rows[~holed[rows]]
    if len(rows) < _FEWEST_ROWS:
        raise ValueError(
            f"X has {len(rows)} sample(s) to swap values between, and at least {_FEWEST_ROWS} are "
            "needed. Add rows."
        )
    if len(rows) == n_rows:
        return X, y, sampling
    if y is not None and count_rows(y) == n_rows:
        check_indexes(X, y, "y")
        y = take_rows(y, rows)
    return take_rows(X, rows), y, sampling
