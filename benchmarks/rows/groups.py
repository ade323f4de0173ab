"""Rows that belong together: p-values of inert columns, and intervals."""

import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy.signal import lfilter

import sensest as s

from .._tools import report
from ..random_problems import MEASURES
from .weights import TESTED


def _labels(sizes):
    return np.arange(len(sizes)).repeat(sizes)


def clustered(sizes, share, rng, k):
    """Standard normal columns, of whose variance `share` is common to a group."""
    groups = _labels(sizes)
    common = rng.normal(size=(len(sizes), k))[groups]
    return np.sqrt(share) * common + np.sqrt(1 - share) * rng.normal(size=common.shape), groups


def replicates(rng, k):
    X, groups = clustered([20] * 30, 1, rng, k + 1)
    return X[:, 1:], X[:, 0] + 0.1 * rng.normal(size=len(X)), groups


def logged_runs(rng, k):
    groups = _labels(rng.integers(5, 51, size=60))
    levels = rng.integers(rng.integers(4, 6, size=k + 1), size=(60, k + 1))[groups]
    steps = np.arange(len(groups)) - np.searchsorted(groups, groups)
    return (
        levels[:, 1:],
        (1 + levels[:, 0]) * np.sqrt(steps + 1) + rng.normal(size=60)[groups],
        groups,
    )


def subjects(rng, k):
    X, groups = clustered([20] * 50, 0.7, rng, k + 1)
    return X[:, 1:], X[:, 0], groups


def unequal_subjects(rng, k):
    sizes = np.ceil(rng.lognormal(2.5, 0.8, size=50)).astype(int)
    X, groups = clustered(sizes, np.r_[0.7, rng.choice([0, 0.2, 0.7], k)], rng, k + 1)
    return X[:, 1:], X[:, 0], groups


def series(rng, k):
    X = lfilter([1], [1, -0.95], rng.normal(size=(1100, k + 1)), axis=0)[100:]
    return X[:, 1:], X[:, 0], _labels([100] * 10)


LAYOUTS = {
    "30 points, 20 runs each": replicates,
    "60 runs of 5 to 50 steps": logged_runs,
    "50 subjects of 20 rows": subjects,
    "50 unequal subjects": unequal_subjects,
    "AR(0.95) in 10 stretches": series,
}


def _inert_pvalues(kind, layout, seed):
    X, y, groups = layout(np.random.default_rng(seed), 12)
    with warnings.catch_warnings(action="ignore", category=s.SensitivityWarning):
        test = s.PermutationTest(kind(), n_permutations=39, random_state=seed)
        return test.fit(X, y, groups=groups).pvalues_


def _covers(name, share, seed):
    """Two correlated normals and an inert one, each with a part that is common to a subject."""
    Z, groups = clustered([15] * 80, share, np.random.default_rng(seed), 3)
    problem = s.datasets.bivariate_normal(0.8)
    with warnings.catch_warnings(action="ignore", category=s.SensitivityWarning):
        result = s.Bootstrap(MEASURES[name](), n_resamples=30, random_state=seed)
        low, high = result.fit(Z, problem.function(Z[:, :2]), groups=groups).confidence_interval_
    truth = np.r_[problem.true_values[name], 0]
    return (low <= truth) & (truth <= high)


def run(quick=False):
    seeds, rows = range(2 if quick else 40), []
    for kind in TESTED:
        row = {"measure": kind.__name__}
        for title, layout in LAYOUTS.items():
            pvalues = Parallel(-1)(delayed(_inert_pvalues)(kind, layout, seed) for seed in seeds)
            row[title] = f"{np.mean(np.concatenate(pvalues) <= 0.05):.1%}"
        rows.append(row)
    report("Inert columns with p of at most 0.05", rows)
    rows = []
    for name, kind in MEASURES.items():
        row = {"measure": kind.__name__}
        for share in (0.3, 0.7, 0.99):
            covers = Parallel(-1)(delayed(_covers)(name, share, seed) for seed in seeds)
            row[f"{share:.0%} common"] = f"{np.mean(covers):.0%}"
        rows.append(row)
    report("Coverage of 95% intervals for 80 subjects of 15 rows", rows)
