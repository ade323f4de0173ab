"""Gradient boosting for any number of outputs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core import Array
from ._runs import TrainingRuns
from .chaos import Chaos, Scale

# A judgement about time: of more outputs, so many principal components are fitted.
_MOST_MODELS = 12
# scikit-learn's limit. Of more categories, the codes are split like numbers.
_MOST_CATEGORIES = 255
# From here on a tenth of the rows can be spared to say when to stop.
_MANY_ROWS = 2000
# The usual settings for a noisy y, which deeper trees and longer steps would learn by heart.
_SHALLOW = {"learning_rate": 0.05, "max_depth": 3}


@dataclass(frozen=True)
class Trees:
    """`mixing` turns the models' predictions into standardised outputs.

    With a polynomial to `start` from, the trees fit what it leaves, such as the edge of a jump.
    `shallow` trees fit y itself and are averaged with it, which cancels some of the noise of both.
    """

    models: list[Any]
    mixing: Array
    scale: Scale
    start: Chaos | None = None
    shallow: bool = False

    @classmethod
    def fit(cls, runs: TrainingRuns, start: Chaos | None = None, shallow: bool = False) -> "Trees":
        # Here, since it would add a tenth to the time of importing the package.
        from sklearn.ensemble import HistGradientBoostingRegressor

        left = runs.Y if start is None or shallow else runs.Y - start.predict(runs.X)
        scale = Scale.of(left, runs.weights, log=False)
        Y, mixing = scale.forward(left), np.eye(min(runs.Y.shape[1], _MOST_MODELS))
        if Y.shape[1] > _MOST_MODELS:
            mixing = np.linalg.svd(Y[:: -(-len(Y) // _MANY_ROWS)], False)[2][:_MOST_MODELS]
        counts = [
            len(m.categories) if m.categories is not None else 0 for m in runs.joint.marginals
        ]
        many = len(runs) >= _MANY_ROWS
        options = {
            "learning_rate": 0.15,
            "max_iter": 300 if many else 100,
            "max_leaf_nodes": 31 if many else 8,
            "min_samples_leaf": int(np.clip(len(runs) // 50, 2, 20)),
            "early_stopping": many and runs.sampling.groups is None,
            "categorical_features": [2 < count <= _MOST_CATEGORIES for count in counts],
            "random_state": 0,
        }
        if shallow:
            options |= _SHALLOW
        models = [
            HistGradientBoostingRegressor(**options).fit(runs.X, y, runs.sampling.weights)
            for y in mixing @ Y.T
        ]
        return cls(models, mixing, scale, start, shallow)

    def _own_part(self, X: Array) -> Array:
        components = np.column_stack([model.predict(X) for model in self.models])
        return self.scale.backward(components @ self.mixing)

    def _joined(self, own: Array, polynomial: Array) -> Array:
        return (own + polynomial) / 2 if self.shallow else own + polynomial

    def predict(self, X: Array) -> Array:
        own = self._own_part(X)
        return own if self.start is None else self._joined(own, self.start.predict(X))

    __call__ = predict

    def swapping(self, X: Array) -> Callable[[Sequence[int], Array, Array], Array]:
        """Predicts at rows of X that take some columns from other rows."""
        start = None if self.start is None else self.start.swapping(X)

        def predict(columns: Sequence[int], rows: Array, donors: Array) -> Array:
            swapped = X[rows]
            swapped[:, columns] = X[donors, columns]
            own = self._own_part(swapped)
            return own if start is None else self._joined(own, start(columns, rows, donors))

        return predict
