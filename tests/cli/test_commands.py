import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sensest as s
from sensest.cli import main
from sensest.cli._design import METHODS
from tests.cli.test_tables import slow
from tests.measures import mixed_frame

INPUTS = """
format = 1
[inputs.a]
distribution = "uniform"
low = -1
high = 2
[inputs."=b"]
distribution = "norm"
scale = 2
[inputs.c]
distribution = "lognorm"
s = 0.5
"""
MARGINALS = {"a": stats.uniform(-1, 3), "=b": stats.norm(scale=2), "c": stats.lognorm(0.5)}
CORRELATED = INPUTS + '[[correlations]]\nbetween = ["a", "c"]\nvalue = 0.5\n'
ANALYZE = "analyze design.csv --inputs inputs.toml --results results.csv "
ANALYZE += "--n-resamples 10 --quiet --output out.csv --method "


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame, y = mixed_frame()
    frame.assign(dose=y, run_id=range(len(y))).to_csv("runs.csv", index=False)
    Path("inputs.toml").write_text(INPUTS)


def run(command):
    return main(command.split())


def run_model(failures=0.0):
    """Write shuffled results for design.csv, and return the design and the outputs."""
    design = pd.read_csv("design.csv")
    X = design.iloc[:, 1:4].to_numpy()
    y = X[:, 0] * X[:, 1] + 2 * X[:, 2]
    y[np.random.default_rng(0).random(len(y)) < failures] = np.nan
    results = pd.DataFrame({"run_id": design["run_id"], "y": y})
    results.sample(frac=1, random_state=0).to_csv("results.csv", index=False)
    return X, y


def test_a_table_of_runs(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    assert (
        run(
            "analyze runs.csv --target dose --exclude team --measure delta --n-resamples 10 "
            "--output out.json --report out.html"
        )
        == 0
    )
    printed = capsys.readouterr()
    assert "Drivers of dose: soil, rain" in printed.out
    assert "100%" in printed.err
    frame, y = mixed_frame()
    assert_allclose(
        pd.read_json("out.json")["importance"],
        s.Delta().fit(frame.drop(columns="team"), y).importances_,
        atol=1e-9,
    )
    assert Path("out.html").read_text(encoding="utf-8").startswith("<!doctype html>")


@pytest.mark.slow
def test_the_command_as_a_process():
    done = subprocess.run(
        [
            sys.executable,
            "-m",
            "sensest.cli",
            "analyze",
            "--example",
            "ishigami",
            "--n-resamples",
            "5",
        ],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "Drivers of y: X2, X1, X3\n" in done.stdout


@pytest.mark.parametrize(
    ("method", "inputs"),
    [
        ("dgsm", INPUTS),
        ("shapley", CORRELATED),
        *(slow(method, INPUTS) for method in METHODS if method not in ("sample", "dgsm")),
        slow("sobol", CORRELATED),
    ],
)
def test_round_trip(method, inputs, capsys):
    Path("inputs.toml").write_text(inputs)
    assert run(f"design inputs.toml --method {method} --n-base 128 --output design.csv") == 0
    X, y = run_model(failures=0.02)
    assert f"Wrote {len(y)} runs" in capsys.readouterr().out
    assert run(ANALYZE + method) == 0
    assert f"{np.isnan(y).sum()} of {len(y)} runs" in capsys.readouterr().out
    distributions = s.Nataf(MARGINALS, {("a", "c"): 0.5}) if inputs == CORRELATED else MARGINALS
    expected = METHODS[method]("precomputed", distributions=distributions, nan_policy="omit").fit(
        X, y
    )
    table = pd.read_csv("out.csv")
    assert_allclose(table["importance"], expected.importances_)
    assert table["pvalue"].isna().all()
    assert (table["low"] < table["high"]).all()


def test_a_larger_design_keeps_the_ids_and_lists_what_is_left(capsys):
    run("design inputs.toml --n-base 64 --output design.csv")
    small = Path("design.csv").read_text()
    run_model()
    with open("results.csv", "a") as results:
        results.write("7,\n")
    run("design inputs.toml --n-base 128 --output design.csv")
    assert Path("design.csv").read_text().startswith(small)
    assert run(ANALYZE + "sobol --todo todo.csv --all-indices") == 0
    printed = capsys.readouterr().out
    assert "320 run id(s) are missing" in printed
    assert "1 run id(s) are repeated" in printed
    assert (
        Path("todo.csv").read_text().splitlines()[1:]
        == Path("design.csv").read_text().splitlines()[321:]
    )
    assert "sobol.first_order" in set(pd.read_csv("out.csv")["measure"])


@pytest.mark.parametrize("inputs", ["inputs.toml", slow("problem.txt")])
def test_categories_groups_and_salib_files(inputs):
    Path("inputs.toml").write_text(
        INPUTS + '[inputs.region]\ncategories = ["NA", "EU"]\n[groups]\npair = ["a", "=b"]\n'
    )
    Path("problem.txt").write_text("a -1 2 pair unif\nb 0 2 pair norm\nc 0 0.5 NA lognorm\n")
    assert run(f"design {inputs} --n-base 64 --output design.csv") == 0
    run_model()
    assert run(ANALYZE.replace("inputs.toml", inputs) + "sobol") == 0
    values = pd.read_csv("out.csv")["importance"]
    assert values[0] == values[1] > values[2] > 0


def assert_fails(command, message, capsys):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    capsys.readouterr()
    assert run(command) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("analyze runs.csv --target Dos", "Did you mean 'dose'?"),
        ("analyze runs.csv", "--target"),
        ("analyze absent.csv --target dose", "absent.csv"),
        ("analyze runs.csv --target dose --measure kuipper", "Did you mean 'kuiper'?"),
        ("analyze runs.csv --target dose --measure pcc", "more than two unordered"),
        ("analyze runs.csv --target dose --n-resamples 0", "n_resamples must be"),
        ("analyze runs.csv --target dose --output ./runs.csv", "would overwrite"),
        ("analyze runs.csv --target dose --output out.txt", ".csv or .json"),
        ("analyze runs.csv --target dose --report absent/out.html", "cannot be written"),
        ("analyze runs.csv --method sobol", "--inputs"),
        ("analyse", "--help"),
        ("analyze runs.csv --results a.csv --results=b.csv", "--results takes one value"),
        ("analyze runs.csv --target dose --seed 0 --seed 0", "--seed takes one value"),
        ("design inputs.toml --output a.csv --output b.csv", "--output takes one value"),
        ("run runs.csv --results a.csv --results b.csv -- true", "--results takes one value"),
        ("design inputs.toml --n-base 10000000000000 --output design.csv", "GB of memory"),
        (
            "design inputs.toml --method dgsm --second-order --output design.csv",
            "does not take --second-order",
        ),
    ],
)
def test_a_user_error_is_one_line_and_writes_nothing(command, message, capsys):
    assert_fails(command, message, capsys)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"norm"', '"normal"', "Did you mean 'norm'?"),
        ('"norm"', "\"__import__('os').mkdir('ran')\"", "not a scipy distribution"),
        ('"norm"', '"describe"', "not a scipy distribution"),
        ("scale = 2", 'scale = "1+1"', "plain numbers"),
        ("scale = 2", "sd = 2", "takes loc, scale"),
        ("scale = 2", "scale = -2", "=b"),
        ("scale = 2", "scale = ", "line"),
        ("format = 1", "format = 2", "Upgrade"),
        ("[[correlations]]", "[[correlation]]", "Did you mean"),
        ('"c"]', '"d"]', "'d' is not an input"),
        ("value = 0.5", "value = 0.99", "0.99"),
    ],
)
def test_errors_in_the_inputs_file(old, new, message, capsys):
    Path("inputs.toml").write_text(CORRELATED.replace(old, new))
    assert_fails("design inputs.toml --output design.csv", message, capsys)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("7,123.0", "repeats the run ids 7"),
        ("9999,1", "design.csv lacks: 9999"),
        (",1", "no value in 'run_id'"),
    ],
)
def test_results_that_do_not_fit_the_design(line, message, capsys):
    run("design inputs.toml --n-base 16 --output design.csv")
    run_model()
    with open("results.csv", "a") as results:
        results.write(line + "\n")
    assert_fails(ANALYZE + "sobol", message, capsys)


def test_results_of_another_seed_are_noticed(capsys):
    run("design inputs.toml --n-base 16 --seed 1 --output design.csv")
    pd.read_csv("design.csv").assign(y=range(80)).to_csv("results.csv", index=False)
    run("design inputs.toml --n-base 16 --output design.csv")
    assert_fails(ANALYZE + "sobol", "has another 'a'", capsys)


def test_copies_of_the_inputs_may_be_rounded_but_not_changed(capsys):
    run("design inputs.toml --n-base 16 --output design.csv")
    runs = pd.read_csv("design.csv").assign(y=run_model()[1])
    runs.to_csv("results.csv", index=False, float_format="%.3e")
    assert run(ANALYZE + "sobol") == 0
    assert "slightly" not in capsys.readouterr().out
    runs.assign(a=runs["a"] * 1.1).to_csv("results.csv", index=False)
    assert_fails(ANALYZE + "sobol", "has another 'a'", capsys)


@pytest.mark.parametrize("ids", [slow(range(80)), range(1, 81), slow(range(75))])
def test_a_design_without_ids_is_joined_by_its_rows_numbers(ids):
    run("design inputs.toml --n-base 16 --output design.csv")
    X, y = run_model()
    pd.read_csv("design.csv").drop(columns="run_id").set_axis(range(1, 81)).to_csv("design.csv")
    pd.DataFrame({"run_id": ids, "y": y[: len(ids)]})[::-1].to_csv("results.csv", index=False)
    assert run(ANALYZE + "sobol") == 0
    y[len(ids) :] = np.nan
    expected = s.Sobol("precomputed", distributions=MARGINALS, nan_policy="omit").fit(X, y)
    assert_allclose(pd.read_csv("out.csv")["importance"], expected.importances_)


@pytest.mark.parametrize("method", [slow("sobol --second-order"), "decomposition"])
def test_interactions_are_reported(method, capsys):
    run(f"design inputs.toml --method {method} --n-base 512 --output design.csv")
    run_model()
    assert run(ANALYZE + method.split()[0] + " --all-indices") == 0
    assert "Largest interactions: a & =b" in capsys.readouterr().out
    share = pd.read_csv("out.csv").set_index("feature").loc["a & =b", "importance"]
    assert share == pytest.approx(3 / (4 + 4 * MARGINALS["c"].var()), abs=0.02)


def write_spoiled_results(method, spoil):
    run(f"design inputs.toml --method {method} --n-base 64 --output design.csv")
    y = spoil(run_model()[1])
    pd.DataFrame({"run_id": range(len(y)), "y": y}).to_csv("results.csv", index=False)


def test_an_extreme_result_is_noticed(capsys):
    write_spoiled_results("sobol", lambda y: np.where(np.arange(len(y)) == 8, 1e6, y))
    assert run(ANALYZE + "sobol") == 0
    assert "1 extreme run(s)" in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    ("method", "spoil", "code"),
    [
        ("dgsm", lambda y: np.round(y + 100, 3), "rounding"),
        ("sobol", lambda y: np.asarray(y)[np.argsort(np.arange(len(y)).astype(str))], "misaligned"),
    ],
)
def test_spoiled_results_are_refused(method, spoil, code, capsys):
    write_spoiled_results(method, spoil)
    assert_fails(ANALYZE + method, f"--ignore {code}", capsys)
    assert run(f"{ANALYZE}{method} --ignore {code} --ignore noise --ignore jumps") == 0


def test_changed_inputs_are_noticed_on_a_grid(capsys):
    run("design inputs.toml --method morris --n-base 32 --output design.csv")
    run_model()
    Path("inputs.toml").write_text(INPUTS.replace("high = 2", "high = 20"))
    assert_fails(ANALYZE + "morris", "covers little of the given distribution of 'a'", capsys)


@pytest.mark.parametrize("inputs", [INPUTS, slow(CORRELATED)], ids=["independent", "correlated"])
def test_a_plain_sample_is_analysed_through_a_surrogate(inputs, capsys):
    Path("inputs.toml").write_text(inputs + '[inputs.d]\ndistribution = "norm"\n')
    assert run("design inputs.toml --method sample --n-base 30 --output small.csv") == 0
    assert run("design inputs.toml --method sample --n-base 60 --output design.csv") == 0
    assert Path("design.csv").read_text().startswith(Path("small.csv").read_text())
    assert len(run_model(failures=0.05)[1]) == 60
    assert run(ANALYZE + "sample") == 0
    printed = capsys.readouterr().out
    assert "Fixing 'd' loses at most 1%" in printed
    assert "failed or are missing" in printed
    if inputs == INPUTS:
        own = 4 * np.exp(0.25) * np.expm1(0.25)
        truth = np.array([3, 4, own, 0]) / (4 + own)
        assert_allclose(pd.read_csv("out.csv")["importance"], truth, atol=0.002)
        assert "Largest interactions: a & =b 0.5" in printed
