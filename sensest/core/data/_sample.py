"""X, y, the weights and the groups, read and checked once."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..utils import Array
from ._columns import Column, Source, array_column
from ._containers import is_missing, row_index, series_values
from ._outputs import (
    Outputs,
    bad_values,
    check_indexes,
    check_pairing,
    flatten_rounding,
    read_outputs,
    rounding_limit,
)
from ._sampling import Sampling
from ._table import Table, read_table

# So many rows of a fair binary column agree once in 128, and then it is read in full.
_PROBES = 8


@dataclass(frozen=True)
class Layout:
    """A rule by which runs were laid out.

    Attributes
    ----------
    code : {"grid", "design"}
        The runs lie on a grid, or else they form a star around one point or follow a curve.
    description : str
        A sentence without its full stop.
    columns : tuple of str
    is_sweep : bool
        Whether numeric inputs were stepped through a grid, with one run at each point, so that
        even a tiny effect shows in the ranks of an output.
    """

    code: str
    description: str
    columns: tuple[str, ...]
    is_sweep: bool = False


@dataclass(frozen=True)
class Sample:
    """The rows that a measure is fitted to. Those of weight 0 are not among them."""

    table: Table
    outputs: Outputs
    sampling: Sampling = field(default_factory=Sampling)
    #: Set by `examine`, if the rows are no random sample.
    layout: Layout | None = None
    #: Whether the user has said so, by giving each row a group of its own.
    is_independent: bool = False

    @property
    def n_rows(self) -> int:
        return self.table.n_rows

    def take_rows(self, rows: Array) -> "Sample":
        parts = self.table.take_rows(rows), self.outputs.take_rows(rows), self.sampling.take(rows)
        return Sample(*parts)


def _read_column(X: Any, n_rows: int, values: Any, name: str, *, labels: bool) -> Array:
    if isinstance(values, Mapping):
        raise TypeError(f"{name} must be a sequence with one value for each row of X, not a dict.")
    if (
        labels
        and isinstance(values, list)
        and not any(isinstance(v, list | np.ndarray) for v in values)
    ):
        # As they are: NumPy would unpack tuples, and round integers beyond 64 bits.
        values = np.fromiter(values, dtype=object, count=len(values))
    source = Source(values, name)
    if source.shape not in ((n_rows,), (n_rows, 1)):
        raise ValueError(
            f"{name} must have one value for each of the {n_rows} rows of X; got shape "
            f"{source.shape}."
        )
    check_indexes(X, values, name)
    raw = source.raw(0)
    column = raw if isinstance(raw, np.ndarray) else series_values(raw)
    if labels and column.dtype.kind in "Mm":  # a day is a fine label, though no factor
        column = np.where(np.isnat(column), np.nan, np.unique(column, return_inverse=True)[1])
    elif labels and column.dtype.kind == "O":
        numbers: dict[Any, int] = {}
        column = np.array(
            [np.nan if is_missing(v) else numbers.setdefault(v, len(numbers)) for v in column]
        )
    return np.asarray(array_column(column, name, labels).values, dtype=np.float64)


def read_metadata(
    X: Any, n_rows: int, sample_weight: Any, groups: Any
) -> tuple[Array | None, Sampling]:
    """The rows that count, or None for all of them, and how those were sampled."""
    weights = labels = kept = None
    if groups is not None:
        labels = _read_column(X, n_rows, groups, "groups", labels=True)
    if sample_weight is not None:
        weights = _read_column(X, n_rows, sample_weight, "sample_weight", labels=False)
        if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
            remedy = "Each weight must be a finite number from 0 up, and 0 leaves a row out."
            raise bad_values("sample_weight", "negative, NaN or inf", int(bad.sum()), bad, remedy)
        if not weights.any():
            raise ValueError("Every sample_weight is zero. Give some rows a weight above zero.")
        # Beside the largest, a weight this small has no square in floating point.
        if not (counts := weights > 1e-150 * weights.max()).all():
            kept = np.flatnonzero(counts)
    if labels is not None and (gaps := np.isnan(labels) & (weights is None or weights > 0)).any():
        remedy = "Give each of these rows its group, or a label of its own."
        raise bad_values("groups", "missing", int(gaps.sum()), gaps, remedy)
    mean_weight = 1.0 if weights is None else float(np.sum(weights / n_rows))
    if kept is not None:
        weights, labels = (None if v is None else v[kept] for v in (weights, labels))
    sampling = replace(Sampling.of(weights, labels), mean_weight=mean_weight)
    if sampling.groups is not None and len(sampling.groups) == 1:
        raise ValueError(
            "All rows are in one group, so they are one independent observation. Give the groups "
            "finer labels: cut a time series into stretches, for example."
        )
    return kept, sampling


def read_sample(
    X: Any,
    y: Any,
    categorical_features: Any = "from_dtype",
    target_type: str = "auto",
    *,
    sample_weight: Any = None,
    groups: Any = None,
    takes_sparse: bool = False,
) -> Sample:
    """Read them all, and refuse them unless their rows belong together."""
    table = read_table(X, categorical_features, takes_sparse=takes_sparse, takes_dates=True)
    outputs = read_outputs(y, target_type)
    check_pairing(X, y, table, outputs)
    labelled = y if row_index(X) is None else X
    kept, sampling = read_metadata(labelled, table.n_rows, sample_weight, groups)
    if kept is not None:
        table, outputs = table.take_rows(kept), outputs.take_rows(kept)
    is_independent = groups is not None and sampling.groups is None
    return Sample(table, outputs, sampling, is_independent=is_independent)


def without_rounding(table: Table) -> Table:
    """The table, with each column that is constant but for rounding made constant."""
    seen = table.to_matrix(np.arange(_PROBES) * table.n_rows // _PROBES)
    low, high = np.fmin.reduce(seen), np.fmax.reduce(seen)
    # Single precision has the wider limit. A column with no value among the probes stays suspect.
    with np.errstate(all="ignore"):
        cleared = high - low >= rounding_limit(np.dtype(np.float32)) * np.abs(high)
    flat = {}
    for j in np.flatnonzero(~cleared).tolist():
        column = table.column(j)
        if table.levels(j) is None and (values := flatten_rounding(column)) is not column:
            flat[j] = Column(values)
    return table.with_columns(flat)
