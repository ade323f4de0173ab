"""Runs that were chosen by looking at earlier ones, which must never pass for a sample.

Users stack such rows under their own and hand back a bare array, so the rows themselves carry a
mark: a fixed pattern in 16 of the last 22 bits of each continuous value. It moves a value by under
1e-9 of its size, and outlasts text with 15 digits.
"""

import numpy as np
from scipy.special import pdtrc

from ..data import Table
from ..utils import Array, refuse

# The last six bits lie halfway, so that rounding does not carry into the pattern.
_PATTERN, _PATTERN_BITS, _SPARE_BITS = 0x9D2B, 16, 6
# Chosen runs are few and come last, so only so many last rows and first columns are read.
_ROWS, _COLUMNS, _BLOCK = 4096, 64, 512
# Other values show the pattern this often.
_LEVEL = 1e-8


def with_mark(values: Array) -> Array:
    bits = np.array(values, dtype=np.float64).view(np.int64)
    width = _PATTERN_BITS + _SPARE_BITS
    ending = (2 * _PATTERN + 1) << (_SPARE_BITS - 1)
    return np.where(values == 0, 0, (bits >> width << width | ending).view(np.float64))


def has_chosen_runs(table: Table) -> bool:
    if table.is_sparse:
        return False
    part, first = table.part(range(min(table.n_columns, _COLUMNS))), max(table.n_rows - _ROWS, 0)
    found: set[float] = set()
    for start in range(first, table.n_rows, _BLOCK):
        values = part.to_matrix(slice(start, start + _BLOCK))
        endings = values.view(np.int64) >> _SPARE_BITS & (2**_PATTERN_BITS - 1)
        found.update(values[endings == _PATTERN])
    by_chance = (table.n_rows - first) * part.n_columns / 2**_PATTERN_BITS
    return bool(found) and bool(pdtrc(len(found) - 1, by_chance) < _LEVEL)


def refuse_chosen_runs(table: Table) -> None:
    """For whatever takes the rows as a sample of the inputs."""
    if has_chosen_runs(table):
        refuse(
            "chosen_runs",
            "Some of these runs were chosen where they would tell most, so they are no sample of "
            "the inputs. Only a surrogate that explains them can use them, under the inputs' whole "
            "law: give that as distributions to Sobol, ShapleyEffects, SurrogateAssisted, "
            "ReliabilitySensitivity, or analyze with its default measures. For anything else, "
            "p-values too, keep only the first runs.",
        )
