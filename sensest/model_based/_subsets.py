"""Between the terms of a decomposition and the totals of sets. A set is an index's bits."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from ..core import Array

# No more terms than this are above 0 at once, which holds their Gram matrix to 34 MB. Only noise
# needs as many, in 12 factors or more.
_MOST_ACTIVE = 2048


def subset_sums(values: Array, sign: int = 1) -> Array:
    """For each set on the first axis, the sum over its subsets. `sign=-1` undoes it (Möbius)."""
    sums = np.array(values, dtype=np.float64, order="C")
    for bit in range(len(sums).bit_length() - 1):
        halves = sums.reshape(-1, 2, 2**bit, *sums.shape[1:])
        halves[:, 1] += sign * halves[:, 0]
    return sums


def totals_from_terms(terms: Array) -> Array:
    """Each set's total: the terms that touch it, which are all but those of its complement."""
    closed = subset_sums(terms)
    return closed[-1] - closed[::-1]


def moebius_terms(totals: Array) -> Array:
    """The terms that give exactly these totals."""
    return subset_sums(totals[-1] - totals[::-1], sign=-1)


def nonnegative_terms(totals: Array, weights: Array) -> Array:
    """The terms from 0 up whose totals are nearest to these, by weighted least squares.

    Few terms are above 0, so the problem is solved on a working set, which takes in the terms
    with the steepest gradient. Gradients and the Gram matrix both come from subset sums.
    """
    squares = weights**2
    apart = subset_sums(squares)[::-1]  # the weight of the sets that a term does not touch
    terms, active = np.zeros(len(totals)), np.zeros(0, dtype=int)
    target = totals_from_terms(squares * totals)
    best = np.inf
    while True:
        residuals = totals - totals_from_terms(terms)
        if (loss := squares @ residuals**2) > best * (1 - 1e-6):
            return terms
        best, descent = loss, totals_from_terms(squares * residuals)
        descent[active] = 0
        # Terms of nearly all factors look much alike, and would crowd out every other.
        descent[1:] /= np.sqrt(np.maximum(apart[1:], 1e-12 * apart[0]))
        steepest = np.argsort(-descent, kind="stable")[: max(128, len(active) // 2)]
        steepest = steepest[descent[steepest] > 0][: _MOST_ACTIVE - len(active)]
        if not len(steepest):
            return terms
        active = np.r_[active, steepest]
        gram = apart[0] - apart[active] - apart[active, None] + apart[active | active[:, None]]
        root = cholesky(gram + 1e-13 * apart[0] * np.eye(len(active)))
        right = solve_triangular(root, target[active], trans="T")
        terms[active] = nnls(root, right, maxiter=50 * len(active))[0]
        active = active[terms[active] > 0]
