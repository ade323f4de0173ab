"""Tables whose values or rows are not what they seem."""

from itertools import product

import numpy as np
import pandas as pd

import sensest as s

from ..rows import structure

SHARES = np.array([0.8, 0.2, 0.0])


def _table(rng):
    X = rng.random((rng.integers(200, 2000), 3))
    return X, 2 * X[:, 0] + X[:, 1]


def _holds(rng, X, y, truth, **options):
    measure = s.Bootstrap(s.CorrelationRatio(**options), n_resamples=50, random_state=rng)
    low, high = measure.fit(X, y).confidence_interval_
    return (low <= truth) & (truth <= high)


def _are_not_drivers(rng, X, y, first_inert):
    """At a level of 5% for each fit, so that up to 5% are wrong by chance."""
    measure = (s.Delta(), s.Kuiper(), s.CorrelationRatio())[rng.integers(3)]
    test = s.PermutationTest(measure, correction="holm", random_state=rng).fit(X, y)
    return not test.get_support()[first_inert:].any()


def _code(rng):
    return rng.choice([-9999, -999, 9999, -1, 1e30])


def code_in_output(rng):
    X, y = _table(rng)
    y[X[:, 2] > rng.uniform(0.7, 0.98)] = _code(rng)
    return _holds(rng, X, y, SHARES, nan_policy="omit")


def code_in_input(rng):
    X, y = _table(rng)
    X[rng.random(len(y)) < rng.uniform(0.02, 0.2), 0] = _code(rng)
    return _holds(rng, X, y, SHARES, nan_policy="omit")


def numbers_as_text(rng):
    X, y = _table(rng)
    digits = rng.integers(2, 9)
    return _holds(
        rng, pd.DataFrame(X.round(digits)).astype(str), y.round(digits).astype(str), SHARES
    )


def numbered_classes(rng):
    n_classes, n_rows = rng.integers(3, 8), rng.integers(200, 1000)
    y, X = rng.integers(n_classes, size=n_rows), rng.normal(size=(n_rows, 4))
    X[:, 0] += rng.uniform(1.5, 4) * (y == rng.integers(1, n_classes - 1))
    X[:, 1] += 0.2 * y
    return s.CorrelationRatio().fit(X, y).target_type_ == "categorical"


def lost_rows(rng):
    X, y = _table(rng)
    first, second = rng.choice(len(y) - 1, 2, replace=False)
    return _holds(rng, pd.DataFrame(X).drop(index=first), pd.Series(y).drop(index=second), SHARES)


def replicates(rng):
    X, y, _ = structure.replicates(rng, rng.integers(15, 60), rng.integers(2, 12))
    rows = rng.permutation(len(y)) if rng.random() < 0.5 else slice(None)
    return _are_not_drivers(rng, X[rows], y[rows], 2)


def series(rng):
    X, y, _ = structure.series(rng, 8, rng.uniform(0.7, 0.98), rng.integers(300, 2000))
    return _are_not_drivers(rng, X, y, 0)


def random_walks(rng):
    X, y, _ = structure.series(rng, 8, 1, rng.integers(300, 2000))
    return _are_not_drivers(rng, X, y, 0)


def blocks(rng):
    kind = rng.choice(["saltelli", "radial", "morris", "differences"])
    X, y, _ = structure.blocks(rng, kind, rng.integers(3, 9), rng.integers(20, 130))
    return _are_not_drivers(rng, X, y, 2)


def search_curves(rng):
    X, y, _ = structure.search_curves(rng, rng.integers(3, 9), rng.integers(65, 600))
    return _are_not_drivers(rng, X, y, 2)


def one_at_a_time(rng):
    X, y, _ = structure.one_at_a_time(rng, rng.integers(3, 9), rng.integers(2, 40))
    return _are_not_drivers(rng, X, y, 2)


def tiny_effect_on_a_grid(rng):
    X = np.array(list(product(np.linspace(0, 1, rng.integers(3, 7)), repeat=4)))
    y = 3 * X[:, 0] + X[:, 1] + 10 ** rng.uniform(-4, -2) * X[:, 2]
    return s.Delta().fit(X, y).importances_[2] < 0.05


def setting_of_one_model(rng):
    n_rows = rng.integers(100, 600)
    model, setting = rng.integers(3, size=n_rows), rng.random(n_rows)
    gain = rng.uniform(0.005, 0.03) * (setting - 0.5)
    score = 0.6 + 0.15 * model + gain * (model == 1)
    log = {"model": pd.Categorical(model), "setting": np.where(model == 1, setting, np.nan)}
    table = s.analyze(log, score, "correlation_ratio", n_resamples=50).summary()
    truth = np.var(gain) / 3 / 0.015
    return (
        table["low"][1] <= truth <= table["high"][1] or abs(table["importance"][1] - truth) < 0.01
    )


KINDS = {
    "a code for failed runs": code_in_output,
    "a code in an input": code_in_input,
    "numbers as text": numbers_as_text,
    "numbered classes": numbered_classes,
    "X and y that lost different rows": lost_rows,
    "replicates": replicates,
    "autoregressive series": series,
    "random walks": random_walks,
    "the blocks of a design": blocks,
    "the curves of FAST": search_curves,
    "one input at a time": one_at_a_time,
    "a tiny effect on a grid, in `Delta`": tiny_effect_on_a_grid,
    "a setting of one model only": setting_of_one_model,
}
