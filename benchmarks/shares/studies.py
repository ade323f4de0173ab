"""Errors, coverage and time of the shares of dependent inputs. Seeds from 100 on chose nothing."""

import warnings

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.frozen import FrozenEstimator

from sensest import Bootstrap, ShapleyEffects, Sobol
from sensest.model_based import shapley_effects_of

from .._tools import best_times, peak_memory, report
from .problems import KINDS, Problem, explained_variances, shapley_and_totals

_FIRST_SEED = 100
# The truth is itself an estimate, which is about this close.
_BRUTE_FORCE_ERROR = 0.002
# The peer tries all sets, which takes minutes beyond so many columns.
_PEER_COLUMNS = 9


def _frame(problem, X):
    frame = pd.DataFrame(X).add_prefix("x")
    return frame.astype({f"x{j}": "category" for j in problem.categorical})


def _shares(model, X, y):
    """Shapley effects and totals: the estimates, and the ends of their intervals."""
    with warnings.catch_warnings(action="ignore"):
        totals = Bootstrap(Sobol(model, random_state=0), random_state=0).fit(X, y)
        if model == "auto":  # The surrogate need not be trained twice.
            effects = FrozenEstimator(
                shapley_effects_of(totals.estimator_.source, {"random_state": 0})
            )
        else:
            effects = ShapleyEffects(model, random_state=0)
        effects = Bootstrap(effects, random_state=0).fit(X, y)
    found = [effects.importances_, *effects.confidence_interval_]
    return np.array([found, [totals.estimator_.total_order_, *totals.intervals_["total_order_"]]])


def _scores(found, truth):
    estimates, low, high = found.swapaxes(0, 1)
    holds = (low - _BRUTE_FORCE_ERROR <= truth) & (truth <= high + _BRUTE_FORCE_ERROR)
    squares = np.mean((estimates - truth) ** 2, axis=1)
    return {
        "Shapley, error": squares[0],
        "totals, error": squares[1],
        "coverage": holds.mean(),
        "width": np.mean(high - low),
    }


def _table(title, rows):
    """Means by kind and over all problems. Errors are roots of mean squares."""
    frame = pd.DataFrame(rows)
    means = pd.concat([frame, frame.assign(kind="all")]).groupby("kind", sort=False).mean()
    errors = [name for name in means if "error" in name]
    means[errors] = np.sqrt(means[errors])
    report(title, means.reset_index().to_dict("records"))


def _problems(n_seeds):
    seeds = range(_FIRST_SEED, _FIRST_SEED + n_seeds)
    return [Problem(kind, seed, noise=0.3 * (seed % 2)) for kind in KINDS for seed in seeds]


def _peer(problem, X, y):
    import pyfirst

    options = {"noise": problem.noise > 0, "random_state": 0}
    methods = (pyfirst.ShapleySobolKNN, pyfirst.TotalSobolKNN)
    return np.array([method(X, y, **options) for method in methods])


def tables(quick):
    problems, beside = _problems(1 if quick else 8), []
    for n in [300] if quick else [300, 1500]:
        rows = []
        for problem in problems:
            X, y = problem.sample(n)
            scores = _scores(_shares("auto", _frame(problem, X), y), problem.truth)
            rows.append({"kind": problem.kind, **scores})
            if n == 1500 and X.shape[1] <= _PEER_COLUMNS:
                theirs = np.mean((_peer(problem, X, y) - problem.truth) ** 2, axis=1)
                own = {name: rows[-1][name] for name in ("kind", "Shapley, error", "totals, error")}
                beside.append(
                    own
                    | {"pyfirst's Shapley error": theirs[0], "pyfirst's totals error": theirs[1]}
                )
        _table(f"Tables of {n:,} rows", rows)
    if beside:
        _table(f"Beside pyfirst, on the {len(beside)} with up to {_PEER_COLUMNS} columns", beside)


def boosted(quick):
    """Problems of three and four columns, on which brute force can try every set of a model."""
    rows = []
    for kind in KINDS:
        problems = (Problem(kind, seed, 0.3 * (seed % 2)) for seed in range(_FIRST_SEED, 200))
        small = [problem for problem in problems if problem.columns[-1].stop <= 4]
        for problem in small[: 1 if quick else 4]:
            X, y = problem.sample(1500)
            model = HistGradientBoostingRegressor(random_state=0).fit(X, y)
            many = problem.inputs(5000 if quick else 100_000, np.random.default_rng(0))
            closed = explained_variances(many, model.predict(many))
            found = _shares(FrozenEstimator(model), X, None)
            rows.append({"kind": kind, **_scores(found, shapley_and_totals(closed) / closed[-1])})
    _table("A boosted model of 1,500 rows", rows)


def _dependent_table(n, k):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, k))
    X[:, 1::2] += X[:, ::2] ** 2
    return X, X[:, 0] * X[:, 2] + X[:, 1] + np.sin(X[:, 4]) + 0.5 * rng.normal(size=n)


def speed(quick):
    def effects(X, y):
        with warnings.catch_warnings(action="ignore"):
            return Bootstrap(ShapleyEffects(random_state=0), random_state=0).fit(X, y)

    rows = []
    for n, k in [(500, 10)] if quick else [(5000, 10), (5000, 40), (5000, 200)]:
        X, y = _dependent_table(n, k)
        own, boosting = best_times(
            lambda X=X, y=y: effects(X, y),
            lambda X=X, y=y: HistGradientBoostingRegressor().fit(X, y),
            repeats=2,
        )
        rows.append({"rows": n, "columns": k, "seconds": own, "over one boosting": own / boosting})
    report("Shapley effects with intervals", rows)
    X, y = _dependent_table(5000 if quick else 1_000_000, 10)
    report("Memory", [{"rows": len(X), "MB beyond the data": peak_memory(lambda: effects(X, y))}])
