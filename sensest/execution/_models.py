"""The kinds of `model`, and how an estimator becomes a function of the inputs."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import is_classifier
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from ..core import Array, bad_option, refuse, unwrap
from ..surrogates import is_clusterer
from ._journal import Journal

RESPONSE_METHODS = ("auto", "predict_proba", "decision_function", "predict")


def is_precomputed(model: Any) -> bool:
    return isinstance(model, str) and model == "precomputed"


def is_automatic(model: Any) -> bool:
    return isinstance(model, str) and model == "auto"


def is_estimator(model: Any) -> bool:
    return hasattr(model, "get_params") and hasattr(model, "fit") and not isinstance(model, type)


def needs_training(model: Any) -> bool:
    return is_estimator(model) and not isinstance(model, FrozenEstimator)


def _is_fitted(model: Any) -> bool:
    """`check_is_fitted` would pass any Gaussian process, which can predict from its prior."""
    if not needs_training(model):
        return False
    if isinstance(model, Pipeline):
        return _is_fitted(model[-1])
    if hasattr(model, "__sklearn_is_fitted__"):
        return bool(model.__sklearn_is_fitted__())
    return any(name.endswith("_") and not name.startswith("__") for name in vars(model))


class RefusesFittedModel:
    """For a measure with a `model`. A clone remembers, since cloning hides it from the wrappers."""

    model: Any
    #: The unfitted clone of a model that was fitted.
    _was_fitted: Any = None

    def _has_fitted_model(self) -> bool:
        return _is_fitted(self.model) or self._was_fitted is self.model

    def __sklearn_clone__(self) -> Self:
        twin = super().__sklearn_clone__()  # type: ignore[misc]
        if self.model is not None and self._has_fitted_model():
            twin._was_fitted = twin.model
        return twin

    def _refuse_fitted_model(self) -> None:
        if self._has_fitted_model():
            refuse(
                "fitted_model",
                f"This {type(self.model).__name__} is fitted already, and the indices would be "
                "those of a copy that is trained anew. Pass FrozenEstimator(model) to inspect it "
                "as it is, or clone(model) to train it on X and y.",
            )


def check_model(model: Any, response_method: str, *, takes_tables: bool = False) -> None:
    if takes_tables and is_automatic(model):
        return
    if is_estimator(model):
        method_name(model, response_method)
    elif not (is_precomputed(model) or callable(model)) or isinstance(model, type):
        allowed = 'a function, a Command, an estimator instance, a FrozenEstimator or "precomputed"'
        raise bad_option("model", model, f'"auto", {allowed}' if takes_tables else allowed)


def _predicts_labels(estimator: Any) -> bool:
    return is_classifier(estimator) or is_clusterer(estimator) or hasattr(estimator, "classes_")


def _labels(estimator: Any) -> Any:
    """All the classes or clusters that a fitted estimator can predict."""
    if hasattr(estimator, "classes_"):
        return estimator.classes_
    last = unwrap(estimator).measure
    if hasattr(last, "best_estimator_"):
        return _labels(last.best_estimator_)
    for name in ("cluster_centers_", "means_"):
        if hasattr(last, name):
            return np.arange(len(getattr(last, name)))
    for name in ("subcluster_labels_", "labels_"):
        if hasattr(last, name):
            return np.unique(getattr(last, name))
    raise ValueError(
        f"{type(last).__name__} predicts labels, and does not list them in classes_ or labels_. "
        "Pass a function that returns one 0/1 column for each label."
    )


def method_name(estimator: Any, response_method: str) -> str:
    wanted: tuple[str, ...] = (response_method,)
    if response_method == "auto":
        wanted = RESPONSE_METHODS[1:] if _predicts_labels(estimator) else ("predict",)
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
    keeps_rows = True

    def __call__(self, rows: Any) -> Any:
        method = method_name(self.estimator, self.response_method)
        values = getattr(self.estimator, method)(rows)
        if not _predicts_labels(self.estimator) or method == "decision_function":
            return values
        if method == "predict_proba":
            if isinstance(values, list):
                return np.hstack([_without_complement(part) for part in values])
            multilabel = not np.allclose(values.sum(axis=1), 1, atol=1e-3)
            return values if multilabel else _without_complement(values)
        classes = _labels(self.estimator)
        if not isinstance(classes, list):
            if np.ndim(values) > 1:  # These are indicators already.
                return values
            classes = [classes]
        # Class labels have no order and no distances, so each class gets an indicator.
        by_target = zip(np.reshape(values, (len(values), -1)).T, classes, strict=True)
        return np.hstack([_without_complement(y[:, None] == known) for y, known in by_target])

    def output_names(self, given: Array) -> Array:
        """The classes, if there is an output for each, and else the given names."""
        classes = _labels(self.estimator) if _predicts_labels(self.estimator) else None
        if isinstance(classes, np.ndarray) and len(classes) == len(given) > 2:
            return np.array([str(label) for label in classes], dtype=object)
        return given


def output_meaning(model: Any, response_method: str, name: str, n_outputs: int) -> str:
    """The start of a sentence about one of a fitted model's outputs."""
    if not (is_estimator(model) and _predicts_labels(model)):
        return "The prediction" if n_outputs == 1 else f"The prediction of {name!r}"
    classes = _labels(model)
    if isinstance(classes, np.ndarray) and len(classes) == 2 and n_outputs == 1:
        name = str(classes[1])
    kinds = {"predict_proba": "probability", "decision_function": "score", "predict": "frequency"}
    return f"The {kinds[method_name(model, response_method)]} of {name!r}"


def _without_complement(by_class: Array) -> Array:
    return by_class[:, 1:] if by_class.shape[1] == 2 else by_class


def open_journal(path: Any, model: Any) -> Journal | None:
    if path is None:
        return None
    if isinstance(model, str) or needs_training(model):
        raise ValueError(
            "journal stores the runs of a function, a Command or a FrozenEstimator, and the model "
            f"is {model!r}. Leave journal out."
        )
    return Journal(path)
