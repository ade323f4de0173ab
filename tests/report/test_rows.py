"""Reports on replicated, clustered, weighted and designed rows."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks.rows import structure as study
from sensest import Kuiper, Sobol, analyze, analyze_design, config_context, datasets

quick = partial(analyze, measures="kuiper", n_resamples=5)
COARSE = Kuiper(n_bins=3)  # so that a bin holds several points


def text(report):
    return " ".join(report.notes)


def codes(report):
    return [finding.code for finding in report.findings]


@pytest.mark.slow
def test_replicates_name_only_real_drivers():
    X, y, _ = study.replicates(np.random.default_rng(0))
    assert analyze(X, y, n_resamples=5, alpha=0.01).drivers["y0"] in (["x0"], ["x0", "x1"])


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(study.replicates, marks=pytest.mark.slow),
        study.shuffled(study.numbered(study.replicates, "run", "replicate")),
    ],
)
def test_replicates_are_grouped_and_their_noise_is_told(make):
    X, y, _ = make(np.random.default_rng(0))
    report = quick(X, y, measures=COARSE, alpha=0.01)
    a, b = (f"x{X.shape[1] - 5 + j}" for j in range(2))
    assert {a} <= set(report.drivers["y0"]) <= {a, b}
    assert codes(report) == ["replicates"]
    share = float(re.search(r"([\d.]+)% of the variance", report.notes[1])[1])
    assert share == pytest.approx(100 * 0.13**2 / y.var(), abs=1)


def test_what_differs_by_a_method_is_not_called_noise():
    rng = np.random.default_rng(0)
    points, method = rng.random((40, 3)).repeat(3, axis=0), np.tile([0, 1, 2], 40)
    y = 3 * points[:, 0] + method
    report = quick(np.column_stack([points, method]), y)
    assert f"'x3'. That and any run-to-run noise make {method.var() / y.var():.0%}" in text(report)


def test_found_groups_act_as_given_ones():
    X, y, groups = study.replicates(np.random.default_rng(0), n_points=20, n_runs=3, n_inputs=2)
    found, given = quick(X, y), quick(X, y, groups=groups)
    assert (given.to_csv(), given.notes) == (found.to_csv(), found.notes[2:])


def test_a_label_for_each_row_turns_the_grouping_off():
    X, y, _ = study.replicates(np.random.default_rng(0))
    assert "replicates" not in codes(quick(X, y, groups=range(600)))


@pytest.mark.parametrize("factorial", [True, False])
def test_factorials_and_discrete_samples_are_not_grouped(factorial):
    rng = np.random.default_rng(0)
    X = np.indices((3, 3, 3)).reshape(3, -1).T.repeat(20, axis=0)
    X = X if factorial else rng.integers(3, size=X.shape)
    y = 3 * X[:, 0] + X[:, 1] + rng.normal(size=len(X))
    report = quick(X, y, alpha=0.001)
    assert report.drivers == {"y0": ["x0", "x1"]}
    assert report.to_csv() == quick(X, y, alpha=0.001, groups=range(len(X))).to_csv()


@pytest.mark.parametrize("make", [study.subjects, study.series])
@pytest.mark.slow
def test_groups_give_inert_columns_their_nominal_rate(make):
    X, y, groups = make(np.random.default_rng(0), n_columns=10)
    report = quick(X[::2], y[::2], groups=groups[::2], alpha=0.01, n_resamples=2)
    assert np.mean(report.summary()["pvalue"] < 0.05) <= 0.3
    assert report.drivers == {"y0": []}
    assert "series" not in codes(report)


def test_groups_keep_an_unused_input_of_logged_runs_out():
    X, y, groups = study.logged_runs(np.random.default_rng(0))
    drivers = quick(X, y, groups=groups, alpha=0.01).drivers["y0"]
    assert {"x0"} <= set(drivers) <= {"x0", "x1", "x5"}


def test_a_star_of_runs_is_refused():
    X, y, _ = study.one_at_a_time(np.random.default_rng(0))
    with pytest.raises(ValueError, match='ignore=\\["design"'):
        quick(X, y)
    with config_context(ignore="design"):
        assert quick(X, y).n_runs == len(y)


@pytest.mark.parametrize(
    "make",
    [
        partial(study.grid, n_dropped=1),
        pytest.param(study.numbered(study.grid, "run"), marks=pytest.mark.slow),
    ],
)
def test_delta_is_withheld_on_a_grid(make):
    report = analyze(*make(np.random.default_rng(0))[:2], n_resamples=2)
    assert (report.findings[0].code, report.findings[0].action) == ("grid", "withheld")
    assert list(report.results)[:2] == ["correlation_ratio", "kuiper"]


def test_linked_gaps_are_kept_so_that_shares_are_of_all_rows():
    rng = np.random.default_rng(0)
    model, setting = rng.integers(4, size=400), rng.random(400)
    score = np.array([0.6, 0.75, 0.9, 0.75])[model] + 0.02 * setting * (model == 1)
    log = {"model": model.astype(str), "setting": np.where(model == 1, setting, np.nan)}
    report = quick(log, score, measures="correlation_ratio")
    assert codes(report)[0] == "linked_gaps"
    assert_allclose(report.summary()["importance"], [1, 0], atol=0.02)


@pytest.mark.parametrize(
    ("code", "n_outputs"), [(-9999, 1), pytest.param(-1, 3, marks=pytest.mark.slow)]
)
def test_a_code_for_failed_runs_is_read_as_nan(code, n_outputs):
    X, y, _ = study.failed_runs(np.random.default_rng(0), code, n_outputs)
    report = quick(X, y, n_resamples=2)
    assert codes(report) == ["failure_code", "linked_failures"]
    assert report.to_csv() == quick(X, np.where(y == code, np.nan, y), n_resamples=2).to_csv()


def test_a_code_in_the_results_of_a_design_leads_too():
    problem = datasets.ishigami()
    sobol = Sobol("precomputed", distributions=problem.marginals, n_base=16, random_state=0)
    y = problem.function(design := sobol.make_design())
    y[[5, 80]] = -9999
    assert codes(analyze_design(sobol, design, y, n_resamples=5))[0] == "failure_code"


def test_kept_gaps_can_be_a_driver():
    rng = np.random.default_rng(0)
    X, gaps = rng.random((400, 2)), rng.random(400) < 0.3
    X[gaps, 1] = np.nan
    report = quick(X, 3 * gaps + rng.normal(size=400), nan_policy="keep", alpha=0.001)
    assert report.drivers == {"y0": ["x1"]}
    assert "a value of its own" in text(report)
    assert not re.search("left out|linked", text(report))


def test_rounding_is_no_effect():
    a, b = 1 + np.random.default_rng(0).random((2, 300))
    report = analyze({"a": a, "flat": 7.3 * b / b}, {"y": 7.3 * a / a}, n_resamples=2)
    assert report.drivers == {"y": []}
    assert not report.summary()["importance"].any()
    assert "unknown: 'flat'" in text(report)
    assert text(report).count("y is constant") == 1


def test_rows_of_weight_0_are_dropped_and_keep_their_numbers():
    rng = np.random.default_rng(0)
    X, kept = pd.DataFrame(rng.random((300, 2))), np.arange(300) >= 100
    y = X[0].where(X.index != 150, 1e4)
    report = quick(X, y, sample_weight=pd.Series(2.0 * kept))
    assert report.to_csv() == quick(X[kept], y[kept]).to_csv()
    assert "One run (row 150," in text(report)


def test_the_noise_share_follows_the_weights():
    rng, groups = np.random.default_rng(0), np.arange(200).repeat(10)
    noisy = groups % 2
    y = (groups // 2 % 2) * 2 + rng.normal(size=2000) * np.where(noisy, 5, 1)
    report = quick(rng.random((200, 3))[groups], y, sample_weight=1e-6**noisy, n_resamples=2)
    assert 44 <= int(re.search(r"noise is (\d+)%", text(report))[1]) <= 56


def test_weights_reach_every_number_and_note():
    # The rows are drawn with a correlation of 0.6, and weighted to be independent.
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 2))
    tied = rng.random(2000) < 2 / 3
    X[tied, 1] = 0.9 * X[tied, 0] + 0.19**0.5 * X[tied, 1]
    weights, y = np.where(tied, 0.01, 1), X[:, 0] + 0.3 * rng.normal(size=2000)
    assert np.corrcoef(X.T)[0, 1] == pytest.approx(0.6, abs=0.08)
    y[tied & (rng.random(2000) < 0.3)] = np.nan
    assert "dependent_inputs" in codes(quick(X, y))
    report = quick(X, y, sample_weight=weights, alpha=0.001)
    assert report.drivers == {"y0": ["x0"]}
    assert "dependent_inputs" not in codes(report)
    assert re.search(r"\(0\.\d% of the weight\)", text(report))
    alone = Kuiper(nan_policy="omit").fit(X, y, sample_weight=weights)
    assert_allclose(report.results["kuiper"].importances_, alone.importances_)


def test_a_measure_that_keeps_gaps_keeps_them_in_a_report():
    rng = np.random.default_rng(0)
    X, gaps = rng.random((400, 2)), rng.random(400) < 0.5
    X[gaps, 0] = np.nan
    y = gaps + rng.normal(0, 0.1, 400)
    assert analyze(X, y, [Kuiper(nan_policy="keep")], n_resamples=5).drivers == {"y0": ["x0"]}
