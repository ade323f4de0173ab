"""Effect curves, their display, and the report on a fitted model."""

import io
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.datasets import load_iris
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OrdinalEncoder

from sensest import accumulated_effects, inspect_model, main_effects
from sensest.plotting import EffectDisplay
from tests.inspection.cases import correlated_normals


def homes(n=1000):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {"area": rng.uniform(50, 150, n), "district": rng.choice(["$a", "<b>", "c"], n)}
    )
    X["sold"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(1000, size=n), "D")
    X["age"] = np.where(rng.random(n) < 0.2, np.nan, rng.uniform(0, 100, n))
    return X.assign(feet=10.76 * X["area"] + rng.normal(size=n), same=1.0)


def price(X):
    days = (X["sold"] - pd.Timestamp("2020-01-01")).dt.days
    return X["area"] * (1 + (X["district"] == "c")) - days / 20 + (X["age"] / 2).fillna(-30)


def test_the_slopes_of_a_linear_model_are_its_coefficients():
    X, model, _ = correlated_normals(np.random.default_rng(0), 500)
    curves = accumulated_effects(LinearRegression().fit(X, model(X)), X)
    for x, slope, curve in zip(X.T, [3, -3, 0, 0, 2, 0, -2, 0], curves.values(), strict=True):
        assert_allclose(curve.mean, slope * (curve.grid - x.mean()), atol=1e-9)


def test_accumulated_effects_of_categories_dates_and_gaps():
    X = homes()
    curves = accumulated_effects(price, X)
    district, sold, age = curves["district"], curves["sold"], curves["age"]
    assert list(district.grid) == ["$a", "<b>", "c"]
    assert_allclose(district.mean - district.mean[0], [0, 0, 100], atol=3)
    assert_allclose(np.diff(sold.mean), np.diff(sold.grid) / np.timedelta64(-20, "D"))
    assert np.isnan(age.grid[-1])
    truth = np.nan_to_num(age.grid / 2, nan=-30) - (X["age"] / 2).fillna(-30).mean()
    assert_allclose(age.mean, truth, atol=1e-9)
    assert_array_equal(curves["same"].mean, [0])


def test_the_band_of_an_accumulated_effect_covers_it():
    hits = []
    for seed in range(40):
        X = np.random.default_rng(seed).normal(size=(400, 2))
        curve = accumulated_effects(lambda X: X[:, 0] * (1 + X[:, 1]), X, [0], n_bins=8)["x0"]
        hits.append(np.abs(curve.mean - (curve.grid - X[:, 0].mean())) < curve.high - curve.mean)
    assert 0.9 < np.mean(hits) < 0.99


@pytest.mark.parametrize("kind", ["normal", "skewed", "labels", "groups", "weights"])
@pytest.mark.slow
def test_the_bands_of_main_effects_cover_the_bin_means(kind):
    hits = []
    for seed in range(30):
        rng, groups = np.random.default_rng(seed), np.arange(600) // (5 if kind == "groups" else 1)
        x, noise = rng.random(600)[groups], rng.normal(size=600)[groups]
        y, metadata = x + (np.exp(noise) - np.exp(0.5) if kind == "skewed" else noise), {}
        if kind == "labels":
            y = np.where(rng.random(600) < x, "yes", "no")
        elif kind == "weights":
            y, metadata = y - 0.5, {"sample_weight": np.exp(0.5 * noise)}
        curve = main_effects(x[:, None], y, groups=groups, **metadata)["x0"]
        hits += list((curve.low <= curve.grid) & (curve.grid <= curve.high))
    assert 0.9 < np.mean(hits) < 0.99


def test_main_effects_are_the_means_and_quantiles_of_their_rows():
    X = homes()
    y = price(X).mask(X.index < 10)
    curves, kept = main_effects(X, y), X.assign(y=y).dropna(subset="y")
    assert_allclose(curves["district"].mean, kept.groupby("district")["y"].mean())
    assert curves["age"].mean[-1] == pytest.approx(kept["y"][kept["age"].isna()].mean())
    first = kept["y"][kept["sold"] <= curves["sold"].edges[0, 1]]
    assert curves["sold"].mean[0] == pytest.approx(first.mean())
    assert curves["sold"].quantiles[2, 0] == np.quantile(first, 0.5, method="inverted_cdf")
    assert all(curve.counts.sum() == len(kept) for curve in curves.values())


def test_classes_give_shares_and_an_id_column_is_pooled():
    iris = load_iris()
    X = {"petal": iris.data[:, 2], "id": [f"n{row}" for row in range(150)]}
    curves = main_effects(X, iris.target_names[iris.target])
    assert list(curves["petal"].output_names) == list(iris.target_names)
    assert_allclose(curves["petal"].mean.sum(axis=1), 1)
    assert list(curves["id"].grid) == ["(others)"]
    with pytest.raises(ValueError, match="features names 'sepal'"):
        main_effects(X, iris.target, "sepal")


@pytest.mark.parametrize("scatter", [False, True])
def test_the_display_draws_every_kind_of_column(scatter):
    X = homes()
    display = EffectDisplay.from_table(X, price(X), scatter=scatter)
    display.figure_.savefig(io.BytesIO())
    assert [ax.get_xlabel() for ax in display.axes_] == list(X)
    assert_allclose(display.ax_.lines[0].get_ydata(), display.curves["area"].mean)
    assert display.axes_[3].get_xticklabels()[-1].get_text() == "missing"
    assert (len(display.ax_.collections[0].get_offsets()) == len(X)) is scatter
    assert len(EffectDisplay.from_estimator(price, X, top=2).axes_) == 2


def test_the_report_on_a_pipeline_with_text_gaps_a_date_and_twins():
    X = homes()
    dates = FunctionTransformer(lambda days: days.astype("int64"))
    encoder = make_column_transformer(
        (OrdinalEncoder(), ["district"]), (dates, ["sold"]), remainder="passthrough"
    )
    model = make_pipeline(encoder, HistGradientBoostingRegressor(max_iter=40, random_state=0))
    with pytest.raises(NotFittedError):
        inspect_model(model, X)
    report = inspect_model(model.fit(X, price(X)), X, n_repeats=4)
    assert report.dependent_groups == [["area", "feet"]]
    assert set(report.fixable["y0"]) in ({"same", "area"}, {"same", "feet"})
    assert {report.interactions[side][0] for side in ("first", "second")} > {"district"}
    text = " ".join(str(report).split())
    assert "never reads 'same'" in text
    assert re.search(r"falls by [\d.]+ as 'sold' goes from 2020-01-0\d to 2022", text)
    assert re.search(r"is 5\d\.\d lower where 'age' is missing", text)
    page = report.to_html()
    assert page.count("<svg") == 5 + 3
    assert "&lt;b&gt;" in page
    assert "'<b>'" not in page


def test_the_report_on_classes_and_the_share_of_an_interaction():
    iris = load_iris(as_frame=True)
    model = LogisticRegression(max_iter=500).fit(iris.data, iris.target_names[iris.target])
    report = inspect_model(model, iris.data, n_repeats=4)
    assert report.drivers["virginica"][0] == "petal length (cm)"
    assert "The probability of 'setosa' falls by" in str(report)
    X = np.random.default_rng(0).normal(size=(4000, 3))
    report = inspect_model(lambda X: X[:, 0] + X[:, 1] * X[:, 2], X, n_repeats=4)
    assert_allclose(report.interactions["interaction"], [0.5, 0, 0], atol=0.06)
    assert "effect of 'x1' is in interactions" in " ".join(str(report).split())


def three_normals(n=500, **more):
    values = np.random.default_rng(0).normal(size=(n, 3))
    return pd.DataFrame(values, columns=list("abc")).assign(**more)


def test_rows_of_no_weight_are_left_out_of_a_report():
    X = three_normals()
    report = inspect_model(lambda d: d.a + d.c * (d.a <= 0), X, sample_weight=1.0 * (X.a > 0))
    assert report.drivers == {"y0": ["a"]}


def test_a_report_is_the_same_for_polars():
    X, model = three_normals(), lambda d: d["a"].to_numpy() * d["b"].to_numpy()
    reports = [inspect_model(model, X), inspect_model(model, pl.DataFrame(X.to_dict("list")))]
    assert str(reports[0]) == str(reports[1])
    assert "Most of the effect of 'a' is in interactions" in one_line(reports[0])


def one_line(report):
    return " ".join(str(report).split())


@pytest.mark.parametrize(
    ("column", "effect"),
    [
        ([f"k{i % 100:02}" for i in range(500)], lambda k: k >= "k60"),
        (np.arange(500) % 125, lambda k: k == 100),
    ],
)
def test_an_effect_that_the_curve_misses_is_not_called_an_interaction(column, effect):
    said = one_line(inspect_model(lambda d: d.a + 10 * effect(d.k), three_normals(k=column)))
    assert "depends on 'k' in finer detail" in said
    assert "is in interactions" not in said
    assert "does not move" not in said
    assert ("only the commonest categories" in said) == isinstance(column, list)


def test_a_constant_model_is_reported_as_such():
    report = inspect_model(lambda d: np.ones(len(d)), three_normals())
    assert "predicts the same for every row" in one_line(report)
    assert "Drivers" not in report.to_html()


def test_ranges_are_in_local_time_and_have_enough_digits():
    days = pd.date_range("2024-03-01", "2024-03-31", tz="Europe/Paris").repeat(5)
    X = pd.DataFrame({"t": days, "s": 1.7e9 + np.arange(155) * 37 % 101})
    said = one_line(inspect_model(lambda d: d.t.dt.day + (d.s - 1.7e9) / 3, X))
    assert "from 2024-03-01 to 2024-03-31" in said
    assert "from 1700000000 to 1700000100" in said


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("n_shares", [3, 6])
def test_shares_of_a_whole_are_one_group(seed, n_shares):
    rng = np.random.default_rng(seed)
    X = np.c_[rng.dirichlet(np.ones(n_shares), 500), rng.random(500)]
    report = inspect_model(lambda X: X[:, 0], X, n_repeats=2)
    assert report.dependent_groups == [[f"x{j}" for j in range(n_shares)]]


def test_numbered_columns_are_said_to_be_named_by_position():
    X = three_normals()
    for labels, said in ([1, 2, 3], True), ([0, 1, 2], False):
        report = inspect_model(lambda d: d[1], X.set_axis(labels, axis=1), n_repeats=2)
        assert ("by position" in one_line(report)) == said


@pytest.mark.parametrize("name", ["sample_weight", "groups"])
def test_weights_and_groups_in_another_order_than_x_are_refused(name):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((80, 2)), columns=["a", "b"], index=rng.permutation(80))
    labels = (10 * X["b"]).round().sort_index()
    with pytest.raises(ValueError, match=name) as refusal:
        main_effects(X, X["a"].to_numpy(), **{name: labels})
    assert refusal.value.finding.code == "misaligned"
