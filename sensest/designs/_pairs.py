"""Keep the two samples A and B independent in each column.

Some pairs of a Sobol' sequence's dimensions are strongly correlated over its first points. If
such a pair supplies one input's A and B, that input's total index can be four times too small.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..core import Array, spans

#: The largest correlation allowed over so many leading points. The choice of dimensions must
#: not depend on `n_base`, or a larger design would not start with the smaller one.
#: Chosen by simulation: study `constants`. Tighter limits do better there.
ALLOWED = {32: 0.45, 64: 0.25, 128: 0.25, 256: 0.1, 1024: 0.05}


def pairing_order(points: Array, k: int) -> Array:
    """An order of the dimensions in which the j-th and the (k + j)-th are hardly correlated."""
    order = np.arange(points.shape[1])
    for span in spans(k, 256):
        A, B = points[:, span] - 0.5, points[:, k:][:, span] - 0.5
        excess = np.max([np.abs(12 * A[:n].T @ B[:n] / n) / most for n, most in ALLOWED.items()], 0)
        # The sequence's own order is kept wherever it is good enough.
        cost = np.where(excess > 1, excess, 0) - 1e-3 * np.eye(len(excess))
        order[k:][span] = k + span.start + linear_sum_assignment(cost)[1]
    return order
