"""Few patterns whose pairs differ in every set of factors.

A pattern is an integer whose bit j says that factor j comes from B. Two patterns give the total
variance of the set where they differ, so their XORs must cover all sets. The set of all
factors may be missing, as its total is the variance itself.
"""

from math import isqrt
from typing import Any

import numpy as np

from ..core import Array, bad_option, check_integer, first_few, is_integer

#: A limit on time and memory: the terms double with each factor, and 16 have 65,535.
MOST_FACTORS = 16

# fmt: off
# An 8-bit cover in five families. Each set is the XOR of two patterns of different families.
_FAMILIES = (
    (29, 32, 152, 223, 226), (2, 7, 96, 157, 250),
    (25, 101, 103, 124, 188, 217), (44, 46, 63, 116, 118), (0, 16, 47, 136, 167, 183),
)
# The smallest covers known, where no construction reaches them.
_FOUND = {
    1: (0, 1),
    2: (0, 1, 2),
    3: (0, 1, 2, 4),
    4: (0, 1, 2, 4, 8, 15),
    5: (0, 1, 2, 4, 8, 15, 16, 17, 18, 19),
    6: (0, 2, 3, 4, 17, 20, 28, 31, 45, 52, 55, 56, 62),
    8: sum(_FAMILIES, ()),
    10: (
        0, 1, 2, 4, 8, 15, 16, 32, 52, 60, 64, 65, 86, 128, 173, 183, 212, 247, 256, 285, 297,
        320, 341, 366, 391, 403, 419, 438, 460, 502, 512, 520, 559, 572, 596, 628, 653, 662, 738,
        742, 754, 771, 797, 809, 846, 855, 869, 881, 897, 981, 983, 1004,
    ),
}
# fmt: on
# An irreducible polynomial over GF(2) of each degree.
_MODULI = {2: 0b111, 3: 0b1011, 4: 0b10011, 5: 0b100101, 6: 0b1000011}


def _multiplication_table(bits: int) -> Array:
    """Of the field with 2^bits elements."""
    shifted = np.arange(2**bits)
    table = np.zeros((2**bits, 2**bits), dtype=int)
    for bit in range(bits):
        table ^= np.outer(np.arange(2**bits) >> bit & 1, shifted)
        shifted = (shifted << 1) ^ (shifted >> (bits - 1)) * _MODULI[bits]
    return table


def _odd_cover(bits: int) -> list[int]:
    """For 3 + 2 * bits factors: two axes and three hyperbolas in the plane over a field."""
    table, size = _multiplication_table(bits), 2**bits
    points = [(0, 0, x) for x in range(size)] + [(1, x, 0) for x in range(size)]
    points += [(2 * w, x, (table[x] == w).argmax()) for w in (1, 2, 3) for x in range(size)]
    return [int((t * size + x) * size + y) for t, x, y in points]


def _even_cover(bits: int) -> list[int]:
    """For 8 + 2 * bits factors: a line through the origin of that plane for each 8-bit pattern.

    Patterns of different families get different slopes, so their two lines span the plane. Every
    slope is used, so the lines also cover it where the 8 bits agree.
    """
    table, size = _multiplication_table(bits), 2**bits
    spare = iter(range(len(_FAMILIES), size + 1))
    patterns = []
    for number, members in enumerate(_FAMILIES):
        for place, seed in enumerate(members):
            slope = next(spare, number) if place else number
            line = ((0, x) if slope == size else (x, table[slope, x]) for x in range(size))
            patterns += [int((seed * size + x) * size + y) for x, y in line]
    return patterns


def check_factor_count(n_factors: int) -> None:
    check_integer("n_factors", n_factors, 1)
    if n_factors > MOST_FACTORS:
        raise ValueError(
            f"The full decomposition of {n_factors} factors has 2^{n_factors} - 1 terms, and is "
            f"limited to {MOST_FACTORS} factors. Join inputs with feature_groups, screen them "
            "first with Morris or DGSM, or use Sobol or ShapleyEffects."
        )


def covering_blocks(n_factors: int) -> list[int]:
    """The patterns that `SobolDecomposition` runs by default.

    Parameters
    ----------
    n_factors : int
        From 1 to 16.

    Returns
    -------
    list of int
        Bit j of a pattern says that factor j comes from the second sample.

    Examples
    --------
    >>> from sensest import covering_blocks
    >>> covering_blocks(4), len(covering_blocks(11))
    ([0, 1, 2, 4, 8, 15], 80)
    """
    check_factor_count(n_factors)
    if n_factors in _FOUND:
        return sorted(_FOUND[n_factors])
    if n_factors % 2:
        return sorted(_odd_cover((n_factors - 3) // 2))
    return sorted(_even_cover((n_factors - 8) // 2))


def greedy_blocks(n_factors: int) -> list[int]:
    """Patterns by a greedy search, which needs more of them than `covering_blocks` from 6 factors.

    It starts from A and the patterns that change one factor, and keeps adding the one that gives
    the most new sets.

    Parameters
    ----------
    n_factors : int
        From 1 to 16.

    Returns
    -------
    list of int

    Examples
    --------
    >>> from sensest import greedy_blocks
    >>> greedy_blocks(5)
    [0, 1, 2, 4, 8, 15, 16, 17, 18, 19]
    """
    check_factor_count(n_factors)
    sets = np.arange(2**n_factors)
    missing, gains = sets > 0, np.zeros(len(sets), dtype=np.int32)
    start = [0, *(1 << j for j in range(n_factors))]
    patterns = np.zeros(0, dtype=int)
    while len(patterns) < len(start) or missing[:-1].any():
        pattern = start[len(patterns)] if len(patterns) < len(start) else int(gains.argmax())
        covered = (patterns ^ pattern)[missing[patterns ^ pattern]]
        missing[covered] = False
        gains -= np.bincount((covered[:, None] ^ patterns).ravel(), minlength=len(gains))
        gains += missing[sets ^ pattern]
        patterns = np.append(patterns, pattern)
    return sorted(patterns.tolist())


def blocks_lower_bound(n_factors: int) -> int:
    """The number of patterns below which there are fewer pairs than sets.

    Parameters
    ----------
    n_factors : int

    Returns
    -------
    int

    Examples
    --------
    >>> from sensest import blocks_lower_bound
    >>> [blocks_lower_bound(k) for k in (3, 6, 11)]
    [4, 12, 65]
    """
    check_integer("n_factors", n_factors, 1)
    n_sets = 2 ** int(n_factors) - 2
    count = (1 + isqrt(1 + 8 * n_sets)) // 2
    return count + 1 if count * (count - 1) // 2 < n_sets else count


def uncovered_sets(patterns: Array, n_factors: int) -> Array:
    covered = np.zeros(2**n_factors, dtype=bool)
    for pattern in patterns:
        covered[patterns ^ pattern] = True
    return np.flatnonzero(~covered[:-1])


def read_patterns(patterns: Any, n_factors: int) -> Array:
    """What the `blocks` option stands for."""
    check_factor_count(n_factors)
    if patterns is None:
        return np.array(covering_blocks(n_factors))
    if isinstance(patterns, str) and patterns == "greedy":
        return np.array(greedy_blocks(n_factors))
    valid = np.iterable(patterns) and all(is_integer(b) and 0 <= b < 2**n_factors for b in patterns)
    if not valid or not 2 <= len(patterns) == len(set(patterns)):
        allowed = f'None, "greedy", or a list of distinct integers from 0 to {2**n_factors - 1}'
        raise bad_option("blocks", patterns, allowed)
    chosen = np.array(list(patterns), dtype=int)
    missing = uncovered_sets(chosen, n_factors)
    if len(missing):
        raise ValueError(
            f"No two of these blocks differ in exactly the pattern(s) {first_few(missing)}, so "
            "some terms cannot be told apart. Add blocks, or leave the option at None."
        )
    return chosen


def as_bits(patterns: Array, n_factors: int) -> Array:
    return (patterns[:, None] >> np.arange(n_factors) & 1).astype(bool)


def as_patterns(bits: Array) -> Array:
    return bits @ (1 << np.arange(bits.shape[1]))
