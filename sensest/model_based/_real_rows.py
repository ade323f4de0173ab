"""Variance shares of inputs whose dependence no learned law holds, on the real rows alone."""

from copy import deepcopy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..core import (
    Array,
    Estimates,
    Resamples,
    Sampling,
    Table,
    Workers,
    also_ignoring,
    collect_warnings,
    first_few,
    is_ignored,
    note,
)
from ..designs import Design, Inputs, StoredDesign
from ..distributions import read_distributions, sampler_generator
from ..execution import (
    Runs,
    attach_runs_to_errors,
    check_failures,
    clear_failure_codes,
    empty_runs,
    is_estimator,
    is_precomputed,
    needs_training,
    run_model,
)
from ..surrogates import (
    RunTable,
    Surrogate,
    Training,
    train,
    training_data,
    with_refits,
)
from ..variance import Share, SubsetRegressions, rows_to_check, undescribed_columns
from ._base import ModelMeasure

# Each new training of an estimator needs all regressions again.
_RETRAININGS = 8
# Of a longer table of dependent inputs, so many rows are drawn.
_MOST_REAL_ROWS = 32_768


def _beyond_rounding(shares: Array) -> Array:
    return np.where(shares > 1e-6, shares, 0)


class RealRowMeasure(ModelMeasure):
    """A measure that turns to regressions on subsets where a design would invent rows."""

    _surrogate: Surrogate
    #: The source of the indices, where no law that can be learned describes the rows.
    _regressions: SubsetRegressions | None = None

    def _of_regressions(self, regressions: SubsetRegressions, inputs: Inputs) -> dict[str, Share]:
        """The indices, each with one row a factor."""
        raise NotImplementedError

    def _inputs_beyond_a_copula(self, table: Table | None, sampling: Sampling) -> Inputs | None:
        """The inputs, if their law is to be learned and a Gaussian copula cannot hold it."""
        if self.distributions is not None or table is None:
            return None
        if (
            is_ignored("dependent_inputs")
            or self._scheme().needs_independence
            or table.n_columns < 2
        ):
            return None
        rows = rows_to_check(table)
        some, sampling = table.take_rows(rows), sampling.take(rows)
        with collect_warnings():
            joint = self._read_joint(some, sampling)
            inputs = self._scheme().inputs(joint, learned=True)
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

    def _regress(self, inputs: Inputs, table: Table, Y: Array, sampling: Sampling) -> None:
        if self.nan_policy != "keep":
            Y = np.where(table.incomplete_rows()[:, None], np.nan, Y)
        self._inputs, self.distributions_ = inputs, inputs.joint
        self._regressions = SubsetRegressions.of(table, Y, sampling)

    def _ask_regressions(self, output_names: Array) -> None:
        regressions, inputs = self._regressions, self._inputs
        assert regressions is not None
        shares = self._of_regressions(regressions, inputs)
        self._shares = {name: share[inputs.factor_of] for name, share in shares.items()}
        indices = {name: share.value.T for name, share in self._shares.items()}
        self._conclude(inputs, Estimates(indices, regressions.deviations), output_names)
        self._set_attribute("unexplained", 1 - regressions.explained)

    def _fit_model(self, X: Any, y: Any, sampling: Sampling) -> Self:
        table = None if is_precomputed(self.model) else self._read_table(X)
        inputs = self._inputs_beyond_a_copula(table, sampling)
        if table is None or inputs is None:
            return super()._fit_model(X, y, sampling)
        self._refuse_fitted_model()
        return self._fit_real_rows(X, y, table, sampling)

    def _fit_real_rows(self, X: Any, y: Any, table: Table, sampling: Sampling) -> Self:
        """Run the model on the rows of X themselves, and regress its outputs."""
        model, names, missed = self.model, None, 0.0
        rng = sampler_generator(self._seed(keep=True), self.sampler)
        if needs_training(model):
            X_train, y_train, seen, whole = training_data(
                model, X, y, table, self.nan_policy, sampling
            )
            names, sampling = whole.outputs.names, whole.sampling
            self._training = Training.of(X_train, y_train, seen, rng)
            model, self.model_score_, missed = train(
                model, X_train, y_train, seen, rng, scored=True
            )
        if is_estimator(model):
            self.model_ = model
        usable = np.arange(table.n_rows)
        if self.nan_policy != "keep":
            usable = usable[~table.incomplete_rows()]
        rows = np.sort(rng.permutation(usable)[:_MOST_REAL_ROWS])
        table, sampling = table.take_rows(rows), sampling.take(rows)
        with collect_warnings():
            inputs = self._read_inputs(X, table, sampling)
        encoded = inputs.joint.encode(table)
        runs = self._run_on(model, inputs, StoredDesign(encoded, encoded[:, None]))
        self._keep(runs)
        if names is not None and len(names) == len(runs.names):
            runs.names = names
        self._regress(inputs, table, runs.values, sampling)
        assert self._regressions is not None
        self._missed = np.maximum(missed, _beyond_rounding(1 - self._regressions.explained))
        self._ask_regressions(runs.names)
        return self

    def _run_on(self, model: Any, inputs: Inputs, design: Design) -> Runs:
        runs = empty_runs(inputs, design)
        with attach_runs_to_errors(runs):
            run_model(model, runs, self._runner(), self.response_method)
            clear_failure_codes(runs, self.nan_policy)
            check_failures(runs, self.nan_policy)
        runs.values[np.isinf(runs.values)] = np.nan
        return runs

    def _fit_dependent_table(self, table: RunTable, inputs: Inputs) -> Self:
        """The surrogate gives no index here. It shows what the regressions may have missed."""
        rng = sampler_generator(self.random_state, self.sampler)
        if table.sample.n_rows > _MOST_REAL_ROWS:
            rows = np.sort(rng.permutation(table.sample.n_rows)[:_MOST_REAL_ROWS])
            table = replace(table, sample=table.sample.take_rows(rows))
        sample, keep_gaps = table.sample, self.nan_policy == "keep"
        marginals = read_distributions(
            "independent", sample.table, sample.sampling, keep_gaps=keep_gaps
        )
        inputs = replace(inputs, joint=replace(marginals, correlation=inputs.joint.correlation))
        with also_ignoring(["coverage"]):  # Nothing is predicted away from the rows.
            self._surrogate = surrogate = Surrogate.of(table, marginals)
        self._training = Training.of(sample.table, sample.outputs, sample.sampling, rng)
        self.model_, self.model_score_ = surrogate.model, surrogate.score
        self.output_model_score_ = surrogate.explained
        self._regress(inputs, sample.table, sample.outputs.to_matrix(), sample.sampling)
        assert self._regressions is not None
        explained = self._regressions.explained
        behind = _beyond_rounding(surrogate.explained - explained) / surrogate.explained.clip(0.01)
        # What the surrogate misses and the regressions have found is not missed.
        found = np.where(np.equal(surrogate.missed, 1), 0, explained - surrogate.explained).clip(0)
        self._missed = np.maximum(behind, surrogate.missed - found).clip(0, 1)
        self._ask_regressions(sample.outputs.names)
        return self

    def _replicate_regressions(self, resamples: Resamples, workers: Workers) -> Estimates:
        regressions, shares = self._regressions, self._shares
        assert regressions is not None
        width = max(len(share.influences) for share in shares.values())
        normals = np.random.default_rng([*resamples.seeds, 0]).standard_normal(
            (len(resamples), width)
        )
        indices = {name: share.draws(normals).swapaxes(1, 2) for name, share in shares.items()}
        variances = Share(np.ones(1), regressions.variance_influences).draws(normals)
        replicates = Estimates(indices, regressions.deviations * np.sqrt(np.abs(variances)))
        if needs_training(self.model) and self._training is not None and resamples.plan.refits:
            refits = self.estimates_, self._retrained, self._training, resamples
            replicates = with_refits(replicates, *refits, workers, _RETRAININGS)
        margins = {name: np.array([np.transpose(s.margin)] * 2) for name, s in shares.items()}
        return replace(replicates, margins=margins)

    def _retrained(self, training: Training) -> Estimates:
        """The regressions' shares for the user's estimator, as trained on other rows."""
        assert self._regressions is not None
        data = training.X, training.y, training.sampling, deepcopy(training.rng)
        runs = self._run_on(
            train(self.model, *data, scored=False)[0], self._inputs, self._runs.design
        )
        regressions = self._regressions.with_outputs(runs.values)
        shares, columns = self._of_regressions(regressions, self._inputs), self._inputs.factor_of
        return Estimates({n: s.value[columns].T for n, s in shares.items()}, regressions.deviations)
