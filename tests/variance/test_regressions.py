"""Shares of dependent inputs, against closed forms and enumeration."""

import pickle
from itertools import combinations, permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression

from sensest import Bootstrap, PermutationSobol, ShapleyEffects, Sobol
from sensest.core import Sampling, read_table
from sensest.model_based import shapley_effects_of
from sensest.variance import SubsetRegressions
from sensest.variance._regressions import _symmetric_chains


def regress(X, y, weights=None, groups=None):
    Y = np.reshape(y, (len(y), -1))
    return SubsetRegressions.of(read_table(X), Y, Sampling.of(weights, groups))


def singles(k):
    return [[j] for j in range(k)]


def sorted_uniforms(n=1500):
    X = np.random.default_rng(0).random((n, 3))
    X[:, :2].sort(axis=1)
    return X, np.log(X[:, 1] - X[:, 0] + 0.02) + X[:, 2]


def shapley_by_orders(explained, k):
    effects = np.zeros(k)
    for order in (orders := list(permutations(range(k)))):
        gains = np.diff([0, *(explained(sorted(order[: m + 1])) for m in range(k))])
        effects[list(order)] += gains / len(orders)
    return effects


@pytest.mark.parametrize("k", [1, 2, 5, 8])
def test_the_chains_hold_each_set_once(k):
    sets = [
        tuple(sorted(first + added[:n]))
        for first, added in _symmetric_chains(k)
        for n in range(len(added) + 1)
    ]
    assert sorted(sets) == sorted(s for n in range(k + 1) for s in combinations(range(k), n))


def test_a_table_of_sorted_uniforms():
    X, y = sorted_uniforms()
    result = Bootstrap(Sobol(random_state=0), random_state=0).fit(X, y)
    sobol, (low, high) = result.estimator_, result.intervals_["total_order_"]
    assert [finding.code for finding in sobol.findings_][:1] == ["dependent_inputs"]
    assert_allclose(sobol.total_order_, truth := [0.70, 0.70, 0.098], atol=0.04)
    assert np.all((low < truth) & (truth < high) & (high - low < 0.25))
    assert sobol.unexplained_ < 0.01
    effects = shapley_effects_of(sobol.source, {}).importances_
    assert_allclose(effects, [0.451, 0.451, 0.098], atol=0.02)
    again = Bootstrap(FrozenEstimator(pickle.loads(pickle.dumps(sobol))), random_state=0).fit(X, y)
    assert_array_equal(again.intervals_["total_order_"], (low, high))


def test_a_linear_model_of_one_hot_columns():
    rng = np.random.default_rng(0)
    X = np.eye(4)[rng.choice(4, 2000, p=[0.4, 0.3, 0.2, 0.1])]
    model = LinearRegression().fit(X, y := X @ [0, 1, 3, -2])

    def explained(columns):
        cells = pd.Series(y).groupby([X[:, j] for j in columns])
        return cells.transform("mean").var() / y.var(ddof=1)

    effects = ShapleyEffects(FrozenEstimator(model), random_state=0).fit(X)
    assert_allclose(effects.importances_, shapley_by_orders(explained, 4), atol=0.003)


def test_a_function_runs_on_the_real_rows():
    x, z = np.random.default_rng(0).normal(size=(2, 1500))
    X = np.c_[x, x**2, z]
    sobol = Sobol(lambda X: X[:, 1] + 0.1 * X[:, 2], random_state=0).fit(X)
    assert_array_equal(sobol.design_, X)
    assert_allclose(sobol.first_order_, [0.995, 0.995, 0], atol=0.01)
    assert_allclose(sobol.total_order_, [0, 0, 0.005], atol=0.002)


def test_shares_of_a_whole_stand_in_for_each_other():
    rng = np.random.default_rng(0)
    X = np.c_[rng.dirichlet([2, 2, 2], 1000), rng.random(1000)]
    y = 4 * (X[:, 0] > 0.3) + np.sqrt(12) * X[:, 3]
    regressions = regress(X, y)
    assert regressions.determined == [[0, 1, 2]]
    assert_allclose(regressions.total(singles(4)).value[:, 0], [0, 0, 0, 0.2], atol=0.04)


def test_the_difference_of_two_columns_that_nearly_agree():
    rng = np.random.default_rng(0)
    start, (length, z) = rng.uniform(0, 1e6, 1000), rng.normal(size=(2, 1000))
    totals = regress(np.c_[start, start + 900 + 100 * length, z], length + z).total(singles(3))
    assert_allclose(totals.value[:, 0], 0.5, atol=0.06)


@pytest.mark.parametrize("k", [5, pytest.param(12, marks=pytest.mark.slow)])
def test_correlated_normals_with_noise(k):
    rng = np.random.default_rng(0)
    covariance, slopes = np.eye(k), np.r_[2, -1, 1, np.zeros(k - 3)]
    covariance[:4, :4] = 0.8 ** abs(np.arange(4) - np.arange(4)[:, None])
    X = rng.multivariate_normal(np.zeros(k), covariance, 2000)
    variance, moments = slopes @ covariance @ slopes, covariance @ slopes

    def explained(S):
        return moments[S] @ np.linalg.solve(covariance[np.ix_(S, S)], moments[S]) / variance

    regressions = regress(X, X @ slopes + np.sqrt(variance / 2) * rng.normal(size=2000))
    effects = regressions.shapley(singles(k))
    errors = effects.value[:, 0] - np.r_[shapley_by_orders(explained, 4), np.zeros(k - 4)]
    assert np.all(abs(errors) < 3 * effects.error[:, 0] + effects.margin[:, 0])
    assert effects.error.max() < 0.03
    assert effects.value.sum() == pytest.approx(1)
    assert regressions.explained == pytest.approx(2 / 3, abs=0.04)


def test_weights_count_like_repeated_rows():
    X, y = sorted_uniforms(1200)
    weights = 1 + 2 * (X[:, 2] > 0.5)
    rows = np.arange(1200).repeat(weights)
    weighted, repeated = regress(X, y, weights * 1.0), regress(X[rows], y[rows], groups=rows)
    assert_allclose(*(r.shapley(singles(3)).value for r in (weighted, repeated)), atol=0.01)


def test_noise_that_a_group_shares_is_not_explained():
    rng, found = np.random.default_rng(0), []
    for _ in range(6):
        groups = np.arange(200).repeat(5)
        X, noise = rng.random((200, 3))[groups], rng.normal(size=200)[groups]
        found.append(regress(X, np.sqrt(12) * X[:, 0] + noise, groups=groups).explained)
    assert np.mean(found) == pytest.approx(0.5, abs=0.05)


@pytest.mark.slow
def test_categories_gaps_and_classes():
    rng, n = np.random.default_rng(0), 900
    level = rng.integers(4, size=n)
    X = pd.DataFrame(
        {
            "town": np.array(list("abcd"))[level],
            "region": np.where(level < 2, "north", "south"),
            "dose": np.where(is_gap := rng.random(n) < 0.5, np.nan, rng.random(n)),
            "day": rng.integers(300, size=n),
        }
    )
    y = np.where(level < 2, np.where(is_gap, "p", "q"), "r")
    sobol = Sobol(nan_policy="keep", random_state=0).fit(X, y)
    assert_allclose(sobol.output_total_order_[:, 2], [2 / 3, 2 / 3, 0], atol=0.05)
    assert_allclose(sobol.output_first_order_[2], [1, 1, 0, 0], atol=0.02)
    assert sobol.total_order_[[0, 1, 3]].max() < 0.02


def test_outputs_keep_their_own_rows_and_a_constant_scores_nothing():
    X, y = sorted_uniforms(800)
    Y = np.c_[y, np.where(X[:, 2] > 0.5, np.nan, X[:, 2]), np.ones(800)]
    totals = regress(X, Y).total(singles(3)).value
    assert_allclose(totals[:, 0], regress(X, y).total(singles(3)).value[:, 0], atol=0.02)
    assert_allclose(totals[:, 1:].T, [[0, 0, 1], [0, 0, 0]], atol=0.04)


@pytest.mark.parametrize("correlation", [0, 0.7])
def test_a_copula_that_fits_is_used(correlation):
    covariance = correlation + (1 - correlation) * np.eye(3)
    for seed, n in enumerate([40, 300, 3000] * 3):
        X = np.exp(np.random.default_rng(seed).multivariate_normal(np.zeros(3), covariance, n))
        sobol = Sobol(lambda X: np.log(X).sum(axis=1), n_base=64, random_state=0).fit(X)
        assert sobol.n_evaluations_ % 64 == 0


def test_tail_dependence_is_no_gaussian_copula():
    rng = np.random.default_rng(0)
    X = (1 + rng.exponential(size=(1500, 2)) / rng.gamma(1 / 4, size=(1500, 1))) ** (-1 / 4)
    assert Sobol(lambda X: X.sum(axis=1), random_state=0).fit(X).n_evaluations_ == 1500


def test_few_rows_leave_no_column_out_in_silence():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(32, 1)) + 0.5 * rng.normal(size=(32, 30))
    effects = regress(X[:, :10], X[:, :10].sum(axis=1)).shapley(singles(10))
    assert np.all(abs(effects.value - 0.1) < 3 * effects.error + effects.margin)
    assert effects.value.min() > 0.02
    effects = regress(X, X.sum(axis=1)).shapley(singles(30))
    assert np.all(abs(effects.value - 1 / 30) < 3 * effects.error + effects.margin)


def test_long_tails_put_no_stranger_among_columns_that_determine_each_other():
    rng = np.random.default_rng(0)
    X = np.exp(0.6 * rng.normal(size=(600, 1)) + 0.6 * rng.normal(size=(600, 30)))
    X[:, 1] = (X[:, 0] - 2) ** 2
    assert regress(X, X[:, 1] + X[:, 2]).determined == [[0, 1]]


def test_three_columns_that_act_only_together():
    a, b, c, z = np.random.default_rng(0).uniform(-1, 1, (4, 600))
    totals = regress(np.c_[a, b, c, a * a, z], 3 * a * b * c + z).total(singles(5))
    assert_allclose(totals.value[:, 0], [0.5, 0.5, 0.5, 0, 0.5], atol=0.07)


def test_a_category_stands_in_for_what_it_determines_in_grouped_rows_too():
    rng = np.random.default_rng(0)
    shop, z = rng.integers(40, size=800), rng.normal(size=800)
    X = pd.DataFrame({"shop": [f"s{n}" for n in shop], "north": shop % 4 == 0, "z": z})
    y = 2 * X["north"] + z
    effects = ShapleyEffects().fit(X, y, groups=shop)
    assert_allclose(effects.importances_[:2], 0.75 / 1.75 / 2, atol=0.02)


@pytest.mark.parametrize("kind", [Sobol, PermutationSobol])
def test_dependence_that_only_the_weights_hold(kind):
    X = np.random.default_rng(0).random((1200, 3))
    weights = np.exp(-((X[:, 0] - X[:, 1]) ** 2) / 0.02)
    measure = kind(lambda X: X[:, 0] + X[:, 2], random_state=0).fit(X, sample_weight=weights)
    assert_allclose(measure.total_order_[0], 0.056, atol=0.02)


def test_boolean_one_hot_columns_determine_each_other():
    rng = np.random.default_rng(0)
    X = pd.get_dummies(rng.choice(list("abc"), 200)).assign(x=rng.normal(size=200))
    measure = PermutationSobol(lambda X: X["a"] + X["x"], feature_groups="auto", n_repeats=2)
    assert list(measure.fit(X).feature_groups_.values()) == [[0, 1, 2]]
