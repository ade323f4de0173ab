"""Noise leaves a fit's indices right, and effects that it has missed widen their intervals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

import sensest as s
from sensest.surrogates import residual_effects

UNIT = [stats.uniform()] * 3


def holds(result, truth):
    low, high = result.intervals_["total_order_"]
    return ((low <= np.add(truth, 1e-3)) & (np.subtract(truth, 1e-3) <= high)).all()


def test_residuals_show_the_share_of_a_smooth_effect_and_of_a_rough_one():
    rng = np.random.default_rng(0)
    X = rng.random((4000, 3))
    residuals = np.sqrt(2) * np.sin(2 * np.pi * X[:, :2] * [1, 40]).sum(axis=1) + rng.normal(
        size=4000
    )
    assert_allclose(residual_effects(X, residuals[:, None]).ravel(), [1 / 3, 1 / 3, 0], atol=0.05)


@pytest.mark.parametrize("n", [30, 1000])
def test_noise_of_any_shape_shows_no_effect(n):
    rng = np.random.default_rng(0)
    X = np.c_[rng.random((n, 2)), rng.poisson(1, n)]
    x, shape = X[:, :1], (n, 100)
    noises = [
        rng.standard_t(2, shape),
        rng.lognormal(size=shape),
        rng.normal(size=shape) * np.exp(4 * x),
        (rng.random(shape) < x) - x,
    ]
    assert residual_effects(X, np.hstack(noises)).any(axis=0).mean() <= 0.005


@pytest.mark.parametrize(
    "measure",
    [
        pytest.param(s.Sobol(distributions=UNIT), marks=pytest.mark.slow),
        s.Sobol(LinearRegression(), distributions=UNIT, random_state=0),
        s.PermutationSobol(LinearRegression(), n_repeats=4, random_state=0),
    ],
    ids=["auto", "own", "swaps"],
)
def test_a_noisy_line_gets_its_shares_with_no_warning(measure):
    rng = np.random.default_rng(0)
    X = rng.random((2000, 3))
    y = 2 * X[:, 0] + X[:, 1] + rng.normal(size=2000)
    result = s.Bootstrap(measure, random_state=0).fit(X, y)
    assert holds(result, [0.8, 0.2, 0])
    assert np.ptp(result.intervals_["total_order_"], axis=0).max() < 0.3
    for regression in (s.LinearSensitivity(), s.PolynomialSobol()):
        assert regression.fit(X, y).findings_ == []


def test_a_rare_class_whose_chances_are_known_is_no_poor_fit():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 2))
    labels = rng.random(3000) < expit(X[:, 0] - 3)
    sobol = s.Sobol(LogisticRegression(), n_base=256, random_state=0).fit(X, labels)
    assert_allclose(sobol.total_order_, [1, 0], atol=0.05)
    assert sobol.findings_ == []


@pytest.mark.parametrize(
    ("measure", "effect"),
    [
        pytest.param(
            s.Sobol(distributions=UNIT),
            lambda X: np.sin(500 * X[:, 1]) / np.sqrt(6),
            marks=pytest.mark.slow,
        ),
        (
            s.Sobol(LinearRegression(), random_state=0),
            lambda X: np.cos(2 * np.pi * X[:, 1]) / 6**0.5,
        ),
        (s.PolynomialSobol(), lambda X: np.sin(10 * np.pi * X[:, 1]) / np.sqrt(6)),
        (
            s.PolynomialSobol(interactions=False),
            lambda X: 12**0.5 * np.prod(X[:, 1:] - 0.5, axis=1),
        ),
        (
            s.Sobol(LinearRegression(), random_state=0),
            lambda X: 12**0.5 * np.prod(X[:, 1:] - 0.5, axis=1),
        ),
    ],
    ids=["auto", "own", "curve", "interaction", "own interaction"],
)
def test_intervals_allow_for_an_effect_that_the_fit_has_missed(measure, effect):
    """The effect has the variance of the first input."""
    X = np.random.default_rng(0).random((700, 3))
    with pytest.warns(s.SensitivityWarning):
        result = s.Bootstrap(measure, n_resamples=20, random_state=0).fit(X, X[:, 0] + effect(X))
    low, high = result.intervals_["total_order_"]
    assert (low[:2] <= 0.5).all()
    assert (high[:2] >= 0.5).all()
    assert low[0] > 0.1
    assert [(f.code, f.action) for f in result.findings_] == [("poor_fit", "widened")]


@pytest.mark.slow
def test_each_output_is_widened_by_itself():
    rng = np.random.default_rng(0)
    X = rng.random((100, 3))
    with pytest.warns(s.SensitivityWarning):
        result = s.Bootstrap(s.Sobol(distributions=UNIT)).fit(X, np.c_[X[:, 0], rng.random(100)])
    low, high = result.output_confidence_interval_
    assert_allclose([low[0], high[0]], [[1, 0, 0]] * 2, atol=0.01)
    assert_array_equal([low[1], high[1]], [[0] * 3, [1] * 3])


def test_intervals_hold_where_a_copula_would_misdescribe_what_the_model_reads():
    x, z, noise = np.random.default_rng(0).normal(size=(3, 1000))
    X = np.c_[x, x**2 + 0.3 * noise, z]
    misled, unmoved = [
        s.Bootstrap(s.Sobol(model, random_state=0), random_state=0).fit(X)
        for model in (lambda X: X[:, 1] + X[:, 2], lambda X: X[:, 2])
    ]
    low, high = misled.intervals_["total_order_"]
    assert np.all((low <= (truth := np.array([0, 0.09, 1]) / 3.09)) & (truth <= high))
    assert np.all(high - low < 0.2)
    assert unmoved.confidence_interval_.low[2] > 0.9
