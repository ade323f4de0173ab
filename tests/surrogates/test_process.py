import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import sensest as s
from sensest.distributions import read_distributions
from sensest.surrogates import (
    Basis,
    Bounds,
    Covariance,
    GaussianProcess,
    GradientBoosting,
    LatentFunction,
    SeparateSurrogates,
)

UNIFORMS = [stats.uniform()] * 4


def floored(X):
    return np.maximum(2 * X[:, 0] + 2 * X[:, 1] * X[:, 2] - 1.6, 0)


def in_a_ball(X):
    return 1.0 * (np.sum((X[:, :3] - 0.4) ** 2, axis=1) < 0.2)


def true_totals(function):
    return (
        s.Sobol(function, distributions=UNIFORMS, n_base=2**14, random_state=0).fit().total_order_
    )


def latent_function(X, values, sides):
    basis = Basis(read_distributions(UNIFORMS).marginals, (2, 2))
    rows, weights = basis.at(X).T, np.linspace(0.5, 1.5, len(X))
    return LatentFunction.of(Covariance.initial(basis), rows, weights, values, sides)


def test_the_gradient_is_that_of_the_loss():
    X = np.random.default_rng(0).random((30, 4))
    latent = latent_function(X, floored(X), Bounds.of(floored(X)).sides(floored(X)))
    at = latent.covariance.parameters + np.linspace(-1, 1, 9)
    numeric = optimize.approx_fprime(at, lambda parameters: latent.loss(parameters)[0], 1e-6)
    assert latent.loss(at)[1] == pytest.approx(numeric, abs=1e-3)


def test_one_bound_gives_the_mean_of_a_truncated_normal():
    latent = latent_function(np.full((1, 4), 0.3), np.array([0.5]), np.array([1.0])).propagated(40)
    (prior,) = latent.covariance.variances(latent.rows)
    whole = prior + latent.covariance.noise / latent.weights[0]
    truth = stats.truncnorm(0.5 / np.sqrt(whole), np.inf, scale=np.sqrt(whole)).mean()
    assert latent.mean(latent.rows) == pytest.approx(truth * prior / whole, rel=1e-6)


def test_the_mean_of_a_bounded_output():
    draws = stats.norm(0.3, 0.8).ppf((np.arange(100_000) + 0.5) / 100_000)
    assert Bounds(0, 1).mean(np.array([0.3]), 0.8) == pytest.approx(draws.clip(0, 1).mean())


@pytest.mark.parametrize("sign", [1, -1])
def test_a_floor_or_a_ceiling_from_a_hundred_runs(sign):
    X = np.random.default_rng(0).random((100, 4))
    sobol = s.Sobol(distributions=UNIFORMS, random_state=0).fit(X, 7 + sign * floored(X))
    assert isinstance(sobol.model_, GaussianProcess)
    assert sobol.total_order_ == pytest.approx(true_totals(floored), abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("n", [600, 4000])
def test_pass_or_fail(n):
    X = np.random.default_rng(0).random((n, 4))
    result = s.Bootstrap(s.Sobol(distributions=UNIFORMS, random_state=0), random_state=0)
    result.fit(X, np.where(in_a_ball(X), "pass", "fail"))
    truth, (low, high) = true_totals(in_a_ball), result.confidence_interval_
    assert result.importances_ == pytest.approx(truth, abs=0.05)
    assert ((low <= truth) & (truth <= high)).all()


def test_noisy_classes_keep_their_chances():
    rng = np.random.default_rng(0)
    X = rng.random((600, 2))
    model = GaussianProcess().fit(X, 1.0 * (rng.random(600) < stats.norm.cdf(3 * X[:, 0] - 1.5)))
    assert model.predict([[0.2, 0.5], [0.8, 0.5]]) == pytest.approx([0.184, 0.816], abs=0.07)


def test_only_the_output_with_a_floor_gets_a_process():
    X = np.random.default_rng(0).random((100, 4))
    sobol = s.Sobol(distributions=UNIFORMS, random_state=0).fit(
        X, np.c_[X @ [1, 2, 0, 0], floored(X)]
    )
    assert isinstance(sobol.model_, SeparateSurrogates)
    truth = np.array([[0.2, 0.8, 0, 0], true_totals(floored)])
    assert sobol.output_total_order_ == pytest.approx(truth, abs=0.005)


def test_a_rough_fit_predicts_nothing_far_from_what_it_has_seen():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 2))
    y = X[:, 0] ** 2 * X[:, 1] + rng.normal(size=80)
    model = s.Sobol(distributions=[stats.norm()] * 2).fit(X, y).model_
    far = model.predict(30 * X)
    assert y.min() - np.ptp(y) - 1e-9 <= far.min() < far.max() <= y.max() + np.ptp(y) + 1e-9


@pytest.mark.parametrize("n", [120, 1500])
def test_trees_see_a_category_of_few_rows(n):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {"site": np.r_[["rare"] * 6, rng.choice(list("abc"), n - 6)], "x": rng.random(n)}
    )
    y = 5.0 * (X["site"] == "rare") + (X["x"] > 0.5)
    new = pd.DataFrame({"site": ["rare", "a"], "x": [0.2, 0.2]})
    assert GradientBoosting().fit(X, y).predict(new) == pytest.approx([5, 0], abs=0.3)


def test_a_smooth_output_keeps_its_polynomial_beside_a_rough_one():
    X = np.random.default_rng(0).random((1200, 3))
    smooth, rough = X[:, 0] * X[:, 1], np.floor(4 * X[:, 2]) + X[:, 0] * (X[:, 1] > 0.5)
    sobol = s.Sobol(random_state=0).fit(X, np.c_[rough, smooth])
    assert isinstance(sobol.model_, s.surrogates.SeparateSurrogates)
    assert sobol.model_.predict(X)[:, 1] == pytest.approx(smooth, abs=1e-3)
    assert sobol.output_model_score_[0] > 0.98


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sensest.SensitivityWarning")
def test_the_intervals_allow_for_an_edge_that_only_a_polynomial_follows():
    problem = s.datasets.ishigami()

    def verdict(X):
        return 1.0 * (problem.function(X) > 4.5)

    options = {"distributions": problem.marginals, "random_state": 0}
    true = s.Sobol(verdict, n_base=2**14, **options).fit().total_order_
    X = problem.sample(1000, random_state=0)[0]
    low, high = (
        s.Bootstrap(s.Sobol(**options), random_state=0).fit(X, verdict(X)).confidence_interval_
    )
    assert ((low <= true) & (true <= high)).all()
