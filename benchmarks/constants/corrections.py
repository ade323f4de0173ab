"""Each check and correction taken out in turn, on the problems that it is there for.

One that changes nothing here has not earned its place. Every variant meets the same seeds.
"""

import warnings
from contextlib import nullcontext, suppress
from itertools import product
from unittest.mock import patch

import numpy as np

import sensest as s
from sensest import datasets
from sensest.core import RefusalError, read_sample
from sensest.inference import _simulation, emulator_for
from sensest.model_based import _alignment, _derivative_checks, _emulator, _pick_freeze
from sensest.surrogates import _noise

from .._tools import report
from ..few_runs import assisted
from ..trouble import designs
from ..trouble.studies import verdicts


def wrong_orders(seeds):
    """The share of designs with outputs in a wrong order that pass."""
    problems = datasets.ishigami(), datasets.g_function(), datasets.letter_b()
    measures, passed = (s.Sobol, s.ShapleyEffects, s.Morris), []
    for measure, problem, order, seed in product(
        measures, problems, designs.ORDERS.values(), seeds
    ):
        options = {"n_base": 32, "check_noise": False, "random_state": seed}
        study = measure("precomputed", distributions=problem.distributions, **options)
        design = study.make_design()
        rows = order(len(design), np.random.default_rng(seed))
        passed.append(False)
        with suppress(RefusalError):
            study.fit(design, problem.function(design)[rows])
            passed[-1] = True
    return np.mean(passed)


def trouble(kind, outcome):
    """The share of numbers that are wrong, or that are given at all."""

    def share(seeds):
        fits = [verdicts(designs.KINDS[kind], seed) for seed in range(5 * len(seeds))]
        given = [[verdict is not None for verdict in fit] for fit in fits]
        wrong = [[verdict is not None and not verdict for verdict in fit] for fit in fits]
        return np.mean(list(map(np.mean, given if outcome == "given" else wrong)))

    return share


def delta_error(name):
    """Of an assisted delta from 100 runs, with learned marginals."""

    def error(seeds):
        truth, errors = assisted.truth(name, 2**15, 32)[0][0], []
        for seed in seeds:
            X, y = assisted.model(name).runs(100, seed, "random")
            emulator = emulator_for(read_sample(X, y), None, seed, "raise") or "auto"
            errors.append(s.SurrogateAssisted(s.Delta(), model=emulator).fit(X, y).importances_)
        return np.sqrt(np.mean(np.square(errors - truth)))

    return error


#: What is taken out, the patch that does so, what should then be worse, and its study.
CORRECTIONS = [
    (
        "the search for a better order",
        patch.object(_alignment, "_better_order", return_value=None),
        "wrong orders that pass",
        wrong_orders,
    ),
    (
        "the test of the rows nearby",
        patch.object(_alignment, "_follows_nearby_rows", return_value=False),
        "wrong orders that pass",
        wrong_orders,
    ),
    (
        "the products in the test for jumps",
        patch.object(_derivative_checks, "_without_products", lambda A, *rest: rest),
        "bounds that are given across a jump",
        trouble("DGSM across a jump", "given"),
    ),
    (
        "the margin for fitted noise",
        patch.object(_pick_freeze.PickFreezeAnalysis, "_noise_margins", return_value={}),
        "wrong indices under noise",
        trouble("noise", "wrong"),
    ),
    (
        "the margin for unseen tails",
        patch.object(_pick_freeze, "tail_margins", return_value={}),
        "wrong indices under a heavy tail",
        trouble("heavy tail", "wrong"),
    ),
    (
        "the smoothing of learned marginals",
        patch.object(_emulator, "smoothed", lambda marginal: marginal),
        "delta's error on Ishigami",
        delta_error("Ishigami"),
    ),
    (
        "the correction by the real runs",
        patch.object(_simulation.Simulation, "_correction", return_value=0.0),
        "delta's error on steps",
        delta_error("steps"),
    ),
    (
        "the atoms of a simulated output",
        patch.object(_noise, "_FEWEST_AT_ATOM", np.inf),
        "delta's error on a floor",
        delta_error("floor"),
    ),
]


def run(quick=False):
    seeds, rows = range(1 if quick else 8), []
    with warnings.catch_warnings(action="ignore"):
        for name, removal, criterion, study in CORRECTIONS:
            rows.append({"correction": name, "criterion": criterion})
            for column, context in (("with", nullcontext()), ("without", removal)):
                with context:
                    rows[-1][column] = float(study(seeds))
    report("Corrections, each taken out in turn", rows)
