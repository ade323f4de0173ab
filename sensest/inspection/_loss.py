"""How much worse a model's score gets when a column is shuffled (Breiman 2001)."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.metrics import get_scorer, get_scorer_names
from sklearn.utils import Tags, get_tags

from ..core import (
    Array,
    Estimates,
    Sampling,
    Workers,
    bad_option,
    check_outputs_finite,
    check_outputs_present,
    check_pairing,
    count_rows,
    count_table_rows,
    read_outputs,
    take_rows,
)
from ..execution import as_outputs, is_estimator
from ..model_based import EstimatorModel, SurrogateModel
from ..surrogates import folds, others
from ._probe import some_rows, swapped

# By convention a fifth of the rows is held out at a time.
_FOLDS = 5
# Random halves of the rows. They give a standard error to within a sixth.
_HALVES = 20
# Shuffled rows that are held at once.
_BATCH_ROWS = 40_000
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


@dataclass(frozen=True)
class LossTrial:
    """An estimator, and the labelled rows on which it is scored."""

    estimator: Any
    X: Any
    y: Array
    sampling: Sampling

    def scores(self, scoring: Any, rows: Array, X: Any) -> Scores:
        weights = self.sampling.weights
        return Scores(
            scoring, self.estimator, X, self.y[rows], None if weights is None else weights[rows]
        )

    def donors(self, rng: np.random.Generator) -> Array:
        """A shuffle, in which each row gives its values as often as its weight says."""
        ends = self.sampling.row_weights(len(self.y)).cumsum()
        places = rng.permutation(len(ends)) + rng.random()
        return np.searchsorted(ends, places, side="right").clip(max=len(ends) - 1)


def labelled_rows(X: Any, y: Any, nan_policy: str) -> Array:
    """The rows of X whose y is known."""
    if y is None:
        raise ValueError("scoring requires y to be passed, but the target y is None. Pass y.")
    outputs = read_outputs(y)
    check_pairing(X, y, count_table_rows(X), outputs.n_rows)
    check_outputs_finite(outputs)
    check_outputs_present(outputs, nan_policy)
    return np.flatnonzero(~np.isnan(outputs.to_matrix()).any(axis=1))


def _as_target(y: Any) -> Array:
    values = np.asarray(y)
    if values.dtype == object:  # Missing values have left numbers and flags as objects.
        values = np.array(values.tolist())
    return values[:, 0] if values.shape[1:] == (1,) else values


def _first_that_scores(scoring: Any, trials: Sequence[LossTrial]) -> LossTrial:
    """Only the scorer knows whether it wants a function's values as amounts or as chances."""
    reasons = []
    for trial in trials:
        rows = np.arange(len(trial.y))
        try:
            score = trial.scores(scoring, rows, trial.X)(rows)
            if np.isfinite(score):
                return trial
            reasons.append(f"the score is {score}")
        except (ValueError, AttributeError, TypeError) as error:
            reasons.append(str(error).rstrip("."))
    raise ValueError(
        f"scoring={scoring!r} cannot score this model on {len(trials[0].y)} rows of X and y "
        f"({'; '.join(dict.fromkeys(reasons))}). Choose a scoring that suits the model and y."
    )


def given_trial(model: Any, scoring: Any, X: Any, y: Any, sampling: Sampling) -> LossTrial:
    """For a frozen estimator or a function."""
    y = _as_target(y)
    estimators = [model]
    if not is_estimator(model):
        estimators = [FunctionRegressor(model), FunctionClassifier(model, np.unique(y))]
    return _first_that_scores(scoring, [LossTrial(each, X, y, sampling) for each in estimators])


def _as_chances(function: Callable[[Array], Array], n_rows: int, X: Array) -> Array:
    """A regression of indicators can leave [0, 1], and n rows prove no chance below 1 / n."""
    chances = function(X).clip(1 / n_rows, 1 - 1 / n_rows)
    return chances if chances.shape[1] == 1 else chances / chances.sum(axis=1, keepdims=True)


def held_out_trials(
    model: EstimatorModel | SurrogateModel,
    scoring: Any,
    most_rows: int | None,
    rng: np.random.Generator,
) -> Iterator[LossTrial]:
    """On its own training rows, a model seems to need whatever it has learned by heart."""
    whole = model.training
    y = _as_target(whole.y.to_matrix() if model.is_surrogate else whole.y)
    is_coded = model.is_surrogate and np.isin(y, (0, 1)).all()
    if is_coded and y.ndim == 2:
        is_coded = (y.sum(axis=1) == 1).all()
    labels = y.argmax(axis=1) if is_coded and y.ndim == 2 else y
    parts = folds(len(y), whole.sampling, min(_FOLDS, len(y) // 2), int(rng.integers(2**62)))
    has_classes = is_coded or is_classifier(model.estimator)
    if has_classes and labels.ndim == 1 and whole.sampling.groups is None:
        # Each fold gets its share of a rare class, and there are no more folds than it can fill.
        order = np.lexsort((rng.random(len(y)), labels))
        count = int(np.clip(np.unique(labels, return_counts=True)[1].min(), 2, _FOLDS))
        parts = [np.sort(order[start::count]) for start in range(count)]
    tested = some_rows(len(y), most_rows, rng)
    for part in parts:
        seen = whole.take(others(len(y), part))
        rows = np.intersect1d(part, tested)
        if not len(rows):
            continue
        X, sampling = take_rows(whole.X, rows), whole.sampling.take(rows)
        refit = model.retrained(seen)
        if not model.is_surrogate:
            yield _first_that_scores(scoring, [LossTrial(refit.estimator, X, y[rows], sampling)])
            continue
        function, X = refit.function, refit.encode(X)
        known = np.isfinite(y[rows].reshape(len(rows), -1)).all(axis=1)
        rows, X, sampling = rows[known], X[known], sampling.take(np.flatnonzero(known))
        trials = [LossTrial(FunctionRegressor(function), X, y[rows], sampling)]
        if is_coded:
            classifier = FunctionClassifier(
                partial(_as_chances, function, len(seen)), np.unique(labels)
            )
            trials.append(LossTrial(classifier, X, labels[rows], sampling))
        yield _first_that_scores(scoring, trials)


@dataclass(frozen=True)
class LossIncrease:
    """`value` has a number for each column. Its covariance is `errors.T @ errors`."""

    value: Array
    errors: Array

    @classmethod
    def of(
        cls,
        trials: Sequence[LossTrial],
        scoring: Any,
        factors: Sequence[Sequence[int]],
        n_repeats: int,
        seed: int,
        workers: Workers,
    ) -> "LossIncrease":
        """The mean over the trials. A feature group's members share its value."""
        n_columns = sum(map(len, factors))
        values, errors = np.zeros(n_columns), []
        for number, trial in enumerate(trials):
            rng, n_rows = np.random.default_rng([seed, number]), len(trial.y)
            halves = np.zeros((-(-_HALVES // len(trials)), n_rows), dtype=bool)
            for half in halves:
                half[folds(n_rows, trial.sampling, 2, int(rng.integers(2**62)))[0]] = True
            increase = partial(_increase, trial, scoring, halves, n_repeats, [seed, number])
            found = np.empty((1 + len(halves), n_columns))
            with warnings.catch_warnings():
                # A half may lack a class.
                warnings.simplefilter("ignore", UndefinedMetricWarning)
                by_factor = list(workers.map(increase, factors, lambda own: (own,)))
            for own, numbers in zip(factors, by_factor, strict=True):
                found[:, own] = numbers[:, None]
            values += found[0] / len(trials)
            errors.append(_spread(found[1:]) / len(trials))
        return cls(values, np.vstack(errors))

    def added_to(self, estimates: Estimates, seeds: Array | None = None) -> Estimates:
        """As one more index, the same for every output. With `seeds`, as its replicates."""
        values, shape = self.value, estimates.indices["importances"].shape
        if seeds is not None:
            white = np.random.default_rng([*seeds, 1]).standard_normal((shape[0], len(self.errors)))
            values = (values + white @ self.errors)[:, None]
        indices = {**estimates.indices, "loss_increase": np.broadcast_to(values, shape).copy()}
        return replace(estimates, indices=indices)


def _spread(by_half: Array) -> Array:
    """Estimates from random halves spread about as widely as those from new rows would."""
    scored = by_half[np.isfinite(by_half).all(axis=1)]
    if len(scored) < 2:
        return np.full((1, by_half.shape[1]), np.nan)
    return (scored - scored.mean(axis=0)) / np.sqrt(len(scored) - 1)


def _increase(
    trial: LossTrial,
    scoring: Any,
    halves: Array,
    n_repeats: int,
    seed: list[int],
    own: Sequence[int],
) -> Array:
    """The mean fall of the score when these columns are shuffled, and then in each half."""
    rng, n_rows = np.random.default_rng([*seed, min(own)]), len(trial.y)
    every = np.arange(n_rows)
    before = trial.scores(scoring, every, trial.X)
    whole, falls, per_batch = before(every), [], max(_BATCH_ROWS // n_rows, 1)
    by_half = np.full(len(halves), np.nan)
    for start in range(0, n_repeats, per_batch):
        count = min(per_batch, n_repeats - start)
        rows, donors = np.tile(every, count), np.hstack([trial.donors(rng) for _ in range(count)])
        by_column = np.broadcast_to(donors[:, None], (len(rows), len(own)))
        after = trial.scores(scoring, rows, swapped(trial.X, list(own), rows, by_column))
        answered = after.answered()
        for places in np.arange(len(rows)).reshape(count, -1):
            kept = places[answered[places]]
            falls.append((whole if len(kept) == n_rows else before(rows[kept])) - after(kept))
        if start == 0:
            for number, half in enumerate(halves):
                # A row counts in the error both where it takes a value and where it gives one.
                kept = np.flatnonzero(half[rows] & half[donors] & answered)
                with suppress(ValueError):
                    by_half[number] = before(rows[kept]) - after(kept)
    return np.r_[np.mean(falls), by_half]
