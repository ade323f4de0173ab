"""The base class of the measures that choose where the model is run."""

from copy import copy, deepcopy
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.exceptions import NotFittedError

from ..core import (
    Array,
    Capabilities,
    Estimates,
    RefusalError,
    Resamples,
    ResamplingPlan,
    Sample,
    Sampling,
    Table,
    Workers,
    also_ignoring,
    as_container,
    cached_property,
    collect_warnings,
    default_names,
    first_few,
    informatively_missing_columns,
    is_ignored,
    note,
    read_outputs,
    read_sample,
    records_findings,
    warn,
)
from ..designs import Inputs, fold_size, read_design
from ..distributions import is_learned, sampler_generator
from ..execution import (
    Response,
    Runner,
    Runs,
    attach_runs_to_errors,
    changes_on_repeat,
    check_failures,
    clear_failure_codes,
    empty_runs,
    failures_are_random,
    is_estimator,
    is_precomputed,
    needs_training,
    run_again,
    run_model,
)
from ..surrogates import (
    OWN_MODEL_NOTE,
    Training,
    is_extrapolated,
    train,
    training_data,
    with_missed,
    with_refits,
)
from ._analysis import NOTABLE_NOISE, Analysis, Standardised, Study, noise_of
from ._planner import Planner
from .checks import Noise, check_alignment, warn_of_rare_values

# A judgement: rarer gaps hold little of the variance, unless the model makes much of them.
_FEW_GAPS = 0.01
# A judgement: the halves of a shorter design of discrete inputs may be equal by chance.
_FEWEST_TWICE = 32


def _is_listed_twice(table: Table) -> bool:
    """Whether the second half of the rows repeats the first."""
    if table.n_rows < _FEWEST_TWICE:
        return False
    halves = (np.array_split(table.column(j), 2) for j in range(table.n_columns))
    return all(np.array_equal(first, second, equal_nan=True) for first, second in halves)


class ModelMeasure(Planner):
    """A subclass names the `Scheme` of its design, and the `Analysis` of the runs."""

    capabilities: ClassVar = Capabilities(resamplable=True, makes_design=True)
    _unit: ClassVar[str] = "base point"
    _not_stored = ("_analysis",)
    #: Kept where a model was trained, so that it can be trained again.
    _training: Training | None = None
    #: For a model that was trained here, the share of the variance that it may have missed.
    _missed: Array | float = 0.0
    #: For runs that were made once and elsewhere, the most of each output that can be noise.
    _noise_limits: Array | None = None

    @property
    def _harmless_noise(self) -> float:
        """A judgement: noise with less of the variance adds too little to be worth a run."""
        return 0.002

    @property
    def _notable_noise(self) -> float:
        return NOTABLE_NOISE

    def _analyse(self, study: Study[Any]) -> Analysis:
        raise NotImplementedError

    def _finish(self, inputs: Inputs, estimates: Estimates) -> None:
        """Set further attributes."""

    def _start_fit(self) -> None:
        super()._start_fit()
        self._training, self._missed, self._noise_limits = None, 0.0, None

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
        return self._fit_model(X, y, Sampling())

    def _fit_model(self, X: Any, y: Any, sampling: Sampling) -> Self:
        if is_precomputed(self.model):
            self._read_runs(X, y)
        else:
            self._refuse_fitted_model()
            self._make_runs(X, y, sampling, sampler_generator(self._seed(keep=True), self.sampler))
        try:
            with attach_runs_to_errors(self._runs):
                self._check_and_estimate(self._runs)
        except RefusalError:
            self._forget_fit()
            raise
        return self

    def _check_and_estimate(self, runs: Runs) -> None:
        clear_failure_codes(runs, self.nan_policy)
        check_failures(runs, self.nan_policy)
        if is_precomputed(self.model):
            check_alignment(runs)
        elif self._minds_noise and not needs_training(self.model):
            runner = self._runner()
            if len(self._noisy_outputs(self.model, runner)):
                run_again(self.model, runs, runner, self.response_method)
        if runs.repeats is not None:
            second = replace(runs, values=runs.repeats, repeats=None)
            clear_failure_codes(second, self.nan_policy)
            check_failures(second, self.nan_policy, "repeats")
        self._estimate(runs, check=True)
        warn_of_rare_values(runs, variance_based=self._variance_based)
        if runs.repeats is not None:
            self._report_noise(runs)
        elif is_precomputed(self.model) and self._minds_noise:
            self._limit_noise(runs)

    @property
    def _minds_noise(self) -> bool:
        return self.check_noise and not is_ignored("noise")

    def _noisy_outputs(self, model: Any, runner: Runner) -> Array:
        """Their names. A few rows are run again, if the runs leave room for noise that matters."""
        runs, least = self._runs, self._harmless_noise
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
        return runs.names[shares > least / 4]  # so few repeats may fall that far short

    def _report_noise(self, runs: Runs) -> None:
        shares = np.nan_to_num(noise_of(self._analysis.outputs.noise_sums(slice(None))))
        if np.any(shares):
            warn(
                "noise",
                f"Run-to-run noise holds a share of {np.max(shares):.2g} of the variance of "
                f"{runs.names[np.argmax(shares)]!r}. Each of the {runs.design.n_rows:,} rows was "
                "run twice, and the noise's part is taken out of every input's effect.",
                "corrected",
                outputs=runs.names[shares > 0],
            )

    def _limit_noise(self, runs: Runs) -> None:
        self._noise_limits = limits = self._analysis.noise_limits(runs)
        suspects = runs.names[limits > self._notable_noise]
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

    def _noise_inflation(self) -> dict[str, Array]:
        """The most that noise which is not ruled out may have added to each index."""
        return {} if self._noise_limits is None else self._analysis.inflation(self._noise_limits)

    def _margins(self) -> list[dict[str, Array]]:
        """For each error that no resample shows, its reach below and above each index."""
        return [
            {name: np.array([size, 0 * size]) for name, size in self._noise_inflation().items()},
            self._analysis.margins(self.estimates_),
        ]

    def _keep(self, runs: Runs) -> None:
        self._runs, self._inputs = runs, runs.inputs
        self.distributions_ = runs.inputs.joint
        self.outputs_ = runs.outputs
        self.n_evaluations_ = runs.design.n_rows

    def _read_runs(self, X: Any, y: Any) -> None:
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
        inputs, design, order = read_design(self._scheme(), table, self.distributions)
        runs = Runs(inputs, design, np.array(values[order], order="C"), names)
        if repeats is not None:
            runs.repeats = np.array(repeats[order], order="C")
        self._keep(runs)

    def _runner(self) -> Runner:
        options = self.vectorized, self.batch_size, self.nan_policy, self.n_jobs, self.verbose
        return Runner(*options, self._open_journal(), self.check_noise)

    def _make_runs(
        self, X: Any, y: Any, sampling: Sampling, rng: np.random.Generator, *, first: bool = True
    ) -> None:
        table, model, names = self._read_table(X), self.model, None
        if needs_training(model):
            X_train, y_train, seen, whole = training_data(
                model, X, y, table, self.nan_policy, sampling
            )
            names, sampling = whole.outputs.names, whole.sampling
            self._training = Training.of(X_train, y_train, seen, rng) if first else None
        inputs, scheme = self._read_inputs(X, table, sampling), self._scheme()
        scheme.check_size(inputs, values_per_row=3)  # an output, and the analysis' two copies
        runs = empty_runs(inputs, scheme.make(inputs, rng))
        if needs_training(model):
            guessed = first and is_extrapolated(inputs.joint, whole)
            model, self.model_score_, missed = train(
                model, X_train, y_train, seen, rng, scored=first
            )
            self._missed = max(missed, float(guessed))
        if is_estimator(model):
            self.model_ = model
        try:
            with attach_runs_to_errors(runs):
                run_model(model, runs, self._runner(), self.response_method)
        finally:
            self._keep(runs)
        if names is not None and len(names) == len(runs.names):
            runs.names = names
        if first and table is not None and self.nan_policy == "omit":
            self._warn_of_unseen_gaps(X, table, model, sampling)

    def _warn_of_unseen_gaps(self, X: Any, table: Table, model: Any, sampling: Sampling) -> None:
        """An estimator shows whether its output goes with the gaps. A function is not run on X."""
        holed = [j for j in table.suspect_columns() if np.isnan(table.column(j)).mean() > _FEW_GAPS]
        if holed and is_estimator(model):
            try:
                outputs = read_outputs(Response(model, self.response_method)(as_container(X)))
            except ValueError:  # so it cannot read a gap
                return
            holed = informatively_missing_columns(Sample(table, outputs, sampling))
        if holed:
            warn(
                "omitted_rows",
                f'With nan_policy="omit" the model never sees the gaps in '
                f"{first_few(table.labels[holed])}, so what it reads from them is left out. Use "
                'PermutationSobol, or Sobol with nan_policy="keep".',
                columns=table.labels[holed],
            )

    def _study(self, runs: Runs) -> Study[Any]:
        representative = not is_precomputed(self.model) or (
            not is_learned(self.distributions) and self._scheme().follows(runs.inputs, runs.design)
        )
        representative &= failures_are_random(runs)
        return Study(runs.inputs, runs.design, Standardised.of_runs(runs), representative)

    def _estimate(self, runs: Runs, *, check: bool = False) -> None:
        joint, self._analysis = runs.inputs.joint, self._analyse(self._study(runs))
        if check:
            self._analysis.diagnose(runs)
        estimates = self._declare(self._analysis.estimate())
        gaps = np.isnan(list(estimates.by_column().values()))
        if len(unknown := joint.labels[gaps.any(axis=(0, 1))]):
            raise ValueError(
                f"Too few runs are left to judge {first_few(unknown)}: at least 2 base points "
                "must have the runs that an index compares. Add runs, or repeat the failed ones."
            )
        self._conclude(runs.inputs, estimates, runs.names)

    def _conclude(self, inputs: Inputs, estimates: Estimates, output_names: Array) -> None:
        self._set_features(len(inputs.joint), inputs.joint.names)
        self._finish(inputs, estimates)
        grouped = self._scheme().feature_groups is not None
        self._store(estimates, output_names, inputs.factors if grouped else None)
        self._allow_for_missed()

    def _allow_for_missed(self) -> None:
        self.estimates_ = with_missed(self.estimates_, self._missed_shares(), self._index_ranges())

    @cached_property
    def _analysis(self) -> Analysis:
        """Made again from the runs after unpickling, so that a pickle holds no working state."""
        with collect_warnings(), also_ignoring(["wrong_distribution"]):
            analysis = self._analyse(self._study(self._runs))
        analysis.estimate()
        return analysis

    @property
    def design_(self) -> Any:
        """The rows that were run."""
        if not hasattr(self, "outputs_"):
            raise NotFittedError(
                "design_ exists after a fit that ran one, which a polynomial's coefficients make "
                "needless. make_design() gives the rows."
            )
        return self._runs.rows

    def resampling_plan(self) -> ResamplingPlan:
        """How `Bootstrap` resamples this measure.

        Returns
        -------
        ResamplingPlan
            Sets of base points, with replacement. Aligned runs of a Sobol' sequence are nets
            themselves, and for any other sampler they are as valid as single points.
        """
        n_base = self._runs.design.n_base
        size = fold_size(n_base)
        if self.sampler == "random" and not is_precomputed(self.model):
            size = max(1, size // 4)
        plan = ResamplingPlan(self._unit, n_base, True, size, limits=self._index_ranges())
        return replace(plan, refits=self._training is not None, notes=self._left_out_of_intervals())

    def _missed_shares(self) -> Array | float:
        """An index in the output's own units cannot be widened by a share, only left open."""
        return np.round(self._missed)

    def _left_out_of_intervals(self) -> list[str]:
        return [] if self._training is None else [OWN_MODEL_NOTE]

    def _resample_runs(self, resamples: Resamples, n_jobs: int | None, verbose: int) -> Estimates:
        return self._analysis.replicate(resamples, n_jobs, verbose)

    def _refit(self, training: Training) -> None:
        """Train the model on other rows, and run the same design."""
        self._make_runs(
            training.X, training.y, training.sampling, deepcopy(training.rng), first=False
        )
        check_failures(self._runs, self.nan_policy)
        self._estimate(self._runs)

    def _refitted(self, training: Training) -> Estimates:
        twin = copy(self)
        twin._forget_fit()
        twin.n_jobs, twin.verbose = 1, 0
        twin._refit(training)
        return twin.estimates_

    def replicate(
        self, X: Any, y: Any, resamples: Resamples, *, n_jobs: int | None = None, verbose: int = 0
    ) -> Estimates:
        """Recompute the indices on resamples of the stored runs, for `Bootstrap`.

        Parameters
        ----------
        X, y : ignored
        resamples : Resamples
        n_jobs : int, optional
        verbose : int, default=0

        Returns
        -------
        Estimates
            With one resample along the first axis; NaN where too few of its runs survive.
        """
        replicates, training = self._resample_runs(resamples, n_jobs, verbose), self._training
        if training is not None and resamples.plan.refits:
            workers = Workers(n_jobs, verbose, "Refits")
            replicates = with_refits(
                replicates, self.estimates_, self._refitted, training, resamples, workers
            )
        margins: dict[str, Array] = {}
        for part in self._margins():
            margins |= {name: margins.get(name, 0) + reach for name, reach in part.items()}
        return replace(replicates, margins=margins)
