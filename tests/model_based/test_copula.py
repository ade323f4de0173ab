"""The copula route on tables that a copula holds badly."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.datasets import load_digits
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.frozen import FrozenEstimator

import sensest as s
from sensest import SensitivityWarning, Sobol
from sensest.core import RefusalError
from sensest.plotting import ImportanceDisplay
from tests.inspection.cases import (
    curved_dependence,
    exclusive_flags,
    informative_gaps,
    nested_categories,
)


@pytest.mark.parametrize("seed", range(4))
def test_flags_that_exclude_each_other_do_not_determine_a_third_column(seed):
    X, model, truth = exclusive_flags(np.random.default_rng(seed), 4000)
    assert_allclose(Sobol(model, random_state=0).fit(X).total_order_, truth, atol=0.02)


@pytest.mark.slow
def test_pixels_with_many_zeros_keep_their_totals():
    X = load_digits().data
    others, model = np.delete(X, 27, axis=1), HistGradientBoostingRegressor(random_state=0)
    left = 1 - model.fit(others[::2], X[::2, 27]).score(others[1::2], X[1::2, 27])
    sobol = Sobol(lambda X: X[:, 27], n_base=256, random_state=0).fit(X)
    assert sobol.total_order_[27] == pytest.approx(left, abs=0.1)


def test_correlations_from_different_rows_do_not_determine_a_column():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 1)) + 0.02 * rng.normal(size=(600, 6))
    X[:, 5] = 0.3 * X[:, 5] + rng.normal(size=600)
    X[rng.random(X.shape) < 0.3] = np.nan
    precision = np.linalg.inv(s.Nataf().fit(X).normal_correlation_)
    assert 1 / precision[5, 5] > 0.6


def spread_by_category(rng, n):
    kind = rng.integers(2, size=n)
    return np.c_[kind, rng.normal(size=n) * (0.1 + kind)], lambda X: X[:, 1], None


@pytest.mark.parametrize("case", [curved_dependence, nested_categories, spread_by_category])
def test_a_copula_that_misdescribes_x_says_so(case):
    with pytest.warns(SensitivityWarning, match="rows unlike those of X.*PermutationSobol"):
        Sobol("precomputed").design_size(case(np.random.default_rng(0), 2000)[0])


@pytest.mark.parametrize("n", [60, 500, 5000])
def test_a_true_copula_gets_no_warning(n):
    marginals = [
        stats.lognorm(1),
        stats.bernoulli(0.3),
        stats.poisson(2),
        s.Categorical(list("abc")),
    ]
    law = s.Nataf(marginals, 0.5 + 0.5 * np.eye(4), correlation_type="normal")
    for seed in range(5):
        assert Sobol("precomputed").design_size(law.sample(n, "random", seed)).block_size > 4


def test_a_model_that_reads_a_gap():
    X, model, truth = informative_gaps(np.random.default_rng(0), 4000)
    fitted = FrozenEstimator(HistGradientBoostingRegressor(max_iter=60).fit(X, model(X)))
    with pytest.raises(ValueError, match='nan_policy="keep"'):
        Sobol(model).fit(X)
    for each in (model, fitted, "auto"):
        sobol = Sobol(each, nan_policy="keep", random_state=0).fit(X[:2000], model(X[:2000]))
        assert_allclose(sobol.total_order_, truth, atol=0.02)
        with pytest.warns(SensitivityWarning) as caught:
            sobol.set_params(nan_policy="omit").fit(X[:500], model(X[:500]))
        assert 'nan_policy="keep"' in str(caught[0].message)
    indifferent = FrozenEstimator(HistGradientBoostingRegressor(max_iter=5).fit(X, X[:, 1]))
    assert Sobol(indifferent, nan_policy="omit", n_base=64).fit(X).total_order_[0] < 0.01


class CountsGaps(RegressorMixin, BaseEstimator):
    def fit(self, X, y):
        self.feature_names_in_ = np.array([name.replace(" ", "_") for name in X.columns])
        return self

    def predict(self, X):
        if isinstance(X, pl.DataFrame):
            return sum(column.is_null().to_numpy() * 1.0 for column in X)
        return X.isna().to_numpy().sum(axis=1) * 1.0


@pytest.mark.parametrize("container", [lambda X: X, pl.from_pandas])
def test_gaps_of_any_dtype_reach_a_model_that_stores_other_names(container):
    """LightGBM replaces the spaces in its columns' names."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a b": rng.normal(size=2000), "text": rng.choice(["u", "v"], 2000)})
    X = X.assign(kind=X["text"].sample(frac=1, random_state=0).astype("category").array)
    X["count"] = pd.array(rng.integers(4, size=2000), "Int64")
    X = container(X.mask(rng.random(X.shape) < 0.3))
    sobol = Sobol(FrozenEstimator(CountsGaps().fit(X, None)), nan_policy="keep", random_state=0)
    assert_allclose(sobol.fit(X).total_order_, 0.25, atol=0.03)
    assert sobol.feature_names_in_[0] == "a b"


def test_the_display_and_the_report_name_the_total_under_dependence():
    inputs = s.Nataf([stats.norm()] * 2, {(0, 1): 0.6})
    sobol = Sobol(lambda X: X[:, 0], distributions=inputs, n_base=64, random_state=0).fit()
    legend = ImportanceDisplay.from_estimator(sobol).ax_.get_legend()
    assert "total" not in [text.get_text().strip() for text in legend.get_texts()]
    report = s.analyze_design(sobol.set_params(model="precomputed"), sobol.design_, sobol.outputs_)
    assert any("larger of two totals" in note for note in report.notes)


@pytest.mark.parametrize(
    ("kind", "options"),
    [(s.DGSM, {}), (s.Morris, {}), (s.SobolDecomposition, {}), (Sobol, {"second_order": True})],
)
def test_a_learned_correlation_is_refused_where_independence_is_needed(kind, options):
    X = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], 200)
    measure = kind(lambda X: X.sum(axis=1), n_base=64, random_state=0, **options)
    with pytest.raises(RefusalError) as caught:
        measure.fit(X)
    assert caught.value.finding.code == "dependent_inputs"
    assert caught.value.finding.columns == ("x0", "x1")
    with s.config_context(ignore="dependent_inputs"):
        as_given = measure.fit(X).importances_
    assert_allclose(measure.set_params(distributions="independent").fit(X).importances_, as_given)


def test_morris_says_that_categories_have_no_sign():
    inputs = {"kind": s.Categorical([3, 1, 2]), "x": stats.uniform()}
    morris = s.Morris(lambda X: X.sum(axis=1), distributions=inputs, n_base=32, random_state=0)
    assert "'kind' have no order" in str(s.Bootstrap(morris).fit().summary())
