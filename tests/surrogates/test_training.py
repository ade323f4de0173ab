"""A user's estimator as the model: whether it is fitted already, and whether weights reach it."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sensest as s
from benchmarks.shares.problems import Problem
from sensest.core import RefusalError
from sensest.surrogates import GradientBoosting

X = np.random.default_rng(0).random((200, 2))
MEASURES = [s.Sobol, s.ShapleyEffects, s.SobolDecomposition, s.Morris, s.DGSM, s.PermutationSobol]


def search(estimator, name="alpha"):
    return GridSearchCV(estimator, {name: [1e-6, 1e-5]}, cv=2)


@pytest.mark.parametrize("kind", MEASURES)
@pytest.mark.parametrize(
    "wrap",
    [
        lambda measure: measure,
        lambda measure: sklearn.clone(sklearn.clone(measure)),
        s.Bootstrap,
        lambda measure: s.Bootstrap(make_pipeline(StandardScaler(), measure)),
        lambda measure: GridSearchCV(
            make_pipeline(measure, Ridge()), {"ridge__alpha": [1]}, error_score="raise"
        ),
    ],
    ids=["bare", "clone", "bootstrap", "pipeline", "search"],
)
def test_a_fitted_model_is_refused(kind, wrap):
    with pytest.raises(RefusalError, match=r"FrozenEstimator.*clone") as caught:
        wrap(kind(LinearRegression().fit(X, X[:, 0]))).fit(X, X[:, 1])
    assert caught.value.finding.code == "fitted_model"


@pytest.mark.parametrize(
    "model",
    [
        GaussianProcessRegressor(alpha=1e-6),
        make_pipeline(StandardScaler(), GaussianProcessRegressor(alpha=1e-6)),
        search(Ridge()),
        pytest.param(s.PolynomialChaos(), marks=pytest.mark.slow),
    ],
    ids=["process", "pipeline", "search", "chaos"],
)
def test_both_remedies_settle_it(model):
    fitted = sklearn.clone(model).fit(X[:50], X[:50, 0])
    sobol = s.Sobol(fitted, n_base=256, random_state=0)
    with pytest.raises(RefusalError):
        sobol.fit(X, X[:, 1])
    for remedy, truth in ((FrozenEstimator, [1, 0]), (sklearn.clone, [0, 1])):
        settled = sklearn.clone(sobol).set_params(model=remedy(fitted))
        assert_allclose(settled.fit(X, X[:, 1]).total_order_, truth, atol=0.02)


def weighted_totals(model):
    """Half of the rows follow the other input, and weigh next to nothing."""
    counts = np.arange(200) % 2 == 0
    sobol = s.Sobol(model, distributions=[stats.uniform()] * 2, n_base=256, random_state=0)
    sobol.fit(X, np.where(counts, *X.T), sample_weight=np.where(counts, 1, 1e-6))
    return sobol.total_order_


@pytest.mark.filterwarnings("ignore:The scoring .* does not support sample_weight")
@pytest.mark.parametrize(
    "model",
    [
        search(Ridge()),
        search(make_pipeline(StandardScaler(), Ridge()), "ridge__alpha"),
        make_pipeline(StandardScaler(), search(Ridge())),
        TransformedTargetRegressor(LinearRegression()),
    ],
    ids=["search", "search of a pipeline", "pipeline of a search", "target"],
)
def test_weights_reach_a_wrapped_estimator(model):
    assert_allclose(weighted_totals(model), [1, 0], atol=0.02)


def test_weights_follow_metadata_routing():
    with sklearn.config_context(enable_metadata_routing=True):
        scaler = StandardScaler().set_fit_request(sample_weight=False)
        asking = LinearRegression().set_fit_request(sample_weight=True)
        assert_allclose(weighted_totals(make_pipeline(scaler, asking)), [1, 0], atol=0.02)
        declining = LinearRegression().set_fit_request(sample_weight=False)
        with pytest.raises(RefusalError, match="set_fit_request"):
            weighted_totals(make_pipeline(scaler, declining))


def test_weights_that_cannot_reach_the_estimator_are_refused():
    for model in (KNeighborsRegressor(), GridSearchCV(KNeighborsRegressor(), {"p": [1]})):
        with pytest.raises(RefusalError, match="unused_weights"):
            weighted_totals(model)


@pytest.mark.slow
def test_noisy_classes_get_as_good_a_fit_as_shallow_boosting_and_one_score():
    rng = np.random.default_rng(0)
    X = np.c_[rng.integers(2, size=5000), rng.integers(3, size=5000), rng.lognormal(size=(5000, 3))]
    chance = np.where(X[:, 0] == 1, 0.95 - 0.5 * (X[:, 1] == 2), 0.1 + 0.7 * (X[:, 2] < 0.35))
    y = 1 * (rng.random(5000) < chance)
    numbers, words = (
        s.Sobol(distributions="independent", n_base=64, random_state=0).fit(X[:900], labels[:900])
        for labels in (y, np.array(["died", "lived"])[y])
    )
    boosting = HistGradientBoostingRegressor(max_depth=3, learning_rate=0.05).fit(X[:900], y[:900])
    explained = numbers.model_.score(X[900:], y[900:])
    assert explained > boosting.score(X[900:], y[900:]) - 0.02
    assert words.model_score_ == numbers.model_score_ == pytest.approx(explained, abs=0.05)


def test_a_noisy_threshold_gets_trees_that_do_not_learn_the_noise():
    rng = np.random.default_rng(0)
    X = rng.random((700, 2))
    chance = np.where(X[:, 0] > 0.5, 0.85, 0.15)
    sobol = s.Sobol(distributions="independent", n_base=64, random_state=0)
    sobol.fit(X, 1 * (rng.random(700) < chance))
    assert isinstance(sobol.model_, GradientBoosting)
    assert np.std(sobol.model_.predict(X) - chance) < 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sensest.SensitivityWarning")
def test_a_polynomial_that_explodes_on_a_held_out_row_is_not_chosen():
    X, y = Problem("tails", 101, noise=0.3).sample(1500)
    assert 0.55 < s.Sobol(random_state=0).fit(X, y).model_score_ < 0.75
