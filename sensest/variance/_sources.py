"""The three sources of a measure's indices, behind one interface.

A `fit` resolves its `model` once into a source, and asks it a `Question`. That gives an
`Estimation`, which holds the estimates and draws their replicates.

- `DesignSource` has the runs of a design, and sums over its base points.
- `ExpansionSource` has a polynomial of independent inputs, and sums its squared coefficients.
- `RegressionSource` has real rows under any dependence, and regresses on subsets of the columns.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from scipy import stats

from ..core import (
    Array,
    Caching,
    Estimates,
    Index,
    Resamples,
    ResamplingPlan,
    Workers,
    cached_property,
    first_few,
)
from ..designs import Design, Inputs, Runs, Scheme, fold_size
from ..distributions import Joint
from ..surrogates import (
    N_DRAWS,
    Chaos,
    Training,
    TrainingError,
    TrainingRuns,
    Variances,
    with_refits,
    without_each_fifth,
)
from ._analysis import Analysis, DesignStudy, Standardised
from ._regressions import SubsetRegressions
from ._share import Share


@dataclass(frozen=True)
class Question:
    """The indices that a measure wants, and how each kind of source yields them.

    Attributes
    ----------
    results : mapping of name to Index
    scheme : Scheme
        The design whose runs answer it.
    of_runs : callable
        From a `DesignStudy` to the estimator on its runs.
    of_expansion : callable, optional
        From the factors in each term of the ANOVA decomposition, the terms' shares and the
        `Inputs` to the indices, each with the outputs first.
    of_regressions : callable, optional
        From `SubsetRegressions`, the factors' columns and `Workers` to one `Share` for each index.
    workers : Workers, optional
        Who does the regressions.
    unit : str
        What a block of the design is called.
    """

    results: Mapping[str, Index]
    scheme: Scheme
    of_runs: Callable[[DesignStudy[Any]], Analysis]
    of_expansion: Callable[[Array, Array, Inputs], dict[str, Array]] | None = None
    of_regressions: Callable[..., dict[str, Share]] | None = None
    workers: Workers | None = None
    unit: str = "base point"

    def with_axes(self, estimates: Estimates) -> Estimates:
        return replace(estimates, axes={name: index.axes for name, index in self.results.items()})


@dataclass(frozen=True)
class Estimation:
    """The estimates, a function that gives their replicates, and a design's estimator."""

    estimates: Estimates
    replicate: Callable[[Resamples, Workers], Estimates]
    analysis: Any = None


class Model(Protocol):
    """A fitted estimator or a surrogate, which can be run again at no cost."""

    @property
    def training(self) -> Training | None:
        """What it learned from. None for a frozen estimator."""

    @property
    def notes(self) -> list[str]:
        """What the intervals of its indices leave out."""

    @property
    def is_surrogate(self) -> bool: ...

    @property
    def polynomial(self) -> Chaos | None: ...

    def run(self, inputs: Inputs, design: Design) -> Runs: ...

    def enlarged(self, scheme: Scheme) -> Scheme: ...

    def run_scheme(self, scheme: Scheme, inputs: Inputs) -> Runs: ...

    def learn_inputs(self, scheme: Scheme, training: Training) -> Inputs: ...

    def retrained(self, training: Training, joint: Joint | None = None) -> Self: ...


@dataclass(kw_only=True)
class ModelSource(Caching):
    """What a fitted measure has kept of its model, whichever way it found its indices.

    Attributes
    ----------
    model : Model or None
        None for a function, a program or precomputed runs, none of which is ever run again.
    missed : float or ndarray of shape (n_outputs,)
        The share of the variance that may lie in effects which the source lacks.
    """

    kind: ClassVar[str]
    model: Any = None
    missed: Array | float = 0.0

    @property
    def training(self) -> Training | None:
        return None if self.model is None else self.model.training

    @property
    def has_surrogate(self) -> bool:
        return self.model is not None and self.model.is_surrogate

    @property
    def notes(self) -> list[str]:
        """What the intervals leave out."""
        return [] if self.model is None else self.model.notes

    def regress_rows(self) -> SubsetRegressions | None:
        """The regressions on subsets of the real rows' columns, if those are dependent."""
        return None


@dataclass(kw_only=True)
class VarianceSource(ModelSource):
    """Where a fitted measure's indices come from.

    Attributes
    ----------
    kind : {"design", "polynomial", "regressions"}
    inputs : Inputs
    runs : Runs or None
        The model's runs, if any were needed.
    """

    inputs: Inputs
    runs: Runs | None = None

    @property
    def factors(self) -> Mapping[str, list[int]]:
        return self.inputs.factors

    @property
    def is_dependent(self) -> bool:
        """Whether some factors depend on each other."""
        return bool(self.inputs.linked_columns)

    @property
    def output_names(self) -> Array:
        return self.model.output_names if self.runs is None else self.runs.names

    @property
    def unexplained(self) -> Array:
        """For each output, the share of its variance that the indices are not shares of."""
        if self.has_surrogate:
            return self.model.unexplained()
        return np.zeros(len(self.output_names))

    def regress_rows(self) -> SubsetRegressions | None:
        return self._regressions if self.is_dependent and self.has_surrogate else None

    @cached_property
    def _regressions(self) -> SubsetRegressions:
        training = self.model.training
        return SubsetRegressions.of(training.X, training.y.to_matrix(), training.sampling)

    def ask(self, question: Question) -> Estimation:
        raise NotImplementedError

    def for_question(self, question: Question) -> "VarianceSource":
        """A source for another question about the same model, which is not trained again."""
        return self

    def resampling_plan(self, question: Question) -> ResamplingPlan:
        raise NotImplementedError

    def _plan_of_rows(self, n_rows: int) -> ResamplingPlan:
        return ResamplingPlan("row", n_rows, replace=False, refits=True, notes=self.notes)


@dataclass(kw_only=True)
class DesignSource(VarianceSource):
    """The runs of a design.

    Attributes
    ----------
    is_precomputed : bool
    is_representative : bool
        Whether the base points that survive follow the inputs' distribution.
    noise_limits : ndarray of shape (n_outputs,) or None
        For runs that were made once and elsewhere, the largest share that can be noise.
    """

    kind = "design"

    runs: Runs
    is_precomputed: bool = False
    is_representative: bool = True
    noise_limits: Array | None = None

    def ask(self, question: Question, *, check: bool = False) -> Estimation:
        """With `check`, runs that the estimator cannot analyse are refused."""
        outputs = Standardised.of_runs(self.runs)
        study: DesignStudy[Design] = DesignStudy(
            self.runs, outputs, self.is_representative, self.is_precomputed, self.has_surrogate
        )
        analysis = question.of_runs(study)
        if check:
            analysis.check(self.runs)
        estimates = question.with_axes(analysis.estimate())
        is_unknown = np.isnan(list(estimates.by_column().values())).any(axis=(0, 1))
        if is_unknown.any():
            raise ValueError(
                f"Too few runs are left to judge {first_few(self.inputs.joint.labels[is_unknown])}"
                ": at least 2 base points must have the runs that an index compares. Add runs, or "
                "repeat the failed ones."
            )
        return Estimation(
            estimates, partial(self._replicate, question, analysis, estimates), analysis
        )

    def for_question(self, question: Question) -> VarianceSource:
        source = source_of_model(self.model, question.scheme, self.inputs)
        return replace(source, missed=self.missed)

    def resampling_plan(self, question: Question) -> ResamplingPlan:
        if self.has_surrogate:
            return self._plan_of_rows(len(self.model.training))
        return self._plan_of_base_points(question)

    def _plan_of_base_points(self, question: Question) -> ResamplingPlan:
        """Aligned runs of a Sobol' sequence are nets themselves, so they are drawn as one."""
        n_base = self.runs.design.n_base
        size = fold_size(n_base)
        if question.scheme.sampler == "random" and not self.is_precomputed:
            size = max(1, size // 4)
        refits = self.training is not None
        return ResamplingPlan(question.unit, n_base, True, size, refits=refits, notes=self.notes)

    def _replicate(
        self,
        question: Question,
        analysis: Analysis,
        estimates: Estimates,
        resamples: Resamples,
        workers: Workers,
    ) -> Estimates:
        has_refits = self.training is not None and resamples.plan.refits
        if self.has_surrogate:
            resamples = replace(resamples, plan=self._plan_of_base_points(question))
        replicates = analysis.replicate(estimates, resamples, replace(workers, label="Resamples"))
        if has_refits:
            model, centre = self.model, estimates
            # The refits do without a larger design, since they share most of a smaller one's error.
            if model.enlarged(question.scheme).n_base > question.scheme.n_base:
                centre = _source_on(model, question.scheme, self.inputs).ask(question).estimates
            refit = partial(_estimate_with_retrained, model, question)
            replicates = with_refits(replicates, centre, refit, model.training, resamples, workers)
        parts = analysis.margins(estimates)
        if self.noise_limits is not None:
            inflation = analysis.noise_inflation(self.noise_limits)
            parts.append({name: np.array([size, 0 * size]) for name, size in inflation.items()})
        margins: dict[str, Array] = {}
        for part in parts:
            for name, reach in part.items():
                margins[name] = margins.get(name, 0) + reach
        return replace(replicates, margins=margins)


def _estimate_with_retrained(model: Model, question: Question, training: Training) -> Estimates:
    """Learn the inputs' law and the model again from other rows."""
    inputs = model.learn_inputs(question.scheme, training)
    model = model.retrained(training, inputs.joint)
    return _source_on(model, question.scheme, inputs).ask(question).estimates


@dataclass(kw_only=True)
class ExpansionSource(VarianceSource):
    """An expansion in orthonormal polynomials, whose squared coefficients are variances.

    Sudret, B. (2008). Global sensitivity analysis using polynomial chaos expansions.
    """

    kind = "polynomial"

    #: Draws from the posterior, and then the jackknife's refits. All questions share them.
    uncertainty: list[Variances] | None = None

    def terms(self) -> tuple[Array, Array]:
        """The factors in each term of the ANOVA decomposition, and its share for each output."""
        variances = self.model.polynomial.estimate
        return self._factor_sets(variances), variances.shares[0]

    def _factor_sets(self, variances: Variances) -> Array:
        sets = np.zeros((len(variances.sets), self.inputs.n_factors), dtype=bool)
        terms, columns = np.nonzero(variances.sets)
        sets[terms, self.inputs.factor_of[columns]] = True
        return sets

    def _of_each_draw(self, question: Question, variances: Variances) -> list[Estimates]:
        assert question.of_expansion is not None
        sets = self._factor_sets(variances)
        return [
            Estimates(question.of_expansion(sets, shares, self.inputs), deviations)
            for shares, deviations in zip(variances.shares, variances.deviations, strict=True)
        ]

    def ask(self, question: Question) -> Estimation:
        estimates = self._of_each_draw(question, self.model.polynomial.estimate)[0]
        estimates = question.with_axes(estimates)
        return Estimation(estimates, partial(self._replicate, question, estimates))

    def resampling_plan(self, question: Question) -> ResamplingPlan:
        return self._plan_of_rows(len(self.model.training))

    def _replicate(
        self, question: Question, estimates: Estimates, resamples: Resamples, workers: Workers
    ) -> Estimates:
        replicates = Estimates.stack([estimates] * len(resamples))
        if not resamples.plan.refits:
            return replicates
        if self.uncertainty is None:
            self.uncertainty = self._draws_and_refits(workers)
        posterior, *refits = self.uncertainty
        draws = self._of_each_draw(question, posterior)[1:]
        error = TrainingError.about(estimates, draws)
        if refits:
            fifths = [self._of_each_draw(question, refit)[0] for refit in refits]
            growth = stats.gmean([refit.uncertainty for refit in refits]) / posterior.uncertainty
            error += TrainingError.of_jackknife(estimates, fifths, growth)
        return error.added_to(replicates, resamples.seeds)

    def _draws_and_refits(self, workers: Workers) -> list[Variances]:
        training, polynomial, joint = self.model.training, self.model.polynomial, self.inputs.joint
        runs = TrainingRuns.of(joint, training.sample)
        complete = runs.complete_rows()
        runs = runs.complete()
        # The refits keep the marginals, whose own error is in the draws.
        parts = without_each_fifth(len(runs), runs.sampling)
        refits = workers.map(
            _refitted_variances,
            [] if self.model.errs_less_than_its_law else parts,
            lambda rows: (self.model, training.take(complete[rows])),
        )
        # A grid's levels are its law, and no sample of it.
        is_learned = not training.sampling.balanced and any(m.learned for m in joint.marginals)
        draws = polynomial.variances(N_DRAWS, runs.effective_sizes() if is_learned else None)
        return [draws, *refits]


def _refitted_variances(model: Any, training: Training) -> Variances:
    return model.retrained(training).polynomial.variances()


def source_of_model(model: Model, scheme: Scheme, inputs: Inputs) -> VarianceSource:
    """A polynomial's coefficients where they are exact, and else the model's runs on a design."""
    return _source_on(model, model.enlarged(scheme), inputs)


def _source_on(model: Model, scheme: Scheme, inputs: Inputs) -> VarianceSource:
    if model.polynomial is not None and not inputs.joint.dependent_sets:
        return ExpansionSource(inputs=inputs, model=model)
    runs = model.run_scheme(scheme, inputs)
    is_whole = bool(np.isfinite(runs.values).all())
    return DesignSource(inputs=inputs, model=model, runs=runs, is_representative=is_whole)


@dataclass(kw_only=True)
class RegressionSource(VarianceSource):
    """Regressions of y, or of a model's runs on the real rows, on subsets of the columns."""

    kind = "regressions"

    regressions: SubsetRegressions
    names: Array

    @property
    def is_dependent(self) -> bool:
        return True

    @property
    def output_names(self) -> Array:
        return self.names

    @property
    def unexplained(self) -> Array:
        return 1 - self.regressions.explained

    def regress_rows(self) -> SubsetRegressions:
        return self.regressions

    def _shares(
        self, question: Question, regressions: SubsetRegressions, workers: Workers | None
    ) -> dict[str, Share]:
        """With one row a column."""
        assert question.of_regressions is not None
        shares = question.of_regressions(regressions, list(self.inputs.factors.values()), workers)
        return {name: share[self.inputs.factor_of] for name, share in shares.items()}

    def ask(self, question: Question) -> Estimation:
        shares = self._shares(question, self.regressions, question.workers)
        estimates = question.with_axes(estimates_of_shares(shares, self.regressions.deviations))
        return Estimation(estimates, partial(self._replicate, question, shares, estimates))

    def resampling_plan(self, question: Question) -> ResamplingPlan:
        return self._plan_of_rows(len(self.regressions.rows))

    def _replicate(
        self,
        question: Question,
        shares: Mapping[str, Share],
        estimates: Estimates,
        resamples: Resamples,
        workers: Workers,
    ) -> Estimates:
        regressions, training = self.regressions, self.training
        variances = Share(np.ones(1), regressions.variance_influences)
        replicates = draw_shares(shares, variances, regressions.deviations, resamples.seeds)
        # The indices of y itself do not depend on the surrogate beside them.
        if training is None or self.has_surrogate or not resamples.plan.refits:
            return replicates
        refit = partial(self._estimate_with_retrained, question)
        # Each new training of the estimator needs all regressions again.
        refitted = with_refits(
            replicates, estimates, refit, training, resamples, workers, is_dear=True
        )
        return replace(refitted, margins=replicates.margins)

    def _estimate_with_retrained(self, question: Question, training: Training) -> Estimates:
        assert self.runs is not None
        runs = self.model.retrained(training).run(self.inputs, self.runs.design)
        regressions = self.regressions.with_outputs(runs.values)
        shares = self._shares(question, regressions, None)
        return estimates_of_shares(shares, regressions.deviations)


def estimates_of_shares(shares: Mapping[str, Share], deviations: Array) -> Estimates:
    return Estimates({name: share.value.T for name, share in shares.items()}, deviations)


def draw_shares(
    shares: Mapping[str, Share], variances: Share, deviations: Array, seeds: Array
) -> Estimates:
    """Replicates by the multiplier bootstrap: each fold's influence gets a normal weight.

    The shares have one row a column, and `variances` are relative to the estimated ones.
    """
    n_folds = max(len(share.influences) for share in shares.values())
    normals = np.random.default_rng([*seeds, 0]).standard_normal((len(seeds), n_folds))
    indices, margins = {}, {}
    for name, share in shares.items():
        indices[name] = share.draws(normals).swapaxes(1, 2)
        margins[name] = np.array([np.broadcast_to(share.margin, share.value.shape).T] * 2)
    scales = np.sqrt(np.abs(variances.draws(normals)))
    return Estimates(indices, deviations * scales, margins=margins)
