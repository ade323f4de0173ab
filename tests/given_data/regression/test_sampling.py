"""The regressions with weights, groups, kept gaps, and few rows a term."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import clone

from sensest import (
    Bootstrap,
    LinearSensitivity,
    PermutationTest,
    PolynomialSobol,
)
from tests.given_data.regression.test_measures import NAMES, correlated
from tests.measures import REGRESSIONS, each

pytestmark = pytest.mark.filterwarnings("ignore::sensest.SensitivityWarning")


@pytest.mark.parametrize("kind", ["src", "pearson", "pcc"])
@pytest.mark.parametrize("rank", [False, True])
def test_weighted_coefficients_are_those_of_repeated_rows(kind, rank):
    X, rng = correlated(200, 0.6).round(1), np.random.default_rng(1)
    y, counts = X @ [2, -3, 0.5] + rng.normal(size=200), rng.integers(1, 5, 200)
    X[:30, 1] = y[-20:] = np.nan
    for policy in ("omit", "keep"):
        measure = LinearSensitivity(kind=kind, rank=rank, nan_policy=policy)
        expected = clone(measure).fit(X.repeat(counts, axis=0), y.repeat(counts))
        assert_allclose(measure.fit(X, y, counts).coefficients_, expected.coefficients_)
        assert measure.r2_ == pytest.approx(expected.r2_)


@pytest.mark.parametrize(
    ("measure", "truth"), [(LinearSensitivity(), 3**-0.5), (PolynomialSobol(), 1 / 3)], ids=repr
)
def test_importance_sampling_gives_the_truth(measure, truth):
    X = np.random.default_rng(0).normal(size=(8000, 3)) * [2, 1, 1]
    result = Bootstrap(measure, n_resamples=20, confidence_level=0.9999, random_state=0)
    result.fit(X[:, :2], X.sum(axis=1), np.exp(-3 / 8 * X[:, 0] ** 2))
    assert_allclose(result.importances_, truth, atol=0.04)
    assert_allclose(result.bootstrap_distribution_.mean(axis=0), truth, atol=0.04)
    low, high = result.confidence_interval_
    assert np.all((low < truth) & (truth < high))


@each(REGRESSIONS)
@pytest.mark.parametrize("kind", ["weights", "groups"])
@pytest.mark.slow
def test_inert_columns_are_ordinary(measure, kind):
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(12):
        X = rng.normal(size=(300, 7))
        if kind == "weights":
            X[:, 0] += 0.7
            rows = {"sample_weight": np.exp(-0.7 * X[:, 0])}
        else:
            rows = {"groups": rng.integers(60, size=300)}
            X = X[rows["groups"]] + 0.3 * rng.normal(size=X.shape)
        test = PermutationTest(measure, n_permutations=59, random_state=0)
        pvalues.append(test.fit(X[:, :6], 2 * X[:, 0] + X[:, 6], **rows).pvalues_)
    driver, inert = np.hsplit(np.array(pvalues), [1])
    assert np.median(driver) <= 0.02
    assert np.mean(inert < 0.05) < 0.2
    assert 0.35 < inert.mean() < 0.65


def test_many_clustered_columns_do_not_hide_the_clusters():
    rng, groups = np.random.default_rng(0), np.arange(30).repeat(12)
    X = rng.normal(size=(30, 101))[groups] + rng.normal(size=(360, 101)) * (np.arange(101) > 0)
    test = PermutationTest(LinearSensitivity(), n_permutations=59, random_state=0)
    assert np.mean(test.fit(X[:, 1:], X[:, 0], groups=groups).pvalues_ <= 0.05) < 0.16


@pytest.mark.parametrize(
    ("measure", "truth"),
    [
        (LinearSensitivity(), np.sqrt([0.6, 0.4])),
        (LinearSensitivity(kind="pearson"), np.sqrt([0.6, 0.4])),
        (LinearSensitivity(kind="pcc"), [1, 1]),
        (PolynomialSobol(), [0.6, 0.4]),
    ],
    ids=repr,
)
def test_a_kept_gap_is_credited_to_its_column(measure, truth):
    rng = np.random.default_rng(0)
    X, gaps = rng.normal(size=(8000, 3)), rng.random((8000, 3)) < [0.5, 0, 0.3]
    y = np.where(gaps[:, 0], 2, -X[:, 0]) + X[:, 1]
    X[gaps] = y[:100] = np.nan
    fitted = clone(measure).set_params(nan_policy="keep").fit(X, y)
    assert_allclose(fitted.importances_, [*truth, 0], atol=0.045)
    if isinstance(measure, LinearSensitivity):
        assert fitted.coefficients_[0] < 0
    else:
        assert_allclose([getattr(fitted, name) for name in NAMES], [[*truth, 0]] * 6, atol=0.045)


@each(REGRESSIONS)
def test_a_column_that_only_has_gaps_or_one_value(measure):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.where(rng.random(200) < 0.5, 1, np.nan), np.full(200, np.nan)])
    measure = clone(measure).set_params(nan_policy="keep")
    for weights in (None, rng.uniform(1, 2, 200)):
        test = PermutationTest(measure, random_state=0).fit(X, 1.0 * np.isnan(X[:, 0]), weights)
        assert_allclose(test.importances_, [1, 0], atol=1e-6)
        assert test.pvalues_[0] < 1e-3 < test.pvalues_[1]


@pytest.mark.parametrize(
    ("noise", "rho"),
    [
        pytest.param(0, 0, marks=pytest.mark.slow),
        pytest.param(2, 0, marks=pytest.mark.slow),
        (0, 0.6),
    ],
)
def test_many_terms_bias_no_index(noise, rho):
    rng, found, left = np.random.default_rng(0), [], []
    for _ in range(6):
        X = rng.normal(size=(300, 12))
        X[:, 1] = rho * X[:, 0] + np.sqrt(1 - rho**2) * X[:, 1]
        fitted = PolynomialSobol().fit(X, 2 * X[:, 0] + X[:, 1] + noise * rng.normal(size=300))
        found.append([getattr(fitted, name) for name in NAMES])
        left.append(fitted.unexplained_)
    variance, full, own = 5 + 4 * rho + noise**2, (2 + rho) ** 2, 4 - 4 * rho**2
    truth = np.array([full, full, own, own, 4, 4 + 4 * rho]) / variance
    assert_allclose(np.mean(found, axis=0)[:, 0], truth, atol=0.08)
    assert np.mean(found, axis=(0, 1))[2:].max() < 0.015
    assert np.mean(left) == pytest.approx(noise**2 / variance, abs=0.06)


def test_evenly_spread_rows_are_not_corrected_too_much():
    X = stats.norm.ppf(stats.qmc.Sobol(12, seed=0).random(256))
    fitted = PolynomialSobol().fit(X, 2 * X[:, 0] + X[:, 1])
    assert_allclose([getattr(fitted, name)[0] for name in NAMES], 0.8, atol=0.04)
    X = np.array(list(itertools.product([-1, 0, 1], repeat=3)))
    fitted = PolynomialSobol().fit(X, 2 * X[:, 0] + X[:, 1])
    assert_allclose([getattr(fitted, name) for name in NAMES], [[0.8, 0.2, 0]] * 6, atol=1e-9)


def test_resamples_of_many_terms_centre_on_the_truth():
    X = np.random.default_rng(0).normal(size=(200, 8))
    result = Bootstrap(PolynomialSobol(), n_resamples=12, random_state=0)
    result.fit(X, 2 * X[:, 0] + X[:, 1])
    assert result.bootstrap_distribution_[:, 0].mean() == pytest.approx(0.8, abs=0.1)


def test_more_terms_than_groups_are_refused():
    groups = np.arange(15).repeat(10)
    X = np.random.default_rng(0).normal(size=(15, 5))[groups]
    with pytest.raises(ValueError, match="each of the 15 groups"):
        PolynomialSobol().fit(X, X[:, 0], groups=groups)
