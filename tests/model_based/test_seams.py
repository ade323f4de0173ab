"""Where the model-based measures meet scikit-learn's estimators, clones and numpy's generators."""

import enum
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.random import PCG64, Generator, Philox
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn import clone
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.cluster import Birch, KMeans
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sensest as s

U = np.random.default_rng(0).random((600, 2))
Size = enum.Enum("Size", "SMALL MEDIUM LARGE")


class ByCode(RegressorMixin, BaseEstimator):
    """Reads the category's code, which is -1 where pandas did not recognise the label."""

    def fit(self, X, y):
        self.feature_names_in_, self.n_features_in_ = np.array(X.columns), 2
        return self

    def predict(self, X):
        return X["x"] + X["band"].cat.codes


@pytest.mark.parametrize(
    "labels",
    [
        pd.cut(U[:, 1], 3).categories,
        ["low", 2, "high"],
        list(Size),
        [(0, 1), (1, 2), (2, 3)],
    ],
    ids=["intervals", "mixed", "enum", "tuples"],
)
def test_a_model_gets_its_own_categories_whatever_they_are(labels):
    codes = np.arange(600) % 3
    band = pd.Categorical.from_codes(codes, pd.Index(labels, tupleize_cols=False))
    frame = pd.DataFrame({"x": U[:, 0], "band": band})
    model = FrozenEstimator(ByCode().fit(frame, None))
    truth = np.array([1 / 12, 2 / 3]) / (1 / 12 + 2 / 3)
    given = {"x": stats.uniform(), "band": s.Categorical(list(labels))}
    for inputs in ("independent", given):
        sobol = s.Sobol(model, distributions=inputs, random_state=0).fit(frame)
        assert_allclose(sobol.total_order_, truth, atol=0.01)
    again = s.Sobol("precomputed", distributions=given).fit(sobol.design_, sobol.outputs_)
    assert_allclose(again.total_order_, sobol.total_order_)
    with pytest.raises(ValueError, match="has 'tiny', and that column"):
        sobol.set_params(distributions=given | {"band": s.Categorical(["tiny"])}).fit(frame)


def first_order_of_second(sobol):
    return sobol.fit().first_order_[1]


@pytest.mark.parametrize("prepare", [lambda nataf: nataf, s.Nataf.fit], ids=["unfitted", "fitted"])
def test_each_clone_has_its_own_correlation(prepare):
    nataf = prepare(s.Nataf([stats.norm()] * 2, {(0, 1): 0.2}))
    original = s.Sobol(lambda X: X[:, 0], distributions=nataf, random_state=0)
    settings = [{(0, 1): 0.5}, {(0, 1): 0.9}, None]
    clones = [clone(original).set_params(distributions__correlation=r) for r in settings]
    shares = [first_order_of_second(sobol) for sobol in (original, *clones)]
    assert_allclose(shares, [0.04, 0.25, 0.81, 0], atol=0.01)


def test_a_fitted_nataf_keeps_what_it_learned_and_takes_what_is_set():
    frame = pd.DataFrame({"a": 10 + U[:, 0], "b": U.sum(axis=1)})
    nataf = pickle.loads(pickle.dumps(s.Nataf().fit(frame)))
    drawn = nataf.set_params(correlation={("a", "b"): -0.5}).sample(4096, random_state=0)
    assert_allclose(drawn.mean(axis=0), frame.mean(), atol=0.01)
    assert np.corrcoef(drawn.T)[0, 1] == pytest.approx(-0.5, abs=0.01)
    nataf.set_params(correlation=None, marginals={"b": stats.norm(5), "a": stats.norm()})
    drawn = nataf.sample(4096, random_state=0)
    assert_allclose(drawn.mean(axis=0), [0, 5], atol=0.01)
    assert np.corrcoef(drawn.T)[0, 1] == pytest.approx(nataf.normal_correlation_[0, 1], abs=0.01)


def restored():
    bits = PCG64()
    bits.state = PCG64(5).jumped(3).state
    return Generator(bits)


@pytest.mark.parametrize("sampler", ["sobol", "halton", "lhs", "random"])
def test_equal_states_give_equal_designs(sampler):
    problem = s.datasets.ishigami()

    def drawn(make):
        sobol = s.Sobol(
            problem.function, distributions=problem.marginals, n_base=4, sampler=sampler
        )
        planned = sobol.set_params(random_state=make()).make_design()
        assert_array_equal(sobol.fit().design_, planned)
        sample = s.Nataf(problem.marginals).sample(4, sampler, make())
        return np.vstack([planned, sample, problem.sample(4, sampler, make())[0]])

    makers = [lambda: Generator(PCG64(5).jumped(3)), restored, lambda: Generator(Philox(key=1))]
    jumped, same_state, keyed = map(drawn, makers)
    assert_array_equal(jumped, same_state)
    assert_array_equal(keyed, drawn(makers[2]))
    assert not np.isclose(jumped, drawn(lambda: Generator(PCG64(5).jumped(4)))).all(axis=1).any()


@pytest.mark.parametrize(
    "clusterer",
    [
        KMeans(4, n_init=1, random_state=0),
        make_pipeline(StandardScaler(), KMeans(4, n_init=1, random_state=0)),
        Birch(n_clusters=4, threshold=0.1),
        GaussianMixture(4, random_state=0),
    ],
    ids=lambda clusterer: type(clusterer).__name__,
)
def test_clusters_are_classes(clusterer):
    options = {"distributions": [stats.uniform()] * 2, "n_base": 256, "random_state": 0}
    clusterer.fit(U)
    found = s.Sobol(FrozenEstimator(clusterer), response_method="predict", **options).fit()
    indicators = s.Sobol(lambda X: np.eye(4)[clusterer.predict(X)], **options).fit()
    assert_allclose(found.output_total_order_, indicators.output_total_order_)
    assert list(found.output_names_) == list("0123")


@pytest.mark.parametrize(
    ("model", "target", "scoring"),
    [
        (Ridge(1e-6), 100 * U[:, 0], "neg_mean_squared_error"),
        (LogisticRegression(), U[:, 0] > 0.5, "neg_log_loss"),
    ],
)
def test_the_held_out_score_is_r2_or_accuracy_whatever_a_search_optimised(model, target, scoring):
    search = GridSearchCV(model, {"fit_intercept": [True]}, scoring=scoring, cv=2)
    assert s.Sobol(search, n_base=256, random_state=0).fit(U, target).model_score_ > 0.98
