"""The constants of the partition measures: each 30% lower, as it is, 30% higher, and left out.

A constant earns its place if leaving it out costs accuracy, and is well chosen if neither neighbour
does clearly better. These are the problems that they were chosen on; study `random_problems`
reports on others.
"""

import warnings
from contextlib import contextmanager
from functools import cache

import numpy as np

import sensest as s
from sensest.given_data.partition import _bins, _variance_shares
from sensest.given_data.partition import _cdf_distances as cdf
from sensest.given_data.partition import _delta as delta

from .._problems import random_problem
from .._tools import report
from ..random_problems import MEASURES

FACTORS = (0.7, 1, 1.3)
# By measure and kind of rows, each constant and the value that leaves its correction out, if any.
CONSTANTS = {
    ("delta", "random"): [
        (delta, "_GRID_FACTOR", None),
        (delta, "_GRID_POWER", None),
        (delta, "_SELECTIVITY", 1000),
        (delta, "_OPTIMISM_PENALTY", 0),
        (delta, "_OPTIMISM_WEIGHT", 1),
        (delta, "_SHARP_TAILS", 1e-9),
    ],
    ("delta", "sobol"): [(delta, "_MOST_OVER_KUIPER", 1000)],
    ("kuiper", "random"): [
        (_bins, "_BINS_PER_CUBE_ROOT", None),
        (cdf.KuiperDistance, "power", None),
        (cdf, "_STRONG", 2),
        (cdf, "_WIDENING", 1000),
        (cdf, "_NOISE_WEIGHT", 0),
        (cdf, "_BLUR_WEIGHT", 0),
    ],
    ("ks", "random"): [(cdf.KolmogorovDistance, "power", None)],
    ("first_order", "random"): [(_variance_shares, "_ROWS_PER_FINE_BIN", 1e9)],
}


@contextmanager
def replaced(owner, name, value):
    original = getattr(owner, name)
    setattr(owner, name, value)
    _bins.usual_bins.cache_clear()
    try:
        yield
    finally:
        setattr(owner, name, original)
        _bins.usual_bins.cache_clear()


@cache
def _samples(rows, count):
    problems = [random_problem(seed) for seed in range(count)]
    return [(p, n, p.draw(n, rows, j)) for j, p in enumerate(problems) for n in (256, 2048)]


def _error(name, rows, count):
    """The root-mean-square error, with each size's scaled to that at n = 2,048."""
    errors = [
        (MEASURES[name]().fit(*data).importances_ - p.truth[name]) * np.sqrt(n / 2048)
        for p, n, data in _samples(rows, count)
    ]
    return f"{np.sqrt(np.nanmean(np.concatenate(errors) ** 2)):.4f}"


def _pure_noise(count):
    """The mean and standard deviation of delta's low estimate on noise, times sqrt(n)."""
    rng, n = np.random.default_rng(0), 2048
    output = delta.ScheffeDelta(s.core.Variable(rng.random(n)))
    columns = (delta.rank_cells(s.core.Variable(rng.random(n))) for _ in range(4 * count))
    lows = [output(bins).statistic for bins in columns]
    row = {"mean": np.mean(lows) * np.sqrt(n), "standard deviation": np.std(lows) * np.sqrt(n)}
    report("Delta's low estimate on pure noise", [row])


def _row(case, owner, name, neutral, count):
    def error(value):
        with replaced(owner, name, value):
            return _error(*case, count)

    value = getattr(owner, name)
    return {
        "case": ", ".join(case),
        "constant": f"`{name}`",
        "in use": f"{value:.3g}",
        "error": " / ".join(error(factor * value) for factor in FACTORS),
        "left out": "" if neutral is None else error(neutral),
    }


def run(quick=False):
    count = 4 if quick else 48
    with warnings.catch_warnings(action="ignore", category=s.SensitivityWarning):
        rows = [_row(case, *each, count) for case, own in CONSTANTS.items() for each in own]
    report("The error with a constant 30% lower, as it is, and 30% higher, and without it", rows)
    _pure_noise(count)
