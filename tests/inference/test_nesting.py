"""Wrappers around frozen measures, and around pipelines that move columns."""

import copy

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import BaseEstimator
from sklearn.compose import make_column_transformer
from sklearn.feature_selection import VarianceThreshold
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import sensest as s
from sensest.plotting import ConditionalDisplay
from tests.measures import first_is_quick, table

X, y = table(300)
NAMES = ["driver", "weak", "noise", "flag", "constant"]
ORDER = [4, 2, 0, 3, 1]


def both(estimator):
    test = s.PermutationTest(estimator, n_permutations=50, correction=None, random_state=0)
    return s.Bootstrap(test, n_resamples=5, random_state=0)


def reorder(X):
    return X[:, ORDER] if isinstance(X, np.ndarray) else X[[X.columns[j] for j in ORDER]]


@pytest.mark.parametrize(
    "data",
    first_is_quick([pd.DataFrame(X, columns=NAMES), X, pl.DataFrame(X, schema=NAMES)]),
    ids=type,
)
@pytest.mark.parametrize(
    "step",
    [
        FunctionTransformer(reorder),
        FunctionTransformer(lambda X: np.exp(reorder(np.asarray(X)))),
        FunctionTransformer(lambda X: reorder(np.asarray(X)), feature_names_out="one-to-one"),
        make_pipeline(
            FunctionTransformer(np.asarray), FunctionTransformer(reorder), StandardScaler()
        ),
    ],
    ids=["reordered", "and transformed", "declared one-to-one", "nested"],
)
def test_results_follow_columns_that_a_step_moves_in_silence(data, step):
    bare = both(s.Delta(max_features=1)).fit(data, y)
    moved = both(make_pipeline(step, s.Delta(max_features=1))).fit(data, y)
    assert_array_equal(moved.summary()["feature"], bare.summary()["feature"])
    for column in ("importance", "low", "high"):
        assert_allclose(moved.summary()[column], bare.summary()[column], atol=1e-7)
    assert_array_equal(moved.summary()["pvalue"][[0, 4]] < 0.05, [True, False])
    assert_array_equal(moved.transform(data), X[:, :1])
    assert_array_equal(moved.get_feature_names_out(), bare.get_feature_names_out())


def test_a_wrapper_inside_the_pipeline_and_the_measures_own_columns():
    step = FunctionTransformer(reorder)
    inner = s.PermutationTest(make_pipeline(step, s.LinearSensitivity()), random_state=0)
    moved = s.Bootstrap(make_pipeline(step, inner), n_resamples=5).fit(X, y)
    bare = s.LinearSensitivity().fit(X, y)
    assert_allclose(moved.summary()["coefficients"], bare.coefficients_, atol=1e-9)
    assert list(moved.get_support(indices=True)[:2]) == [0, 1]


@pytest.mark.parametrize(
    ("steps", "leader"),
    [
        ([FunctionTransformer(reorder), VarianceThreshold()], "x0"),
        ([FunctionTransformer(lambda X: X[:, [2, 0]])], "x0"),
        ([FunctionTransformer(lambda X: np.roll(X + X[:, [3]], 1, axis=1))], "z1"),
        ([make_column_transformer(("passthrough", ORDER), verbose_feature_names_out=False)], "x0"),
    ],
)
def test_selected_or_mixed_columns_are_named_for_what_they_are(steps, leader):
    result = both(make_pipeline(*steps, s.Delta(max_features=1))).fit(X, y)
    assert list(result.get_feature_names_out()) == [leader]
    assert np.corrcoef(result.transform(X)[:, 0], X[:, 0])[0, 1] > 0.8


def test_a_display_follows_the_moved_columns():
    moved = both(make_pipeline(FunctionTransformer(reorder), s.Kuiper())).fit(X, y)
    found, expected = (
        ConditionalDisplay.from_estimator(e, X, y, "x0") for e in (moved, s.Kuiper())
    )
    assert_allclose(found.separations, expected.separations)
    assert_array_equal(found.samples[0], expected.samples[0])


class Outside(BaseEstimator):
    def fit(self, X, y):
        self.importances_ = np.abs(X.T @ (y - y.mean())) / len(y)
        return self


@pytest.mark.parametrize(
    "estimator",
    [
        s.Delta(),
        s.LinearSensitivity(),
        Outside(),
        make_pipeline(StandardScaler(), s.Kuiper()),
        s.Bootstrap(s.Kuiper(), n_resamples=2),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_a_frozen_measure_is_resampled_like_any_other(estimator):
    expected, frozen = (
        both(estimator).fit(X, y),
        both(FrozenEstimator(estimator.fit(X, y))).fit(X, y),
    )
    for column in ("importance", "low", "high", "pvalue"):
        assert_array_equal(frozen.summary()[column], expected.summary()[column])


def test_a_frozen_model_based_measure_runs_nothing_again():
    problem, calls = s.datasets.ishigami(), []
    sobol = s.Sobol(
        lambda X: calls.append(1) or problem.function(X),
        distributions=problem.marginals,
        n_base=64,
        random_state=0,
    )
    expected = s.Bootstrap(sobol, n_resamples=9, random_state=0).fit()
    calls.clear()
    # A copy, like a pickle, holds the runs and not their analysis.
    frozen = FrozenEstimator(copy.copy(expected.estimator_))
    found = s.Bootstrap(frozen, n_resamples=9, random_state=0).fit()
    assert_array_equal(found.confidence_interval_, expected.confidence_interval_)
    assert not calls
    with pytest.raises(ValueError, match="model-based"):
        s.PermutationTest(frozen).fit(X, y)


def test_a_frozen_measure_is_refused_where_it_would_describe_other_rows():
    frozen, problem = FrozenEstimator(s.Delta().fit(X, y)), s.datasets.ishigami()
    with pytest.raises(ValueError, match="fitted to other data"):
        s.Bootstrap(frozen).fit(X, X[:, 2])
    with pytest.raises(ValueError, match="without FrozenEstimator"):
        s.run_until_converged(frozen, problem.function, problem.marginals)


def test_the_curve_takes_the_wrappers_method():
    options = {"n_resamples": 20, "method": "basic", "random_state": 0}
    basic = s.Bootstrap(s.LinearSensitivity(), **options)
    curve = s.convergence_curve(s.LinearSensitivity(), X, y, sizes=[300], shuffle=False, **options)
    assert_allclose([curve.low[0], curve.high[0]], basic.fit(X, y).confidence_interval_)
    expected = s.convergence_curve(s.LinearSensitivity(), X, y, **options)
    assert_array_equal(basic.convergence_curve(X, y).low, expected.low)
    with pytest.warns(s.SensitivityWarning, match="repeated rows"):
        basic.set_params(estimator=s.Kuiper()).convergence_curve(X, y)


def test_a_wrapper_is_routed_the_alias_that_its_measure_requests():
    weights = np.exp(X[:, 0])
    with config_context(enable_metadata_routing=True):
        measure = s.Kuiper().set_fit_request(sample_weight="importance")
        pipeline = make_pipeline(both(measure)).fit(X, y, importance=weights)
    assert_allclose(pipeline[0].importances_, s.Kuiper().fit(X, y, weights).importances_)
    with pytest.raises(TypeError, match="weights"):
        both(s.Kuiper()).fit(X, y, weights=weights)
