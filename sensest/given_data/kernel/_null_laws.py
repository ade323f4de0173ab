"""Three quick ways to the law of a kernel statistic under independence."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ...core import Array, Variable, items_per_chunk, spans
from ._kernels import Kernel

# The eigenvalues of a larger matrix take as long as the shuffles that they would spare.
_MOST_PRODUCTS = 1024
# For two rare events, the first limit asks for 50 expected coincidences, as with simple samples.
# The second asks for about 10 independent values of two normal variables.
_SKEWED, _LOPSIDED = 0.02, 0.25
# The law rests on one vector a unit, so n units cannot give much less than exp(-n / 4). Shuffles
# have more power: with fewer units than each of these, they decide the p-values below its level.
_SHUFFLED_BELOW = {25: 0.1, 100: 0.01}
# A shuffle of rare rows costs their square. With more of them, the limiting law holds as a rule.
_MOST_RARE = 128


class NullTail(NamedTuple):
    """Rising values of a statistic, and the logarithm of the chance of exceeding each."""

    values: Array
    log_tails: Array

    def pvalue(self, statistic: float) -> float:
        log_tail = np.interp(statistic, self.values, self.log_tails, left=0)
        return max(float(np.exp(log_tail)), np.finfo(float).tiny)

    def critical_value(self, alpha: float) -> float:
        return float(np.interp(-np.log(alpha), -self.log_tails, self.values))


def saddlepoint_tail(weights: Array, variance: float) -> NullTail:
    """The law of a sum of chi-squares with these weights, centred and scaled to this variance.

    The U-statistic tends to such a sum. This is the formula of Lugannani and Rice (1980), whose
    relative error stays small far out.
    """
    weights = weights / weights.max()
    weights = weights[weights > 1e-4]
    scale = np.sqrt(2 * weights @ weights)
    rising = np.concatenate([np.linspace(0.05, 0.9, 35), 1 - np.geomspace(0.09, 1e-4, 20)])
    points = np.concatenate([-np.geomspace(100, 0.05, 16), rising]) / 2
    slack = 1 - 2 * points[:, None] * weights
    values = (weights / slack).sum(axis=1)
    root = np.sign(points) * np.sqrt(2 * points * values + np.log(slack).sum(axis=1))
    curvature = points * np.sqrt(2 * ((weights / slack) ** 2).sum(axis=1))
    log_tails = log_ndtr(-root - np.log(curvature / root) / root)
    return NullTail((values - weights.sum()) / scale * np.sqrt(variance), log_tails)


def sandwich_tail(x: Kernel, y: Kernel) -> NullTail | None:
    """The law of the V-statistic less its bias for weighted or grouped rows, if it is known.

    Each independent unit, a row or a group, adds one vector to the covariance of the two kernels'
    features. Under independence these have mean 0, however the weights arose, and the U-statistic
    sums their products. So its law follows from their own second moments.
    """
    n = x.size / x.sampling.inflation
    if (x.kurtosis - 1) * (y.kurtosis - 1) > _SKEWED * n or x.kurtosis * y.kurtosis > _LOPSIDED * n:
        return None
    if not x.variances[1] * y.variances[1] > 0 or x.axes is None or y.axes is None:
        return None
    width = len(x.axes[1]) * len(y.axes[1])
    if width > _MOST_PRODUCTS:
        return None
    moments, own = np.zeros((width, width)), 0.0
    for vectors in _contributions(x, y, width):
        moments += vectors @ vectors.T
        own += np.sum(np.sum(vectors**2, axis=0) ** 2)
    variance = 2 * (np.sum(moments**2) - own)
    if not variance > 1e-9 * own:
        return None
    return saddlepoint_tail(np.linalg.eigvalsh(moments), variance)


def _features(kernel: Kernel, rows: Array) -> Array:
    points = kernel.coordinates(rows)
    assert points is not None
    assert kernel.axes is not None
    centre, axes = kernel.axes
    return axes @ (points - centre[:, None])


def _contributions(x: Kernel, y: Kernel, width: int) -> Iterator[Array]:
    """The units' vectors as columns, some at a time."""
    groups, carried = x.sampling.groups, np.zeros(width)
    order = np.arange(x.size) if groups is None else groups.order
    for chunk in spans(x.size, items_per_chunk(32 * (width + 128))):
        rows = order[chunk]
        shares = (1 if x.weights is None else x.weights[rows]) / x.size
        products = (_features(x, rows)[:, None] * (shares * _features(y, rows))).reshape(width, -1)
        if groups is None:
            yield products
            continue
        codes = groups.codes[rows]
        sums = np.add.reduceat(products, np.flatnonzero(np.diff(codes, prepend=-1)), axis=1)
        sums[:, 0] += carried
        unfinished = groups.positions[rows[-1]] + 1 < groups.sizes[codes[-1]]
        carried = sums[:, -1] if unfinished else np.zeros(width)
        yield sums[:, :-1] if unfinished else sums


def is_reliable(pvalue: float, x: Kernel) -> bool:
    """Whether a p-value from `sandwich_tail` can stand."""
    groups = x.sampling.groups
    masses = x.weights if groups is None else np.bincount(groups.codes, x.weights)
    units = x.size if masses is None else x.size**2 / (masses @ masses)
    return all(units >= few or pvalue > level for few, level in _SHUFFLED_BELOW.items())


class RareRows(NamedTuple):
    """The few rows of a column that lack its commonest value, and one row that has it."""

    rows: Array
    common_row: int

    @classmethod
    def of(cls, x: Variable) -> "RareRows | None":
        same = x.dominant
        if same is None or x.size - (same.stop - same.start) > _MOST_RARE:
            return None
        return cls(np.r_[x.order[: same.start], x.order[same.stop :]], int(x.order[same.start]))


def shuffled_statistics(x: Kernel, y: Kernel, rng: np.random.Generator, count: int) -> Array:
    """The V-statistics and the U-statistics of so many shuffles, if one kernel has `RareRows`.

    The other kernel is centred, so any vector may be taken from all of this one's features. Taking
    that of the common value leaves only the rare rows, and it matters only where those land.
    """
    if x.rare is None or (y.rare is not None and len(y.rare.rows) < len(x.rare.rows)):
        x, y = y, x
    (rows, common), n = x.rare, x.size
    own = np.r_[rows, common]
    entries = x.entries(own[:, None], own)
    block = entries[:-1, :-1] - entries[:-1, -1:] - entries[-1:, :-1] + entries[-1, -1]
    # One permutation holds many choices of rows.
    each = n // len(rows)
    choices = [rng.permutation(n)[: each * len(rows)] for _ in range(-(-count // each))]
    places = np.reshape(choices, (-1, len(rows)))[:count]
    traces = np.empty(count)
    for chunk in spans(count, items_per_chunk(64 * len(rows) ** 2)):
        landed = places[chunk]
        products = y.entries(landed[:, :, None], landed[:, None]).reshape(len(landed), -1)
        traces[chunk] = products @ block.ravel() - 2 * y.offsets[landed] @ block.sum(axis=1)
    changes = x.diagonal[rows] - x.diagonal[common]
    diagonals = x.diagonal[common] * y.diagonal.sum() + y.diagonal[places] @ changes
    return np.array([traces / n**2, x.unbiased(y, traces, diagonals)])
