"""`sensest run`, and the files that pass between the three commands."""

import json
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from sensest.cli import main
from tests.execution.programs import BEAM, PYTHON, kill_after, n_started, posix_only

INPUTS = '[inputs.a]\ndistribution = "uniform"\n[inputs.b]\ndistribution = "norm"\n'
DESIGN = ["design", "inputs.toml", "--output", "design.csv", "--n-base"]
RUN = ["run", "design.csv", "--results", "results.csv", "--n-jobs", "2", "--quiet"]
PROGRAM = ["--", *PYTHON, "beam.py", "{a}", "{b}"]
ANALYZE = ["analyze", "design.csv", "--inputs", "inputs.toml", "--results", "results.csv"]
ANALYZE += ["--n-resamples", "5", "--quiet", "--method", "sobol"]


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("inputs.toml").write_text(INPUTS)
    Path("beam.py").write_text(BEAM)
    assert main([*DESIGN, "4"]) == 0


def assert_complete():
    read = (pd.read_csv(name, dtype=str).map(float) for name in ("design.csv", "results.csv"))
    design, results = read
    assert_array_equal(
        results.sort_values("run_id"), design.assign(y=design.a + 2 * design.b * design.b)
    )
    assert list(results) == ["run_id", "a", "b", "y"]


def test_three_commands_and_a_design_that_grows(capsys):
    for n_base in ("4", "8"):
        assert main([*DESIGN, n_base]) == main(RUN + PROGRAM) == main(ANALYZE) == 0
    assert_complete()
    assert n_started() == 32
    assert "32 of 32 runs, of which 16 are new" in capsys.readouterr().out
    assert len(list(Path().iterdir())) == 5


@posix_only
def test_a_command_that_is_killed_repeats_only_the_runs_in_progress():
    main([*DESIGN, "16"])
    moments = np.random.default_rng(1).integers(6, 20, 2).cumsum()
    for moment, how, status in zip(
        moments, [signal.SIGKILL, signal.SIGINT], [-9, 130], strict=True
    ):
        assert kill_after(["-m", "sensest.cli", *RUN, *PROGRAM], moment, how) == status
    assert main(RUN + PROGRAM) == 0
    assert_complete()
    assert n_started() <= 64 + 2 * 2


def test_a_run_that_hangs_is_kept_and_tried_again(capsys):
    Path("hang").touch()
    assert main([*RUN, "--timeout", "2", *PROGRAM]) == 1
    assert "timed out" in capsys.readouterr().err
    assert list(Path("results-runs").glob("*/sensest-failure.txt"))
    assert main(RUN + PROGRAM) == 0
    assert_complete()


@pytest.mark.parametrize("lost", [13, 30])
def test_a_torn_last_line(lost, capsys):
    main(RUN + PROGRAM)
    Path("results.csv").write_bytes(Path("results.csv").read_bytes()[:-lost])
    assert main(ANALYZE) == 0
    assert "cut off" in capsys.readouterr().out
    assert main(RUN + PROGRAM) == 0
    assert_complete()
    assert n_started() == 17


@posix_only
def test_a_full_disk(capsys):
    import resource

    program, limits = (
        ["--", *PYTHON, "-c", "print({a} + 2 * {b} * {b})"],
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    main([*RUN[:1], "design.csv", *RUN[2:], *program])
    main([*DESIGN, "8"])
    size = Path("results.csv").stat().st_size
    resource.setrlimit(resource.RLIMIT_FSIZE, (size + 150, limits[1]))
    try:
        status = main(RUN + program)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 2
    assert "Make room on the disk" in capsys.readouterr().err
    assert pd.read_csv("results.csv").dropna().shape == (18, 4)
    assert main(RUN + program) == 0
    assert_complete()


def test_named_outputs_after_a_failed_first_run():
    code = "assert {run_id} > 1; print('u={a} v={b}')"
    assert main([*RUN, "--", *PYTHON, "-c", code]) == 1
    results = pd.read_csv("results.csv").set_index("run_id").sort_index()
    assert results.loc[:1, ["u", "v"]].isna().all(axis=None)
    assert_array_equal(results.loc[2:, ["u", "v"]], results.loc[2:, ["a", "b"]])


@pytest.mark.parametrize(("scale", "status"), [("2", 2), ("1.001", 0)])
def test_a_design_that_has_changed_is_noticed(scale, status, capsys):
    main(RUN + PROGRAM)
    results = Path("results.csv").read_bytes()
    Path("inputs.toml").write_text(f"{INPUTS}scale = {scale}")
    main([*DESIGN, "4"])
    assert main(RUN + PROGRAM) == 2
    assert Path("results.csv").read_bytes() == results
    capsys.readouterr()
    assert main(ANALYZE) == status
    assert "from which these results were made" in " ".join("".join(capsys.readouterr()).split())


def test_a_design_with_results_typed_into_it_is_kept(capsys):
    for name in ("design.old.csv", "design.old2.csv"):
        pd.read_csv("design.csv").assign(y=name).to_csv("design.csv", index=False)
        typed = Path("design.csv").read_bytes()
        assert main([*DESIGN, "4"]) == 0
        assert Path(name).read_bytes() == typed
        assert name in capsys.readouterr().out


WORDS = st.text(" ,;\t\"'#=-.1aA\n\ré", max_size=4) | st.sampled_from(["NA", "true", "nan", "1.0"])
LABELS = st.lists(
    WORDS | st.booleans() | st.integers(-2, 2) | st.just(0.5), min_size=2, max_size=3, unique=True
)
FAMILIES = [
    'distribution = "hypergeom"\nM = 30\nn = 12\nN = 10',
    'distribution = "poisson"\nmu = 3\nloc = 0.5',
    'distribution = "lognorm"\ns = 0.5\nscale = 1e-9',
    'distribution = "uniform"\nlow = 1000\nhigh = 2000',
]
ENTRIES = st.sampled_from(FAMILIES) | LABELS.map(
    lambda labels: f"categories = {json.dumps(labels)}"
)


@settings(
    max_examples=40,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(
    st.dictionaries(WORDS, ENTRIES, min_size=2, max_size=3),
    st.sampled_from(["sobol", "shapley", "morris", "decomposition"]),
    st.booleans(),
)
@example({"a  b": "categories = [true, false]", "c": FAMILIES[3]}, "sobol", False)
@example({"a": FAMILIES[0], "b": FAMILIES[2]}, "sobol", True)
def test_whatever_design_writes_analyze_reads(inputs, method, correlated):
    text = "".join(f"[inputs.{json.dumps(name)}]\n{entry}\n" for name, entry in inputs.items())
    text += f"[[correlations]]\nbetween = {json.dumps(list(inputs)[:2])}\nvalue = 0.3" * correlated
    Path("inputs.toml").write_text(text)
    Path("design.csv").unlink(missing_ok=True)
    if main([*DESIGN, "16", "--method", method]) == 2:
        assert not Path("design.csv").exists()
        return
    design = pd.read_csv("design.csv", dtype=str, keep_default_na=False)
    y = sum(pd.factorize(design[name], sort=True)[0] for name in design.columns[1:])
    design.assign(out=y).to_csv("results.csv", index=False, lineterminator="\r\n")
    assert main([*ANALYZE[:-1], method, "--output", "out.json"]) == 0
    assert [row["feature"] for row in json.loads(Path("out.json").read_text())] == list(inputs)
