"""A report's shares are right on dependent tables, and say what they leave unexplained."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from sensest import analyze
from sensest.cli import main

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.random((300, 3)), columns=list("abc"))
NOISE = RNG.normal(size=300)
GRADES = pd.cut(X["a"], 3, labels=["low", "middle", "high"])


def quick(X, y, **options):
    return analyze(X, {"y": y}, ["kuiper", "total_effect", "shapley"], n_resamples=10, **options)


def said(report):
    return " ".join(str(report).split())


def values(report, measure, column="importance"):
    rows = pd.DataFrame(report.summary())
    return rows.loc[rows["measure"] == measure, column].to_numpy()


def test_sorted_uniforms():
    rng = np.random.default_rng(0)
    (a, b), c = np.sort(rng.random((1500, 2))).T, rng.random(1500)
    report = quick({"a": a, "b": b, "c": c}, np.log(b - a + 0.02) + c)
    assert_allclose(values(report, "total_effect"), [0.7, 0.7, 0.098], atol=0.03)
    assert_allclose(values(report, "shapley"), [0.451, 0.451, 0.098], atol=0.02)
    for label in ("total_effect", "shapley"):
        assert_allclose(report.results[label].importances_, values(report, label))
    assert report.fixable == {"y": []}
    assert max(map(float, re.findall(r"([\d.]+)%", said(report)))) <= 100


def test_a_noisy_table_has_shares_of_the_rest_and_a_picture_of_the_whole():
    signal = 2 * X["a"] + X["b"]
    report = quick(X, signal + 0.8 * NOISE)
    assert report.unexplained["y"] == pytest.approx(0.64 / (0.64 + 5 / 12), abs=0.12)
    assert report.outputs["unexplained"] == [report.unexplained["y"]]
    low, high = (values(report, "shapley", end) for end in ("low", "high"))
    assert ((low <= [0.8, 0.2, 0]) & (high >= [0.8, 0.2, 0]) & (high - low < 0.6)).all()
    opening = re.search(r'<svg [^>]*aria-label="([^"]*)"', report.to_html())[1]
    parts = dict(re.findall(r"(\w+) ([\d.]+)%", opening))
    assert float(parts["unexplained"]) == pytest.approx(100 * report.unexplained["y"], abs=1)
    assert sum(map(float, parts.values())) == pytest.approx(100, abs=2)


def test_columns_that_determine_each_other_are_a_group():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.dirichlet([2, 2, 2], 500), columns=list("pqr"))
    table["u"] = rng.random(500)
    y = 3 * table["p"] + table["u"]
    report = quick(table, y)
    assert report.dependent_groups == [["p", "q", "r"]]
    assert_allclose(values(report, "total_effect")[:3], 0, atol=0.01)
    joint = float(re.search(r"as a group is about (\d+)%", said(report))[1])
    assert joint == pytest.approx(100 - 100 * table["u"].corr(y) ** 2, abs=3)
    assert len(report.fixable["y"]) <= 2


def test_overlapping_shares_are_not_added_up():
    twins = {"a": X["a"], "twin": X["a"] + 0.01 * X["b"]}
    y = X["a"] + 0.45 * NOISE
    share = re.search(r"explain (\d+)%", said(analyze(twins, y, "kuiper", n_resamples=5)))[1]
    assert float(share) == pytest.approx(100 * np.corrcoef(X["a"], y)[0, 1] ** 2, abs=4)


@pytest.mark.slow
def test_the_users_pipeline_is_the_surrogate():
    table = X.assign(kind=np.where(NOISE > 0, "wet", "dry"))
    y = (X["a"] + (table["kind"] == "wet") / 3**0.5).mask(X.index < 5)
    encoder = make_column_transformer((OneHotEncoder(), ["kind"]), remainder="passthrough")
    weights = 1.0 * (X.index != 9)
    report = quick(
        table, y, model=make_pipeline(encoder, LinearRegression()), sample_weight=weights
    )
    assert report.results["total_effect"].estimator_.model_[-1].coef_[2] == pytest.approx(1)
    assert_allclose(values(report, "shapley"), [0.5, 0, 0, 0.5], atol=0.06)
    assert set(report.fixable["y"]) == {"b", "c"}


def test_what_the_users_model_misses_is_not_fixable():
    report = quick(X, X["a"] + 2 * (X["b"] - 0.5) ** 2, model=LinearRegression())
    assert report.unexplained["y"] == pytest.approx(0.21, abs=0.1)
    assert report.fixable == {"y": []}


@pytest.mark.slow
def test_the_users_model_of_dependent_columns():
    report = quick(X.assign(c=(X["a"] - 0.5) ** 2), X["a"] + X["b"], model=LinearRegression())
    assert_allclose(values(report, "shapley"), [0.5, 0.5, 0], atol=0.06)
    assert report.fixable == {"y": ["c"]}


@pytest.mark.slow
def test_a_classifier_is_judged_by_its_chances_and_not_its_accuracy():
    chance = 0.2 * X["a"] ** 2
    happened = np.random.default_rng(1).random(300) < chance
    report = quick(X, happened, model=LogisticRegression())
    assert report.unexplained["y"] == pytest.approx(1 - chance.var() / happened.var(), abs=0.07)


@pytest.mark.slow
def test_the_users_classifier_learns_several_classes():
    report = quick(X, GRADES, model=LogisticRegression(C=100))
    assert values(report, "shapley")[0] > 0.9


def test_a_model_must_be_unfitted_and_suit_the_output():
    with pytest.raises(ValueError, match="no classifier"):
        quick(X, GRADES, model=LinearRegression())
    with pytest.raises(ValueError, match="inspect_model"):
        quick(X, NOISE, model=FrozenEstimator(LinearRegression().fit(X, NOISE)))


@pytest.mark.slow
def test_dates_are_inputs():
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta((365 * X["a"]).round(), "D")
    report = quick(X.assign(a=days), X["a"] + X["b"])
    assert_allclose(values(report, "shapley"), [0.5, 0.5, 0], atol=0.07)
    assert re.search(r"rises from \S+ to \S+ as 'a' goes from 2024-01", said(report))


@pytest.mark.slow
def test_the_command_has_shapley_shares_and_noisy(tmp_path, capsys):
    X.assign(y=X["a"] + X["b"] + 0.08 * NOISE).to_csv(tmp_path / "runs.csv", index=False)
    command = ["analyze", str(tmp_path / "runs.csv"), "--target", "y", "--measure", "shapley"]
    command += ["--n-resamples", "20", "--output", str(tmp_path / "out.json")]
    assert main(command) == 0
    assert "--noisy" in capsys.readouterr().out
    assert main([*command, "--noisy"]) == 0
    assert "Fixing 'c'" in capsys.readouterr().out
    rows = json.loads((tmp_path / "out.json").read_text())
    shares = [row["importance"] for row in rows if row["measure"] == "shapley"]
    assert_allclose(shares, [0.5, 0.5, 0], atol=0.07)
