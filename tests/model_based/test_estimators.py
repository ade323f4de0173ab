"""scikit-learn estimators as the model."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OrdinalEncoder
from sklearn.svm import LinearSVC

from sensest import Bootstrap, Morris, Nataf, SensitivityWarning, ShapleyEffects, Sobol, datasets


def normal_rows(n=600, k=3):
    return np.random.default_rng(0).normal(size=(n, k))


class Recorder(RegressorMixin, BaseEstimator):
    def fit(self, X, y):
        self.seen_ = []
        return self

    def predict(self, X):
        self.seen_.append(X)
        return np.asarray(X["weight"], dtype=float)


def test_near_duplicates_in_a_pipeline_with_text_both_stay_important():
    rng = np.random.default_rng(0)
    size, noise, jitter = rng.normal(size=(3, 2000))
    colour = rng.choice(["red", "green", "blue"], 2000)
    frame = pd.DataFrame(
        {"size": size, "copy": size + jitter / 100, "colour": colour, "noise": noise}
    )
    encode = make_column_transformer((OrdinalEncoder(), ["colour"]), remainder="passthrough")
    pipeline = make_pipeline(encode, HistGradientBoostingRegressor(max_iter=40))
    pipeline.fit(frame, size + 1.5 * (colour == "green"))
    sobol = Sobol(FrozenEstimator(pipeline), random_state=0).fit(frame)
    assert_allclose(sobol.importances_, [2 / 3, 2 / 3, 1 / 3, 0], atol=0.05)
    assert sobol.total_order_[:2].max() < 0.01
    assert sobol.design_.dtypes.equals(frame.dtypes)
    assert list(sobol.set_params(threshold=0.1).get_feature_names_out()) == list(frame)[:3]


def test_a_surrogate_finds_a_pure_interaction():
    X, y = datasets.ishigami().sample(8192, random_state=0)
    sobol = Sobol(HistGradientBoostingRegressor(), random_state=0).fit(X, y)
    assert sobol.total_order_[2] == pytest.approx(0.24368, abs=0.05)
    assert 0.9 < sobol.model_score_ < sobol.model_.score(X, y)


def test_a_poor_surrogate_warns_and_an_unseeded_one_is_reproducible():
    X, forest = normal_rows(200), RandomForestRegressor(3)
    sobol = Sobol(forest, n_base=32, random_state=0)
    with pytest.warns(SensitivityWarning, match="than chance"):
        first, second = (clone(sobol).fit(X[:, :2], X[:, 2]).importances_ for _ in range(2))
    assert_array_equal(first, second)
    assert forest.random_state is None


def test_an_estimator_without_y_points_to_frozen_estimator():
    X = normal_rows()
    with pytest.raises(ValueError, match="FrozenEstimator"):
        Sobol(LinearRegression().fit(X, X[:, 0])).fit(X)


def test_training_rows_with_gaps_are_refused_or_left_out():
    X = normal_rows()
    y = X @ [1, 2, 0]
    X[::9, 0], y[::10] = np.nan, np.nan
    with pytest.raises(ValueError, match="NaN"):
        Sobol(LinearRegression()).fit(X, y)
    sobol = Sobol(LinearRegression(), nan_policy="omit", random_state=0).fit(X, y)
    assert_allclose(sobol.importances_, [0.2, 0.8, 0], atol=0.04)


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_model_gets_the_frame_that_it_knows(library):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "weight": rng.random(90).astype(np.float32),
            "count": pd.array(rng.integers(5, size=90), dtype="Int16"),
            "flag": rng.random(90) < 0.5,
            "grade": pd.Categorical(rng.choice(["lo", "hi"], 90), ["lo", "unused", "hi"], True),
            "town": rng.choice(["a", "b", "c"], 90),
        }
    )
    frame = frame if library == "pandas" else pl.from_pandas(frame)
    model = Recorder().fit(frame, None)
    sobol = Sobol(FrozenEstimator(model), n_base=16, random_state=0).fit(frame)
    for seen in (model.seen_[0], sobol.design_, sobol.make_design()):
        assert type(seen) is type(frame)
        assert (list(seen.columns), list(seen.dtypes)) == (list(frame.columns), list(frame.dtypes))
    assert not sobol.importances_[1:].any()


def test_distributions_are_matched_to_a_fitted_models_columns_by_name():
    frame = pd.DataFrame((10 * normal_rows()).astype(int), columns=list("abc"))
    frozen = FrozenEstimator(LinearRegression().fit(frame, frame @ [1, 2, 3]))
    marginals = dict.fromkeys("cab", stats.uniform())
    morris = Morris(frozen, distributions=marginals, n_base=8)
    assert_allclose(morris.fit().mu_, [3, 1, 2])
    assert_allclose(morris.fit(frame).mu_, [1, 2, 3])  # not cut to the frame's whole numbers
    assert_allclose(morris.set_params(distributions=[stats.uniform()] * 3).fit().mu_, [1, 2, 3])
    with pytest.raises(ValueError, match="The model has the column"):
        morris.set_params(distributions=dict.fromkeys("abz", stats.uniform())).fit()


def test_a_fitted_nataf_survives_cloning():
    inputs = Nataf().fit(datasets.most_additive().sample(2000, random_state=0)[0])
    shapley = ShapleyEffects(lambda X: X.sum(axis=1), distributions=inputs, random_state=0)
    result = Bootstrap(shapley, n_resamples=10).fit()
    assert_allclose(result.importances_, datasets.most_additive().true_values["shapley"], atol=0.04)


@pytest.mark.parametrize("method", ["auto", "decision_function", "predict"])
def test_a_classifier_is_read_through_its_response(method):
    X = normal_rows()
    model = LogisticRegression().fit(X, np.where(X[:, 1] > 0, "yes", "no"))
    sobol = Sobol(FrozenEstimator(model), response_method=method, n_base=128, random_state=0).fit(X)
    expected = {
        "auto": model.predict_proba(sobol.design_)[:, 1],
        "decision_function": model.decision_function(sobol.design_),
        "predict": model.predict(sobol.design_) == "yes",
    }
    assert_allclose(sobol.outputs_, expected[method], atol=1e-12)


def test_several_classes_are_several_outputs():
    X = normal_rows()
    y = np.array(["c", "a", "b"])[X.argmax(axis=1)]
    for method in ("auto", "predict"):
        sobol = Sobol(LogisticRegression(), response_method=method, random_state=0).fit(X, y)
        assert list(sobol.output_names_) == list("abc")
        assert list(sobol.output_importances_.argmax(axis=1)) == [1, 2, 0]
    with pytest.raises(ValueError, match="no predict_proba"):
        Sobol(LinearSVC(), response_method="predict_proba").fit(X, y)
