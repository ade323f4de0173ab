"""Put any model before any of scikit-learn's scorers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.metrics import get_scorer, get_scorer_names
from sklearn.utils import Tags, get_tags

from ..core import Array, bad_option, count_rows, take_rows
from ..execution import as_outputs

_RESPONSES = ("predict", "predict_proba", "predict_log_proba", "decision_function")


def check_scoring(scoring: Any) -> None:
    is_name = isinstance(scoring, str) and scoring in get_scorer_names()
    is_metric = getattr(scoring, "__module__", "").startswith("sklearn.metrics._") and hasattr(
        scoring, "__name__"
    )
    if is_metric or not (scoring is None or is_name or callable(scoring)):
        allowed = (
            "None, one of sklearn.metrics.get_scorer_names(), make_scorer(metric), or a function "
            "of (estimator, X, y)"
        )
        raise bad_option("scoring", scoring, allowed)


class FunctionRegressor(RegressorMixin, BaseEstimator):
    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function

    def predict(self, X: Any) -> Array:
        values = as_outputs(self.function(X), count_rows(X), vectorized=True)
        return values[:, 0] if values.shape[1] == 1 else values


class FunctionClassifier(ClassifierMixin, BaseEstimator):
    """The function gives the chance of each of the sorted classes, or of the second of two."""

    def __init__(self, function: Callable[[Any], Any], classes: Array) -> None:
        self.function = function
        self.classes = classes

    @property
    def classes_(self) -> Array:
        return self.classes

    def predict_proba(self, X: Any) -> Array:
        chances = as_outputs(self.function(X), count_rows(X), vectorized=True)
        chances = np.c_[1 - chances, chances] if chances.shape[1] == 1 else chances
        if chances.shape[1] != len(self.classes):
            raise ValueError(
                f"y has {len(self.classes)} values, and the model gives no chance for each"
            )
        return chances

    def predict(self, X: Any) -> Array:
        return self.classes[self.predict_proba(X).argmax(axis=1)]


class _Replay:
    """Takes the numbers of rows in the place of rows, and predicts each row only once."""

    def __init__(self, estimator: Any, X: Any) -> None:
        self._estimator, self._X = estimator, X
        self._responses: dict[str, Any] = {}

    def __sklearn_tags__(self) -> Tags:
        return get_tags(self._estimator)

    def __getattr__(self, name: str) -> Any:
        own = getattr(self._estimator, name)
        if name not in _RESPONSES:
            return own

        def respond(rows: Array) -> Any:
            if name not in self._responses:
                self._responses[name] = own(self._X)
            whole = self._responses[name]
            if isinstance(whole, list) and np.ndim(whole[0]) == 2:  # It has one for each target.
                return [part[rows] for part in whole]
            return np.asarray(whole)[rows]

        respond.__name__ = name
        return respond


@dataclass
class Scores:
    """An estimator's score on any of these rows."""

    scoring: Any
    estimator: Any
    X: Any
    y: Array
    weights: Array | None

    def __post_init__(self) -> None:
        self._scorer, self._replay = get_scorer(self.scoring), _Replay(self.estimator, self.X)

    def __call__(self, rows: Array) -> float:
        options = {} if self.weights is None else {"sample_weight": self.weights[rows]}
        # A scorer of the user's own may read X, where scikit-learn's only pass it on.
        if isinstance(self._scorer, type(get_scorer("r2"))):
            return float(self._scorer(self._replay, rows, self.y[rows], **options))
        X = take_rows(self.X, rows)
        return float(self._scorer(self.estimator, X, self.y[rows], **options))

    def answered(self) -> Array:
        """Whether the model gives numbers on each row."""
        is_classifier = get_tags(self.estimator).estimator_type == "classifier"
        if is_classifier and not isinstance(self.estimator, FunctionClassifier):
            return np.ones(len(self.y), dtype=bool)
        respond = self._replay.predict_proba if is_classifier else self._replay.predict
        return np.isfinite(respond(np.arange(len(self.y))).reshape(len(self.y), -1)).all(axis=1)
