"""The partition measures against naive implementations and true values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sensest as s
from sensest import Bootstrap, datasets
from sensest.given_data import PartitionMeasure, Separation
from tests.measures import each, fit, importances

DEFAULTS = [s.Delta(), s.KolmogorovSmirnov(), s.Kuiper()]


def cdf_difference(part, y):
    return np.mean(part[:, None] <= y, axis=0) - np.mean(y[:, None] <= y, axis=0)


def naive_cramer_von_mises(part, y):
    overall = np.mean(y[:, None] >= y, axis=0)
    return np.sum((np.mean(part[:, None] >= y, axis=0) - overall) ** 2) / np.sum(
        overall * (1 - overall)
    )


def naive_wasserstein(part, y):
    return np.mean((np.sort(part).repeat(len(y)) - np.sort(y).repeat(len(part))) ** 2) / (
        2 * y.var()
    )


NAIVE = {
    s.KolmogorovSmirnov: lambda part, y: np.abs(cdf_difference(part, y)).max(),
    s.Kuiper: lambda part, y: np.ptp(cdf_difference(part, y)),
    s.CorrelationRatio: lambda part, y: (part.mean() - y.mean()) ** 2 / y.var(),
    s.CramerVonMises: naive_cramer_von_mises,
    s.Wasserstein: naive_wasserstein,
}


@pytest.mark.parametrize("kind", NAIVE)
@pytest.mark.parametrize("decimals", [0, 1, 12])
def test_plain_estimators_equal_their_definitions(kind, decimals):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.random(240), rng.poisson(1.0, 240)])
    y = np.round(X[:, 0] * X[:, 1] + rng.normal(size=240), decimals)
    fitted = kind(n_bins=8, bias_correction=False).fit(X, y)
    for j, labels in enumerate([X[:, 0].argsort().argsort() // 30, X[:, 1]]):
        parts = [y[labels == label] for label in np.unique(labels)]
        expected = [NAIVE[kind](part, y) for part in parts]
        assert_allclose(fitted.separations_[j], expected, atol=1e-10)
        assert_allclose(fitted.importances_[j], np.average(expected, weights=list(map(len, parts))))


def test_correlation_ratio_has_the_anova_correction():
    X, y = datasets.ishigami().sample(400, random_state=0)
    plain = s.CorrelationRatio(n_bins=10, bias_correction=False).fit(X, y).importances_
    assert_allclose(
        s.CorrelationRatio(n_bins=10).fit(X, y).importances_,
        np.maximum(1 - (1 - plain) * 399 / 390, 0),
    )


def test_equal_inputs_share_a_class():
    x = np.random.default_rng(0).gamma(0.5, 20, 3000).round()
    sizes = s.Kuiper().fit(x[:, None], x).class_sizes_[0]
    assert np.all(np.diff(np.sort(x))[sizes.cumsum()[:-1] - 1] > 0)
    assert sizes[0] == np.sum(x == 0)


@pytest.mark.parametrize(
    ("measure", "truth"), list(zip(DEFAULTS, ["delta", "ks", "kuiper"], strict=True)), ids=repr
)
def test_defaults_are_accurate(measure, truth):
    problems = [datasets.ishigami(), datasets.cauchy(), datasets.lognormal_product()]
    errors = [
        importances(measure, *problem.sample(8192, random_state=seed)) - problem.true_values[truth]
        for problem in problems
        for seed in range(2)
    ]
    assert np.sqrt(np.mean(np.concatenate(errors) ** 2)) < 0.011


@pytest.mark.parametrize("rho", [0.3, 0.5, 0.7])
def test_bivariate_normal(rho):
    problem = datasets.bivariate_normal(rho)
    X, y = problem.sample(16384, random_state=0)
    X[:, 1] = np.random.default_rng(1).random(len(y))
    measures = {
        "delta": s.Delta(),
        "ks": s.KolmogorovSmirnov(),
        "kuiper": s.Kuiper(),
        "first_order": s.CorrelationRatio(),
        "cramer_von_mises": s.CramerVonMises(),
        "wasserstein": s.Wasserstein(),
        "mutual_information": s.KullbackLeibler(symmetric=False),
        "distance_correlation": s.DistanceCorrelation(),
    }
    for truth, measure in measures.items():
        assert_allclose(
            importances(measure, X, y), [problem.true_values[truth][0], 0], atol=0.02, err_msg=truth
        )
    if rho <= 0.5:
        assert_allclose(
            importances(s.KullbackLeibler(), X, y),
            [problem.true_values["symmetric_kl"][0], 0],
            atol=0.03,
        )


@each(DEFAULTS)
def test_binary_output(measure):
    X = np.random.default_rng(0).random((40_000, 3))
    for y in (1.0 * (X[:, 0] > 0.5), np.where(X[:, 0] > 0.5, "high", "low")):
        assert_allclose(importances(measure, X, y), [0.5, 0, 0], atol=0.02)


@each([*DEFAULTS, s.Delta(method="kde"), s.Delta(method="cdf"), s.CramerVonMises()])
def test_zero_inflated_output(measure):
    X = np.random.default_rng(0).random((4000, 12))
    values = importances(measure, X, np.where(X[:, 0] < 0.6, 0, 10 ** (12 * X[:, 1] - 6)))
    assert values[2:].max() < values[:2].min() / 2
    assert values.max() <= 1


def test_delta_of_a_zero_inflated_output():
    X = np.random.default_rng(0).random((8192, 2))
    y = np.where(X[:, 0] < 0.6, 0, 10 ** (12 * X[:, 1] - 6))
    assert_allclose(importances(s.Delta(), X, y), [2 * 0.6 * 0.4, 0.4], atol=0.02)


@each(DEFAULTS)
def test_rare_flag(measure):
    rng = np.random.default_rng(0)
    flag = np.arange(4000) < 200
    y = rng.random(4000) + 5 * flag
    assert importances(measure, flag[:, None].astype(float), y)[0] == pytest.approx(
        0.095, abs=0.004
    )


@pytest.mark.parametrize(
    ("measure", "ceiling"),
    [
        (s.Delta(), 1),
        (s.Kuiper(), 1),
        (s.KolmogorovSmirnov(), 0.75),
        (s.CramerVonMises(), 1),
        (s.Wasserstein(), 1),
    ],
    ids=repr,
)
def test_an_input_that_determines_y(measure, ceiling):
    x = np.random.default_rng(0).random(8192)
    assert importances(measure, x[:, None], x)[0] == pytest.approx(ceiling, abs=0.03)


@each([*DEFAULTS, s.CorrelationRatio(), s.CramerVonMises(), s.KullbackLeibler(), s.Wasserstein()])
def test_many_rare_categories_count_only_when_they_matter(measure):
    rng = np.random.default_rng(0)
    codes = {rows: rng.permutation(2000) // rows for rows in (1, 2, 4, 10)}
    frame = pd.DataFrame({f"by {rows}": pd.Categorical(values) for rows, values in codes.items()})
    y = rng.normal(size=200)[codes[10]] + 0.5 * rng.normal(size=2000)
    with pytest.warns(s.SensitivityWarning):
        fitted = fit(measure, frame, y)
    assert ("rare_categories", ("by 1",)) in [(f.code, f.columns) for f in fitted.findings_]
    values = fitted.importances_
    assert values[:3].max() < 0.02
    assert values[3] > 0.25


@each([s.KolmogorovSmirnov(), s.Kuiper()])
def test_continuous_noise_does_not_outrank_a_weak_binary_driver(measure):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.integers(2, size=4000), rng.random((4000, 5))])
    y = 0.3 * X[:, 0] + rng.normal(size=4000)
    assert fit(measure, X, y).ranking_[0] == 1
    assert fit(measure, X, y, bias_correction=False).ranking_[0] > 1


@each([s.KolmogorovSmirnov(), s.Kuiper(), s.CorrelationRatio(), s.Wasserstein()])
def test_classes_of_y(measure):
    rng = np.random.default_rng(0)
    x = rng.integers(3, size=500)
    y = (x + rng.integers(2, size=500)) % 4
    table = pd.crosstab(x, y, normalize="index") - np.bincount(y) / 500
    by_class = table.abs().sum(axis=1) / 2
    if isinstance(measure, s.CorrelationRatio):
        by_class = (table**2).sum(axis=1) / np.eye(4)[y].var(axis=0).sum()
    if isinstance(measure, s.Wasserstein):  # the mass that moves goes a squared distance of 2
        by_class = 2 * by_class / (2 * np.eye(4)[y].var(axis=0).sum())
    value = importances(measure, x[:, None], y, target_type="categorical", bias_correction=False)
    assert_allclose(value, np.average(by_class, weights=np.bincount(x)))


def test_divergence_is_finite_when_supports_differ():
    x = np.random.default_rng(0).random((4000, 1))
    assert np.log(2) < importances(s.KullbackLeibler(), x, x[:, 0] > 0.5)[0] < 10
    assert importances(s.KullbackLeibler(symmetric=False), x, x[:, 0] > 0.5)[0] == pytest.approx(
        np.log(2), abs=0.04
    )


def normal_gain(mean, deviation):
    """E[max(Z, 0)] - max(E[Z], 0) for a normal Z."""
    z = -abs(mean) / deviation
    return deviation * (stats.norm.pdf(z) + z * stats.norm.cdf(z))


@pytest.mark.parametrize("mean", [0, 0.5, -0.5])
def test_value_of_information_closed_form(mean):
    X = stats.norm.ppf(stats.qmc.Sobol(3, rng=0).random(16384))
    gain = mean + X @ [2, 1, 0]
    fitted = s.ValueOfInformation().fit(X, gain)
    assert_allclose(
        fitted.importances_, [normal_gain(mean, 2), normal_gain(mean, 1), 0], rtol=0.03, atol=1e-3
    )
    assert fitted.evpi_ == pytest.approx(normal_gain(mean, np.sqrt(5)), rel=0.01)
    # What all decisions share, and a decision that is never best, are worth nothing.
    benefits = np.column_stack([gain, 0 * gain, gain - 1]) + 50 * X[:, 2:]
    several = s.ValueOfInformation().fit(X, benefits)
    assert_allclose(several.output_importances_, fitted.output_importances_, atol=1e-9)


def test_value_of_information_of_weak_inputs_is_right_on_average():
    rng, rho = np.random.default_rng(0), 0.18
    gain = stats.zscore(rng.normal(size=1000))
    X = rho * gain[:, None] + np.sqrt(1 - rho**2) * rng.normal(size=(1000, 400))
    found = s.ValueOfInformation().fit(X, gain).importances_
    assert found.mean() == pytest.approx(normal_gain(0, rho), rel=0.1)


def test_value_of_information_with_three_decisions():
    X = np.random.default_rng(0).normal(size=(16384, 2))
    benefits = np.column_stack([X[:, 0] + X[:, 1], X[:, 1] - X[:, 0], np.zeros(16384)])
    assert_allclose(
        s.ValueOfInformation().fit(X, benefits).importances_,
        [np.sqrt(2 / np.pi), normal_gain(0, 1)],
        rtol=0.05,
    )


def test_correlation_ratio_resolves_the_tails():
    x = np.random.default_rng(0).random(2000)
    for y in (x > 0.99, np.maximum(x - 0.98, 0), np.exp(stats.norm.ppf(x))):
        assert s.CorrelationRatio().fit(x[:, None], y).importances_[0] > 0.75


class SquaredShift(Separation):
    """In the units of y squared, and with nothing declared."""

    def __call__(self, bins):
        return (bins.means(self.y.values) - self.y.values.mean()) ** 2


class ExplainedVariance(PartitionMeasure):
    def _prepare_output(self, y):
        return SquaredShift(y)


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
def test_a_separation_alone_makes_a_measure(scale):
    X = np.random.default_rng(0).normal(size=(4000, 3))
    y = scale * (3 * X[:, 0] + X[:, 1])
    result = Bootstrap(ExplainedVariance(), n_resamples=30, random_state=0).fit(X, y)
    slopes = X.T @ (y - y.mean()) / len(y)  # squared, what each input explains in this sample
    assert_allclose(result.importances_ / scale**2, (slopes / scale) ** 2, rtol=0.05, atol=0.15)
    low, high = np.divide(result.confidence_interval_, scale**2)[:, 0]
    assert 7 < low < result.importances_[0] / scale**2 - 0.2 < high - 0.4 < 11
    with pytest.raises(ValueError, match="class labels"):
        ExplainedVariance().fit(X, y > 0)
