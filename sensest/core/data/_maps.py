"""Outputs that form an array of two or more axes, such as a map.

Inside the package each cell is one output, named by its place, as in "y[2, 0]". The names go
wherever the outputs go, a journal included, and give the shape back at the end.
"""

import re
from collections.abc import Sequence

import numpy as np

from ..utils import Array


def cell_name(place: Sequence[int]) -> str:
    return f"y[{', '.join(map(str, place))}]"


def cell_names(shape: tuple[int, ...]) -> Array:
    return np.array(list(map(cell_name, np.ndindex(shape))), dtype=object)


def shape_of_outputs(names: Array) -> tuple[int, ...]:
    """The shape that `cell_names` gave these names for, or else their number."""
    last = re.fullmatch(r"y\[(\d+(?:, \d+)+)\]", str(names[-1]))
    if last is not None:
        shape = tuple(int(place) + 1 for place in last[1].split(","))
        if np.prod(shape) == len(names) and np.array_equal(names, cell_names(shape)):
            return shape
    return (len(names),)


def without_holes(cells: Array) -> Array:
    """A cell with no value in any run, as the land in a map of the sea, becomes a constant."""
    if cells.dtype.kind != "f":
        return cells
    is_hole = np.isnan(cells).all(axis=0)
    return np.where(is_hole, 0.0, cells) if is_hole.any() and not is_hole.all() else cells
