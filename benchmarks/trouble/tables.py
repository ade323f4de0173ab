"""Tables and estimators that mislead a surrogate or a regression."""

import itertools

import numpy as np
from SALib.sample import fast_sampler
from scipy import stats
from sklearn import config_context
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sensest as s
from benchmarks._tools import salib_problem

UNIT = [stats.uniform()] * 4
# An index this near to the truth is right, whatever its interval.
_NEAR = 0.01


def pick(rng, *options):
    return options[rng.integers(len(options))]


def size(rng, low, high):
    return int(np.exp(rng.uniform(np.log(low), np.log(high))))


def totals(model, rng, draw=None):
    """The true total indices, by Jansen's estimator on many rows."""
    A, B = (rng.random((2**17, 4)) if draw is None else draw(2**17) for _ in range(2))
    y = model(A)
    changes = [model(np.where(np.arange(4) == j, B, A)) - y for j in range(4)]
    return np.mean(np.square(changes), axis=1) / (2 * y.var())


def judge(measure, X, y, truth, rng, **metadata):
    """An interval over nine tenths of the range counts as withheld."""
    seed = int(rng.integers(2**31))
    if "random_state" in measure.get_params():
        measure.set_params(random_state=seed)
    result = s.Bootstrap(measure, n_resamples=100, random_state=seed).fit(X, y, **metadata)
    low, high = result.intervals_["total_order_"]
    is_right = np.abs(result.estimator_.total_order_ - truth) < _NEAR
    holds = is_right | ((low <= truth) & (truth <= high))
    return np.where(high - low > 0.9, None, holds)


def smooth_model(rng):
    """Two effects, an interaction and an inert input."""
    a, b, c = rng.uniform(0.5, 3, 3)
    return lambda X: a * X[:, 0] + b * X[:, 1] ** 2 + 4 * c * (X[:, 0] - 0.5) * (X[:, 2] - 0.5)


def any_measure(rng):
    return pick(rng, s.Sobol(), s.PolynomialSobol(), s.PermutationSobol(n_repeats=4))


def fitted_model(rng):
    X = rng.random((size(rng, 30, 200), 4))
    model = pick(rng, LinearRegression(), GaussianProcessRegressor(optimizer=None)).fit(X, X[:, 0])
    measure = pick(rng, s.Sobol, s.PermutationSobol)(model)
    return judge(measure, X, X[:, 1], np.array([1, 0, 0, 0]), rng)


def part_of_a_law(rng):
    X, edge = rng.random((size(rng, 30, 500), 4)), rng.uniform(0.3, 0.8)
    X[:, 1] *= edge

    def model(X):
        return X[:, 0] + 40 * np.maximum(X[:, 1] - edge, 0)

    measure = s.Sobol(pick(rng, "auto", LinearRegression()), distributions=UNIT)
    return judge(measure, X, model(X), totals(model, rng), rng)


def few_values_of_a_law(rng):
    X, count = rng.random((size(rng, 20, 500), 4)), rng.integers(2, 7)
    X[:, 1] = rng.choice(np.linspace(0, 1, count), len(X))

    def model(X):
        return X[:, 0] + np.sin(np.pi * (count - 1) * X[:, 1])

    return judge(s.Sobol(distributions=UNIT), X, model(X), totals(model, rng), rng)


def wrapped_weights(rng):
    X = rng.random((size(rng, 100, 1000), 4))
    counts = rng.random(len(X)) < 0.5
    y = np.where(counts, 2 * X[:, 0] + X[:, 1], 3 * X[:, 2])
    is_routed = bool(rng.integers(2))
    with config_context(enable_metadata_routing=is_routed):
        model = GridSearchCV(Ridge(), {"alpha": [1e-6, 1e-3]}, cv=2)
        if is_routed:
            scaler = StandardScaler().set_fit_request(sample_weight=True)
            model = make_pipeline(scaler, Ridge(1e-6).set_fit_request(sample_weight=True))
        measure, weights = s.Sobol(model, distributions=UNIT), np.where(counts, 1, 1e-6)
        return judge(measure, X, y, np.array([0.8, 0.2, 0, 0]), rng, sample_weight=weights)


def noisy_line(rng):
    """The shares are of what the inputs explain, which is 15% to 60% of the variance."""
    X, slopes = rng.random((size(rng, 300, 2000), 4)), np.r_[rng.uniform(0.5, 3, 3), 0]
    explained = rng.uniform(0.15, 0.6)
    y = X @ slopes + rng.normal(0, np.sqrt(slopes @ slopes / 12 * (1 / explained - 1)), len(X))
    measure = s.Sobol(pick(rng, "auto", LinearRegression()))
    return judge(measure, X, y, slopes**2 / (slopes @ slopes), rng)


def missed_effect(rng):
    X, height, periods = (
        rng.random((size(rng, 300, 2000), 4)),
        rng.uniform(0.2, 1),
        rng.uniform(3, 30),
    )

    def model(X):
        return X[:, 0] + height * np.sin(2 * np.pi * periods * X[:, 1])

    measure = pick(rng, s.Sobol(), s.Sobol(LinearRegression()), s.PolynomialSobol())
    return judge(measure, X, model(X), totals(model, rng), rng)


def few_rows_a_term(rng):
    """The 14 terms of a quadratic, on 20 to 42 noisy rows."""
    X, model = rng.random((size(rng, 20, 43), 4)), smooth_model(rng)
    variance = model(rng.random((2**16, 4))).var()
    y = model(X) + rng.normal(0, np.sqrt(variance / 9), len(X))
    return judge(s.PolynomialSobol(), X, y, 0.9 * totals(model, rng), rng)


def heavy_tail(rng):
    """A few runs hold much of the variance, and noise keeps the fit from being exact."""
    sigmas, law = np.r_[rng.uniform(0.3, 1.2, 3), 0], [stats.norm()] * 4
    X = rng.normal(size=(size(rng, 60, 400), 4))
    y, own = np.exp(X @ sigmas + rng.normal(0, 0.2, len(X))), np.expm1(sigmas**2)
    whole = np.prod(1 + own)
    return judge(s.Sobol(distributions=law), X, y, whole / (whole - 1) * own / (1 + own), rng)


def curved_dependence(rng):
    x, z, other, noise = rng.normal(size=(4, size(rng, 500, 3000)))
    spread = rng.uniform(0.1, 0.5)
    X, truth = np.c_[x, x**2 + spread * noise, z, other], np.array([0, spread**2, 1, 0])
    return judge(s.Sobol(lambda X: X[:, 1] + X[:, 2]), X, None, truth / (3 + spread**2), rng)


def judge_design(X, rng, draw=None):
    model = smooth_model(rng)
    return judge(any_measure(rng), X, model(X), totals(model, rng, draw), rng)


def saltelli_rows(rng):
    planner = s.Sobol("precomputed", distributions=UNIT, n_base=2 ** int(rng.integers(4, 8)))
    return judge_design(
        planner.set_params(random_state=int(rng.integers(2**31))).make_design(), rng
    )


def fast_rows(rng):
    seed = int(rng.integers(2**31))
    return judge_design(fast_sampler.sample(salib_problem(4), size(rng, 70, 250), seed=seed), rng)


def one_at_a_time_rows(rng):
    values = np.linspace(0, 1, size(rng, 4, 50))
    X = np.vstack([np.where(np.arange(4) == j, values[:, None], 0.5) for j in range(4)])
    return judge_design(X, rng)


def grid_rows(rng):
    """The truth is for the grid's own levels."""
    levels = np.linspace(0, 1, rng.integers(3, 7))
    X = np.array(list(itertools.product(levels, repeat=4)))
    return judge_design(X, rng, lambda n: rng.choice(levels, (n, 4)))


def replicated_rows(rng):
    X, model = (
        rng.random((size(rng, 40, 150), 4)).repeat(rng.integers(3, 10), axis=0),
        smooth_model(rng),
    )
    y = model(X) + rng.normal(0, 0.02, len(X))
    return judge(any_measure(rng), X, y, totals(model, rng), rng)


def failure_code(rng):
    X, model = rng.random((size(rng, 200, 1000), 4)), smooth_model(rng)
    y = np.where(X[:, 3] > rng.uniform(0.8, 0.97), pick(rng, -9999, -999, 1e20), model(X))
    return judge(any_measure(rng).set_params(nan_policy="omit"), X, y, totals(model, rng), rng)


KINDS = {
    "a fitted model": fitted_model,
    "runs in part of a given law": part_of_a_law,
    "runs at 2 to 6 values of a given law": few_values_of_a_law,
    "weights with a search or a routed pipeline": wrapped_weights,
    "a noisy line": noisy_line,
    "an effect that the fit misses": missed_effect,
    "under three rows a polynomial term": few_rows_a_term,
    "a heavy tail": heavy_tail,
    "dependence that no copula holds": curved_dependence,
    "Saltelli rows": saltelli_rows,
    "FAST rows": fast_rows,
    "one-at-a-time rows": one_at_a_time_rows,
    "a grid": grid_rows,
    "replicates": replicated_rows,
    "a code for failed runs": failure_code,
}
