"""The speed and memory of the given-data measures and the wrappers, beside their peers."""

import warnings
from functools import partial

import dcor
import numpy as np
import openturns as ot
from SALib.analyze import delta, pawn
from sklearn.feature_selection import mutual_info_regression
from threadpoolctl import threadpool_limits

import sensest as s

from ._tools import best_time, best_times, peak_memory, report, salib_problem, uniform_table

PARTITION_MEASURES = (s.Delta, s.KolmogorovSmirnov, s.Kuiper, s.CorrelationRatio)


def fit_time(estimator, X, y, repeats=3):
    return best_time(lambda: estimator.fit(X, y), repeats)


def partition_measures(quick):
    X, y = uniform_table(65_536, 32 if quick else 256)
    sorting = best_time(lambda: np.argsort(X, axis=0))
    peers = {
        "delta": best_time(
            lambda: delta.calc_delta(
                y, np.linspace(y.min(), y.max(), 100), X[:, 0], np.linspace(0, len(y), 49)
            )
        ),
        "pawn": best_time(lambda: pawn.analyze(salib_problem(4), X[:, :4], y)) / 4,
    }
    wide, wide_y = uniform_table(1000, 200 if quick else 2000)
    information = best_time(lambda: mutual_info_regression(wide, wide_y), 1)
    rows = []
    for kind in PARTITION_MEASURES:
        seconds = fit_time(kind(), X, y)
        rows.append(
            {
                "measure": kind.__name__,
                "ms a column": 1e3 * seconds / X.shape[1],
                "time over argsort": seconds / sorting,
                "times faster than SALib": peers["delta" if kind is s.Delta else "pawn"]
                * X.shape[1]
                / seconds,
                "MB beyond X": peak_memory(lambda kind=kind: kind().fit(X, y)),
                "times faster than mutual_info_regression": information
                / fit_time(kind(), wide, wide_y),
            }
        )
    report(f"One thread, 65,536 by {X.shape[1]} (last column: 1,000 by {wide.shape[1]:,})", rows)
    return wide, wide_y, information


def wrappers(wide, wide_y, information, quick):
    rows = []
    for kind in (s.Kuiper, s.HSIC):
        seconds = fit_time(s.PermutationTest(kind(), random_state=0), wide, wide_y, 2)
        rows.append(
            (
                f"PermutationTest({kind.__name__}()), times faster than mutual_info_regression",
                information / seconds,
            )
        )
    for n_columns in (4, 32):
        X, y = uniform_table(65_536, n_columns)
        fits = (
            partial(e.fit, X, y)
            for e in (s.Bootstrap(s.KolmogorovSmirnov()), s.KolmogorovSmirnov())
        )
        cost = np.divide(*best_times(*fits, repeats=5))
        rows.append(
            (f"200 resamples of KolmogorovSmirnov, 65,536 by {n_columns}, in plain fits", cost)
        )
    X, y = s.datasets.ishigami().sample(8192, random_state=0)
    count = 20 if quick else 100
    peer = best_time(lambda: delta.analyze(salib_problem(4), X, y, num_resamples=count), 1)
    rows.append(
        (
            "Bootstrap(Delta()), 8,192 by 4, times faster than SALib",
            peer / fit_time(s.Bootstrap(s.Delta(), n_resamples=count), X, y),
        )
    )
    report("The wrappers, one thread", [{"case": case, "ratio": ratio} for case, ratio in rows])


def _openturns_hsic(X, y):
    kernels = [ot.SquaredExponential([column.std()]) for column in (*X.T, y)]
    estimator = ot.HSICEstimatorGlobalSensitivity(
        kernels, ot.Sample(X), ot.Sample(y[:, None]), ot.HSICVStat()
    )
    return np.array(estimator.getR2HSICIndices())


def _dcor(X, y, method):
    return np.array([dcor.distance_correlation(x, y, method=method) for x in X.T.copy()])


def kernel_measures(quick):
    ot.TBB.Disable()
    peers = [
        (s.HSIC(), "OpenTURNS", 1000 if quick else 4000, [_openturns_hsic]),
        (
            s.DistanceCorrelation(),
            "dcor",
            65_536,
            [lambda X, y, m=m: _dcor(X, y, m) for m in ("avl", "mergesort")],
        ),
    ]
    rows, large = [], 100_000 if quick else 1_000_000
    for measure, name, n, functions in peers:
        X, y = uniform_table(n, 4)
        difference = np.abs(functions[0](X, y) - measure.fit(X, y).importances_).max()
        peer = min(best_time(lambda f=function, X=X, y=y: f(X, y), 2) for function in functions)
        speed = peer / fit_time(measure, X, y, 20)
        X, y = uniform_table(large, 10)
        seconds = fit_time(measure, X, y, 1)
        rows.append(
            {
                "measure": type(measure).__name__,
                "peer": f"{name}, n = {n:,}",
                "largest difference": difference,
                "times faster": speed,
                f"seconds, {large:,} by 10": seconds,
                "MB beyond X": peak_memory(lambda m=measure, X=X, y=y: m.fit(X, y)),
            }
        )
    report("HSIC and distance correlation, one thread", rows)
    X = np.random.default_rng(0).standard_cauchy((large, 2 if quick else 10))
    with warnings.catch_warnings(action="ignore", category=s.SensitivityWarning):
        rows = [
            {
                "bandwidth": h,
                "MB beyond X": peak_memory(
                    lambda h=h: s.HSIC(bandwidth=h).fit(X, X[:, 0] + X[:, 1])
                ),
            }
            for h in ("std", "median")
        ]
    report(f"HSIC on Cauchy data, {large:,} by {X.shape[1]}", rows)


def run(quick=False):
    with threadpool_limits(1):
        wrappers(*partition_measures(quick), quick)
        kernel_measures(quick)


if __name__ == "__main__":
    run()
