"""HSIC and distance correlation with weights, groups and missing values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import clone, config_context

from sensest import HSIC, Bootstrap, DistanceCorrelation, PermutationTest, datasets
from sensest.given_data.kernel import _distance_correlation, _kernels
from tests.given_data.kernel.test_measures import awkward, distance
from tests.measures import each, sweep

pytestmark = pytest.mark.filterwarnings("ignore::sensest.SensitivityWarning")
BOTH = [HSIC(), DistanceCorrelation()]


def matrix(measure, values, w):
    """The kernel of one column, in which NaN is missing."""
    gaps = np.isnan(values)
    v, own = values[~gaps], w[~gaps]
    if measure.rank:
        v = np.sign(v[:, None] - v) @ own
    h = np.sqrt(np.cov(v, aweights=own, ddof=0))
    filled = np.zeros(len(w))
    filled[~gaps] = v - np.average(v, weights=own)
    if isinstance(measure, DistanceCorrelation):
        return -distance(filled / h) - distance(1.0 * gaps)
    if measure.bandwidth == "median":
        apart = distance(v).ravel()
        order = np.argsort(apart)[np.count_nonzero(apart == 0) :]
        masses = np.outer(own, own).ravel()[order].cumsum()
        h = apart[order][np.searchsorted(masses, masses[-1] / 2)]
    elif measure.bandwidth != "std":
        h *= measure.bandwidth
    return np.exp(-0.5 * (distance(filled) / h) ** 2) * np.equal.outer(gaps, gaps)


def oracle(measure, K, L, w):
    p = w / w.sum()
    A, B = (M - M @ p - (M @ p)[:, None] + p @ M @ p for M in (K, L))
    value = p @ (A * B) @ p / np.sqrt((p @ A**2 @ p) * (p @ B**2 @ p))
    return value if isinstance(measure, HSIC) else np.sqrt(value)


@each([*BOTH, HSIC(bandwidth="median"), HSIC(bandwidth=0.05), DistanceCorrelation(rank=True)])
@pytest.mark.parametrize("holed", [False, True])
def test_weights_and_missing_values_equal_the_oracle(measure, holed, monkeypatch):
    (X, Y), rng = awkward(151), np.random.default_rng(1)
    w = rng.lognormal(size=len(X))
    X[rng.random(X.shape) < 0.2 * holed] = np.nan
    expected = [
        [oracle(measure, matrix(measure, x, w), matrix(measure, y, w), w) for x in X.T] for y in Y.T
    ]
    measure = clone(measure).set_params(nan_policy="keep")
    assert_allclose(measure.fit(X, Y, w).output_importances_, expected, atol=1e-8)
    monkeypatch.setattr(_distance_correlation, "_CACHED_ROWS", 50)
    monkeypatch.setattr(_kernels, "_MOST_CACHED_ROWS", 50)
    monkeypatch.setattr(_kernels, "_CHUNK_ROWS", 40)
    assert_allclose(measure.fit(X, Y, w).output_importances_, expected, atol=1e-8)


@each(BOTH)
def test_weighted_categories_and_feature_groups(measure):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.integers(120, size=200), rng.normal(size=(200, 2))])
    y, w = X[:, 0] % 3 + X[:, 1] * X[:, 2], rng.lognormal(size=200)
    a, b, L = (matrix(measure, v, w) for v in (X[:, 1], X[:, 2], y))
    pair = a * b if isinstance(measure, HSIC) else -np.hypot(a, b)
    expected = [oracle(measure, K, L, w) for K in (np.equal.outer(X[:, 0], X[:, 0]) * 1.0, pair)]
    fitted = clone(measure).set_params(categorical_features=[0], feature_groups={"g": [1, 2]})
    assert_allclose(fitted.fit(X, y, w).importances_[:2], expected, atol=1e-8)


@each([HSIC(bias_correction=True), HSIC(bias_correction=True, normalize=False)])
def test_the_correction_takes_copies_in_a_group_for_one_row(measure):
    X, Y = awkward(40)
    expected = clone(measure).fit(X, Y).output_importances_
    rows = np.tile(np.arange(40), 3)
    grouped = clone(measure).fit(X[rows], Y[rows], groups=rows)
    assert_allclose(grouped.output_importances_, expected, atol=1e-8)


@each(BOTH)
def test_large_groups_and_small_chunks_give_the_same(measure, monkeypatch):
    (X, Y), rng = awkward(), np.random.default_rng(1)
    X[:30, 0] = np.nan
    rows = rng.uniform(1, 3, len(X)), rng.integers(40, size=len(X))
    options = {"bias_correction": True, "nan_policy": "keep", "categorical_features": [1]}
    measure = clone(measure).set_params(**options)
    test = PermutationTest(measure, n_permutations=19, random_state=0)
    pvalues = test.fit(X[:, :2], Y[::-1, 0], *rows).pvalues_
    with config_context(working_memory=0.1):
        assert_allclose(test.fit(X[:, :2], Y[::-1, 0], *rows).pvalues_, pvalues)
    measure.set_params(feature_groups={"g": [3, 4]})
    expected = measure.fit(X, Y[:, 0], *rows).importances_
    monkeypatch.setattr(_kernels, "_LARGEST_BLOCK", 8)
    monkeypatch.setattr(_kernels, "_MOST_CACHED_ROWS", 0)
    assert_allclose(measure.fit(X, Y[:, 0], *rows).importances_, expected, atol=1e-8)


@pytest.mark.parametrize("unbiased", [False, True])
def test_importance_sampling_gives_the_truth(unbiased):
    rng = np.random.default_rng(0)
    x = 1.8 * rng.normal(size=20_000)
    y, w = 0.7 * x + np.sqrt(0.51) * rng.normal(size=len(x)), np.exp((1.8**-2 - 1) * x**2 / 2)
    truth = datasets.bivariate_normal(0.7).true_values["distance_correlation"][0]
    found = DistanceCorrelation(bias_correction=unbiased).fit(x[:, None], y, w).importances_
    assert found == pytest.approx(truth, abs=0.025)
    # Each of HSIC's three terms is a Gaussian integral.
    truth = (9 - 4 * 0.49) ** -0.5 + 1 / 3 - 2 * (9 - 0.49) ** -0.5
    found = HSIC(bias_correction=unbiased, normalize=False).fit(x[:, None], y, w).importances_
    assert found == pytest.approx(truth, rel=0.1)


def screening(kind, rng, width=60):
    """One driver, then inert columns."""
    groups = np.arange(120).repeat(rng.integers(1, 7, 120))
    X, noise = rng.normal(size=(len(groups), width + 1)), rng.normal(size=len(groups))
    if kind == "weights":
        X[:, 0] += 0.7
        return X, X[:, 0] + noise, {"sample_weight": np.exp(-0.7 * X[:, 0])}
    X = X[groups] + (kind == "partly") * rng.normal(size=X.shape)
    return X, X[:, 0] + noise[groups], {"groups": groups}


@each(BOTH, quick=1)
@sweep("kind", ["weights", "constant", "partly"], quick=2)
def test_inert_columns_are_ordinary(measure, kind):
    X, y, rows = screening(kind, np.random.default_rng(0))
    measure = clone(measure).set_params(bias_correction=True)
    test = PermutationTest(measure, n_permutations=99, random_state=0).fit(X, y, **rows)
    assert test.pvalues_[0] <= 0.01
    assert np.mean(test.pvalues_[1:] < 0.05) < 0.2
    assert 0.35 < test.pvalues_[1:].mean() < 0.65
    squares = test.importances_[1:] * (isinstance(measure, HSIC) or abs(test.importances_[1:]))
    assert abs(squares.mean()) < 0.6 * squares.std()


@each(BOTH)
def test_intervals_of_inert_columns_reach_zero_under_groups(measure):
    X, y, rows = screening("constant", np.random.default_rng(0), 10)
    low = (
        Bootstrap(measure, n_resamples=12, random_state=0).fit(X, y, **rows).confidence_interval_[0]
    )
    assert low[0] > 0
    assert np.mean(low[1:] == 0) >= 0.7


def test_columns_that_need_shuffles_keep_their_places():
    X, y, rows = screening("weights", np.random.default_rng(0), 4)
    X[:, 3] = y
    measure = HSIC(feature_groups={"g": [3, 1]})
    found = PermutationTest(measure, n_permutations=19, random_state=0).fit(X, y, **rows).pvalues_
    alone = PermutationTest(HSIC()).fit(X, y, **rows).pvalues_
    assert_allclose(found, np.where([0, 1, 0, 1, 0], 0.05, alone))


@each([*BOTH, HSIC(bandwidth="median", bias_correction=True)])
def test_weights_of_very_different_sizes_give_numbers(measure):
    rng = np.random.default_rng(0)
    for _ in range(20):
        X, weights = rng.normal(size=(12, 3)).round(1), rng.lognormal(0, 30, 12)
        assert np.isfinite(clone(measure).fit(X, X[:, 0], weights).importances_).all()
