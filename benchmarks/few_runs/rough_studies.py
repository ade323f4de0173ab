"""Floors, kinks and verdicts beside the better of two peers, and the index of a quantile."""

import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy import stats
from sklearn.frozen import FrozenEstimator
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import sensest as s

from .._tools import report
from .models import model, openturns_indices
from .rough import CUT, VERDICTS

WITH_FLOORS = ("mostly zeros", "floor", "kink", "peak", "RobotArm", "steps", "Piston")


def matern_indices(problem, X, y):
    """scikit-learn's Gaussian process, with a length for each input, a linear part and noise."""
    centre, scale = X.mean(axis=0), X.std(axis=0)
    lengths = kernels.Matern(np.full(X.shape[1], 3.0), (0.05, 1e3), nu=2.5)
    kernel = 1.0 * lengths + 0.1 * kernels.DotProduct() + kernels.WhiteKernel(1e-3, (1e-9, 1))
    process = GaussianProcessRegressor(kernel, normalize_y=True).fit((X - centre) / scale, y)

    def predict(rows):
        return process.predict((rows.T - centre) / scale)[None]

    found = stats.sobol_indices(func=predict, n=4096, dists=problem.marginals, rng=0)
    return np.r_[found.first_order, found.total_order]


def _three(name, seed):
    problem = model(name)
    X, y = problem.runs(100, seed)
    with warnings.catch_warnings(action="ignore"):
        sobol = s.Sobol(distributions=problem.marginals, random_state=seed).fit(X, y)
        peers = openturns_indices(problem, X, y), matern_indices(problem, X, y)
    return np.r_[sobol.first_order_, sobol.total_order_], *peers


def _beside_peers(title, names, seeds):
    rows = []
    for name in names:
        found = np.array(Parallel(-1)(delayed(_three)(name, seed) for seed in seeds))
        ours, *theirs = np.sqrt(np.mean((found - model(name).truth(2**17)) ** 2, axis=(0, 2)))
        row = {"model": name, "sensest": ours, "OpenTURNS": theirs[0], "Matérn": theirs[1]}
        rows.append(row | {"the better over ours": min(theirs) / ours})
    median = float(np.median([row["the better over ours"] for row in rows]))
    report(
        title,
        [*rows, dict.fromkeys(rows[0], "") | {"model": "median", "the better over ours": median}],
    )


def _verdict(name, n, seed):
    problem = model(name)
    with warnings.catch_warnings(action="ignore"):
        sobol = s.Sobol(distributions=problem.marginals, random_state=seed).fit(
            *problem.runs(n, seed)
        )
        ends = (
            s.Bootstrap(FrozenEstimator(sobol), random_state=seed).fit().intervals_["total_order_"]
        )
    return sobol.total_order_, *ends


def _verdicts(names, n, seeds):
    rows = []
    for name in names:
        true = np.split(model(name).truth(2**15), 2)[1]
        found = Parallel(-1)(delayed(_verdict)(name, n, seed) for seed in seeds)
        totals, low, high = np.swapaxes(found, 0, 1)
        row = {"model": name, "error": float(np.sqrt(np.mean((totals - true) ** 2)))}
        row["largest error"] = float(np.abs(totals - true).max())
        row["covered"] = f"{np.mean((low <= true) & (true <= high)):.0%}"
        rows.append(row | {"width": float(np.mean(high - low))})
    report(f"Totals of pass or fail, from {n:,} runs", rows)


def run(quick):
    seeds, count = range(1 if quick else 10), 1 if quick else None
    _beside_peers("Rough models, from 100 runs", WITH_FLOORS[:count], seeds)
    _beside_peers("Further models with a floor or a ceiling", list(CUT)[:count], seeds[:5])
    _verdicts(["rainfall-runoff", *VERDICTS][:count], 200 if quick else 1000, seeds[:5])


def _quantile_interval(level, weights, seed):
    X = np.random.default_rng(seed).normal(size=(8192, len(weights)))
    result = s.Bootstrap(s.QuantileSensitivity(level), n_resamples=50, random_state=seed)
    return result.fit(X, X @ weights).importances_, *result.confidence_interval_


def quantiles(quick):
    rows, cases = [], np.array([[1.0, 1, 0], [2, 1, 0], [5, 1, 0.5]])
    true = 1 - np.sqrt(1 - cases**2 / np.sum(cases**2, axis=1, keepdims=True))
    for level in (0.95,) if quick else (0.05, 0.25, 0.5, 0.75, 0.95, 0.99):
        seeds = range(1 if quick else 20)
        jobs = (delayed(_quantile_interval)(level, own, seed) for seed in seeds for own in cases)
        found = np.reshape(Parallel(-1)(jobs), (len(seeds), len(cases), 3, -1))
        values, low, high = np.moveaxis(found, 2, 0)
        row = {"quantile": level, "error": float(np.sqrt(np.mean((values - true) ** 2)))}
        row["within 0.02"] = f"{np.mean(np.abs(values - true) <= 0.02):.0%}"
        row["covered"] = f"{np.mean((low <= true) & (true <= high)):.0%}"
        rows.append(row | {"width": float(np.mean(high - low))})
    report("Sums of three normals, from 8,192 rows", rows)
