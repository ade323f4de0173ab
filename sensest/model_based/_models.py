"""The models that cost nothing to run again: a fitted estimator, and a table's surrogate."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import joblib
import numpy as np
from sklearn.base import is_classifier

from ..core import Array, Caching, Sampling, Table, cached_property, read_table, take_rows
from ..designs import Design, FrameLayout, Inputs, Runs, Scheme, StoredDesign, empty_runs
from ..distributions import Joint, is_learned, read_distributions
from ..execution import Response, Runner, check_failures, run_model
from ..surrogates import (
    OWN_MODEL_NOTE,
    Chaos,
    RunTable,
    Surrogate,
    Training,
    folds,
    others,
    processes_of,
    train,
)

# A surrogate's design has as many base points as its table has rows, up to this limit on the time.
_MOST_BASE_POINTS = 8192
# With fewer, the design would err more than a process of a model with a floor does.
_PROCESS_BASE_POINTS = 4096
# A share S errs by about S / √n for learned marginals, and by 2 √(S u / n) for a surrogate that
# leaves u. With this u, the second is the smaller for any share above 0.4%.
_NEAR_EXACT = 1e-3


@dataclass(frozen=True, kw_only=True)
class FittedModel(Caching):
    """What both kinds share. `distributions` and `nan_policy` are the measure's options."""

    is_surrogate: ClassVar[bool]

    training: Any = None
    distributions: Any = None
    nan_policy: str = "raise"

    @property
    def polynomial(self) -> Chaos | None:
        return None

    @property
    def errs_less_than_its_law(self) -> bool:
        """Whether refits would add nothing to the error of marginals that were learned."""
        return False

    def run(self, inputs: Inputs, design: Design) -> Runs:
        raise NotImplementedError

    def predict(self, inputs: Inputs, X: Array) -> Array:
        """The outputs at some encoded rows."""
        return self.run(inputs, StoredDesign(X, X[:, None])).values

    def expect(self, inputs: Inputs, X: Array) -> Array:
        """The best guess of new runs there, which is less sharp where the model is unsure."""
        return self.predict(inputs, X)

    def enlarged(self, scheme: Scheme) -> Scheme:
        """With enough base points for its indices."""
        return scheme

    def run_scheme(self, scheme: Scheme, inputs: Inputs) -> Runs:
        """Each design has the same seed, so that refits differ only in the model."""
        rng = np.random.default_rng(0) if self.training is None else deepcopy(self.training.rng)
        return self.run(inputs, scheme.make(inputs, rng))

    def _learn_inputs(
        self, scheme: Scheme, table: Table, sampling: Sampling, layout: FrameLayout | None
    ) -> Inputs:
        keeps_missing = self.nan_policy == "keep"
        joint = read_distributions(self.distributions, table, sampling, keep_missing=keeps_missing)
        return scheme.inputs(joint, layout, learned=self.distributions is None)


@dataclass(frozen=True, kw_only=True)
class EstimatorModel(FittedModel):
    """The user's estimator. If it was trained here, it has a held-out `score`.

    `missed` is the share of y's variance that may lie in effects which it has not learned.
    """

    is_surrogate = False

    estimator: Any
    response_method: str = "auto"
    batch_size: int | None = None
    score: float | None = None
    missed: float = 0.0
    output_names: Array | None = None

    def trained(self, training: Training, *, scored: bool = True) -> Self:
        """With a clone of the estimator that has learned from these rows."""
        estimator, score, missed = train(self.estimator, training, scored=scored)
        return replace(self, estimator=estimator, training=training, score=score, missed=missed)

    def retrained(self, training: Training, joint: Joint | None = None) -> Self:
        return self.trained(training, scored=False)

    @property
    def notes(self) -> list[str]:
        return [] if self.training is None else [OWN_MODEL_NOTE]

    @property
    def function(self) -> Callable[[Any], Any]:
        """It takes the rows that `encode` gives."""
        return Response(self.estimator, self.response_method)

    def encode(self, X: Any) -> Any:
        return X

    def run(self, inputs: Inputs, design: Design) -> Runs:
        runs = empty_runs(inputs, design)
        runner = Runner(batch_size=self.batch_size, nan_policy=self.nan_policy)
        run_model(self.estimator, runs, runner, self.response_method)
        check_failures(runs, self.nan_policy)
        return runs

    def learn_inputs(self, scheme: Scheme, training: Training) -> Inputs:
        layout = FrameLayout.of(training.X)
        return self._learn_inputs(scheme, read_table(training.X), training.sampling, layout)

    def unexplained(self) -> float:
        """The share of y's variance that it leaves on held-out rows."""
        assert self.score is not None
        share, y = 1 - self.score, self.training.y
        has_classes = is_classifier(self.estimator) and isinstance(
            self.estimator.classes_, np.ndarray
        )
        if has_classes and np.size(y) == len(self.training):
            share = self._relative_brier_score()
        return float(np.clip(np.nan_to_num(share), 0, 1))

    def _relative_brier_score(self) -> float:
        """The held-out squared error of the classes' chances, over that of their frequencies.

        Accuracy would call a rare class explained that is never predicted.
        """
        training, classes = self.training, self.estimator.classes_
        n_rows = len(training)
        observed = np.reshape(np.asarray(training.y), (n_rows, 1)) == classes
        chances = np.zeros(observed.shape)
        for rows in folds(n_rows, training.sampling, 5, seed=0):
            try:
                model = self.retrained(training.take(others(n_rows, rows))).estimator
            except ValueError:  # The other rows may all be of one class.
                return 1.0
            X = take_rows(training.X, rows)
            cells = np.ix_(rows, np.searchsorted(classes, model.classes_))
            if hasattr(model, "predict_proba"):
                chances[cells] = model.predict_proba(X)
            else:
                chances[cells] = np.reshape(model.predict(X), (-1, 1)) == model.classes_
        weights = training.sampling.row_weights(n_rows)
        frequencies = np.average(observed, axis=0, weights=weights)
        reference = np.sum(weights @ (observed - frequencies) ** 2)
        return float(np.sum(weights @ (observed - chances) ** 2) / (reference or 1))


@dataclass(frozen=True, kw_only=True)
class SurrogateModel(FittedModel):
    """What ``model="auto"`` has chosen for a table."""

    is_surrogate = True

    surrogate: Surrogate

    @classmethod
    def of(
        cls,
        table: RunTable,
        joint: Joint,
        rng: np.random.Generator,
        distributions: Any = None,
        nan_policy: str = "raise",
    ) -> Self:
        return cls(
            surrogate=Surrogate.of(
                table, joint, None if is_learned(distributions) else distributions
            ),
            training=Training.of(table.table, table.outputs, table.sampling, rng),
            distributions=distributions,
            nan_policy=nan_policy,
        )

    @property
    def estimator(self) -> Any:
        return self.surrogate.model

    @property
    def score(self) -> float:
        return self.surrogate.score

    @property
    def missed(self) -> Array | float:
        return self.surrogate.missed

    @property
    def notes(self) -> list[str]:
        return self.surrogate.notes

    @property
    def output_names(self) -> Array:
        return self.training.y.names

    @property
    def function(self) -> Callable[[Any], Any]:
        return self.surrogate.fitted

    @property
    def polynomial(self) -> Chaos | None:
        fitted = self.surrogate.fitted
        return fitted if isinstance(fitted, Chaos) else None

    @property
    def errs_less_than_its_law(self) -> bool:
        is_learned = all(marginal.learned for marginal in self.surrogate.joint.marginals)
        is_sample = is_learned and self.training.sampling.is_plain
        return is_sample and self.polynomial is not None and self.unexplained().max() < _NEAR_EXACT

    def encode(self, X: Table) -> Array:
        return self.surrogate.joint.encode(X)

    def run(self, inputs: Inputs, design: Design) -> Runs:
        values = np.vstack([self.surrogate.fitted.predict(rows) for rows in design.batches()])
        runs = Runs(inputs, design, values, self.output_names)
        check_failures(runs, self.nan_policy)
        return runs

    def expect(self, inputs: Inputs, X: Array) -> Array:
        return self.surrogate.fitted.expect(X)

    def enlarged(self, scheme: Scheme) -> Scheme:
        # A long table can show a rare effect, which few base points would miss.
        enough = min(2 ** (self.surrogate.n_rows - 1).bit_length(), _MOST_BASE_POINTS)
        if processes_of(self.surrogate.fitted):
            enough = max(enough, _PROCESS_BASE_POINTS)
        return replace(scheme, n_base=max(scheme.n_base, enough))

    def run_scheme(self, scheme: Scheme, inputs: Inputs) -> Runs:
        scheme.check_size(inputs, values_per_row=3 * len(self.output_names))
        return super().run_scheme(scheme, inputs)

    def learn_inputs(self, scheme: Scheme, training: Training) -> Inputs:
        return self._learn_inputs(scheme, training.X, training.sampling, None)

    def retrained(self, training: Training, joint: Joint | None = None) -> Self:
        """Several questions refit to the same parts of the table, so each is fitted once."""
        data = training.X.to_matrix(), training.y.to_matrix(), training.sampling.metadata
        # The rows decide the marginals of a law that is learned from them.
        key = joblib.hash((data, None if joint is None else joint.normal_correlation))
        if key not in self._refits:
            self._refits[key] = self.surrogate.refitted(training.sample, joint)
        return replace(self, surrogate=self._refits[key], training=training)

    @cached_property
    def _refits(self) -> dict[str, Surrogate]:
        return {}

    def unexplained(self) -> Array:
        """For each output, the share of its variance that is left on held-out rows."""
        return (1 - self.surrogate.explained).clip(0, 1)
