"""`Sobol().fit(X, y)` on few runs: its error beside OpenTURNS', its intervals, and its time."""

import warnings
from functools import partial

import numpy as np
from joblib import Parallel, delayed
from sklearn.datasets import make_friedman1
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.frozen import FrozenEstimator
from threadpoolctl import threadpool_limits

import sensest as s

from .._tools import best_times, report, with_summary
from .models import FURTHER, SUITE, model, openturns_indices

# Errors below the first count as that, and intervals are judged for indices above the second.
_LEAST_ERROR, _LEAST_INDEX = 1e-4, 0.005
_quietly = partial(warnings.catch_warnings, action="ignore", category=s.SensitivityWarning)


def _indices(sobol):
    return np.r_[sobol.first_order_, sobol.total_order_]


def _ends(result):
    return np.hstack([result.intervals_["first_order_"], result.intervals_["total_order_"]])


def _rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def _both(name, n, seed):
    problem = model(name)
    X, y = problem.runs(n, seed)
    with _quietly():
        sobol = s.Sobol(distributions=problem.marginals, random_state=seed).fit(X, y)
    return _indices(sobol), openturns_indices(problem, X, y)


def accuracy(title, names, truths, seeds):
    rows, ratios = [{"model": name} for name in names], {100: [], 300: []}
    for name, row in zip(names, rows, strict=True):
        for n, own in ratios.items():
            done = Parallel(-1)(delayed(_both)(name, n, seed) for seed in seeds)
            ours, theirs = map(np.array, zip(*done, strict=True))
            errors = [_rms(found - truths[name]) for found in (ours, theirs)]
            own.append(max(errors[1], _LEAST_ERROR) / max(errors[0], _LEAST_ERROR))
            row |= {f"ours, {n}": errors[0], f"theirs, {n}": errors[1], f"ratio, {n}": own[-1]}
    report(title, with_summary(rows, [f"ratio, {n}" for n in ratios]))


def _interval(name, n, seed, known, surrogate="auto"):
    problem = model(name)
    X, y = problem.runs(n, seed, "lhs" if known else "random")
    sobol = s.Sobol(
        surrogate, distributions=problem.marginals if known else None, random_state=seed
    )
    with _quietly():
        sobol.fit(X, y)
        ends = _ends(s.Bootstrap(FrozenEstimator(sobol), random_state=seed).fit())
        fixable = s.fixing_curve(sobol).fixable(0.01)
    lost = problem.joint_total([int(label[1:]) for label in fixable]) if fixable else 0
    return np.vstack([_indices(sobol), ends]), len(fixable), lost


def _judged(name, truth, n, seeds, known, surrogate="auto"):
    done = Parallel(-1)(delayed(_interval)(name, n, seed, known, surrogate) for seed in seeds)
    found, counts, lost = map(np.array, zip(*done, strict=True))
    estimate, low, high = found[..., truth > _LEAST_INDEX].swapaxes(0, 1)
    large = truth[truth > _LEAST_INDEX]
    covered = ((low <= large) & (large <= high)).ravel()
    return covered, float(np.median(high - low)) / _rms(estimate - large), counts, lost <= 0.01


def intervals(truths, n, seeds):
    rows, covered, widths, safe = [], {True: [], False: []}, [], []
    for name in SUITE:
        row = {"model": name}
        for known, label in ((False, "learned"), (True, "known")):
            hits, width, counts, within = _judged(name, truths[name], n, seeds, known)
            covered[known] += hits.tolist()
            safe += within.tolist()
            row[f"covered, {label}"] = f"{hits.mean():.0%}"
        widths.append(width)
        rows.append(row | {"width over error": width, "inputs fixable": float(counts.mean())})
    whole = (f"{np.mean(covered[known]):.1%}" for known in (False, True))
    last = dict(zip(rows[0], ["all", *whole, float(np.median(widths)), ""], strict=True))
    report(f"95% intervals from {n} runs", [*rows, last])
    print(f"\nThe fixable set loses at most 1% in {np.mean(safe):.1%} of {len(safe)} fits.")


def wing_weight(truth, seeds):
    rows = []
    for label, surrogate in (("auto", "auto"), ("boosting", HistGradientBoostingRegressor())):
        hits, width, counts, safe = _judged("WingWeight", truth, 200, seeds, True, surrogate)
        rows.append(
            {
                "model": label,
                "covered": f"{hits.mean():.0%}",
                "width over error": width,
                "fewest inputs fixable": int(counts.min()),
                "fixable set within 1%": f"{safe.mean():.0%}",
            }
        )
    report("200 runs of wing weight", rows)


def _five_lead(seed):
    with _quietly():
        sobol = s.Sobol(random_state=seed).fit(
            *make_friedman1(300, 200, noise=1, random_state=seed)
        )
    return (sobol.ranking_[:5] <= 5).all()


def friedman(seeds):
    leading = np.mean(Parallel(-1)(map(delayed(_five_lead), seeds)))
    report("make_friedman1 with noise 1", [{"the five lead among 200 inputs": f"{leading:.0%}"}])


@threadpool_limits.wrap(1)
def speed(quick):
    def fit(X, y, measure=None):
        return lambda: (measure or s.Sobol(random_state=0)).fit(X, y)

    rows, wing = [], model("WingWeight")
    for problem in (wing, model("Friedman10D")):
        runs, sobol = problem.runs(300, 0), s.Sobol(distributions=problem.marginals)
        times = best_times(fit(*runs, sobol), partial(openturns_indices, problem, *runs))
        rows.append((f"300 runs of {problem.name}, over OpenTURNS' search", *times))
    given = s.Sobol(distributions=wing.marginals)
    for name, runs, sobol in (
        ("wing weight", wing.runs(300, 0), given),
        ("Friedman's with noise", make_friedman1(300, noise=1, random_state=0), s.Sobol()),
    ):
        plain, whole = best_times(fit(*runs, sobol), fit(*runs, s.Bootstrap(sobol)), repeats=2)
        rows.append((f"with intervals over without, 300 runs of {name}", whole, plain))
    sizes = (1000, 10_000) if quick else (10_000, 100_000, 1_000_000)
    tables = [make_friedman1(n, 20, noise=1, random_state=0) for n in sizes]
    boosting, *times = best_times(
        fit(*tables[1], HistGradientBoostingRegressor()), *(fit(*t) for t in tables), repeats=2
    )
    rows.append((f"{sizes[1]:,} by 20, over one fit of boosting", times[1], boosting))
    for step in range(1, len(sizes)):
        rows.append(
            (f"{sizes[step]:,} rows over {sizes[step - 1]:,}", times[step], times[step - 1])
        )
    X, steps = np.random.default_rng(0).random((300, 10)), np.linspace(0, 5, 200)
    a, b, c, d = X[:, :4, None].swapaxes(0, 1)
    Y = a * np.exp(-b * steps) * np.cos((1 + c) * steps) + d * steps / 9
    rows.append(
        ("a 200-step series over its middle step", *best_times(fit(X, Y), fit(X, Y[:, 100])))
    )
    report("One thread", [{"case": case, "seconds": t, "ratio": t / u} for case, t, u in rows])


def _truths(names):
    found = Parallel(-1)(delayed(lambda name: model(name).truth())(name) for name in names)
    return dict(zip(names, found, strict=True))


def run_accuracy(quick=False):
    truths, seeds = _truths((*SUITE, *FURTHER)), range(1 if quick else 10)
    accuracy("The few-runs suite", SUITE, truths, seeds)
    accuracy("Five further models", FURTHER, truths, seeds)
    friedman(seeds)


def run_intervals(quick=False):
    truths, seeds = _truths(SUITE), range(1 if quick else 10)
    intervals(truths, 100, seeds)
    wing_weight(truths["WingWeight"], seeds)
    if not quick:
        intervals(truths, 300, seeds[:4])
