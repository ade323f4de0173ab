"""X and y, read and checked once."""

from dataclasses import dataclass
from typing import Any

from ..utils import Array
from ._outputs import Outputs, check_pairing, read_outputs
from ._table import Table, read_table


@dataclass(frozen=True)
class Sample:
    """The rows that a measure is fitted to."""

    table: Table
    outputs: Outputs

    @property
    def n_rows(self) -> int:
        return self.table.n_rows

    def take_rows(self, rows: Array) -> "Sample":
        return Sample(self.table.take_rows(rows), self.outputs.take_rows(rows))


def read_sample(
    X: Any, y: Any, categorical_features: Any = "from_dtype", target_type: str = "auto"
) -> Sample:
    """Read X and y, and refuse them unless their rows belong together."""
    table, outputs = read_table(X, categorical_features), read_outputs(y, target_type)
    check_pairing(X, y, table, outputs)
    return Sample(table, outputs)
