"""Find an effect that changes faster than the bins do, and bins that can follow it.

Inside a bin that is narrow enough, the ranks of y in neighbouring rows are unrelated. Their serial
correlation (von Neumann 1941) is the share of the variance within the bins that the input explains.
"""

import math
from typing import NamedTuple

import numpy as np

from ....core import Array, Partition, SparsePartition, Variable
from ._cutting import partition, with_parity

# In standard errors: chance passes the first in one column of 1,000, and the second in one of
# millions. The first only widens an interval.
_SUSPECTED, _CERTAIN = 3.0, 5.0
# The measures allow for a blur of the first share of the variance of the ranks, and of the second
# share of what the bins explain.
_LEAST_HIDDEN, _LEAST_GAIN = 0.02, 0.1
# On quasi-random rows, narrow bins also find the patterns that columns share. These are rougher,
# so there the same two verdicts need these serial correlations too.
_SUSPECTED_CORRELATION, _CERTAIN_CORRELATION = 0.25, 0.8
# Limits on the noise in a bin, and on memory.
_FEWEST_ROWS, _MOST_BINS = 4, 512


class Detail(NamedTuple):
    n_bins: int
    is_certain: bool


def _evidence(bins: Partition, x: Variable, ranks: Array, gain: float) -> tuple[float, float]:
    """The serial correlation, in standard errors and as it is; 0 if it is too little to matter.

    The ranks are centred, and in the order of the bins.
    """
    residuals = ranks - bins.spread(bins.sums(ranks) / bins.sizes)
    products, squares = residuals[1:] * residuals[:-1], bins.sums(residuals**2)
    if x.ties is not None:  # equal values are in no order
        products = products[x.ties[1:-1] - 1]
    # Taking out a bin's mean makes its residuals go against each other.
    hidden = products.mean() * (len(ranks) - 1) + np.sum(squares / bins.sizes)
    total, within = ranks @ ranks, squares.sum()
    if hidden <= max(_LEAST_HIDDEN * total, gain * (total - within)) or not products.any():
        return 0.0, 0.0
    # A sum over the root of its squared terms has light tails, however rare the values of y.
    errors = hidden * len(products) / len(ranks) / math.sqrt(products @ products)
    return float(errors), float(hidden / within)


def hidden_detail(bins: Partition, y: Variable) -> Detail | None:
    """The number of bins that the effect on y needs, if that is more than these."""
    x = bins.source
    if x is None or isinstance(bins, SparsePartition):
        return None
    count, most = len(bins), min(x.effective_size // _FEWEST_ROWS, _MOST_BINS)
    if count >= most:
        return None
    ranks = y.centred_ranks.take(x.order)
    errors, correlation = _evidence(bins, x, ranks, _LEAST_GAIN)
    if not x.sampling.quasi_random:
        correlation = 1.0
    if errors < _SUSPECTED or correlation < _SUSPECTED_CORRELATION:
        return None
    is_certain = errors >= _CERTAIN and correlation >= _CERTAIN_CORRELATION
    while True:
        count = with_parity(min(2 * count, most), x.size)
        if count >= most - 1 or _evidence(partition(x, count), x, ranks, 0)[0] < _SUSPECTED / 2:
            return Detail(count, is_certain)
