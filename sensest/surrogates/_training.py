"""Train an estimator to stand in for y, and judge it on rows that it did not see."""

from typing import Any

import numpy as np
from sklearn import clone
from sklearn.base import is_classifier
from sklearn.metrics import r2_score
from sklearn.model_selection import train_test_split
from sklearn.utils import get_tags

from ..core import (
    Array,
    Outputs,
    Table,
    as_container,
    bad_values,
    check_pairing,
    read_outputs,
    take_rows,
    warn,
)

# Judgements: below these, a surrogate misses more of y than it explains, or hardly beats a constant
# guess.
_POOR_R2, _POOR_GAIN = 0.5, 0.2


def is_clusterer(estimator: Any) -> bool:
    """Whether it predicts the number of a cluster, or of a mixture's component."""
    return get_tags(estimator).estimator_type in ("clusterer", "density_estimator")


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
    X, y = as_container(X), as_container(y, "y")
    if not usable.all():
        X, y = (take_rows(data, np.flatnonzero(usable)) for data in (X, y))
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
    if is_clusterer(model):  # it does not predict y
        return model, np.nan
    try:
        # By convention, a fifth of the rows is held out.
        seen, unseen = train_test_split(
            np.arange(len(y)), test_size=max(2, len(y) // 5), random_state=seed
        )
        seeded.fit(take_rows(X, seen), take_rows(y, seen))
        y_test = np.asarray(take_rows(y, unseen))
        score = _held_out_score(seeded, take_rows(X, unseen), y_test)
    except (ValueError, AttributeError) as error:
        warn(
            f"The model could not be scored on held-out rows ({error}). The indices describe "
            "the model: check that it describes y."
        )
        return model, np.nan
    _warn_if_poor(model, score, y_test)
    return model, score


def _held_out_score(model: Any, X: Any, y: Array) -> float:
    """Accuracy or R². The model's own `score` may be any loss, as a grid search's is."""
    predicted = np.reshape(np.asarray(model.predict(X)), y.shape)
    if is_classifier(model):
        return float((predicted == y).reshape(len(y), -1).all(axis=1).mean())
    return float(r2_score(y, predicted))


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
