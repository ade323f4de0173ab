"""Threads, processes and a Dask cluster give the same numbers, and a fit can be stopped."""

import os
import pickle
import signal
import threading
import time
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal
from scipy import stats
from sklearn import config_context, get_config
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_info, threadpool_limits

import sensest as s
from sensest.core.utils import _parallel, run_tasks
from tests.measures import first_is_quick

PROBLEM = s.datasets.ishigami()
X, y = s.datasets.lognormal_product().sample(1000, random_state=0)


def studies(n_jobs):
    options = {"n_jobs": n_jobs, "random_state": 0}
    sobol = s.Sobol(PROBLEM.function, distributions=PROBLEM.marginals, n_base=128, **options)
    return np.concatenate(
        [
            s.Delta(n_jobs=n_jobs).fit(X, y).importances_,
            s.HSIC(rank=True, n_jobs=n_jobs).fit(X, y).importances_,
            s.Bootstrap(s.Kuiper(), n_resamples=8, **options).fit(X, y).standard_error_,
            s.PermutationTest(s.Kuiper(), n_permutations=100, **options).fit(X, y).pvalues_,
            s.Bootstrap(sobol, n_resamples=8, **options).fit().standard_error_,
        ]
    )


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize("backend", first_is_quick(["threading", "loky", "dask"]))
def test_every_backend_gives_the_same_numbers(backend, request):
    if backend == "dask":
        request.getfixturevalue("client")
    expected = studies(1)
    with joblib.parallel_config(backend=backend):
        assert_array_equal(studies(2), expected)


@pytest.mark.slow
def test_a_worker_that_dies_changes_nothing(client, tmp_path):
    class Fatal(s.Kuiper):
        def _score(self, column, output):
            try:
                (tmp_path / "died").touch(exist_ok=False)
            except FileExistsError:
                return super()._score(column, output)
            os._exit(1)

    with joblib.parallel_config(backend="dask"):
        found = Fatal(n_jobs=-1).fit(X, y).importances_
    assert (tmp_path / "died").exists()
    assert_array_equal(found, s.Kuiper().fit(X, y).importances_)


def test_no_task_carries_all_of_x(monkeypatch):
    sizes = []

    def weighing(function, tasks, **options):
        tasks = list(tasks)
        sizes.extend(len(pickle.dumps((function, task))) for task in tasks)
        return run_tasks(function, tasks, **options)

    monkeypatch.setattr(_parallel, "run_tasks", weighing)
    wide = np.random.default_rng(0).random((1000, 200))
    test = s.PermutationTest(s.Kuiper(n_jobs=2), n_permutations=20, n_jobs=2)
    s.Bootstrap(test, n_resamples=4, n_jobs=2).fit(wide, y)
    assert len(sizes) > 8
    assert max(sizes) < 0.6 * wide.nbytes


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_blas_is_held_to_one_thread_and_then_released():
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        inside = list(run_tasks(blas_threads, [()] * 6, n_tasks=6, n_jobs=2, verbose=0, label=""))
        assert all(threads <= {1} for threads in inside)
        assert blas_threads() == before


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_an_interrupt_stops_the_remaining_chunks(n_jobs, request):
    scored = []

    class Interrupted(s.Kuiper):
        def _score(self, column, output):
            scored.append(None)
            if len(scored) == 3:
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            time.sleep(0.02)
            return super()._score(column, output)

    # A shell's background job starts with the signal ignored.
    request.addfinalizer(partial(signal.signal, signal.SIGINT, signal.getsignal(signal.SIGINT)))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    measure = Interrupted(n_jobs=n_jobs)
    with config_context(working_memory=0.01), pytest.raises(KeyboardInterrupt):
        measure.fit(np.tile(X, 20), y)
    assert len(scored) < 100
    assert not hasattr(measure, "importances_")


def edited(path):
    mapped = np.load(path, mmap_mode="c")
    mapped[:] = mapped[::-1, ::-1].copy()
    return mapped


VIEWS = {
    "transposed": lambda path: np.load(path, mmap_mode="r").T,
    "rows reversed": lambda path: np.load(path, mmap_mode="r")[::-1],
    "columns reversed": lambda path: np.load(path, mmap_mode="r")[:, ::-1],
    "edited": edited,
    "in a frame": lambda path: pd.DataFrame(np.load(path, mmap_mode="r").T, copy=False),
}


def first_row_weights(X, table):
    # A copy, since a product rounds differently for the strides that a worker's table has.
    return X @ np.asarray(table)[:2, 1].copy()


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.slow
def test_processes_see_a_memmap_as_threads_do(view, tmp_path):
    stored = X[:300, :4]
    np.save(
        path := tmp_path / "X.npy",
        stored.T.copy() if view in ("transposed", "in a frame") else stored,
    )
    mapped = VIEWS[view](path)
    output = np.asarray(mapped)[:, 1]

    def results(n_jobs):
        options = {"n_jobs": n_jobs, "random_state": 0}
        pipeline = make_pipeline(StandardScaler(), s.Kuiper())
        model = partial(first_row_weights, table=mapped)
        return [
            *s.Delta(n_jobs=n_jobs).fit(mapped, output).importances_,
            *s.Bootstrap(pipeline, n_resamples=2, **options).fit(mapped, output).bias_reduced_,
            *s.Morris(model, distributions=[stats.norm()] * 2, n_base=4, **options).fit().mu_,
        ]

    with joblib.parallel_config(backend="loky"):
        assert_array_equal(results(2), results(1))


def settings_seen():
    config = get_config()
    return config["transform_output"], config["working_memory"], np.geterr()["divide"]


@pytest.mark.parametrize("backend", first_is_quick(["threading", "loky"]))
def test_settings_reach_the_workers_and_the_making_of_tasks(backend):
    def tasks():
        for _ in range(40):
            yield (settings_seen(),)

    with (
        joblib.parallel_config(backend=backend),
        config_context(transform_output="pandas", working_memory=3),
        np.errstate(divide="ignore"),
    ):
        options = {"n_tasks": 40, "n_jobs": 2, "verbose": 0, "label": ""}
        seen = run_tasks(lambda made: (made, settings_seen()), tasks(), **options)
        assert set(seen) == {(("pandas", 3, "ignore"),) * 2}


def test_a_model_that_needs_frames_between_its_steps():
    frame = pd.DataFrame(np.log(X[:, :2]), columns=["a", "b"])  # no tail for a few runs to rule
    with config_context(transform_output="pandas"):
        by_name = make_column_transformer(("passthrough", ["a"]))
        model = make_pipeline(StandardScaler(), by_name, LinearRegression()).fit(frame, frame["a"])
        sobol = s.Sobol(FrozenEstimator(model), n_base=64, random_state=0)
        expected = sobol.fit(frame).outputs_
        assert_array_equal(sobol.set_params(n_jobs=2).fit(frame).outputs_, expected)
