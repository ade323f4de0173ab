"""The automatic surrogate: a polynomial chaos or boosted trees, whichever predicts better.

`choose_surrogate` makes the choice. Whatever it gives is `Fitted`, and has `predict` and
`swapping` for encoded rows. `fit_like` fits the same kind to other runs.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core import Array
from ._chaos import Chaos, SwapPredictor
from ._residuals import DECISIVE_ROWS, has_learned
from ._runs import HeldOut, Scale, TrainingRuns, explained_shares, folds, others, squared_errors

# Trees come nowhere near this leave-one-out R² on a model that a polynomial fits so well, and no
# prior matches noise so closely from this many rows.
_EXCELLENT, _FEWEST_TRUSTED = 0.995, 50
# A smaller gain in R² is not worth the loss of exact indices.
_LEAST_GAIN = 0.003
# Folds are held out until R² has this standard error, on between so many rows.
_PRECISE, _HELD_OUT_ROWS = 0.02, (100, 2000)
# From so many rows on, a row has next to no say in the prior, so leaving it out of the regression
# is enough. The second limits the work of that.
_MANY_ROWS, _LARGEST_FOLD = 4000, 4096
# With fewer rows, a polynomial leaves trees nothing to learn from.
_FEWEST_FOR_BOTH = 500
# Shallow trees beat no fit that has a higher R², and none of fewer rows.
_NOISY, _FEWEST_FOR_SHALLOW = 0.8, 200
# Of more outputs, so many principal components get trees, to save time.
_MOST_MODELS = 12


def choose_surrogate(runs: TrainingRuns) -> tuple["Chaos | Trees", HeldOut]:
    """The polynomial, whose indices are exact, unless trees are better by a standard error."""
    chaos = Chaos.fit(runs)
    if runs.sampling.groups is None and len(runs) >= _FEWEST_TRUSTED:
        left_out = chaos.left_out(runs)
        if explained_shares(*left_out).min() > _EXCELLENT:
            return chaos, left_out
    held_out = _cross_validate(runs, chaos)
    errors = {kind: squared_errors(*own).mean(axis=1) for kind, own in held_out.items()}
    best = min(errors, key=lambda kind: errors[kind].sum())
    gains = errors["chaos"] - errors[best]
    # Chances level off at 0 and 1, so for noisy classes a polynomial has no special claim.
    is_noisy_class = "mean" in errors and np.isin(runs.Y, (0, 1)).all()
    # One wild prediction makes the standard error as large as the gain, and must not excuse itself.
    n_held_out = len(gains) / runs.sampling.worst_inflation
    has_failed = errors["chaos"].sum() >= 1 and has_learned(1 - errors[best].sum(), n_held_out)
    doubt = 0 if is_noisy_class or has_failed else _standard_error(gains)
    if gains.sum() <= max(doubt, _LEAST_GAIN):
        return chaos, held_out["chaos"]
    start = None if best == "trees" else chaos
    return Trees.fit(runs, start, shallow=best == "mean"), held_out[best]


def _cross_validate(runs: TrainingRuns, chaos: Chaos) -> dict[str, HeldOut]:
    """Hold out one fifth after another, until the best candidate's R² is known well enough.

    The candidates are the "chaos", for a smooth model; "trees", for steps; "both", which is trees
    on what the chaos leaves; and for a noisy y the "mean" of the chaos and of shallow trees.
    """
    is_independent, is_noisy = runs.sampling.groups is None, False
    tested: list[int] = []
    predictions: dict[str, list[Array]] = {}
    for fold in folds(len(runs), runs.sampling, 5, seed=0):
        rows = fold[:: -(-len(fold) // _LARGEST_FOLD)]
        seen = runs.take(others(len(runs), rows if is_independent else fold))
        X, Y, weights = runs.X[rows], runs.Y[rows], runs.weights[rows]
        if is_independent and len(runs) >= _MANY_ROWS:
            start, by_chaos = chaos, chaos.left_out(runs, rows)[1]
        else:
            start = chaos.refitted(seen)
            by_chaos = start.predict(X)
        found = {"chaos": by_chaos, "trees": Trees.fit(seen).predict(X)}
        if len(runs) >= _FEWEST_FOR_BOTH:
            found["both"] = Trees.fit(seen, start).predict(X) + (by_chaos - start.predict(X))
        if not tested and len(runs) >= _FEWEST_FOR_SHALLOW:
            scores = [explained_shares(Y, own, weights).mean() for own in found.values()]
            is_noisy = max(scores) < _NOISY
        if is_noisy:
            found["mean"] = (Trees.fit(seen, shallow=True).predict(X) + by_chaos) / 2
        tested += rows.tolist()
        held_out = {}
        for kind, own in found.items():
            predictions.setdefault(kind, []).append(own)
            held_out[kind] = runs.Y[tested], np.vstack(predictions[kind]), runs.weights[tested]
        errors = min((squared_errors(*own).mean(axis=1) for own in held_out.values()), key=np.sum)
        if _is_settled(errors, runs.sampling.worst_inflation):
            break
    return held_out


def _standard_error(terms: Array) -> float:
    """The standard error of their sum."""
    return float(terms.std() * np.sqrt(len(terms)))


def _is_settled(errors: Array, inflation: float) -> bool:
    """Whether enough rows were held out, given each one's part in 1 - R²."""
    if not has_learned(1 - errors.sum(), len(errors) / inflation):
        return len(errors) >= DECISIVE_ROWS
    fewest, most = _HELD_OUT_ROWS
    return len(errors) >= most or (len(errors) >= fewest and _standard_error(errors) <= _PRECISE)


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

    @classmethod
    def fit(cls, runs: TrainingRuns, start: Chaos | None = None, shallow: bool = False) -> "Trees":
        # At the top of the file, this would add a tenth to the time of importing the package.
        from sklearn.ensemble import HistGradientBoostingRegressor

        left = runs.Y if start is None or shallow else runs.Y - start.predict(runs.X)
        scale = Scale.of(left, runs.weights)
        Y, mixing = scale.forward(left), np.eye(min(runs.Y.shape[1], _MOST_MODELS))
        if Y.shape[1] > _MOST_MODELS:
            mixing = np.linalg.svd(Y[:: -(-len(Y) // 2000)], False)[2][:_MOST_MODELS]
        options = _boosting_options(runs, shallow)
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

    def swapping(self, X: Array) -> SwapPredictor:
        start = None if self.start is None else self.start.swapping(X)

        def predict(columns: Sequence[int], rows: Array, donors: Array) -> Array:
            swapped = X[rows]
            swapped[:, columns] = X[donors, columns]
            own = self._own_part(swapped)
            return own if start is None else self._joined(own, start(columns, rows, donors))

        return predict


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
        "categorical_features": [2 < count <= 255 for count in counts],
        "random_state": 0,
    }


@dataclass(frozen=True)
class Separate:
    """Surrogates of outputs that lack different rows. `members` lists each part's outputs."""

    parts: Sequence[Chaos | Trees]
    members: Sequence[Sequence[int]]

    def _joined(self, by_part: list[Array]) -> Array:
        return np.hstack(by_part)[:, np.argsort(np.concatenate(self.members))]

    def predict(self, X: Array) -> Array:
        return self._joined([part.predict(X) for part in self.parts])

    __call__ = predict

    def swapping(self, X: Array) -> SwapPredictor:
        by_part = [part.swapping(X) for part in self.parts]
        return lambda *swap: self._joined([predict(*swap) for predict in by_part])


#: Whatever can stand in for a table's model.
Fitted = Chaos | Trees | Separate


def fit_like(fitted: Fitted, runs: TrainingRuns, *, keeps_basis: bool) -> Fitted:
    """The same kind of surrogate, of some of its runs. They may have missing values."""

    def refit(part: Chaos | Trees, runs: TrainingRuns) -> Chaos | Trees:
        if isinstance(part, Chaos):
            return refit_chaos(part, runs)
        start = None if part.start is None else refit_chaos(part.start, runs)
        return Trees.fit(runs, start, part.shallow)

    def refit_chaos(chaos: Chaos, runs: TrainingRuns) -> Chaos:
        return chaos.refitted(runs) if keeps_basis else Chaos.fit(runs)

    if not isinstance(fitted, Separate):
        return refit(fitted, runs.complete())
    both = zip(fitted.parts, fitted.members, strict=True)
    return Separate([refit(part, runs.complete(own)) for part, own in both], fitted.members)
