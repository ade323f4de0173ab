"""Whether p-values hold under independence, and what screening by them finds."""

import warnings

import numpy as np
from joblib import Parallel, delayed

import sensest as s

from ._tools import report

N_ROWS = 1000
MEASURES = (s.Delta, s.KolmogorovSmirnov, s.Kuiper, s.CorrelationRatio, s.HSIC)
COLUMNS = {
    "continuous": lambda rng, k: rng.normal(size=(N_ROWS, k)),
    "tied": lambda rng, k: rng.integers(8, size=(N_ROWS, k)),
    "categorical": lambda rng, k: rng.choice(4, size=(N_ROWS, k), p=[0.5, 0.3, 0.15, 0.05]),
}
OUTPUTS = {
    "continuous": lambda rng: rng.normal(size=N_ROWS),
    "zero-inflated": lambda rng: rng.lognormal(size=N_ROWS) * (rng.random(N_ROWS) < 0.4),
    "classes": lambda rng: rng.choice(["a", "b", "c"], N_ROWS, p=[0.7, 0.2, 0.1]),
}


def _null_pvalues(kind, column, output, n_columns, seed):
    rng = np.random.default_rng(seed)
    measure = kind(categorical_features=[column == "categorical"] * n_columns)
    with warnings.catch_warnings(action="ignore", category=s.SensitivityWarning):
        test = s.PermutationTest(measure, random_state=seed)
        return test.fit(COLUMNS[column](rng, n_columns), OUTPUTS[output](rng)).pvalues_


def _screen(kind, seed):
    rng = np.random.default_rng(seed)
    X = rng.random((N_ROWS, 2000))
    y = X[:, 1:10].sum(axis=1) + 2 * X[:, 0] * rng.normal(size=N_ROWS)
    kept = s.PermutationTest(kind(), alpha=0.1, random_state=seed).fit(X, y).get_support()
    return kept[10:].sum() / max(kept.sum(), 1), kept[1:10].mean(), kept[0]


def run(quick=False):
    n_columns, n_seeds = (500, 1) if quick else (2000, 4)
    rows = []
    for kind in MEASURES:
        kinds = [(column, output) for column in COLUMNS for output in OUTPUTS]
        jobs = [
            (*pair, n_columns, 100 * number + seed)
            for number, pair in enumerate(kinds)
            for seed in range(n_seeds)
        ]
        pvalues = np.reshape(
            Parallel(-1)(delayed(_null_pvalues)(kind, *job) for job in jobs), (len(kinds), -1)
        )
        below = np.mean(pvalues < 0.05, axis=1)
        screens = Parallel(-1)(delayed(_screen)(kind, seed) for seed in range(5 * n_seeds))
        false, found, spread = np.mean(screens, axis=0)
        rows.append(
            {
                "measure": kind.__name__,
                "below 0.05, least to most": f"{below.min():.1%} to {below.max():.1%}",
                "below 1e-3, over nominal": np.mean(pvalues < 1e-3) / 1e-3,
                "below 1e-4, over nominal": np.mean(pvalues < 1e-4) / 1e-4,
                "false discoveries": false,
                "weak drivers found": f"{found:.0%}",
                "spread driver found": f"{spread:.0%}",
            }
        )
    report(
        f"P-values of {9 * n_seeds * n_columns:,} inert columns, and screening at alpha = 0.1", rows
    )


if __name__ == "__main__":
    run()
