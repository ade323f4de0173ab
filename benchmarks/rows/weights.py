"""Importance-sampled rows: errors and coverage against the weighted truth, and p-values."""

import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy.special import ndtr

import sensest as s

from .._problems import random_problem
from .._tools import report
from ..random_problems import FIRST_SEED, MEASURES

N_ROWS = 2048
TESTED = (*MEASURES.values(), s.HSIC, s.DistanceCorrelation, s.LinearSensitivity)
# Normal scores shifted by this much in all have weights with an effective size of n / 3.
_SHIFT = np.sqrt(np.log(3))


def importance_sample(n, shifts, rng):
    """Points for a uniform law, drawn with shifted normal scores, and their weights."""
    scores = rng.normal(shifts, size=(n, len(shifts)))
    return ndtr(scores), np.exp(-scores @ shifts)


def _results(seed, n_resamples):
    """By measure: the truth, the weighted estimate, a plain third's, and the former's interval."""
    problem, rng = random_problem(seed), np.random.default_rng(seed)
    direction = rng.normal(size=4) * [1, 1, not problem.noisy, 1] * (seed % 3 > 0 or [1, 0, 0, 0])
    U, weights = importance_sample(N_ROWS, _SHIFT * direction / np.linalg.norm(direction), rng)
    weighted, plain, found = problem.evaluate(U, rng), problem.draw(N_ROWS // 3, "random", seed), {}
    for name, kind in MEASURES.items():
        with warnings.catch_warnings(action="ignore", category=s.SensitivityWarning):
            result = s.Bootstrap(kind(), n_resamples=n_resamples, random_state=seed)
            result.fit(*weighted, sample_weight=weights)
            estimates = result.importances_, kind().fit(*plain).importances_
        found[name] = np.array([problem.truth[name], *estimates, *result.confidence_interval_])
    return found


def _inert_pvalues(kind, source, seed):
    rng, n, k = np.random.default_rng(seed), 1000, 4 if source == "the inert inputs" else 20
    shifts = np.zeros(2 + k)
    if source in ("the drivers", "the inert inputs"):
        shifts[slice(2) if source == "the drivers" else slice(2, 4)] = _SHIFT / np.sqrt(2)
    X, weights = importance_sample(n, shifts, rng)
    if source == "nothing":
        weights = rng.lognormal(sigma=_SHIFT, size=n)
    y = 3 * X[:, 0] + X[:, 1] + 0.5 * rng.normal(size=n)
    with warnings.catch_warnings(action="ignore", category=s.SensitivityWarning):
        test = s.PermutationTest(kind(), n_permutations=39, random_state=seed)
        pvalues = test.fit(X, y, sample_weight=weights).pvalues_
    return pvalues[2:4] if source == "the inert inputs" else pvalues[2:]


def run(quick=False):
    seeds = range(FIRST_SEED, FIRST_SEED + (8 if quick else 96))
    done, rows = Parallel(-1)(delayed(_results)(seed, 10 if quick else 40) for seed in seeds), []
    for name, kind in MEASURES.items():
        table = np.hstack([found[name] for found in done])
        truth, weighted, plain, low, high = table[:, ~np.isnan(table[0])]
        errors = [np.sqrt(np.mean((values - truth) ** 2)) for values in (weighted, plain)]
        rows.append(
            {
                "measure": kind.__name__,
                "error": errors[0],
                "over that of a plain third": errors[0] / errors[1],
                "covered": f"{np.mean((low <= truth + 1e-4) & (truth - 1e-4 <= high)):.1%}",
            }
        )
    report(f"{N_ROWS:,} weighted rows with an effective size of a third", rows)
    rows = []
    for kind in TESTED:
        row = {"measure": kind.__name__}
        for source, count in (("the drivers", 80), ("the inert inputs", 800), ("nothing", 80)):
            jobs = (
                delayed(_inert_pvalues)(kind, source, seed) for seed in range(2 if quick else count)
            )
            row[source] = f"{np.mean(np.concatenate(Parallel(-1)(jobs)) <= 0.05):.1%}"
        rows.append(row)
    report("Inert columns with p of at most 0.05, by what the weights depend on", rows)
