import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sensest import Sobol, datasets

ALL = slice(None)
# A problem, some of its columns, a tolerance, and values from an independent quadrature.
REFERENCE = [
    (
        lambda: datasets.most_additive(0),
        ALL,
        1e-07,
        {
            "first_order": [0.16666667, 0.16666667, 0.66666667],
            "total_order_correlated": [0.16666667, 0.16666667, 0.66666667],
            "first_order_uncorrelated": [0.16666667, 0.16666667, 0.66666667],
            "total_order": [0.16666667, 0.16666667, 0.66666667],
            "first_order_coefficient": [0.16666667, 0.16666667, 0.66666667],
            "total_order_coefficient": [0.16666667, 0.16666667, 0.66666667],
        },
    ),
    (
        lambda: datasets.most_additive(0.8),
        ALL,
        1e-07,
        {
            "first_order": [0.10869565, 0.73478261, 0.85217391],
            "total_order_correlated": [0.10869565, 0.73478261, 0.85217391],
            "first_order_uncorrelated": [0.10869565, 0.039130435, 0.15652174],
            "total_order": [0.10869565, 0.039130435, 0.15652174],
            "first_order_coefficient": [0.10869565, 0.10869565, 0.43478261],
            "total_order_coefficient": [0.10869565, 0.45652174, 0.7826087],
        },
    ),
    (
        lambda: datasets.most_additive(0.99999),
        ALL,
        1e-07,
        {
            "first_order": [0.1000004, 0.8999916, 0.8999976],
            "total_order_correlated": [0.1000004, 0.8999916, 0.8999976],
            "first_order_uncorrelated": [0.1000004, 1.999998e-06, 7.999992e-06],
            "total_order": [0.1000004, 1.999998e-06, 7.999992e-06],
            "first_order_coefficient": [0.1000004, 0.1000004, 0.4000016],
            "total_order_coefficient": [0.1000004, 0.499998, 0.7999992],
        },
    ),
    (
        lambda: datasets.most_additive(-0.8),
        ALL,
        1e-07,
        {
            "first_order": [0.35714286, 0.12857143, 0.51428571],
            "total_order_correlated": [0.35714286, 0.12857143, 0.51428571],
            "first_order_uncorrelated": [0.35714286, 0.12857143, 0.51428571],
            "total_order": [0.35714286, 0.12857143, 0.51428571],
            "first_order_coefficient": [0.35714286, 0.35714286, 1.4285714],
            "total_order_coefficient": [0.35714286, -0.78571429, 0.28571429],
        },
    ),
    (
        lambda: datasets.most_additive(-0.5),
        ALL,
        1e-07,
        {
            "first_order": [0.25, 0.0, 0.5625],
            "total_order_correlated": [0.25, 0.0, 0.5625],
            "first_order_uncorrelated": [0.25, 0.1875, 0.75],
            "total_order": [0.25, 0.1875, 0.75],
            "first_order_coefficient": [0.25, 0.25, 1.0],
            "total_order_coefficient": [0.25, -0.25, 0.5],
        },
    ),
    (
        lambda: datasets.most_nonlinear(0),
        ALL,
        1e-07,
        {
            "first_order": [0.5, 0.055555556, 0.22222222],
            "total_order_correlated": [0.5, 0.27777778, 0.44444444],
            "first_order_uncorrelated": [0.5, 0.055555556, 0.22222222],
            "total_order": [0.5, 0.27777778, 0.44444444],
            "first_order_coefficient": [0.5, 0.055555556, 0.22222222],
            "total_order_coefficient": [0.5, 0.27777778, 0.44444444],
        },
    ),
    (
        lambda: datasets.most_nonlinear(0.8),
        ALL,
        1e-07,
        {
            "first_order": [0.37878788, 0.5, 0.54545455],
            "total_order_correlated": [0.37878788, 0.56060606, 0.60606061],
            "first_order_uncorrelated": [0.37878788, 0.015151515, 0.060606061],
            "total_order": [0.37878788, 0.075757576, 0.12121212],
            "first_order_coefficient": [0.37878788, 0.042087542, 0.16835017],
            "total_order_coefficient": [0.37878788, 0.45286195, 0.57912458],
        },
    ),
    (
        lambda: datasets.most_ishigami(1),
        ALL,
        1e-07,
        {
            "first_order": [0.31390519, 0.44241114, 0.0],
            "total_order_correlated": [0.55758886, 0.44241114, 0.24368366],
            "first_order_uncorrelated": [0.31390519, 0.44241114, 0.0],
            "total_order": [0.55758886, 0.44241114, 0.24368366],
        },
    ),
    (
        lambda: datasets.most_ishigami(2),
        ALL,
        1e-07,
        {
            "first_order": [0.29845176, 0.47449156, 0.16839094],
            "total_order_correlated": [0.4710719, 0.47449156, 0.47088424],
            "first_order_uncorrelated": [0.054624204, 0.47449156, 0.054436538],
            "total_order": [0.3571175, 0.47449156, 0.22705668],
        },
    ),
    (
        lambda: datasets.most_ishigami(3),
        ALL,
        1e-07,
        {
            "first_order": [0.29917975, 0.55858889, 0.20566229],
            "total_order_correlated": [0.79381856, 0.7793859, 0.93665132],
            "first_order_uncorrelated": [0.051235296, 0.007913229, 0.017268474],
            "total_order": [0.35379099, 0.43468505, 0.12242598],
        },
    ),
    (
        lambda: datasets.ishigami(),
        ALL,
        0.0001,
        {
            "delta": [0.2633, 0.4248, 0.2103, 0.0],
            "ks": [0.23, 0.3898, 0.0926, 0.0],
            "kuiper": [0.2516, 0.4206, 0.1852, 0.0],
        },
    ),
    (
        lambda: datasets.ishigami(),
        ALL,
        1e-07,
        {
            "first_order": [0.31390519, 0.44241114, 0.0, 0.0],
            "total_order": [0.55758886, 0.44241114, 0.24368366, 0.0],
        },
    ),
    (
        lambda: datasets.wing_weight(),
        ALL,
        1e-07,
        {
            "first_order": [
                0.12447309,
                2.833092e-06,
                0.22024025,
                0.0004897477,
                8.8174207e-05,
                0.0018098843,
                0.14098264,
                0.41160967,
                0.084967579,
                0.0033392294,
            ],
            "total_order": [
                0.12790017,
                2.9294271e-06,
                0.22601218,
                0.00050639234,
                9.1172171e-05,
                0.0018713101,
                0.14507106,
                0.4196476,
                0.087600035,
                0.0033619452,
            ],
        },
    ),
    (
        lambda: datasets.derivative_counterexample(),
        ALL,
        1e-06,
        {
            "first_order": [0.2368576, 0.2368576, 0.2368576, 0.2368576],
            "total_order": [0.2894272, 0.2894272, 0.2368576, 0.2368576],
            "nu": [1.221946, 3.2605613, 1.0, 1.0],
            "upper_bound": [0.35190128, 0.9389905, 0.28798431, 0.28798431],
        },
    ),
    (
        lambda: datasets.cauchy(),
        ALL,
        1e-05,
        {
            "delta": [0.31673797, 0.46039263],
            "ks": [0.28114063, 0.39760784],
            "kuiper": [0.31673797, 0.46039263],
        },
    ),
    (
        lambda: datasets.lognormal_product(),
        [0, 7, 20],
        1e-05,
        {
            "delta": [0.1122975, 0.053497306, 0.026391403],
            "ks": [0.11093041, 0.053336039, 0.026371523],
            "kuiper": [0.1122975, 0.053497306, 0.026391403],
        },
    ),
    (
        lambda: datasets.wide_lognormal_product(),
        [9, 10],
        1e-05,
        {
            "delta": [0.05168374, 0.0015870375],
            "ks": [0.051538016, 0.0015870331],
            "kuiper": [0.05168374, 0.0015870375],
        },
    ),
    (
        lambda: datasets.bivariate_normal(0.1),
        0,
        1e-05,
        {
            "delta": 0.03206911,
            "ks": 0.032033602,
            "kuiper": 0.03206911,
            "symmetric_kl": 0.0050505051,
            "mutual_information": 0.0050251679,
            "distance_correlation": 0.089131474,
            "cramer_von_mises": 0.0055225394,
            "first_order": 0.01,
        },
    ),
    (
        lambda: datasets.bivariate_normal(0.5),
        0,
        1e-05,
        {
            "delta": 0.18460846,
            "ks": 0.17929441,
            "kuiper": 0.18460846,
            "symmetric_kl": 0.16666667,
            "mutual_information": 0.14384104,
            "distance_correlation": 0.4541265,
            "cramer_von_mises": 0.14470312,
            "first_order": 0.25,
        },
    ),
    (
        lambda: datasets.bivariate_normal(0.9),
        0,
        1e-05,
        {
            "delta": 0.51488191,
            "ks": 0.45172714,
            "kuiper": 0.51488191,
            "symmetric_kl": 2.1315789,
            "mutual_information": 0.8303656,
            "distance_correlation": 0.86817805,
            "cramer_von_mises": 0.58038805,
            "first_order": 0.81,
        },
    ),
]
WITH_VARIANCES = [
    datasets.ishigami(),
    datasets.g_function(),
    datasets.wing_weight(),
    datasets.bivariate_normal(0.3),
    datasets.linear_product([3, 2, 1]),
    datasets.power_product([1, 2]),
    datasets.derivative_counterexample(),
    datasets.gaussian_linear([1, -2, 3], {(0, 1): 0.5, (1, 2): -0.3}),
    datasets.most_nonlinear(-0.4),
]


@pytest.mark.parametrize(("make", "columns", "tolerance", "expected"), REFERENCE)
def test_true_values(make, columns, tolerance, expected):
    found = make().true_values
    for name, values in expected.items():
        assert_allclose(found[name][columns], values, atol=tolerance, err_msg=name)


@pytest.mark.parametrize("problem", WITH_VARIANCES, ids=lambda problem: problem.name)
def test_each_function_has_the_indices_that_it_claims(problem):
    problem = pickle.loads(pickle.dumps(problem))
    options = {"n_base": 2**14, "variance_reduction": False, "random_state": 0}
    sobol = Sobol(problem.function, distributions=problem.distributions, **options).fit()
    for name in set(problem.true_values) & set(sobol.summary()):
        assert_allclose(sobol.summary()[name], problem.true_values[name], atol=0.01, err_msg=name)


@pytest.mark.parametrize(
    ("problem", "ratios"),
    [
        (datasets.g_function([0, 1, 9, 99]), 48),
        (datasets.power_product([1, 2, 3, 5, 10]), [12, 15, 22.4, 44, 133.73684]),
    ],
)
def test_ratio_of_nu_to_the_total_variance(problem, ratios):
    values = problem.true_values
    assert_allclose(np.pi**2 * values["upper_bound"] / values["total_order"], ratios, rtol=1e-6)
    assert sum(values["terms"].values()) == pytest.approx(1)


def test_shapley_effects_of_two_correlated_normals():
    # Each input gets half of what it explains alone, and half of what the other leaves.
    values = datasets.gaussian_linear([1, 2], {(0, 1): 0.5}).true_values
    assert_allclose(values["shapley"], np.array([4 + 0.75, 6.25 + 3]) / 14)


def test_outputs_have_their_distributions():
    y = datasets.cauchy().sample(4096, random_state=0)[1]
    assert stats.kstest(y, stats.cauchy(1, 5 / 6).cdf).pvalue > 0.01
    y = datasets.lognormal_product().sample(4096, random_state=0)[1]
    assert stats.kstest(np.log(y), stats.norm(49, np.sqrt(147)).cdf).pvalue > 0.01
    y = datasets.wide_lognormal_product(50).sample(4096, random_state=0)[1]
    assert stats.kstest(np.log(y), stats.norm(0, np.sqrt(10_280)).cdf).pvalue > 0.01


def test_the_letter_has_its_delta_and_no_trend():
    problem = datasets.letter_b()
    X, y = problem.sample(2**18, "sobol", random_state=0)
    joint = np.histogram2d(X[:, 0], y, bins=128)[0] / len(y)
    delta = np.abs(joint - np.outer(joint.sum(axis=1), joint.sum(axis=0))).sum() / 2
    assert delta == pytest.approx(problem.true_values["delta"][0], abs=0.02)
    assert np.abs(stats.binned_statistic(X[:, 0], y, bins=8).statistic).max() < 0.01


def test_samples_are_seeded_and_have_the_correlation():
    problem = datasets.most_ishigami(3)
    X, y = problem.sample(2**14, "sobol", random_state=0)
    assert_allclose(np.corrcoef(X.T)[np.triu_indices(3, 1)], [0.3, 0.5, 0.8], atol=2e-3)
    assert y.var() == pytest.approx(12.908554, rel=0.01)
    single = problem.sample(2**14, "sobol", random_state=0, dtype=np.float32)[0]
    assert_array_equal(single, X.astype(np.float32))


@pytest.mark.parametrize(
    ("make", "argument"),
    [
        (datasets.most_additive, 1),
        (datasets.most_ishigami, 0),
        (datasets.g_function, [-1]),
        (datasets.power_product, [0.5]),
        (datasets.linear_product, []),
    ],
)
def test_bad_parameters_are_refused(make, argument):
    with pytest.raises(ValueError, match="must be"):
        make(argument)
