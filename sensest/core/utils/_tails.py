"""Tail probabilities that keep their order far beyond underflow."""

import numpy as np
from scipy.special import chdtrc

from ._types import Array


def log_pvalues(statistics: Array, degrees: Array | int) -> Array:
    """Of chi-square statistics."""
    with np.errstate(divide="ignore"):
        logs = np.log(chdtrc(np.maximum(degrees, 1), statistics))
    return np.where(np.isfinite(logs), logs, -750 - statistics)
