"""What `inspect_model` says stays within what the model does on rows like X."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_iris
from sklearn.inspection import permutation_importance
from sklearn.linear_model import LinearRegression, LogisticRegression

from sensest import inspect_model


def said(report):
    return " ".join(str(report).split())


def changes(report):
    return [float(size) for size in re.findall(r" by (\d[\d.]*\d|\d)", said(report))]


def test_no_probability_changes_by_more_than_it_can():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(800, 1)) + 0.3 * rng.normal(size=(800, 2))
    model = LogisticRegression(C=100).fit(X, X[:, 0] - X[:, 1] + rng.normal(0, 0.2, 800) > 0)
    report = inspect_model(model, X, n_repeats=2)
    assert np.ptp(report.effects["x1"].mean) > 1
    assert "falls with 'x1'" in said(report)
    iris = load_iris()
    on_iris = inspect_model(LogisticRegression(max_iter=500).fit(iris.data, iris.target), iris.data)
    assert 0 < max(changes(report) + changes(on_iris)) <= 1


def test_steps_that_no_row_can_take_together_are_not_added_up():
    rng = np.random.default_rng(0)
    pickup = rng.uniform(0, 300, 800)
    X = pd.DataFrame({"pickup": pickup, "dropoff": pickup + rng.uniform(5, 60, 800)})
    X["toll"] = rng.choice([0, 40, 400], 800, p=[0.5, 0.49, 0.01])
    report = inspect_model(lambda d: d.dropoff - d.pickup + d.toll, X, n_repeats=2)
    assert changes(report) == [400]
    assert "falls with 'pickup'" in said(report)
    assert "rises with 'dropoff'" in said(report)


RNG = np.random.default_rng(1)
X = pd.DataFrame(RNG.normal(size=(600, 3)), columns=list("abc"))
NOISE = RNG.normal(size=600)


def values(report, measure):
    rows = pd.DataFrame(report.summary())
    return rows.loc[rows["measure"] == measure, "importance"].to_numpy()


def codes(report):
    return {finding.code: list(finding.columns) for finding in report.findings}


@pytest.mark.parametrize("scoring", [None, "neg_mean_absolute_error"])
def test_the_loss_shows_a_column_that_is_read_to_no_purpose(scoring):
    model, y = LinearRegression().fit(X, X["a"] + 0.5 * X["b"]), X["a"] - 0.1 * X["b"] + NOISE / 2
    report = inspect_model(model, X, y, scoring=scoring)
    theirs = permutation_importance(model, X, y, scoring=scoring, n_repeats=20, random_state=0)
    assert_allclose(values(report, "loss_increase"), theirs.importances_mean, atol=0.05)
    assert_allclose(report.results["loss_increase"].importances_, values(report, "loss_increase"))
    assert_allclose(values(report, "shapley"), [0.8, 0.2, 0], atol=0.05)
    assert "reads 'b' to no purpose" in said(report)
    assert not report.findings


@pytest.mark.parametrize(
    ("y", "leak"),
    [
        (NOISE, np.exp(3 * NOISE)),
        (NOISE > 1, NOISE),
        (np.where(NOISE > 0, "sold", "kept"), np.where(NOISE > 0, 1.0, np.nan)),
    ],
)
def test_a_column_that_determines_y_is_a_finding(y, leak):
    report = inspect_model(lambda d: 1.0 * (d.a > 0), X.assign(leak=leak), y, n_repeats=2)
    assert codes(report) == {"leak": ["leak"]}


def test_an_id_is_a_finding_only_if_it_is_read():
    ids = RNG.permutation(3000)[:600]
    table = X.assign(id=ids, unread=ids[::-1], cents=(1e8 * X["b"]).round())
    report = inspect_model(lambda d: d.a + d.id / 3000 + d.cents / 1e8, table, n_repeats=2)
    assert codes(report) == {"identifier": ["id"]}


def test_a_feature_group_has_one_share():
    report = inspect_model(lambda d: d.b + d.c, X, feature_groups={"pair": ["b", "c"]}, n_repeats=2)
    assert_allclose(values(report, "shapley"), [0, 1, 1], atol=0.02)
    assert report.fixable == {"y0": ["a"]}


def test_an_effect_too_fast_for_the_regressions_is_not_fixable():
    report = inspect_model(lambda d: d.a + 0.5 * np.sin(500 * d.b), X, n_repeats=2)
    assert report.fixable == {"y0": ["c"]}


def test_a_model_of_many_outputs_gets_their_aggregate():
    report = inspect_model(lambda d: d[["a"]].to_numpy() + np.outer(d.b, range(13)), X, n_repeats=2)
    assert len(str(report).splitlines()) < 40
    assert (report.drivers["y0"], report.drivers["y12"][0]) == (["a"], "b")
    assert all("c" in names for names in report.fixable.values())
    assert report.results["shapley"].summary()["importance"].sum() == pytest.approx(1, abs=0.01)
