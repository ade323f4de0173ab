"""Data and models that mislead, drawn at fresh seeds, sizes and strengths.

Each module has `KINDS`, which maps a kind of trouble to a function of a random generator. That
draws one problem, fits it with the defaults, and returns a verdict for each number that it checks:
True if it is right or its interval holds the truth, False if not, and None if it is withheld.
"""

from importlib import import_module

import numpy as np

from benchmarks._tools import report
from sensest.core import RefusalError, collect_warnings


def verdicts(draw, seed):
    with collect_warnings():
        try:
            return list(np.ravel(draw(np.random.default_rng(seed))))
        except RefusalError:
            return [None]


def study(module, quick, n_fits=60, first_seed=1000):
    """Constants are chosen on seeds below `first_seed`."""
    rows = []
    for kind, draw in import_module(f"benchmarks.trouble.{module}").KINDS.items():
        fits = [verdicts(draw, first_seed + seed) for seed in range(1 if quick else n_fits)]
        withheld = np.mean([np.mean([v is None for v in fit]) for fit in fits])
        wrong = np.mean([np.mean([v is not None and not v for v in fit]) for fit in fits])
        shares = {"right": 1 - withheld - wrong, "withheld": withheld, "wrong": wrong}
        rows.append({"kind": kind} | {name: f"{share:.0%}" for name, share in shares.items()})
    report(f"Trouble with {module}, in {n_fits} fits of each kind", rows)


def rows(quick):
    study("rows", quick)


def intervals(quick):
    study("intervals", quick)


def designs(quick):
    study("designs", quick)


def tables(quick):
    study("tables", quick, n_fits=30)
