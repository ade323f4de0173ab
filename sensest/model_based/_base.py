"""The base class of the measures that choose where the model is run."""

from collections.abc import Sequence
from contextlib import suppress
from copy import copy, deepcopy
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.exceptions import NotFittedError

from ..core import (
    Array,
    Capabilities,
    Estimates,
    Resamples,
    ResamplingPlan,
    Sample,
    Sampling,
    Table,
    Workers,
    as_container,
    collect_warnings,
    default_names,
    first_few,
    lazy,
    linked_gaps,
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
    check_failures,
    empty_runs,
    failures_are_random,
    is_estimator,
    is_precomputed,
    needs_training,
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
from ._analysis import Analysis, Standardised, Study
from ._planner import Planner
from .checks import Noise, warn_if_misaligned, warn_of_rare_values

# A judgement: rarer gaps hold little of the variance, unless the model makes much of them.
_FEW_GAPS = 0.01


class ModelMeasure(Planner):
    """A subclass names the `Scheme` of its design, and the `Analysis` of the runs."""

    capabilities: ClassVar = Capabilities(resamplable=True, makes_design=True)
    _unit: ClassVar[str] = "base point"
    #: Kept where a model was trained, so that it can be trained again. Version 0.1 kept none.
    _training: Training | None = None
    #: For a model that was trained here, the share of the variance that it may have missed.
    _missed: Array | float = 0.0
    #: None until `summary` asks for them, as they take longer to find than the indices.
    _notes: Sequence[str] | None = ()

    def _analyse(self, study: Study[Any]) -> Analysis:
        raise NotImplementedError

    def _finish(self, inputs: Inputs, estimates: Estimates) -> None:
        """Set further attributes."""

    def _start_fit(self) -> None:
        super()._start_fit()
        self._training, self._missed, self._notes = None, 0.0, ()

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
        with attach_runs_to_errors(self._runs):
            check_failures(self._runs, self.nan_policy)
            misaligned = is_precomputed(self.model) and warn_if_misaligned(self._runs)
            warn_of_rare_values(self._runs, variance_based=self._variance_based)
            self._estimate(self._runs)
            self._notes = () if misaligned else None
            if not (is_precomputed(self.model) or needs_training(self.model)):
                self._check_noise(self.model, self._runner())
        return self

    def _noise(self) -> Noise:
        return Noise(self._runs, self.estimates_, self._analysis.outputs.values)

    def _check_noise(self, model: Any, runner: Runner) -> None:
        def repeat(runs: Runs) -> None:
            # A repeat that fails tells nothing, and must not end a study that is complete.
            with suppress(ValueError, OSError):
                lenient = replace(
                    runner,
                    nan_policy="omit",
                    verbose=0,
                    batch_size=runner.batch_size or (len(runs.values) if runner.vectorized else 1),
                )
                run_model(model, runs, lenient, self.response_method, source="repeats")

        if self.check_noise:
            self._noise().check(repeat)

    def _find_notes(self) -> list[str]:
        return self._noise().notes() if is_precomputed(self.model) and self.check_noise else []

    def _summary_notes(self) -> list[str]:
        if self._notes is None:
            self._notes = self._find_notes()
        return [*super()._summary_notes(), *self._notes]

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
        inputs, design, order = read_design(self._scheme(), sample.table, self.distributions)
        if is_ready:
            values, names = np.array(y[order], order="C"), default_names(y.shape[1], "y")
        else:
            values, names = sample.outputs.to_matrix()[order], sample.outputs.names
        self._keep(Runs(inputs, design, values, names))

    def _runner(self) -> Runner:
        options = self.vectorized, self.batch_size, self.nan_policy, self.n_jobs, self.verbose
        return Runner(*options, self._open_journal())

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
            holed = linked_gaps(Sample(table, outputs, sampling))
        if holed:
            warn(
                "omitted_rows",
                f'With nan_policy="omit" the model never sees the gaps in '
                f"{first_few(table.labels[holed])}, so what it reads from them is left out. Use "
                'PermutationSobol, or Sobol with nan_policy="keep".',
            )

    def _study(self, runs: Runs) -> Study[Any]:
        representative = not is_precomputed(self.model) or (
            not is_learned(self.distributions) and self._scheme().follows(runs.inputs, runs.design)
        )
        representative &= failures_are_random(runs)
        return Study(runs.inputs, runs.design, Standardised.of(runs.by_block), representative)

    def _estimate(self, runs: Runs) -> None:
        joint, self._analysis = runs.inputs.joint, self._analyse(self._study(runs))
        estimates = self._declare(self._analysis.estimate())
        gaps = np.isnan(list(estimates.by_column().values()))
        if len(unknown := joint.labels[gaps.any(axis=(0, 1))]):
            raise ValueError(
                f"Too few runs are left to judge {first_few(unknown)}: at least 2 base points "
                "must have the runs that an index compares. Add runs, or repeat the failed ones."
            )
        self._analysis.diagnose(runs, estimates)
        self._conclude(runs.inputs, estimates, runs.names)

    def _conclude(self, inputs: Inputs, estimates: Estimates, output_names: Array) -> None:
        self._set_features(len(inputs.joint), inputs.joint.names)
        self._finish(inputs, estimates)
        grouped = self._scheme().feature_groups is not None
        self._store(estimates, output_names, inputs.factors if grouped else None)
        self._allow_for_missed()

    def _allow_for_missed(self) -> None:
        self.estimates_ = with_missed(self.estimates_, self._missed_shares(), self._index_ranges())

    @lazy
    def _analysis(self) -> Analysis:
        """Made again from the runs after unpickling, so that a pickle holds no working state."""
        with collect_warnings():
            analysis = self._analyse(self._study(self._runs))
        analysis.estimate()
        return analysis

    def __getstate__(self) -> dict[str, Any]:
        return {name: v for name, v in super().__getstate__().items() if name != "_analysis"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state.pop("_analysis", None)  # version 0.1 stored it
        if "_runs" in state:
            state.setdefault("_inputs", state["_runs"].inputs)
        super().__setstate__(state)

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
        if training is None or not resamples.plan.refits:
            return replicates
        workers = Workers(n_jobs, verbose, "Refits")
        return with_refits(
            replicates, self.estimates_, self._refitted, training, resamples, workers
        )
