"""What the one-at-a-time measures share: the change in the output that each factor makes."""

from functools import partial
from typing import Any

import numpy as np

from ..core import Array
from ..designs import ChainDesign, Design, Inputs, MaskDesign, one_at_a_time, read_masks
from ._analysis import Standardised


def radial_reader(inputs: Inputs) -> Any:
    """Reads blocks that change each factor in turn, always from the first row."""
    return partial(read_masks, factor_of=inputs.factor_of, complete=one_at_a_time)


def output_changes(design: Design, outputs: Standardised, span: slice = slice(None)) -> Array:
    """For each base point, column and output, the change that the column's factor makes.

    Exactly 0 for a factor that never changes an output by more than rounding.
    """
    y = outputs.values[span]
    if isinstance(design, ChainDesign):
        changes = np.take_along_axis(np.diff(y, axis=1), design.steps[span, :, None] - 1, axis=1)
    else:
        assert isinstance(design, MaskDesign)
        changes = y[:, design.masks.argmax(axis=0)] - y[:, :1]
    changes *= np.fmax.reduce(np.abs(changes)) > outputs.rounding
    return changes


def quotients(changes: Array, steps: Array, constant: Array) -> Array:
    """Changes over steps. A step of 0 tells nothing, unless the input is constant."""
    steps = np.where(steps == 0, np.where(constant, np.inf, np.nan), steps)
    return changes / steps[..., None]
