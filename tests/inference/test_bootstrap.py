import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import sensest as s
from sensest import Bootstrap, PermutationTest, datasets
from sensest.core import Resamples, ResamplingPlan
from tests.measures import (
    MEASURES,
    STRICT_ALPHA,
    each,
    expected_failures,
    first_is_quick,
    fit,
    table,
)

X, y = table()


class Foreign:
    """A measure that knows nothing of this package or of scikit-learn."""

    def fit(self, X, y):
        self.importances_ = np.abs(np.corrcoef(np.asarray(X)[:, :4].T, y)[-1, :-1])
        return self


@pytest.mark.filterwarnings("ignore::sensest.SensitivityWarning")
@parametrize_with_checks(
    [
        Bootstrap(s.Delta(), n_resamples=4),
        PermutationTest(s.Kuiper(), n_permutations=19, min_features=1),
    ],
    expected_failed_checks=expected_failures,
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore::sensest.SensitivityWarning")
@each(MEASURES)
@pytest.mark.parametrize("replace", first_is_quick([False, True]))
def test_a_replicate_is_a_fit_on_its_rows(measure, replace):
    holed, outputs = X.copy(), np.column_stack([y.round(1), X[:, 2]])
    holed[:20, 0] = outputs[-20:, 1] = np.nan
    fitted = fit(measure, holed, outputs, nan_policy="omit")
    resamples = Resamples(ResamplingPlan("row", len(y), replace), np.arange(2))
    replicates = fitted.replicate(holed, outputs, resamples).indices["importances"]
    with s.config_context(ignore="replicates"):  # rows that are drawn twice
        refits = [fit(fitted, holed[rows], outputs[rows]).output_importances_ for rows in resamples]
    assert_allclose(replicates, refits, atol=1e-7)


def test_half_samples_are_uniform():
    draws = np.array(list(Resamples(ResamplingPlan("row", 9, False), np.arange(3000))))
    assert draws.shape == (3000, 5)
    assert (np.diff(draws) > 0).all()
    assert_allclose(np.bincount(draws.ravel()) / 3000, 5 / 9, atol=0.03)


@each(first_is_quick(MEASURES))
def test_intervals_separate_drivers_from_dummies(measure):
    # Both of the table's own dummies may miss 0 by chance, which most of six will not.
    wide = np.column_stack([X, np.random.default_rng(100).normal(size=(len(y), 4))])
    result = Bootstrap(measure, n_resamples=20, random_state=0).fit(wide, y)
    low, high = result.confidence_interval_
    assert_array_equal(result.importances_, fit(measure, wide, y).importances_)
    assert np.all((low <= result.importances_) & (result.importances_ <= high))
    assert low[1] > 0
    assert np.mean(np.delete(low, [0, 1, 4]) <= 0) >= 0.5
    assert low[4] == high[4] == 0
    assert result.rank_interval_.low[0] == result.rank_interval_.high[0] == 1
    assert_array_equal(result.summary()["high"], high)


@pytest.mark.parametrize(
    ("measure", "truth"),
    [
        pytest.param(s.Delta(), "delta", marks=pytest.mark.slow),
        pytest.param(s.KolmogorovSmirnov(), "ks", marks=pytest.mark.slow),
        pytest.param(s.Kuiper(), "kuiper", marks=pytest.mark.slow),
        (s.CorrelationRatio(), "first_order"),
    ],
    ids=repr,
)
def test_intervals_cover(measure, truth):
    problem = datasets.ishigami()
    bootstrap = Bootstrap(measure, n_resamples=30, random_state=0)
    low, high = np.moveaxis(
        [
            bootstrap.fit(*problem.sample(2048, random_state=seed)).confidence_interval_
            for seed in range(12)
        ],
        1,
        0,
    )
    assert (
        np.mean((low <= problem.true_values[truth]) & (problem.true_values[truth] <= high)) >= 0.9
    )
    assert np.mean(high - low) < 0.12


def test_standard_error_is_that_of_the_whole_sample():
    X, y = datasets.bivariate_normal(0.5).sample(2000, random_state=0)
    result = Bootstrap(Foreign(), n_resamples=400, random_state=0).fit(X, y)
    assert_allclose(result.standard_error_, np.array([0.75, 0.25]) / np.sqrt(2000), rtol=0.15)


@pytest.mark.filterwarnings("ignore::sensest.SensitivityWarning")
@each(first_is_quick([s.LinearSensitivity(), s.Delta(method="kde")]))
def test_basic_bootstrap_is_equation_30(measure):
    X, y = datasets.ishigami().sample(512, random_state=0)
    result = Bootstrap(measure, method="basic", n_resamples=30, random_state=0).fit(X, y)
    reflected = 2 * result.importances_ - result.bootstrap_distribution_
    assert_allclose(result.bias_reduced_, reflected.mean(axis=0))
    assert_allclose(
        result.confidence_interval_, np.quantile(reflected, [0.025, 0.975], axis=0).clip(0, 1)
    )
    with pytest.warns(s.SensitivityWarning, match="repeated rows"):
        Bootstrap(s.Delta(), method="basic", n_resamples=2).fit(X, y)


def test_outputs_share_their_resamples_and_workers_do_not_matter():
    outputs = np.column_stack([y, 3 * X[:, 2]])
    result = Bootstrap(s.CorrelationRatio(), n_resamples=20, random_state=0, n_jobs=2).fit(
        X, outputs
    )
    assert result.output_bootstrap_distribution_.shape == (2, 20, 5)
    for j in range(2):
        alone = Bootstrap(s.CorrelationRatio(), n_resamples=20, random_state=0).fit(
            X, outputs[:, j]
        )
        assert_array_equal(result.output_bootstrap_distribution_[j], alone.bootstrap_distribution_)
        assert_allclose(result.summary(output=j)["low"], alone.confidence_interval_.low)


@pytest.mark.parametrize(
    "seed", [lambda: 0, lambda: np.random.RandomState(0), lambda: np.random.default_rng(0)]
)
def test_every_kind_of_seed_repeats(seed):
    first, second, other = (
        Bootstrap(s.Kuiper(), n_resamples=5, random_state=state).fit(X, y).standard_error_
        for state in (seed(), seed(), 1)
    )
    assert_array_equal(first, second)
    assert not np.array_equal(first, other)


def test_every_index_gets_an_interval():
    result = Bootstrap(s.PolynomialSobol(), n_resamples=20, random_state=0).fit(X, y)
    low, high = result.intervals_["total_order_"]
    assert np.all(
        (low[:2] < result.estimator_.total_order_[:2])
        & (result.estimator_.total_order_[:2] < high[:2])
    )
    assert result.intervals_["total_order"] is result.intervals_["total_order_"]
    assert result.output_intervals_["first_order_"].low.shape == (1, 5)


def test_pipelines_select_among_the_original_columns():
    frame = pd.DataFrame(X, columns=list("abcde"))
    bare = Bootstrap(s.Kuiper(), n_resamples=10, random_state=0).fit(frame, y)
    piped = Bootstrap(
        make_pipeline(StandardScaler(), s.Kuiper(max_features=2)), n_resamples=10, random_state=0
    ).fit(frame, y)
    assert_allclose(piped.confidence_interval_, bare.confidence_interval_)
    assert_array_equal(piped.transform(frame), X[:, :2])
    assert list(piped.summary()["feature"]) == list("abcde")


def test_derived_columns_keep_their_own_names():
    result = Bootstrap(
        make_pipeline(PCA(5), s.Kuiper(max_features=1)), n_resamples=5, random_state=0
    ).fit(X, y)
    assert result.summary()["feature"][0] == "pca0"
    assert_allclose(result.transform(X), result.estimator_.transform(X))
    assert result.get_feature_names_out()[0].startswith("pca")


def test_wrappers_nest():
    inside = Bootstrap(
        PermutationTest(s.Kuiper(), alpha=STRICT_ALPHA, random_state=1),
        n_resamples=10,
        random_state=0,
    ).fit(X, y)
    outside = PermutationTest(
        Bootstrap(s.Kuiper(), n_resamples=10, random_state=0), alpha=STRICT_ALPHA, random_state=1
    ).fit(X, y)
    for column in ("importance", "low", "high", "pvalue"):
        assert_array_equal(inside.summary()[column], outside.summary()[column])
    assert list(inside.get_support(True)) == list(outside.get_support(True)) == [0, 1]


def test_too_few_rows_give_the_widest_interval():
    holed = X.copy()
    holed[2:, 0] = np.nan
    with pytest.warns(s.SensitivityWarning):
        result = Bootstrap(s.Kuiper(nan_policy="omit"), n_resamples=40, random_state=0).fit(
            holed, y
        )
    # One finding is the measure's, and one is about the resamples.
    assert [(found.code, found.columns) for found in result.findings_] == [
        ("few_rows", ("x0",))
    ] * 2
    assert [end[0] for end in result.confidence_interval_] == [0, 1]


@pytest.mark.parametrize(
    "option",
    [
        {"n_resamples": 1},
        {"confidence_level": 95},
        {"method": "bca"},
        {"estimator": s.Delta},
        {"random_state": "a"},
    ],
)
def test_bad_option(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} must be"):
        Bootstrap(**{"estimator": s.Delta()} | option).fit(X, y)


def test_selection_frequency_under_a_test_follows_the_noise_floor_and_is_pickled():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(400, 6))
    output = inputs[:, :2] @ [1, 0.35] + rng.normal(size=400)
    test = PermutationTest(s.CorrelationRatio(), correction=None, random_state=0)
    result = Bootstrap(test, n_resamples=40, random_state=0).fit(inputs, output)
    frequencies = pickle.loads(pickle.dumps(result)).selection_frequency_
    assert frequencies[0] == 1
    assert 0.3 < frequencies[1] < 1
    assert_array_equal(frequencies > 0, result.get_support())


def test_selection_frequency_of_an_outside_selector_comes_from_its_refits():
    class LargestMean(Foreign):
        def fit(self, X, y):
            self.importances_ = X.mean(axis=0)
            return self

        def get_support(self):
            return self.importances_ == self.importances_.max()

    inputs = np.random.default_rng(0).normal(size=(100, 3))
    result = Bootstrap(LargestMean(), n_resamples=40, random_state=0)
    result.fit(inputs - inputs.mean(axis=0), inputs[:, 0])
    leaders = np.bincount(result.bootstrap_distribution_.argmax(axis=1)) / 40
    assert_allclose(result.selection_frequency_, leaders)
