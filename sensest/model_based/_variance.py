"""The base class of the variance-based measures, which chooses their source of variances."""

from dataclasses import field, replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import is_classifier

from ..core import (
    Array,
    Estimates,
    Resamples,
    Sample,
    Sampling,
    Table,
    Workers,
    also_ignoring,
    announce,
    collect_warnings,
    first_few,
    given_metadata,
    has_options,
    is_ignored,
    note,
    records_findings,
    rows_with_weight,
    some_rows,
)
from ..designs import Inputs, StoredDesign, empty_runs
from ..distributions import Joint, is_learned, read_distributions, sampler_generator
from ..execution import (
    attach_runs_to_errors,
    check_failures,
    clear_failure_codes,
    is_automatic,
    is_precomputed,
)
from ..surrogates import (
    CLOSE_FIT,
    MUCH_MISSED,
    RunTable,
    Surrogate,
    as_grouped_by_user,
    report_missed,
)
from ..variance import (
    DesignSource,
    Estimation,
    RegressionSource,
    SubsetRegressions,
    VarianceSource,
    rows_to_check,
    source_of_model,
    undescribed_columns,
)
from ._alignment import check_ranges
from ._base import ModelMeasure
from ._models import SurrogateModel

# An input with a smaller share moves no other's by more than a reader would care.
_NEGLIGIBLE = 0.01
# Of a longer table of dependent inputs, so many rows are drawn.
_MOST_REAL_ROWS = 32_768


@has_options
class VarianceMeasure(ModelMeasure):
    """A measure whose question all three sources can answer."""

    _variance_based = True
    _nan_policies: ClassVar = ("raise", "omit", "keep")
    _takes_tables: ClassVar[bool] = True
    # Not None, which would make a pipeline raise that routes them to other steps only.
    __metadata_request__fit: ClassVar = {"sample_weight": False, "groups": False}

    model: Any = field(default="auto", kw_only=False)
    feature_groups: Any = None
    variance_reduction: bool | str = "auto"

    @records_findings
    def fit(
        self, X: Any = None, y: Any = None, sample_weight: Any = None, groups: Any = None
    ) -> Self:
        """Run the model or learn a surrogate of it, and estimate the indices.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features), optional
            A table of runs, a sample of the inputs, or a precomputed design.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs), optional
            The outputs of those runs. With ``model="auto"`` they may be class labels.
        sample_weight : array-like of shape (n_samples,), optional
            Probability weights, for training a model and learning the distributions.
        groups : array-like of shape (n_samples,), optional
            Rows with one label are not independent, and are held out together.

        Returns
        -------
        self

        Raises
        ------
        FailedRunsError
            If runs fail and `nan_policy` is "raise", or if they cannot be analysed.
        """
        self._start_fit()
        metadata = given_metadata(sample_weight, groups)
        if is_automatic(self.model):
            self._fit_table(X, y, metadata)
            return self
        sampling = Sampling()
        if metadata:
            if X is None or is_precomputed(self.model):
                raise ValueError(
                    f"{next(iter(metadata))} describes the rows of a table, and "
                    f"{type(self).__name__} chooses its own here. Leave it out, or use "
                    'model="auto".'
                )
            X, y, sampling = rows_with_weight(X, y, sample_weight, groups)
        with as_grouped_by_user(groups, sampling):
            table = None if is_precomputed(self.model) else self._read_table(X)
            if table is None or self._inputs_beyond_a_copula(table, sampling) is None:
                self._fit_design(X, y, sampling)
            else:
                self._adopt(self._regress_model(X, y, table, sampling))
        return self

    def _adopt(self, source: VarianceSource) -> Self:
        self._conclude(source, source.ask(self._question()))
        return self

    def _fit_table(self, X: Any, y: Any, metadata: dict[str, Any]) -> None:
        if X is None or y is None:
            raise ValueError(
                'model="auto" learns from a table of runs, which requires y to be passed, but the '
                "target y is None, or X is. Call fit(X, y), or give a function as the model."
            )
        sample = RunTable.read(
            X, y, self.nan_policy, has_law=not is_learned(self.distributions), **metadata
        )
        if is_learned(self.distributions):
            sample = sample.successful()
        question = self._question()
        inputs = self._inputs_beyond_a_copula(sample.table, sample.sampling)
        if inputs is not None:
            self._adopt(self._regress_table(sample, inputs))
            return
        joint = self._read_joint(sample.table, sample.sampling)
        inputs = question.scheme.inputs(joint, learned=self.distributions is None)
        model = self._surrogate_model(sample, inputs.joint)
        source = source_of_model(model, question.scheme, inputs)
        answer = source.ask(question)
        unseen = model.surrogate.unseen_variance(sample.outputs, answer.estimates.deviations)
        source.missed = np.maximum(model.missed, unseen)
        self._conclude(source, answer)

    def _surrogate_model(self, sample: RunTable, joint: Joint) -> SurrogateModel:
        rng = sampler_generator(self.random_state, self.sampler)
        return SurrogateModel.of(sample, joint, rng, self.distributions, self.nan_policy)

    def _inputs_beyond_a_copula(self, table: Table, sampling: Sampling) -> Inputs | None:
        """The inputs, if their law is to be learned and a Gaussian copula cannot hold it."""
        scheme = self._question().scheme
        if self.distributions is not None or is_ignored("dependent_inputs"):
            return None
        if scheme.needs_independence or table.n_columns < 2:
            return None
        rows = rows_to_check(table)
        some, sampling = table.take_rows(rows), sampling.take(rows)
        with collect_warnings():
            joint = self._read_joint(some, sampling)
            inputs = scheme.inputs(joint, learned=True)
        columns = joint.labels[undescribed_columns(joint, joint.encode(some), sampling)]
        if not len(columns):
            return None
        note(
            "dependent_inputs",
            f"{first_few(columns)} depend on each other in a way that no correlation describes, so "
            "the shares come from regressions on the real rows.",
            "corrected",
            columns=columns,
        )
        return inputs

    def _regress_table(self, sample: RunTable, inputs: Inputs) -> RegressionSource:
        """The surrogate gives no index here. It shows what the regressions may have missed."""
        if sample.n_rows > _MOST_REAL_ROWS:
            rng = sampler_generator(self.random_state, self.sampler)
            sample = sample.take_rows(some_rows(sample.n_rows, _MOST_REAL_ROWS, rng))
        keeps_missing = self.nan_policy == "keep"
        marginals = read_distributions(
            "independent", sample.table, sample.sampling, keep_missing=keeps_missing
        )
        # Nothing is predicted away from the rows, so they need not cover the marginals.
        with also_ignoring(["coverage"]), collect_warnings() as findings:
            model = self._surrogate_model(sample, marginals)
        for finding in findings:
            if finding.code != "poor_fit":  # That depends on the regressions too.
                announce(finding)
        Y = sample.outputs.to_matrix()
        if not keeps_missing:
            Y = np.where(sample.table.incomplete_rows()[:, None], np.nan, Y)
        regressions = SubsetRegressions.of(sample.table, Y, sample.sampling)
        missed = _missed_by_regressions(regressions, model.surrogate, sample)
        return RegressionSource(
            inputs=replace(inputs, joint=replace(marginals, correlation=inputs.joint.correlation)),
            model=model,
            missed=missed,
            regressions=regressions,
            names=sample.outputs.names,
        )

    def _regress_model(self, X: Any, y: Any, table: Table, sampling: Sampling) -> RegressionSource:
        """Run the model on the rows of X themselves, and regress its outputs."""
        self._refuse_fitted_model()
        rng = sampler_generator(self._seed(keep=True), self.sampler)
        training, sample = self._read_training(X, y, table, sampling, rng)
        if sample is not None:
            sampling = sample.sampling
        model = self._estimator_model(training, sample)
        usable = np.arange(table.n_rows)
        if self.nan_policy != "keep":
            usable = usable[~table.incomplete_rows()]
        rows = usable[some_rows(len(usable), _MOST_REAL_ROWS, rng)]
        table, sampling = table.take_rows(rows), sampling.take(rows)
        with collect_warnings():
            inputs = self._read_inputs(X, table, sampling)
        encoded = inputs.joint.encode(table)
        runs = empty_runs(inputs, StoredDesign(encoded, encoded[:, None]))
        self._run(model, runs)
        with attach_runs_to_errors(runs):
            clear_failure_codes(runs, self.nan_policy)
            check_failures(runs, self.nan_policy)
        runs.values[np.isinf(runs.values)] = np.nan
        regressions = SubsetRegressions.of(table, runs.values, sampling)
        missed = _beyond_rounding(1 - regressions.explained)
        return RegressionSource(
            inputs=inputs,
            model=model,
            runs=runs,
            missed=missed if model is None else np.maximum(missed, model.missed),
            regressions=regressions,
            names=runs.names,
        )

    def _analyse_runs(self, source: DesignSource) -> None:
        def resample() -> Estimates:
            resamples = Resamples(self.resampling_plan(), np.arange(100))
            return self._answer.replicate(resamples, Workers(1))

        super()._analyse_runs(source)
        check_ranges(self.estimates_, source.runs, resample if source.is_precomputed else None)

    def _conclude(self, source: VarianceSource, answer: Estimation) -> None:
        super()._conclude(source, answer)
        unexplained = source.unexplained
        if source.training is not None and not source.has_surrogate:
            is_unknown = is_classifier(self.model) or np.isnan(source.model.score)
            share = np.nan if is_unknown else source.model.unexplained()
            unexplained = np.full(len(unexplained), share)
        self._set_attribute("unexplained", unexplained)

    def _missed_share(self, source: VarianceSource, estimates: Estimates) -> Array | float:
        """Nothing is known where the model reads inputs that a learned copula misdescribes."""
        misfit = list(source.inputs.joint.misfit)
        if not misfit or isinstance(source, RegressionSource):
            return source.missed
        largest = np.max(list(estimates.by_column().values()), axis=0)
        return np.maximum(source.missed, largest[:, misfit].max(axis=1) > _NEGLIGIBLE)

    def _summary_notes(self) -> list[str]:
        notes = super()._summary_notes()
        unexplained = self.output_weights_ @ self._source.unexplained
        if self._source.has_surrogate and unexplained > 1 - CLOSE_FIT:
            notes.append(
                f"Unexplained: {unexplained:.1%} of the variance. The shares are of the rest."
            )
        return notes


def _missed_by_regressions(
    regressions: SubsetRegressions, surrogate: Surrogate, sample: Sample
) -> Array:
    """What the surrogate explains beyond them, or what it misses and they have not found."""
    explained = regressions.explained
    shortfall = _beyond_rounding(surrogate.explained - explained) / surrogate.explained.clip(0.01)
    found = (explained - surrogate.explained.clip(0)).clip(0)
    # Their R² is not from held-out rows, so alone it must be most of the variance to count.
    found[np.equal(surrogate.missed, 1) & (explained < 1 / 2)] = 0
    missed = np.maximum(shortfall, surrogate.missed - found).clip(0, 1)
    has_residual_effects = np.greater(surrogate.missed, 0) & np.less(surrogate.missed, 1)
    is_told = has_residual_effects | (missed > MUCH_MISSED)
    report_missed(np.where(is_told, missed, 0), explained, sample.outputs.names)
    return missed


def _beyond_rounding(shares: Array) -> Array:
    return np.where(shares > 1e-6, shares, 0)
