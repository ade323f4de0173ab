"""Boosted trees, for jumps and thresholds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core import Array
from ._chaos import Chaos, SwapPredictor
from ._runs import Scale, TrainingRuns

#: Of more outputs, so many principal components get trees, to save time.
MOST_MODELS = 12


@dataclass(frozen=True)
class Trees:
    """Gradient boosting. `mixing` turns the models' predictions into standardised outputs.

    With a polynomial to `start` from, the trees fit what it leaves, such as the edge of a jump.
    `shallow` trees fit y itself and are averaged with it, which cancels some of the noise of both.
    """

    models: list[Any]
    mixing: Array
    scale: Scale
    start: Chaos | None
    shallow: bool
    #: For each model, the effects of the categories, by column.
    effects: Sequence[dict[int, Array]]

    @classmethod
    def fit(cls, runs: TrainingRuns, start: Chaos | None = None, shallow: bool = False) -> "Trees":
        # At the top of the file, this would add a tenth to the time of importing the package.
        from sklearn.ensemble import HistGradientBoostingRegressor

        left = runs.Y if start is None or shallow else runs.Y - start.predict(runs.X)
        scale = Scale.of(left, runs.weights)
        Y, mixing = scale.forward(left), np.eye(min(runs.Y.shape[1], MOST_MODELS))
        if Y.shape[1] > MOST_MODELS:
            mixing = np.linalg.svd(Y[:: -(-len(Y) // 2000)], False)[2][:MOST_MODELS]
        options = _boosting_options(runs, shallow)
        models, effects = [], []
        for y in mixing @ Y.T:
            effects.append(_category_effects(runs, y))
            X, offsets = _with_effects(runs.X, effects[-1])
            model = HistGradientBoostingRegressor(**options)
            models.append(model.fit(X, y - offsets, runs.sampling.weights))
        return cls(models, mixing, scale, start, shallow, effects)

    def _own_part(self, X: Array) -> Array:
        components = np.empty((len(X), len(self.models)))
        for j, model in enumerate(self.models):
            extended, offsets = _with_effects(X, self.effects[j])
            components[:, j] = model.predict(extended) + offsets
        return self.scale.backward(components @ self.mixing)

    def _joined(self, own: Array, polynomial: Array) -> Array:
        return (own + polynomial) / 2 if self.shallow else own + polynomial

    def predict(self, X: Array) -> Array:
        own = self._own_part(X)
        return own if self.start is None else self._joined(own, self.start.predict(X))

    __call__ = expect = predict

    def swapping(self, X: Array) -> SwapPredictor:
        start = None if self.start is None else self.start.swapping(X)

        def predict(columns: Sequence[int], rows: Array, donors: Array) -> Array:
            swapped = X[rows]
            swapped[:, columns] = X[donors, columns]
            own = self._own_part(swapped)
            return own if start is None else self._joined(own, start(columns, rows, donors))

        return predict


def _category_effects(runs: TrainingRuns, y: Array) -> dict[int, Array]:
    """Each category's mean of what the earlier columns leave, shrunk by empirical Bayes.

    scikit-learn never splits off a category of under 10 rows, or fewer rows than a leaf must hold.
    So the trees start from these effects, and also get them as numbers, which they can split.
    """
    effects, left = {}, y.copy()
    for j, marginal in enumerate(runs.joint.marginals):
        if marginal.categories is None:
            continue
        codes, count = runs.X[:, j].astype(np.intp), len(marginal.categories)
        weights = np.bincount(codes, runs.weights, count).clip(min=1e-300)
        means = np.bincount(codes, runs.weights * left, count) / weights
        sizes = np.bincount(codes, minlength=count)
        noise = np.mean(left**2) / sizes.clip(min=1) + 1e-300
        signal = max(np.mean((means**2 - noise)[sizes > 0]), 0)
        effects[j] = means * signal / (signal + noise)
        left -= effects[j][codes]
    return effects


def _with_effects(X: Array, effects: dict[int, Array]) -> tuple[Array, Array]:
    """X with each row's effects as further columns, and their sum. An unknown category has none."""
    columns = np.empty((len(X), len(effects)))
    for column, (j, by_category) in zip(columns.T, effects.items(), strict=True):
        column[:] = np.r_[by_category, 0][np.nan_to_num(X[:, j], nan=-1).astype(np.intp)]
    return np.hstack([X, columns]) if effects else X, columns.sum(axis=1)


def _boosting_options(runs: TrainingRuns, shallow: bool) -> dict[str, Any]:
    is_long = len(runs) >= 2000  # A tenth of the rows can then be spared to say when to stop.
    counts = [0 if m.categories is None else len(m.categories) for m in runs.joint.marginals]
    return {
        # Deeper trees and longer steps would learn a noisy y by heart.
        "learning_rate": 0.05 if shallow else 0.15,
        "max_depth": 3 if shallow else None,
        "max_iter": 300 if is_long else 100,
        "max_leaf_nodes": 31 if is_long else 8,
        "min_samples_leaf": int(np.clip(len(runs) // 50, 2, 20)),
        "early_stopping": is_long and runs.sampling.groups is None,
        # scikit-learn takes up to 255 categories. Of more, the codes are split like numbers.
        "categorical_features": [j for j, count in enumerate(counts) if 2 < count <= 255] or None,
        "random_state": 0,
    }
