"""A few features of each column's ranks, and tests of what they could still explain."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import sparse
from scipy.special import ndtri

from ...core import (
    Array,
    Sampling,
    Table,
    Variable,
    items_per_chunk,
    log_pvalues,
    spans,
    standardize,
)

# Judgements: these degrees follow a bend or a wave and a half, and each further one dilutes the
# test. A level needs a few rows to have a mean.
_DEGREE, _MOST_LEVELS, _FEWEST_IN_LEVEL = 4, 32, 3
# Further levels are tested if they have so many rows. The others limit the work: the levels that
# are tested, those that are fitted once a column is chosen, and the numbers that either may hold.
_ROWS_IN_FURTHER_LEVEL, _MOST_TESTED, _MOST_FITTED, _MOST_CELLS = 10, 256, 2000, 3 * 10**7
#: A judgement about time: all pairs of more columns take over 50 billion operations for 1,000 rows.
MOST_PAIRED = 5000
# The contrasts between a category's levels that enter products, while that limit leaves room.
_PAIRED_LEVELS = 7
#: The most features that a numeric column has.
WIDTH = _DEGREE + 2
# What is left of a feature below this share of its variance is rounding error in single precision.
_NOTHING_LEFT = 1e-3
#: A judgement: a column is a near-copy of those chosen if they leave less than this share of it,
#: which is a correlation of 0.92.
NEAR_COPY = 0.15
# A limit on the work of comparing them.
_MOST_TWINS = 64


def _commonest(codes: Array, most: int) -> tuple[Array, Array]:
    """Up to so many levels, and their counts."""
    levels, counts = np.unique(codes, return_counts=True)
    common = np.argsort(-counts, kind="stable")[
        : np.clip(_MOST_CELLS // max(len(codes), 1), _MOST_LEVELS, most)
    ]
    return levels[common], counts[common]


def _raw_features(x: Variable, keep_gaps: bool) -> Array:
    """One row each, the trend first."""
    missing, rows = x.missing(), []
    present = Variable(x.values[~missing]) if missing.any() else x
    if x.categorical:
        levels, counts = _commonest(present.values, _MOST_TESTED)
        is_further = np.arange(len(levels)) >= _MOST_LEVELS
        tested = counts >= np.where(is_further, _ROWS_IN_FURTHER_LEVEL, _FEWEST_IN_LEVEL)
        rows = list(present.values == levels[tested, None])
    elif not present.is_constant:
        ranks, degree = present.midranks(), min(_DEGREE, len(present.run_edges) - 3)
        rows = [ndtri(ranks), *legvander(2 * ranks - 1, degree).T[1:]]
    features = np.zeros((len(rows), x.size))
    if rows:
        features[:, ~missing] = rows - np.mean(rows, axis=1, keepdims=True)
    return np.vstack([features, missing]) if keep_gaps and missing.any() else features


def orthonormal(features: Array, others: Array) -> Array:
    """Orthogonal to the rows of `others`, the first in their order. Any that add nothing go."""
    features, further = np.split(features, [2 * _MOST_LEVELS])
    kept, sizes = others, np.linalg.norm(features, axis=1)
    for feature, size in zip(features, sizes, strict=True):
        left = feature - (kept @ feature) @ kept
        if (norm := np.linalg.norm(left)) > 1e-3 * size:
            kept = np.vstack([kept, left / norm])
    if len(further):  # One at a time, so many would take minutes.
        left = further / np.linalg.norm(further, axis=1, keepdims=True).clip(min=1e-300)
        left -= (left @ kept.T) @ kept
        squares, axes = np.linalg.eigh(left @ left.T)
        new = squares > 1e-6
        kept = np.vstack([kept, (axes[:, new] / np.sqrt(squares[new])).T @ left])
    return kept[len(others) :]


def inflations(features: Array, residuals: Array, sampling: Sampling) -> Array:
    """For each feature of length 1, the variance of its scores over what equal rows would give."""
    if sampling.groups is None:
        return features**2 @ (residuals**2).mean(axis=1)
    codes, total = sampling.groups.codes, np.zeros(len(features))
    for residual in residuals.T:
        summing = sparse.csr_array((residual, (codes, np.arange(len(codes)))))
        total += ((summing @ features.T) ** 2).sum(axis=0)
    return total / residuals.shape[1]


@dataclass
class _Tier:
    """The columns that have equally many features, and their Gram matrices as they stand."""

    columns: Array
    features: Array
    grams: Array


class Candidates:
    """Every column's features, with the roots of the weights in them."""

    def __init__(self, table: Table, sampling: Sampling, keep_gaps: bool) -> None:
        n, k = table.shape
        self._sampling, self.roots = sampling, np.sqrt(sampling.row_weights(n))
        self.constant = self.roots[None] / np.sqrt(n)
        self._own: list[Array] = []
        for chunk in spans(k, items_per_chunk(8 * n)):
            for x in table.part(range(chunk.start, chunk.stop)).variables():
                features = _raw_features(x, keep_gaps) * self.roots
                self._own.append(orthonormal(features, self.constant).astype(np.float32))
        widths, self._tiers = np.array(list(map(len, self._own))), []
        for width in np.unique(widths[widths > 0]).tolist():
            same = np.flatnonzero(widths == width)
            for chunk in spans(len(same), items_per_chunk(4 * n * width)):
                features = np.array([self._own[j] for j in same[chunk]])
                for j, own in zip(same[chunk], features, strict=True):
                    self._own[j] = own  # a view, so that there is one copy
                grams = np.tile(np.eye(width), (len(features), 1, 1))
                self._tiers.append(_Tier(same[chunk], features, grams))
        self.varies, self._table = widths > 0, table
        is_category = np.array([table.levels(j) is not None for j in range(k)])
        each = 1 + max(MOST_PAIRED - k, 0) // max(is_category.sum(), 1)
        self._n_factors = np.minimum(widths, np.where(is_category, min(each, _PAIRED_LEVELS), 1))

    def __getitem__(self, column: int) -> Array:
        return self._own[column].astype(float)

    def in_full(self, column: int) -> Array:
        """With a number's value and tails, which would dilute a test but leave less once chosen."""
        x = self._table.part([column]).variables()[0]
        if x.categorical or len(self._own[column]) <= _DEGREE:
            return self[column]
        present, more = ~x.missing(), np.zeros((2, x.size))
        scores = ndtri(Variable(x.values[present]).midranks())
        more[:, present] = scores**2 - np.mean(scores**2), standardize(x.values[present])[0]
        return np.vstack([self[column], more * self.roots])

    def all_levels(self, column: int) -> Array:
        """For a category of many levels, their indicators, unless they are more like ids."""
        x = self._table.part([column]).variables()[0]
        levels = np.empty(0)
        if x.categorical:
            levels = _commonest(x.values[~x.missing()], _MOST_FITTED)[0]
        if not _MOST_LEVELS < len(levels) <= x.size / 2:
            levels = levels[:0]
        return (x.values == levels[:, None]) * self.roots

    def factors(self, columns: Array) -> tuple[Array, Array]:
        """What enters products, with variance 1 and no weights in it, and the column of each.

        That is a number's trend, or a category's commonest levels.
        """
        scale = (np.sqrt(len(self.roots)) / self.roots).astype(np.float32)
        rows = [self._own[j][: self._n_factors[j]] for j in columns]
        return np.vstack(rows) * scale, np.repeat(columns, self._n_factors[columns])

    def discount(self, chosen: Array) -> None:
        """Take these new orthonormal rows out of every column's features."""
        for tier in self._tiers:
            shared = tier.features @ chosen.T.astype(np.float32)
            tier.grams -= shared @ shared.swapaxes(1, 2)

    def is_near_copy(self) -> Array:
        """Whether little is left of a column's trend, or of a category's levels."""
        found = np.zeros(len(self._own), dtype=bool)
        for tier in self._tiers:
            left = tier.grams.diagonal(axis1=1, axis2=2)
            found[tier.columns] = (left[:, 0] < NEAR_COPY) & (left.mean(axis=1) < 4 * NEAR_COPY)
        return found

    def twins(self, column: int) -> tuple[Array, Array]:
        """A column and then its near-copies, with the squared correlations of their trends."""
        trend, squares = self._own[column][0], np.zeros(len(self._own))
        for tier in self._tiers:
            squares[tier.columns] = (tier.features[:, 0] @ trend) ** 2
        squares[column] = np.inf
        order = np.argsort(-squares, kind="stable")[:_MOST_TWINS]
        columns = order[squares[order] > 1 - NEAR_COPY]
        trends = np.array([self._own[j][0] for j in columns], dtype=float)
        return columns, np.minimum((trends @ trends.T) ** 2, 1)

    def test(self, residuals: Array, *, robust: bool = True) -> tuple[Array, Array]:
        """Each column's log p-values for its trend and for all its features.

        The residuals have variance 1, and are orthogonal to each other and to what was chosen.
        """
        logs, single = np.zeros((2, len(self._own))), residuals.astype(np.float32)
        n_outputs = residuals.shape[1]
        for tier in self._tiers:
            count, width, n = tier.features.shape
            flat = tier.features.reshape(-1, n)
            scores = (flat @ single).reshape(count, width, -1).astype(float)
            # Never below 1: a few rows' own squares are too unsure a guide to their variance.
            factors = inflations(flat, single, self._sampling) if robust else np.ones(len(flat))
            factors = factors.reshape(count, width)
            whole = factors.mean(axis=1) if self._sampling.is_simple else factors.max(axis=1)
            left = tier.grams[:, 0, 0]
            trend = (scores[:, 0] ** 2).sum(axis=1) / np.where(left > _NOTHING_LEFT, left, np.inf)
            values, vectors = np.linalg.eigh(tier.grams)
            usable = values > _NOTHING_LEFT
            squares = ((vectors.swapaxes(1, 2) @ scores) ** 2).sum(axis=2)
            statistic = (squares / np.where(usable, values, np.inf)).sum(axis=1)
            logs[0, tier.columns] = log_pvalues(trend / factors[:, 0].clip(min=1), n_outputs)
            degrees = usable.sum(axis=1) * n_outputs
            logs[1, tier.columns] = log_pvalues(statistic / whole.clip(min=1), degrees)
        return logs[0], logs[1]
