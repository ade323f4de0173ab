"""Codes for failed runs, numbers as text and numbered classes are read for what they are."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import uniform
from sklearn import clone
from sklearn.datasets import load_digits, load_wine
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sensest as s
from sensest.core import RefusalError, collect_warnings
from tests.measures import first_is_quick

WRAPPERS = [
    clone,
    partial(s.Bootstrap, n_resamples=4, random_state=0),
    partial(s.PermutationTest, n_permutations=30, random_state=0),
]


def runs(n_rows=600):
    X = np.random.default_rng(0).random((n_rows, 3))
    return X, 2 * X[:, 0] + X[:, 1]


def fit(measure, X, y):
    with collect_warnings():
        return clone(measure).fit(X, y)


def assert_same_results(first, second):
    first, second = first.summary(), second.summary()
    for name in list(first)[1:]:
        assert_array_equal(first[name], second[name])


@pytest.mark.parametrize("wrap", WRAPPERS)
@pytest.mark.parametrize("code", [-9999, 999, -1, 1e30, -999.25])
@pytest.mark.parametrize("in_input", [False, True])
def test_a_code_is_read_as_nan(wrap, code, in_input):
    def with_value(value):
        X, y = runs()
        (X[:, 0] if in_input else y)[X[:, 2] > 0.96] = value
        return X, y

    with pytest.raises(RefusalError, match='nan_policy="omit"'):
        wrap(s.CorrelationRatio()).fit(*with_value(code))
    measure = wrap(s.CorrelationRatio(nan_policy="omit"))
    coded = fit(measure, *with_value(code))
    assert_same_results(coded, fit(measure, *with_value(np.nan)))
    (finding,) = coded.findings_
    assert (finding.code, finding.action) == ("failure_code", "corrected")
    assert (finding.columns, finding.outputs) == ((("x0",), ()) if in_input else ((), ("y0",)))
    assert f"{np.sum(runs()[0][:, 2] > 0.96)} of 600 rows" in coded.notes_[0]


def test_several_codes_are_all_found_and_the_data_stay_as_given():
    X, y = runs()
    y[40:50], y[50:60] = -9998, -888
    y[:10], y[10:20], X[20:30, 1], X[30:40, 1] = -9999, 1e20, -999, -9999
    given = X.copy(), y.copy()
    measure = fit(s.CorrelationRatio(nan_policy="omit"), X, y)
    assert_allclose(measure.importances_, [0.8, 0.2, 0], atol=0.06)
    assert_array_equal(X, given[0])
    assert_array_equal(y, given[1])


@pytest.mark.parametrize("mass", [0, 5, -50, 1000])
def test_a_point_mass_is_no_code(mass):
    X, y = runs()
    assert not s.Kuiper().fit(X, np.where(X[:, 2] > 0.9, mass, y)).findings_


def test_a_code_among_the_outputs_is_told_from_a_price():
    X, y = runs(200)
    for values, expected in [(2000 * y, ["failure_code"]), (np.round(20_000 * y) + 500, [])]:
        measure = fit(s.Kuiper(nan_policy="omit"), X, np.where(X[:, 2] > 0.95, 9999, values * 3))
        assert [finding.code for finding in measure.findings_] == expected


def test_an_ignored_code_is_a_value_in_worker_threads_too():
    X, y = runs()
    y[X[:, 2] > 0.9] = -9999
    pipeline = make_pipeline(StandardScaler(), s.CorrelationRatio())
    with s.config_context(ignore=["failure_code"]):
        result = s.Bootstrap(pipeline, n_resamples=4, n_jobs=2).fit(X, y)
    assert result.bootstrap_distribution_[:, 2].min() > 0.8
    with pytest.raises(RefusalError):
        pipeline.fit(X, y)


def test_an_unknown_code_cannot_be_ignored():
    with (
        pytest.raises(ValueError, match=r"'failure'.*failure_code"),
        s.config_context(ignore="failure"),
    ):
        pass


def test_a_warning_and_a_refusal_keep_their_finding_in_a_pickle():
    finding = s.Finding("series", "text")
    for kind in (s.SensitivityWarning, RefusalError):
        assert pickle.loads(pickle.dumps(kind("text", finding))).finding == finding


def middle_apart():
    rng = np.random.default_rng(0)
    y, X = rng.integers(3, size=300), rng.normal(size=(300, 3))
    return X + np.column_stack([10 * (y == 1), 0.3 * y, 0 * y]), y


def in_a_pipeline(measure):
    return s.Bootstrap(make_pipeline(StandardScaler(), measure), n_resamples=4, random_state=0)


@pytest.mark.parametrize("wrap", [*WRAPPERS, in_a_pipeline])
@pytest.mark.parametrize("load", [middle_apart, partial(load_wine, return_X_y=True)])
def test_numbered_classes_are_classes(wrap, load):
    X, y = load()
    guessed = wrap(s.CorrelationRatio()).fit(X, y)
    assert guessed.target_type_ == "categorical"
    assert [finding.code for finding in guessed.findings_] == ["class_labels"]
    assert_same_results(guessed, wrap(s.CorrelationRatio(target_type="categorical")).fit(X, y))
    assert wrap(s.CorrelationRatio(target_type="numeric")).fit(X, y).target_type_ == "numeric"


def test_each_output_has_its_own_type():
    X, y = load_digits(return_X_y=True)
    measure = fit(s.Kuiper(), X, np.column_stack([y, X[:, 20]]))
    assert measure.target_type_ == "mixed"
    assert measure.output_target_type_.tolist() == ["categorical", "numeric"]


def test_counts_and_rounded_amounts_stay_numbers():
    X, y = runs(3000)
    rng = np.random.default_rng(1)
    spread = np.round(3 + 6 * (X[:, 0] - 0.5) * X[:, 1])
    steps = 2 * (X[:, 0] > 0.5) + (X[:, 1] > 0.5)
    for amounts in (
        steps,
        rng.poisson(y),
        rng.poisson(5 * y),
        y.round(),
        rng.binomial(2, y / 3),
        spread,
    ):
        assert s.Kuiper().fit(X, amounts).target_type_ == "numeric"
    for n_levels, weights in ((2, [3, 2, 1]), (4, [2, 1, 0])):
        items = rng.integers(n_levels, size=(600, 3))
        assert s.Kuiper().fit(items, items @ weights).target_type_ == "numeric"


@pytest.mark.parametrize("wrap", WRAPPERS)
def test_numbers_as_text_are_numbers(wrap):
    X, y = runs()
    X = pd.DataFrame({"a": X[:, 0], "b": (1000 * X[:, 1]).astype(int), "c": X[:, 2].round(1)})
    measure = wrap(s.CorrelationRatio())
    from_text = clone(measure).fit(X.astype(str), pd.Series(y).astype(str))
    assert_same_results(from_text, measure.fit(X, y))
    assert [f.columns for f in from_text.findings_] == [("a",), ("b",), ("c",), ()]


def test_codes_and_declared_labels_stay_text():
    X, y = runs()
    numbers = (100 * X[:, 0]).astype(int)
    frame = pd.DataFrame({"zip": [f"{n:05}" for n in numbers], "site": (numbers // 4).astype(str)})
    frame["version"] = pd.Categorical(X[:, 1].round(1).astype(str))
    frame["declared"] = X[:, 2].round(1).astype(str)
    measure = fit(
        s.Kuiper(categorical_features=["declared"]), frame, y.round().astype(int).astype(str)
    )
    assert "text_numbers" not in [finding.code for finding in measure.findings_]
    assert measure.target_type_ == "categorical"


@pytest.mark.parametrize(
    "versions", first_is_quick([["1.10", "1.1", "2.50"], ["1.10", "1.2", "2.50"]])
)
def test_labels_that_spell_numbers_match_their_given_categories(versions):
    X = runs()[0]
    number = (3 * X[:, 0]).astype(int)
    frame = pd.DataFrame({"version": np.take(versions, number), "b": X[:, 1]})
    inputs = {"version": s.Categorical(versions), "b": uniform()}
    sobol = s.Sobol(distributions=inputs, random_state=0).fit(frame, (number == 1) + X[:, 1])
    assert_allclose(sobol.importances_, [8 / 11, 3 / 11], atol=0.01)


def test_a_word_among_numbers_is_a_gap():
    X, y = runs()
    text, X[::50, 0] = X.astype(str).astype(object), np.nan
    text[::50, 0] = "n/a"
    with pytest.raises(RefusalError, match="'n/a'"):
        s.Kuiper().fit(text, y)
    measure = s.Kuiper(nan_policy="omit")
    assert_same_results(fit(measure, text, y), fit(measure, X, y))


def test_a_code_is_refused_before_a_step_hides_it():
    X, y = runs()
    X[:20, 0] = -9999
    with pytest.raises(RefusalError, match="failure_code"):
        in_a_pipeline(s.LinearSensitivity()).fit(X, y)
    mended = make_pipeline(SimpleImputer(missing_values=-9999), s.LinearSensitivity())
    assert s.Bootstrap(mended, n_resamples=2).fit(X, y).ranking_[0] == 1


@pytest.mark.parametrize("wrap", [*WRAPPERS, in_a_pipeline])
def test_rows_lost_from_each_side_are_refused(wrap):
    X, y = runs()
    X, y = pd.DataFrame(X).drop(index=3), pd.Series(y)
    with pytest.raises(RefusalError, match="align"):
        wrap(s.Kuiper()).fit(X, y.drop(index=500))
    assert wrap(s.Kuiper()).fit(X, y.drop(index=3).reset_index(drop=True)).ranking_[0] == 1


def test_a_score_that_factors_add_up_to_is_an_amount():
    X = np.random.default_rng(0).integers(0, 3, (300, 2))
    y = 3 * (X[:, 0] == 1) + (X[:, 1] > 0)
    measure = s.CorrelationRatio().fit(X, y)
    assert measure.target_type_ == "numeric"
    assert measure.importances_ == pytest.approx([0.9, 0.1], abs=0.05)
