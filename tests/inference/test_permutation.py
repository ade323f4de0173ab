import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.feature_selection import SelectFdr, SelectKBest
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sensest as s
from sensest import PermutationTest
from sensest.core.estimator._monte_carlo import permutation_pvalues
from sensest.inference import adjust_pvalues
from tests.measures import MEASURES, STRICT_ALPHA, each, first_is_quick, table

X, y = table()


@each(first_is_quick(MEASURES))
def test_drivers_are_kept(measure):
    test = PermutationTest(measure, alpha=STRICT_ALPHA, n_permutations=100, random_state=0).fit(
        X, y
    )
    assert list(test.get_support(indices=True)) == [0, 1]
    assert test.pvalues_[:2].max() < 1e-3
    assert test.pvalues_[4] == 1
    assert np.all(test.importances_[:2] > test.noise_floor_[:2])


@pytest.mark.filterwarnings("ignore::sensest.SensitivityWarning")
@each(
    first_is_quick(
        [
            s.CorrelationRatio(),
            s.Delta(),
            s.Kuiper(),
            s.HSIC(),
            s.DistanceCorrelation(),
            s.LinearSensitivity(kind="pearson"),
        ]
    )
)
def test_pvalues_are_calibrated(measure):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(300, 1000))
    test = PermutationTest(measure, random_state=0).fit(noise, rng.normal(size=300))
    assert 0.03 <= np.mean(test.pvalues_ < 0.05) <= 0.07
    assert 0.02 <= np.mean(test.importances_ > test.noise_floor_) <= 0.07
    assert test.pvalues_.min() > 1e-5


def test_pvalues_agree_with_the_analysis_of_variance():
    rng = np.random.default_rng(0)
    groups = np.arange(400) % 4
    for effect in (0.1, 0.3, 0.5):
        output = effect * (groups == 0) + rng.normal(size=400)
        expected = stats.f_oneway(*(output[groups == g] for g in range(4))).pvalue
        test = PermutationTest(s.CorrelationRatio(), n_permutations=4000, random_state=0)
        assert np.log(test.fit(groups[:, None], output).pvalues_[0]) == pytest.approx(
            np.log(expected), rel=0.2, abs=0.05
        )


@pytest.mark.parametrize("law", [stats.norm(), stats.chi2(1), stats.chi2(20), stats.gumbel_r()])
def test_fitted_tails_are_close_and_not_too_light(law):
    rng = np.random.default_rng(0)
    found = [
        permutation_pvalues(law.isf([1e-4]), law.rvs(1000, random_state=rng), True)[0][0]
        for _ in range(100)
    ]
    assert 0.8e-4 < np.median(found) < 5e-4


def test_ties_with_the_null_count_against_significance():
    draws = np.repeat([0.0, 1.0], [900, 100])
    assert_allclose(
        permutation_pvalues(np.array([1 + 1e-12, 2]), draws, True)[0], [0.1, 0.01], rtol=0.15
    )


def test_the_sample_counts_as_one_of_its_permutations():
    test = PermutationTest(s.Kuiper(), n_permutations=19, random_state=0).fit(X, y)
    assert test.pvalues_[0] == pytest.approx(1 / 20)


def test_outputs_are_combined_by_simes_rule():
    rng = np.random.default_rng(0)
    test = PermutationTest(s.Kuiper(), n_permutations=50, random_state=0)
    test.fit(rng.random((100, 40)), rng.random((100, 3)))
    # Simes' p-value is the smallest of Benjamini and Hochberg's adjusted ones.
    assert_allclose(test.pvalues_, stats.false_discovery_control(test.output_pvalues_).min(axis=0))


def test_corrections():
    pvalues = np.array([0.04, 0.01, 0.03, 0.5])
    assert_allclose(adjust_pvalues(pvalues, "holm"), [0.09, 0.04, 0.09, 0.5])
    assert_allclose(adjust_pvalues(pvalues, "fdr_bh"), [0.16 / 3, 0.04, 0.16 / 3, 0.5])
    assert_allclose(
        adjust_pvalues(pvalues, "fdr_by"),
        np.minimum(adjust_pvalues(pvalues, "fdr_bh") * 25 / 12, 1),
    )
    assert_array_equal(adjust_pvalues(pvalues, None), pvalues)


@pytest.mark.slow
def test_an_effect_on_spread_is_found_among_many_columns():
    rng = np.random.default_rng(0)
    wide = rng.random((1000, 2000))
    output = wide[:, 0] + (0.2 + wide[:, 1]) * rng.normal(size=1000)
    kept = (
        PermutationTest(s.Kuiper(), alpha=0.1, random_state=0).fit(wide, output).get_support(True)
    )
    assert list(kept[:2]) == [0, 1]
    assert len(kept) <= 4


def test_min_features_and_the_measures_own_limit():
    assert (
        PermutationTest(s.Kuiper(), alpha=STRICT_ALPHA, min_features=3, random_state=0)
        .fit(X, y)
        .get_support()
        .sum()
        == 3
    )
    assert list(
        PermutationTest(s.Kuiper(max_features=1), random_state=0).fit(X, y).get_support(True)
    ) == [0]


def test_several_outputs_and_workers():
    outputs = np.column_stack([y, X[:, 2]])
    one, two = (
        PermutationTest(s.Kuiper(), alpha=STRICT_ALPHA, n_jobs=n_jobs, random_state=0).fit(
            X, outputs
        )
        for n_jobs in (1, 2)
    )
    assert_array_equal(one.output_pvalues_, two.output_pvalues_)
    assert list(one.get_support(True)) == [0, 1, 2]
    assert one.summary(output=0)["pvalue"][2] > 0.01 > one.summary(output=1)["pvalue"][2]


def test_a_group_is_one_test():
    test = PermutationTest(
        s.HSIC(feature_groups={"g": [1, 2]}), correction="holm", n_permutations=19, random_state=0
    )
    test.fit(X[:100, 1:], y[:100])
    assert test.pvalues_[1] == test.pvalues_[2]
    assert test.adjusted_pvalues_[0] == pytest.approx(3 * test.pvalues_[0])


class Foreign:
    def fit(self, X, y):
        self.importances_ = np.abs((X - X.mean(axis=0)).T @ y)
        return self


def test_foreign_measures_and_pipelines():
    foreign, piped = (
        PermutationTest(estimator, alpha=STRICT_ALPHA, random_state=0).fit(X, y)
        for estimator in (Foreign(), make_pipeline(StandardScaler(), s.Kuiper()))
    )
    assert list(foreign.get_support(True)) == [0, 1]
    assert_array_equal(piped.transform(X), X[:, :2])
    with pytest.raises(ValueError, match="with the help of y"):
        PermutationTest(make_pipeline(s.Kuiper(max_features=2), s.Kuiper())).fit(X, y)


def test_model_based_measures_are_refused_before_any_run():
    def model(X):
        raise AssertionError("the model was run")

    with pytest.raises(ValueError, match=r"model-based.*Bootstrap"):
        PermutationTest(s.Sobol(model)).fit(X, y)


@pytest.mark.parametrize(
    ("model", "target"),
    [
        (Ridge(), y),
        pytest.param(LogisticRegression(), np.where(y > 0, "up", "down"), marks=pytest.mark.slow),
    ],
)
def test_screening_in_scikit_learn(model, target):
    pipeline = make_pipeline(PermutationTest(s.Delta(), n_permutations=100, random_state=0), model)
    search = GridSearchCV(pipeline, {"permutationtest__estimator__max_features": [1, 2]}, cv=2).fit(
        X, target
    )
    assert list(search.best_estimator_[0].get_support(True)) == [0, 1]
    score = pickle.loads(pickle.dumps(s.score_func(s.Kuiper())))
    for selector in (SelectFdr(score, alpha=STRICT_ALPHA), SelectKBest(score, k=2)):
        assert list(selector.fit(X, target).get_support(True)) == [0, 1]


@pytest.mark.filterwarnings("ignore::sensest.SensitivityWarning")
@each([s.CorrelationRatio(), s.LinearSensitivity(kind="pearson")])
def test_one_row_cannot_give_a_tiny_pvalue(measure):
    flag = np.arange(1000) == 3
    output = np.random.default_rng(0).random(1000) + 2 * flag
    for seed in range(4):
        assert (
            0.99e-3
            < PermutationTest(measure, random_state=seed).fit(flag[:, None], output).pvalues_[0]
            < 1e-2
        )
