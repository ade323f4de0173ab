"""The null law of a kernel statistic for weighted or grouped rows, without shuffles.

Each independent unit, a row or a group, adds one vector to the covariance of the two kernels'
features. Under independence these have mean 0, however the weights arose, and the U-statistic sums
their products. So its law follows from their own second moments.
"""

from collections.abc import Iterator

import numpy as np

from ...core import Array, items_per_chunk, spans
from ._kernels import Kernel, null_tail

# The eigenvalues of a larger matrix take as long as the shuffles that they would spare.
_MOST_PRODUCTS = 1024
# For two rare events, the first limit asks for 50 expected coincidences, as with simple samples.
# The second asks for about 10 independent values of two normal variables.
_SKEWED, _LOPSIDED = 0.02, 0.25
# The law rests on one vector a unit, so n units cannot give much less than exp(-n / 4). Shuffles
# have more power: with fewer units than each of these, they decide the p-values below its level.
_SHUFFLED_BELOW = {25: 0.1, 100: 0.01}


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
        carried = sums[:, -1] * unfinished
        yield sums[:, :-1] if unfinished else sums


def sampled_null(x: Kernel, y: Kernel) -> tuple[Array, Array] | None:
    """Values of the V-statistic less its bias, and their log tail probabilities, if it is known."""
    n = x.size / x.sampling.inflation
    if (
        (x.kurtosis - 1) * (y.kurtosis - 1) > _SKEWED * n
        or x.kurtosis * y.kurtosis > _LOPSIDED * n
        or not x.variances[1] * y.variances[1] > 0
        or x.axes is None
        or y.axes is None
        or (width := len(x.axes[1]) * len(y.axes[1])) > _MOST_PRODUCTS
    ):
        return None
    moments, own = np.zeros((width, width)), 0.0
    for vectors in _contributions(x, y, width):
        moments += vectors @ vectors.T
        own += np.sum(np.sum(vectors**2, axis=0) ** 2)
    if not (variance := 2 * (np.sum(moments**2) - own)) > 1e-9 * own:
        return None
    values, log_tails = null_tail(np.linalg.eigvalsh(moments))
    return values * np.sqrt(variance), log_tails


def is_reliable(pvalue: float, x: Kernel) -> bool:
    """Whether a p-value from `sampled_null` can stand."""
    groups = x.sampling.groups
    masses = x.weights if groups is None else np.bincount(groups.codes, x.weights)
    units = x.size if masses is None else x.size**2 / (masses @ masses)
    return all(units >= few or pvalue > level for few, level in _SHUFFLED_BELOW.items())
