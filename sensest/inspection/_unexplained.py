"""What a model that was trained here leaves of y, and how much of that is known to be noise."""

from copy import deepcopy
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from ..core import Array, read_any_table, read_outputs, standardize, take_rows
from ..execution import is_automatic
from ..surrogates import Training, folds, train
from ._permutation_sobol import PermutationSobol

# By convention a fifth of the rows is held out at a time.
_FOLDS = 5


def _training_of(measure: Any) -> Training:
    if isinstance(measure, PermutationSobol) and measure._trainer is not None:
        return measure._trainer.training
    return measure._training  # type: ignore[union-attr]


def _brier_ratio(classifier: Any, training: Training) -> float:
    """The held-out squared error of the classes' chances, over that of their mere frequencies.

    Accuracy would call a rare class explained that is never predicted.
    """
    classes, n_rows = classifier.classes_, len(training)
    seen = np.reshape(np.asarray(training.y), (n_rows, 1)) == classes
    chances = np.zeros(seen.shape)
    for rows in folds(n_rows, training.sampling, _FOLDS, seed=0):
        rest, X = training.take(np.delete(np.arange(n_rows), rows)), take_rows(training.X, rows)
        try:
            data = rest.X, rest.y, rest.sampling, deepcopy(rest.rng)
            model = train(classifier, *data, scored=False)[0]
        except ValueError:  # The other rows may all be of one class.
            return 1.0
        cells = np.ix_(rows, np.searchsorted(classes, model.classes_))
        if hasattr(model, "predict_proba"):
            chances[cells] = model.predict_proba(X)
        else:
            chances[cells] = np.reshape(model.predict(X), (-1, 1)) == model.classes_
    weights = training.sampling.row_weights(n_rows)
    by_frequency = np.sum(weights @ (seen - np.average(seen, axis=0, weights=weights)) ** 2)
    return float(np.sum(weights @ (seen - chances) ** 2) / (by_frequency or 1))


def unexplained_shares(measure: Any) -> Array | None:
    """For each output, the share of y's variance that is left. None if nothing learned from y."""
    if not hasattr(measure, "model_score_"):
        return None
    if is_automatic(measure.model) and hasattr(measure, "output_unexplained_"):
        return measure.output_unexplained_
    shares = 1 - getattr(measure, "output_model_score_", measure.model_score_)
    if is_classifier(measure.model_) and isinstance(measure.model_.classes_, np.ndarray):
        training = _training_of(measure)
        if np.size(training.y) == len(training):
            shares = _brier_ratio(measure.model_, training)
    return np.nan_to_num(shares).clip(0, 1) + np.zeros(len(measure.output_names_))


def pure_error(measure: Any) -> Array:
    """The share of each output's variance that lies between rows with equal inputs.

    No input can explain it. A row that has no replicate shows no noise, and adds none.
    """
    training = _training_of(measure)
    matrix = np.nan_to_num(read_any_table(training.X).to_matrix(), nan=np.inf)
    points = np.unique(matrix, axis=0, return_inverse=True)[1].ravel()
    shares = []
    for output in read_outputs(training.y).variables:
        rows = np.flatnonzero(~output.missing())
        weights = training.sampling.take(rows).row_weights(len(rows))
        scores = standardize(output.values[rows], weights)[0]
        point = np.unique(points[rows], return_inverse=True)[1]
        totals = np.bincount(point, weights)
        residuals = scores - (np.bincount(point, weights * scores) / totals)[point]
        # Residuals about a point's own mean are too small by this factor.
        shrinkage = 1 - np.bincount(point, weights**2) / totals**2
        squares = np.bincount(point, weights * residuals**2)
        is_replicated = np.bincount(point) > 1
        shares.append(np.sum(squares[is_replicated] / shrinkage[is_replicated]) / len(rows))
    if len(shares) != len(measure.output_names_):  # The codes of many classes are no amounts.
        return np.zeros(len(measure.output_names_))
    return np.array(shares)
