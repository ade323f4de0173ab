"""What a report says is true, and it says no more than the runs show."""

import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sensest as s

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.uniform(-1, 1, (120, 4)), columns=list("abcd"))
NOISE = RNG.normal(size=120)


def analyze(X, y, **options):
    return s.analyze(X, y, ["correlation_ratio", "total_effect"], n_resamples=10, **options)


def said(report):
    return " ".join(str(report).split())


def totals(report, output="y"):
    rows = pd.DataFrame(report.summary()).set_index("feature")
    return rows[(rows["measure"] == "total_effect") & (rows["output"] == output)]


@pytest.fixture(scope="module")
def report():
    y = X["a"] - X["b"] + 3 * X["b"] * X["c"]
    laws = dict.fromkeys("abcd", stats.uniform(-1, 2))
    return analyze(X, {"y": y}, distributions=laws)


def test_totals_pairs_and_what_can_be_fixed(report):
    assert_allclose(totals(report)["importance"], [0.2, 0.8, 0.6, 0], atol=0.002)
    assert report.fixable == {"y": ["d"]}
    assert set(report.drivers["y"]) == set("abc")
    text = said(report)
    assert "'b' and 'c' (60%)." in text
    assert re.search(r"y rises from \S+ to \S+ as 'a'", text)
    assert re.search(r"y falls from \S+ to \S+ as 'b'", text)
    assert "no clear trend with 'c', which acts through interactions" in text
    rows = pd.DataFrame(report.summary(all_indices=True)).set_index("measure")
    assert_allclose(rows.loc["total_effect.first_order", "high"], [0.2, 0.2, 0, 0], atol=0.002)


def test_the_page_has_its_pictures_definitions_and_record(report):
    page = report.to_html()
    pictures = [ElementTree.fromstring(svg) for svg in re.findall("<svg.*?</svg>", page)]
    assert len(pictures) == 1 + 3 + 3  # shares, the curves, the distribution, fixing, convergence
    assert pictures[0].get("aria-label") == "First-order and total indices"
    assert not re.search(r"\b(nan|inf)\b", "".join(re.findall("<svg.*?</svg>", page)))
    assert page.index("<svg") < page.index("Drivers of y") < page.index("Homma and Saltelli")
    assert (report.record["Rows used"], report.record["Seed"]) == ("120 of 120", "0")


def test_a_seed_that_was_drawn_repeats_the_study():
    first = s.analyze(X, NOISE, "kuiper", n_resamples=5, random_state=None)
    again = s.analyze(X, NOISE, "kuiper", n_resamples=5, random_state=int(first.record["Seed"]))
    assert str(first) == str(again)


def test_noise_makes_nothing_fixable_and_neither_does_a_constant():
    report = analyze(X, {"y": NOISE})
    assert (report.drivers, report.fixable) == ({"y": []}, {"y": []})
    assert said(report).count("No surrogate explains") == 1
    assert (totals(report)["high"] >= 1).all()
    report = analyze(X.assign(d=1.0), {"y": X["a"] + X["b"]})
    assert report.fixable == {"y": ["c"]}
    assert re.search(r"in the order c, [ab], [ab]<", report.to_html())


def test_inputs_that_all_stand_still_are_not_blamed_on_noise_or_few_runs():
    text = said(analyze(X * 0, {"y": NOISE}))
    assert "No input varies" in text
    assert not re.search("leave room|mostly noise", text)


@pytest.mark.parametrize("others", [[], pytest.param(["b"], marks=pytest.mark.slow)])
def test_a_flag_of_one_value_and_gaps_is_no_constant(others):
    flag = np.where(X["a"] > 0, 1.0, np.nan)
    table, y = X[others].assign(flag=flag), {"y": 5 * np.isnan(flag) + NOISE}
    report = analyze(table, y, nan_policy="keep")
    assert report.drivers["y"][0] == "flag"
    assert report.drivers == analyze(table.fillna(0), y).drivers
    assert not re.search("Constant in|No input varies", said(report))
    assert analyze(table, y).drivers == report.drivers
    with s.config_context(ignore="linked_gaps"):
        assert "Constant in these" in said(analyze(table, y))


def test_an_input_that_varies_only_in_failed_runs_is_not_fixable():
    failed = np.arange(len(X)) < 4
    y = np.where(failed, np.nan, X["a"] + X["b"])
    assert analyze(X.assign(d=1.0 * failed), {"y": y}).fixable == {"y": ["c"]}


def test_dependent_inputs_get_totals_on_real_rows():
    a, own, b = np.random.default_rng(1).normal(size=(3, 1000))
    table = {"a": a, "twin": 0.9 * a + np.sqrt(0.19) * own, "b": b}
    report = analyze(table, {"y": a + b})
    assert_allclose(totals(report)["importance"], [0.095, 0, 0.5], atol=0.04)
    assert report.fixable == {"y": ["twin"]}
    assert report.findings[0].code == "dependent_inputs"
    assert report.doubts[0] == report.findings[0].message


def test_the_facts_of_numbers_events_and_classes():
    y = np.where(np.arange(120) < 6, np.nan, X["a"].clip(0))
    classes = pd.cut(X["b"], 3, labels=["low", "middle", "high"])
    report = s.analyze(X, {"y": y, "wet": X["c"] > 0.5, "band": classes}, "kuiper", n_resamples=2)
    facts = pd.DataFrame(report.outputs).set_index("output")
    expected = [6, np.nanmean(y), np.mean(y[6:] == 0), np.sort(y[6:])[56]]
    assert_allclose(facts.loc["y", ["failed", "mean", "zeros", "median"]].astype(float), expected)
    exact = stats.binomtest(int(np.sum(X["c"] > 0.5)), 120).proportion_ci(method="wilson")
    assert_allclose(facts.loc["wet", ["low", "high"]].astype(float), exact, atol=0.002)
    assert re.search(r"probability of wet = True rises from 0% to \S+% as 'c'", said(report))
    assert np.isnan(facts.loc["band", "mean"])


@pytest.mark.slow
def test_classes_and_events_get_totals_beside_an_output_with_failed_runs():
    y = np.where(np.arange(120) < 6, np.nan, X["a"].clip(0))
    report = analyze(X, {"y": y, "wet": X["c"] > 0.5, "band": pd.cut(X["b"], 3).astype(str)})
    leaders = [totals(report, name)["importance"].idxmax() for name in ("y", "wet", "band")]
    assert leaders == ["a", "c", "b"]


def test_the_value_of_perfect_information():
    benefits = {"wait": 0 * NOISE, "act": X["a"]}
    report = s.analyze(X, benefits, "value_of_information", n_resamples=10)
    value = float(re.search(r"perfect information is (\S+) \[", said(report))[1])
    assert value == pytest.approx(X["a"].clip(0).mean() - max(X["a"].mean(), 0), rel=0.01)


def test_many_outputs_get_an_aggregate_that_constants_do_not_dilute():
    steps = np.linspace(0, 1, 20)
    Y = np.outer(X["a"], 1 - steps) + np.outer(X["b"], steps)
    report = s.analyze(X, np.c_[np.zeros((120, 20)), Y], "kuiper", n_resamples=5)
    assert_allclose(report.results["kuiper"].importances_, s.Kuiper().fit(X, Y).importances_)
    assert len(str(report).splitlines()) < 50
    assert re.search(r"From y20 to y\d+, 'a' leads\. - From y\d+ to y39, 'b' leads", said(report))
    assert "kuiper over the outputs" in report.to_html()
    assert len(report.drivers) == 40


@pytest.mark.slow
def test_many_outputs_name_what_is_fixable_for_all():
    report = analyze(X[["a", "b", "c"]], {f"t{j}": X["a"] + j * X["b"] for j in range(13)})
    assert (sorted(report.fixable["t0"]), report.fixable["t1"]) == (["b", "c"], ["c"])
    assert "Fixing 'c' loses at most 1% of the variance of any output." in said(report)


def test_text_where_numbers_belong():
    with pytest.raises(ValueError, match="120 classes in 120 rows"):
        s.analyze(X, [f"{value} kg" for value in NOISE], "kuiper")
    report = s.analyze(X.assign(a=X["a"].round(1).astype(str)), NOISE, "kuiper", n_resamples=5)
    assert report.findings[0].code == "text_numbers"


def test_names_stay_text_in_the_pictures():
    names = ["</svg><img src=x>", '"&\x07', "長い名前" * 9, "עומס"]
    y = {"<b>": X.sum(axis=1)}
    page = analyze(X.set_axis(names, axis=1), y).to_html()
    assert not any(text in page for text in ("<img", "\x07", "<b><"))
    drawn = [ElementTree.fromstring(svg) for svg in re.findall("<svg.*?</svg>", page)]
    assert names[2] in {title.text for svg in drawn for title in svg.iter("title")}


def test_a_design_says_what_can_be_fixed_and_how_inputs_act():
    laws = dict.fromkeys("abc", stats.uniform())
    sobol = s.Sobol("precomputed", distributions=laws, n_base=128, random_state=0)
    design = sobol.make_design()
    report = s.analyze_design(sobol, design, {"y": design @ [2, -1, 0]}, n_resamples=20)
    assert report.fixable == {"y": ["c"]}
    assert re.search(r"y falls from \S+ to \S+ as 'b'", said(report))
    page = report.to_html()
    assert "sobol against the number of runs" in page
    curve = re.search(r"<svg[^>]*The mean of y falls.*?</svg>", page)[0]
    assert curve.count('text-anchor="middle"') > 1  # An axis needs two ticks to have a scale.


def design_report(kind, model, **options):
    laws = dict.fromkeys("abcd", stats.uniform())
    measure = kind("precomputed", distributions=laws, **{"random_state": 0} | options)
    design = measure.make_design()
    return s.analyze_design(measure, design, {"y": model(*design.T)}, n_resamples=20)


def test_a_group_of_the_leading_measure_is_no_group_of_the_shares():
    measures = [s.HSIC(feature_groups={"G": ["a", "b"]}), "shapley"]
    report = s.analyze(X, {"y": 2 * X["a"] + X["b"]}, measures, n_resamples=5)
    assert re.search(r"explained variance: 'a' \d+%, 'b' \d+%", said(report))


def test_derivatives_have_no_sign():
    assert "y falls from" in said(design_report(s.DGSM, lambda a, *_: -3 * a, n_base=64))


def test_a_groups_value_is_not_its_members():
    options = {"n_base": 64, "feature_groups": {"G": ["a", "b"]}}
    text = said(design_report(s.Sobol, lambda a, b, c, d: 4 * a + c, **options))
    assert "'a', 'b' count as one group, 'G'" in text
    assert re.search(r"variance: 'G' 94\S*%, 'c'", text)
    assert "falls" not in said(design_report(s.Morris, lambda a, b, c, d: 4 * a + c, **options))


@pytest.mark.parametrize(("n_base", "seed"), [(16, 0), (16, 1), (64, 1), (128, 1)])
def test_a_design_that_has_hardly_seen_an_event_calls_nothing_fixable(n_base, seed):
    def model(a, b, c, d):
        return a + 5 * (c > 0.97) * (d > 0.7)

    assert design_report(s.Sobol, model, n_base=n_base, random_state=seed).fixable == {"y": []}


@pytest.mark.slow
def test_a_dozen_replicated_points_still_show_their_driver():
    points = np.random.default_rng(0).random((12, 3)).repeat(10, axis=0)
    report = s.analyze(points, points @ [3, 1, 0] + 0.3 * NOISE, ["correlation_ratio", "kuiper"])
    assert report.results["correlation_ratio"].importances_[0] > 0.6
    assert report.results["kuiper"].importances_[0] > 0.2


def test_equal_columns_are_not_called_settled():
    report = s.analyze(X.assign(twin=X["a"]), X["a"], "kuiper", n_resamples=5)
    assert "'a' and 'twin' may yet change places" in said(report)


@pytest.mark.slow
def test_many_outputs_keep_the_surrogates_provisos():
    Y = {f"t{j}": X["a"] + j * X["b"] for j in range(12)}
    holed, inputs = np.r_[np.nan, X["a"][1:]], X[["a", "b", "c"]]
    rough = Y | {"rough": holed + 0.12 * NOISE}
    assert analyze(inputs, rough).fixable["rough"] == []
    report = analyze(inputs, rough, noisy=True)
    assert re.search(r"any output, if the [\d.]+% of 'rough' that is unexplained", said(report))
    assert "total_effect over the outputs" in report.to_html()
    text = said(analyze(inputs, Y | {"noise": NOISE}))
    assert "No surrogate explains 'noise'" in text
    assert "no average of the total effects" in text
    assert "Fixing" not in text
