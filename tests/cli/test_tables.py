"""Tables in one file or two, and the flags that say what their columns are."""

import hashlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sensest as s

RNG = np.random.default_rng(0)
RUNS = pd.DataFrame(RNG.random((80, 3)), columns=list("abc"))
RUNS["y"] = 3 * RUNS["a"] + RUNS["b"]
X, Y = RUNS[list("abc")], RUNS[["y"]]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def assert_scores(table, X=X, y=Y, **metadata):
    expected = s.CorrelationRatio(nan_policy="omit").fit(X, y, **metadata).importances_
    assert list(table["feature"]) == list(X)
    assert_allclose(table["importance"], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("first", "second", "flags"),
    [
        ("run_id", "run_id", ""),
        ("real_name", "real_name", ""),
        ("case", "input_run_id", ""),
        ("serial", "serial", "--key serial"),
        ("", "", ""),
    ],
)
def test_two_files_are_joined_on_their_ids(first, second, flags, analyze):
    labels = [*range(79), "base"] if first == "real_name" else range(80)
    X.set_axis(labels).to_csv("x.csv", index_label=first)
    Y.set_axis(labels).sample(frac=1, random_state=0).to_csv("y.csv", index_label=second)
    table, printed = analyze(f"x.csv --results y.csv {flags}")
    assert_scores(table)
    assert "joined on" in printed


@pytest.mark.parametrize("labels", [[f"job-{n:x}" for n in range(80)], range(500, 900, 5)])
def test_any_column_that_tells_the_runs_apart_in_both_files_joins_them(labels, analyze):
    X.assign(folder=labels).to_csv("x.csv")
    Y.assign(folder=labels).sample(frac=1, random_state=0).reset_index(drop=True).to_csv("y.csv")
    assert_scores(analyze("x.csv --results y.csv --target y --exclude folder")[0])


def test_parquet_files_are_joined_on_their_index(analyze):
    X.sort_values("a").to_parquet("x.parquet")
    Y.to_parquet("y.parquet")
    assert_scores(analyze("x.parquet --results y.parquet")[0])


def test_joins_by_position_missing_runs_and_files_that_do_not_fit(analyze):
    X.to_csv("x.csv", index=False)
    np.savetxt("y.txt", Y)
    table, printed = analyze("x.csv --results y.txt")
    assert_scores(table)
    assert "joined by position" in printed
    Y.sample(frac=1, random_state=0).to_csv("y.csv", index_label="run_id")
    assert_scores(analyze("x.csv --results y.csv")[0])
    np.savetxt("y.txt", Y[1:])
    assert "80 runs and y.txt has 79" in analyze("x.csv --results y.txt", status=2)
    RUNS[["a", "y"]][::-1].to_csv("y.csv", index=False)
    assert "another 'a'" in analyze("x.csv --results y.csv", status=2)
    X.to_csv("x.csv", index_label="run_id")
    Y.drop(index=[3, 4]).to_csv("y.csv", index_label="run_id")
    assert_scores(analyze("x.csv --results y.csv")[0], X.drop(index=[3, 4]), Y.drop(index=[3, 4]))


@pytest.mark.parametrize("lost", [[79], [30, 79]])
def test_results_that_may_be_numbered_from_one_are_refused(lost, analyze):
    X.to_csv("x.csv", index_label="run_id")
    for results in (Y, RUNS):
        results.drop(index=lost).rename(lambda n: n + 1).to_csv("y.csv", index_label="run_id")
        assert "--key 'run_id'" in analyze("x.csv --results y.csv", status=2)
    Y[1:].to_csv("y.csv", index_label="run_id")
    assert_scores(analyze("x.csv --results y.csv --key run_id")[0], X[1:], Y[1:])
    RUNS[1:].to_csv("y.csv", index_label="run_id")  # The copies of the inputs settle it.
    assert_scores(analyze("x.csv --results y.csv")[0], X[1:], Y[1:])


def test_patterns_exact_names_and_counters(analyze):
    extra = {"[run number]": RNG.permutation(80), "tick": range(80), "t[1]": RNG.random(80)}
    RUNS.assign(**extra, y2=RUNS["c"]).to_csv("runs.csv", index=False)
    table, printed = analyze("runs.csv --target y --exclude y? --exclude t[1]")
    assert_scores(table)
    assert "[run number], tick is left out" in printed
    table, _ = analyze("runs.csv --target y* --include [ab] --include tick")
    assert set(table["output"]) == {"y", "y2"}
    assert set(table["feature"]) == {"a", "b", "tick"}
    assert "no column 'z*', which --include" in analyze(
        "runs.csv --target y --include z*", status=2
    )


def test_a_swept_input_that_counts_up_stays(analyze):
    RUNS.assign(layers=range(80), y=np.arange(80) + RUNS["y"]).to_csv("runs.csv", index=False)
    assert "Drivers of y: layers" in analyze("runs.csv --target y")[1]


def test_the_steps_of_a_run_are_grouped(analyze):
    steps = RUNS.rename_axis("[run number]").loc[np.arange(20).repeat(6)].reset_index()
    steps.assign(y=steps["y"] + RNG.normal(0, 0.1, 120)).to_csv("runs.csv", index=False)
    table, printed = analyze("runs.csv --target y")
    assert list(table["feature"]) == list("abc")
    assert "in 20 groups" in printed


def test_weights_groups_events_and_prcc(analyze):
    weights, groups = RNG.uniform(0.5, 2, 80), np.arange(80) // 2
    RUNS.assign(w=weights, g=groups).to_csv("runs.csv", index=False)
    table, _ = analyze("runs.csv --target y --weight w --group g")
    assert_scores(table, sample_weight=weights, groups=groups)
    for flags, event in {
        "--above 2": Y > 2,
        "--below 1e0": Y < 1,
        "--above 1 --below 2": (Y > 1) & (Y < 2),
        "--above 3 --below -1e-3": Y > 3,
    }.items():
        table, printed = analyze(f"runs.csv --target y --exclude [wg] {flags}")
        assert_scores(table, y=event.astype(float))
        assert f"{event['y'].sum()} of 80 runs have" in printed
    assert "one side of the limit" in analyze("runs.csv --target y --above 9", status=2)
    table, _ = analyze("runs.csv --target y --include [abc] --measure prcc")
    precision = np.linalg.inv(RUNS.corr("spearman"))
    partial = precision[3, :3] / np.sqrt(precision[3, 3] * precision.diagonal()[:3])
    assert_allclose(table["importance"], np.abs(partial))


@pytest.mark.parametrize("flags", ["", slow("--below 1")])
def test_a_code_for_failure_is_a_failed_run_unless_it_is_ignored(flags, analyze):
    RUNS.assign(y=RUNS["y"].mask(RUNS["c"] > 0.9, -9999)).to_csv("runs.csv", index=False)
    table, printed = analyze(f"runs.csv --target y {flags}")
    assert printed.index("the value -9999") < printed.index("Drivers")
    pd.testing.assert_frame_equal(table, analyze(f"runs.csv --target y --na=-9999 {flags}")[0])
    assert not table.equals(analyze(f"runs.csv --target y --ignore failure_code {flags}")[0])


def test_salibs_files_with_no_header(analyze):
    Path("params.txt").write_text("a 0 1\nb 0 1\nc 0 1\n")
    design = s.Morris("precomputed", **s.from_salib("params.txt"), n_base=8).make_design()
    np.savetxt("x.txt", design)
    np.savetxt("y.txt", design @ [2, -1, 0])
    table, printed = analyze("x.txt --inputs params.txt --method morris --results y.txt")
    assert_allclose(table["importance"], [2, 1, 0], atol=1e-9)
    assert "y falls with 'b'" in printed
    np.savetxt("x.txt", X)
    np.savetxt("y.txt", Y)
    assert_scores(analyze("x.txt --inputs params.txt --results y.txt")[0])


@pytest.mark.parametrize("second_order", [False, slow(True)])
@pytest.mark.slow
def test_a_design_of_stacked_samples(second_order, analyze):
    A, B = np.hsplit(stats.qmc.Sobol(6, seed=0).random(256), 2)
    mixed = [np.where(np.arange(3) == j, B, A) for j in range(3)]
    mixed += [np.where(np.arange(3) == j, A, B) for j in range(3)] * second_order
    design = pd.DataFrame(np.vstack([A, B, *mixed]), columns=list("abc"))
    design.to_csv("x.csv", index=False, sep=";")
    (y := 3 * design["a"] + design["b"]).rename("y").to_csv("y.csv", index=False)
    table, _ = analyze("x.csv --results y.csv --method sobol")
    assert_allclose(table["importance"], [0.9, 0.1, 0], atol=0.02)
    assert "kept together in" in analyze("x.csv --results y.csv")[1]
    assert_allclose(s.Sobol("precomputed").fit(design, y).total_order_, table["importance"])


def test_names_steer_no_terminal_and_the_record_names_the_file(analyze):
    RUNS.rename(columns={"a": "\x1b[31ma\u202e"}).to_csv("runs.csv", index=False)
    printed = analyze("runs.csv --target y")[1] + analyze("runs.csv --target z", status=2)
    assert "Drivers of y: \\x1b[31ma\\u202e" in printed
    assert not set(printed) & {"\x1b", "\u202e"}
    assert hashlib.sha256(Path("runs.csv").read_bytes()).hexdigest() in printed


def test_a_file_that_is_held_open_costs_no_result(analyze, monkeypatch):
    def replace(draft, target):
        if target.suffix == ".csv":
            raise PermissionError(13, "Permission denied", str(draft), None, str(target))
        draft.rename(target)

    RUNS.to_csv("runs.csv", index=False)
    monkeypatch.setattr(Path, "replace", replace)
    printed = analyze("runs.csv --target y --report page.html", status=2)
    assert "Drivers of y: a" in printed
    assert "out.csv cannot be written" in printed
    assert sorted(path.name for path in Path().iterdir()) == ["page.html", "runs.csv"]


def test_declared_labels_stay_labels_though_they_spell_numbers(analyze):
    steps = (20 * RUNS["a"].rank(pct=True)).astype(int)
    table = RUNS.assign(a=1 + steps / 100, y=100 + steps * 7 % 23)
    table.to_csv("numbers.csv", index=False)
    table.assign(a="v" + table["a"].astype(str), y="k" + table["y"].astype(str)).to_csv(
        "words.csv", index=False
    )
    declared = analyze("numbers.csv --target y --categorical a --categorical y")[0]
    assert_allclose(declared["importance"], analyze("words.csv --target y")[0]["importance"])
