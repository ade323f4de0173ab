"""The base class of the measures that choose where the model is run."""

from copy import copy, deepcopy
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags

from ..core import (
    Capabilities,
    Estimates,
    Measure,
    Resamples,
    ResamplingPlan,
    Seed,
    Table,
    check_choice,
    check_flag,
    check_inputs_finite,
    check_integer,
    collect_warnings,
    first_few,
    lazy,
    read_sample,
    read_table,
    warn,
)
from ..designs import DesignSize, FrameLayout, Inputs, Scheme, fold_size, match_frozen, read_design
from ..distributions import SAMPLERS, is_learned, read_distributions, sampler_generator
from ..execution import (
    RESPONSE_METHODS,
    Runner,
    Runs,
    attach_runs_to_errors,
    check_failures,
    check_model,
    empty_runs,
    failures_are_random,
    is_estimator,
    is_precomputed,
    needs_training,
    run_model,
    warn_if_few_runs_dominate,
)
from ..surrogates import train, training_data
from ._analysis import Analysis, Standardised, Study


class ModelMeasure(Measure):
    """A subclass names the `Scheme` of its design, and the `Analysis` of the runs."""

    capabilities: ClassVar = Capabilities(resamplable=True, makes_design=True)
    _unit: ClassVar[str] = "base point"

    model: Any
    distributions: Any
    n_base: int
    sampler: str
    vectorized: bool
    batch_size: int | None
    response_method: str
    random_state: Seed

    def _scheme(self) -> Scheme:
        raise NotImplementedError

    def _analyse(self, study: Study[Any]) -> Analysis:
        raise NotImplementedError

    def _finish(self, runs: Runs, estimates: Estimates) -> None:
        """Set further attributes."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = needs_training(self.model) or is_precomputed(self.model)
        return tags

    def __sklearn_clone__(self) -> Self:
        bare = copy(self)
        bare.distributions = None
        twin = super(ModelMeasure, bare).__sklearn_clone__()
        twin.distributions = deepcopy(self.distributions)  # a cloned Nataf would forget its fit
        return twin

    def _check_options(self) -> None:
        super()._check_options()
        check_integer("n_base", self.n_base, 2)
        check_choice("sampler", self.sampler, SAMPLERS)
        check_flag("vectorized", self.vectorized)
        check_integer("batch_size", self.batch_size, 1, also=[None])
        check_choice("response_method", self.response_method, RESPONSE_METHODS)
        check_model(self.model, self.response_method)

    def _read_table(self, X: Any) -> Table | None:
        if X is None:
            return None
        table = read_table(X)
        check_inputs_finite(table, self.nan_policy)
        return table

    def _read_inputs(self, X: Any, table: Table | None) -> Inputs:
        joint = read_distributions(self.distributions, table)
        layout = FrameLayout.of(X) if is_estimator(self.model) else None
        if is_estimator(self.model) and not needs_training(self.model):
            joint, layout = match_frozen(self.model, joint, layout)
        return self._scheme().inputs(joint, layout, learned=self.distributions is None)

    def _planned_inputs(self, X: Any) -> Inputs:
        self._check_options()
        if X is None and is_learned(self.distributions) and self.__sklearn_is_fitted__():
            return self._runs.inputs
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
        block_size = self._scheme().block_size(inputs)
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
                "The inputs in X depend on each other, and the design can be analysed only with "
                "the very distribution that it was made with. Before you run it, pass "
                "distributions=Nataf().fit(X), here and in the analysis."
            )
        scheme = self._scheme()
        scheme.check_size(inputs, values_per_row=len(inputs.joint))
        design = scheme.make(inputs, sampler_generator(deepcopy(self.random_state), self.sampler))
        return inputs.present(design.rows())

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
        if is_precomputed(self.model):
            self._read_runs(X, y)
        else:
            self._make_runs(X, y)
        with attach_runs_to_errors(self._runs):
            self._estimate(self._runs)
        return self

    def _keep(self, runs: Runs) -> None:
        self._runs = runs
        self.distributions_ = runs.inputs.joint
        self.outputs_ = runs.outputs
        self.n_evaluations_ = runs.design.n_rows

    def _read_runs(self, X: Any, y: Any) -> None:
        if X is None or y is None:
            raise ValueError(
                'model="precomputed" requires y to be passed, but the target y is None, or X is. '
                "Call fit(design, outputs) with the rows of make_design() and their results."
            )
        sample = read_sample(X, y, target_type="numeric")
        inputs, design = read_design(self._scheme(), sample.table, self.distributions)
        self._keep(Runs(inputs, design, sample.outputs.to_matrix(), sample.outputs.names))

    def _runner(self) -> Runner:
        return Runner(self.vectorized, self.batch_size, self.nan_policy, self.n_jobs, self.verbose)

    def _make_runs(self, X: Any, y: Any) -> None:
        table, model, names = self._read_table(X), self.model, None
        if needs_training(model):
            X_train, y_train, targets = training_data(model, X, y, table, self.nan_policy)
            names = targets.names
        inputs, scheme = self._read_inputs(X, table), self._scheme()
        scheme.check_size(inputs, values_per_row=3)  # an output, and the analysis' two copies
        rng = sampler_generator(self.random_state, self.sampler)
        runs = empty_runs(inputs, scheme.make(inputs, rng))
        if needs_training(model):
            model, self.model_score_ = train(model, X_train, y_train, rng)
        if is_estimator(model):
            self.model_ = model
        try:
            with attach_runs_to_errors(runs):
                run_model(model, runs, self._runner(), self.response_method)
        finally:
            self._keep(runs)
        if names is not None and len(names) == len(runs.names):
            runs.names = names

    def _study(self, runs: Runs) -> Study[Any]:
        representative = not is_precomputed(self.model) or (
            not is_learned(self.distributions) and self._scheme().follows(runs.inputs, runs.design)
        )
        check_failures(runs, self.nan_policy)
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
        if self._variance_based:
            warn_if_few_runs_dominate(runs)
        self._analysis.diagnose(runs, estimates)
        self._set_features(len(joint), joint.names)
        self._finish(runs, estimates)
        grouped = self._scheme().feature_groups is not None
        self._store(estimates, runs.names, runs.inputs.factors if grouped else None)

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
        super().__setstate__(state)

    @property
    def design_(self) -> Any:
        """The rows that were run."""
        if not hasattr(self, "outputs_"):
            raise NotFittedError("design_ exists after fit. Before it, call make_design().")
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
        return ResamplingPlan(self._unit, n_base, True, size, limits=self._index_ranges())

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
        return self._analysis.replicate(resamples, n_jobs, verbose)
