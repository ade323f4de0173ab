"""Errors and coverage on random problems that no constant was chosen on, on four kinds of rows."""

import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy.stats import qmc

import sensest as s

from ._problems import ROWS, SHAPES, random_problem
from ._tools import report

MEASURES = {
    "delta": s.Delta,
    "ks": s.KolmogorovSmirnov,
    "kuiper": s.Kuiper,
    "first_order": s.CorrelationRatio,
}
SIZES = (100, 256, 700, 2048, 16_384)
BANDS = (0, 0.1, 0.3, 0.5, 0.7, 0.85)
# The constants were chosen on lower seeds.
FIRST_SEED = 2000


def _results(seed, n_resamples):
    """A record for each measure, size, kind of rows and input with a known value."""
    problem, records = random_problem(seed), []
    # Every problem meets random and Sobol' rows at 2,048, and the other kinds and sizes in turn.
    others = [(n, ROWS[(seed // 8 + j) % len(ROWS)]) for j, n in enumerate(SIZES) if n != 2048]
    for n, rows in [
        (2048, "random"),
        (2048, "sobol"),
        (2048, ROWS[1 + seed // 8 % 2 * 2]),
        *others,
    ]:
        X, y = problem.draw(n, rows, [seed, n])
        for name, kind in MEASURES.items():
            with warnings.catch_warnings(action="ignore", category=s.SensitivityWarning):
                result = s.Bootstrap(kind(), n_resamples=n_resamples, random_state=seed).fit(X, y)
            found = problem.truth[name], result.importances_, *result.confidence_interval_
            records += [(name, problem.shape, rows, n, *row) for row in zip(*found, strict=True)]
    return [record for record in records if not np.isnan(record[4])]


def _accuracy(table):
    rows = []
    for name, kind in MEASURES.items():
        own, row = table[(table.measure == name) & (table.n == 2048)], {"measure": kind.__name__}
        for sampler in ROWS:
            part = own[own.rows == sampler]
            row[sampler] = f"{np.sqrt(np.mean((part.value - part.truth) ** 2)):.4f}"
        rows.append(row)
    report("Root-mean-square error at n = 2,048, by kind of rows", rows)


def _coverage(table):
    rows = []
    for name, kind in MEASURES.items():
        own = table[table.measure == name]
        # The quadrature itself is good to about 1e-4.
        covers = (own.low <= own.truth + 1e-4) & (own.truth - 1e-4 <= own.high)
        effects = (own.truth > 0) & (own.rows == "random")
        band = np.searchsorted(BANDS, own.truth)
        parts = {
            "shape": {shape: own["shape"] == shape for shape in SHAPES},
            "strength": {f"above {BANDS[b - 1]}" if b else "0": band == b for b in np.unique(band)},
            "kind of rows": {sampler: own.rows == sampler for sampler in ROWS},
        }
        row = {
            "measure": kind.__name__,
            "all": f"{covers.mean():.1%}",
            "effects above 0, random rows": f"{covers[effects].mean():.1%}",
        }
        for title, masks in parts.items():
            shares = {
                k: covers[m & (own.n >= 256)].mean()
                for k, m in masks.items()
                if (m & (own.n >= 256)).any()
            }
            worst = min(shares, key=shares.get)
            row[f"worst {title}"] = f"{shares[worst]:.0%} ({worst})"
        rows.append(row)
    report("Coverage of 95% intervals; the worst cases are for n of 256 or more", rows)


def _inert_pvalues(kind, engine, n_columns, n, seed):
    rng = np.random.default_rng(seed)
    X = engine(n_columns, rng=rng).random(n)[:, rng.permutation(n_columns)]
    y = 3 * X[:, 0] + X[:, 1] + seed % 2 * 0.5 * rng.normal(size=n)
    with warnings.catch_warnings(action="ignore", category=s.SensitivityWarning):
        return s.PermutationTest(kind(), random_state=seed).fit(X, y).pvalues_[2:]


def _pvalues(n_seeds):
    rows = []
    for kind in MEASURES.values():
        row = {"measure": kind.__name__}
        for title, engine in (("Sobol'", qmc.Sobol), ("Halton", qmc.Halton)):
            for n_columns in (8, 24):
                jobs = [(n, FIRST_SEED + seed) for n in (256, 2048) for seed in range(n_seeds)]
                pvalues = np.concatenate(
                    Parallel(-1)(
                        delayed(_inert_pvalues)(kind, engine, n_columns, *job) for job in jobs
                    )
                )
                shares = (f"{np.mean(pvalues < level):.1%}" for level in (0.05, 0.001))
                row[f"{title}, {n_columns} columns"] = " / ".join(shares)
        rows.append(row)
    report("Inert columns with p below 0.05 / 0.001, at n = 256 and 2,048", rows)


def run(quick=False):
    seeds = range(FIRST_SEED, FIRST_SEED + (16 if quick else 128))
    done = Parallel(-1)(delayed(_results)(seed, 10 if quick else 50) for seed in seeds)
    names = "measure,shape,rows,n,truth,value,low,high"
    table = np.rec.fromrecords([record for records in done for record in records], names=names)
    _accuracy(table)
    _coverage(table)
    _pvalues(2 if quick else 12)
