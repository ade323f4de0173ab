"""A design together with its outputs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core import Array, default_names
from ._design import Design
from ._inputs import Inputs


@dataclass
class Runs:
    """A design, and one row of `values` for each of its rows. NaN marks a missing run."""

    inputs: Inputs
    design: Design
    values: Array
    names: Array
    #: From the user's own gradient, as (row, output, input).
    gradients: Array | None = None
    #: The outputs of a second run of every row, for a noisy model.
    repeats: Array | None = None

    @property
    def rows(self) -> Any:
        return self.inputs.present(self.design.rows())

    @property
    def outputs(self) -> Array:
        return self.values[:, 0] if self.values.shape[1] == 1 else self.values

    @property
    def by_block(self) -> Array:
        """The outputs, with shape (n_base, block_size, n_outputs)."""
        return self.values.reshape(self.design.n_base, self.design.block_size, -1)


def empty_runs(inputs: Inputs, design: Design, n_outputs: int = 1) -> Runs:
    return Runs(
        inputs, design, np.full((design.n_rows, n_outputs), np.nan), default_names(n_outputs, "y")
    )
