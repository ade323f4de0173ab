import io
import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LinearRegression

from sensest import HSIC, CorrelationRatio, Kuiper, Sobol, analyze, analyze_design, suggest_runs
from tests.measures import mixed_frame

RNG = np.random.default_rng(0)
X, NOISE = RNG.random((1500, 5)), RNG.normal(size=1500)
CLEAN = 5 * X[:, 0] + 3 * X[:, 1] + 0.1 * NOISE
NAMES = ["<script>alert(1)</script>", "=1+1", "$x_1$", "a,b", "é"]
RELEASED = ["delta", "kuiper", "correlation_ratio"]


def quick(X, y):
    return analyze(X, y, "kuiper", n_resamples=10)


def findings(report):
    return {finding.code: finding.columns for finding in report.findings}


@pytest.fixture(scope="module")
def oddly_named():
    return quick(pd.DataFrame(X[:200], columns=NAMES), pd.Series(CLEAN[:200], name="@<b>"))


@pytest.fixture(scope="module")
def mixed():
    frame, y = mixed_frame()
    outputs = pd.DataFrame({"yield": y, "wet": np.where(frame["rain"] > 0.5, "yes", "no")})
    return frame, outputs, analyze(frame, outputs, n_resamples=10)


def test_numbers_are_the_measures_own(mixed):
    frame, outputs, report = mixed
    assert report.drivers == {"yield": ["soil", "rain"], "wet": ["rain"]}
    rows = pd.DataFrame(report.summary()).set_index(["measure", "output", "feature"]).sort_index()
    assert len(rows) == 5 * 2 * 4
    alone = CorrelationRatio().fit(frame, outputs["yield"]).importances_
    assert_allclose(rows.loc["correlation_ratio", "yield"]["importance"][frame.columns], alone)
    assisted = report.results["delta"].estimator_.estimator_.output_importances_[0]
    assert_allclose(rows.loc["delta", "yield"]["importance"][frame.columns], assisted)
    assert len(report.agreement["savage"]) == 2 * 3
    assert pickle.loads(pickle.dumps(report)).to_html() == report.to_html()


@pytest.mark.slow
def test_workers_change_nothing(mixed):
    frame, outputs, report = mixed
    assert str(report) == str(analyze(frame, outputs, n_resamples=10, n_jobs=2))


def test_measures_keep_their_own_options():
    measures = [
        Kuiper(n_bins=4),
        Kuiper(categorical_features=[0]),
        HSIC(feature_groups={"g": [0, 1]}),
        "KS",
    ]
    rounded = X[:150].round(1)
    report = analyze(rounded, CLEAN[:150], measures, n_resamples=5)
    assert list(report.results) == ["kuiper", "kuiper_2", "hsic", "KS"]
    for measure, result in zip(measures[:3], report.results.values(), strict=False):
        assert_allclose(result.importances_, measure.fit(rounded, CLEAN[:150]).importances_)
    with pytest.raises(ValueError, match="Did you mean 'delta'"):
        analyze(X, CLEAN, "detla")


def test_a_clean_study_is_sorted_once_and_gets_only_the_standing_caution(monkeypatch):
    sorted_columns, argsort = [], np.argsort

    def counting(values, *args, **options):
        sorted_columns.append(np.array_equal(values, X[:, 2]))
        return argsort(values, *args, **options)

    monkeypatch.setattr(np, "argsort", counting)
    monkeypatch.setattr("sensest.inference._pairs._PAIRED_ROWS", 500)
    report = analyze(X, CLEAN, RELEASED, n_resamples=10)
    assert sum(sorted_columns) == 1
    assert len(report.notes) == 1
    assert "total index" in report.notes[0]
    assert "fix" not in str(report) + report.to_html().partition("</style>")[2]


def test_failed_runs_are_counted_and_explained():
    at_random, by_input = np.arange(1500) % 50 == 0, X[:, 3] > 0.97
    report = quick(X, np.where(at_random, np.nan, CLEAN))
    assert "30 of 1500 runs" in report.notes[0]
    assert not report.findings
    assert findings(quick(X, np.where(by_input, np.nan, CLEAN))) == {"linked_failures": ("x3",)}
    with pytest.raises(ValueError, match="30 NaN"):
        analyze(X, np.where(at_random, np.nan, CLEAN), nan_policy="raise")


@pytest.mark.parametrize(
    ("partner", "n_rows"), [((X[:, 0] - 0.5) ** 2, 400), (X[:, 0] + 0.15 * NOISE, 50)]
)
def test_dependent_inputs_are_named(partner, n_rows):
    report = quick(np.column_stack([X, partner])[:n_rows], CLEAN[:n_rows])
    assert findings(report) == {"dependent_inputs": ("x0", "x5")}


@pytest.mark.parametrize(
    ("X", "y", "expected"),
    [
        (np.column_stack([X, np.ones(1500)])[:200], CLEAN[:200], "unknown: 'x5'"),
        (X[:200], np.where(np.arange(200) == 7, 1e4, CLEAN[:200]), "One run (row 7"),
        (X, (X[:, 0] - 0.5) * (X[:, 1] - 0.5), "left to interactions"),
        (X[:80], X[:80].sum(axis=1), "have not settled"),
        (X, X[:, :3] @ [10, 5, 5], "may yet change places."),
    ],
)
def test_doubts_are_put_in_words(X, y, expected):
    assert expected in " ".join(quick(X, y).notes)


def test_infinite_outputs_keep_the_rank_measures_and_say_what_is_withheld():
    report = analyze(X[:100], np.where(CLEAN > 7, np.inf, CLEAN)[:100], n_resamples=2)
    assert list(report.results) == ["delta", "kuiper"]
    withheld = [finding.code for finding in report.findings if finding.action == "withheld"]
    assert withheld == ["extreme_values"] * 2  # The correlation ratio, and the total effects.


def test_files_agree_and_names_stay_text(oddly_named, tmp_path):
    report = oddly_named
    table = pd.read_csv(io.StringIO(report.to_csv(tmp_path / "out.csv")))
    records = pd.DataFrame(json.loads(report.to_json()))
    assert (
        list(table)
        == list(records)
        == ["output", "measure", "feature", "importance", "low", "high", "pvalue"]
    )
    assert_allclose(table.iloc[:, 3:], records.iloc[:, 3:])
    assert list(records["feature"]) == NAMES
    assert list(table.loc[1, ["output", "feature"]]) == ["'@<b>", "'=1+1"]
    page = report.to_html()
    assert "&lt;script&gt;" in page
    assert not any(text in page for text in ("<script", "@<b>", "http", "src="))


def test_a_failed_write_leaves_the_old_file(oddly_named, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("No space left")

    (path := tmp_path / "out.csv").write_text("old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="space"):
        oddly_named.to_csv(path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("out.csv", "old")]


def test_a_limit_does_not_set_other_options_aside():
    X = np.random.default_rng(0).random((100, 2))
    y, options = X.sum(axis=1), {"above": 1.5, "distributions": [stats.uniform()] * 2}
    with pytest.raises(ValueError, match="1 NaN"):
        analyze(X, np.r_[np.nan, y[1:]], nan_policy="raise", **options)
    with pytest.raises(ValueError, match="nan_policy must be"):
        analyze(X, y, nan_policy="ignore", **options)
    report = analyze(X, y, model=LinearRegression(), n_resamples=10, **options)
    assert isinstance(report.results["total_effect"].estimator_.model_, LinearRegression)


def test_a_report_on_a_limit_tells_of_missing_inputs_and_of_failures_beyond_it():
    X = np.random.default_rng(0).normal(size=(150, 2))
    y, law = 2 * X[:, 0] + X[:, 1], [stats.norm()] * 2
    report = analyze(X, np.where(y > 3, np.nan, y), above=3, distributions=law)
    assert "linked_failures" in [finding.code for finding in report.findings]
    measure = report.results["reliability"].estimator_
    assert not measure.converged_
    # The outputs y and min(y, 3) give this same table, so the interval must hold both truths.
    assert measure.probability_interval_.low == 0
    assert measure.probability_interval_.high > stats.norm.sf(3 / np.sqrt(5))
    X[:60, 0] = np.nan
    assert any("60" in note for note in analyze(X, y, above=6, distributions=law).notes)


def test_a_report_on_chosen_runs_counts_the_real_ones():
    first, law = np.random.default_rng(0).random((40, 2)), [stats.uniform()] * 2
    fit = Sobol(distributions=law, random_state=0).fit(first, np.abs(first - 0.4).sum(axis=1))
    X = np.vstack([first, suggest_runs(fit, 24)])
    y = np.r_[np.nan, np.abs(X - 0.4).sum(axis=1)[1:]]
    report = analyze(X, y, distributions=law, n_resamples=10)
    assert "chosen_runs" in [finding.code for finding in report.findings]
    assert (report.outputs["runs"][0], report.outputs["failed"][0]) == (63, 1)


@pytest.mark.slow
def test_a_pairs_share_is_under_the_given_law():
    X = np.random.default_rng(0).random((600, 2))
    y, law = np.sign(X - 0.5).prod(axis=1), [stats.beta(2, 1)] * 2
    text = " ".join(str(analyze(X, y, distributions=law, n_resamples=10)).split())
    # If each sign has the mean m, their interaction has (1 - m²) / (1 + m²). In the rows it is 1.
    share = float(re.search(r"'x[01]' and 'x[01]' \(([\d.]+)%\)", text)[1]) / 100
    assert share == pytest.approx(0.75 / 1.25, abs=0.05)


@pytest.mark.parametrize("n_rows", [200, 1100])
def test_every_part_of_a_report_is_for_the_given_law(n_rows):
    # The mean of x1² is 3 in the rows and 1 under the law, which turns the effect of x0 around.
    X = np.random.default_rng(0).uniform(-3, 3, (n_rows, 3))
    y, law = X[:, 0] * (X[:, 1] ** 2 - 2) + X[:, 2], [stats.norm()] * 3
    report = analyze(X, y, distributions=law, n_resamples=10)
    assert [finding.code for finding in report.findings] == ["wrong_distribution"]
    ratios = report.results["correlation_ratio"].importances_
    assert ratios == pytest.approx([1 / 4, 0, 1 / 4], abs=0.03)
    for each in (report, analyze_design(Sobol(distributions=law), X, y, n_resamples=10)):
        assert re.search(r"falls from [\d.]+ to -[\d.]+ as 'x0'", str(each))


def test_a_count_of_runs_that_do_not_follow_the_law_is_no_probability():
    X, law = np.random.default_rng(0).uniform(-3, 3, (100, 2)), [stats.norm()] * 2
    report = analyze(X, X[:, 0], "total_effect", above=1.5, distributions=law, n_resamples=10)
    assert report.outputs["low"] < stats.norm.sf(1.5) < report.outputs["high"]
