"""`sensest run`, and the files that pass between the three commands."""

import json
import re
import signal
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from sensest import Journal
from sensest.cli import main
from sensest.execution import _changes
from tests.execution.programs import (
    BEAM,
    PYTHON,
    kill_after,
    n_started,
    posix_only,
    slow,
    wait_until,
)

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


@pytest.fixture
def _no_pauses(monkeypatch):
    """The test for noise does not wait for the clock's next second."""
    monkeypatch.setattr(_changes, "time", SimpleNamespace(time=lambda: 0, sleep=lambda _: None))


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
    assert n_started() == 32 + 1  # which showed that the program is the same
    assert "32 of 32 runs, of which 16 are new" in capsys.readouterr().out
    assert len(list(Path().iterdir())) == 6


@posix_only
@pytest.mark.slow
def test_a_command_that_is_killed_repeats_only_the_runs_in_progress():
    main([*DESIGN, "16"])
    moments = np.random.default_rng(1).integers(6, 20, 2).cumsum()
    for moment, how, status in zip(
        moments, [signal.SIGKILL, signal.SIGINT], [-9, 130], strict=True
    ):
        assert kill_after(["-m", "sensest.cli", *RUN, *PROGRAM], moment, how) == status
    assert main(RUN + PROGRAM) == 0
    assert_complete()
    assert n_started() <= 64 + 2 * (2 + 1)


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
    assert n_started() == 16 + 1


@posix_only
def test_a_full_disk(capsys):
    import resource

    program, limits = (
        ["--", *PYTHON, "-c", "print({a} + 2 * {b} * {b})"],
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    main([*RUN[:1], "design.csv", *RUN[2:], *program])
    main([*DESIGN, "8"])
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limits[1]))
    try:
        status = main(RUN + program)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 2
    assert "Make room on the disk" in capsys.readouterr().err
    assert 16 < len(pd.read_csv("results.csv").dropna()) < 32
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


def read_results(name="results.csv"):
    """With every digit, which pandas' own parser may lose."""
    numbers = dict.fromkeys("absty", lambda cell: float(cell or "nan"))
    return pd.read_csv(name, converters=numbers)


def edit_beam(old="a + 2 * b * b", new="2 * a * a + b"):
    Path("beam.py").write_text(Path("beam.py").read_text().replace(old, new))


@pytest.mark.parametrize(
    "change", ["program", slow("arguments"), "template", "unseen", slow("no journal")]
)
@pytest.mark.usefixtures("_no_pauses")
def test_another_model_is_refused_and_may_start_anew(change, capsys):
    Path("deck").write_text("1")
    Path("factor").write_text("2")
    edit_beam("2 * b", "int(open(home + '/factor').read()) * b")
    command = [*RUN, "--template", "deck", *PROGRAM]
    assert main(command) == 0
    before = Path("results.csv").read_bytes()
    if change == "arguments":
        command[-2:] = ["{b}", "{a}"]
    elif change == "program":
        edit_beam("solving", "thinking")
    else:
        Path("deck" if change == "template" else "factor").write_text("3")
    if change == "no journal":
        Path("results.journal").unlink()
    assert main(command) == 2
    message = capsys.readouterr().err
    assert "--restart" in message
    assert "--accept-changes" in message
    assert Path("results.csv").read_bytes() == before
    assert main(["run", "--restart", *command[1:]]) == 0
    assert "16 are new" in capsys.readouterr().out
    assert Path("results.old.csv").read_bytes() == before


def test_a_change_is_accepted_once():
    main(RUN + PROGRAM)
    before = read_results()
    edit_beam("2 * b", "2.001 * b")
    main([*DESIGN, "8"])
    assert main([*RUN, "--accept-changes", *PROGRAM]) == main(RUN + PROGRAM) == 0
    assert_array_equal(read_results()[:16], before)
    assert n_started() == 32 + 2
    edit_beam("2.001", "2.002")
    assert main(RUN + PROGRAM) == 2


@pytest.mark.slow
def test_a_program_with_noise_from_the_clock_resumes():
    edit_beam("2 * b * b", "2 * b * b + int(time.time()) % 2 / 100")
    main(RUN + PROGRAM)
    main([*DESIGN, "8"])
    assert main(RUN + PROGRAM) == 0


SAVES = {
    "semicolons": lambda table: table.to_csv(index=False, sep=";", decimal=",").encode("cp1252"),
    "other order and fewer digits": lambda table: (
        table.iloc[:, ::-1].to_csv(index=False, float_format="%.9g").encode()
    ),
    "no final newline": lambda table: table.to_csv(index=False).rstrip().encode(),
    "CR": lambda table: table.to_csv(index=False, lineterminator="\r").encode(),
    "UTF-16": lambda table: table[::-1].to_csv(index=False, sep="\t").encode("utf-16"),
    "title": lambda table: (
        "Beam study\n\n" + table.rename(columns={"a": "A", "run_id": "RUN_ID"}).to_csv()
    ).encode(),
}


@pytest.mark.parametrize("has_journal", [True, False])
@pytest.mark.parametrize("form", ["semicolons", *map(slow, list(SAVES)[1:])])
def test_results_as_people_save_them(form, has_journal):
    main(RUN + PROGRAM)
    remarks = ["geprüft; schön, größer", "=1+1", *[None] * 14]
    before = read_results().assign(remarks=remarks, mark=range(16))
    Path("results.csv").write_bytes(SAVES[form](before))
    if not has_journal:
        Path("results.journal").unlink()
    main([*DESIGN, "8"])
    assert main(RUN + PROGRAM) == main(RUN + PROGRAM) == 0
    assert n_started() <= 32 + 3
    after = read_results()
    assert list(after.remarks[:2]) == [remarks[0], "'=1+1"]
    assert_array_equal(after.mark, [*range(16), *[np.nan] * 16])
    assert after.y.tolist() == pytest.approx(after.a + 2 * after.b**2, rel=1e-7)
    if has_journal:
        assert_array_equal(after.y[:16], before.y)


def test_rows_that_are_corrected_added_emptied_or_deleted():
    main(RUN + PROGRAM)
    table = read_results()
    table.loc[table.y.idxmax(), "y"] = 0.125
    expected = table.y.tolist()
    table.loc[3, "y"] = np.nan
    table.loc[16] = [20, np.nan, np.nan, 77]
    table.drop(index=4).astype({"run_id": int}).to_csv("results.csv", index=False)
    main([*DESIGN, "8"])
    assert main(RUN + PROGRAM) == main(RUN + PROGRAM) == 0
    after = read_results()
    assert (after.y[:16].tolist(), after.y[20], len(after)) == (expected, 77, 32)
    assert n_started() == 16 + 1 + 15 + 2  # and one run to check each resume


@pytest.mark.usefixtures("_no_pauses")
def test_one_stored_run_that_differs_is_refused_until_it_is_accepted():
    main(RUN + PROGRAM)
    table = read_results()
    table.loc[5, "y"] += 100
    table.to_csv("results.csv", index=False)
    Path("results.journal").unlink()
    assert main(RUN + PROGRAM) == 2
    assert main([*RUN, "--accept-changes", *PROGRAM]) == main(RUN + PROGRAM) == 0
    assert_array_equal(read_results(), table)


@pytest.mark.parametrize("has_journal", [True, False])
def test_outputs_that_are_saved_in_another_case(has_journal):
    command = [*RUN, "--", *PYTHON, "-c", "print('s={a} t={b}')"]
    main(command)
    before = read_results()
    edited = before.assign(s=before.s.mask(before.run_id == 2))
    if has_journal:
        before.loc[1, "t"] = edited.loc[1, "t"] = 99
    else:
        Path("results.journal").unlink()
    edited.iloc[:, ::-1].rename(columns=str.upper).to_csv("results.csv", index=False)
    assert main(command) == 0
    pd.testing.assert_frame_equal(read_results(), before)


def test_a_message_in_most_runs_is_no_output():
    code = "print('ERROR: 17' if {run_id} < 12 else {a} + 0 * {b})"
    assert main([*RUN, "--", *PYTHON, "-c", code]) == 1
    after = read_results()
    assert_array_equal(after.y, after.a.where(after.run_id >= 12))


@pytest.mark.parametrize(("mark", "column"), [(":", "y"), (" =", "t")])
def test_released_results_keep_to_the_last_line(mark, column):
    read_results("design.csv").eval(f"{column} = b")[:8].to_csv("results.csv", index=False)
    for n_base in ("4", "5"):
        main([*DESIGN, n_base])
        assert main([*RUN, "--", *PYTHON, "-c", f"print('s{mark} {{a}}\\nt{mark} {{b}}')"]) == 0
    after = read_results()
    assert list(after) == ["run_id", "a", "b", column]
    assert_array_equal(after[column], read_results("design.csv").b)


def test_results_that_lack_an_output_go_on_as_the_refusal_says(capsys):
    read_results("design.csv").eval("s = a")[:8].to_csv("results.csv", index=False)
    program = ["--", *PYTHON, "-c", "print('s={a} t={b}')"]
    assert main(RUN + program) == 2
    assert "--name" in capsys.readouterr().err
    assert main([*RUN, "--name", "s", "--accept-changes", *program]) == 0


@pytest.mark.parametrize(
    ("word", "n_cells"), [("crashed", 1), slow("2024-01-02", 1), slow("1.2.3", 16)]
)
def test_text_among_the_results(word, n_cells, capsys):
    main(RUN + PROGRAM)
    table = read_results().astype({"y": object})
    table.loc[: n_cells - 1, "y"] = word
    table.to_csv("results.csv", index=False)
    assert main(RUN + PROGRAM) == 2
    assert set(re.findall(r"--[a-z-]+", capsys.readouterr().err)) <= {"--na"}
    assert main([*RUN, "--na", word, *PROGRAM]) == 0
    assert_complete()


def test_results_that_are_deleted_come_back_unless_the_model_is_another():
    main(RUN + PROGRAM)
    Path("results.csv").unlink()
    assert main(RUN + PROGRAM) == 0
    assert_complete()
    assert n_started() == 16 + 1
    Path("results.csv").unlink()
    edit_beam()
    assert main(RUN + PROGRAM) == 0
    after = read_results()
    assert_array_equal(after.y, 2 * after.a * after.a + after.b)
    assert len(Journal("results.old.journal").runs()["y"]) == 16


def test_the_results_of_an_earlier_model_are_no_corrections():
    main(RUN + PROGRAM)
    edit_beam()
    main([*RUN, "--restart", *PROGRAM])
    Path("results.old.csv").replace("results.csv")
    assert main(RUN + PROGRAM) == 2
    assert main([*RUN, "--accept-changes", *PROGRAM]) == 0
    assert_complete()


def test_results_that_cannot_be_read_are_left_as_they_are(capsys):
    main(RUN + PROGRAM)
    with Path("results.csv").open("a") as file:
        file.write("3,,,12.5\n")
    before = Path("results.csv").read_bytes()
    assert main(RUN + PROGRAM) == 2
    assert "repeats the run id 3" in capsys.readouterr().err
    assert Path("results.csv").read_bytes() == before


@posix_only
def test_results_are_current_locked_and_may_be_saved_over_during_a_study(capsys):
    wait = "while sys.argv[3] == '9' and not os.path.exists(home + '/go'): time.sleep(0.01)\n"
    edit_beam('print("solving")', wait)
    command = [*RUN, *PROGRAM, "{run_id}"]
    Path("link.csv").symlink_to("results.csv")
    with ThreadPoolExecutor() as pool:
        study = pool.submit(main, command)
        try:
            wait_until(lambda: Path("results.csv").exists() and len(read_results()) == 15)
            for name in ("results.csv", "link.csv"):
                assert main([*command[:3], name, *command[4:]]) == 2
                assert "Another sensest run" in capsys.readouterr().err
            read_results()[:7].assign(seen="yes").to_csv("results.csv", index=False, sep=";")
            wait_until(lambda: len(Path("results.csv").read_text().splitlines()) == 16)
        finally:
            Path("go").touch()
    assert (study.result(), n_started()) == (0, 16)
    after = read_results()
    assert_array_equal(after.y, after.a + 2 * after.b * after.b)
    assert after.seen.count() == 7
    assert main([*command[:3], "link.csv", *command[4:]]) == 0
    assert Path("link.csv").is_symlink()


def test_a_file_system_without_locks_is_refused(monkeypatch, capsys):
    def connect(*_, **__):
        error = sqlite3.OperationalError("disk I/O error")
        error.sqlite_errorname = "SQLITE_IOERR_LOCK"
        raise error

    monkeypatch.setattr(sqlite3, "connect", connect)
    assert main(RUN + PROGRAM) == 2
    assert "no locks" in capsys.readouterr().err
    assert n_started() == 0


def test_a_run_that_lacks_one_output_is_made_again_from_the_list_to_do():
    code = "import os; print('log'); print('s={a} t=' + ('{b}' if {run_id} != 5 or "
    code += "os.path.exists('../../mended') else 'nan')); print('Elapsed: 0.53')"
    program = ["--name", "t", "--name", "s", "--", *PYTHON, "-c", code]
    assert main(RUN + program) == 1
    assert main([*ANALYZE, "--todo", "todo.csv"]) == 0
    Path("mended").touch()
    assert main(["run", "todo.csv", *RUN[2:], *program]) == 0
    after = read_results()
    assert_array_equal(after[["s", "t"]], read_results("design.csv")[["a", "b"]])


@pytest.mark.parametrize("first", [slow("Warning: 2 of 3 cells are bad"), "2 3", slow("cells: 2")])
def test_a_first_run_that_prints_a_warning_fails_alone(first, capsys):
    code = f"print({first!r} if {{run_id}} == 0 else {{a}} + 0 * {{b}})"
    for _ in range(2):
        assert main([*RUN[:4], "--", *PYTHON, "-c", code]) == 1
        errors = capsys.readouterr().err
        assert first in errors
        assert "\r" not in errors  # a pipe gets no progress bar
        after = read_results()
        assert list(after) == ["run_id", "a", "b", "y"]
        assert_array_equal(after.y, [np.nan, *after.a[1:]])


def test_a_category_like_a_formula_is_text_and_still_joins():
    Path("inputs.toml").write_text(f'{INPUTS}[inputs.c]\ncategories = ["=1+1", "..", "-x"]')
    main([*DESIGN, "8"])
    code = "import sys; print({a} + {b} + ['=1+1', '..', '-x'].index(sys.argv[1]))"
    command = [*RUN, "--", *PYTHON, "-c", code, "{c}"]
    assert main(command) == 0
    assert set(read_results().c) == {"'=1+1", "..", "'-x"}
    Path("results.journal").unlink()
    assert main(command) == main(ANALYZE) == 0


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


def assert_analyze_reads_the_design(inputs, method, correlated):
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


def test_analyze_reads_a_design_of_flags_and_one_of_correlated_counts():
    flags = {"a  b": "categories = [true, false]", "c": FAMILIES[3]}
    assert_analyze_reads_the_design(flags, "sobol", False)
    assert_analyze_reads_the_design({"a": FAMILIES[0], "b": FAMILIES[2]}, "sobol", True)


@pytest.mark.slow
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
def test_whatever_design_writes_analyze_reads(inputs, method, correlated):
    assert_analyze_reads_the_design(inputs, method, correlated)


@posix_only
@pytest.mark.parametrize("seed", [0, 1, *map(slow, range(2, 12))])
def test_a_design_and_results_as_people_save_them_lose_no_run(seed):
    rng, command = np.random.default_rng(seed), [*RUN, "--", "echo", "{a}"]
    design = pd.read_csv("design.csv", dtype=str).map(float)

    def save_again(name, n_rows):
        delimiter = str(rng.choice(list(",;\t|")))
        mark = "." if delimiter == "," else rng.choice([".", ","])
        frame = pd.read_csv(name, float_precision="round_trip")[:n_rows]
        lines = frame.to_csv(sep=delimiter, decimal=mark, index=False).splitlines()
        if rng.integers(2):
            lines[0] = lines[0].replace("run_id", "RUN_ID")
        lines.insert(rng.integers(len(lines) + 1), "")
        lines[:0] = ["Étude 12", ""][: rng.integers(3)]
        encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
        Path(name).write_bytes(rng.choice(["\n", "\r\n"]).join(lines).encode(encoding))

    save_again("design.csv", None)
    assert main(command) == 0
    Path("results.journal").unlink()
    save_again("results.csv", 10)
    assert main(command) == 0
    results = pd.read_csv("results.csv", dtype=str).map(float)
    assert_array_equal(results, design.assign(y=design.a))
