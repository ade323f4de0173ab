"""Random problems whose true values come by quadrature.

Every problem has four uniform inputs. In most, y = g(a) + h(b) + e(c), and the law of y given one
input is that of the other two terms, shifted. In the rest, y = g(a) + s(a) e(c). d has no effect.
In half of the problems c is noise, drawn at random whatever the other rows are, and is not in X.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import signal, stats
from scipy.special import logit, ndtri
from scipy.stats import qmc

SHAPES = ("sharp", "smooth", "mixture", "spread")
ROWS = ("random", "lhs", "sobol", "halton")
MEASURES = ("delta", "ks", "kuiper", "first_order")

_CELLS, _NODES, _POINTS = 8192, 250, 2**17
_STRONGEST = 0.95


def _midpoints(count):
    return (np.arange(count) + 0.5) / count


def _standard(function):
    values = function(_midpoints(4096))
    return lambda u: (function(u) - values.mean()) / values.std()


def _effect(rng):
    """A function on (0, 1) with variance 1."""
    p, q = rng.random(2)
    choices = [
        lambda u: u,
        lambda u: u,
        ndtri,
        lambda u: u ** (1.5 + 2 * p),
        lambda u: np.exp((1 + 2 * p) * u),
        lambda u: (u - 0.3 - 0.4 * p) ** 2,
        lambda u: np.sin(2 * np.pi * ((0.5 + p) * u + q)),
        lambda u: (u > 0.2 + 0.6 * p) + q * u,
    ]
    return _standard(choices[rng.integers(len(choices))])


def _noise(shape, rng):
    """A quantile function with variance 1."""
    p, q = rng.random(2)

    mode = ndtri if rng.random() < 0.6 else lambda u: 3 * u

    def two_modes(u):
        share = 0.25 + 0.5 * p
        within = np.where(u < share, u / share, (u - share) / (1 - share))
        return mode(within.clip(1e-12, 1 - 1e-12)) + (3 + 4 * q) * (u >= share)

    sharp = [lambda u: u, lambda u: u, lambda u: -np.log1p(-u), np.sqrt]
    smooth = [ndtri, ndtri, logit, lambda u: -np.log(-np.log(u))]
    choices = {"sharp": sharp, "smooth": smooth, "mixture": [two_modes], "spread": sharp + smooth}
    return _standard(choices[shape][rng.integers(len(choices[shape]))])


def _distances(gap):
    """The mean distances, from the gaps between equally likely CDFs and the overall one."""
    by_node = np.abs(np.diff(gap)).sum(axis=1) / 2, np.abs(gap).max(axis=1), np.ptp(gap, axis=1)
    return [values.mean() for values in by_node]


def _cdf_of_sum(terms, step):
    """The grid and the CDF of a sum of independent terms, by convolution."""
    start, masses = 0.0, np.ones(1)
    for term in terms:
        values = np.sort(term(_midpoints(_POINTS)))
        edges = values[0] + step * (np.arange(np.ptp(values) // step + 3) - 0.5)
        own = np.diff(np.interp(edges, values, np.linspace(0, 1, _POINTS), left=0, right=1))
        start, masses = start + values[0], signal.fftconvolve(masses, own)
    return start + step * (np.arange(len(masses) + 1) - 0.5), np.r_[0, masses.cumsum()]


def additive_truth(terms):
    """For each term of a sum, its input's values of the `MEASURES`."""
    values = np.array([term(_midpoints(_POINTS)) for term in terms])
    step, variances = np.ptp(values, axis=1).sum() / _CELLS, values.var(axis=1)
    (y, overall), rows = _cdf_of_sum(terms, step), []
    for j, term in enumerate(terms):
        grid, cdf = _cdf_of_sum(terms[:j] + terms[j + 1 :], step)
        conditional = np.interp(y - term(_midpoints(_NODES))[:, None], grid, cdf)
        rows.append([*_distances(conditional - overall), variances[j] / variances.sum()])
    return rows


def _spread_truth(shift, spread, noise):
    nodes, quantiles = _midpoints(4 * _NODES), _midpoints(_POINTS)
    means, deviations, values = shift(nodes)[:, None], spread(nodes)[:, None], noise(quantiles)
    y = np.linspace(
        (means + deviations * values[0]).min(), (means + deviations * values[-1]).max(), _CELLS
    )
    conditional = np.interp((y - means) / deviations, values, quantiles)
    return [
        *_distances(conditional - conditional.mean(axis=0)),
        means.var() / (means.var() + np.mean(deviations**2)),
    ]


@dataclass(frozen=True)
class RandomProblem:
    """`truth[measure]` has a value for each column of X; NaN where it is not known."""

    shape: str
    function: Callable
    noisy: bool
    truth: dict

    def draw(self, n, rows, seed):
        """X and y, on one of the `ROWS`."""
        rng = np.random.default_rng(seed)
        engines = {"lhs": qmc.LatinHypercube, "halton": qmc.Halton}
        if rows == "sobol":
            U = qmc.Sobol(4, rng=rng).random_base2(int(np.ceil(np.log2(n))))[:n]
        else:
            U = rng.random((n, 4)) if rows == "random" else engines[rows](4, rng=rng).random(n)
        return self.evaluate(U[:, rng.permutation(4)], rng)

    def evaluate(self, U, rng):
        U = U.clip(1e-12, 1 - 1e-12)
        c = rng.random(len(U)).clip(1e-12) if self.noisy else U[:, 2]
        return U[:, [0, 1, 3]] if self.noisy else U, self.function(U[:, 0], U[:, 1], c)


@cache
def random_problem(seed):
    """Its shape follows from the seed in turn, and its strengths are spread from 0 to 0.95."""
    rng, shape = np.random.default_rng([seed, 1]), SHAPES[seed % len(SHAPES)]
    noisy = seed // len(SHAPES) % 2 == 1
    while True:
        g, h, e = _effect(rng), _effect(rng), _noise(shape, rng)
        size = stats.loguniform(0.15, 25).rvs(random_state=rng)
        second = rng.choice([0, 0, 0.2, 0.5]) if shape != "spread" else 0
        if shape == "spread":
            size, slope = size / 8 * rng.integers(2), rng.uniform(0.1, 0.9)
            terms = (lambda u: size * g(u)), (lambda u: np.exp(slope * h(u))), e  # noqa: B023
            rows = [_spread_truth(*terms), [0] * 4, [np.nan] * 4]
        else:
            terms = [lambda u: size * g(u), lambda u: second * h(u), e]  # noqa: B023
            rows = additive_truth(terms)
            rows[1] = rows[1] if second else [0] * 4
        if np.nanmax(np.array(rows)[:, 0]) <= _STRONGEST:
            break

    def function(a, b, c):
        if shape == "spread":
            return terms[0](a) + terms[1](a) * e(c)
        return terms[0](a) + terms[1](b) + e(c)

    values = np.array([*rows[: 3 - noisy], [0] * 4], dtype=float).T
    return RandomProblem(shape, function, noisy, dict(zip(MEASURES, values, strict=True)))
