"""Read X once, and hand out its columns a chunk at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..utils import (
    Array,
    Workers,
    bad_option,
    first_few,
    is_integer,
    items_per_chunk,
    spans,
    working_bytes,
)
from ._columns import Column, Source, array_column
from ._sparse import SparseVariable
from ._variable import Variable

# Rows transposed at a time: few enough to stay in the cache.
_TILE_BYTES = 2**17


@dataclass(frozen=True)
class Table:
    """A view of X. Numeric data stays where it is; only categorical columns are recoded.

    `data` is a 2-D array, a list of columns, or sparse columns. `recoded` replaces some of its
    columns, by number. `orders` holds the columns' sort orders, once `presorted` has been called.
    """

    data: Any
    n_rows: int
    n_columns: int
    names: Array | None = None
    recoded: Mapping[int, Column] = field(default_factory=dict)
    orders: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_rows, self.n_columns

    @property
    def labels(self) -> Array:
        """The column names, or x0, x1, ... where X has none."""
        return default_names(self.n_columns) if self.names is None else self.names

    @property
    def categorical(self) -> Array:
        return np.array([self.levels(j) is not None for j in range(self.n_columns)])

    def levels(self, column: int) -> Array | None:
        """The categories that a column's codes stand for; None for a numeric column."""
        return self.recoded[column].levels if column in self.recoded else None

    def column(self, column: int) -> Array:
        if column in self.recoded:
            return self.recoded[column].values
        if self.is_sparse:
            return self._sparse_column(column).values
        return self.data[column] if isinstance(self.data, list) else self.data[:, column]

    @property
    def is_sparse(self) -> bool:
        return sparse.issparse(self.data)

    def _sparse_column(self, column: int) -> SparseVariable:
        span = slice(self.data.indptr[column], self.data.indptr[column + 1])
        return SparseVariable.of(self.data.indices[span], self.data.data[span], self.n_rows)

    def decode(self, column: int, values: Array) -> Array:
        """Numbers or codes of a column as the user knows them. A gap is NaN, NaT or None."""
        own, gaps = self.recoded.get(column, Column(values)), np.isnan(values)
        if own.levels is not None:
            labels = np.fromiter([*own.levels.tolist(), None], dtype=object)
            return labels[np.where(gaps, -1, values).astype(np.intp)]
        if own.time_type is None:
            return values
        return np.where(gaps, -(2.0**63), values.round()).astype(np.int64).view(own.time_type)

    def with_column(self, values: Array) -> "Table":
        """With one more column of numbers, and no names."""
        data = [*map(self.column, range(self.n_columns)), values]
        return Table(data, self.n_rows, len(data), None, self.recoded)

    def with_columns(self, columns: Mapping[int, Column]) -> "Table":
        """With some columns replaced, by number."""
        return replace(self, recoded={**self.recoded, **columns}, orders=None) if columns else self

    def extremes(self) -> Array:
        """The least and the greatest value of each column of a dense table, as two rows."""
        ends = np.empty((2, self.n_columns))
        is_array = isinstance(self.data, np.ndarray)
        if is_array:
            ends[:] = np.fmin.reduce(self.data), np.fmax.reduce(self.data)
        for j in self.recoded if is_array else range(self.n_columns):
            ends[:, j] = np.fmin.reduce(self.column(j)), np.fmax.reduce(self.column(j))
        return ends

    def part(self, columns: Sequence[int]) -> "Table":
        """Some columns, as a table that carries no others when it is sent to a worker."""
        first, last = columns[0], columns[-1]
        consecutive = list(columns) == list(range(first, last + 1))
        choice = slice(first, last + 1) if consecutive else list(columns)
        if self.is_sparse:
            data = self.data[:, choice]
        elif consecutive and not isinstance(self.data, list):
            data = np.asarray(self.data)[:, choice]
        else:
            data = [np.asarray(self.column(j)) for j in columns]
        return Table(
            data,
            self.n_rows,
            len(columns),
            None if self.names is None else self.names[choice],
            {new: self.recoded[old] for new, old in enumerate(columns) if old in self.recoded},
            None if self.orders is None else self.orders[choice],
        )

    def variables(self) -> list[Variable]:
        """Every column as a contiguous variable. This copies, so call it on a `part`."""
        chunk = _transpose(self.data) if isinstance(self.data, np.ndarray) else self.data
        variables: list[Variable] = []
        for j in range(self.n_columns):
            if self.is_sparse and j not in self.recoded:
                variables.append(self._sparse_column(j))
                continue
            values = self.recoded[j].values if j in self.recoded else chunk[j]
            dtype = np.float32 if values.dtype == np.float32 else np.float64
            variables.append(
                Variable(
                    np.ascontiguousarray(values, dtype=dtype),
                    categorical=self.levels(j) is not None,
                    order=None if self.orders is None else self.orders[j].astype(np.intp),
                )
            )
        return variables

    def to_matrix(self, rows: slice | Array = slice(None)) -> Array:
        """A float64 copy of some rows, with categories as codes."""
        if self.is_sparse and not self.recoded:
            return self.data[rows].toarray().astype(np.float64)
        if isinstance(self.data, list) or self.recoded:
            columns = [self.column(j)[rows] for j in range(self.n_columns)]
            return np.array(columns, dtype=np.float64).T
        return np.array(self.data[rows], dtype=np.float64)

    def take_rows(self, rows: Array) -> "Table":
        """A table of these rows. This copies them."""
        data = [c[rows] for c in self.data] if isinstance(self.data, list) else self.data[rows]
        recoded = {j: replace(c, values=c.values[rows]) for j, c in self.recoded.items()}
        return Table(data, len(rows), self.n_columns, self.names, recoded)

    def presorted(self, n_jobs: int | None = None) -> "Table":
        """Sort each column once for all later fits, if the orders fit in `working_memory`."""
        if (
            self.is_sparse
            or self.orders is not None
            or 4 * self.n_rows * self.n_columns > working_bytes()
        ):
            return self
        chunks = spans(self.n_columns, items_per_chunk(8 * self.n_rows))
        done = Workers(n_jobs).map(_orders, chunks, lambda b: (self.part(range(b.start, b.stop)),))
        orders = np.empty((self.n_columns, self.n_rows), dtype=np.int32)
        for chunk, chunk_orders in zip(chunks, done, strict=True):
            orders[chunk] = chunk_orders
        return replace(self, orders=orders)

    def suspect_columns(self) -> list[int]:
        """Every column that holds NaN or inf, and any whose sum merely overflows."""
        with np.errstate(all="ignore"):
            if isinstance(self.data, list):
                sums = np.array([self.column(j).sum() for j in range(self.n_columns)])
            else:
                sums = np.array(self.data.sum(axis=0), dtype=float)
                for j, column in self.recoded.items():
                    sums[j] = column.values.sum()
        return np.flatnonzero(~np.isfinite(sums)).tolist()

    def incomplete_rows(self) -> Array:
        """A mask of the rows that lack a value."""
        has_gap = np.zeros(self.n_rows, dtype=bool)
        for j in self.suspect_columns():
            has_gap |= np.isnan(self.column(j))
        return has_gap


def default_names(n_columns: int, prefix: str = "x") -> Array:
    return np.array([f"{prefix}{j}" for j in range(n_columns)], dtype=object)


def _orders(table: Table) -> Array:
    return np.array([variable.order for variable in table.variables()], dtype=np.int32)


def _transpose(chunk: Array) -> Array:
    """Columns as contiguous rows. One strided pass a column would miss the cache on every row."""
    if chunk.strides[0] == chunk.itemsize:
        return chunk.T
    transposed = np.empty(chunk.shape[::-1], dtype=chunk.dtype)
    for rows in spans(len(chunk), max(64, _TILE_BYTES // chunk[0].nbytes)):
        transposed[:, rows] = chunk[rows].copy().T
    return transposed


def column_numbers(columns: Any, names: Array | None, n_columns: int, option: str) -> list[int]:
    """Resolve names, numbers or a mask to column numbers."""
    if isinstance(columns, str) or not np.iterable(columns):
        raise bad_option(option, columns, "a list of column names or numbers, or a mask")
    items = list(columns)
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        if len(items) != n_columns:
            raise bad_option(
                option, columns, f"a mask with one entry for each of {n_columns} columns"
            )
        return np.flatnonzero(items).tolist()
    labels = default_names(n_columns) if names is None else names
    known = {name: j for j, name in enumerate(labels)}
    numbers = []
    for item in items:
        if is_integer(item) and -n_columns <= item < n_columns:
            numbers.append(int(item) % n_columns)
        elif isinstance(item, str) and item in known:
            numbers.append(known[item])
        else:
            raise ValueError(
                f"{option} names {item!r}, which is not a column. Use a number below "
                f"{n_columns}, or one of {first_few(labels, 10)}."
            )
    return numbers


def check_same_names(given: Array | None, expected: Array | None) -> None:
    """Refuse other column names than those of an estimator's fit, in scikit-learn's words."""
    if expected is not None and given is not None and list(given) != list(expected):
        raise ValueError(
            "The feature names should match those that were passed during fit. Give the "
            f"columns {first_few(expected)}, in that order."
        )


def check_same_columns(table: Table, names: Array | None, n_columns: int, owner: str) -> None:
    """Refuse other names, or another number of columns, than those of an estimator's fit."""
    check_same_names(table.names, names)
    if table.n_columns != n_columns:
        raise ValueError(
            f"X has {table.n_columns} features, but {owner} is expecting {n_columns} features as "
            "input."
        )


def _sparse_table(X: Any) -> Table:
    _check_shape(X.shape)
    if X.dtype.kind == "c":
        raise ValueError(
            "Complex data not supported: X is complex. Pass its parts as real columns."
        )
    columns = sparse.csc_array(X, dtype=X.dtype if X.dtype.kind == "f" else np.float64, copy=True)
    columns.sum_duplicates()
    columns.eliminate_zeros()
    return Table(columns, *X.shape)


def read_table(
    X: Any,
    categorical_features: Any = "from_dtype",
    *,
    takes_sparse: bool = False,
    takes_dates: bool = False,
) -> Table:
    """View X as a table. Text, boolean and categorical columns are always categorical."""
    if sparse.issparse(X) and takes_sparse:
        X = _sparse_table(X)
    source = X if isinstance(X, Table) else Source(X, "X")
    _check_shape(source.shape)
    (n_rows, n_columns), names = source.shape, source.names
    declared: set[int] = set()
    if not (categorical_features is None or _is_word(categorical_features, "from_dtype")):
        declared.update(
            column_numbers(categorical_features, names, n_columns, "categorical_features")
        )
    if isinstance(source, Table):
        added = {
            j: array_column(source.column(j), "X", True)
            for j in declared
            if source.levels(j) is None
        }
        for j in declared - set(added):
            added[j] = replace(source.recoded[j], is_text=False)
        return replace(source, recoded={**source.recoded, **added})

    def read(j: int) -> Column:
        if takes_dates and (times := source.times(j)) is not None:
            return _dates_as_levels(times) if j in declared else times
        return source.column(
            j, f"Column {j if names is None else names[j]!r} of X", True if j in declared else None
        )

    if source.numbers is not None:
        return Table(source.numbers, n_rows, n_columns, names, {j: read(j) for j in declared})
    columns = [read(j) for j in range(n_columns)]
    recoded = {
        j: c for j, c in enumerate(columns) if c.levels is not None or c.time_type is not None
    }
    return Table([column.values for column in columns], n_rows, n_columns, names, recoded)


def _dates_as_levels(times: Column) -> Column:
    coded = array_column(times.values, "X", True)
    return replace(coded, levels=np.asarray(coded.levels).astype(np.int64).astype(times.time_type))


def count_table_rows(X: Any) -> int:
    """Refuses what is no table, and reads no column."""
    _check_shape(shape := X.shape if isinstance(X, Table) else Source(X, "X").shape)
    return shape[0]


def read_any_table(X: Any) -> Table:
    """View X as a table whatever its dtypes: for comparing rows, not for telling their meaning."""
    count_table_rows(X)
    if isinstance(X, Table) or (source := Source(X, "X")).numbers is not None:
        return read_table(X)
    columns = [source.any_column(j) for j in range(source.shape[1])]
    recoded = {
        j: c for j, c in enumerate(columns) if c.levels is not None or c.time_type is not None
    }
    values = [column.values for column in columns]
    return Table(values, source.shape[0], len(values), source.names, recoded)


def _is_word(value: Any, word: str) -> bool:
    return isinstance(value, str) and value == word


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        raise ValueError(
            f"X must be 2-D, with one row a run and one column an input; got shape {shape}. "
            "Reshape your data with X.reshape(-1, 1) if it is a single input."
        )
    for size, unit in zip(shape, ("sample(s)", "feature(s)"), strict=True):
        if size == 0:
            raise ValueError(
                f"X has 0 {unit} (shape={shape}) while a minimum of 1 is required. "
                "Check how it was loaded and filtered."
            )
