import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sensest import HSIC, Delta, Kuiper, analyze
from tests.measures import mixed_frame

RNG = np.random.default_rng(0)
X, NOISE = RNG.random((1500, 5)), RNG.normal(size=1500)
CLEAN = 5 * X[:, 0] + 3 * X[:, 1] + 0.1 * NOISE
RELEASED = ["delta", "kuiper", "correlation_ratio"]


def notes(X, y):
    return " ".join(analyze(X, y, "kuiper", n_resamples=30).notes)


def test_numbers_are_the_measures_own():
    frame, y = mixed_frame()
    outputs = pd.DataFrame({"yield": y, "wet": np.where(frame["rain"] > 0.5, "yes", "no")})
    report = analyze(frame, outputs, n_resamples=10)
    assert report.drivers == {"yield": ["soil", "rain"], "wet": ["rain"]}
    rows = pd.DataFrame(report.summary()).set_index(["measure", "output", "feature"]).sort_index()
    assert len(rows) == 5 * 2 * 4
    assert_allclose(
        rows.loc["delta", "yield"]["importance"][frame.columns], Delta().fit(frame, y).importances_
    )
    assert len(report.agreement["savage"]) == 2 * 3
    assert (
        str(pickle.loads(pickle.dumps(report)))
        == str(report)
        == str(analyze(frame, outputs, n_resamples=10, n_jobs=2))
    )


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


def test_the_inputs_are_sorted_once(monkeypatch):
    sorted_columns, argsort = [], np.argsort

    def counting(values, *args, **options):
        sorted_columns.append(np.array_equal(values, X[:, 2]))
        return argsort(values, *args, **options)

    monkeypatch.setattr(np, "argsort", counting)
    monkeypatch.setattr("sensest.report._checks._PAIRED_ROWS", 500)
    analyze(X, CLEAN, RELEASED, n_resamples=3)
    assert sum(sorted_columns) == 1


def test_without_total_effects_a_clean_study_gets_only_the_standing_caution():
    report = analyze(X, CLEAN, RELEASED, n_resamples=30)
    assert len(report.notes) == 1
    assert "total index" in report.notes[0]
    assert "fix" not in str(report) + report.to_html().partition("</style>")[2]


def test_failed_runs_are_counted_and_explained():
    at_random, by_input = np.arange(1500) % 50 == 0, X[:, 3] > 0.97
    assert "30 of 1500 runs" in (said := notes(X, np.where(at_random, np.nan, CLEAN)))
    assert "fails depends" not in said
    assert "fails depends on 'x3'." in notes(X, np.where(by_input, np.nan, CLEAN))
    with pytest.raises(ValueError, match="30 NaN"):
        analyze(X, np.where(at_random, np.nan, CLEAN), nan_policy="raise")


@pytest.mark.parametrize(
    ("X", "y", "expected"),
    [
        (np.column_stack([X, (X[:, 0] - 0.5) ** 2]), CLEAN, "strongly dependent: 'x0' and 'x5'."),
        (np.column_stack([X, np.ones(1500)]), CLEAN, "unknown: 'x5'"),
        (X, np.where(np.arange(1500) == 7, 1e4, CLEAN), "One run (row 7"),
        (X, (X[:, 0] - 0.5) * (X[:, 1] - 0.5), "left to interactions"),
        (X[:80], X[:80].sum(axis=1), "have not settled"),
        (X, X[:, :3] @ [10, 5, 5], "may yet change places."),
        (
            np.column_stack([X, X[:, 0] + 0.15 * NOISE])[:50],
            CLEAN[:50],
            "dependent: 'x0' and 'x5'.",
        ),
    ],
)
def test_doubts_are_put_in_words(X, y, expected):
    assert expected in notes(X, y)


def test_infinite_outputs_keep_the_rank_measures():
    report = analyze(X, np.where(CLEAN > 7.5, np.inf, CLEAN), n_resamples=5)
    assert list(report.results) == ["delta", "kuiper"]
    assert "correlation ratio is left out" in report.notes[0]


def test_files_agree_and_names_stay_text(tmp_path):
    names = ["<script>alert(1)</script>", "=1+1", "$x_1$", "a,b", "é"]
    report = analyze(
        pd.DataFrame(X, columns=names), pd.Series(CLEAN, name="@<b>"), "kuiper", n_resamples=5
    )
    table = pd.read_csv(io.StringIO(report.to_csv(tmp_path / "out.csv")))
    records = pd.DataFrame(json.loads(report.to_json()))
    assert (
        list(table)
        == list(records)
        == ["output", "measure", "feature", "importance", "low", "high", "pvalue"]
    )
    assert_allclose(table.iloc[:, 3:], records.iloc[:, 3:])
    assert list(records["feature"]) == names
    assert list(table.loc[1, ["output", "feature"]]) == ["'@<b>", "'=1+1"]
    page = report.to_html()
    assert "&lt;script&gt;" in page
    assert not any(text in page for text in ("<script", "@<b>", "http", "src="))


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("No space left")

    (path := tmp_path / "out.csv").write_text("old")
    report = analyze(X, CLEAN, "kuiper", n_resamples=2)
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="space"):
        report.to_csv(path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("out.csv", "old")]
