"""Rare events from a hundred chosen runs, beside OpenTURNS and an adaptive kriging."""

import warnings
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from joblib import Parallel, delayed
from scipy import stats
from sklearn.frozen import FrozenEstimator
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from threadpoolctl import threadpool_limits

import sensest as s

from ._tools import best_times, peak_memory, report, with_summary
from .few_runs.models import model
from .few_runs.rough import CUT
from .few_runs.rough_studies import WITH_FLOORS


def _lognormal(mean, variation):
    return stats.lognorm(np.sqrt(np.log1p(variation**2)), scale=mean / np.hypot(1, variation))


def _four_branches(X):
    along, across = (X[:, 0] + X[:, 1]) / np.sqrt(2), X[:, 0] - X[:, 1]
    return np.minimum(3 + 0.1 * across**2 - np.abs(along), 7 / np.sqrt(2) - np.abs(across))


def _oscillator(X):
    mass, first, second, reach, force, time = X.T
    frequency = np.sqrt((first + second) / mass)
    return 3 * reach - np.abs(2 * force / (mass * frequency**2) * np.sin(frequency * time / 2))


def _two_modes(X):
    return np.minimum(3.9 - X[:, :4] @ [0.7, 0.5, 0.5, 0.1], 4 + X[:, 4] - 0.15 * X[:, 5] ** 2)


def _noisy(X):
    noise = np.random.default_rng(int(np.abs(X).sum() * 1e9) % 2**32).normal(size=len(X))
    return 3.5 - X[:, :2] @ [0.8, 0.6] + 0.4 * noise


def _far_region(X):
    return np.minimum(3.7 - X[:, 0], 4 * (np.hypot(X[:, 0] + 2.4, X[:, 1] - 2.4) - 0.6))


def _infinite_in_the_event(X):
    margins = 3.4 - X[:, :3] @ [0.6, 0.6, 0.5] - 0.1 * X[:, 3] ** 2
    return np.where(margins < 0, -np.inf, margins)


def _collapse(X):
    return np.where(X[:, 1] + 0.2 * X[:, 2] ** 2 > 3.3, -np.inf, 3.2 - X[:, 0] + 0.3 * X[:, 2])


NORMAL = stats.norm()
_OSCILLATOR = [(1, 0.05), (1, 0.1), (0.1, 0.01), (0.5, 0.05), (0.6, 0.1), (1, 0.2)]
#: Each fails below 0.
STANDARD = {
    "four branches": (_four_branches, [NORMAL] * 2),
    "cubic": (lambda X: 0.5 * (X[:, 0] - 2) ** 2 - 1.5 * (X[:, 1] - 5) ** 3 - 3, [NORMAL] * 2),
    "oscillator": (_oscillator, [stats.norm(*each) for each in _OSCILLATOR]),
    "beam": (
        lambda X: 3.2 - X[:, 0] * X[:, 1] ** 3 / (X[:, 2] * X[:, 3] * X[:, 4] ** 3),
        [stats.lognorm(width) for width in (0.25, 0.02, 0.08, 0.05, 0.05)],
    ),
    "two modes": (_two_modes, [NORMAL] * 8),
    "sum of 20": (lambda X: 20 + 0.72 * np.sqrt(20) - X.sum(axis=1), [_lognormal(1, 0.2)] * 20),
}
#: From UQTestFuns. No constant was chosen on these.
FURTHER = (
    "CantileverBeam2D",
    "ConvexFailDomain",
    "RSCircularBar",
    "RSCircularPipeCrack",
    "RSSpeedReducerShaft",
)
HARD = {
    "a jump": (lambda X: 4.2 - X[:, 0] - 1.5 * (X[:, 1] > 1) - 0.2 * X[:, 2], [NORMAL] * 3),
    "noise": (_noisy, [NORMAL] * 3),
    "a small far region": (_far_region, [NORMAL] * 2),
    "infinite in the event": (_infinite_in_the_event, [NORMAL] * 4),
    "a collapse far from the limit": (_collapse, [NORMAL] * 3),
}


@dataclass(frozen=True)
class Problem:
    function: object
    marginals: list

    def at(self, Z):
        """At normal scores."""
        columns = (
            np.where(z < 0, m.ppf(NORMAL.cdf(z)), m.isf(NORMAL.sf(z)))
            for m, z in zip(self.marginals, Z.T, strict=True)
        )
        return self.function(np.column_stack(list(columns)))

    @property
    def budget(self):
        return 100 if len(self.marginals) <= 10 else 200


@cache
def problem(name):
    if name in FURTHER:
        # UQTestFuns refuses values more than about 8 deviations out.
        inner = model(name)
        ends = np.transpose([m.interval(1 - 1e-14) for m in inner.marginals])
        return Problem(lambda X: inner.function(X.clip(*ends)), inner.marginals)
    return Problem(*(STANDARD | HARD)[name])


def truth(name, n=200_000):
    """The probability and the totals, by importance sampling about many points of failure."""
    limit, rng, k = problem(name), np.random.default_rng(0), len(problem(name).marginals)
    Z = 2 * rng.normal(size=(n, k))
    logs = 3 / 8 * -np.sum(Z**2, axis=1)
    for _ in range(3):
        fails = limit.at(Z) < 0
        weights = np.exp(logs[fails] - logs[fails].max()) ** 0.8
        centres = Z[fails][rng.choice(fails.sum(), 100, p=weights / weights.sum())]
        # Centres that scatter in many dimensions would waste most of the sample.
        centres = centres if k <= 10 else (centres + 3 * centres.mean(axis=0)) / 4
        Z = centres[rng.integers(100, size=n)] + rng.normal(size=(n, k))
        logs = -np.log(np.exp(Z @ centres.T - np.sum(centres**2, axis=1) / 2).mean(axis=1))
    fails = limit.at(Z) < 0
    Z, weights = Z[fails], np.exp(logs[fails])
    p, redrawn = (
        weights.sum() / n,
        (np.where(np.arange(k) == j, rng.normal(size=(len(Z), 1)), Z) for j in range(k)),
    )
    return p, np.array([np.average(limit.at(own) >= 0, weights=weights) for own in redrawn]) / (
        1 - p
    )


@threadpool_limits.wrap(1)
def fit(name, seed, budget=None):
    limit = problem(name)
    study = s.ReliabilitySensitivity(
        limit.function,
        below=0,
        distributions=limit.marginals,
        max_runs=budget or limit.budget,
        random_state=seed,
    )
    with warnings.catch_warnings(action="ignore"):
        ends = (
            s.Bootstrap(FrozenEstimator(study.fit()), random_state=seed).fit().confidence_interval_
        )
    numbers = (
        study.probability_,
        *study.probability_interval_,
        study.n_evaluations_,
        study.converged_,
    )
    return numbers, [study.total_order_, *ends]


def _openturns(name, seed):
    """Subset sampling's probability and runs, and FORM's."""
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    ot.RandomGenerator.SetSeed(seed)
    limit, k, calls = problem(name), len(problem(name).marginals), []
    function = ot.PythonFunction(
        k, 1, func_sample=lambda Z: calls.append(len(Z)) or limit.at(np.array(Z))[:, None]
    )
    event = ot.ThresholdEvent(
        ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(k))), ot.Less(), 0
    )
    subset = ot.SubsetSampling(event)
    subset.setMaximumOuterSampling(5)
    subset.setBlockSize(1000)
    subset.run()
    found = [subset.getResult().getProbabilityEstimate(), sum(calls)]
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint([0.1] + [0.05] * (k - 1))
    try:
        form = ot.FORM(solver, event)
        form.run()
        return [*found, form.getResult().getEventProbability(), sum(calls) - found[1]]
    except (RuntimeError, TypeError):
        return [*found, np.nan, np.nan]


@threadpool_limits.wrap(1)
def _adaptive_kriging(name, seed, n_points=20_000):
    """AK-MCS (Echard et al. 2011) on scikit-learn's process, with wide points that have weights."""
    limit, rng, k = problem(name), np.random.default_rng(seed), len(problem(name).marginals)
    width = 1 + 2 / np.sqrt(k)
    points = width * rng.normal(size=(n_points, k))
    weights = width**k * np.exp(-np.sum(points**2, axis=1) * (1 - width**-2) / 2)
    chosen = list(range(max(16, 3 * k)))
    kernel = 1.0 * kernels.Matern(5.0, (0.1, 1e3), nu=2.5)
    with warnings.catch_warnings(action="ignore"):
        while True:
            process = GaussianProcessRegressor(kernel, alpha=1e-8, normalize_y=True)
            means, errors = process.fit(points[chosen], limit.at(points[chosen])).predict(
                points, True
            )
            if len(chosen) >= limit.budget:
                return np.mean(weights * (means < 0))
            certainties, kernel = np.abs(means) / errors.clip(min=1e-12), process.kernel_
            certainties[chosen] = np.inf
            chosen += np.argsort(certainties)[
                : min(limit.budget // 20, limit.budget - len(chosen))
            ].tolist()


def _log_error(estimates, p):
    return float(np.sqrt(np.mean(np.log(np.maximum(estimates, 1e-3 * p) / p) ** 2)))


def study(title, names, truths, seeds, with_peers=True):
    rows, peers = [], []
    for name in names:
        (p, totals), done = truths[name], Parallel(-1)(delayed(fit)(name, seed) for seed in seeds)
        value, low, high, n_runs, converged = np.transpose([each[0] for each in done])
        found, lower, upper = np.swapaxes([each[1] for each in done], 0, 1)
        rows.append(
            {
                "problem": name,
                "p": p,
                "runs": float(n_runs.mean()),
                "within 1.25": f"{np.mean((p / 1.25 <= value) & (value <= 1.25 * p)):.0%}",
                "covered": f"{np.mean((low <= p) & (p <= high)):.0%}",
                "high over low": float(np.median(high / low.clip(1e-99))),
                "converged": f"{converged.mean():.0%}",
                "largest error of a total": float(np.abs(found - totals).max()),
                "totals covered": f"{np.mean((lower <= totals) & (totals <= upper)):.0%}",
            }
        )
        if with_peers:
            subset, runs, form, form_runs = np.transpose(
                Parallel(-1)(delayed(_openturns)(name, seed) for seed in seeds)
            )
            kriging = Parallel(-1)(delayed(_adaptive_kriging)(name, seed) for seed in seeds[:4])
            ours, theirs = _log_error(value, p), _log_error(subset, p)
            row = {
                "problem": name,
                "sensest": ours,
                "subset sampling": theirs,
                "its runs": round(runs.mean()),
            }
            row["times our runs, for our error"] = round(
                runs.mean() * (theirs / ours) ** 2 / n_runs.mean()
            )
            row |= {"FORM over p": form[0] / p, "FORM's runs": form_runs[0]}
            peers.append(row | {"adaptive kriging": _log_error(kriging, p)})
    report(title, rows)
    if with_peers:
        report("The error of log p, beside the peers", peers)


def _hard(names, truths, seeds):
    rows = []
    for name in names:
        p, done = truths[name][0], Parallel(-1)(delayed(fit)(name, seed, 200) for seed in seeds)
        _, low, high, n_runs, converged = np.transpose([each[0] for each in done])
        holds = (low <= p) & (p <= high)
        row = {"problem": name, "runs": float(n_runs.mean()), "covered": f"{holds.mean():.0%}"}
        row["converged"] = f"{converged.mean():.0%}"
        rows.append(row | {"covered or not converged": f"{np.mean(holds | (converged == 0)):.0%}"})
    report("Limit states that mislead, with a budget of 200 runs", rows)


def run(quick):
    groups = [list(own)[: 1 if quick else None] for own in (STANDARD, FURTHER, HARD)]
    names = [name for own in groups for name in own]
    found = Parallel(-1)(delayed(truth)(name, 20_000 if quick else 200_000) for name in names)
    truths, seeds = dict(zip(names, found, strict=True)), range(1 if quick else 10)
    study("Standard problems", groups[0], truths, seeds)
    study("Further problems", groups[1], truths, seeds)
    _hard(groups[2], truths, seeds)


@threadpool_limits.wrap(1)
def _chosen_and_plain(name, seed):
    """The indices from 40 runs and six batches of 10, and from a Latin hypercube of 100."""
    from sensest.distributions import read_distributions
    from sensest.surrogates import RunTable, TrainingRuns, next_runs

    rough = model(name)
    joint, X = read_distributions(rough.marginals), rough.runs(40, seed)[0]
    with warnings.catch_warnings(action="ignore"):
        for _ in range(6):  # This is `suggest_runs`, without a fit of Sobol for each batch.
            table = RunTable.read(X, rough.function(X), "raise", has_law=True)
            X = np.vstack([X, next_runs(TrainingRuns.of(joint, table), 10, seed=0)])
        sobol = s.Sobol(distributions=rough.marginals, random_state=seed)
        fits = (sobol.fit(rows, rough.function(rows)) for rows in (X, rough.runs(100, seed)[0]))
        return [np.r_[each.first_order_, each.total_order_] for each in fits]


def chosen_study(title, names, seeds):
    rows = []
    for name in names:
        found = np.array(Parallel(-1)(delayed(_chosen_and_plain)(name, seed) for seed in seeds))
        chosen, plain = np.sqrt(np.mean((found - model(name).truth(2**17)) ** 2, axis=(0, 2)))
        rows.append(
            {"model": name, "chosen": chosen, "Latin hypercube": plain, "ratio": plain / chosen}
        )
    report(title, with_summary(rows, ["ratio"]))


def chosen_runs(quick):
    seeds, count = range(1 if quick else 8), 1 if quick else None
    chosen_study("Sobol' indices from 100 runs of rough models", WITH_FLOORS[:count], seeds)
    chosen_study("Further models", list(CUT)[:count], seeds[:5])


@threadpool_limits.wrap(1)
def speed(quick):
    rows = []
    for name in ("beam",) if quick else ("beam", "sum of 20"):
        limit = problem(name)
        options = {"below": 0, "distributions": limit.marginals, "random_state": 0}
        study = s.ReliabilitySensitivity(limit.function, max_runs=limit.budget, **options)
        megabytes, runs = peak_memory(study.fit), (study.design_, study.outputs_)
        sobol, table = s.Sobol(distributions=limit.marginals), s.ReliabilitySensitivity(**options)
        choices = (partial(s.suggest_runs, each.fit(*runs), 8) for each in (sobol, table))
        whole, plain, *batches = best_times(
            study.fit, partial(sobol.fit, *runs), *choices, repeats=1
        )
        row = {"problem": name, "whole fit, s": whole, "MB": megabytes, "Sobol().fit, s": plain}
        rows.append(
            row
            | {
                "a batch for Sobol, over that": batches[0] / plain,
                "for the event": batches[1] / plain,
            }
        )
    report("One thread", rows)
