"""`PermutationSobol`: its totals under dependence, and its ranking and time beside its peers."""

import warnings
from functools import partial

import numpy as np
from scipy import stats
from sklearn import clone, datasets
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.inspection import permutation_importance
from sklearn.linear_model import Ridge
from threadpoolctl import threadpool_limits

import sensest as s
from tests.inspection.cases import CASES

from ._tools import best_times, peak_memory, report


def _totals(case, seeds):
    errors, copula, covered = [], [], []
    for seed in seeds:
        X, model, truth = case(np.random.default_rng(seed), 4000)
        result = s.Bootstrap(s.PermutationSobol(model, random_state=seed), random_state=seed).fit(X)
        low, high = result.intervals_["total_order_"]
        errors.append(result.estimator_.total_order_ - truth)
        covered.append(((low <= truth) & (truth <= high))[truth > 0])
        sobol = s.Sobol(_on_frames(model, X), nan_policy="keep", random_state=seed)
        with warnings.catch_warnings(action="ignore", category=s.SensitivityWarning):
            copula.append(sobol.fit(X).total_order_ - truth)
    worst = np.abs(errors).max(axis=1)
    return {
        "case": case.__name__.replace("_", " "),
        "largest bias": float(np.abs(np.mean(errors, axis=0)).max()),
        "every total within 0.03": f"{np.mean(worst <= 0.03):.0%}",
        "covered": f"{np.mean(covered):.0%}",
        "largest bias of Sobol": float(np.abs(np.mean(copula, axis=0)).max()),
    }


def _on_frames(model, X):
    return (
        model if isinstance(X, np.ndarray) else lambda rows: model(type(X)(rows, columns=X.columns))
    )


def _ranking(name):
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    kind = HistGradientBoostingRegressor if name == "diabetes" else RandomForestClassifier
    model = kind(random_state=0).fit(X, y)
    predict = getattr(model, "predict_proba", model.predict)
    own = predict(X)
    theirs = permutation_importance(
        model,
        X,
        y,
        scoring=lambda _, X, y: -np.mean((predict(X) - own) ** 2),
        n_repeats=20,
        random_state=1,
    )
    ours = s.PermutationSobol(FrozenEstimator(model), random_state=0).fit(X)
    return float(stats.spearmanr(ours.importances_, theirs.importances_mean)[0])


@threadpool_limits.wrap(1)
def speed(quick):
    from hidimstat import CFI

    n, k, rng, found = 1000 if quick else 10_000, 30, np.random.default_rng(0), {}
    C = 0.7 ** np.abs(np.arange(k)[:, None] - np.arange(k))
    X, training, A = rng.multivariate_normal(np.zeros(k), C, (3, n))
    y = training @ 0.85 ** np.arange(k) + training[:, 0] * training[:, 9] + rng.normal(size=n)
    model = HistGradientBoostingRegressor(random_state=0).fit(training, y)
    own, precision, truth = model.predict(X), np.linalg.inv(C), np.zeros(k)
    for j in range(k):  # by draws from each column's exact law given the others
        moved = np.tile(X, (10, 1))
        moved[:, j] += (
            rng.normal(size=10 * n) * precision[j, j] ** 0.5 - moved @ precision[j]
        ) / precision[j, j]
        truth[j] = np.mean((model.predict(moved) - np.tile(own, 10)) ** 2) / 2 / own.var()

    def ours(label, repeats):
        measure = s.PermutationSobol(FrozenEstimator(model), n_repeats=repeats, random_state=0)
        found[label] = measure.fit(X).total_order_

    def hidimstat(label, **options):
        changes = CFI(model, random_state=0, **options).fit(A).importance(X, own)
        found[label] = changes / 2 / own.var()

    calls = {
        "permutation_importance, 5 repeats": lambda _: permutation_importance(model, X, own),
        "PermutationSobol, 5 repeats": lambda label: ours(label, 5),
        "PermutationSobol, by default 4": lambda label: ours(label, None),
        "hidimstat's CFI, 5 repeats": lambda label: hidimstat(label, n_permutations=5),
        "hidimstat's CFI, by default 50": hidimstat,
    }
    times = best_times(
        *(lambda c=c, label=label: c(label) for label, c in calls.items()), repeats=2
    )
    rows = [
        {
            "method": label,
            "seconds": seconds,
            "over the first": seconds / times[0],
            "error of the totals": np.sqrt(np.mean((found[label] - truth) ** 2))
            if label in found
            else "",
        }
        for label, seconds in zip(calls, times, strict=True)
    ]
    report(f"A boosted model on {n:,} rows of {k} correlated normals, one thread", rows)
    large = np.tile(X, (100, 1)) + 0.01 * rng.normal(size=(100 * n, k))
    used = peak_memory(lambda: s.PermutationSobol(FrozenEstimator(model)).fit(large))
    print(
        f"\nOn {len(large):,} rows ({large.nbytes / 1e6:.0f} MB), a fit holds {used:.0f} MB more."
    )


def width(quick):
    """The time of a whole report, as the columns grow tenfold."""
    rng, rows = np.random.default_rng(0), []
    for model in (Ridge(), HistGradientBoostingRegressor(max_iter=30, random_state=0)):
        for narrow in (2,) if quick else (5, 10, 20):
            calls = []
            for k in (narrow, 10 * narrow):
                X = rng.normal(size=(200 if quick else 2000, k))
                y = X[:, :5].sum(axis=1) + rng.normal(size=len(X))
                calls.append(partial(s.inspect_model, clone(model).fit(X, y), X, y))
            few, many = best_times(*calls, repeats=1 if quick else 2)
            name = type(model).__name__
            rows.append({"model": name, "columns": narrow, "seconds": few, "tenfold": many / few})
    report("inspect_model with y: its time, and the factor for ten times the columns", rows)


def run(quick=False):
    seeds = range(100, 103 if quick else 140)
    report("Totals at n = 4,000", [_totals(case, seeds) for case in CASES])
    names = ("breast_cancer", "diabetes", "wine")
    report(
        "Rank correlation with permutation_importance", [{name: _ranking(name) for name in names}]
    )
