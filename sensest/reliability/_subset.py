"""Subset simulation: the chance of a rare event in standard normal space, with a sample of it.

Each level keeps the tenth of its points that are nearest to the event, and grows Markov chains from
them that stay at least as near (Au and Beck 2001). The steps are those of conditional sampling,
which work in any dimension (Papaioannou et al. 2015).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core import Array

_CHAIN = 10
#: So many levels reach this probability, beyond which an event counts as never happening.
_LEVELS, LEAST_PROBABILITY = 15, 1e-15
# Chains mix best if this share of their steps is accepted.
_ACCEPTED = 0.44


class Subset(NamedTuple):
    """`points` are a sample of the event, or where it never happens the nearest that were found."""

    probability: float
    points: Array


def subset_simulation(
    margins_of: Callable[[Array], Array], n_dimensions: int, n_points: int, rng: np.random.Generator
) -> Subset:
    """For the event that the margin is below 0. Each level has `n_points`."""
    n_chains, share, step = n_points // _CHAIN, 1.0, 0.6
    points = rng.standard_normal((n_chains * _CHAIN, n_dimensions))
    margins = margins_of(points)
    for _ in range(_LEVELS):
        threshold = np.partition(margins, n_chains - 1)[n_chains - 1]
        # Discrete inputs tie many points, and a level must leave some of them behind.
        is_kept = margins <= threshold if threshold < margins.max() else margins < threshold
        if threshold < 0 or not is_kept.any():
            break
        share, threshold = share * is_kept.mean(), margins[is_kept].max()
        seeds = np.resize(rng.permutation(np.flatnonzero(is_kept)), n_chains)
        chains, values = [points[seeds]], [margins[seeds]]
        for _ in range(_CHAIN - 1):
            moved = np.sqrt(1 - step**2) * chains[-1] + step * rng.standard_normal(chains[0].shape)
            found = margins_of(moved)
            stays = found <= threshold
            chains.append(np.where(stays[:, None], moved, chains[-1]))
            values.append(np.where(stays, found, values[-1]))
            step = min(step * np.exp(stays.mean() - _ACCEPTED), 1.0)
        points, margins = np.vstack(chains), np.concatenate(values)
    happens = margins < 0
    return Subset(float(share * happens.mean()), points[happens] if happens.any() else points)
