"""No run is lost, and none is made twice."""

import os
import signal
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing
from pathlib import Path

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression

import sensest as s
from sensest.core.utils._codes import CODES
from sensest.execution import _journal
from tests.execution.programs import (
    BEAM,
    PYTHON,
    is_gone,
    kill_after,
    n_started,
    posix_only,
    wait_until,
)

INPUTS = {"a": stats.uniform(), "b": stats.uniform()}
FIT = f"""
import sys, sensest as s
from scipy import stats
inputs = dict(a=stats.uniform(), b=stats.uniform())
command = s.Command([*{PYTHON}, "beam.py", "{{a}}", "{{b}}"], folder="runs")
options = dict(n_base=16, journal="runs.db", n_jobs=2, check_noise=False)
s.Sobol(command, distributions=inputs, **options).fit()
"""


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("beam.py").write_text(BEAM)


class Counted:
    def __init__(self, function=lambda X: X[..., 0] + 2 * X[..., 1] * X[..., 1]):
        self.function, self.n = function, 0

    def __call__(self, X):
        self.n += len(np.atleast_2d(X))
        return self.function(X)

    def __deepcopy__(self, memo):
        return self


def study(model, measure=s.Sobol, **options):
    defaults = {"distributions": INPUTS, "n_base": 16, "journal": "runs.db", "check_noise": False}
    return measure(model, **defaults | options)


def beam(timeout=None, **options):
    command = s.Command([*PYTHON, "beam.py", "{a}", "{b}"], folder="runs", timeout=timeout)
    return study(command, n_jobs=2, **options)


def assert_finishes(most_repeats):
    fitted = beam().fit()
    assert_array_equal(fitted.outputs_, Counted()(fitted.design_))
    assert 64 <= n_started() <= 64 + most_repeats


@pytest.mark.parametrize("measure", [s.Sobol, s.SobolDecomposition, s.ShapleyEffects, s.DGSM])
@pytest.mark.parametrize("vectorized", [True, False])
def test_later_fits_and_larger_designs_reuse_the_runs_and_the_seed(measure, vectorized):
    model = Counted()
    first = study(model, measure, vectorized=vectorized).fit()
    assert_array_equal(study(model, measure).make_design(), first.design_)
    again = s.Bootstrap(study(model, measure), n_resamples=5).fit()
    assert_array_equal(again.importances_, first.importances_)
    larger = study(model, measure, n_base=64, n_jobs=2).fit()
    assert model.n == larger.n_evaluations_
    assert_array_equal(larger.outputs_, model(larger.design_))


def test_rows_that_recur_keep_their_own_runs_and_the_repeats_are_stored_too():
    rng = np.random.default_rng(0)
    model, fits = Counted(lambda X: {"u": X[:, 0] + rng.normal(size=len(X))}), []
    for _ in range(2):
        with pytest.warns(s.SensitivityWarning, match="run twice"):
            fits.append(study(model, s.Morris, check_noise=True).fit())
    assert_array_equal(fits[0].outputs_, fits[1].outputs_)
    assert_array_equal(fits[0].importances_, fits[1].importances_)
    assert list(fits[1].output_names_) == ["u"]
    assert 2 * 48 < model.n <= 2 * 48 + 36  # a few runs showed that the model is the same
    assert len(s.Journal("runs.db").runs()["u"]) == 48


def test_gradients_are_stored_and_a_sequential_study_computes_each_row_once():
    model, gradient = Counted(), Counted(lambda X: np.c_[np.ones(len(X)), 4 * X[:, 1]])
    for journal in (None, "runs.db", "runs.db"):
        measure = s.DGSM("precomputed", gradient=gradient, check_noise=False)
        result = s.run_until_converged(
            measure, model, INPUTS, tol=1e-9, max_runs=256, journal=journal
        )
    assert model.n == gradient.n == 2 * 256
    assert result.estimator.gradient is gradient
    assert result.estimator.nu_ == pytest.approx([1, 16 / 3], rel=0.01)


def test_a_failed_run_is_not_one_that_is_still_to_make():
    def fragile(x):
        return 1 / 0 if x.sum() * 1e6 % 1 < 0.1 else x.sum()

    model, options = Counted(fragile), {"vectorized": False, "random_state": 0}
    for message in ("left out as failed", "in an earlier fit.*forget_failures"):
        with pytest.warns(s.SensitivityWarning, match=message):
            n_failed = np.isnan(study(model, nan_policy="omit", **options).fit().outputs_).sum()
        assert model.n == 64
    runs = s.Journal("runs.db").runs()
    assert (
        list(runs["error"][runs["state"] == "failed"])
        == ["ZeroDivisionError: division by zero"] * n_failed
    )
    repaired = Counted(np.sum)
    study(repaired, **options).fit()
    assert repaired.n == n_failed == s.Journal("runs.db").forget_failures() > 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"distributions": dict(reversed(INPUTS.items()))}, r"other inputs \('a', 'b'\)"),
        ({"distributions": INPUTS | {"b": s.Categorical([1, 2])}}, "other inputs"),
        ({"model": s.Command([*PYTHON, "beam.py", "{b}", "{a}"])}, "another model or command"),
        ({"model": FrozenEstimator(LinearRegression().fit(np.eye(2), [0, 1]))}, "another model"),
        ({"model": lambda X: X, "n_base": 32}, "1 output.* at first"),
        ({"model": "precomputed"}, "Leave journal out"),
        ({"journal": "beam.py"}, "no journal of runs"),
    ],
)
def test_the_journal_of_another_study_is_refused_and_unharmed(change, message):
    first = study(Counted()).fit()
    with pytest.raises(ValueError, match=message):
        study(Counted()).set_params(**change).fit()
    runs = s.Journal("runs.db").runs()
    assert_array_equal(runs["y0"][runs["state"] == "done"], first.outputs_)
    assert Path("beam.py").read_text() == BEAM


def test_a_later_format_and_another_database_are_refused():
    study(Counted()).fit()
    for name, statement, message in [
        ("runs.db", "PRAGMA user_version = 2", "Upgrade"),
        ("other.db", "CREATE TABLE t (x)", "no journal"),
    ]:
        with closing(sqlite3.connect(name)) as connection:
            connection.execute(statement)
        with pytest.raises(ValueError, match=message):
            study(Counted(), journal=name).fit()


@posix_only
@pytest.mark.slow
def test_a_fit_that_is_killed_at_any_moment_repeats_only_the_runs_in_progress():
    moments = np.random.default_rng(0).integers(6, 16, 3).cumsum()
    for moment, how in zip(moments, [signal.SIGKILL, signal.SIGINT, signal.SIGKILL], strict=True):
        kill_after(["-c", FIT], moment, how)
    assert_finishes(most_repeats=2 * 3)


@posix_only
def test_a_run_that_hangs_holds_no_other_back_and_does_not_outlive_the_fit():
    Path("hang").touch()
    assert kill_after(["-c", FIT], 64, signal.SIGKILL) == -signal.SIGKILL
    wait_until(lambda: is_gone(int(Path("pid").read_text())))
    assert_finishes(most_repeats=2)


@pytest.mark.slow
def test_a_run_that_timed_out_is_made_again():
    Path("hang").touch()
    with pytest.warns(s.SensitivityWarning, match="timed out"):
        n_failed = np.isnan(beam(timeout=2, nan_policy="omit").fit().outputs_).sum()
    assert np.isfinite(beam(nan_policy="omit").fit().outputs_).all()
    assert n_started() <= 64 + n_failed


@posix_only
@pytest.mark.slow
def test_a_worker_that_is_killed():
    beam(n_base=4).fit()
    Path("kill").touch()
    with joblib.parallel_config(backend="loky"), pytest.raises(s.FailedRunsError, match="worker"):
        beam().fit()
    wait_until(lambda: is_gone(int(Path("pid").read_text())))
    # Each worker may have one run in progress, and one whose result was still on its way.
    assert_finishes(most_repeats=4)


@posix_only
def test_without_a_journal_ctrl_c_keeps_every_finished_run():
    calls, release = iter(range(10**6)), threading.Event()

    def model(x):
        if (number := next(calls)) == 7:
            release.wait(60)
        if number == 63:
            os.kill(os.getpid(), signal.SIGINT)
            release.wait(60)
        return x.sum()

    with pytest.raises(s.RunsInterrupted) as caught:
        study(model, journal=None, vectorized=False, n_jobs=2).fit()
    release.set()
    assert np.isfinite(caught.value.outputs).sum() == 62


@pytest.mark.slow
def test_two_processes_share_a_journal():
    with subprocess.Popen([sys.executable, "-c", FIT]) as other:
        wait_until(lambda: n_started() or other.poll() is not None)
        beam().fit()
    assert other.returncode == 0
    model_runs = n_started()
    assert_finishes(most_repeats=64)
    assert n_started() == model_runs == len(s.Journal("runs.db").runs()["a"])


@posix_only
def test_a_full_disk_gives_a_clear_error_and_loses_nothing_stored():
    import resource

    model, limits = Counted(), resource.getrlimit(resource.RLIMIT_FSIZE)
    study(model, n_base=2).fit()
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(s.FailedRunsError, match="disk may be full") as caught:
            study(model, vectorized=False).fit()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert 8 < np.isfinite(caught.value.outputs).sum() == model.n < 64
    study(model).fit()
    assert model.n == 64 + 1


@pytest.mark.slow
def test_the_multiprocessing_backend_stores_runs_as_they_end():
    def model(x):
        with closing(sqlite3.connect(journal)) as connection:
            return x[0] + 10 * connection.execute("SELECT count(*) FROM runs").fetchone()[0]

    journal = Path("runs.db").absolute()
    with joblib.parallel_config(backend="multiprocessing"), s.config_context(ignore=CODES):
        fitted = study(model, vectorized=False, n_jobs=2).fit()
    assert fitted.outputs_.max() > 10 * 32


def test_a_journal_in_a_read_only_folder_is_read(monkeypatch):
    model = Counted()
    first = study(model).fit()
    before = Path("runs.db").read_bytes()
    monkeypatch.setattr(os, "access", lambda *_, **__: False)  # root may write anywhere
    assert_array_equal(s.Journal("runs.db").runs()["y0"], first.outputs_)
    assert_array_equal(study(model).fit().outputs_, first.outputs_)
    with pytest.raises(s.FailedRunsError, match="read-only"):
        study(model, n_base=32).fit()
    assert (model.n, Path("runs.db").read_bytes()) == (64, before)


def test_a_locked_journal_is_called_so(monkeypatch):
    study(Counted()).fit()
    monkeypatch.setattr(_journal, "_SECONDS_TO_WAIT", 0.05)
    with closing(sqlite3.connect("runs.db")) as other:
        other.execute("BEGIN EXCLUSIVE")
        with pytest.raises(s.FailedRunsError, match="is locked"):
            study(Counted(), n_base=32).fit()


def test_a_run_is_synced_though_no_other_follows(monkeypatch):
    synced, calls = threading.Event(), iter(range(10**6))
    monkeypatch.setattr(os, "fsync", lambda _: synced.set())

    def model(x):
        if next(calls) in (2, 4):
            assert synced.wait(60)
            synced.clear()
        return x.sum()

    study(model, vectorized=False).fit()


def test_rows_that_differ_by_another_processor_s_rounding_are_not_run_again():
    def study(width):
        inputs = {"a": stats.uniform(0, width), "b": stats.uniform()}
        return s.Sobol(np.sum, distributions=inputs, n_base=16, vectorized=False, journal="runs.db")

    def n_stored():
        return len(s.Journal("runs.db").runs()["a"])

    first = study(1).fit()
    count = n_stored()
    assert study(1 + 1e-15).fit().importances_ == pytest.approx(first.importances_)
    assert n_stored() == count
    study(1 + 1e-9).fit()
    assert n_stored() > count
