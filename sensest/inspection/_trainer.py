"""The model that `PermutationSobol` trains: the user's estimator, or an automatic surrogate."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core import Array, Sampling, read_any_table
from ..distributions import Joint, read_distributions
from ..execution import Response, is_automatic
from ..surrogates import (
    OWN_MODEL_NOTE,
    RunTable,
    Surrogate,
    Training,
    TrainingRuns,
    fit_like,
    train,
    training_data,
)
from ._probe import Probe, some_rows


@dataclass(frozen=True)
class Trainer:
    """A trained model with its held-out score. A surrogate reads rows as `joint` encodes them."""

    model: Any
    score: float
    missed: Array | float
    notes: list[str]
    training: Training
    response_method: str
    output_names: Array
    surrogate: Surrogate | None = None
    joint: Joint | None = None

    @classmethod
    def of(
        cls, measure: Any, X: Any, y: Any, sampling: Sampling, rng: np.random.Generator
    ) -> "Trainer":
        table, policy = read_any_table(X), measure.nan_policy
        if not is_automatic(measure.model):
            X, y, sampling, whole = training_data(measure.model, X, y, table, policy, sampling)
            training = Training.of(X, y, sampling, rng)
            trained = train(measure.model, X, y, sampling, deepcopy(rng), scored=True)
            names = whole.outputs.names
            return cls(*trained, [OWN_MODEL_NOTE], training, measure.response_method, names)
        runs = RunTable.read(table, y, policy, **sampling.metadata, like=X).successful()
        sample = runs.sample
        joint = read_distributions("independent", sample.table, sample.sampling, keep_gaps=True)
        surrogate = Surrogate.of(runs, joint)
        training = Training.of(sample.table, sample.outputs, sample.sampling, rng)
        found = surrogate.model, surrogate.score, surrogate.missed, surrogate.notes
        return cls(*found, training, "predict", sample.outputs.names, surrogate, joint)

    def probe(self, most_rows: int | None, rng: np.random.Generator) -> Probe:
        some = self.training.take(some_rows(len(self.training), most_rows, rng))
        if self.surrogate is None or self.joint is None:
            probe = Probe.of(Response(self.model, self.response_method), some.X, some.sampling)
        else:
            encoded = self.joint.encode(some.X)
            probe = Probe.of(self.surrogate.fitted, encoded, some.sampling, some.X)
        named = len(self.output_names) == len(probe.output_names)
        return replace(probe, output_names=self.output_names) if named else probe

    def again(self, training: Training) -> Callable[[Any], Any]:
        """The same kind of model, trained on other rows."""
        if self.surrogate is None or self.joint is None:
            data = training.X, training.y, training.sampling, deepcopy(training.rng)
            return Response(train(self.model, *data, scored=False)[0], self.response_method)
        runs = TrainingRuns.of(self.joint, training.sample)
        return fit_like(self.surrogate.fitted, runs, same_codes=True)
