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
_ROWS, _COLUMNS = 4096, 64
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
    values = table.part(range(min(table.n_columns, _COLUMNS))).to_matrix(slice(-_ROWS, None))
    endings = values.view(np.int64) >> _SPARE_BITS & (2**_PATTERN_BITS - 1)
    count = len(np.unique(values[endings == _PATTERN]))
    return count > 0 and bool(pdtrc(count - 1, values.size / 2**_PATTERN_BITS) < _LEVEL)


def refuse_chosen_runs(table: Table) -> None:
    """For whatever takes the rows as a sample of the inputs."""
    if has_chosen_runs(table):
        refuse(
            "chosen_runs",
            "Some of these runs were chosen where they would tell most, so they are no sample of "
            "the inputs. Pass the inputs' whole law as distributions to Sobol, ShapleyEffects, "
            "SurrogateAssisted, ReliabilitySensitivity or analyze, or keep only the first runs.",
        )
