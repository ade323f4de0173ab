"""What the one-at-a-time measures share: the change in the output that each factor makes."""

import numpy as np

from ..core import Array
from ..designs import PairDesign
from ._analysis import Standardised


def output_changes(design: PairDesign, outputs: Standardised, span: slice = slice(None)) -> Array:
    """For each base point, column and output, the change that the column's factor makes.

    Exactly 0 for a factor that never changes an output by more than rounding.
    """
    changes = design.changes(outputs.values[span], span)
    changes *= np.fmax.reduce(np.abs(changes)) > outputs.rounding
    return changes


def quotients(changes: Array, steps: Array, constant: Array) -> Array:
    """Changes over steps. A step of 0 tells nothing, unless the input is constant."""
    steps = np.where(steps == 0, np.where(constant, np.inf, np.nan), steps)
    return changes / steps[..., None]
