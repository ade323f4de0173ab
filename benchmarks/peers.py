"""Beside jaxgsa, the fastest peer that we know, and pyfirst. jaxgsa needs Python 3.12."""

import sys
import warnings
from functools import partial

import numpy as np
from scipy import stats
from sklearn.datasets import make_friedman1

import sensest as s

from ._tools import best_time, best_times, peak_memory, report, with_summary


def field(X, n_outputs):
    """A smooth series of four of the inputs."""
    t = np.linspace(0, 1, n_outputs)
    return 3 * X[:, :1] * (1 - t) + np.sin(3 * X[:, 1:2] + 4 * t) + X[:, 2:3] * X[:, 3:4] * t


def _uniforms(jaxgsa, n_inputs):
    return jaxgsa.Problem.from_dict({f"x{j}": (0.0, 1.0) for j in range(n_inputs)})


def their_delta(jaxgsa, X, Y, **options):
    problem = _uniforms(jaxgsa, X.shape[1])
    return np.asarray(jaxgsa.borgonovo.analyze(problem, X, Y, verbose=False, **options).delta)


def _their_totals(jaxgsa, samples, Y):
    return np.asarray(jaxgsa.sobol.analyze(samples, Y, verbose=False).ST)


def _race(case, ours, theirs):
    first = best_time(theirs, 1)
    own, compiled = best_times(ours, theirs, repeats=5)
    return {
        "case": case,
        "sensest, s": own,
        "jaxgsa's first call, s": first,
        "compiled, s": compiled,
        "times faster than compiled": compiled / own,
    }


def _speed(jaxgsa, quick):
    rng, rows = np.random.default_rng(0), []
    shapes = [(2048, 1), (16_384, 1), (65_536, 1), (2048, 20), (2048, 200)]
    for n, n_outputs in shapes[:1] if quick else shapes:
        Y = field(X := rng.random((n, 8)), n_outputs)
        ours, theirs = partial(s.Delta(n_jobs=2).fit, X, Y), partial(their_delta, jaxgsa, X, Y)
        rows.append(_race(f"{n:,} rows, {n_outputs} output(s)", ours, theirs))
    report("Delta of 8 inputs", with_summary(rows, ["times faster than compiled"]))
    rows, laws = [], [stats.uniform()] * 8
    options = {"calc_second_order": False, "seed": 0, "verbose": False}
    samples = jaxgsa.sobol.sample(_uniforms(jaxgsa, 8), base_n=1024, **options)
    for n_outputs, reduction in [(1, False), (30, False), (1000, False), (1000, "auto")][
        : 4 - 2 * quick
    ]:
        sobol = s.Sobol("precomputed", distributions=laws, variance_reduction=reduction)
        design = sobol.set_params(random_state=0).make_design()
        ours = partial(sobol.fit, design, field(design, n_outputs))
        theirs = partial(
            _their_totals, jaxgsa, samples, field(np.asarray(samples.samples), n_outputs)
        )
        rows.append(
            _race(f"{n_outputs:,} output(s), {'default' if reduction else 'plain'}", ours, theirs)
        )
    report("Sobol' indices of 8 inputs, from the runs of 1,024 base points", rows)


def _accuracy(jaxgsa, quick):
    """The peer gets ranks, which suit it far better than raw heavy tails."""
    rows = []
    problems = {f"normal, {rho}": s.datasets.bivariate_normal(rho) for rho in (0.3, 0.6, 0.9)}
    problems |= {
        name: getattr(s.datasets, name)() for name in ("ishigami", "cauchy", "lognormal_product")
    }
    for name, problem in problems.items():
        found = []
        for seed in range(2 if quick else 10):
            X, y = problem.sample(2048, random_state=seed)
            U, scores = (stats.rankdata(v, axis=0) / 2049 for v in (X, y))
            scores = stats.norm.ppf(scores)
            corrected = their_delta(jaxgsa, U, scores, bias_correct=True, n_bootstrap=20, key=seed)
            found.append(
                [s.Delta().fit(X, y).importances_, their_delta(jaxgsa, U, scores), corrected]
            )
        own, *theirs = np.sqrt(np.mean((found - problem.true_values["delta"]) ** 2, axis=(0, 2)))
        errors = {"sensest": own, "jaxgsa": theirs[0], "bias-corrected": theirs[1]}
        rows.append({"problem": name} | errors | {"the better over ours": min(theirs) / own})
    report("Error of delta at n = 2,048", with_summary(rows, ["the better over ours"]))


def _nearest_neighbours(quick):
    from pyfirst import TotalSobolKNN

    def friedman(X):
        return (
            10 * np.sin(np.pi * X[:, 0] * X[:, 1]) + 20 * (X[:, 2] - 0.5) ** 2 + X[:, 3:5] @ [10, 5]
        )

    truth = (
        s.Sobol(friedman, distributions=[stats.uniform()] * 10, random_state=0).fit().total_order_
    )
    rows = []
    for n in (300,) if quick else (300, 5000):
        samples = [make_friedman1(n, noise=1, random_state=seed) for seed in range(5)]
        row = {"runs": n}
        for name, totals in {
            "sensest": lambda X, y: s.Sobol().fit(X, y).total_order_,
            "pyfirst": partial(TotalSobolKNN, noise=True),
        }.items():
            errors = [totals(*sample) - truth for sample in samples]
            row[f"{name}, error"] = float(np.sqrt(np.mean(np.square(errors))))
            row[f"{name}, s"] = best_time(partial(totals, *samples[0]))
        rows.append(row)
    report("Total indices from a table of Friedman's function with noise", rows)


def run(quick):
    with warnings.catch_warnings(action="ignore"):
        _nearest_neighbours(quick)
        if sys.version_info < (3, 12):
            print("\njaxgsa needs Python 3.12, so its tables are left out.")
            return
        import jaxgsa

        _accuracy(jaxgsa, quick)
        _speed(jaxgsa, quick)


def many_outputs(quick):
    rng, rows = np.random.default_rng(0), []
    X, small = rng.random((2048, 8)), rng.random((1000, 5))
    sobol = s.Sobol("precomputed", distributions=[stats.uniform()] * 8, variance_reduction=False)
    design = sobol.make_design()
    three = partial(s.analyze, measures=["delta", "kuiper", "correlation_ratio"])
    cases = [
        ("Delta, 2,048 by 8", s.Delta().fit, X, 200),
        ("Sobol, plain, 10,240 by 8", sobol.fit, design, 1000),
        ("analyze without total effects, 1,000 by 5", three, small, 30),
    ]
    for case, fit, table, count in cases:
        count //= 10 if quick else 1
        few, many = (partial(fit, table, field(table, m)) for m in (count, 10 * count))
        seconds = best_times(few, many, repeats=1 if fit is three else 3)
        row = {"case": case, "outputs": count, "seconds": seconds[0]}
        row["ten times the outputs"] = seconds[1] / seconds[0]
        size = field(table, count).nbytes / 1e6
        rows.append(row | {"y, MB": size, "beyond y, MB": peak_memory(few)})
    report("Many outputs", rows)
