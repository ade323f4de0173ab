"""External programs as models."""

import re
import signal
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sensest import (
    Categorical,
    Command,
    FailedRunsError,
    Journal,
    SensitivityWarning,
    Sobol,
    config_context,
)
from sensest.core.utils._codes import CODES
from sensest.execution import _processes
from sensest.execution._printed import read_last_result, read_named, read_whole_file
from tests.execution.programs import PYTHON, is_gone, posix_only, slow, wait_until


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def python(code, *arguments, **options):
    return Command([*PYTHON, "-c", f"import os, sys\n{code}", *arguments], folder="runs", **options)


def study(command, **options):
    inputs = {"a": stats.uniform(), "b": stats.randint(0, 5)}
    defaults = {"distributions": inputs, "n_base": 2, "random_state": 0, "check_noise": False}
    return Sobol(command, **defaults | options)


def test_every_digit_and_whole_counts_reach_the_program_and_outputs_have_names():
    code = "a, b = float(sys.argv[1]), int(sys.argv[2][2:])\n"
    code += "print(*sorted([f'u={a}', f'v={a + b}'], reverse=a > 0.5))"
    fitted = study(python(code, "{a}", "b={b}"), n_jobs=2).fit()
    assert sorted(fitted.output_names_) == ["u", "v"]
    by_name = fitted.outputs_[:, np.argsort(fitted.output_names_)]
    assert_array_equal(by_name, fitted.design_.cumsum(axis=1))
    assert not list(Path("runs").iterdir())


def test_a_value_is_one_argument_and_meets_no_shell():
    words = ["two words", "$(touch x); `id` | '\"", "{a}", "", "oak"]
    Path("oak").touch()
    code = (
        f"assert len(sys.argv) == 4 and sys.argv[3] == '{{z}}'; print({words}.index(sys.argv[1]))"
    )
    inputs = {"w": Categorical(words), "n": stats.uniform()}
    fitted = study(python(code, "{w}", "{n}", "{z}"), distributions=inputs, n_base=8).fit()
    assert fitted.outputs_.tolist() == [words.index(word) for word in fitted.design_[:, 0]]


def test_templates_files_and_the_output_file(monkeypatch):
    Path("decks").mkdir()
    Path("decks/in.json").write_bytes(b'{"x": {a}, "y": {"z": {b}}}\r\n')
    Path("scale.txt").write_text("10")
    Path("out.txt").write_text("stale 99")
    Path("model.py").write_text(
        "import json, sys\n"
        "deck, scale = json.load(open(sys.argv[1])), float(open(sys.argv[2][8:]).read())\n"
        'open(sys.argv[3], \'w\').write(f\'p,q\\n{scale * deck["x"]},{deck["y"]["z"]}\\n\')'
    )
    arguments = [*PYTHON, "model.py", "decks/in.json", "--scale=scale.txt", "out.txt"]
    command = Command(arguments, templates=["decks/in.json"], output="out.txt")
    monkeypatch.chdir("decks")
    assert command(a=0.25, b=3) == {"p": 2.5, "q": 3}
    assert Path("../out.txt").read_text() == "stale 99"


def read(reader, text, *names):
    Path("printed.txt").write_text(text)
    values, labels, _ = reader(Path("printed.txt"), *names)
    return values if labels is None else dict(zip(labels, values, strict=True))


LONG = np.arange(8) / 7


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("step 1 of 2\n0.25\n1.5\n\n", [1.5]),
        (" -1e-3,2;\t3 ", [-0.001, 2, 3]),
        ("[1. 2.5]", [1, 2.5]),
        ("[1] \n", [1]),
        ("1.0D+03 0.123-100", [1000, 0.123e-100]),
        ("1 ****** inf", [1, np.nan, np.inf]),
        (f"7\n{np.array2string(LONG, precision=17)}", LONG),
        (repr(np.arange(40, dtype="f4")), np.arange(40)),
        (str([np.float64(1.5), np.float64(2)]), [1.5, 2]),
        ("[1] 9\n[1] 3.5", [3.5]),
        ("[1] 9\n [1] 1 2 3\n [4] 4 5", [1, 2, 3, 4, 5]),
        ("solved\nresult: 4", {"result": 4}),
        ("7\nmass = 3 kg, x2=-4", {"mass": 3, "x2": -4}),
        ("peak load = 3 kN b=2", {"peak load": 3, "b": 2}),
        ('{"peak load": 1, "b": 2e0}', {"peak load": 1, "b": 2}),
        ('log\n{\n "a": 1,\n "b": 2\n}', {"a": 1, "b": 2}),
        (str({"a": np.float64(1), "b": 2}), {"a": 1, "b": 2}),
        ("1.5e+00 f1\n-2 f2", {"f1": 1.5, "f2": -2}),
        ("y = 3\nElapsed: 0.53", {"y": 3, "Elapsed": 0.53}),
        ("stress = 1\nmass = 2", {"stress": 1, "mass": 2}),
        ("Warning: 3\nstress: 1", {"stress": 1}),
        ("error=0.03", {"error": 0.03}),
        ("L2 error: 3e-05\nrms_error = 0", {"L2 error": 3e-5, "rms_error": 0}),
        (str({"error": np.float64(0)}), {"error": 0}),
        ("3.0e-02 error", {"error": 0.03}),
        ("x" * 10**4 + "\n" + "1 " * 10**4, [1] * 10**4),
    ],
    ids=lambda value: str(value)[:20],
)
def test_printed_outputs(text, expected):
    np.testing.assert_equal(read(read_last_result, text), expected)


@pytest.mark.parametrize(
    "text",
    [
        *("", "done", "a=1 2", "a=1,5", "a=1 a=2", "a=3kg", "1 2]", "[4] 4 5", "[1 2 ... 9]"),
        "ERROR: no convergence after step 17",
        "Warning: step 3 of 10 was cut",
        "took 3 s",
        "3.5\nElapsed: 0.53",
        "3.5\n0.53 seconds",
        "3.5\nelapsed=0.53",
        "[2,]    2    4",
        *("ERROR: 17", "Error = 17", "ERROR: 1.5", "Error at t=0.5", "2 warnings", "failed=1.0"),
    ],
)
def test_what_is_no_output(text):
    with pytest.raises(ValueError, match=re.escape(repr(text))):
        read(read_last_result, text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("# a comment\n1 2\n3\n", [1, 2, 3]),
        ("# p q\n1 2\n", {"p": 1, "q": 2}),
        ("peak load,q\n1,2\n", {"peak load": 1, "q": 2}),
        ("p = 1\nq = 2\n", {"p": 1, "q": 2}),
        ("1.5 p\n2 q\n", {"p": 1.5, "q": 2}),
    ],
)
def test_an_output_file(text, expected):
    assert read(read_whole_file, text) == expected
    for spoilt in (f"{text}diverged at step 17", "diverged at step\n17"):
        with pytest.raises(ValueError, match="diverged"):
            read(read_whole_file, spoilt)


@pytest.mark.parametrize(
    "text",
    [
        "p = 9\nq: 2 kg\nmax p = 7\np = 1.5\ntop p: 8\nElapsed: 0.53\ndone",
        "INFO: p=1.5 q=2 r=3",
        " 1.5e+00 p\n 2 q\n 3 pq",
        "p 1.5\nq,2",
        '{"status": "ok", "q": 2, "p": 1.5, "history": [1, 2]}',
        "t,q,status,p\n0,7,running,8\n1,2,done,1.5\n",
        "q;p\n2;1,5\n",
    ],
)
def test_outputs_by_name(text):
    assert list(read(read_named, text, ["p", "q"]).items()) == [("p", 1.5), ("q", 2)]
    with pytest.raises(ValueError, match=r"no number for .*'zeta'"):
        read(read_named, text, ["p", "zeta"])


def test_a_label_that_ends_without_a_number_hides_its_earlier_values():
    with pytest.raises(ValueError, match="p = diverged"):
        read(read_named, "p = 1\np = diverged", ["p"])


def test_a_message_is_an_output_only_by_its_name():
    assert read(read_named, "ERROR: 17", ["ERROR"]) == {"ERROR": 17}
    assert read(read_whole_file, "error\n0.03") == {"error": 0.03}
    with pytest.raises(ValueError, match="ERROR"):
        read(read_whole_file, "ERROR\n17")


def test_a_message_is_a_failed_run_that_is_quoted():
    command = python("print('ERROR: no convergence after step 17', end=''[:{b}])")
    with pytest.raises(FailedRunsError, match="no convergence after step 17"):
        study(command).fit()


def test_a_folder_as_a_template_with_formatted_fields():
    for folder in ("case/system", "case/empty"):
        Path(folder).mkdir(parents=True)
    Path("case/system/deck").write_text("{a:10.4f}|{b:03d}|{w:>4}|{a: 1}")
    Path("case/mesh").write_bytes(b"\0{a}")
    Path("case/out.csv").write_text("p,q\n99,99\n")
    code = (
        "assert open('system/deck').read() == '    0.1235|007| oak|' + chr(123) + 'a: 1}'\n"
        "assert os.path.samefile(sys.argv[1] + '/system/deck', 'system/deck')\n"
        "assert os.path.getsize('mesh') == 4 and os.path.isdir('empty')\n"
        "assert not os.path.exists('out.csv')\n"
        "open('out.csv', 'w').write('p,q\\n1,{a:.2e}\\n')"
    )
    command = python(code, "case", templates=["case"], output="out.csv", outputs=["q"])
    assert command(a=0.123456, b=7.0, w="oak") == {"q": 0.123}
    with pytest.raises(RuntimeError, match=r"'7\.5' does not suit the format '03d'"):
        command(a=0.1, b=7.5, w="oak")


SCRATCH = (
    "import time; name = sys.argv[1].split('=')[-1]; open(name, 'w').write('{a}')\n"
    "time.sleep(0.02); print(open(name).read(), {b})"
)


@pytest.mark.parametrize("name", ["work.dat", "--work=sub/work.dat", "../work.dat"])
def test_each_run_has_its_own_copy_of_a_file(name, monkeypatch):
    Path("home/sub").mkdir(parents=True)
    monkeypatch.chdir("home")
    path = Path(name.split("=")[-1])
    path.write_text("a trial")
    fitted = study(python(SCRATCH, name), n_jobs=2).fit()
    assert_array_equal(fitted.outputs_, fitted.design_)
    assert path.read_text() == "a trial"


def test_a_shared_file_may_grow_and_stops_the_study_if_it_is_overwritten():
    path = Path("work.dat").absolute()
    path.write_text("a trial")
    study(python("open(sys.argv[1], 'a').write('.'); print({a})", path), n_jobs=2).fit()
    assert path.read_text() == "a trial" + "." * 8
    with pytest.raises(FailedRunsError, match="was overwritten") as caught:
        study(python(SCRATCH, path), n_jobs=2, nan_policy="omit").fit()
    assert np.isnan(caught.value.outputs).all()


def test_a_shared_folder_takes_each_runs_file_and_is_no_scratch_space():
    Path("out").mkdir()
    Path("out/work.dat").write_text("a trial")
    for _ in range(2):
        code = "open('out/{a}.txt', 'w').write(str(os.getpid())); print({a})"
        fitted = study(python(code, "out"), n_jobs=2).fit()
    assert {float(path.stem) for path in Path("out").glob("*.txt")} == set(fitted.outputs_)
    with pytest.raises(FailedRunsError, match="was overwritten"):
        study(python("sys.argv[1] += '/work.dat'\n" + SCRATCH, "out"), n_jobs=2).fit()


def test_a_program_that_is_edited_during_the_study_stops_it():
    Path("model.py").write_text(
        "import sys\nif len(open(sys.argv[2]).read()) == 3: open(__file__, 'a').write('#')\n"
        "open(sys.argv[2], 'a').write('.'); print(sys.argv[1])"
    )
    Path("count").touch()
    command = Command([*PYTHON, "model.py", "{a}", Path("count").absolute()])
    with pytest.raises(FailedRunsError, match=r"model\.py changed during") as caught:
        study(command, nan_policy="omit").fit()
    assert np.isfinite(caught.value.outputs).sum() == 3


def test_pwd_is_the_runs_folder_and_dots_are_text():
    code = "print(int(os.path.samefile(os.environ['PWD'], '.')), len(sys.argv[1]))"
    assert [python(code, "{w}")(w=word) for word in ("..", "../..")] == [[1, 2], [1, 5]]


@posix_only
def test_a_template_that_is_the_program_waits_until_it_is_closed(monkeypatch):
    from threading import Timer

    Path("sim").write_text("#!/bin/sh\necho {a}\n")
    chmod = Path.chmod

    def hold_open(path, mode):  # as the child of another thread may
        chmod(path, mode)
        Timer(0.1, path.open("a").close).start()

    monkeypatch.setattr(Path, "chmod", hold_open)
    assert Command(["./sim"], templates=["sim"])(a=3) == [3]


@pytest.mark.parametrize("gain", [0, 100], ids=["stored first", "started first"])
def test_no_more_programs_run_at_a_time_than_there_are_jobs(gain, monkeypatch):
    monkeypatch.setattr(_processes, "_GAIN_A_RUN", gain)
    code = "import time; open('../../busy{a}{b}' + str(os.getpid()), 'w'); time.sleep(0.03)\n"
    code += "n = sum(name.startswith('busy') for name in os.listdir('../..'))\n"
    code += "os.remove('../../busy{a}{b}' + str(os.getpid())); print(n + {a})"
    assert study(python(code), n_jobs=2).fit().outputs_.max() < 3


@posix_only
@pytest.mark.parametrize(
    ("ending", "state"),
    [
        ("sys.exit(137)", "stopped"),
        slow("sys.exit(143)", "stopped"),
        (f"os.kill(os.getpid(), {getattr(signal, 'SIGXCPU', 0)})", "stopped"),
        slow("sys.exit(139)", "failed"),
        ("sys.exit(1)", "failed"),
    ],
)
def test_a_run_that_was_killed_from_outside_is_made_again(ending, state):
    code = f"if not os.path.exists('../../once'): open('../../once', 'w'); {ending}\n"
    measure = study(python(code + "print({a} + {b})"), journal="runs.db", nan_policy="omit")
    with config_context(ignore=CODES):
        measure.set_params(n_base=4).fit()
        assert Journal("runs.db").runs()["state"][0] == state
        assert np.isfinite(measure.fit().outputs_[0]) == (state == "stopped")


def test_a_failed_run_keeps_its_folder_and_its_error_text():
    code = "open('dump', 'w')\nif sys.argv[1] == '{a}' != '': sys.exit('mesh collapsed')"
    with pytest.raises(FailedRunsError, match=r"status 1, and said 'mesh collapsed'") as caught:
        study(python(code, "{a}", retries=2)).fit()
    (folder,) = Path("runs").resolve().iterdir()
    assert str(folder) in str(caught.value)
    assert (folder / "dump").exists()


def test_a_retry_starts_afresh():
    code = "assert not os.path.exists('dump'); open('dump', 'w')\n"
    code += (
        "if not os.path.exists('../../tried'): open('../../tried', 'w'); sys.exit(3)\nprint({a})"
    )
    assert python(code, retries=1)(a=5) == [5]


@posix_only
def test_a_time_limit_ends_the_program_and_its_children():
    code = "import time\nif os.fork() == 0:\n    os.setpgid(0, 0)\n"
    code += "    open('../../child', 'w').write(str(os.getpid()))\ntime.sleep({a})"
    with pytest.raises(RuntimeError, match="timed out after 2 s"):
        python(code, timeout=2)(a=60)
    wait_until(lambda: is_gone(int(Path("child").read_text())))


@pytest.mark.parametrize(("row", "text"), [(0, "7"), slow(0, "code: 3, step: 17"), (-1, "p=1 q=2")])
def test_a_run_with_other_outputs_than_most_has_failed(row, text):
    command = python(f"print({{a}}, 1 + {{b}}) if {{a}} != ODD else print({text!r})")
    odd = study(command, n_base=8).make_design()[row, 0]
    command.args[-1] = command.args[-1].replace("ODD", repr(float(odd)))
    with pytest.warns(SensitivityWarning, match=f"it gave '{text}'"):
        fitted = study(command, n_base=8, nan_policy="omit", journal="runs.db").fit()
    is_odd = fitted.design_[:, :1] == odd
    assert_array_equal(fitted.outputs_, np.where(is_odd, np.nan, fitted.design_ + np.r_[0, 1]))
    runs = Journal("runs.db").runs()
    assert_array_equal(runs["y0"][runs["state"] == "done"], runs["a"][runs["state"] == "done"])
    assert (runs["state"] == "done").sum() == (~is_odd).sum()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Command("./beam {a}"), "a list with one item an argument"),
        (lambda: Command(["./no-such", "{a}"]), "cannot be run from"),
        (lambda: python("print(1)"), "holds any of the inputs"),
        (lambda: python("print({a}, {B})"), r"has \{B\}, and the input 'b' never"),
        (lambda: python("print({a!r}, {b})"), r"Write exactly \{a\}"),
        (lambda: python("{a}", templates=["none.in"]), "none.in cannot be read"),
        (lambda: python("{a}", output="../shared.txt"), "inside the run's own folder"),
        (lambda: python("{a}", templates=["."]), "holds the study itself"),
        (lambda: python("{a}", outputs=["p", "p"]), "different names"),
        (lambda: python("{a}", timeout=0), "timeout"),
    ],
)
def test_a_command_that_cannot_work_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        study(make()).fit()


@pytest.mark.slow
def test_on_dask_the_client_keeps_the_journal():
    distributed, joblib = pytest.importorskip("distributed"), pytest.importorskip("joblib")
    cluster = {"processes": False, "n_workers": 2, "dashboard_address": None}
    with distributed.Client(**cluster), joblib.parallel_config(backend="dask"):
        fitted = study(python("print({a} + {b})"), journal="runs.db", n_jobs=2).fit()
    assert_allclose(fitted.outputs_, fitted.design_.sum(axis=1))
    assert sorted(Journal("runs.db").runs()["y0"]) == sorted(fitted.outputs_)
