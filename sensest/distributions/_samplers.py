"""Points in the open unit cube, from which every sample of inputs is made."""

from collections.abc import Callable

import numpy as np
from scipy.stats import qmc

from ..core import Array, Seed, as_generator, check_choice

SAMPLERS = ("sobol", "halton", "lhs", "random")

#: Keeps a quantile function finite at a point that falls on the cube's face. It is the gap between
#: 1 and the float below.
MARGIN = 2.0**-53


def sampler_generator(random_state: Seed, sampler: str) -> np.random.Generator:
    """A user's `random_state` as a generator whose state alone decides the points.

    scipy's samplers ignore a generator's state and read the seed that it was made from, which one
    that was restored, jumped or given a key does not have.
    """
    if isinstance(random_state, np.random.Generator) and sampler != "random":
        return np.random.default_rng(random_state.integers(2**32, size=4))
    return as_generator(random_state)


def unit_points(
    n: int, n_dimensions: int, sampler: str, random_state: Seed
) -> Callable[[int], Array]:
    """A function that returns the next so many of `n` points, so that few are held at a time.

    A generator from a user must come through `sampler_generator`.
    """
    check_choice("sampler", sampler, SAMPLERS)
    rng = as_generator(random_state)
    draw: Callable[[int], Array]
    if sampler == "sobol":
        draw = _sobol(n_dimensions, rng)
    elif sampler == "halton":
        draw = qmc.Halton(n_dimensions, rng=rng).random
    elif sampler == "lhs":
        draw = _in_turn(qmc.LatinHypercube(n_dimensions, rng=rng).random(n))
    else:
        return lambda count: np.maximum(rng.random((count, n_dimensions)), MARGIN)
    return lambda count: np.clip(draw(count), MARGIN, 1 - MARGIN)


def sobol_points(n: int, n_dimensions: int, seed: int = 0) -> Array:
    """The points of the package's own integrals, which are the same in every fit."""
    return unit_points(n, n_dimensions, "sobol", seed)(n)


def _sobol(n_dimensions: int, rng: np.random.Generator) -> Callable[[int], Array]:
    if n_dimensions > qmc.Sobol.MAXDIM:
        raise ValueError(
            f"Sobol' points exist in up to {qmc.Sobol.MAXDIM} dimensions, and {n_dimensions} are "
            'needed. Use sampler="random" or "lhs".'
        )
    engine = qmc.Sobol(n_dimensions, rng=rng)
    half_cell = 2.0 ** -(engine.bits + 1)

    def draw(count: int) -> Array:
        # scipy warns if the first request is not a power of two, even when more are to follow.
        first = [engine.random(1)] if engine.num_generated == 0 and count else []
        return np.concatenate([*first, engine.random(count - len(first))]) + half_cell

    return draw


def _in_turn(points: Array) -> Callable[[int], Array]:
    def draw(count: int) -> Array:
        nonlocal points
        head, points = points[:count], points[count:]
        return head

    return draw
