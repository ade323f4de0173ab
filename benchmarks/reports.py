"""The time and memory of `analyze`, beside the release 612da15, which needs a git checkout."""

import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from io import BytesIO
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import sensest as s

from ._tools import report
from .analyst import make_runs

ROOT = Path(__file__).parents[1]
# Each report has a process to itself, for the sake of the peak memory.
_TIMED = """
import pickle, resource, sys, time
import sensest
with open(sys.argv[1], "rb") as file:
    X, y, n_jobs = pickle.load(file)
start = time.perf_counter()
sensest.analyze(X, y, n_jobs=n_jobs)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3)
"""


def _seconds_and_megabytes(folder, X, y, n_jobs=None):
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    environment = os.environ | threads | {"PYTHONPATH": str(folder)}
    with tempfile.NamedTemporaryFile() as file:
        Path(file.name).write_bytes(pickle.dumps((X, y, n_jobs)))
        command = [sys.executable, "-c", _TIMED, file.name]
        printed = subprocess.check_output(command, cwd=folder, env=environment)
    return list(map(float, printed.split()))


def _wide(n_rows):
    X, outputs = make_runs(n_rows)
    frame = pd.DataFrame(X).add_prefix("x")
    return frame.astype(dict.fromkeys(frame.columns[37:], "category")), pd.DataFrame(outputs)


def _smooth(n_rows, n_columns):
    X = np.random.default_rng(0).random((n_rows, n_columns))
    return X, np.exp(X[:, 0] + X[:, 1] * X[:, 2]) / (1 + X[:, 3]) + 0.3 * X[:, 4]


def _series(steps):
    X, t = np.random.default_rng(0).random((300, 6)), np.linspace(0.1, 4, 200)[steps]
    a, b, c, d = X.T[:4, :, None]
    return X, (1 + a) * np.exp(-(0.2 + b) * t) * np.cos((1 + c) * t) + 0.2 * d * t


def _classes(count):
    rng = np.random.default_rng(0)
    X = rng.random((2000, 8))
    score = 2 * X[:, 0] + X[:, 1] + X[:, 2] * X[:, 3] + 0.1 * rng.normal(size=2000)
    return X, np.char.add("class ", pd.qcut(score, count, labels=False).astype(str))


def run(quick):
    compared = {
        "100 runs of 8 inputs": _smooth(100, 8),
        "5,000 runs of 40 inputs and 3 outputs": _wide(5000),
        "two classes, 2,000 rows": _classes(2),
        "30 classes": _classes(30),
    }
    rows, seconds = [], {}
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", "612da15", "sensest"], cwd=ROOT)
        with tarfile.open(fileobj=BytesIO(archive)) as files:
            files.extractall(release, filter="data")
        for case, data in list(compared.items())[: 1 if quick else None]:
            now, before = (_seconds_and_megabytes(folder, *data) for folder in (ROOT, release))
            seconds[case] = now[0]
            row = {"table": case, "seconds": now[0], "times faster": before[0] / now[0]}
            rows.append(row | {"peak memory, over the release's": now[1] / before[1]})
    report("Default reports, on one thread", rows)
    if quick:
        return
    pairs = {
        "a 200-step series over one step": (_series(slice(None)), _series([60])),
        "ten times the rows, from 2,500": (_smooth(25_000, 8), _smooth(2500, 8)),
        "ten times the columns, from 8": (_smooth(2500, 80), _smooth(2500, 8)),
        "ten times the outputs, from 1": (_series(slice(10, None, 20)), _series([60])),
    }
    rows = []
    for case, pair in pairs.items():
        large, small = (_seconds_and_megabytes(ROOT, *data)[0] for data in pair)
        rows.append({"case": case, "ratio of times": large / small})
    one = seconds["5,000 runs of 40 inputs and 3 outputs"]
    two = _seconds_and_megabytes(ROOT, *_wide(5000), n_jobs=2)[0]
    rows.append({"case": "one worker over two, on the wide table", "ratio of times": one / two})
    report("How the time grows", rows)


def _weak_effects(name, seed):
    """By pooling: whether each interval holds the truth, and its width."""
    rhos = np.r_[0.6, np.linspace(0, 0.12, 7), np.zeros(8)]
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(1000, len(rhos)))
    y = X @ rhos + np.sqrt(1 - rhos @ rhos) * rng.normal(size=1000)
    measure = {"delta": s.Delta, "kuiper": s.Kuiper, "first_order": s.CorrelationRatio}[name]()
    true = np.array(
        [s.datasets.bivariate_normal(rho).true_values[name][0] if rho else 0 for rho in rhos]
    )
    found = []
    for pool_inert in (False, True):
        test = s.PermutationTest(measure, random_state=seed)
        result = s.Bootstrap(test, n_resamples=100, pool_inert=pool_inert, random_state=seed)
        low, high = result.fit(X, y).confidence_interval_
        found.append([((low <= true) & (true <= high))[2:8].mean(), np.mean((high - low)[1:])])
    return found


def pooled(quick):
    rows = []
    for name in ("delta", "kuiper", "first_order"):
        seeds = range(1 if quick else 40)
        plain, shared = np.mean(
            Parallel(-1)(delayed(_weak_effects)(name, k) for k in seeds), axis=0
        )
        row = {"measure": name, "covered": f"{plain[0]:.1%}", "pooled": f"{shared[0]:.1%}"}
        rows.append(row | {"width, pooled over not": shared[1] / plain[1]})
    report("Correlations of 0.02 to 0.12 among inert inputs, on 1,000 rows", rows)
