"""The models that cost nothing to run again: a fitted estimator, and a table's surrogate."""

from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import joblib
import numpy as np

from ..core import (
    SAMPLE_CODES,
    Array,
    Caching,
    Sampling,
    Table,
    also_ignoring,
    cached_property,
    collect_warnings,
    read_table,
    take_rows,
)
from ..designs import Design, FrameLayout, Inputs, Runs, Scheme, StoredDesign, empty_runs
from ..distributions import Joint, read_distributions
from ..execution import Response, Runner, check_failures, run_model
from ..surrogates import (
    OWN_MODEL_NOTE,
    Chaos,
    RunTable,
    Surrogate,
    Training,
    assess,
    classes_of,
    expectations,
    is_clusterer,
    others,
    processes_of,
    train,
    under_the_law,
    without_each_fifth,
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

    def retrained(self, training: Training, joint: Joint | None = None) -> Self:
        raise NotImplementedError

    def without_each_fifth(self) -> Iterator[tuple[Array, Self]]:
        """The rows of each fifth of its training, and a model that has not seen them."""
        training = self.training
        for seen in without_each_fifth(len(training), training.sampling):
            with collect_warnings(), also_ignoring(SAMPLE_CODES):  # All rows have been checked.
                refit = self.retrained(training.take(seen))
            yield others(len(training), seen), refit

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

    `missed` is the share of y's variance that may lie in effects which it has not learned, and
    `error_ratio` is as for a `Surrogate`.
    """

    is_surrogate = False

    estimator: Any
    response_method: str = "auto"
    batch_size: int | None = None
    score: float | None = None
    missed: float = 0.0
    error_ratio: float = 1.0
    output_names: Array | None = None

    def trained(self, training: Training, other_law: Inputs | None = None) -> Self:
        """With a clone that has learned from these rows, which do not follow `other_law`."""
        model = self.retrained(training)
        if is_clusterer(model.estimator):  # It does not predict y.
            return model
        law = None if other_law is None else (other_law.joint, other_law.present)
        score, missed, ratio = assess(model.estimator, training, law)
        return replace(model, score=score, missed=missed, error_ratio=ratio)

    def retrained(self, training: Training, joint: Joint | None = None) -> Self:
        estimator = train(self.estimator, training)
        return replace(self, estimator=estimator, training=training, score=np.nan, missed=0.0)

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
        """The share of y's variance that it leaves, by held-out rows."""
        assert self.score is not None
        share, classes = 1 - self.score, classes_of(self.estimator, self.training)
        if classes is not None:
            share = self._relative_brier_score(classes)
        return float(under_the_law(np.nan_to_num(share), self.error_ratio))

    def _relative_brier_score(self, classes: Array) -> float:
        """The held-out squared error of the classes' chances, over that of their frequencies.

        Accuracy would call a rare class explained that is never predicted. The frequencies are
        held out too, so that a model which has learned nothing else gets exactly 1.
        """
        training = self.training
        observed = np.reshape(np.asarray(training.y), (-1, 1)) == classes
        weights = training.sampling.row_weights(len(training))
        chances, frequencies = np.zeros((2, *observed.shape))
        try:
            for rows, refit in self.without_each_fifth():
                chances[rows] = expectations(refit.estimator, take_rows(training.X, rows), classes)
                seen = others(len(training), rows)
                frequencies[rows] = np.average(observed[seen], axis=0, weights=weights[seen])
        except ValueError:  # The other rows may all be of one class.
            return 1.0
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
            surrogate=Surrogate.of(table, joint, distributions),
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
    def error_ratio(self) -> Array | float:
        return self.surrogate.error_ratio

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
        return self.surrogate.unexplained
