import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.frozen import FrozenEstimator
from sklearn.inspection import permutation_importance
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import f1_score, make_scorer, r2_score
from sklearn.tree import DecisionTreeRegressor

from sensest import Bootstrap, PermutationSobol, SensitivityWarning

MSE = "neg_mean_squared_error"


def problem(n=600, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 3))
    return X, 2 * X[:, 0] + X[:, 1] + rng.normal(size=n)


def line(X):
    return 2 * X[:, 0] + X[:, 1] + X[:, 2]


def loss(model, X, y, scoring, metadata=None, **options):
    measure = PermutationSobol(model, scoring=scoring, random_state=0, **options)
    return measure.fit(X, y, **metadata or {}).loss_increase_


@pytest.mark.parametrize(
    ("scoring", "n_classes"),
    [
        ("r2", 0),
        ("neg_median_absolute_error", 0),
        (lambda model, X, y: model.score(X[["a", "b", "c"]], y), 0),
        ("roc_auc", 2),
        (make_scorer(f1_score, pos_label="low"), 2),
        ("neg_log_loss", 3),
        ("accuracy", 3),
    ],
)
def test_it_agrees_with_permutation_importance(scoring, n_classes):
    X, y = problem()
    X = pd.DataFrame(X, columns=list("abc"))
    if n_classes:
        y = pd.qcut(y, n_classes, labels=["low", "mid", "top"][:n_classes]).astype(str)
    model = (LogisticRegression() if n_classes else LinearRegression()).fit(X, y)
    theirs = permutation_importance(model, X, y, scoring=scoring, n_repeats=16, random_state=0)
    ours = loss(FrozenEstimator(model), X, y, scoring, n_repeats=16)
    assert (abs(ours - theirs.importances_mean) <= 1.5 * theirs.importances_std + 1e-9).all()
    assert ours[0] > ours[1] > ours[2]


def test_a_column_that_is_read_to_no_purpose_has_reliance_and_no_loss():
    X, y = problem(4000)
    measure = PermutationSobol(line, scoring=MSE, random_state=0).fit(X, y)
    assert_allclose(measure.loss_increase_, [8, 2, 0], atol=0.25)
    assert measure.reliance_[2] > 0.15
    assert "loss_increase" in pickle.loads(pickle.dumps(measure)).summary()
    assert not hasattr(measure.set_params(scoring=None).fit(X), "loss_increase_")


@pytest.mark.parametrize("scoring", ["accuracy", "neg_log_loss"])
@pytest.mark.slow
def test_a_function_and_a_surrogate_may_give_chances(scoring):
    X, y = problem(1000)
    y = np.where(y > 0, "yes", "no") if scoring == "accuracy" else y > 0
    model = LogisticRegression().fit(X, y)
    wanted = loss(FrozenEstimator(model), X, y, scoring, n_repeats=8)
    given = loss(lambda X: expit(model.decision_function(X)), X, y, scoring, n_repeats=8)
    assert_allclose(given, wanted, atol=1e-9)
    assert_allclose(loss("auto", X, y, scoring, n_repeats=8), wanted, atol=0.04, rtol=0.25)


def test_a_trained_model_is_scored_on_rows_that_it_did_not_see():
    X, y = problem(1500)
    found = loss(DecisionTreeRegressor(), X, y, MSE, n_repeats=4)
    assert_allclose(found[:2], [8, 2], rtol=0.2)
    assert abs(found[2]) < 0.2  # On its training rows it is about 0.8.


def test_feature_groups_weights_gaps_in_y_and_failed_swaps():
    X, y = problem(6000)
    assert_allclose(loss(line, X, y, MSE, feature_groups={"g": [0, 1]})[:2], 10, rtol=0.05)
    # These weights halve the variance of the first column.
    weighted = loss(line, X, y, MSE, {"sample_weight": np.exp(-(X[:, 0] ** 2) / 2)})
    assert_allclose(weighted, [4, 2, 0], atol=0.2)
    assert_allclose(loss(line, X, np.where(X[:, 2] > 1, np.nan, y), MSE)[:2], [8, 2], rtol=0.07)
    kept = X[:, 0] + X[:, 2] < 3
    with pytest.warns(SensitivityWarning) as caught:
        found = loss(
            lambda X: np.where(X[:, 0] + X[:, 2] < 3, line(X), np.nan), X[kept], y[kept], MSE
        )
    assert caught[0].message.finding.code == "failed_runs"
    assert_allclose(found[:2], [7.4, 2], rtol=0.1)


@pytest.mark.slow
def test_intervals_are_as_wide_as_the_estimates_spread():
    estimates, widths = [], []
    for seed in range(20):
        measure = PermutationSobol(line, scoring=MSE, n_repeats=12, random_state=seed)
        result = Bootstrap(measure, random_state=0).fit(*problem(200, seed))
        low, high = result.intervals_["loss_increase_"]
        estimates.append(result.estimator_.loss_increase_)
        widths.append((high - low) / 3.92)
    assert_allclose(np.mean(widths, axis=0) / np.std(estimates, axis=0), 1.1, atol=0.4)


@pytest.mark.parametrize(
    ("options", "rows", "match"),
    [
        ({"scoring": "r3"}, 600, "scoring must be"),
        ({"scoring": r2_score}, 600, "make_scorer"),
        ({"scoring": "accuracy"}, 600, "cannot score"),
        ({"scoring": "r2"}, None, "requires y"),
        ({"scoring": "r2"}, 599, "599"),
        ({"n_repeats": 10**9}, 600, "n_repeats"),
    ],
)
def test_refusals(options, rows, match):
    X, y = problem()
    with pytest.raises(ValueError, match=match):
        PermutationSobol(line, **options).fit(X, y[:rows] if rows else None)


def test_a_row_of_weight_0_may_have_any_y():
    X = np.random.default_rng(0).random((50, 2))
    y, weights = np.r_[np.inf, X[1:, 0]], np.r_[0, np.ones(49)]
    measure = PermutationSobol(lambda X: X[:, 0], scoring="r2", random_state=0)
    weighted = measure.fit(X, y, sample_weight=weights).loss_increase_
    assert np.array_equal(weighted, measure.fit(X[1:], y[1:]).loss_increase_)
