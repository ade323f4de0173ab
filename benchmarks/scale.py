"""The papers' largest studies, and how time grows with rows and columns."""

import time
import warnings
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import sensest as s

from ._tools import best_time, best_times, peak_memory, report, uniform_table

RANK_MEASURES = (s.KolmogorovSmirnov, s.Kuiper, s.Delta)
COLUMN_MEASURES = (
    *RANK_MEASURES,
    s.CorrelationRatio,
    s.CramerVonMises,
    s.Wasserstein,
    s.KullbackLeibler,
    s.ValueOfInformation,
    s.HSIC,
    s.DistanceCorrelation,
)


def synthetic_mission(n):
    """A synthetic stand-in for the 2013 paper's risk model: 872 inputs, of which 479 are inert.

    The output adds up failure probabilities of very unequal size, some of them products.
    """
    rng = np.random.default_rng(0)
    X = rng.lognormal(sigma=0.7, size=(n, 872))
    singles = X[:, :293] @ (1 / np.arange(1, 294))
    return X, singles + (X[:, 293:343] * X[:, 343:393]) @ (0.5 / np.arange(1, 51))


def mission(quick):
    X, y = synthetic_mission(8192 if quick else 65_536)

    def both(n_jobs):
        return [kind(n_jobs=n_jobs).fit(X, y) for kind in (s.Delta, s.CorrelationRatio)]

    sorting, one, two = best_times(
        lambda: np.argsort(X, axis=0), lambda: both(1), lambda: both(2), repeats=5
    )
    row = {
        "seconds, two threads": two,
        "time over one thread's argsort": two / sorting,
        "two threads, times faster than one": one / two,
        "MB beyond X": peak_memory(lambda: both(2)),
        "inert inputs in the top 20": int(np.sum(both(2)[0].ranking_[393:] <= 20)),
    }
    report(f"Delta and CorrelationRatio on a synthetic model, {len(X):,} by 872", [row])


def lognormals(quick):
    n_inputs = 1000 if quick else 30_000
    X, y = s.datasets.wide_lognormal_product(n_inputs).sample(
        8192 if quick else 65_536, random_state=0, dtype=np.float32
    )
    sample = X[:, :500]  # sorting all columns at once would need twice the memory of X
    sorting = best_time(lambda: np.argsort(sample, axis=0), 2) * n_inputs / 500
    rows = []
    for kind in RANK_MEASURES:
        measure = kind()
        start = time.perf_counter()
        memory = peak_memory(partial(measure.fit, X, y))
        seconds, found = time.perf_counter() - start, int(np.sum(measure.ranking_[:10] <= 10))
        n = 1024
        while n < len(X) and kind().fit(X[:n], y[:n]).ranking_[:10].max() > 10:
            n *= 2
        rows.append(
            {
                "measure": kind.__name__,
                "true inputs in the top 10": found,
                "seconds, one thread": seconds,
                "time over argsort": seconds / sorting,
                "MB beyond X": memory,
                "smallest n, by doubling": f"{n:,}",
            }
        )
    report(
        f"{n_inputs:,} lognormal inputs in float32, n = {len(X):,}, {np.isinf(y).sum()} outputs "
        "infinite",
        rows,
    )


def growth(quick):
    n = 2000 if quick else 20_000
    base, wider, longer = uniform_table(n, 20), uniform_table(n, 200), uniform_table(10 * n, 20)
    rows = []
    for measure in [
        *(kind() for kind in COLUMN_MEASURES),
        s.Delta(method="kde"),
        s.Delta(method="cdf"),
    ]:
        times = best_times(*(partial(measure.fit, *data) for data in (base, wider, longer)))
        rows.append(
            {
                "measure": f"`{measure}`",
                "ms a column": 50 * times[0],
                "10 times the columns": times[1] / times[0],
                "10 times the rows": times[2] / times[0],
            }
        )
    report(f"Growth of the time, from {n:,} by 20", rows)


def run(quick=False):
    with (
        threadpool_limits(1),
        warnings.catch_warnings(action="ignore", category=s.SensitivityWarning),
    ):
        for study in (mission, growth, lognormals):
            study(quick)


if __name__ == "__main__":
    run()
