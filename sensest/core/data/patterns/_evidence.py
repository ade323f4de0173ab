"""How far a count is beyond chance."""

import numpy as np
from scipy.special import rel_entr

from ...utils import FALSE_ALARMS, Array

#: Chance gives this much evidence with a probability below `FALSE_ALARMS` (Chernoff's bound).
CONVINCING = -np.log(FALSE_ALARMS)


def evidence(share: Array | float, chance: Array | float, trials: int) -> Array:
    """The log-likelihood ratio of a share of successes that is above chance; else 0."""
    divergence = rel_entr(share, chance) + rel_entr(1 - share, 1 - chance)
    return np.where(share > chance, trials * divergence, 0.0)


def exactly_one(shares: Array) -> float:
    """The chance that just one of some independent events occurs."""
    others = np.where(np.eye(len(shares), dtype=bool), 1, 1 - shares)
    return float(shares @ others.prod(axis=1))
