"""The partition measures on strong effects, quasi-random rows and feature groups."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.stats import qmc

import sensest as s
from tests.measures import each, finding_codes, fit, importances, sweep

# For y = slope * a + b with uniform inputs.
TRUTHS = {
    3: {"Delta": (19 / 27, 1 / 9), "Kuiper": (19 / 27, 1 / 9), "KolmogorovSmirnov": (0.583, 0.097)},
    10: {"Delta": (0.903, 1 / 30), "Kuiper": (0.903, 1 / 30), "KolmogorovSmirnov": (0.7, 0.029)},
}
FOUR = [s.Delta(), s.KolmogorovSmirnov(), s.Kuiper(), s.CorrelationRatio()]
PARTITIONS = [
    *FOUR,
    s.CramerVonMises(),
    s.Wasserstein(),
    s.KullbackLeibler(),
    s.ValueOfInformation(),
]


def truth_of(measure, slope):
    shares = np.array([slope**2, 1]) / (slope**2 + 1)
    return np.array([*TRUTHS[slope].get(type(measure).__name__, shares), 0])


@each(FOUR)
@sweep("slope", TRUTHS, quick=1)
def test_a_strong_effect_is_not_blurred_away(measure, slope):
    truth, errors, covered = truth_of(measure, slope)[0], [], []
    for seed in range(10):
        X = np.random.default_rng(seed).random((2048, 2))
        result = s.Bootstrap(measure, n_resamples=12, random_state=0).fit(X[:, :1], X @ [slope, 1])
        low, high = result.confidence_interval_
        errors.append(result.importances_[0] - truth)
        covered.append(low[0] <= truth <= high[0] and high[0] - low[0] < 0.12)
    assert abs(np.mean(errors)) < 0.014
    assert sum(covered) >= 8


def test_a_step_inside_a_bin_is_resolved():
    x = np.random.default_rng(0).random(4096)
    assert s.CorrelationRatio().fit(x[:, None], 1.0 * (x > 0.4869)).importances_[0] > 0.995


@pytest.mark.parametrize("levels", [2, 5])
def test_levels_have_no_blur_to_correct(levels):
    x = np.random.default_rng(0).permutation(np.arange(2000) % levels)
    for y in (x, x + np.random.default_rng(1).random(2000)):
        assert_allclose(s.Delta().fit(x[:, None], y).importances_, 1 - 1 / levels, atol=0.015)


@each(FOUR, quick=1)
@sweep("engine", [qmc.Sobol, qmc.Halton], quick=1)
def test_quasi_random_rows_keep_a_weak_effect(measure, engine):
    samples = [engine(3, rng=seed).random(2048) for seed in range(6)]
    found = [importances(measure, X, X @ [3, 1, 0]) for X in samples]
    assert_allclose(np.mean(found, axis=0), truth_of(measure, 3), atol=0.015)
    X = np.random.default_rng(0).permutation(samples[0])
    test = s.PermutationTest(measure, alpha=0.001, random_state=0)
    result = s.Bootstrap(test, n_resamples=20, random_state=0).fit(X, X @ [3, 1, 0])
    assert_allclose(result.importances_, found[0], atol=1e-6)
    assert_array_equal(result.get_support(), [True, True, False])
    assert (
        result.confidence_interval_.low[1]
        < truth_of(measure, 3)[1]
        < result.confidence_interval_.high[1]
    )


@each(FOUR)
def test_a_noisy_model_keeps_its_floor_on_quasi_random_rows(measure):
    X = qmc.Sobol(12, rng=0).random(1024)
    noise = np.random.default_rng(0).normal(size=1024)
    assert importances(measure, X, noise).mean() < 0.03


def test_a_column_that_shares_a_pattern_with_a_driver_is_not_a_discovery():
    X = qmc.Sobol(4, rng=0).random(1024)
    # The last column's first digit is that of the driver's first two, added up.
    digits = (X[:, 0] // 0.5 + X[:, 0] // 0.25) % 2
    X[:, 3] = (digits + X[:, 3]) / 2
    with pytest.warns(s.SensitivityWarning):
        test = s.PermutationTest(s.Kuiper(), random_state=0).fit(X, X @ [3, 1, 0, 0])
    assert [(found.code, found.columns) for found in test.findings_] == [("aliasing", ("x3",))]
    assert_array_equal(test.get_support(), [True, True, False, False])


@sweep("columns", [[0, 1], [0, 1, 2, 3]], quick=1)
@sweep("mean", [0, 1], quick=1)
def test_value_of_information_of_a_set(columns, mean):
    slopes = np.array([3, 2, 1.5, 1, 2])
    deviation = np.linalg.norm(slopes[columns])
    z = mean / deviation
    truth = deviation * (stats.norm.pdf(z) - z * stats.norm.sf(z))
    measure, found = s.ValueOfInformation(feature_groups={"set": columns}), []
    for seed in range(6):
        X = np.random.default_rng(seed).normal(size=(10_000, 5))
        found.append(measure.fit(X, mean + X @ slopes).group_importances_[0])
    assert np.mean(found) == pytest.approx(truth, rel=0.05)


def test_a_set_among_three_decisions_and_the_interval_of_evpi():
    X = np.random.default_rng(0).normal(size=(6000, 4))
    measure = s.ValueOfInformation(feature_groups={"all": [0, 1, 2]})
    result = s.Bootstrap(measure, n_resamples=20, confidence_level=0.999, random_state=0)
    low, high = result.fit(X, X[:, :3]).intervals_["evpi_"]
    largest_of_three = 1.5 / np.sqrt(np.pi)
    assert low < largest_of_three < high < low + 0.15
    assert_allclose(result.importances_, [result.estimator_.evpi_] * 3 + [0], atol=0.02)


@pytest.mark.parametrize(
    ("measure", "name"),
    list(zip(FOUR, ["delta", "ks", "kuiper", "first_order"], strict=True)),
    ids=repr,
)
def test_four_normals_count_as_their_sum(measure, name):
    X = np.random.default_rng(0).normal(size=(8000, 9))
    y = 0.8 * X[:, :4].sum(axis=1) / 2 + 0.6 * X[:, 8]
    groups = {"drivers": [0, 1, 2, 3], "inert": [4, 5, 6, 7]}
    found = fit(measure, X, y, feature_groups=groups).group_importances_
    truth = s.datasets.bivariate_normal(0.8).true_values[name]
    assert_allclose(found, [truth[0], 0, truth[1]], atol=0.035)


@each(PARTITIONS, quick=1)
@pytest.mark.parametrize("discrete", [False, True])
def test_a_pair_that_acts_only_together_is_found(measure, discrete):
    X = np.random.default_rng(0).uniform(-1, 1, size=(600, 4))
    X, groups = np.sign(X) if discrete else X, {"pair": [0, 1], "inert": [2, 3]}
    y = X[:, 0] * X[:, 1] + 0.05 * np.random.default_rng(1).normal(size=600)
    paired = fit(measure, X, y, feature_groups=groups)
    assert paired.group_importances_[0] > 2 * importances(measure, X, y).max()
    assert len(paired.separations_) == 4
    pvalues = s.PermutationTest(paired, n_permutations=19, random_state=0).fit(X, y).pvalues_
    assert pvalues[0] == pvalues[1] == 0.05


def test_a_group_of_five_is_refused():
    X = np.random.default_rng(0).random((50, 5))
    with pytest.raises(ValueError, match=r"up to 4 columns.*HSIC"):
        s.Delta(feature_groups={"all": range(5)}).fit(X, X[:, 0])


@pytest.mark.parametrize("n", [2, 3, 4])
def test_too_few_rows_are_refused(n):
    X = np.random.default_rng(0).random((n, 2))
    with pytest.raises(ValueError, match="at least 5 rows"):
        s.Delta().fit(X, X[:, 0])


@each(PARTITIONS)
@pytest.mark.parametrize("n_bins", [200, 10**9])
def test_a_bin_for_each_row_is_refused(measure, n_bins):
    X = np.random.default_rng(0).random((200, 2))
    y = X[:, 0] - 0.5
    try:
        found = importances(measure, X, y, n_bins=n_bins)
    except ValueError as error:
        assert "at most half the rows" in str(error)  # noqa: PT017
    else:
        assert found[0] > 2 * found[1] >= 0
    assert importances(measure, X.round(1), y, n_bins=n_bins)[0] > 0.05


@each(FOUR)
@pytest.mark.parametrize("kind", ["mostly 0", "counts", "gaps"])
def test_rows_that_tie_on_all_members_do_not_give_a_set_an_effect(measure, kind):
    rng = np.random.default_rng(0)
    U, y = rng.random((2000, 4)), rng.normal(size=2000)
    X = {
        "mostly 0": np.maximum(U - 0.9, 0),
        "counts": stats.poisson.ppf(U, 1),
        "gaps": np.where(U < 0.9, np.nan, U),
    }[kind]
    options = {"feature_groups": {"set": [0, 1, 2]}, "nan_policy": "keep"}
    assert type(measure)(**options).fit(X, y).importances_[0] < 0.06


def test_an_inert_member_does_not_order_a_flag_s_rows_by_y():
    measure = s.CorrelationRatio(feature_groups={"set": [0, 1]})
    for rng in map(np.random.default_rng, range(30)):
        X = np.column_stack([rng.random(1000) < 0.5, rng.random(1000)])
        y = X[:, 0] + 0.5 * rng.normal(size=1000)
        assert_allclose(measure.fit(X, y).importances_[0], 0.5, atol=0.07)


@each(FOUR, quick=1)
def test_a_set_of_sobol_columns_does_not_give_away_another(measure):
    X = qmc.Sobol(6, rng=np.random.default_rng(0)).random(1024)
    grouped = type(measure)(feature_groups={"inert": [1, 2, 3], "real": [4, 5]})
    y = X[:, 0] + 0.3 * X[:, 4] + 0.3 * X[:, 5]
    assert grouped.fit(X, y).importances_[1] < 0.07
    with warnings.catch_warnings(action="ignore", category=s.SensitivityWarning):
        pvalues = s.PermutationTest(grouped, n_permutations=39, random_state=0).fit(X, y).pvalues_
    assert_array_equal(pvalues <= 0.05, [True, False, False, False, True, True])


@each(FOUR, quick=1)
@pytest.mark.parametrize("groups", [np.arange(2000).clip(min=1800), np.arange(2000) // 1000])
def test_large_groups_of_independent_rows_leave_the_estimate(measure, groups):
    rng = np.random.default_rng(0)
    X = rng.random((2000, 2))
    y = X[:, 0] + 0.5 * X[:, 1] + rng.normal(0, 0.1, 2000)
    plain = type(measure)().fit(X, y).importances_
    assert_allclose(type(measure)().fit(X, y, groups=groups).importances_, plain, atol=0.025)
    with pytest.warns(s.SensitivityWarning) as caught:
        s.Bootstrap(measure, n_resamples=4, random_state=0).fit(X, y, groups=groups)
    assert "few_groups" in finding_codes(caught)


def test_a_column_that_shares_a_pattern_with_two_drivers_is_not_a_discovery():
    X = qmc.Sobol(3, rng=0).random(2048)
    X[:, 2] = ((X[:, 0] // 0.25 + X[:, 1] // 0.5) % 2 + X[:, 2]) / 2
    with pytest.warns(s.SensitivityWarning):
        test = s.PermutationTest(s.Kuiper(), random_state=0).fit(X, X @ [3, 1, 0])
    assert [(found.code, found.columns) for found in test.findings_] == [("aliasing", ("x2",))]
    assert_array_equal(test.get_support(), [True, True, False])


@each([s.Delta(), s.Kuiper()], quick=1)
def test_an_oversampled_event_allows_for_heavy_rows_that_were_not_drawn(measure):
    limit, slope, covered = 2.5, 0.8, []
    x = stats.norm.ppf((np.arange(10**5) + 0.5) / 10**5)
    truth = np.abs(stats.norm.sf((limit - slope * x) / 0.6) - stats.norm.sf(limit)).mean()
    for rng in map(np.random.default_rng, range(8)):
        X = rng.normal(limit * np.array([slope, 0.6]), size=(3000, 2))
        g = X @ [slope, 0.6]
        X, g = X[g > -0.5], g[g > -0.5]  # One such sample in fifty lacks these rows by chance.
        result = s.Bootstrap(measure, n_resamples=20, random_state=0)
        low, high = result.fit(X[:, :1], g > limit, np.exp(-limit * g)).confidence_interval_
        covered.append(low[0] <= truth <= high[0])
    assert np.mean(covered) >= 0.5
