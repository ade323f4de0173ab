import pickle
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn import clone
from sklearn.datasets import load_wine
from sklearn.frozen import FrozenEstimator
from sklearn.inspection import permutation_importance
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from sensest import Bootstrap, PermutationSobol, SensitivityWarning, datasets, fixing_curve
from tests.inspection.cases import CASES, correlated_normals, curved_dependence


def normals(n, k, seed=0):
    return np.random.default_rng(seed).normal(size=(n, k))


def fit(model, X, y=None, metadata=None, **options):
    return PermutationSobol(model, **{"random_state": 0} | options).fit(X, y, **metadata or {})


@pytest.mark.filterwarnings("ignore::sensest.SensitivityWarning")
@parametrize_with_checks([PermutationSobol(LinearRegression(), n_repeats=1)])
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.mark.parametrize("case", CASES)
def test_totals_under_any_dependence(case):
    X, model, truth = case(np.random.default_rng(0), 4000)
    measure = fit(model, X)
    assert_allclose(measure.total_order_, truth, atol=0.03)
    assert_array_equal(measure.importances_, measure.reliance_)


def test_reliance_and_first_order_of_correlated_normals():
    X = normals(8000, 2) @ np.linalg.cholesky([[1, 0.8], [0.8, 1]]).T
    measure = fit(lambda X: X[:, 0], X)
    assert_allclose([measure.reliance_, measure.first_order_], [[1, 0], [1, 0.64]], atol=0.03)
    assert measure.reliance_[1] == measure.total_order_[1] == 0


def test_independent_columns_give_the_indices_of_sobol():
    problem = datasets.ishigami()
    X, truth = problem.sample(6000, random_state=0)[0], problem.true_values
    measure = fit(problem.function, X)
    assert_allclose(
        [measure.reliance_, measure.total_order_], [truth["total_order"]] * 2, atol=0.03
    )
    assert_allclose(measure.first_order_, truth["first_order"], atol=0.03)
    pair = fit(problem.function, X[:2000], feature_groups={"pair": [0, 2]})
    assert_allclose(
        [pair.first_order_[0], pair.total_order_[2]], truth["total_order"][0], atol=0.05
    )


@pytest.mark.slow
def test_intervals_are_as_wide_as_the_error():
    errors, widths = [], []
    for seed in range(16):
        X, model, truth = correlated_normals(np.random.default_rng(seed), 1000)
        result = Bootstrap(PermutationSobol(model, n_repeats=2, random_state=seed), random_state=0)
        low, high = result.fit(X).intervals_["total_order_"]
        errors.append((result.estimator_.total_order_ - truth)[truth > 0])
        widths.append((high - low)[truth > 0] / 2)
    assert np.mean(np.abs(errors) < widths) > 0.85
    assert np.mean(widths) < 3.5 * np.sqrt(np.mean(np.square(errors)))


def test_reliance_is_permutation_importance_against_the_predictions():
    X, y = load_wine(return_X_y=True)
    model = make_pipeline(StandardScaler(), LogisticRegression()).fit(X, y)
    own = model.predict_proba(X)

    def score(model, X, _):
        return -np.sum((model.predict_proba(X) - own) ** 2) / len(X) / own.var(axis=0).sum() / 2

    theirs = permutation_importance(model, X, y, scoring=score, n_repeats=20, random_state=0)
    ours = fit(FrozenEstimator(model), X, n_repeats=20)
    assert ours.output_reliance_.shape == (3, 13)
    assert_allclose(ours.importances_, theirs.importances_mean, rtol=0.2, atol=0.002)
    assert stats.spearmanr(ours.importances_, theirs.importances_mean)[0] > 0.95


@pytest.mark.parametrize("container", [lambda X: X, pl.from_pandas, pa.Table.from_pandas])
def test_the_model_gets_only_values_and_dtypes_of_x(container):
    rng, seen = np.random.default_rng(0), []
    X = pd.DataFrame(
        {
            "day": pd.Timestamp("2020-01-01", tz="UTC")
            + pd.to_timedelta(rng.integers(99, size=300), "D"),
            "count": pd.array(
                np.where(rng.random(300) < 0.2, None, rng.integers(5, size=300)), "Int64"
            ),
            "kind": pd.Categorical(rng.choice(["a", "b", None], 300)),
            "size": rng.normal(size=300).astype(np.float32),
        }
    )

    def model(rows):
        seen.append(rows := rows if isinstance(rows, pd.DataFrame) else rows.to_pandas())
        return (
            rows["day"].dt.day_of_year / 30
            + rows["count"].isna()
            + rows["kind"].isna()
            + rows["size"]
        )

    assert fit(model, container(X), n_repeats=2).total_order_.min() > 0.04
    for rows in seen:
        assert list(map(str, rows.dtypes)) == list(map(str, seen[0].dtypes))
        assert all(rows[name].dropna().isin(X[name].dropna()).all() for name in X)


def test_a_column_that_is_a_curve_of_the_sum_of_six_others_can_be_replaced():
    Z = normals(1500, 6)
    measure = fit(lambda X: X[:, 6], np.c_[Z, np.sin(Z.sum(axis=1))], n_repeats=2)
    assert measure.reliance_[6] == pytest.approx(1, abs=0.1)
    assert measure.total_order_[6] < 0.01


def test_dependent_columns_are_found_and_grouped():
    rng, X = np.random.default_rng(1), normals(1500, 3)
    one_hot = np.eye(5)[rng.integers(5, size=1500)]
    X = np.c_[X, X[:, 1] ** 2 + 0.2 * rng.normal(size=1500), one_hot]
    measure = fit(lambda X: X[:, 1] + 2.5 * X[:, 4], X, feature_groups="auto", n_repeats=2)
    assert list(measure.feature_groups_.values()) == [[1, 3], [4, 5, 6, 7, 8]]
    assert_allclose(measure.total_order_[[0, 1, 3, 8]], [0, 0.5, 0.5, 0.5], atol=0.07)


def test_a_table_with_curved_dependence_and_gaps_needs_no_model():
    rng = np.random.default_rng(0)
    X, model, _ = curved_dependence(rng, 1500)
    X = np.c_[X, np.where(rng.random(1500) < 0.5, np.nan, rng.random(1500))]
    measure = fit("auto", X, model(X) + 2 * np.isnan(X[:, 3]), n_repeats=4)
    assert_allclose(measure.total_order_, np.array([0, 1, 0.09, 1]) / 4.09, atol=0.03)


def test_intervals_of_a_trained_model_hold_its_training():
    X = normals(200, 2)
    y = X.sum(axis=1) + normals(200, 1, 1)[:, 0]
    trained = Bootstrap(PermutationSobol(LinearRegression(), random_state=0), random_state=0).fit(
        X, y
    )
    frozen = clone(trained).set_params(estimator__model=FrozenEstimator(trained.estimator_.model_))
    assert (trained.standard_error_ > 1.1 * frozen.fit(X).standard_error_).all()
    assert "leave out" in trained.notes_[0]


def test_weights_give_the_weighted_law():
    X = normals(6000, 2) @ np.linalg.cholesky([[1, 0.6], [0.6, 1]]).T * 1.3
    weights = stats.norm.pdf(X).prod(axis=1) / stats.multivariate_normal([0, 0], np.cov(X.T)).pdf(X)
    measure = fit(lambda X: 2 * X[:, 0] + X[:, 1], X, metadata={"sample_weight": weights})
    found = [measure.reliance_, measure.total_order_, measure.first_order_]
    assert_allclose(found, [[0.8, 0.2]] * 3, atol=0.06)


@pytest.mark.parametrize("given", [True, False])
def test_copies_of_a_row_do_not_count_as_alike(given):
    points = np.arange(400).repeat(5)
    measure = fit(
        lambda X: X.sum(axis=1), normals(400, 2)[points], None, {"groups": points} if given else {}
    )
    assert_allclose(measure.total_order_, 0.5, atol=0.1)


def test_seeds_workers_and_pickles_change_nothing():
    X, _, _ = correlated_normals(np.random.default_rng(0), 300)
    model = FrozenEstimator(LinearRegression().fit(X, X[:, :2]))
    first, second = (fit(model, X, n_jobs=count, n_repeats=2) for count in (1, 2))
    assert_array_equal(first.output_total_order_, second.output_total_order_)
    again = pickle.loads(pickle.dumps(second))
    assert_array_equal(fixing_curve(again).high, fixing_curve(first).high)


def test_a_million_rows_are_subsampled():
    X = np.random.default_rng(0).random((1_000_000, 8))
    tracemalloc.start()
    measure = fit(lambda X: X[:, 0], X, max_samples=2000, n_repeats=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 3
    assert measure.total_order_[0] == pytest.approx(1, abs=0.1)


def test_one_of_each_pair_of_twins_can_be_dropped():
    X = normals(2000, 3)[:, [0, 0, 1, 1, 2]] + 0.01 * normals(2000, 5, 1)
    curve = fixing_curve(fit(lambda X: X[:, :4].sum(axis=1), X, n_repeats=4))
    assert sorted(int(name[1]) // 2 for name in curve.fixable(0.01)) == [0, 1, 2]
    assert_allclose(curve.error[3:], [0.5, 1], atol=0.06)


def test_a_model_that_fails_is_never_unimportant():
    X = np.sort(normals(200, 2), axis=1)
    with pytest.raises(ValueError, match="NaN or inf for 1 of 200 rows"):
        fit(lambda X: np.where(X[:, 0] == X[:, 0].max(), np.nan, 1.0), X)
    with pytest.warns(SensitivityWarning, match="other swaps"):
        fit(lambda X: np.where(X[:, 0] > X[:, 1], np.nan, X.sum(axis=1)), X)
    with pytest.raises(ValueError, match="Join the columns"):
        fit(lambda X: np.where(X[:, 0] == X[:, 1], X[:, 0], np.nan), X[:, [0, 0]])


def test_first_order_sees_an_effect_that_is_finer_than_its_bins():
    X = np.c_[np.arange(2000) % 364, normals(2000, 1)]
    measure = fit(lambda X: 3 * (X[:, 0] % 7 >= 5) + X[:, 1], X, n_repeats=1)
    weekend = 9 * 2 / 7 * 5 / 7
    assert_allclose(measure.first_order_, np.array([weekend, 1]) / (weekend + 1), atol=0.04)
