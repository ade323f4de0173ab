"""The base class of the measures that choose where the model is run."""

from copy import deepcopy
from dataclasses import field, replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags

from ..core import (
    Array,
    Capabilities,
    Estimates,
    Measure,
    RefusalError,
    Resamples,
    ResamplingPlan,
    Sample,
    Sampling,
    Seed,
    Table,
    Workers,
    as_container,
    cached_property,
    check_choice,
    check_flag,
    check_inputs_finite,
    check_integer,
    collect_warnings,
    default_names,
    first_few,
    has_options,
    informatively_missing_columns,
    is_ignored,
    note,
    read_outputs,
    read_sample,
    read_table,
    records_findings,
    refuse_chosen_runs,
    warn,
)
from ..designs import DesignSize, FrameLayout, Inputs, Runs, empty_runs, match_frozen, read_design
from ..distributions import (
    SAMPLERS,
    HasDistributions,
    Joint,
    is_learned,
    read_distributions,
    sampler_generator,
)
from ..execution import (
    RESPONSE_METHODS,
    Journal,
    RefusesFittedModel,
    Runner,
    attach_runs_to_errors,
    changes_on_repeat,
    check_failures,
    check_model,
    clear_failure_codes,
    failures_are_random,
    is_estimator,
    is_precomputed,
    needs_training,
    open_journal,
    run_again,
    run_model,
)
from ..surrogates import Training, follows_law, is_extrapolated, with_missed
from ..variance import (
    NOTABLE_NOISE,
    DesignSource,
    Estimation,
    Noise,
    Question,
    Standardised,
    VarianceSource,
    noise_of,
)
from ._alignment import check_alignment
from ._models import EstimatorModel
from ._tails import warn_of_rare_values

# Missing values in fewer rows hold little of the variance, unless the model makes much of them.
_RARELY_MISSING = 0.01
# The halves of a shorter design of discrete inputs may be equal by chance.
_FEWEST_TWICE = 32


@has_options
class ModelMeasure(HasDistributions, RefusesFittedModel, Measure):
    """`fit` resolves `model` into a source, and asks it the subclass's `_question`."""

    capabilities: ClassVar = Capabilities(resamplable=True, makes_design=True)
    #: Whether it takes ``model="auto"``.
    _takes_tables: ClassVar[bool] = False
    _not_stored = ("_answer",)

    model: Any = field(kw_only=False)
    distributions: Any = None
    n_base: int = 1024
    sampler: str = "sobol"
    vectorized: bool = True
    batch_size: int | None = None
    response_method: str = "auto"
    random_state: Seed = None
    journal: Any = None
    check_noise: bool = True

    @property
    def source(self) -> VarianceSource:
        """Where the fitted indices come from.

        :meta private:
        """
        return self._source

    def _question(self) -> Question:
        raise NotImplementedError

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = needs_training(self.model) or isinstance(self.model, str)
        return tags

    def _check_options(self) -> None:
        super()._check_options()
        check_integer("n_base", self.n_base, 2)
        check_choice("sampler", self.sampler, SAMPLERS)
        check_flag("vectorized", self.vectorized)
        check_integer("batch_size", self.batch_size, 1, also=[None])
        check_choice("response_method", self.response_method, RESPONSE_METHODS)
        check_model(self.model, self.response_method, takes_tables=self._takes_tables)
        check_flag("check_noise", self.check_noise)
        self._open_journal()

    def _open_journal(self) -> Journal | None:
        return open_journal(self.journal, self.model)

    def _seed(self, *, keep: bool) -> Seed:
        journal = self._open_journal()
        return self.random_state if journal is None else journal.seed(self.random_state, keep=keep)

    def _read_table(self, X: Any) -> Table | None:
        if X is None:
            return None
        table = read_table(X)
        check_inputs_finite(table, self.nan_policy, may_keep="keep" in self._nan_policies)
        return table

    def _read_joint(self, table: Table | None, sampling: Sampling | None) -> Joint:
        if table is not None and is_learned(self.distributions):
            refuse_chosen_runs(table)
        keeps_missing = self.nan_policy == "keep"
        return read_distributions(self.distributions, table, sampling, keep_missing=keeps_missing)

    def _read_inputs(self, X: Any, table: Table | None, sampling: Sampling | None = None) -> Inputs:
        joint = self._read_joint(table, sampling)
        layout = FrameLayout.of(X) if is_estimator(self.model) else None
        if is_estimator(self.model) and not needs_training(self.model):
            joint, layout = match_frozen(self.model, joint, layout)
        return self._question().scheme.inputs(joint, layout, learned=self.distributions is None)

    def _planned_inputs(self, X: Any) -> Inputs:
        self._check_options()
        if X is None and is_learned(self.distributions) and self.__sklearn_is_fitted__():
            return self._source.inputs
        return self._read_inputs(X, self._read_table(X))

    def design_size(self, X: Any = None) -> DesignSize:
        """Count the model runs, with no design built.

        Parameters
        ----------
        X : array-like or data frame, optional
            A sample of the inputs, if their distribution is to be learned.

        Returns
        -------
        n_rows : int
        block_size : int
            The number of adjacent rows that belong to one base point.
        """
        inputs = self._planned_inputs(X)
        block_size = self._question().scheme.block_size(inputs)
        return DesignSize(int(self.n_base) * block_size, block_size)

    def make_design(self, X: Any = None) -> Any:
        """The rows to run. This changes no state, not even that of a random generator.

        With the same seed, a larger `n_base` starts with the same rows, except with
        ``sampler="lhs"`` or `n_candidates`.

        Parameters
        ----------
        X : array-like or data frame, optional
            A sample of the inputs, if their distribution is to be learned.

        Returns
        -------
        ndarray or data frame of shape (n_rows, n_features)
            Floats; objects if a category is text; a frame for a model that was trained on one.
        """
        inputs = self._planned_inputs(X)
        if is_precomputed(self.model) and is_learned(self.distributions) and inputs.linked_columns:
            warn(
                "dependent_inputs",
                "The inputs in X depend on each other, and the design can be analysed only with "
                "the very distribution that it was made with. Before you run it, pass "
                "distributions=Nataf().fit(X), here and in the analysis.",
            )
        scheme = self._question().scheme
        scheme.check_size(inputs, values_per_row=len(inputs.joint))
        design = scheme.make(
            inputs, sampler_generator(deepcopy(self._seed(keep=False)), self.sampler)
        )
        return inputs.present(design.rows())

    @records_findings
    def fit(self, X: Any = None, y: Any = None) -> Self:
        """Run the model, unless that has been done, and estimate the indices.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features), optional
            A sample of the inputs, the training data of an estimator, or a precomputed design.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs), optional
            The training targets of an estimator, or a precomputed design's outputs.

        Returns
        -------
        self

        Raises
        ------
        FailedRunsError
            If runs fail and `nan_policy` is "raise", or if they cannot be analysed.
        """
        self._start_fit()
        self._fit_design(X, y, Sampling())
        return self

    def _fit_design(self, X: Any, y: Any, sampling: Sampling) -> None:
        if is_precomputed(self.model):
            source = self._read_runs(X, y)
        else:
            self._refuse_fitted_model()
            source = self._make_runs(X, y, sampling)
        try:
            with attach_runs_to_errors(source.runs):
                self._analyse_runs(source)
        except RefusalError:
            self._forget_fit()
            raise

    def _read_runs(self, X: Any, y: Any) -> DesignSource:
        if X is None or y is None:
            raise ValueError(
                'model="precomputed" requires y to be passed, but the target y is None, or X is. '
                "Call fit(design, outputs) with the rows of make_design() and their results."
            )
        # Many outputs are wanted row by row, as they come, so they skip the reading by column.
        is_ready = type(y) is np.ndarray and y.dtype == np.float64 and y.ndim == 2 and y.size > 0
        sample = read_sample(X, y[:, :1] if is_ready else y, target_type="numeric")
        if is_ready:
            values, names = y, default_names(y.shape[1], "y")
        else:
            values, names = sample.outputs.to_matrix(), sample.outputs.names
        table, repeats = sample.table, None
        if _is_listed_twice(table):
            values, repeats = np.split(values, 2)
            table = table.take_rows(np.arange(len(values)))
        inputs, design, order = read_design(self._question().scheme, table, self.distributions)
        runs = Runs(inputs, design, np.array(values[order], order="C"), names)
        if repeats is not None:
            runs.repeats = np.array(repeats[order], order="C")
        source = DesignSource(inputs=inputs, runs=runs, is_precomputed=True)
        self._keep(source)
        return source

    def _make_runs(self, X: Any, y: Any, sampling: Sampling) -> DesignSource:
        rng = sampler_generator(self._seed(keep=True), self.sampler)
        table, scheme = self._read_table(X), self._question().scheme
        training, sample = self._read_training(X, y, table, sampling, rng)
        if sample is not None:
            sampling = sample.sampling
        inputs = self._read_inputs(X, table, sampling)
        scheme.check_size(inputs, values_per_row=3)  # The analysis makes two copies of an output.
        source = DesignSource(inputs=inputs, runs=empty_runs(inputs, scheme.make(inputs, rng)))
        if sample is not None and is_extrapolated(inputs.joint, sample):
            source.missed = 1.0
        source.model = self._estimator_model(training, sample, inputs)
        if source.model is not None:
            source.missed = max(source.missed, source.model.missed)
        try:
            self._run(source.model, source.runs)
        finally:
            self._keep(source)
        if table is not None and self.nan_policy == "omit":
            _warn_of_unseen_missing(source.model, X, table, sampling)
        return source

    def _read_training(
        self, X: Any, y: Any, table: Table | None, sampling: Sampling, rng: np.random.Generator
    ) -> tuple[Training | None, Sample | None]:
        """For an estimator that is to be trained, its rows, and all rows as they were checked."""
        if not needs_training(self.model):
            return None, None
        return Training.read(self.model, X, y, table, self.nan_policy, sampling, rng)

    def _estimator_model(
        self, training: Training | None, sample: Sample | None, inputs: Inputs | None = None
    ) -> EstimatorModel | None:
        if not is_estimator(self.model):
            return None
        model = EstimatorModel(
            estimator=self.model,
            response_method=self.response_method,
            batch_size=self.batch_size,
            distributions=self.distributions,
            nan_policy=self.nan_policy,
            output_names=None if sample is None else sample.outputs.names,
        )
        if training is None or sample is None:
            return model
        return model.trained(training, None if follows_law(sample, self.distributions) else inputs)

    def _runner(self) -> Runner:
        options = self.vectorized, self.batch_size, self.nan_policy, self.n_jobs, self.verbose
        return Runner(*options, self._open_journal(), self.check_noise)

    def _run(self, model: EstimatorModel | None, runs: Runs) -> None:
        with attach_runs_to_errors(runs):
            function = self.model if model is None else model.estimator
            run_model(function, runs, self._runner(), self.response_method)
        names = None if model is None else model.output_names
        if names is not None and len(names) == len(runs.names):
            runs.names = names

    def _keep(self, source: VarianceSource) -> None:
        """Set the attributes that a fit has as soon as its runs are made."""
        self._source = source
        self.distributions_ = source.inputs.joint
        self.outputs_ = None if source.runs is None else source.runs.outputs
        self.n_evaluations_ = 0 if source.runs is None else source.runs.design.n_rows
        if source.model is not None:
            self.model_ = source.model.estimator
        if source.training is not None:
            self.model_score_ = source.model.score
        if source.has_surrogate:
            self.output_model_score_ = source.model.surrogate.explained

    def _analyse_runs(self, source: DesignSource) -> None:
        runs, question = source.runs, self._question()
        clear_failure_codes(runs, self.nan_policy)
        check_failures(runs, self.nan_policy)
        minds_noise = self.check_noise and not is_ignored("noise")
        if source.is_precomputed:
            check_alignment(runs)
        elif minds_noise and source.training is None:
            runner = self._runner()
            if len(self.find_noisy_outputs(self.model, runner)):
                run_again(self.model, runs, runner, self.response_method)
        if runs.repeats is not None:
            second = replace(runs, values=runs.repeats, repeats=None)
            clear_failure_codes(second, self.nan_policy)
            check_failures(second, self.nan_policy, "repeats")
        if source.is_precomputed:
            is_given = not is_learned(self.distributions)
            source.is_representative = is_given and question.scheme.follows(
                runs.inputs, runs.design
            )
        source.is_representative &= failures_are_random(runs)
        answer = source.ask(question, check=True)
        self._conclude(source, answer)
        warn_of_rare_values(runs, variance_based=self._variance_based)
        if runs.repeats is not None:
            _report_noise(runs, answer.analysis.outputs)
        elif source.is_precomputed and minds_noise:
            source.noise_limits = answer.analysis.noise_limits(runs)
            _note_possible_noise(runs, source.noise_limits, self._notable_noise)

    def _conclude(self, source: VarianceSource, answer: Estimation) -> None:
        """Set the indices. A subclass may add attributes of its own."""
        inputs, self._answer = source.inputs, answer
        self._keep(source)
        self._set_features(len(inputs.joint), inputs.joint.names)
        source.missed = self._missed_share(source, answer.estimates)
        estimates = with_missed(answer.estimates, source.missed, self._index_ranges())
        is_grouped = self._question().scheme.feature_groups is not None
        self._store(estimates, source.output_names, inputs.factors if is_grouped else None)

    def _missed_share(self, source: VarianceSource, estimates: Estimates) -> Array | float:
        """An index in the output's own units cannot be widened by a share, only left open."""
        return np.round(source.missed)

    @cached_property
    def _answer(self) -> Estimation:
        """A pickle holds no working state, so after one the source is asked again."""
        with collect_warnings():
            return self._source.ask(self._question())

    @property
    def _harmless_noise(self) -> float:
        """Noise with a smaller share of the variance adds too little to be worth a run."""
        return 0.002

    @property
    def _notable_noise(self) -> float:
        return NOTABLE_NOISE

    def find_noisy_outputs(self, model: Any, runner: Runner) -> Array:
        """Their names. A few rows are run again, if the runs leave room for noise that matters.

        :meta private:
        """
        runs, least = self._source.runs, self._harmless_noise
        assert runs is not None
        if runs.design.block_size == 1:
            return runs.names[:0]
        outputs = Standardised.of(runs.by_block)
        noise = Noise(runs, outputs.values)
        numbers = noise.rows_to_repeat() if noise.room.max() > least else np.arange(0)
        if not len(numbers):
            return runs.names[:0]
        changes = changes_on_repeat(model, runs, numbers, runner, self.response_method)
        changes /= np.where(outputs.deviations > 0, outputs.deviations, np.inf)
        shares = np.minimum(np.mean(changes**2, axis=0) / 2, noise.room)
        return runs.names[shares > least / 4]  # So few repeats may fall that far short.

    def noise_inflation(self) -> Array | None:
        """The most that noise may have added to each importance, if the runs were made elsewhere.

        :meta private:
        """
        source = self._source
        if not isinstance(source, DesignSource) or source.noise_limits is None:
            return None
        inflation = self._answer.analysis.noise_inflation(source.noise_limits)
        return self.output_weights_ @ inflation["importances"]

    @property
    def design_(self) -> Any:
        """The rows that were run, or None if the indices needed no runs."""
        if not hasattr(self, "outputs_"):
            raise NotFittedError("design_ exists after a fit. make_design() gives the rows.")
        return None if self._source.runs is None else self._source.runs.rows

    def resampling_plan(self) -> ResamplingPlan:
        """How `Bootstrap` resamples this measure.

        Returns
        -------
        ResamplingPlan
            Sets of base points, with replacement; or the rows of a table.
        """
        plan = self._source.resampling_plan(self._question())
        return replace(plan, limits=self._index_ranges())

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
        """The indices as other runs might have given them, for `Bootstrap`.

        Parameters
        ----------
        X, y, **metadata : ignored
        resamples : Resamples
        n_jobs : int, optional
        verbose : int, default=0

        Returns
        -------
        Estimates
            With one resample along the first axis; NaN where too few of its runs survive.
        """
        return self._answer.replicate(resamples, Workers(n_jobs, verbose, "Refits"))


def _is_listed_twice(table: Table) -> bool:
    """Whether the second half of the rows repeats the first."""
    if table.n_rows < _FEWEST_TWICE:
        return False
    halves = (np.array_split(table.column(j), 2) for j in range(table.n_columns))
    return all(np.array_equal(first, second, equal_nan=True) for first, second in halves)


def _warn_of_unseen_missing(
    model: EstimatorModel | None, X: Any, table: Table, sampling: Sampling
) -> None:
    """An estimator shows whether its output goes with missing values. A function is not run."""
    columns = [
        j for j in table.suspect_columns() if np.isnan(table.column(j)).mean() > _RARELY_MISSING
    ]
    if columns and model is not None:
        try:
            outputs = read_outputs(model.function(as_container(X)))
        except ValueError:  # It cannot read a missing value.
            return
        columns = informatively_missing_columns(Sample(table, outputs, sampling))
    if columns:
        warn(
            "omitted_rows",
            f'With nan_policy="omit" the model never sees the missing values of '
            f"{first_few(table.labels[columns])}, so what it reads from them is left out. Use "
            'PermutationSobol, or Sobol with nan_policy="keep".',
            columns=table.labels[columns],
        )


def _report_noise(runs: Runs, outputs: Standardised) -> None:
    shares = np.nan_to_num(noise_of(outputs.noise_sums(slice(None))))
    if np.any(shares):
        warn(
            "noise",
            f"Run-to-run noise holds a share of {np.max(shares):.2g} of the variance of "
            f"{runs.names[np.argmax(shares)]!r}. Each of the {runs.design.n_rows:,} rows was "
            "run twice, and the noise's part is taken out of every input's effect.",
            "corrected",
            outputs=runs.names[shares > 0],
        )


def _note_possible_noise(runs: Runs, limits: Array, notable: float) -> None:
    suspects = runs.names[limits > notable]
    if len(suspects):
        note(
            "noise",
            f"Even the weakest input changes {first_few(suspects)} more than a smooth function "
            f"explains. A share of up to {limits.max():.2g} of the variance may be run-to-run "
            "noise, which would inflate every input's effect, and the intervals' lower limits "
            "allow for that. To settle it, run the design again, and stack both sets of runs.",
            "widened",
            outputs=suspects,
        )
