"""Samples whose plain intervals and tests miss the truth."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

import sensest as s
from sensest.core import collect_warnings, read_sample
from sensest.report._words import describe_output
from tests.measures import first_is_quick

SLOPES, LIMIT = np.array([3, 2, 1, 0.5]) / np.sqrt(14.25), -ndtri(0.01)


def bootstrap(measure, X, y, **metadata):
    with collect_warnings():
        return s.Bootstrap(measure, n_resamples=30, random_state=0).fit(X, y, **metadata)


def holds(result, truth):
    low, high = (end[: np.size(truth)] for end in result.confidence_interval_)
    return (low <= truth) & (truth <= high)


def codes(fitted):
    return [found.code for found in fitted.findings_]


def about_the_design_point(seed):
    X = np.random.default_rng(seed).normal(LIMIT * SLOPES, size=(2000, 4))
    return X, X @ SLOPES, np.exp(LIMIT**2 / 2 - LIMIT * X @ SLOPES)


def grid(*levels):
    return np.array(list(product(*levels)), dtype=float)


def test_an_oversampled_event_has_its_share():
    shares = []
    for X, g, weights in map(about_the_design_point, range(5)):
        shares.append(s.CorrelationRatio().fit(X, g > LIMIT, sample_weight=weights).importances_)
    assert_allclose(np.mean(shares, axis=0), [0.203, 0.041, 0.006, 0.001], atol=0.025)


@pytest.mark.parametrize(
    "measure", first_is_quick([s.CorrelationRatio(), s.Delta(), s.Kuiper(), s.HSIC()]), ids=repr
)
def test_the_driver_of_an_oversampled_event_is_significant(measure):
    X, g, weights = about_the_design_point(0)
    test = s.PermutationTest(measure, n_permutations=99, random_state=0)
    assert test.fit(X[:, :2], g > LIMIT, sample_weight=weights).pvalues_[0] <= 0.02


@pytest.mark.parametrize(("scale", "reach"), [(1, 0.0008), (2, 0.0025), (1e-3, 0.0025)])
@pytest.mark.parametrize("is_event", [True, False])
def test_the_chance_of_an_oversampled_event(scale, reach, is_event):
    X, g, weights = about_the_design_point(0)
    sample = read_sample(X, 1.0 * ((g > LIMIT) == is_event), sample_weight=scale * weights)
    facts, _ = describe_output(sample.outputs, 0, sample.sampling, 0.95, "runs", True)
    assert facts.low < (0.01 if is_event else 0.99) < facts.high < facts.low + 2 * reach


@pytest.mark.slow
def test_intervals_hold_where_a_few_rows_have_the_weight_that_matters():
    held = [
        holds(bootstrap(s.CorrelationRatio(), X, g, sample_weight=weights), SLOPES**2)
        for X, g, weights in map(about_the_design_point, range(10))
    ]
    assert np.mean(held) >= 0.9


@pytest.mark.parametrize(
    ("levels", "slopes"), [(2, [4, 3, 0.3]), (5, [4, 3, 0.01, 0]), (50, [1, 2])]
)
def test_a_grid_has_its_exact_shares(levels, slopes):
    X = grid(*[range(levels)] * len(slopes))
    result = bootstrap(s.PermutationTest(s.CorrelationRatio(), n_permutations=19), X, X @ slopes)
    shares = np.square(slopes) / np.sum(np.square(slopes))
    assert_allclose([result.importances_, *result.confidence_interval_], [shares] * 3, atol=1e-8)
    assert_array_equal(result.get_support(), shares > 0)


def test_a_quadrature_rule_has_its_exact_shares():
    nodes, masses = np.polynomial.hermite_e.hermegauss(5)
    X, weights = grid(nodes, nodes), grid(masses, masses).prod(axis=1)
    result = bootstrap(s.CorrelationRatio(), X, X[:, 0] + X[:, 1] ** 2, sample_weight=weights)
    assert_allclose([result.importances_, *result.confidence_interval_], [[1 / 3, 2 / 3]] * 3)


def test_a_product_on_a_small_grid_is_no_noise():
    X = grid(*[range(2)] * 3)
    test = s.PermutationTest(s.CorrelationRatio(), n_permutations=19).fit(X, X[:, 0] * X[:, 1])
    assert_array_equal(test.get_support(), [True, True, False])


@pytest.mark.slow
def test_noise_on_a_grid_is_significant_at_the_nominal_rate():
    X, rng = grid(*[range(3)] * 3), np.random.default_rng(0)
    test = s.PermutationTest(s.CorrelationRatio(), n_permutations=19, random_state=0)
    test.fit(X, 5 * X[:, :1] + rng.normal(size=(27, 200)))
    assert (test.output_pvalues_[:, 0] < 1e-6).all()
    assert 0.025 < np.mean(test.output_pvalues_[:, 1:] <= 0.05) < 0.08


@pytest.mark.parametrize(
    "measure", first_is_quick([s.CorrelationRatio(), s.Delta(), s.DistanceCorrelation()]), ids=repr
)
def test_the_interval_of_an_aliased_column_reaches_0(measure):
    X = qmc.Sobol(20, rng=0).random(256)
    y = (X[:, 0] - 0.5) * (X[:, 1] - 0.5) + (X[:, 2] - 0.5) * (X[:, 3] - 0.5)
    with s.config_context(ignore="aliasing"):
        assert bootstrap(measure, X, y).confidence_interval_.low[4:].any()
    result = bootstrap(measure, X, y)
    assert not result.confidence_interval_.low[4:].any()
    assert codes(result) == ["aliasing"]


def test_inputs_that_were_made_to_go_together_are_not_aliased():
    Z = ndtri(qmc.Sobol(3, rng=0).random(4096))
    Z[:, 1] += 0.25 * Z[:, 0]
    assert bootstrap(s.CorrelationRatio(), Z, Z[:, 0] + Z[:, 2]).confidence_interval_.low.all()


@pytest.mark.parametrize(
    ("measure", "rho", "truth"),
    [
        (s.KullbackLeibler(symmetric=False), 0.9, -np.log(0.19) / 2),
        (s.KullbackLeibler(symmetric=False), 1, np.inf),
        (s.KullbackLeibler(), 0.9, 0.81 / 0.38),
        (s.Wasserstein(), 1, 1),
    ],
)
@pytest.mark.slow
def test_intervals_hold_a_strong_dependence(measure, rho, truth):
    for seed in range(4):
        x, noise = np.random.default_rng(seed).normal(size=(2, 2000))
        result = bootstrap(measure, x[:, None], rho * x + np.sqrt(1 - rho**2) * noise)
        assert holds(result, truth).all()
        assert result.confidence_interval_.low[0] > 0.7


def test_an_effect_that_is_faster_than_the_bins_is_found():
    rng = np.random.default_rng(0)
    X = rng.random((2000, 2))
    y = np.sin(60 * np.pi * X[:, 0]) + rng.normal(0, 0.087, 2000)
    result = bootstrap(s.PermutationTest(s.CorrelationRatio(), random_state=0), X, y)
    assert_allclose(result.importances_, [0.985, 0], atol=0.04)
    assert holds(result, [0.985, 0]).all()
    assert result.confidence_interval_.high[1] < 0.05
    assert_array_equal(result.get_support(), [True, False])
    for measure in (s.Delta(), s.Kuiper()):
        assert holds(bootstrap(measure, X, y), 0.798).all()


@pytest.mark.slow
def test_kuiper_holds_a_sharp_noisy_effect_on_halton_rows():
    given = ndtr((np.linspace(-0.3, 1.3, 2000) - (np.arange(1000)[:, None] + 0.5) / 1000) / 0.05)
    truth = np.ptp(given - given.mean(axis=0), axis=1).mean()
    held = []
    for seed in range(10):
        X = qmc.Halton(2, rng=seed).random(2048)
        y = np.random.default_rng(seed).normal(X[:, 0], 0.05)
        held.append(holds(bootstrap(s.Kuiper(), X, y), truth))
    assert np.mean(held) >= 0.9


def test_intervals_hold_under_a_long_tail():
    truth, held = np.expm1([4, 1]) / np.expm1(5), []
    for seed in range(20):
        X = np.random.default_rng(seed).normal(size=(2000, 2))
        held.append(holds(bootstrap(s.CorrelationRatio(), X, np.exp(X @ [2, 1])), truth))
    assert np.mean(held) >= 0.9


@pytest.mark.parametrize(("count", "is_open"), [(3, True), (8, False)])
def test_a_few_groups_leave_the_intervals_open(count, is_open):
    X = np.random.default_rng(0).random((480, 2))
    result = bootstrap(s.CorrelationRatio(), X, X @ [2, 1], groups=np.arange(480) % count)
    low, high = result.confidence_interval_
    assert (high - low == 1).all() == is_open == ("few_groups" in codes(result))


def test_the_basic_bootstrap_gives_way_where_repeats_would_mislead():
    X, y = s.datasets.ishigami().sample(300, random_state=0)
    with pytest.warns(s.SensitivityWarning):
        basic = s.Bootstrap(s.Kuiper(), n_resamples=30, method="basic", random_state=0).fit(X, y)
    assert_array_equal(basic.confidence_interval_, bootstrap(s.Kuiper(), X, y).confidence_interval_)
    assert codes(basic) == ["basic_bootstrap"]


def test_categories_too_rare_to_score_leave_the_upper_end_open():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.arange(200), rng.random(200)])
    result = bootstrap(s.CorrelationRatio(categorical_features=[0]), X, rng.random(200))
    assert_array_equal(result.confidence_interval_.high == 1, [True, False])
    assert codes(result) == ["rare_categories"]


def test_detail_that_only_some_resamples_suspect_widens_no_interval():
    X, y = s.datasets.cauchy().sample(2048, random_state=1)
    low, high = (
        s.Bootstrap(s.Kuiper(), n_resamples=20, random_state=1).fit(X, y).confidence_interval_
    )
    assert (high - low < 0.1).all()
