"""Refuse a fitted model that is about to be trained again."""

from typing import Any, Self

from sklearn.pipeline import Pipeline

from ..core import refuse
from ._models import needs_training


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
