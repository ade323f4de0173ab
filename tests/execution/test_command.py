"""External programs as models."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sensest import Categorical, Command, FailedRunsError, SensitivityWarning, Sobol
from sensest.execution.programs._printed import read_numbers
from tests.execution.programs import PYTHON, is_gone, posix_only, wait_until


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


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1.5", [1.5]),
        (" -1e-3,2;\t3 ", [-0.001, 2, 3]),
        ("[1. 2.5]", [1, 2.5]),
        ("1.0D+03 0.123-100", [1000, 0.123e-100]),
        ("result: 4", [4]),
        ("mass = 3 kg, x2=-4", {"mass": 3, "x2": -4}),
        ('{"peak load": 1, "b": 2e0}', {"peak load": 1, "b": 2}),
        ("1 ****** inf", [1, np.nan, np.inf]),
    ],
)
def test_printed_numbers(text, expected):
    np.testing.assert_equal(found := read_numbers(text), expected)
    assert not getattr(found, "doubt", "")


@pytest.mark.parametrize("text", ["", "done", "a=1 2", "a=1,5", "a=1 a=2", "a=3kg"])
def test_what_is_no_output(text):
    with pytest.raises(ValueError, match=re.escape(repr(text))):
        read_numbers(text)


def test_a_log_line_that_is_taken_for_the_output_warns():
    with pytest.warns(SensitivityWarning, match="words in it, such as 'took "):
        study(python("print('took', sys.argv[1], 's')", "{a}")).fit()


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


def test_a_run_with_other_outputs_has_failed():
    command = python("print({a}, 1 + {b}) if {a} != FIRST else print(7)")
    odd = study(command, n_base=8).make_design()[-1, 0]
    command.args[-1] = command.args[-1].replace("FIRST", repr(float(odd)))
    with pytest.warns(SensitivityWarning, match="2 output.* at first"):
        fitted = study(command, n_base=8, nan_policy="omit").fit()
    assert_array_equal(np.isnan(fitted.outputs_[:, 0]), fitted.design_[:, 0] == odd)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Command("./beam {a}"), "a list with one item an argument"),
        (lambda: Command(["./no-such", "{a}"]), "cannot be run from"),
        (lambda: python("print(1)"), "holds any of the inputs"),
        (lambda: python("print({a}, {B})"), r"has \{B\}, and the input 'b' never"),
        (lambda: python("print({a:.3f}, {b})"), r"Write exactly \{a\}"),
        (lambda: python("{a}", templates=["none.in"]), "none.in cannot be read"),
        (lambda: python("{a}", output="../shared.txt"), "inside the run's own folder"),
        (lambda: python("{a}", timeout=0), "timeout"),
    ],
)
def test_a_command_that_cannot_work_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        study(make()).fit()


def test_on_dask_the_client_keeps_the_journal():
    distributed, joblib = pytest.importorskip("distributed"), pytest.importorskip("joblib")
    from sensest import Journal

    cluster = {"processes": False, "n_workers": 2, "dashboard_address": None}
    with distributed.Client(**cluster), joblib.parallel_config(backend="dask"):
        fitted = study(python("print({a} + {b})"), journal="runs.db", n_jobs=2).fit()
    assert_allclose(fitted.outputs_, fitted.design_.sum(axis=1))
    assert sorted(Journal("runs.db").runs()["y0"]) == sorted(fitted.outputs_)
