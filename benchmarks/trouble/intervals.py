"""Samples on which the intervals of given-data measures are hard to get right."""

from functools import partial
from itertools import product

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

import sensest as s

_MIDPOINTS = (np.arange(2000) + 0.5) / 2000
MUTUAL_INFORMATION = partial(s.KullbackLeibler, symmetric=False)


def _holds(measure, X, y, truth, rng, **metadata):
    """Whether the intervals of the first columns hold their true values; None for [0, 1]."""
    result = s.Bootstrap(measure, n_resamples=30, random_state=rng).fit(X, y, **metadata)
    ends = zip(np.atleast_1d(truth), *result.confidence_interval_, strict=False)
    return [
        None if low == 0 and high in (1, np.inf) else low - 1e-6 <= true <= high + 1e-6
        for true, low, high in ends
    ]


def _size(rng, low, high):
    return round(low * (high / low) ** rng.random())


def _oversampled_event(rng):
    """Normal rows about the design point of a linear limit, and the event's chance by input."""
    slopes, chance = rng.uniform([2, 1, 0.2, 0], [4, 3, 1, 0]), 10 ** rng.uniform(-3, -1.5)
    slopes, limit = slopes / np.linalg.norm(slopes), -ndtri(chance)
    X = rng.normal(limit * slopes, size=(_size(rng, 1000, 8000), 4))
    scores = np.outer(slopes, ndtri((np.arange(10**5) + 0.5) / 10**5))
    given = ndtr((scores - limit) / np.sqrt(1 - slopes[:, None] ** 2))
    return X, X @ slopes, limit, np.exp(limit**2 / 2 - limit * X @ slopes), slopes, given


def event_shares(rng):
    X, g, limit, weights, _, given = _oversampled_event(rng)
    truth = given.var(axis=1) / (ndtr(limit) * ndtr(-limit))
    return _holds(s.CorrelationRatio(), X, g > limit, truth, rng, sample_weight=weights)


def event_distances(rng):
    X, g, limit, weights, _, given = _oversampled_event(rng)
    truth = np.abs(given - ndtr(-limit)).mean(axis=1)
    measure = rng.choice([s.Delta, s.Kuiper])()
    return _holds(measure, X, g > limit, truth, rng, sample_weight=weights)


def event_tests(rng):
    """The leading input is found, and the inert one is not."""
    X, g, limit, weights, _, _ = _oversampled_event(rng)
    measure = rng.choice([s.CorrelationRatio, s.Delta, s.Kuiper])()
    test = s.PermutationTest(measure, n_permutations=99, random_state=rng)
    pvalues = test.fit(X, g > limit, sample_weight=weights).pvalues_
    return [pvalues[0] <= 0.05, pvalues[3] > 0.05]


def few_heavy_rows(rng):
    """The same rows, for an output that varies where the weights are large."""
    X, g, _, weights, slopes, _ = _oversampled_event(rng)
    return _holds(s.CorrelationRatio(), X, g, slopes**2, rng, sample_weight=weights)


def grids(rng):
    """Half are quadrature rules, and half have noise. Without it, the shares must be exact."""
    k, count, noise = rng.integers(3, 5), rng.integers(2, 7), rng.choice([0, 0.3])
    nodes, masses = np.linspace(-1, 1, count), np.ones(count)
    if rng.random() < 0.5:
        nodes, masses = np.polynomial.hermite_e.hermegauss(count)
    X, weights = (
        np.array(list(product(nodes, repeat=k))),
        np.prod(list(product(masses, repeat=k)), 1),
    )
    terms = (X + rng.random(k) * X**2) * rng.uniform(0, 4, k)
    variances = np.diag(np.cov(terms.T, aweights=weights, ddof=0))
    y, truth = (
        terms.sum(axis=1) + rng.normal(0, noise, len(X)),
        variances / (variances.sum() + noise**2),
    )
    if noise:
        return _holds(s.CorrelationRatio(), X, y, truth, rng, sample_weight=weights)
    test = s.PermutationTest(s.CorrelationRatio(), n_permutations=19, random_state=rng)
    test.fit(X, y, sample_weight=weights)
    return list(np.isclose(test.importances_, truth) & test.get_support())


def aliasing(rng):
    """The inert column with the highest score must have an interval that reaches 0."""
    k, seed = rng.integers(12, 31), rng.integers(2**32)
    X = qmc.Sobol(k, rng=seed).random(2 ** rng.integers(8, 11))[:, rng.permutation(k)]
    Z = X - rng.uniform(0.2, 0.5)
    y = Z[:, 0] * Z[:, 1] + rng.uniform(0.5, 2) * Z[:, 2] * Z[:, 3]
    measure = rng.choice([s.CorrelationRatio, s.Delta, s.Kuiper, s.DistanceCorrelation])()
    result = s.Bootstrap(measure, n_resamples=30, random_state=rng).fit(X, y)
    return result.confidence_interval_.low[4 + result.importances_[4:].argmax()] == 0


def _normal_pair(measure, truth, rng):
    rho = 1.0 if rng.random() < 0.2 else rng.uniform(0.6, 0.99)
    x, noise = rng.normal(size=(2, _size(rng, 200, 8000)))
    with np.errstate(divide="ignore"):
        true = truth(np.float64(1 - rho**2))
    return _holds(measure(), x[:, None], rho * x + np.sqrt(1 - rho**2) * noise, true, rng)


def _kuiper(trend, deviation):
    """For y = trend(x) plus normal noise, by quadrature."""
    means = trend(_MIDPOINTS)[:, None]
    y = np.linspace(means.min() - 5 * deviation, means.max() + 5 * deviation, 2000)
    given = ndtr((y - means) / deviation)
    return np.ptp(given - given.mean(axis=0), axis=1).mean()


def fast_sine(rng):
    periods, deviation = rng.integers(8, 50), rng.uniform(0.05, 0.7)
    n = _size(rng, 20 * periods, 5000)
    X = rng.random((n, 2)) if rng.random() < 0.7 else qmc.Halton(2, rng=rng).random(n)
    y = np.sin(2 * np.pi * periods * X[:, 0]) + rng.normal(0, deviation, n)
    if rng.random() < 0.5:
        return _holds(s.CorrelationRatio(), X, y, 0.5 / (0.5 + deviation**2), rng)
    return _holds(s.Kuiper(), X, y, _kuiper(lambda x: np.sin(2 * np.pi * x), deviation), rng)


def sharp_effect(rng):
    deviation, n = 10 ** rng.uniform(-2, -0.7), _size(rng, 256, 8192)
    U = qmc.Halton(3, rng=rng).random(n)
    noise = ndtri(U[:, 1]) if rng.random() < 0.5 else rng.normal(size=n)
    return _holds(s.Kuiper(), U, U[:, 0] + deviation * noise, _kuiper(lambda x: x, deviation), rng)


def few_groups(rng):
    count, common = rng.integers(3, 9), rng.uniform(0.1, 0.9)
    groups = np.arange(count).repeat(rng.integers(20, 100))
    Z = np.sqrt(common) * rng.normal(size=(count, 4))[groups]
    Z += np.sqrt(1 - common) * rng.normal(size=Z.shape)
    truth = [2 / 3, 1 / 6, 0]
    return _holds(s.CorrelationRatio(), Z[:, :3], Z @ [2, 1, 0, 1], truth, rng, groups=groups)


def long_tail(rng):
    slopes = rng.uniform([0.5, 0.3, 0], [2, 1, 0])
    X = rng.normal(size=(_size(rng, 200, 8000), 3))
    truth = np.expm1(slopes**2) / np.expm1(slopes @ slopes)
    return _holds(s.CorrelationRatio(), X, np.exp(X @ slopes), truth, rng)


KINDS = {
    "an oversampled event: correlation ratio": event_shares,
    "an oversampled event: delta and Kuiper": event_distances,
    "an oversampled event: p-values": event_tests,
    "a few rows hold the weight": few_heavy_rows,
    "grids and quadrature rules": grids,
    "aliased columns of a Sobol' sequence": aliasing,
    "strong dependence: mutual information": partial(
        _normal_pair, MUTUAL_INFORMATION, lambda left: -np.log(left) / 2
    ),
    "strong dependence: symmetric divergence": partial(
        _normal_pair, s.KullbackLeibler, lambda left: (1 / left - 1) / 2
    ),
    "strong dependence: Wasserstein": partial(
        _normal_pair, s.Wasserstein, lambda left: 1 - np.sqrt(left)
    ),
    "a sine of 8 to 50 periods": fast_sine,
    "a sharp effect on Halton rows": sharp_effect,
    "three to eight groups": few_groups,
    "a lognormal output": long_tail,
}
