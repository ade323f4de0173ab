"""Delta's three estimators."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sensest import CorrelationRatio, Delta, SensitivityWarning, datasets
from sensest.core import Partition, Variable
from sensest.given_data.partition._delta import ScheffeDelta
from sensest.given_data.partition._delta_papers import KernelDelta, KernelOptions
from tests.measures import sweep

KERNELS = {
    "gaussian": stats.norm.pdf,
    "epanechnikov": lambda u: 0.75 * np.maximum(1 - u**2 / 5, 0) / np.sqrt(5),
    "box": stats.uniform(-np.sqrt(3), 2 * np.sqrt(3)).pdf,
}


def classes_of(x, y, n_classes):
    return np.split(y[np.argsort(x)], n_classes)


def paper_bandwidth(values):
    return min(values.std(ddof=1), stats.iqr(values) / 1.349) * (3 * len(values) / 4) ** -0.2


def naive_kde(parts, y, kernel, bandwidth, nodes):
    """Eq. 23-25: each class's separation, and its largest distance between the smoothed CDFs."""

    def density(values):
        h = {"class": paper_bandwidth(values), "common": paper_bandwidth(y)}.get(
            bandwidth, bandwidth
        )
        return KERNELS[kernel]((nodes[:, None] - values) / h).mean(axis=1) / h

    gaps = np.array([density(y) - density(part) for part in parts])
    integrals = np.cumsum((gaps[:, 1:] + gaps[:, :-1]) / 2 * np.diff(nodes), axis=1)
    return np.trapezoid(np.abs(gaps), nodes) / 2, np.abs(integrals).max(axis=1)


@sweep("kernel", KERNELS, quick=1)
@sweep("bandwidth", ["class", "common", 0.7], quick=1)
def test_kernel_estimator_equals_the_naive_one(kernel, bandwidth):
    X, y = datasets.ishigami().sample(400, random_state=0)
    options = {"kernel": kernel, "bandwidth": bandwidth, "output_scale": "raw"}
    fitted = Delta(method="kde", n_bins=4, **options).fit(X[:, :1], y)
    parts = classes_of(X[:, 0], y, 4)
    converged = naive_kde(parts, y, kernel, bandwidth, np.linspace(-20, 30, 6000))[0]
    assert_allclose(fitted.separations_[0], converged, atol=3e-3)
    # On the same nodes, the two agree to rounding.
    widths = [
        {"class": paper_bandwidth(v), "common": paper_bandwidth(y)}.get(bandwidth, bandwidth)
        for v in [*parts, y]
    ]
    estimator = KernelDelta(Variable(y), KernelOptions(kernel, bandwidth, False, None, "cdf"))
    nodes = estimator._nodes([width / y.std() for width in widths])[0] * y.std() + y.mean()
    assert_allclose(
        fitted.separations_[0], naive_kde(parts, y, kernel, bandwidth, nodes)[0], atol=1e-10
    )


@sweep("ks_test", ["cdf", "separation"], quick=1)
def test_filter_equals_the_naive_one(ks_test):
    X, y = datasets.ishigami().sample(800, random_state=0)
    options = {"method": "kde", "n_bins": 8, "output_scale": "raw", "ks_test": ks_test}
    fitted = Delta(ks_level=0.8, **options).fit(X, y)
    for j, x in enumerate(X.T):
        separations, gaps = naive_kde(
            classes_of(x, y, 8), y, "gaussian", "class", np.linspace(-20, 30, 1000)
        )
        levels = stats.kstwobign.cdf(
            (gaps if ks_test == "cdf" else separations) / np.sqrt(1 / 800 + 1 / 100)
        )
        assert_allclose(fitted.separations_[j], separations * (levels > 0.8), atol=1e-3)
        assert fitted.acceptance_level_[j] == pytest.approx(levels.max(), abs=5e-3)
    level = fitted.acceptance_level_[3]
    assert Delta(ks_level=level + 1e-6, **options).fit(X, y).importances_[3] == 0
    assert Delta(ks_level=level - 1e-6, **options).fit(X, y).importances_[3] > 0


@pytest.mark.parametrize("decimals", [0, 12])
def test_the_empirical_filter_is_the_two_sample_test(decimals):
    X, y = datasets.ishigami().sample(800, random_state=0)
    y, options = y.round(decimals), {"method": "kde", "n_bins": 8}
    plain = Delta(**options).fit(X, y)
    fitted = Delta(ks_level=0.8, ks_test="empirical", **options).fit(X, y)
    for j, x in enumerate(X.T):
        gaps = [stats.ks_2samp(part, y, method="asymp").statistic for part in classes_of(x, y, 8)]
        levels = stats.kstwobign.cdf(np.divide(gaps, np.sqrt(1 / 800 + 1 / 100)))
        assert_allclose(fitted.separations_[j], plain.separations_[j] * (levels > 0.8))
        assert fitted.acceptance_level_[j] == pytest.approx(levels.max())


@pytest.mark.slow
def test_kernel_estimator_reproduces_the_2013_paper():
    problem = datasets.ishigami()
    X = np.pi * (2 * stats.qmc.Sobol(4, scramble=False).random(8192) - 1)
    y = problem.function(X)
    options = {"method": "kde", "n_bins": 32, "output_scale": "raw"}
    assert_allclose(
        Delta(**options).fit(X, y).importances_, [0.208, 0.391, 0.156, 0.060], atol=0.015
    )
    for ks_test in ("cdf", "separation"):
        for ks_level in (0.95, "dummy"):
            filtered = Delta(ks_level=ks_level, ks_test=ks_test, **options).fit(X, y).importances_
            assert filtered[3] == 0
            assert filtered[:3].min() > 0.05


@pytest.mark.parametrize("decimals", [0, 12])
def test_moving_average_equals_the_naive_one(decimals):
    X, y = datasets.ishigami().sample(300, random_state=0)
    y = y.round(decimals)
    grid = np.sort(y)
    expected = []
    for part in classes_of(X[:, 1], y, 4):
        gap = np.mean(part[:, None] <= grid, axis=0) - np.mean(y[:, None] <= grid, axis=0)
        smooth = np.array([gap[max(j - 12, 0) : j + 13].sum() / 25 for j in range(300)]).round(12)
        runs = np.split(smooth, np.flatnonzero(np.diff(np.sign(smooth))) + 1)
        expected.append(sum(np.abs(run).max() for run in runs))
    assert_allclose(Delta(method="cdf", n_bins=4).fit(X, y).separations_[1], expected, atol=1e-10)


def test_letter_b():
    problem = datasets.letter_b()
    # Smoothing rounds the letter's edges, which costs 0.02 on 8192 rows and half of that here.
    X, y = problem.sample(2**17, random_state=0)
    forward, backward = Delta().fit(X[:, :1], y), Delta().fit(y[:, None], X[:, 0])
    assert forward.importances_ == pytest.approx(backward.importances_, abs=1e-5)
    assert forward.importances_[0] == pytest.approx(problem.true_values["delta"][0], abs=0.02)
    assert CorrelationRatio().fit(X, y).importances_[0] < 0.005


def test_a_small_sample_makes_up_for_what_smoothing_loses():
    problem = datasets.ishigami()
    samples = (problem.sample(1024, random_state=seed) for seed in range(150))
    found = [Delta().fit(X[:, :1], y).importances_[0] for X, y in samples]
    assert np.mean(found) == pytest.approx(problem.true_values["delta"][0], abs=0.014)


def test_most_inputs_with_no_effect_score_zero():
    rng = np.random.default_rng(0)
    found = Delta().fit(rng.random((1000, 300)), rng.random(1000)).importances_
    assert np.median(found) == 0
    assert found.mean() < 0.015


def test_a_fixed_partition_has_its_known_limit():
    X, y = datasets.ishigami().sample(65536, random_state=0)
    assert_allclose(Delta(n_bins=8).fit(X, y).importances_, [0.2308, 0.3285, 0.1916, 0], atol=0.01)


def test_raw_kernel_estimate_refuses_what_it_cannot_resolve():
    X, y = datasets.lognormal_product().sample(1000, random_state=0)
    with pytest.warns(SensitivityWarning), pytest.raises(ValueError, match='output_scale="rank"'):
        Delta(method="kde", output_scale="raw").fit(X, y)


def test_the_filter_needs_the_kernel_estimator():
    with pytest.raises(ValueError, match='method="kde"'):
        Delta(ks_level=0.95).fit(*datasets.ishigami().sample(50, random_state=0))


@pytest.mark.parametrize("sizes", [[490, 310, 145, 55], [510, 290, 157, 43], [500, 500]])
def test_the_low_estimate_is_unbiased_on_noise_at_every_bandwidth(sizes):
    rng, estimator = np.random.default_rng(0), ScheffeDelta(Variable(np.arange(1000.0)))
    shuffles = (Partition(rng.permutation(1000), np.cumsum([0, *sizes]), False) for _ in range(300))
    lows = [estimator._sums(classes).low for classes in shuffles]
    assert_allclose(np.mean(lows, axis=0), 0, atol=0.006)
