"""Screening problems. Each gives X, y, and the columns that carry each true signal."""

import numpy as np


def curve_and_pair(rng, n, k):
    X = rng.normal(size=(n, k))
    y = X[:, 0] + 0.3 * X[:, 1] + 0.7 * X[:, 2] ** 2 + X[:, 3] * X[:, 4] + rng.normal(size=n)
    return X, y, [[j] for j in range(5)]


def near_copies(rng, n, k):
    X, signals = rng.normal(size=(n, k)), rng.normal(size=(n, 5))
    X[:, :100] = signals.repeat(20, axis=1) + 0.2 * X[:, :100]
    a, b, c, d, e = signals.T
    y = 2 * a + b**2 + np.sin(2 * c) + 0.7 * d + np.abs(e) + rng.normal(size=n)
    return X, y, np.arange(100).reshape(5, 20).tolist()


CASES = [curve_and_pair, near_copies]


def found_and_others(chosen, signals):
    """The number of signals with a chosen column, and of the chosen columns beyond those."""
    found = sum(bool(set(own) & set(chosen)) for own in signals)
    return found, len(chosen) - found
