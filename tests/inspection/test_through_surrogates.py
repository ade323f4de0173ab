"""Effect curves from a surrogate, and fixing that is judged on a quantile."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression

import sensest as s

NORMALS = [stats.norm()] * 3
WEIGHTS = np.array([3.0, 1.0, 0.0])


def holds(curve, truth):
    return np.mean((curve.low <= truth) & (truth <= curve.high))


def test_curves_from_sixty_runs():
    X = np.random.default_rng(0).random((60, 3))
    y = np.sin(4 * X[:, 0]) + 5 * X[:, 1]
    curves = s.main_effects(X, y, model="auto", distributions=[stats.uniform()] * 3)
    curve = curves["x0"]
    assert curve.source == "surrogate"
    assert curve.mean == pytest.approx(np.sin(4 * curve.grid) + 2.5, abs=0.01)
    assert np.ptp(curves["x2"].mean) < 1e-3
    assert (curve.high - curve.low).max() < 0.1
    assert np.array_equal(curve.points[1], y)


def test_the_band_of_an_exact_surrogate_holds_the_error_of_its_points():
    X = np.random.default_rng(0).normal(size=(100, 3))
    y = X[:, 0] + X[:, 1] ** 2 / 2 + 0.3 * X[:, 2]
    curve = s.main_effects(X, y, [0], model="auto", distributions=NORMALS)["x0"]
    assert holds(curve, curve.grid + 0.5) > 0.9


def test_a_curve_includes_what_goes_with_its_input():
    law = s.Nataf(NORMALS, [[1, 0, 0.6], [0, 1, 0], [0.6, 0, 1]])
    X = law.sample(60, "random", random_state=0)
    curve = s.main_effects(X, X @ WEIGHTS, [2], model=LinearRegression(), distributions=law)["x2"]
    assert curve.mean == pytest.approx(1.8 * curve.grid, abs=0.03)


def test_bands_count_noise_and_a_learned_law():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"soil": rng.choice(["clay", "sand"], 150), "rain": rng.random(150)})
    y = 2.0 * (X["soil"] == "sand") + 3 * X["rain"] + 0.5 * rng.normal(size=150)
    curves = s.main_effects(X, y, model="auto")
    assert holds(curves["rain"], 1 + 3 * curves["rain"].grid) > 0.9
    assert holds(curves["soil"], 1.5 + 2 * (curves["soil"].grid == "sand")) == 1


def test_noise_has_the_curves_of_the_runs():
    rng = np.random.default_rng(0)
    X, y = rng.random((80, 2)), rng.normal(size=80)
    curve = s.main_effects(X, y, model="auto")["x0"]
    assert curve.source == "runs"
    assert curve.mean == pytest.approx(s.main_effects(X, y)["x0"].mean)


def _fitted(kind):
    X = np.random.default_rng(0).normal(size=(4000, 3))
    if kind == "function":
        return s.Sobol(
            lambda X: X @ WEIGHTS, distributions=NORMALS, n_base=64, random_state=0
        ).fit()
    if kind == "table":
        return s.Sobol(distributions=NORMALS).fit(X[:50], X[:50] @ WEIGHTS)
    model = FrozenEstimator(LinearRegression().fit(X, X @ WEIGHTS))
    if kind == "estimator":
        return s.Sobol(model, distributions=NORMALS, random_state=0).fit()
    return s.PermutationSobol(model, random_state=0).fit(X)


@pytest.mark.parametrize("kind", ["function", "table", "estimator", "real rows"])
@pytest.mark.parametrize("level", [0.05, 0.99])
def test_a_normal_quantile_shrinks_with_the_deviation(kind, level):
    curve = s.fixing_curve(_fitted(kind), quantile=level)
    truth = np.array([0, 1 - np.sqrt(0.9), 1])
    assert list(curve.features) == ["x2", "x1", "x0"]
    assert curve.error == pytest.approx(truth, abs=0.03 if kind == "real rows" else 0.005)
    assert (curve.high >= truth - 1e-9).all()
    assert curve.fixable(0.01) == ["x2"]


def test_an_input_of_little_variance_can_hold_the_tail():
    laws = [stats.uniform(), stats.lognorm(1), stats.uniform()]
    X = s.Nataf(laws).sample(200, random_state=0)
    sobol = s.Sobol(distributions=laws).fit(X, 10 * X[:, 0] + 0.1 * X[:, 1])
    assert s.fixing_curve(sobol).fixable(0.01) == ["x2", "x1"]
    assert s.fixing_curve(sobol, quantile=0.999).fixable(0.01) == ["x2"]


def test_quantiles_that_say_nothing_are_refused():
    X = np.random.default_rng(0).normal(size=(50, 3))
    learned = s.Sobol().fit(X, X @ WEIGHTS)
    with pytest.raises(ValueError, match="too few to show"):
        s.fixing_curve(learned, quantile=0.999)
    with pytest.raises(ValueError, match="median"):
        s.fixing_curve(learned, quantile=0.5)


@pytest.mark.slow
def test_a_learned_tail_is_as_doubtful_as_its_rows():
    def loss(X):
        return X[:, 0] + 0.15 * np.exp(1.3 * X[:, 1])

    Z = np.random.default_rng(0).normal(size=(10**6, 2))
    (median, whole), fixed = np.quantile(loss(Z), [0.5, 0.98]), np.quantile(loss(Z * [0, 1]), 0.98)
    for X in np.split(Z[:2000], 4):
        table = np.c_[X[:, 0], np.exp(1.3 * X[:, 1])]
        curve = s.fixing_curve(s.Sobol().fit(table, loss(X)), quantile=0.98)
        assert "x0" not in curve.fixable((whole - fixed) / (whole - median))
