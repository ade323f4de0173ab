"""Random problems with dependent inputs, and their true shares by brute force.

A problem adds the outputs of independent blocks of columns. So the variance that a set explains is
a sum over the blocks, and each block has few enough columns for nearest neighbours to be exact.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import comb

import numpy as np
from scipy import stats
from scipy.spatial import KDTree

KINDS = ("curves", "constraints", "clusters", "tails", "categories")
_BRUTE_FORCE_ROWS = 60_000


def _curves(rng, n, shape):
    x = rng.normal(size=n) if shape[0] < 0.5 else rng.uniform(-2, 2, n)
    if shape[1] < 0.25:
        angle, radius = rng.uniform(0, 2 * np.pi, n), 1 + 0.15 * rng.normal(size=n)
        return np.c_[radius * np.cos(angle), radius * np.sin(angle)]
    curve = [np.square, np.abs, lambda x: np.sin(2 * x)][int(3 * shape[2])](x)
    return np.c_[x, curve + (0.1 + 0.4 * shape[3]) * rng.normal(size=n)]


def _constraints(rng, n, shape):
    if shape[0] < 0.5:
        return np.sort(rng.random((n, 2 + (shape[1] < 0.3))), axis=1)
    return rng.dirichlet(1 + 3 * shape[1:4], n)


def _clusters(rng, n, shape):
    centres = 6 * shape[:8].reshape(4, 2)[: 3 + (shape[8] < 0.5)]
    return centres[rng.integers(len(centres), size=n)] + 0.6 * rng.normal(size=(n, 2))


def _tails(rng, n, shape):
    theta = 1 + 4 * shape[0]
    frailty = rng.gamma(1 / theta, size=(n, 1))
    clayton = (1 + rng.exponential(size=(n, 2 + (shape[1] < 0.3))) / frailty) ** (-1 / theta)
    law = stats.gumbel_r() if shape[2] < 0.5 else stats.lognorm(0.5)
    return law.isf(clayton.clip(1e-12, 1 - 1e-12))


def _categories(rng, n, shape):
    n_levels = 3 + int(5 * shape[0])
    level = rng.integers(n_levels, size=n)
    x = 4 * shape[1:9][level] + (0.4 + shape[2:10][level]) * rng.normal(size=n)
    return np.c_[level, x]


def _independent(rng, n, shape):
    return rng.normal(size=(n, 1)) if shape[0] < 0.5 else rng.random((n, 1))


_DRAW = dict(zip(KINDS, (_curves, _constraints, _clusters, _tails, _categories), strict=True))
_EFFECTS = (
    lambda z: z,
    lambda z: z,
    lambda z: np.tanh(1.5 * z),
    lambda z: np.minimum(z**2, 6),
    lambda z: np.sin(2 * z),
    lambda z: np.maximum(z, 0),
    lambda z: (z > 0.3) * 1.0,
)


class Block:
    """Columns that depend on each other, with a random function of them that has variance 1."""

    def __init__(self, kind, rng):
        self.kind, self.shape = kind, rng.random(10)
        sample = self.draw(np.random.default_rng(0), 4000)
        self.width, self.mean, self.deviation = sample.shape[1], sample.mean(0), sample.std(0)
        self.effects = rng.integers(len(_EFFECTS), size=self.width)
        self.slopes = rng.normal(size=self.width) * (rng.random(self.width) < 0.75)
        self.slopes[rng.integers(self.width)] += rng.choice([-1, 1])
        self.interaction = rng.normal() * (rng.random() < 0.5)
        self.by_level, self.scale = rng.normal(size=8), 1
        self.scale = self(sample).std() or 1

    def draw(self, rng, n):
        return _DRAW.get(self.kind, _independent)(rng, n, self.shape)

    def __call__(self, X):
        Z = (X - self.mean) / self.deviation
        if self.kind == "categories":
            Z[:, 0] = self.by_level[X[:, 0].astype(int)]
        parts = [_EFFECTS[effect](z) for effect, z in zip(self.effects, Z.T, strict=True)]
        y = self.slopes @ parts + self.interaction * np.tanh(Z[:, 0]) * Z[:, -1]
        return y / self.scale


def explained_variances(X, y):
    """The variance of y that each set of columns explains, by a bit mask, from twin rows."""
    k, Z = X.shape[1], (X - X.mean(0)) / X.std(0)
    Z = Z + 1e-7 * np.random.default_rng(0).normal(size=Z.shape)
    closed = np.zeros(2**k)
    closed[-1] = y.var()
    for size in range(1, k):
        for columns in combinations(range(k), size):
            twins = KDTree(Z[:, columns]).query(Z[:, columns], 4)[1][:, 1:]
            left = np.mean((y[:, None] - y[twins]) ** 2) / 2
            closed[sum(1 << j for j in columns)] = y.var() - left
    return closed


def shapley_and_totals(closed):
    """From the explained variances of all sets."""
    k = len(closed).bit_length() - 1
    shapley = [
        sum(
            (closed[s | 1 << j] - closed[s]) / (k * comb(k - 1, s.bit_count()))
            for s in range(2**k)
            if not s >> j & 1
        )
        for j in range(k)
    ]
    return np.array([shapley, [closed[-1] - closed[-1 - (1 << j)] for j in range(k)]])


@dataclass
class Problem:
    """3 to 12 columns, most of them in blocks of one kind. `noise` is a share of y's variance."""

    kind: str
    seed: int
    noise: float = 0.0

    def __post_init__(self):
        rng = np.random.default_rng([KINDS.index(self.kind), self.seed])
        n_columns = rng.integers(3, 13)
        self.blocks = [Block(self.kind, rng)]
        while (width := sum(block.width for block in self.blocks)) < n_columns:
            is_linked = n_columns - width >= 3 and rng.random() < 0.6
            self.blocks.append(Block(self.kind if is_linked else "independent", rng))
        self.sizes = np.r_[1, rng.random(len(self.blocks) - 1) * (rng.random() + 0.3)]
        self.sizes[2:] *= rng.random(len(self.sizes[2:])) < 0.7
        starts = np.cumsum([0, *(block.width for block in self.blocks)])
        self.columns = list(map(slice, starts, starts[1:]))
        self.categorical = [
            int(j) for j, b in zip(starts, self.blocks, strict=False) if b.kind == "categories"
        ]

    def inputs(self, n, rng):
        return np.hstack([block.draw(rng, n) for block in self.blocks])

    def function(self, X):
        parts = zip(self.sizes, self.blocks, self.columns, strict=True)
        return sum(size * block(X[:, columns]) for size, block, columns in parts)

    def sample(self, n, seed=0):
        rng = np.random.default_rng([self.seed, seed, n])
        X = self.inputs(n, rng)
        deviation = np.linalg.norm(self.sizes) * np.sqrt(self.noise / (1 - self.noise))
        return X, self.function(X) + deviation * rng.normal(size=n)

    @cached_property
    def truth(self):
        """Shapley effects and totals, as shares of the variance that is not noise."""
        rng, parts = np.random.default_rng(1), []
        for size, block in zip(self.sizes, self.blocks, strict=True):
            X = block.draw(rng, _BRUTE_FORCE_ROWS)
            parts.append(shapley_and_totals(explained_variances(X, size * block(X))))
        shares = np.hstack(parts)
        return shares / shares[0].sum()
