"""A study that resumes knows whether its model is still the same."""

import subprocess
import sys
from functools import partial
from itertools import count
from pathlib import Path
from types import ModuleType, SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.frozen import FrozenEstimator
from sklearn.neighbors import KNeighborsRegressor

import sensest as s
from sensest.core import RefusalError
from sensest.core.utils._codes import CODES
from sensest.execution import _changes
from sensest.execution._calls import OutputTable
from tests.execution.programs import PYTHON, posix_only, slow

INPUTS = {"a": stats.uniform(), "b": stats.uniform()}


@pytest.fixture(autouse=True)
def clock(tmp_path, monkeypatch):
    """Each sleep lasts one second of this clock, and no real time."""
    monkeypatch.chdir(tmp_path)
    sleeps = []
    monkeypatch.setattr(_changes, "time", SimpleNamespace(time=lambda: 0, sleep=sleeps.append))
    return sleeps


def fit(model, measure=s.Sobol, **options):
    defaults = {"distributions": INPUTS, "n_base": 32, "journal": "runs.db"}
    return measure(model, **defaults | options).fit()


def assert_refused(*arguments, **options):
    with pytest.raises(RefusalError, match=r"\.forget\(\).*\.accept_changes\(\)") as caught:
        fit(*arguments, **options)
    assert caught.value.finding.code == "changed_model"


class Linear:
    def __init__(self, *weights):
        self.weights, self.n = weights, 0

    def __call__(self, X):
        self.n += len(X)
        return X @ self.weights


@pytest.mark.parametrize("check_noise", [True, False])
def test_one_run_is_made_again(check_noise):
    model = Linear(10, 1)
    fit(model)
    model.n = 0
    fit(model, check_noise=check_noise)
    assert model.n == check_noise


@pytest.mark.parametrize(
    "edited",
    [
        Linear(1, 10),
        Linear(10, 1.01),
        lambda X: X @ (10, 1) + (X[:, 1] > 0.95),
        lambda X: {"u": X @ (10, 1)},
        lambda X: 1 / 0,
    ],
    ids=["swapped", "slightly", "in a corner", "other outputs", "broken"],
)
def test_an_edited_function_is_refused_until_its_runs_are_set_aside(edited):
    first = fit(Linear(10, 1))
    assert_refused(edited)
    assert_refused(edited, random_state=1)  # whose rows are all new
    assert s.Journal("runs.db").forget() == 128
    assert_array_equal(fit(Linear(1, 10)).outputs_, first.design_ @ (1, 10))
    assert_array_equal(s.Journal("runs.old.db").runs()["y0"], first.outputs_)


def step(X, c):
    """`c` matters in a narrow band, where no stored run is made again."""
    return 10 * X[:, 0] + c * (abs(X[:, 1] - 0.4) < 0.01)


def counted_step(X, state):
    state["n"] += len(X)
    return step(X, state["c"])


def module_of(function):
    module = ModuleType("own")
    module.f = function
    return module


class Step:
    def __init__(self, c):
        self.settings = {"c": [c]}

    def __call__(self, X):
        return step(X, self.settings["c"][0])


HOLDERS = {
    "closure": lambda c: lambda X: step(X, c),
    "object": Step,
    "method": lambda c: Step(np.array([c])).__call__,
    "partial": lambda c: partial(step, c=c),
    "record": lambda c: partial(lambda X, r: step(X, r.c), r=SimpleNamespace(c=c)),
    "global": lambda c: eval("lambda X: step(X, c)", {"step": step, "c": c}),
    "code": lambda c: eval(f"lambda X: step(X, {c})", {"step": step}),
    "helper": lambda c: partial(lambda X, f: f(X), f=eval(f"lambda X: step(X, {c})")),
    "a library's wrapper": lambda c: np.vectorize(
        lambda x: step(x[None], c)[0], signature="(k)->()"
    ),
    "data frame": lambda c: partial(
        lambda X, table: step(X, table.c[0]), table=pd.DataFrame({"c": [c], "unit": ["m"]})
    ),
    "module": lambda c: eval("lambda X: own.f(X)", {"own": module_of(lambda X: step(X, c))}),
    "beside a log": lambda c: partial(lambda log, c, X: log.append(1) or step(X, c), [], c),
    "beside a counter": lambda c: partial(counted_step, state={"n": 0, "c": c}),
}


@pytest.mark.parametrize("holding", HOLDERS.values(), ids=HOLDERS)
def test_a_change_in_a_corner_of_a_function_is_refused(holding):
    first = fit(holding(0), n_base=64, random_state=0)
    assert (holding(5)(first.design_) != first.outputs_).any()
    assert_array_equal(fit(holding(0), n_base=64).outputs_, first.outputs_)
    assert_refused(holding(5), n_base=128)


def test_a_counter_is_no_edit():
    model = Linear(10, 1)
    first = fit(model)
    for _ in range(2):
        model(first.design_)
        n_before = model.n
        fit(model)
        assert model.n == n_before + 1


def test_a_variable_that_the_function_does_not_read_is_no_part_of_it():
    fits = [fit(eval("lambda X: X.sum(axis=1)", {"sum": value})) for value in (1, 2)]
    assert_array_equal(fits[0].outputs_, fits[1].outputs_)


def test_an_edit_that_was_not_checked_is_refused_later():
    fit(Step(0))
    fit(Step(5), check_noise=False)
    assert_refused(Step(5))


def test_a_released_journal_is_checked_at_the_ends_of_the_inputs():
    fit(lambda X: 10 * X[:, 0], n_base=64, random_state=0)
    with s.Journal("runs.db").opened() as journal:
        journal.remember("model", "a function")
    assert_refused(lambda X: 10 * X[:, 0] + 5 * (X[:, 1] > 0.98))


@posix_only
def test_a_script_in_a_line_for_a_shell_is_part_of_the_program():
    script, log = Path("my model.sh").absolute(), Path("log.sh").absolute()
    script.write_text("echo $1 $2")
    log.touch()
    command = s.Command(["sh", "-c", f"echo >>'{log}'; sh '{script}' {{a}} {{b}}"])
    for _ in range(2):
        fit(command, n_base=4, check_noise=False, random_state=0)
    script.write_text("echo $2 $1")
    assert_refused(command, n_base=4, check_noise=False, random_state=0)


def test_a_repaired_function_keeps_its_runs_once_that_is_accepted():
    with pytest.raises(s.FailedRunsError):
        fit(lambda X: np.where(X[:, 0] > 0.9, np.nan, X @ (10, 1)))
    repaired = Linear(10, 1)
    assert_refused(repaired)
    s.Journal("runs.db").accept_changes()
    n_failed = (fit(repaired).design_[:, 0] > 0.9).sum()
    assert repaired.n == n_failed + 1 + 8  # The checks for a change and for noise


SCRIPT = """
import dataclasses, functools, sys
import numpy as np
import sensest as s
from numpy import sin
from scipy import interpolate, stats
from scipy.stats import norm

rng, calls, words = np.random.default_rng(), [], {"a", "b", "c"}
curve = interpolate.CubicSpline([0, 1, 2], [0, 1, 4])

@dataclasses.dataclass
class Settings:
    scale: float = 2.0

@functools.cache
def helper():
    return Settings().scale * len(words)

def model(X):
    calls.append(rng.random())
    return helper() * sin(X[:, 0]) + curve(norm.cdf(X[:, 1]))

s.Sobol(model, distributions=[stats.uniform()] * 2, n_base=32, journal="runs.db").fit()
sys.exit(100 + len(calls))
"""


@pytest.mark.slow
def test_the_same_script_resumes_in_another_process():
    Path("study.py").write_text(SCRIPT)
    statuses = [subprocess.run([sys.executable, "study.py"]).returncode for _ in range(2)]
    assert statuses[0] > 102
    assert statuses[1] == 101


def test_a_change_is_accepted_once():
    first = fit(Linear(10, 1))
    s.Journal("runs.db").accept_changes()
    for _ in range(2):
        assert_array_equal(fit(Linear(10, 1.01)).outputs_, first.outputs_)
    assert_refused(Linear(1, 10))


def test_an_edited_program_is_refused_without_a_run():
    Path("model.py").write_text("import sys; print(float(sys.argv[1]) + float(sys.argv[2]))")
    command = s.Command([*PYTHON, "model.py", "{a}", "{b}"])
    options = {"n_base": 4, "check_noise": False, "random_state": 0}
    first = fit(command, **options)
    Path("model.py").write_text("raise SystemExit(1)")
    assert_refused(command, **options)
    s.Journal("runs.db").accept_changes()
    assert_array_equal(fit(command, **options).outputs_, first.outputs_)


def test_a_gradient_that_is_edited_in_a_corner_is_refused():
    def gradient(c):
        return lambda X: np.c_[np.full(len(X), 10), 1 + c * (abs(X[:, 1] - 0.4) < 0.02)]

    for _ in range(2):
        fit(Linear(10, 1), s.DGSM, gradient=gradient(0), random_state=0)
    assert_refused(Linear(10, 1), s.DGSM, gradient=gradient(1))
    s.Journal("runs.db").accept_changes()
    assert_allclose(fit(Linear(10, 1), s.DGSM, gradient=gradient(1)).nu_, [100, 1])


@pytest.mark.parametrize("estimator", [KNeighborsRegressor, s.PolynomialChaos])
def test_an_estimator_is_known_by_its_predictions(estimator):
    X = np.random.default_rng(0).random((100, 2))
    outputs = [fit(FrozenEstimator(estimator().fit(X, X @ (10, 1)))).outputs_ for _ in range(2)]
    assert_array_equal(*outputs)
    assert_refused(FrozenEstimator(estimator().fit(X, X @ (1, 10))), check_noise=False)


NOISES = {
    "normal": lambda rng, n, second: rng.normal(0, 0.3, n),
    "heavy tails": lambda rng, n, second: 0.1 * rng.lognormal(size=n),
    "two values": lambda rng, n, second: 0.3 * rng.integers(2, size=n),
    "seeded in each call": lambda rng, n, second: np.random.default_rng(0).normal(0, 0.1, n),
    "seeded by the clock": lambda rng, n, second: np.random.default_rng(second).normal(0, 0.1),
}


@pytest.mark.parametrize("kind", ["normal", *map(slow, list(NOISES)[1:])])
def test_noise_is_told_from_a_change(kind, clock):
    noise = NOISES[kind]
    rng, seconds = np.random.default_rng(0), count(10**6)

    def is_refused(weights):
        X = rng.random((64, 2))
        stored = X @ (10, 1) + noise(rng, 64, next(seconds))

        def run(rows):
            y = X[rows] @ weights + noise(rng, len(rows), len(clock))
            return OutputTable(y[:, None], np.array(["y"]))

        row = _changes.farthest_row(stored[:, None])
        return _changes.change_on_repeat(stored[:, None], ["y"], row, run(row), run) is not None

    rates = [np.mean([is_refused(weights) for _ in range(200)]) for weights in ((10, 1), (1, 10))]
    assert rates[0] <= 0.03
    assert rates[1] >= 0.9


def test_a_released_journal_takes_the_labels_that_were_not_read_then():
    Path("model.py").write_text(
        "import sys; a, b = map(float, sys.argv[1:]); print('a =', a); print('sum:', a + b)"
    )
    command = s.Command([*PYTHON, "model.py", "{a}", "{b}"])
    with s.config_context(ignore=CODES - {"changed_model"}):
        first = fit(s.Command(command.args, outputs=["sum"]), n_base=2)
        with s.Journal("runs.db").opened() as journal:
            journal.remember("model", {"args": command.args, "templates": {}, "output": None})
            journal.remember("outputs of the model", ["y0"])
        fit(command, n_base=2)
        again = fit(command, n_base=4)
    assert_array_equal(again.outputs_[:8], first.outputs_)
    assert list(again.output_names_) == ["sum"]
