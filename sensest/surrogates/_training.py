"""Train an estimator to stand in for y, and judge it on rows that it did not see."""

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn import clone, get_config
from sklearn.base import is_classifier
from sklearn.metrics import r2_score
from sklearn.model_selection import train_test_split
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sklearn.utils.validation import has_fit_parameter

from ..core import (
    Array,
    Outputs,
    Sample,
    Sampling,
    Table,
    as_container,
    bad_values,
    check_pairing,
    count_rows,
    read_outputs,
    take_rows,
    warn,
)
from ._runs import folds, others
from ._separate import sets_sharing_rows

# Judgements: below these, a surrogate misses more of y than it explains, or hardly beats a constant
# guess.
POOR_R2, POOR_GAIN = 0.5, 0.2


@dataclass(frozen=True)
class Training:
    """What a model was trained on, and the generator behind its design, to do both again."""

    X: Any
    y: Any
    sampling: Sampling
    rng: np.random.Generator

    @classmethod
    def of(cls, X: Any, y: Any, sampling: Sampling, rng: np.random.Generator) -> "Training":
        """Copies, since the caller may go on to change its own."""
        X, y = (
            data if isinstance(data, Table | Outputs) else as_container(data) for data in (X, y)
        )
        return cls(X, y, sampling, deepcopy(rng)).take(np.arange(count_rows(X)))

    def __len__(self) -> int:
        return count_rows(self.X)

    @property
    def sample(self) -> Sample:
        """For an automatic surrogate, whose X and y have been read."""
        return Sample(self.X, self.y, self.sampling)

    def take(self, rows: Array) -> "Training":
        X, y = take_rows(self.X, rows), take_rows(self.y, rows)
        return replace(self, X=X, y=y, sampling=self.sampling.take(rows))


def is_clusterer(estimator: Any) -> bool:
    """Whether it predicts the number of a cluster, or of a mixture's component."""
    return get_tags(estimator).estimator_type in ("clusterer", "density_estimator")


def training_data(
    estimator: Any, X: Any, y: Any, table: Table | None, nan_policy: str, sampling: Sampling
) -> tuple[Any, Any, Sampling, Outputs]:
    """The rows that the estimator can learn from, and y as it was read."""
    if table is None or y is None:
        raise ValueError(
            "An estimator is trained here, which requires y to be passed, but the target y is "
            "None, or X is. Call fit(X, y), or wrap a fitted model in FrozenEstimator."
        )
    outputs = read_outputs(y)
    check_pairing(X, y, table, outputs)
    values = outputs.to_matrix()
    for word, found in (("inf", np.isinf(values)), ("NaN", np.isnan(values))):
        if found.any() and (word == "inf" or nan_policy == "raise"):
            raise bad_values("y", word, int(found.sum()), found.sum(axis=1) > 0)
    usable = ~np.isnan(values).any(axis=1)
    if len(sets_sharing_rows(table, np.isnan(values))) > 1:
        warn(
            "omitted_rows",
            f"The estimator learns all outputs from the {usable.sum()} of {len(values)} rows that "
            "have them all, so it misses runs that some outputs have, and their effects there. "
            'Fit each output by itself, or use model="auto".',
        )
    if nan_policy != "keep" and not get_tags(estimator).input_tags.allow_nan:
        for j in table.suspect_columns():
            usable &= ~np.isnan(table.column(j))
    X, y = as_container(X), as_container(y, "y")
    if not usable.all():
        X, y = (take_rows(data, np.flatnonzero(usable)) for data in (X, y))
        sampling = sampling.take(np.flatnonzero(usable))
    return X, y, sampling, outputs


def _fit(estimator: Any, X: Any, y: Any, weights: Array | None) -> Any:
    """With the weights if it takes them. They are not needed to learn y given all the inputs."""
    last, name = estimator, "sample_weight"
    while isinstance(last, Pipeline) and not get_config()["enable_metadata_routing"]:
        last, name = last[-1], name.replace("sample_weight", f"{last.steps[-1][0]}__sample_weight")
    weighted = weights is not None and has_fit_parameter(last, "sample_weight")
    return estimator.fit(X, y, **({name: weights} if weighted else {}))


def train(
    estimator: Any, X: Any, y: Any, sampling: Sampling, rng: np.random.Generator, *, scored: bool
) -> tuple[Any, float, bool]:
    """A clone trained on all rows, the score of another on a held-out fifth, and if it is poor."""
    seed = int(rng.integers(2**31))
    unseeded = [
        name
        for name, value in estimator.get_params().items()
        if name.rpartition("__")[2] == "random_state" and value is None
    ]
    seeded = clone(estimator).set_params(**dict.fromkeys(unseeded, seed))
    model = _fit(clone(seeded), X, y, sampling.weights)
    if is_clusterer(model) or not scored:  # a clusterer does not predict y
        return model, np.nan, False
    try:
        # By convention, a fifth of the rows is held out.
        seen, unseen = train_test_split(
            np.arange(len(y)), test_size=max(2, len(y) // 5), random_state=seed
        )
        if sampling.groups is not None:
            seen = others(len(y), unseen := folds(len(y), sampling, 5, seed)[0])
        _fit(seeded, take_rows(X, seen), take_rows(y, seen), sampling.take(seen).weights)
        y_test = np.asarray(take_rows(y, unseen))
        score = _held_out_score(seeded, take_rows(X, unseen), y_test, sampling.take(unseen).weights)
    except (ValueError, AttributeError) as error:
        warn(
            "poor_fit",
            f"The model could not be scored on held-out rows ({error}). The indices describe "
            "the model: check that it describes y.",
        )
        return model, np.nan, False
    return model, score, _warn_if_poor(model, score, y_test)


def _held_out_score(model: Any, X: Any, y: Array, weights: Array | None) -> float:
    """Accuracy or R². The model's own `score` may be any loss, as a grid search's is."""
    predicted = np.reshape(np.asarray(model.predict(X)), y.shape)
    if is_classifier(model):
        return float(np.average((predicted == y).reshape(len(y), -1).all(axis=1), weights=weights))
    return float(r2_score(y, predicted, sample_weight=weights))


def _warn_if_poor(model: Any, score: float, y: Array) -> bool:
    enough, baseline = POOR_R2, ""
    if is_classifier(model):
        guess = np.unique(y.astype(str), axis=0, return_counts=True)[1].max() / len(y)
        enough = guess + POOR_GAIN * (1 - guess)
        baseline = f", against {guess:.2f} for always naming the commonest class"
    if not score >= enough:
        warn(
            "poor_fit",
            f"The model's held-out score is only {score:.2f}{baseline}, so its indices may say "
            "little about y. Use a better model or more rows, or a given-data measure such as "
            "Delta.",
        )
    return not score >= enough
