"""LinearSensitivity and PolynomialSobol against naive regressions and closed forms."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.datasets import load_diabetes
from sklearn.pipeline import make_pipeline

from sensest import (
    Bootstrap,
    LinearSensitivity,
    Nataf,
    PolynomialSobol,
    SensitivityWarning,
    datasets,
)
from sensest.given_data.regression import _polynomial


def covariance(rho):
    return [[1, 0, 0], [0, 1, 2 * rho], [0, 2 * rho, 4]]


def correlated(n, rho, seed=0):
    return np.random.default_rng(seed).multivariate_normal(np.zeros(3), covariance(rho), n)


def residual(target, columns):
    design = np.column_stack([np.ones(len(target)), columns])
    return target - design @ np.linalg.lstsq(design, target)[0]


@pytest.mark.parametrize("rank", [False, True])
def test_linear_measures_equal_their_definitions(rank):
    X = correlated(300, 0.6).round(1)
    y = X @ [2, -3, 0.5] + np.random.default_rng(1).normal(size=300)
    Z, z = (stats.zscore(stats.rankdata(v, axis=0) if rank else v) for v in (X, y))
    rests = [np.delete(Z, j, axis=1) for j in range(3)]
    expected = {
        "src": np.linalg.lstsq(Z, z)[0],
        "pearson": Z.T @ z / 300,
        "pcc": [
            np.corrcoef(residual(Z[:, j], rest), residual(z, rest))[0, 1]
            for j, rest in enumerate(rests)
        ],
    }
    for kind, signed in expected.items():
        fitted = LinearSensitivity(kind=kind, rank=rank).fit(X, y)
        assert_allclose(fitted.coefficients_, signed)
        assert_allclose(fitted.importances_, np.abs(signed))
        assert fitted.r2_ == pytest.approx(1 - residual(z, Z).var())
        assert not hasattr(fitted, "coef_")


def test_a_poor_linear_fit_warns():
    X = correlated(300, 0)
    with pytest.warns(SensitivityWarning, match="'x0'"):
        LinearSensitivity().fit(X, np.cos(X[:, 0]))


@pytest.mark.parametrize("kind", ["src", "pcc"])
def test_collinear_columns_share_their_effect(kind):
    X = correlated(300, 0)
    X = np.column_stack([X, 3 * X[:, 0] + 1])
    with pytest.warns(SensitivityWarning, match="'x0', 'x3'"):
        result = Bootstrap(LinearSensitivity(kind=kind)).fit(X, 2 * X[:, 0] + X[:, 1])
    values = result.importances_
    assert list(np.isinf(result.confidence_interval_.high)) == [True, False, False, True]
    assert values[0] == pytest.approx(values[3])
    assert values[0] > 0.4
    assert values[2] < 1e-6


def test_too_few_rows_are_refused():
    X = np.random.default_rng(0).random((20, 30))
    with pytest.raises(ValueError, match='kind="pearson"'):
        LinearSensitivity().fit(X, X[:, 0])
    with pytest.raises(ValueError, match=r"495 terms.*interactions=False"):
        PolynomialSobol().fit(X, X[:, 0])


NAMES = [
    "first_order_",
    "total_order_correlated_",
    "first_order_uncorrelated_",
    "total_order_",
    "first_order_coefficient_",
    "total_order_coefficient_",
]


def additive_indices(rho):
    """Most (2012), eq. 40-45."""
    variance = 6 + 4 * rho
    full, own = (
        np.array([1, (1 + 2 * rho) ** 2, (2 + rho) ** 2]),
        np.array([1, 1 - rho**2, 4 - 4 * rho**2]),
    )
    return np.array([full, full, own, own, [1, 1, 4], [1, 1 + 4 * rho, 4 + 4 * rho]]) / variance


COUPLED = {
    0: [[0.5, 0.0556, 0.2222], [0.5, 0.2778, 0.4444]] * 3,
    0.8: [
        [0.3788, 0.5, 0.5455],
        [0.3788, 0.5606, 0.6061],
        [0.3788, 0.0152, 0.0606],
        [0.3788, 0.0758, 0.1212],
        [0.3788, 0.0421, 0.1684],
        [0.3788, 0.4529, 0.5791],
    ],
}


@pytest.mark.parametrize(
    ("coupled", "rho"),
    [(False, rho) for rho in (0, 0.8, 0.99999, -0.8, -0.5)] + [(True, 0), (True, 0.8)],
)
def test_tables_of_the_paper(coupled, rho):
    X = stats.qmc.MultivariateNormalQMC(np.zeros(3), covariance(rho), rng=0).random(2**14)
    y = X.sum(axis=1) + coupled * (2 * X[:, 0] ** 2 + X[:, 1] * X[:, 2])
    fitted = make_pipeline(Nataf(), PolynomialSobol()).fit(X, y)[-1]
    found, expected = (
        [getattr(fitted, name) for name in NAMES],
        COUPLED[rho] if coupled else additive_indices(rho),
    )
    assert_allclose(found[:4], expected[:4], atol=0.02)
    if rho < 0.9:
        assert_allclose(found[4:], expected[4:], atol=0.03)
    assert_allclose(fitted.importances_, np.maximum(found[1], found[3]))
    assert fitted.unexplained_ < 0.01


def left_out_product(y, columns, weights, groups):
    """The weighted mean of y times its residual from the fit to all other groups."""
    design, total = np.column_stack([np.ones(len(y)), *columns]), 0
    y = y - np.average(y, weights=weights)
    for own in groups == np.unique(groups)[:, None]:
        roots = np.sqrt(weights[~own])
        slopes = np.linalg.lstsq(design[~own] * roots[:, None], y[~own] * roots)[0]
        total += (weights * y)[own] @ (y[own] - design[own] @ slopes)
    return total


@pytest.mark.parametrize("sampled", [False, True])
def test_total_index_equals_the_drop_in_r2(sampled, monkeypatch):
    monkeypatch.setattr(_polynomial, "_FEW_TERMS_PER_ROW", np.inf)
    X, rng = correlated(400, 0.7), np.random.default_rng(1)
    y = np.sin(X[:, 0]) + X[:, 1] * X[:, 2]
    rows = (rng.uniform(1, 3, 400), rng.integers(80, size=400))
    rows = rows if sampled else (np.ones(400), np.arange(400))
    a, b, c = X.T
    full, reduced = [a, b, c, a * a, b * b, c * c, a * b, a * c, b * c], [a, c, a * a, c * c, a * c]
    left, left_without, variance = (left_out_product(y, t, *rows) for t in (full, reduced, []))
    fitted = PolynomialSobol().fit(X, y, *rows)
    assert fitted.total_order_[1] == pytest.approx((left_without - left) / variance)
    assert fitted.unexplained_ == pytest.approx(left / variance)


def test_duplicate_columns_stay_important():
    X = correlated(500, 0)[:, [0, 0, 1]]
    fitted = PolynomialSobol().fit(X, X[:, 0] ** 2)
    assert_allclose(fitted.total_order_, 0, atol=1e-9)
    assert fitted.importances_[:2].min() > 0.95


def test_what_the_polynomial_misses_is_reported():
    X = correlated(2000, 0)
    with pytest.warns(SensitivityWarning):
        assert PolynomialSobol(interactions=False).fit(X, X[:, 0] * X[:, 1]).unexplained_ > 0.95


@pytest.mark.parametrize("order", [["low", "high"], ["high", "low"]])
def test_two_levels_are_signed_by_their_declared_order(order):
    levels = np.random.default_rng(0).choice(order, 50)
    y, sign = 1.0 * (levels == "high"), 1 if order[1] == "high" else -1
    for X in (
        pd.DataFrame({"dose": pd.Categorical(levels, order)}),
        pl.DataFrame({"dose": pl.Series(levels, dtype=pl.Enum(order))}),
    ):
        assert LinearSensitivity().fit(X, y).coefficients_ == pytest.approx([sign])
        assert LinearSensitivity().fit(y[:, None], X).coefficients_ == pytest.approx([sign])


@pytest.mark.parametrize("library", [pd, pl])
def test_nearly_collinear_inputs_keep_their_first_order_and_names(library):
    X, y = load_diabetes(return_X_y=True, as_frame=True)
    frame = library.DataFrame(X.to_dict("list"))
    fitted = make_pipeline(Nataf(), PolynomialSobol()).fit(frame, y)[-1]
    assert list(fitted.summary()["feature"]) == list(X)
    assert_allclose(fitted.first_order_[4:6], X[["s1", "s2"]].corrwith(y) ** 2, atol=0.01)


def test_scores_keep_the_labels_of_their_rows():
    X = pd.DataFrame(correlated(50, 0.5), columns=list("abc"), index=range(100, 50, -1))
    assert Nataf().fit_transform(X).index.equals(X.index)


@pytest.mark.filterwarnings("ignore::sensest.SensitivityWarning")
@pytest.mark.parametrize("n_rows", [100, pytest.param(1000, marks=pytest.mark.slow)])
def test_upper_limits_allow_for_what_the_polynomial_cannot_follow(n_rows):
    X, y = datasets.ishigami().sample(n_rows, random_state=0)
    pipeline = make_pipeline(Nataf(), PolynomialSobol())
    result = Bootstrap(pipeline, n_resamples=20, random_state=0).fit(X, y)
    assert (result.intervals_["total_order_"].high[:3] > [0.558, 0.442, 0.244]).all()
