"""Train a user's estimator to stand in for y, and score it on held-out rows."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from copy import deepcopy
from dataclasses import dataclass, replace
from inspect import getfullargspec, unwrap
from typing import Any

import numpy as np
from sklearn import clone, get_config
from sklearn.base import is_classifier
from sklearn.metrics import r2_score
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from ..core import (
    GROUPING_CODES,
    SAMPLE_CODES,
    Array,
    Outputs,
    Sample,
    Sampling,
    Table,
    also_ignoring,
    as_container,
    check_outputs_finite,
    check_outputs_present,
    check_pairing,
    count_rows,
    examine,
    first_few,
    is_ignored,
    read_any_table,
    read_outputs,
    read_table,
    refuse,
    take_rows,
    warn,
    without_failure_codes,
    without_holes,
)
from ..distributions import Joint
from ._coverage import refuse_design
from ._given_law import error_ratios, under_the_law
from ._residuals import (
    DECISIVE_ROWS,
    has_learned,
    independent_rows,
    missed_effects,
    report_missed,
    with_products,
)
from ._runs import explained_shares, folds, inputs_that_differ, others

#: The inputs' law, and what turns its encoded rows into those that an estimator takes.
Law = tuple[Joint, Callable[[Array], Any]]
#: Some held-out rows, each time with the estimator that has not seen them.
Refits = list[tuple[Array, Any]]

OWN_MODEL_NOTE = (
    "The intervals include the sampling error, and that of training the model again on halves of "
    "the rows. They leave out what the model misses, unless its residuals show that."
)


@dataclass(frozen=True)
class Training:
    """What a model was trained on, and the generator behind its design, to do both again.

    X and y are in the user's own containers, for an estimator that reads them itself.
    """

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
        if isinstance(y, np.ndarray) and y.ndim > 2:  # An estimator learns a map cell by cell.
            y = without_holes(y.reshape(len(y), -1))
        rows = np.arange(count_rows(X))
        return cls(take_rows(X, rows), take_rows(y, rows), sampling, deepcopy(rng))

    @classmethod
    def read(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        table: Table | None,
        nan_policy: str,
        sampling: Sampling,
        rng: np.random.Generator,
    ) -> tuple["Training", Sample]:
        """The rows that the estimator can learn from, and all rows as they were checked."""
        if table is None or y is None:
            raise ValueError(
                "An estimator is trained here, which requires y to be passed, but the target y "
                "is None, or X is. Call fit(X, y), or wrap a fitted model in FrozenEstimator."
            )
        outputs = read_outputs(y)
        check_pairing(X, y, table.n_rows, outputs.n_rows)
        if not is_classifier(estimator):
            outputs = without_failure_codes(outputs, nan_policy)
        # The estimator reads the values as they are, so only the checks of the rows apply.
        with also_ignoring(SAMPLE_CODES - GROUPING_CODES - {"design"}):
            checked = examine(Sample(table, outputs, sampling), nan_policy)
        refuse_design(checked)
        check_outputs_finite(outputs)
        check_outputs_present(outputs, nan_policy)
        values, sampling = outputs.to_matrix(), checked.sampling
        usable = np.isnan(values).sum(axis=1) == 0
        tried = ~np.isnan(values).all(axis=1)
        if (tried != usable).any():
            matrix = np.nan_to_num(table.to_matrix(), nan=np.inf)
            causes = table.labels[inputs_that_differ(matrix[tried], ~usable[tried])]
            if len(causes):
                refuse(
                    "omitted_rows",
                    f"Which outputs a run has depends on {first_few(causes)}, and the estimator "
                    "can learn only from the runs that have them all. Fit each output by itself, "
                    'or use model="auto".',
                    columns=causes,
                )
        if nan_policy != "keep" and not get_tags(estimator).input_tags.allow_nan:
            usable &= ~table.incomplete_rows()
        training = cls.of(X, y, sampling, rng)
        if not usable.all():
            training = training.take(np.flatnonzero(usable))
        return training, Sample(table, outputs, sampling)

    def __len__(self) -> int:
        return count_rows(self.X)

    @property
    def seed(self) -> int:
        return int(deepcopy(self.rng).integers(2**31))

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


def as_grouped_by_user(groups: Any, sampling: Sampling) -> AbstractContextManager[None]:
    """A label for each row says that the rows are independent, which `sampling` does not keep."""
    is_independent = groups is not None and sampling.groups is None
    return also_ignoring(GROUPING_CODES if is_independent else ())


def _weight_parameter(estimator: Any) -> str | None:
    """The argument of `fit` that takes weights to the estimator that learns y, if there is one."""
    if has_fit_parameter(estimator, "sample_weight"):
        return "sample_weight"
    if get_config()["enable_metadata_routing"]:
        is_requested = get_routing_for_object(estimator).consumes("fit", ["sample_weight"])
        return "sample_weight" if is_requested else None
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        inner = _weight_parameter(last)
        return None if inner is None else f"{name}__{inner}"
    # Searches and other wrappers hand the arguments of their fit on.
    wrapped = getattr(estimator, "estimator", getattr(estimator, "regressor", None))
    if hasattr(wrapped, "fit") and getfullargspec(unwrap(type(estimator).fit)).varkw:
        return _weight_parameter(wrapped)
    return None


def _fit(estimator: Any, training: Training) -> Any:
    X, y, weights = training.X, training.y, training.sampling.weights
    if weights is None:
        return estimator.fit(X, y)
    name = _weight_parameter(estimator)
    if name is not None:
        return estimator.fit(X, y, **{name: weights})
    refuse(
        "unused_weights",
        f"sample_weight does not reach this {type(estimator).__name__}, which would learn from the "
        'rows as if they counted alike. Use model="auto" or one that takes weights, and under '
        "metadata routing call its set_fit_request(sample_weight=True).",
    )
    return estimator.fit(X, y)


def train(estimator: Any, training: Training) -> Any:
    """A clone that has learned from these rows, with a seed wherever it had none."""
    unseeded = [
        name
        for name, value in estimator.get_params().items()
        if name.rpartition("__")[2] == "random_state" and value is None
    ]
    return _fit(clone(estimator).set_params(**dict.fromkeys(unseeded, training.seed)), training)


def classes_of(model: Any, training: Training) -> Array | None:
    """Those of a trained classifier of one output."""
    is_single = np.size(training.y) == len(training)
    has_classes = is_classifier(model) and isinstance(model.classes_, np.ndarray)
    return model.classes_ if has_classes and is_single else None


def expectations(model: Any, X: Any, classes: Array | None) -> Array:
    """The outputs that a model predicts, or the chances of the `classes`, which it may lack."""
    if classes is None:
        return np.reshape(np.asarray(model.predict(X), dtype=float), (count_rows(X), -1))
    if not hasattr(model, "predict_proba"):
        return (np.reshape(model.predict(X), (-1, 1)) == classes).astype(float)
    chances = np.zeros((count_rows(X), len(classes)))
    chances[:, np.searchsorted(classes, model.classes_)] = model.predict_proba(X)
    return chances


def assess(model: Any, training: Training, other_law: Law | None) -> tuple[float, float, float]:
    """The score of a trained model's clone on held-out rows, `missed` and `error_ratio`.

    The last two are as for a `Surrogate`. The rows do not follow `other_law`.
    """
    X, y, sampling = training.X, training.y, training.sampling
    try:
        score, explained, n_held_out, refits = _cross_validate(model, training)
    except (ValueError, AttributeError) as error:
        if is_ignored("poor_fit"):
            return np.nan, 0.0, 1.0
        warn(
            "poor_fit",
            f"The model could not be scored on held-out rows ({error}), so the intervals span "
            "every value. To describe the model and not y, train it and pass FrozenEstimator.",
            "widened",
        )
        return np.nan, 1.0, 1.0
    error_ratio = 1.0 if other_law is None else _error_ratio(model, training, refits, other_law)
    missed = np.where(has_learned(explained, n_held_out), 0.0, 1.0)
    if not is_classifier(model):
        rows = independent_rows(len(y), sampling)
        some, Y = take_rows(X, rows), np.reshape(take_rows(y, rows), (len(rows), -1)).astype(float)
        residuals = Y - expectations(model, some, None)
        columns = with_products(read_any_table(some).to_matrix())
        left = under_the_law(1 - explained, error_ratio)
        effects = missed_effects(columns, residuals, 1 - left, n_held_out)
        missed = np.maximum(missed, effects)
    worst = [missed.argmax()]
    missed = report_missed(missed[worst], explained[worst], np.array(["y"]))
    return score, float(missed[0]), error_ratio


def _error_ratio(model: Any, training: Training, refits: Refits, law: Law) -> float:
    """One for all outputs, in which each counts by what is left of it."""
    (joint, present), classes = law, classes_of(model, training)
    if classes is None and is_classifier(model):  # Several outputs of classes have no variance.
        return 1.0
    tested = training.take(np.concatenate([rows for rows, _ in refits]))
    Y = np.reshape(np.asarray(tested.y), (len(tested), -1))
    expected = [expectations(refit, take_rows(training.X, rows), classes) for rows, refit in refits]
    observed = (Y if classes is None else classes == Y).astype(float)
    held_out = observed, np.vstack(expected), tested.sampling.row_weights(len(tested))
    X = joint.encode(read_table(tested.X), unknown_as_missing=True)
    ratios = error_ratios(
        joint, X, held_out, lambda rows: expectations(model, present(rows), classes)
    )
    return float(np.average(ratios, weights=(1 - explained_shares(*held_out)).clip(1e-300, 1)))


def _cross_validate(model: Any, training: Training) -> tuple[float, Array, float, Refits]:
    """The mean `_held_out_scores`, the effective number of rows behind them, and the refits.

    By convention a fifth of the rows is held out, and further ones while the fit seems useless.
    """
    n, sampling = len(training), training.sampling
    scores, gains, refits, n_rows = [], [], [], 0
    for unseen in folds(n, sampling, int(np.clip(n // 2, 2, 5)), training.seed):
        refit = clone(model)
        _fit(refit, training.take(others(n, unseen)))
        refits.append((unseen, refit))
        X, y = take_rows(training.X, unseen), np.asarray(take_rows(training.y, unseen))
        score, gain = _held_out_scores(refit, X, y, sampling.row_weights(n)[unseen])
        scores.append(score)
        gains.append(gain)
        n_rows += len(unseen)
        explained, n_held_out = np.mean(gains, axis=0), n_rows / sampling.worst_inflation
        if n_rows >= DECISIVE_ROWS or has_learned(explained, n_held_out).all():
            break
    return float(np.mean(scores)), explained, n_held_out, refits


def _held_out_scores(model: Any, X: Any, y: Array, weights: Array) -> tuple[float, Array]:
    """Accuracy or R², and each output's gain over a constant guess, as a share of the possible.

    The model's own `score` may be any loss, as a grid search's is.
    """
    Y = y.reshape(len(y), -1)
    predicted = np.reshape(np.asarray(model.predict(X)), Y.shape)
    if not is_classifier(model):
        explained = r2_score(Y, predicted, sample_weight=weights, multioutput="raw_values")
        return float(explained.mean()), explained
    accuracy = float(np.average((predicted == Y).all(axis=1), weights=weights))
    classes = np.unique(Y.astype(str), axis=0, return_inverse=True)[1].ravel()
    guess = np.bincount(classes, weights).max() / weights.sum()
    gain = (accuracy - guess) / max(1 - guess, 1e-12)
    # Chances can be well known though the likeliest class is always the same.
    if Y.shape[1] == 1 and hasattr(model, "predict_proba"):
        indicators = (model.classes_ == Y).astype(float)
        varying = np.ptp(indicators, axis=0) > 0
        if varying.any():
            shares = explained_shares(indicators, model.predict_proba(X), weights)
            gain = max(gain, shares[varying].mean())
    return accuracy, np.array([gain])
