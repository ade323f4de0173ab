"""Tables whose columns depend on each other, with a model and its true total indices."""

import numpy as np
import pandas as pd


def correlated_normals(rng, n):
    C = 0.9 ** np.abs(np.arange(8)[:, None] - np.arange(8))
    slopes = np.array([3, -3, 0, 0, 2, 0, -2, 0.0])
    totals = slopes**2 / np.diag(np.linalg.inv(C)) / (slopes @ C @ slopes)
    return rng.normal(size=(n, 8)) @ np.linalg.cholesky(C).T, lambda X: X @ slopes, totals


def exclusive_flags(rng, n):
    u = rng.random(n)
    flags = np.c_[u < 0.3, u > 0.9]
    X = np.c_[flags, rng.normal(size=n) + 0.3 * flags.sum(axis=1)]
    return X, lambda X: X[:, 2], np.array([0, 0, 1 / (1 + 0.09 * 0.24)])


def nested_categories(rng, n):
    zones = rng.integers(30, size=n)
    X = pd.DataFrame(
        {"zone": [f"z{7 * z % 30}" for z in zones], "borough": [f"b{z // 6}" for z in zones]}
    )
    X["d"] = rng.normal(size=n)
    return X, lambda X: X["borough"].str[1].astype(float) + X["d"], np.array([0, 0, 1 / 3])


def curved_dependence(rng, n):
    x, z, noise = rng.normal(size=(3, n))
    return (
        np.c_[x, z, x**2 + 0.3 * noise],
        lambda X: X[:, 1] + X[:, 2],
        np.array([0, 1, 0.09]) / 3.09,
    )


def informative_gaps(rng, n):
    X = rng.normal(size=(n, 2))
    X[rng.random(n) < 0.3, 0] = np.nan
    return X, lambda X: 3 * np.isnan(X[:, 0]) + X[:, 1] / 2, np.array([1.89, 0.25]) / 2.14


CASES = (
    correlated_normals,
    exclusive_flags,
    nested_categories,
    curved_dependence,
    informative_gaps,
)
