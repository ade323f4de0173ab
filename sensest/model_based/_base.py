"""The base class of the measures that choose where the model is run."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags

from ..core import (
    Array,
    Estimates,
    Measure,
    Resamples,
    ResamplingPlan,
    Seed,
    Table,
    as_generator,
    check_choice,
    check_flag,
    check_inputs_finite,
    check_integer,
    check_pairing,
    first_few,
    read_groups,
    read_outputs,
    read_table,
    single_threaded_blas,
    warn,
)
from ..designs import (
    ALLOWED,
    Design,
    DesignSize,
    FrameLayout,
    Inputs,
    PairDesign,
    check_pairs,
    fold_size,
    follows_correlations,
    follows_marginals,
    match_frozen,
    pairing_order,
)
from ..distributions import SAMPLERS, Joint, read_distributions, unit_points
from ..execution import (
    RESPONSE_METHODS,
    Runner,
    Runs,
    check_failures,
    check_model,
    empty_runs,
    failures_are_random,
    is_estimator,
    is_precomputed,
    keeping,
    needs_training,
    run_model,
    warn_if_few_runs_dominate,
)
from ..surrogates import train, training_data
from ._analysis import Analysis, Standardised, Study

#: Gives each base point's uniform numbers, in so many dimensions.
Draw = Callable[[int], Array]

# A weaker correlation of normal scores changes an index by little more than its sampling error.
_CLEARLY_DEPENDENT = 0.1


class ModelMeasure(Measure):
    """A subclass says how its design is made, how it is read back, and how it is analysed."""

    #: The range of each index's true value.
    _limits: ClassVar[dict[str, tuple[float, float]]] = {}
    _unit: ClassVar[str] = "base point"
    #: Whether a block mixes two independent samples, from the first 2k uniform numbers.
    _independent_pairs: ClassVar[bool] = False

    model: Any
    distributions: Any
    n_base: int
    sampler: str
    vectorized: bool
    batch_size: int | None
    response_method: str
    random_state: Seed

    def _block_size(self, inputs: Inputs) -> int:
        raise NotImplementedError

    def _build_design(self, inputs: Inputs, draw: Draw) -> Design:
        raise NotImplementedError

    def _read_design(self, inputs: Inputs, X: Array) -> Design:
        raise NotImplementedError

    def _analyse(self, study: Study) -> Analysis:
        raise NotImplementedError

    def _needs_independence(self) -> str | None:
        """What cannot take dependent inputs, as a message names it."""
        return None

    def _prepare(self, inputs: Inputs) -> Inputs:
        """Refuse or adapt the inputs, before any run is made."""
        return inputs

    def _learn_from_design(self, table: Table) -> Joint:
        """The marginals of a precomputed design that came without them."""
        return read_distributions("independent", table)

    def _follows_distributions(self, inputs: Inputs, design: Design) -> bool:
        return follows_marginals(inputs.joint, design.A) and follows_correlations(inputs, design)

    def _n_points(self) -> int:
        return self.n_base

    def _finish(self, study: Study, estimates: Estimates) -> None:
        """Set further attributes, and warn if there is a reason."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = needs_training(self.model) or is_precomputed(self.model)
        return tags

    def __sklearn_clone__(self) -> Self:
        twin = super().__sklearn_clone__()
        twin.distributions = self.distributions  # cloning would make a Nataf forget its fit
        return twin

    def _check_options(self) -> None:
        super()._check_options()
        check_integer("n_base", self.n_base, 2)
        check_choice("sampler", self.sampler, SAMPLERS)
        check_flag("vectorized", self.vectorized)
        check_integer("batch_size", self.batch_size, 1, also=[None])
        check_choice("response_method", self.response_method, RESPONSE_METHODS)
        check_model(self.model, self.response_method)

    def _read_sample(self, X: Any) -> Table | None:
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
        return self._with_factors(joint, layout)

    def _with_factors(self, joint: Joint, layout: FrameLayout | None = None) -> Inputs:
        groups = read_groups(getattr(self, "feature_groups", None), joint.names, len(joint))
        inputs = Inputs(joint, groups, layout)
        if inputs.linked_columns and (subject := self._needs_independence()):
            inputs = self._without_dependence(inputs, subject)
        return self._prepare(inputs)

    def _without_dependence(self, inputs: Inputs, subject: str) -> Inputs:
        joint, apart = inputs.joint, inputs.factor_of != inputs.factor_of[:, None]
        between = np.abs(joint.normal_correlation) * apart
        pair = list(np.unravel_index(between.argmax(), between.shape))
        problem = (
            f"{subject} needs independent inputs, and {first_few(joint.labels[pair])} have a "
            f"correlation of {joint.normal_correlation[tuple(pair)]:.2f}."
        )
        remedy = "Use the first-order and total indices of Sobol, or ShapleyEffects"
        if hasattr(self, "feature_groups"):
            remedy += ", or put dependent inputs in one of the feature_groups"
        if self.distributions is not None:
            raise ValueError(f"{problem} {remedy}.")
        if between.max() > _CLEARLY_DEPENDENT:
            warn(
                f"{problem} It is ignored, so the model runs on rows unlike those of X. {remedy}; "
                'distributions="independent" accepts it.'
            )
        return replace(inputs, joint=replace(joint, correlation=joint.normal_correlation * ~apart))

    def _design(self, inputs: Inputs, rng: np.random.Generator) -> Design:
        n = self._n_points()

        def draw(n_dimensions: int) -> Array:
            if not (self._independent_pairs and self.sampler in ("sobol", "halton")):
                return unit_points(n, n_dimensions, self.sampler, rng)(n)
            enough = max(n, *ALLOWED)
            points = unit_points(enough, n_dimensions, self.sampler, rng)(enough)
            return points[:n, pairing_order(points, len(inputs.joint))]

        return self._build_design(inputs, draw)

    def _planned_inputs(self, X: Any) -> Inputs:
        self._check_options()
        if X is None and self._learns_inputs() and self.__sklearn_is_fitted__():
            return self._runs.inputs
        return self._read_inputs(X, self._read_sample(X))

    def _learns_inputs(self) -> bool:
        return self.distributions is None or isinstance(self.distributions, str)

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
        block_size = self._block_size(self._planned_inputs(X))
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
        if is_precomputed(self.model) and self._learns_inputs() and inputs.linked_columns:
            warn(
                "The inputs in X depend on each other, and the design can be analysed only with "
                "the very distribution that it was made with. Before you run it, pass "
                "distributions=Nataf().fit(X), here and in the analysis."
            )
        design = self._design(inputs, as_generator(copy.deepcopy(self.random_state)))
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
        representative = True
        if is_precomputed(self.model):
            runs = self._read_runs(X, y)
            representative = not self._learns_inputs() and self._follows_distributions(
                runs.inputs, runs.design
            )
            self._keep(runs)
        else:
            runs = self._make_runs(X, y)
        with keeping(runs):
            self._estimate(runs, representative)
        return self

    def _keep(self, runs: Runs) -> None:
        self._runs = runs
        self.distributions_ = runs.inputs.joint
        self.outputs_ = runs.outputs
        self.n_evaluations_ = runs.design.n_rows

    def _read_runs(self, X: Any, y: Any) -> Runs:
        if X is None or y is None:
            raise ValueError(
                'model="precomputed" requires y to be passed, but the target y is None, or X is. '
                "Call fit(design, outputs) with the rows of make_design() and their results."
            )
        table, outputs = read_table(X), read_outputs(y, "numeric")
        check_pairing(X, y, table, outputs)
        if suspects := [
            j for j in table.suspect_columns() if not np.isfinite(table.column(j)).all()
        ]:
            raise ValueError(
                f"The design holds NaN or inf in {first_few(table.labels[suspects])}. Keep a "
                "failed run's inputs, and give NaN as its output. make_design() gives finite "
                "rows for unbounded inputs too."
            )
        if self._learns_inputs():
            check_choice("distributions", self.distributions, (None, "independent"))
            joint = self._learn_from_design(table)
        else:  # the design's rows follow the order of the distributions, not that of X
            joint = read_distributions(self.distributions)
            names = joint.aligned(table.names, table.n_columns).names
            if joint.names is None:
                joint = replace(joint, names=names)
            elif names is not None and list(names) != list(joint.names):
                table = table.part([list(names).index(name) for name in joint.names])
        inputs, rows = self._with_factors(joint), joint.encode(table)
        design = self._read_design(inputs, rows)
        joint.check_support(rows)
        if self._independent_pairs and isinstance(design, PairDesign):
            check_pairs(design.A, design.B, joint.labels)
        return Runs(inputs, design, outputs.to_matrix(), outputs.names)

    def _runner(self) -> Runner:
        return Runner(self.vectorized, self.batch_size, self.nan_policy, self.n_jobs, self.verbose)

    def _make_runs(self, X: Any, y: Any) -> Runs:
        table, model, names = self._read_sample(X), self.model, None
        if needs_training(model):
            X_train, y_train, targets = training_data(model, X, y, table, self.nan_policy)
            names = targets.names
        inputs, rng = self._read_inputs(X, table), as_generator(self.random_state)
        runs = empty_runs(inputs, self._design(inputs, rng))
        if needs_training(model):
            model, self.model_score_ = train(model, X_train, y_train, rng)
        if is_estimator(model):
            self.model_ = model
        try:
            with keeping(runs):
                run_model(model, runs, self._runner(), self.response_method)
        finally:
            self._keep(runs)
        if names is not None and len(names) == len(runs.names):
            runs.names = names
        return runs

    def _estimate(self, runs: Runs, representative: bool) -> None:
        check_failures(runs, self.nan_policy)
        representative &= failures_are_random(runs)
        joint = runs.inputs.joint
        study = Study(runs.inputs, runs.design, Standardised.of(runs.by_block), representative)
        self._analysis = self._analyse(study)
        with single_threaded_blas():
            estimates = self._analysis.estimate()
        gaps = [np.isnan(v) for v in estimates.indices.values() if v.shape[1:] == (len(joint),)]
        if len(unknown := joint.labels[np.any(gaps, axis=(0, 1))]):
            raise ValueError(
                f"Too few runs are left to judge {first_few(unknown)}: at least 2 base points "
                "must have the runs that an index compares. Add runs, or repeat the failed ones."
            )
        if self._variance_based:
            warn_if_few_runs_dominate(runs)
        self._set_features(len(joint), joint.names)
        self._finish(study, estimates)
        grouped = getattr(self, "feature_groups", None) is not None
        self._store(estimates, runs.names, runs.inputs.factors if grouped else None)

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
        block = fold_size(n_base)
        if self.sampler == "random" and not is_precomputed(self.model):
            block = max(1, block // 4)
        return ResamplingPlan(self._unit, n_base, True, block, limits=self._limits)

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
