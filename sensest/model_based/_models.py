"""The kinds of `model`, and how an estimator becomes a function of the inputs."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import train_test_split
from sklearn.utils import _safe_indexing, get_tags

from ..core import Array, Outputs, Table, bad_option, bad_values, check_pairing, read_outputs, warn
from ._runs import Runner, Runs

RESPONSE_METHODS = ("auto", "predict_proba", "decision_function", "predict")

# Below these, a surrogate misses more of y than it explains, or hardly beats a constant guess.
_POOR_R2, _POOR_GAIN = 0.5, 0.2


def is_precomputed(model: Any) -> bool:
    return isinstance(model, str) and model == "precomputed"


def is_estimator(model: Any) -> bool:
    return hasattr(model, "get_params") and hasattr(model, "fit") and not isinstance(model, type)


def needs_training(model: Any) -> bool:
    return is_estimator(model) and not isinstance(model, FrozenEstimator)


def check_model(model: Any, response_method: str) -> None:
    if is_estimator(model):
        _method_name(model, response_method)
    elif not (is_precomputed(model) or callable(model)) or isinstance(model, type):
        allowed = 'a function, an estimator instance, a FrozenEstimator or "precomputed"'
        raise bad_option("model", model, allowed)


def _method_name(estimator: Any, response_method: str) -> str:
    wanted: tuple[str, ...] = (response_method,)
    if response_method == "auto":
        wanted = RESPONSE_METHODS[1:] if is_classifier(estimator) else ("predict",)
    for name in wanted:
        if hasattr(estimator, name):
            return name
    raise ValueError(
        f"The model has no {' or '.join(wanted)} method. Choose a response_method that it has, "
        "or pass a function."
    )


@dataclass(frozen=True)
class Response:
    """A fitted estimator's response. Of two classes only the second is an output."""

    estimator: Any
    response_method: str

    def __call__(self, rows: Any) -> Any:
        method = _method_name(self.estimator, self.response_method)
        values = getattr(self.estimator, method)(rows)
        if not is_classifier(self.estimator) or method == "decision_function":
            return values
        classes = self.estimator.classes_
        if method == "predict_proba":
            if isinstance(values, list):
                return np.hstack([_without_complement(part) for part in values])
            multilabel = not np.allclose(values.sum(axis=1), 1, atol=1e-3)
            return values if multilabel else _without_complement(values)
        if not isinstance(classes, list):
            if np.ndim(values) > 1:  # indicators already
                return values
            classes = [classes]
        # Class labels have no order and no distances, so each class gets an indicator.
        by_target = zip(np.reshape(values, (len(values), -1)).T, classes, strict=True)
        return np.hstack([_without_complement(y[:, None] == known) for y, known in by_target])

    def output_names(self, n_outputs: int) -> Array | None:
        classes = getattr(self.estimator, "classes_", None)
        if isinstance(classes, np.ndarray) and len(classes) == n_outputs > 2:
            return np.array([str(label) for label in classes], dtype=object)
        return None


def _without_complement(by_class: Array) -> Array:
    return by_class[:, 1:] if by_class.shape[1] == 2 else by_class


def run_model(
    model: Any, runs: Runs, runner: Runner, response_method: str, first_point: int = 0
) -> None:
    """Fill `runs` with the outputs of a function or of a fitted estimator."""
    if not is_estimator(model):
        runner.fill(runs, model, first_point=first_point)
        return
    response = Response(model, response_method)
    replace(runner, vectorized=True).fill(runs, response, first_point=first_point)
    if (names := response.output_names(len(runs.names))) is not None:
        runs.names = names


def training_data(
    estimator: Any, X: Any, y: Any, table: Table | None, nan_policy: str
) -> tuple[Any, Any, Outputs]:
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
    if not get_tags(estimator).input_tags.allow_nan:
        for j in table.suspect_columns():
            usable &= ~np.isnan(table.column(j))
    X, y = (data if hasattr(data, "shape") else np.asarray(data) for data in (X, y))
    if not usable.all():
        X, y = (_safe_indexing(data, np.flatnonzero(usable)) for data in (X, y))
    return X, y, outputs


def train(estimator: Any, X: Any, y: Any, rng: np.random.Generator) -> tuple[Any, float]:
    """A clone trained on all rows, and the score of another on a fifth that it did not see."""
    seed = int(rng.integers(2**31))
    unseeded = [
        name
        for name, value in estimator.get_params().items()
        if name.rpartition("__")[2] == "random_state" and value is None
    ]
    seeded = clone(estimator).set_params(**dict.fromkeys(unseeded, seed))
    model = clone(seeded).fit(X, y)
    try:
        X_train, X_test, y_train, y_test = train_test_split(
            X, y, test_size=max(2, len(y) // 5), random_state=seed
        )
        score = float(seeded.fit(X_train, y_train).score(X_test, y_test))
    except (ValueError, AttributeError) as error:
        warn(
            f"The model could not be scored on held-out rows ({error}). The indices describe "
            "the model: check that it describes y."
        )
        return model, np.nan
    _warn_if_poor(model, score, np.asarray(y_test))
    return model, score


def _warn_if_poor(model: Any, score: float, y: Array) -> None:
    enough = _POOR_R2
    if is_classifier(model):
        guess = np.unique(y.astype(str), axis=0, return_counts=True)[1].max() / len(y)
        enough = guess + _POOR_GAIN * (1 - guess)
    if not score >= enough:
        warn(
            f"The model's held-out score is only {score:.2f}, so its indices may say little about "
            "y. Use a better model or more rows, or a given-data measure such as Delta."
        )
