"""Weights, groups and missing values, in every given-data measure and in the wrappers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from sklearn import clone, config_context
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sensest as s
from sensest.core import ColumnMeasure, Resamples, ResamplingPlan, RowGroups, Score
from tests.measures import COLUMN_MEASURES, MEASURES, each, sweep, table

X, y = table(300)
WEIGHTS, GROUPS = np.random.default_rng(1).lognormal(sigma=0.5, size=300), np.arange(300) // 5
FOUR = [s.Delta(), s.KolmogorovSmirnov(), s.Kuiper(), s.CorrelationRatio()]
quietly = pytest.mark.filterwarnings("ignore::sensest.SensitivityWarning")


def scores(measure, X=X, y=y, **metadata):
    return clone(measure).fit(X, y, **metadata).importances_


@each(MEASURES)
def test_equal_weights_and_groups_of_one_change_nothing(measure):
    found = scores(measure, sample_weight=np.full(300, 0.3), groups=np.arange(300)[::-1])
    assert_array_equal(found, scores(measure))


@each(MEASURES, quick=1)
def test_the_scale_of_weights_the_order_of_rows_and_the_names_of_groups_do_not_matter(measure):
    expected, rows = scores(measure, sample_weight=WEIGHTS), np.argsort(y)
    assert_allclose(
        scores(measure, X[rows], y[rows], sample_weight=1e200 * WEIGHTS[rows]), expected, atol=1e-5
    )
    names = pd.Series(59 - GROUPS).astype(str)
    assert_array_equal(scores(measure, groups=names), scores(measure, groups=GROUPS))


@each(MEASURES)
def test_a_weight_of_zero_drops_a_row(measure):
    spoiled, weights = y.copy(), WEIGHTS.copy()
    spoiled[:50], weights[:50] = np.nan, 0
    expected = scores(measure, X[50:], y[50:], sample_weight=WEIGHTS[50:])
    assert_array_equal(scores(measure, X, spoiled, sample_weight=weights), expected)


@pytest.mark.parametrize(
    "kind", [s.KolmogorovSmirnov, s.Kuiper, s.CramerVonMises, s.CorrelationRatio, s.Wasserstein]
)
@pytest.mark.parametrize("output", [y, y.round(), y > 0], ids=["untied", "tied", "classes"])
@quietly
def test_plain_estimates_with_whole_weights_are_those_of_repeated_rows(kind, output):
    counts, levels = np.random.default_rng(0).integers(1, 5, 300), X[:, [1, 3]]
    repeated = scores(
        kind(bias_correction=False), levels.repeat(counts, axis=0), output.repeat(counts)
    )
    assert_allclose(
        scores(kind(bias_correction=False), levels, output, sample_weight=counts), repeated
    )


@each(MEASURES, quick=1)
def test_importance_weights_give_the_target_law(measure):
    def draw(scale):
        X = np.random.default_rng(0).normal(size=(6000, 3)) * [scale, 1, 1]
        return X, X[:, 0] + 2 * X[:, 1]

    (X, y), target = draw(2), scores(measure, *draw(1))
    weighted = scores(measure, X, y, sample_weight=np.exp(-3 / 8 * X[:, 0] ** 2))
    assert_allclose(weighted, target, atol=0.04, rtol=0.1)
    assert abs(weighted - target)[0] < abs(scores(measure, X, y) - target)[0] / 2


def both(measure, **options):
    test = s.PermutationTest(measure, n_permutations=39, correction=None, random_state=0)
    return s.Bootstrap(test, n_resamples=20, random_state=0, **options)


@each(FOUR, quick=1)
def test_weights_that_depend_on_an_inert_input_do_not_make_it_a_driver(measure):
    pvalues = []
    for seed in range(15):
        X = np.random.default_rng(seed).normal([0, 0.7, 0.7], size=(300, 3))
        test = s.PermutationTest(measure, n_permutations=19, random_state=seed)
        weights = np.exp(-0.7 * X[:, 1:].sum(axis=1))
        with s.core.collect_warnings():  # a heavy row may rightly be flagged
            pvalues += list(test.fit(X[:, 1:], X[:, 0], sample_weight=weights).pvalues_)
    assert np.mean(np.less_equal(pvalues, 0.1)) <= 0.27
    assert 0.35 < np.mean(pvalues) < 0.7


@each(FOUR, quick=1)
def test_replicated_points_keep_only_the_real_driver(measure):
    rng, groups = np.random.default_rng(0), np.arange(600) % 30
    X = rng.random((30, 9))[groups]
    y = 3 * X[:, 0] + 0.5 * X[:, 1] + 0.05 * rng.normal(size=600)
    result = both(measure).fit(X, y, groups=groups)
    assert result.estimator_.pvalues_[0] == 1 / 40
    assert np.median(result.estimator_.pvalues_[2:]) > 0.15
    assert result.importances_[0] > 0.4 > 3 * np.median(result.importances_[2:])
    assert np.mean(result.confidence_interval_.low[2:] <= 0) > 0.7


def subjects(rng):
    groups = np.arange(40).repeat(rng.integers(3, 25, 40))
    return rng.normal(size=(40, 61))[groups] + 0.5 * rng.normal(size=(len(groups), 61)), groups


def logged_runs(rng):
    groups = np.arange(40).repeat(rng.integers(3, 25, 40))
    return rng.integers(4, size=(40, 61))[groups] + np.eye(61)[0] * rng.random(
        (len(groups), 1)
    ), groups


def series(rng):
    return lfilter([1], [1, -0.95], rng.normal(size=(1200, 61)), axis=0), np.arange(1200) // 100


@sweep("layout", [subjects, logged_runs, series], quick=1)
@each([s.Delta(), s.Kuiper()], quick=1)
def test_dependent_rows_keep_the_nominal_rate_with_groups(measure, layout):
    table, groups = layout(np.random.default_rng(0))
    test = s.PermutationTest(measure, n_permutations=19, random_state=0)
    alone = test.fit(table[:, 1:], table[:, 0], groups=range(len(table))).pvalues_
    assert np.mean(alone <= 0.1) > 0.5
    pvalues = test.fit(table[:, 1:], table[:, 0], groups=groups).pvalues_
    assert np.mean(pvalues <= 0.1) < 0.25
    assert 0.35 < pvalues.mean() < 0.65


@each([*FOUR, s.HSIC()], quick=1)
def test_a_step_number_that_all_groups_share_can_matter(measure):
    rng, (groups, steps) = np.random.default_rng(0), np.divmod(np.arange(800), 20)
    y = steps + rng.normal(size=40)[groups] + rng.normal(size=800)
    result = both(measure).fit(steps[:, None], y, groups=groups)
    assert result.estimator_.pvalues_[0] <= 0.05
    assert result.confidence_interval_.low[0] > 0.4


def test_groups_are_resampled_whole():
    groups = RowGroups(np.array([7, 3, 7, 1, 3, 3, 9]))
    for replace in (False, True):
        for rows in Resamples(ResamplingPlan("row", 4, replace, groups=groups), np.arange(20)):
            copies = np.bincount(rows, minlength=7)
            assert copies[0] == copies[2]
            assert copies[1] == copies[4] == copies[5]
            assert copies[[0, 1, 3, 6]].sum() == (4 if replace else 2)


@quietly
@each([s.Kuiper(), s.LinearSensitivity(), make_pipeline(StandardScaler(), s.Kuiper())], quick=1)
def test_copies_of_rows_do_not_narrow_an_interval(measure):
    rows, bootstrap = np.arange(300).repeat(9), s.Bootstrap(measure, n_resamples=40, random_state=0)
    expected = bootstrap.fit(X, y).standard_error_[0]
    assert bootstrap.fit(X[rows], y[rows], groups=rows).standard_error_[0] == pytest.approx(
        expected, rel=0.3
    )


@each([s.Kuiper(), s.HSIC(), s.LinearSensitivity()], quick=1)
def test_a_pipeline_and_a_curve_get_the_metadata(measure):
    X = table(300)[0][:, :4]
    metadata = {"sample_weight": np.where(GROUPS < 3, 0, WEIGHTS), "groups": GROUPS}
    bare = both(measure).fit(X, y, **metadata)
    assert_allclose(bare.importances_, scores(measure, X, **metadata), atol=1e-9)
    piped = both(make_pipeline(StandardScaler(), measure)).fit(X, y, **metadata)
    assert_allclose(piped.confidence_interval_, bare.confidence_interval_, atol=1e-6)
    curve = s.convergence_curve(measure, X, y, sizes=[98, 285], n_resamples=3, **metadata)
    assert_array_equal(curve.sizes, [100, 285])
    assert_allclose(curve.importances[-1], bare.importances_, atol=1e-9)


@pytest.mark.parametrize("wrap", [lambda measure: measure, both], ids=["bare", "wrapped"])
def test_metadata_is_routed_only_on_request(wrap):
    with config_context(enable_metadata_routing=True):
        ridge = Ridge().set_fit_request(sample_weight=True)
        pipeline = make_pipeline(wrap(s.Kuiper()), ridge).fit(X, y, sample_weight=WEIGHTS)
        assert_array_equal(pipeline[0].importances_, scores(s.Kuiper()))
        request = {"sample_weight": True, "groups": True}
        expected = scores(s.Kuiper(), sample_weight=WEIGHTS, groups=GROUPS)
        for asking in (
            wrap(s.Kuiper()).set_fit_request(**request),
            wrap(s.Kuiper().set_fit_request(**request)),
        ):
            pipeline = clone(make_pipeline(asking, ridge)).fit(
                X, y, sample_weight=WEIGHTS, groups=GROUPS
            )
            assert_allclose(pipeline[0].importances_, expected, atol=1e-9)


class Unweighted(ColumnMeasure):
    def _prepare_output(self, y):
        return y.values

    def _score(self, column, output):
        return Score(abs(np.corrcoef(column.values, output)[0, 1]))


@pytest.mark.parametrize(
    ("estimator", "metadata", "message"),
    [
        (s.Delta(), {"sample_weight": WEIGHTS[1:]}, "one value for each of the 300 rows"),
        (s.Delta(), {"sample_weight": WEIGHTS - 0.5}, "negative, NaN or inf.*0 leaves a row out"),
        (s.Delta(), {"sample_weight": 0 * WEIGHTS}, "Every sample_weight is zero"),
        (s.Delta(), {"groups": [None, *GROUPS[1:]]}, "1 missing value.*a label of its own"),
        (s.Delta(), {"groups": 0 * GROUPS}, "one group.*stretches"),
        (s.Delta(), {"groups": pd.Series(GROUPS)[::-1]}, r"groups.loc\[X.index\]"),
        (Unweighted(), {"sample_weight": WEIGHTS}, "does not read sample_weight"),
        (s.Bootstrap(s.Morris(Ridge())), {"groups": GROUPS}, "chooses its own"),
    ],
)
def test_bad_metadata_is_refused(estimator, metadata, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(pd.DataFrame(X), y, **metadata)


@each(COLUMN_MEASURES, quick=1)
@pytest.mark.parametrize("text", [False, True])
def test_a_missing_value_is_kept_as_a_value_of_its_own(measure, text):
    rng = np.random.default_rng(0)
    values, gaps = rng.random((1500, 2)), rng.random((1500, 2)) < 0.3
    frame = pd.DataFrame(values)
    frame = (frame.round().astype(str) if text else frame).mask(gaps)
    y = 3 * gaps[:, 0] + rng.normal(size=1500)
    y[:10] = np.nan
    kept = both(clone(measure).set_params(nan_policy="keep")).fit(frame, y)
    flag = scores(measure, gaps[10:], y[10:])[0]
    # A kernel measure also counts the rest of the column against it.
    kernel = isinstance(measure, s.HSIC | s.DistanceCorrelation)
    assert kept.importances_[0] == pytest.approx(flag, rel=0.35 if kernel else 0.12)
    assert kept.importances_[1] < flag / 3
    assert kept.estimator_.pvalues_[0] <= 0.025
    assert_array_equal(pd.isna(kept.transform(frame))[:, 0], gaps[:, 0])


def test_weights_that_leave_a_few_rows_are_flagged():
    with pytest.warns(s.SensitivityWarning):
        fitted = s.Kuiper().fit(X, y, sample_weight=np.where(np.arange(300) < 3, 1e6, 1))
    assert [(f.code, f.action) for f in fitted.findings_] == [("uneven_weights", "widened")]


@pytest.mark.parametrize("label", [lambda g: divmod(g, 5), lambda g: g + 2**60 + 2**63 * (g > 20)])
def test_a_list_of_tuples_or_huge_integers_labels_groups(label):
    X, numbers = np.random.default_rng(0).random((400, 2)), np.arange(40).repeat(10)
    fits = (
        s.Kuiper().fit(X, X[:, 0], groups=groups).importances_
        for groups in (numbers, list(map(label, numbers.tolist())))
    )
    assert_array_equal(*fits)


def test_a_dict_of_groups_is_refused():
    X = np.random.default_rng(0).random((40, 2))
    with pytest.raises(TypeError, match="groups must be a sequence"):
        s.Kuiper().fit(X, X[:, 0], groups={row: row // 2 for row in range(40)})
