"""Notice a fitted model that is about to be trained again."""

from typing import Any, Self

from sklearn.exceptions import NotFittedError
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from ..core import warn
from ._models import needs_training


def _is_fitted(model: Any) -> bool:
    try:
        if not (needs_training(model) and get_tags(model).requires_fit):
            return False
        check_is_fitted(model)
    except (NotFittedError, AttributeError, TypeError):
        return False
    return True


class WarnsOfFittedModel:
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

    def _warn_if_model_is_fitted(self, y: Any) -> None:
        if y is not None and self._has_fitted_model():
            warn(
                "fitted_model",
                f"This {type(self.model).__name__} is fitted already, but a clone of it is trained "
                "on X and y, and the indices are the clone's. To inspect it as it is, wrap it in "
                "FrozenEstimator, or call inspect_model. To train it anew, pass clone(model).",
            )
