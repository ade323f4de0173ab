"""The constants of the partition measures, each 30% lower, as it is, and 30% higher.

A constant is well chosen if neither neighbour does clearly better. These are the problems that they
were chosen on; study `random_problems` reports on others.
"""

import warnings
from contextlib import contextmanager
from functools import cache

import numpy as np

import sensest as s
from sensest.given_data.partition import _delta_scheffe as delta
from sensest.given_data.partition.bins import (
    _cutting,
    _separation,
    _variance_shares,
)
from sensest.given_data.partition.bins import _largest_gaps as gaps

from .._problems import random_problem
from .._tools import report
from ..random_problems import MEASURES

FACTORS = (0.7, 1, 1.3)
# By measure and kind of rows, the constants that decide its error.
ERRORS = {
    ("delta", "random"): [
        (delta, name)
        for name in [
            "_GRID_FACTOR",
            "_GRID_POWER",
            "_SHARPNESS",
            "_CHANCE_GAIN",
            "_GAP_PENALTY",
            "_GAP_WEIGHT",
            "_STRONG_GAP",
            "_EDGE_SLOPE",
            "_EDGE_CELLS",
            "_SHARP_TAILS",
            "_WEAK",
            "_STRONG",
        ]
    ],
    ("delta", "sobol"): [
        (delta, name)
        for name in [
            "_LATTICE_ROWS",
            "_NEEDS_DETAIL",
            "_EVIDENCE",
            "_HOLE_WEIGHT",
            "_DEEPEST_HOLE",
            "_MOST_CROSSINGS",
        ]
    ],
    ("kuiper", "random"): [
        (_cutting, "_BINS_PER_CUBE_ROOT"),
        (gaps.GapRange, "power"),
        *(
            (gaps, name)
            for name in [
                "_FINE_MARGIN",
                "_COARSE_MARGIN",
                "_WIDENING",
                "_WEAK",
                "_STRONG",
                "_WEIGHTS",
                "_BLURRED",
            ]
        ),
    ],
    ("kuiper", "sobol"): [(gaps, "_QUASI_RANDOM_WEIGHTS"), (gaps, "_ROUGHNESS_FACTOR")],
    ("ks", "random"): [(gaps.LargestGap, "power")],
    ("first_order", "random"): [(_variance_shares, "_ROWS_PER_FINE_BIN")],
}
# By measure, those that decide its intervals.
COVERAGE = {
    "delta": [(delta, "_REACH")],
    "kuiper": [(gaps, "_BLUR_REACH"), (gaps, "_REACH_BELOW"), (gaps, "_REACH_ABOVE")],
    "first_order": [(_variance_shares.VarianceShare, "_reach")],
}


@contextmanager
def scaled(owner, name, factor):
    original = getattr(owner, name)
    setattr(owner, name, np.multiply(original, factor).tolist())
    try:
        yield
    finally:
        setattr(owner, name, original)
        _separation._untied_chance.cache_clear()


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


def _coverage(name, count):
    covers = []
    for p, _, data in _samples("random", count):
        low, high = (
            s.Bootstrap(MEASURES[name](), n_resamples=12, random_state=0)
            .fit(*data)
            .confidence_interval_
        )
        covers += list(((low <= p.truth[name]) & (p.truth[name] <= high))[p.truth[name] > 0])
    return f"{np.mean(covers):.1%}"


def _pure_noise(count):
    """The standard deviation of delta's low estimate on an inert column, times sqrt(n)."""
    rng, n = np.random.default_rng(0), 2048
    output = delta.ScheffeDelta(s.core.Variable(rng.random(n)))
    lows = [output(delta.grid(s.core.Variable(rng.random(n)))).statistic for _ in range(4 * count)]
    row = {"mean": np.mean(lows) * np.sqrt(n), "standard deviation": np.std(lows) * np.sqrt(n)}
    report("Delta's low estimate on pure noise (_CHANCE_GAIN, _NOISE_DEVIATION)", [row])


def _sweep(title, constants, criterion):
    rows = []
    for key, own in constants.items():
        for owner, name in own:
            results = []
            for factor in FACTORS:
                with scaled(owner, name, factor):
                    results.append(criterion(key))
            value = np.round(getattr(owner, name), 2).tolist()
            case = key if isinstance(key, str) else ", ".join(key)
            rows.append(
                {"case": case, "constant": f"`{name}`", "in use": value, title: " / ".join(results)}
            )
    report(f"The {title} with a constant 30% lower, as it is, and 30% higher", rows)


def run(quick=False):
    count = 4 if quick else 48
    with warnings.catch_warnings(action="ignore", category=s.SensitivityWarning):
        _sweep("error", ERRORS, lambda key: _error(*key, count))
        _sweep("coverage", COVERAGE, lambda key: _coverage(key, count))
    _pure_noise(count)
