"""`ForwardSelection` beside other selectors, and the cost of screening sparse and rare values."""

import warnings

import numpy as np
from scipy import sparse
from sklearn import datasets
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.feature_selection import f_classif, f_regression, mutual_info_regression
from sklearn.linear_model import Lasso
from sklearn.model_selection import KFold
from threadpoolctl import threadpool_limits

import sensest as s
from tests.given_data.screening_cases import CASES, found_and_others

from ._tools import best_times, peak_memory, report


def _samples(case, classes, seeds, k):
    for seed in seeds:
        X, y, signals = case(np.random.default_rng(seed), 1000, k)
        yield X, y > np.median(y) if classes else y, signals


def _recovery(case, classes, seeds, k):
    counts, empty = [], []
    for X, y, signals in _samples(case, classes, seeds, k):
        counts.append(found_and_others(s.ForwardSelection().fit(X, y).order_, signals))
        noise = np.random.default_rng(len(empty)).permutation(y)
        empty.append(not len(s.ForwardSelection().fit(X, noise).order_))
    found, others = np.mean(counts, axis=0)
    return {
        "case": _name(case, classes),
        "signals found": f"{found / 5:.0%}",
        "other columns": others,
        "nothing kept for a shuffled y": f"{np.mean(empty):.0%}",
    }


def _name(case, classes):
    return case.__name__.replace("_", " ") + ", two classes" * classes


def _lasso(X, y, count):
    """The largest coefficients, at the first penalty on a path that leaves enough of them."""
    X, Y = (X - X.mean(axis=0)) / X.std(axis=0).clip(min=1e-12), y - y.mean(axis=0)
    lasso = Lasso(np.abs(X.T @ Y).max() / len(X), warm_start=True, tol=1e-3)
    for _ in range(40):
        sizes = np.abs(np.atleast_2d(lasso.set_params(alpha=0.8 * lasso.alpha).fit(X, Y).coef_))
        if np.count_nonzero(sizes.sum(axis=0)) >= count:
            break
    return sizes.sum(axis=0)


def _rankings(X, y, count, classes):
    from lightgbm import LGBMClassifier, LGBMRegressor

    options = {"n_estimators": 30, "num_leaves": 8, "max_bin": 31, "learning_rate": 0.2}
    boosted = (LGBMClassifier if classes else LGBMRegressor)(
        importance_type="gain", verbose=-1, n_jobs=1, **options
    )
    with warnings.catch_warnings(action="ignore"):  # of constant columns
        f_values = np.nan_to_num((f_classif if classes else f_regression)(X, y)[0])
    return {
        "SelectKBest": f_values,
        "Lasso": _lasso(X, 1.0 * (y[:, None] == np.unique(y)) if classes else y, count),
        "boosting's importances": boosted.fit(X, y).feature_importances_,
    }


def _scores(X, y, truth, classes, seed):
    """Boosting's R² or accuracy over three folds, with each selection made inside the fold."""
    kind = HistGradientBoostingClassifier if classes else HistGradientBoostingRegressor
    model, found = kind(max_iter=60, max_leaf_nodes=8, learning_rate=0.15), []
    for train, test in KFold(3, shuffle=True, random_state=seed).split(X):
        target_type = "categorical" if classes else "numeric"
        selection = s.ForwardSelection(min_features=1, target_type=target_type)
        with warnings.catch_warnings(action="ignore"):  # breast cancer's rows are in runs
            ours = selection.fit(X[train], y[train]).order_
        kept = {"true columns": truth, "ForwardSelection": ours} | {
            name: np.argsort(-values)[: len(ours)]
            for name, values in _rankings(X[train], y[train], len(ours), classes).items()
        }
        scores = {
            name: model.fit(X[train][:, own], y[train]).score(X[test][:, own], y[test])
            for name, own in kept.items()
        }
        found.append({"columns kept": len(ours)} | scores)
    return found


def _mean(folds):
    return {name: np.mean([fold[name] for fold in folds]) for name in folds[0]}


@threadpool_limits.wrap(1)
def run(quick=False):
    seeds, k = (range(100, 102), 200) if quick else (range(100, 120), 2000)
    cases = [(case, classes) for case in CASES for classes in (False, True)]
    report(f"1,000 rows of {k:,} columns", [_recovery(*case, seeds, k) for case in cases])
    rows = []
    for case, classes in cases:
        folds = [
            fold
            for X, y, signals in _samples(case, classes, seeds, k)
            for fold in _scores(X, y, [own[0] for own in signals], classes, 0)
        ]
        rows.append({"case": _name(case, classes)} | _mean(folds))
    report("Boosting after each selector", rows)


@threadpool_limits.wrap(1)
def real_data(quick=False):
    rows = []
    for name in ("digits", "breast_cancer", "diabetes"):
        real, y = getattr(datasets, f"load_{name}")(return_X_y=True)
        (n, k), folds = real.shape, []
        for seed in range(1 if quick or name == "digits" else 5):
            rng = np.random.default_rng(seed)
            copies = real[:, rng.integers(k, size=100)]
            copies = copies + 0.2 * copies.std(axis=0) * rng.normal(size=copies.shape)
            X = np.c_[real, copies, rng.normal(size=(n, 500))]
            folds += _scores(X, y, np.arange(k), name != "diabetes", seed)
        rows.append({"data": name.replace("_", " ")} | _mean(folds))
    report("Real data with 100 near-copies and 500 columns of noise", rows)


def _test(measure, X, y):
    return s.PermutationTest(measure, random_state=0).fit(X, y)


def _sparse_kuiper(n, k):
    rng = np.random.default_rng(0)
    X = sparse.random(n, k, 0.002, format="csr", random_state=rng)
    y, part = rng.normal(size=n) + 2 * X[:, :5].toarray().sum(axis=1), X[:, :500].toarray()
    found = {}
    seconds, dense = best_times(
        lambda: found.update(sparse=_test(s.Kuiper(), X, y)),
        lambda: found.update(dense=_test(s.Kuiper(), part, y)),
        repeats=2,
    )
    difference = found["sparse"].importances_[:500] - found["dense"].importances_
    return {
        "seconds": seconds,
        "over dense, scaled from 500 columns": seconds / (dense * k / 500),
        "largest difference": np.abs(difference).max(),
        "MB": peak_memory(lambda: _test(s.Kuiper(), X, y)),
    }


@threadpool_limits.wrap(1)
def speed(quick=False):
    k, rows = 200 if quick else 2000, []
    for case in CASES:
        X, y, _ = case(np.random.default_rng(0), 1000, k)
        ours, theirs = best_times(
            lambda X=X, y=y: s.ForwardSelection().fit(X, y),
            lambda X=X, y=y: mutual_info_regression(X, y),
            repeats=2,
        )
        memory = peak_memory(lambda X=X, y=y: s.ForwardSelection().fit(X, y))
        row = {"seconds": ours, "over mutual_info_regression": ours / theirs, "MB": memory}
        rows.append({"case": _name(case, False)} | row)
    report("ForwardSelection", rows)
    X, zeros = X[:, -k // 4 :], np.random.default_rng(1).random((1000, k // 4)) < 0.995
    tables = {"2% positives": (X, y > np.quantile(y, 0.98)), "99.5% zeros": (X * ~zeros, y)}
    usual, *times = best_times(
        *(lambda data=data: _test(s.HSIC(), *data) for data in [(X, y), *tables.values()])
    )
    ratios = dict(zip(tables, np.divide(times, usual), strict=True))
    report("PermutationTest(HSIC()), time over that for normal columns", [ratios])
    size = (2000, 2000) if quick else (20_000, 50_000)
    report("PermutationTest(Kuiper()) on a sparse table", [_sparse_kuiper(*size)])
