"""Read X, y, the weights and the groups into a `Sample`.

From the top: a `Source` gives the columns of any container, each of which becomes a `Column` of
numbers or codes. Those of X make a `Table`, and those of y the `Outputs`. `read_sample` joins them.
"""

import re
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from functools import reduce
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from ..utils import (
    Array,
    Workers,
    bad_option,
    first_few,
    is_integer,
    items_per_chunk,
    refuse,
    spans,
    working_bytes,
)
from ._variable import Sampling, SparseVariable, Variable

_NUMBER = (Real, Decimal, np.bool_)
_DATE = (date, time, timedelta, np.datetime64, np.timedelta64)
_AS_CLASSES = {"auto": None, "categorical": True, "numeric": False}
TARGET_TYPES = tuple(_AS_CLASSES)
# An operation errs by up to half an epsilon either way, so four in a row spread a constant over
# 4 epsilons at most. A step of 1 on 1e15 is 4.5 of them, and survives.
_ROUNDING_EPSILONS = 4


# Containers


def as_column_or_table(data: Any) -> Any:
    """Wrap what is no series or frame, yet holds categories and nulls that NumPy would lose."""
    pa, pd = sys.modules.get("pyarrow"), sys.modules.get("pandas")
    if pa is not None:
        if isinstance(data, pa.Array):
            return pa.chunked_array([data])
        if isinstance(data, pa.RecordBatch):
            return pa.Table.from_batches([data])
    if pd is not None and isinstance(data, pd.api.extensions.ExtensionArray | pd.CategoricalIndex):
        return pd.Series(data, name="")
    return data


def as_frame(data: Any) -> Any:
    """A narwhals view of a data frame or series, or None for anything else."""
    if isinstance(data, np.ndarray):
        return None
    if nw.dependencies.is_pandas_dataframe(data) and data.columns.has_duplicates:
        repeated = first_few(data.columns[data.columns.duplicated()].unique())
        raise ValueError(f"Column names must be unique; {repeated} repeat. Rename the columns.")
    wrapped = nw.from_native(as_column_or_table(data), pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.LazyFrame):
        raise TypeError("A lazy frame cannot be read column by column. Call .collect() first.")
    if isinstance(wrapped, nw.Series):
        return wrapped.to_frame()
    return wrapped if isinstance(wrapped, nw.DataFrame) else None


def as_array(data: Any, what: str) -> Array:
    """Any other input as an array, with no copy of one that is an array already."""
    if sparse.issparse(data):
        raise TypeError(
            f"{what} is sparse, and dense data is required. Convert it with {what}.toarray(), or "
            "use a measure that scores one column at a time, such as Kuiper."
        )
    if isinstance(data, list | tuple) and any(map(np.ma.isMaskedArray, data)):
        data = np.ma.array(data)
    if isinstance(data, np.ma.MaskedArray):
        return np.ma.filled(data.astype(float if data.dtype.kind in "biuf" else object), np.nan)
    if isinstance(data, np.memmap):
        return data
    array = np.asarray(data)
    if array.dtype.kind in "US" and not isinstance(data, np.ndarray):
        return np.asarray(data, dtype=object)  # numpy would turn a list's numbers into text
    return array


def is_mapping(data: Any) -> bool:
    return isinstance(data, Mapping) and not sparse.issparse(data)


def align_columns(columns: Mapping[Any, Any]) -> dict[Any, Any]:
    """Pair the rows of any pandas series by their index, as a frame made of them would."""
    series = {name: c for name, c in columns.items() if nw.dependencies.is_pandas_series(c)}
    indexes = [column.index for column in series.values()]
    if all(index.equals(indexes[0]) for index in indexes):
        return dict(columns)
    if any(index.has_duplicates for index in indexes):
        raise ValueError(
            f"The series {first_few(series)} have different indexes with repeated labels, so their "
            "rows cannot be paired. Give them one index, or pass arrays if position is meant."
        )
    return {**columns, **sys.modules["pandas"].DataFrame(series)}


def row_index(data: Any) -> Any:
    """The pandas index that labels the rows, or None."""
    parts = align_columns(data).values() if is_mapping(data) else [data]
    tests = nw.dependencies.is_pandas_dataframe, nw.dependencies.is_pandas_series
    return next((part.index for part in parts if any(test(part) for test in tests)), None)


def split_columns(data: Mapping[Any, Any], what: str) -> dict[Any, Any]:
    """A dict's columns, each as a narwhals series or an array."""
    columns = {}
    for name, column in align_columns(data).items():
        frame = as_frame(column)
        is_series = frame is not None and frame.shape[1] == 1
        columns[name] = frame[:, 0] if is_series else as_array(column, what)
    shapes = {column.shape for column in columns.values()}
    if len(shapes) != 1:
        raise ValueError(f"{what} needs columns of one length; got the shapes {shapes}.")
    return columns


def is_missing(value: Any) -> bool:
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(value, Real | Decimal) and value != value


def series_values(series: Any) -> Array:
    """A narwhals series as an array, with NaN or None where a value is missing."""
    native = series.to_native()
    in_arrow = series.implementation.is_pyarrow() or hasattr(native.dtype, "pyarrow_dtype")
    if in_arrow and series.dtype == nw.Categorical:
        # pyarrow's own conversion of a dictionary puts one of its values in place of a null.
        encoded = native if series.implementation.is_pyarrow() else native.array.__arrow_array__()
        series = as_frame(encoded.cast(encoded.type.value_type))[:, 0]
    values = series.to_numpy()
    if values.dtype.kind == "O":
        return np.where(series.is_null().to_numpy(), np.array(None), values)
    return values


# Columns


@dataclass(frozen=True)
class Column:
    """Numbers, or codes into `levels` for a categorical column. NaN is a missing value."""

    values: Array
    levels: Array | None = None
    #: For dates or durations, the dtype whose whole numbers the values are.
    time_type: np.dtype | None = None
    #: Whether two levels were declared in the other order than that of their codes.
    is_reversed: bool = False
    #: Whether it is categorical only because it holds text.
    is_text: bool = False


class Source:
    """The shape, names and columns of an array, a data frame, or a dict of columns."""

    def __init__(self, data: Any, what: str) -> None:
        self._frame = as_frame(data)
        self._columns: Any = None
        labels: list[Any] = []
        if self._frame is not None:
            labels, self.shape = self._frame.columns, self._frame.shape
        elif is_mapping(data):
            labels, self._columns = list(data), list(split_columns(data, what).values())
            self.shape = (*self._columns[0].shape, len(labels))
        else:
            array = as_array(data, what)
            self.shape, self._columns = array.shape, np.atleast_2d(array.T)
        named = labels and all(isinstance(label, str) for label in labels)
        self.names = np.array(labels, dtype=object) if named else None

    @property
    def numbers(self) -> Array | None:
        """The data itself, if it is an array of numbers."""
        is_array = isinstance(self._columns, np.ndarray)
        return self._columns.T if is_array and self._columns.dtype.kind in "iuf" else None

    def raw(self, number: int) -> Any:
        """One column as it was given: a narwhals series or an array."""
        return self._columns[number] if self._frame is None else self._frame[:, number]

    def values(self, number: int) -> Array:
        raw = self.raw(number)
        return raw if isinstance(raw, np.ndarray) else series_values(raw)

    def column(self, number: int, what: str, categorical: bool | None) -> Column:
        """One column as numbers or codes. `categorical=None` lets its dtype decide."""
        raw = self.raw(number)
        if isinstance(raw, np.ndarray):
            return _array_column(raw, what, categorical)
        if raw.dtype.is_temporal():
            raise _date_error(what)
        if raw.dtype in (nw.Categorical, nw.Enum, nw.Boolean) and categorical is None:
            categorical = True
        column = _array_column(series_values(raw), what, categorical)
        if column.levels is None or len(column.levels) != 2:
            return column
        declared = []
        if raw.implementation.is_pandas_like() or raw.dtype == nw.Enum:
            declared = list(getattr(raw.to_native().dtype, "categories", ()))
        present = [level for level in declared if level in column.levels]
        return replace(column, is_reversed=present == list(column.levels[::-1]))

    def times(self, number: int) -> Column | None:
        """A column of dates, times of day or durations as numbers. None for any other."""
        raw = self.raw(number)
        if getattr(raw.dtype, "time_zone", None):
            raw = raw.dt.replace_time_zone(None)  # the local time is the one that its reader knows
        if not isinstance(raw, np.ndarray):
            if raw.dtype.is_numeric() or raw.dtype == nw.String:
                return None
            raw = series_values(raw)
        times = _as_times(raw)
        if times is None:
            return None
        return Column(np.where(np.isnat(times), np.nan, times.view(np.int64)), None, times.dtype)

    def any_column(self, number: int) -> Column:
        """With dates as numbers, and as categories whatever else is no number."""
        times = self.times(number)
        if times is not None:
            return times
        try:
            return self.column(number, "X", None)
        except (TypeError, ValueError):
            values = self.values(number)
            if values.dtype.kind == "c":
                raise
            return _encode_by_text(values, _are_present(values))


def _are_present(objects: Array) -> Array:
    return ~np.fromiter(map(is_missing, objects), dtype=bool, count=len(objects))


def _as_times(values: Array) -> Array | None:
    """In microseconds, which a double holds exactly for centuries."""
    if values.dtype.kind in "Mm":
        return values.astype(f"{values.dtype.kind}8[us]")
    first = next((v for v in values if not is_missing(v)), None) if values.dtype == object else None
    if isinstance(first, _DATE):
        with suppress(TypeError, ValueError):
            kind = "M" if isinstance(first, date | np.datetime64) else "m"
            return np.array(list(map(_for_numpy, values)), dtype=f"{kind}8[us]")
    return None


def _for_numpy(value: Any) -> Any:
    """A date as NumPy takes it, which has no time zones and no times of day."""
    if is_missing(value):
        return None
    if not isinstance(value, _DATE):
        raise TypeError(f"{value!r} is no date.")
    if isinstance(value, time):
        return datetime.combine(date.min, value, tzinfo=None) - datetime.min
    return value.replace(tzinfo=None) if isinstance(value, datetime) else value


def _date_error(what: str) -> TypeError:
    return TypeError(
        f"{what} holds dates or times, which cannot be used here. Drop the "
        "column, or convert it to a number such as days since the start."
    )


def _array_column(values: Array, what: str, categorical: bool | None) -> Column:
    """Read one 1-D array. `categorical=None` lets its contents decide."""
    kind = values.dtype.kind
    if kind in "Mm":
        raise _date_error(what)
    if kind == "c":
        raise ValueError(
            f"Complex data not supported: {what} is complex. Pass its parts as two real columns."
        )
    if kind not in "biuf":
        return _object_column(values.astype(object), what, categorical)
    if categorical or (categorical is None and kind == "b"):
        return _encode(values, ~np.isnan(values))
    return Column(values)


def _object_column(values: Array, what: str, categorical: bool | None) -> Column:
    present = _are_present(values)
    kinds = set(map(type, values[present]))
    if any(issubclass(kind, _DATE) for kind in kinds):
        raise _date_error(what)
    text = {kind for kind in kinds if issubclass(kind, str | bytes)}
    odd = {kind.__name__ for kind in kinds - text if not issubclass(kind, _NUMBER)}
    if odd and not categorical:
        raise TypeError(
            f"{what} holds {first_few(sorted(odd))} objects: each argument must be a string or "
            "a real number. Convert the column or drop it."
        )
    if categorical is None and kinds and kinds <= text:
        encode = _encode_by_text if len(kinds) > 1 else _encode
        return replace(encode(values, present), is_text=True)
    if categorical is None and kinds and kinds <= {bool, np.bool_}:
        categorical = True
    if categorical:
        if odd or (text and len(kinds) > 1):
            return _encode_by_text(values, present)
        return _encode(values, present)
    words = [row for row in np.flatnonzero(present) if not _parses(values[row])] if text else []
    if words:
        raise ValueError(
            f"{what} is read as numbers but holds text: {first_few(values[words], 3)} in rows "
            f"{first_few(words, 3)}. Replace the text by numbers or NaN, or declare the column "
            "categorical."
        )
    numbers = np.full(len(values), np.nan)
    numbers[present] = values[present].astype(float)
    return Column(numbers)


def _encode(values: Array, present: Array) -> Column:
    levels, codes = np.unique(values[present], return_inverse=True)
    encoded = np.full(len(values), np.nan)
    encoded[present] = codes
    return Column(encoded, levels)


def _encode_by_text(values: Array, present: Array) -> Column:
    """For labels that do not sort. The levels are still the labels, as a model expects them."""
    codes = _encode(np.array([str(value) for value in values], dtype=object), present).values
    first_rows = np.unique(codes[present], return_index=True)[1]
    return Column(codes, values[present][first_rows])


def _parses(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


# The inputs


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
        """Numbers or codes of a column as the user knows them. Missing is NaN, NaT or None."""
        own, missing = self.recoded.get(column, Column(values)), np.isnan(values)
        if own.levels is not None:
            labels = np.fromiter([*own.levels.tolist(), None], dtype=object)
            return labels[np.where(missing, -1, values).astype(np.intp)]
        if own.time_type is None:
            return values
        return np.where(missing, -(2.0**63), values.round()).astype(np.int64).view(own.time_type)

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
        is_array = isinstance(self.data, np.ndarray)
        chunk = np.ascontiguousarray(self.data.T) if is_array else self.data
        variables: list[Variable] = []
        for j in range(self.n_columns):
            if self.is_sparse and j not in self.recoded:
                variables.append(self._sparse_column(j))
                continue
            values = self.recoded[j].values if j in self.recoded else chunk[j]
            dtype = np.float32 if values.dtype == np.float32 else np.float64
            values = np.ascontiguousarray(values, dtype=dtype)
            order = None if self.orders is None else self.orders[j].astype(np.intp)
            variables.append(Variable(values, categorical=self.levels(j) is not None, order=order))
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
        is_too_large = 4 * self.n_rows * self.n_columns > working_bytes()
        if self.is_sparse or self.orders is not None or is_too_large:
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
        incomplete = np.zeros(self.n_rows, dtype=bool)
        for j in self.suspect_columns():
            incomplete |= np.isnan(self.column(j))
        return incomplete


def default_names(n_columns: int, prefix: str = "x") -> Array:
    return np.array([f"{prefix}{j}" for j in range(n_columns)], dtype=object)


def _orders(table: Table) -> Array:
    return np.array([variable.order for variable in table.variables()], dtype=np.int32)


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
    is_default = isinstance(categorical_features, str) and categorical_features == "from_dtype"
    if categorical_features is not None and not is_default:
        option = "categorical_features"
        declared = set(column_numbers(categorical_features, names, n_columns, option))
    if isinstance(source, Table):
        recoded = dict(source.recoded)
        for j in declared:
            if source.levels(j) is None:
                recoded[j] = _array_column(source.column(j), "X", True)
            else:
                recoded[j] = replace(recoded[j], is_text=False)
        return replace(source, recoded=recoded)

    def read(j: int) -> Column:
        times = source.times(j) if takes_dates else None
        if times is not None:
            return _dates_as_levels(times) if j in declared else times
        what = f"Column {j if names is None else names[j]!r} of X"
        return source.column(j, what, True if j in declared else None)

    if source.numbers is not None:
        return Table(source.numbers, n_rows, n_columns, names, {j: read(j) for j in declared})
    return _table_of([read(j) for j in range(n_columns)], names)


def read_any_table(X: Any) -> Table:
    """View X as a table whatever its dtypes: for comparing rows, not for telling their meaning."""
    source = X if isinstance(X, Table) else Source(X, "X")
    if isinstance(source, Table) or source.numbers is not None:
        return read_table(X)
    _check_shape(source.shape)
    return _table_of([source.any_column(j) for j in range(source.shape[1])], source.names)


def count_table_rows(X: Any) -> int:
    """Refuses what is no table, and reads no column."""
    shape = X.shape if isinstance(X, Table) else Source(X, "X").shape
    _check_shape(shape)
    return shape[0]


def _table_of(columns: list[Column], names: Array | None) -> Table:
    recoded = {
        j: c for j, c in enumerate(columns) if c.levels is not None or c.time_type is not None
    }
    data = [column.values for column in columns]
    return Table(data, len(data[0]), len(data), names, recoded)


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


def _dates_as_levels(times: Column) -> Column:
    coded = _array_column(times.values, "X", True)
    return replace(coded, levels=np.asarray(coded.levels).astype(np.int64).astype(times.time_type))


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


def check_same_columns(
    given: Table | Source, names: Array | None, n_columns: int, owner: str
) -> None:
    """Refuse other columns than those of an estimator's fit, in scikit-learn's words."""
    _check_shape(given.shape)
    if names is not None and given.names is not None and list(given.names) != list(names):
        raise ValueError(
            "The feature names should match those that were passed during fit. Give the "
            f"columns {first_few(names)}, in that order."
        )
    if given.shape[1] != n_columns:
        raise ValueError(
            f"X has {given.shape[1]} features, but {owner} is expecting {n_columns} features as "
            "input."
        )


def column_numbers(columns: Any, names: Array | None, n_columns: int, option: str) -> list[int]:
    """Resolve names, numbers or a mask to column numbers."""
    if isinstance(columns, str) or not np.iterable(columns):
        raise bad_option(option, columns, "a list of column names or numbers, or a mask")
    items = list(columns)
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        if len(items) != n_columns:
            allowed = f"a mask with one entry for each of {n_columns} columns"
            raise bad_option(option, columns, allowed)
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


def read_feature_groups(
    feature_groups: Any, names: Array | None, n_columns: int
) -> dict[str, list[int]]:
    """The factors that `feature_groups` defines: its groups, then each other column alone."""
    if feature_groups is not None and not isinstance(feature_groups, Mapping):
        raise bad_option("feature_groups", feature_groups, "a dict of {name: [columns]}, or None")
    labels = default_names(n_columns) if names is None else names
    groups: dict[str, list[int]] = {}
    owner: dict[int, str] = {}
    for name, columns in (feature_groups or {}).items():
        groups[name] = column_numbers(columns, names, n_columns, f"feature_groups[{name!r}]")
        if not groups[name]:
            raise ValueError(f"Group {name!r} has no columns. Give it some, or remove it.")
        for j in groups[name]:
            if j in owner:
                raise ValueError(
                    f"Column {labels[j]!r} is in group {owner[j]!r} and again in {name!r}. "
                    "List each column once in feature_groups."
                )
            owner[j] = name
    for j, label in enumerate(labels):
        if j not in owner:
            if label in groups:
                raise ValueError(f"Group {label!r} is named like a column outside it. Rename it.")
            groups[label] = [j]
    return groups


def factor_numbers(groups: Mapping[str, Sequence[int]]) -> Array:
    """For each column, the place of its group in `groups`."""
    columns = [j for members in groups.values() for j in members]
    numbers = np.empty(len(columns), dtype=np.intp)
    numbers[columns] = np.arange(len(groups)).repeat([len(own) for own in groups.values()])
    return numbers


def _rounding_limit(dtype: Any) -> float:
    """The widest range, relative to their size, that rounding alone gives to equal numbers."""
    return _ROUNDING_EPSILONS * float(np.finfo(np.float32 if dtype == np.float32 else float).eps)


def _flatten_rounding(values: Array) -> Array:
    """One value throughout, NaN aside, if they differ only by rounding. Else the same array."""
    if values.dtype.kind != "f":
        return values
    low, high = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
    if not 0 < high - low < _rounding_limit(values.dtype) * min(abs(low), abs(high)):
        return values
    return np.where(np.isnan(values), values, low)


def without_rounding(table: Table) -> Table:
    """The table, with each column that is constant but for rounding made constant."""
    # Eight rows clear most columns, so that few are read in full.
    seen = table.to_matrix(np.arange(8) * table.n_rows // 8)
    low, high = np.fmin.reduce(seen), np.fmax.reduce(seen)
    with np.errstate(all="ignore"):
        varies = high - low >= _rounding_limit(np.float32) * np.abs(high)
    flat = {}
    for j in np.flatnonzero(~varies).tolist():
        column = table.column(j)
        values = _flatten_rounding(column)
        if table.levels(j) is None and values is not column:
            flat[j] = Column(values)
    return table.with_columns(flat)


# The outputs


@dataclass(frozen=True)
class Outputs:
    """The columns of y as float64 variables, with their names."""

    variables: list[Variable]
    names: Array
    #: By output, the labels that the codes of its classes stand for.
    classes: Mapping[int, Array] = field(default_factory=dict)
    #: The outputs whose two classes were declared in the other order than that of their codes.
    reversed_classes: tuple[int, ...] = ()
    #: Whether the dtypes alone said which outputs are classes.
    is_guessed: bool = False
    #: The outputs that are classes only because they hold text.
    texts: tuple[int, ...] = ()

    @classmethod
    def of(cls, Y: Array, names: Array) -> "Outputs":
        """From numbers, with one column an output."""
        return cls([Variable(y.copy()) for y in Y.T], names)

    @property
    def n_rows(self) -> int:
        return self.variables[0].size

    def label(self, output: int) -> str:
        """How a message refers to one output."""
        return "y" if len(self.names) == 1 else f"output {self.names[output]!r}"

    @property
    def target_types(self) -> Array:
        kinds = ["categorical" if y.categorical else "numeric" for y in self.variables]
        return np.array(kinds, dtype=object)

    def to_matrix(self) -> Array:
        return np.column_stack([variable.values for variable in self.variables])

    def take_rows(self, rows: Array) -> "Outputs":
        taken = [Variable(v.values[rows], categorical=v.categorical) for v in self.variables]
        return replace(self, variables=taken)


# Outputs may form an array of two or more axes, such as a map. Inside the package each cell is one
# output, named by its place, as in "y[2, 0]". The names go wherever the outputs go, a journal
# included, and give the shape back at the end.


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


def read_outputs(y: Any, target_type: str = "auto") -> Outputs:
    """Read y, of any shape. With "auto", text, booleans and categorical dtypes are classes."""
    if isinstance(y, Outputs):
        if target_type != "categorical":
            return y if target_type == "auto" else replace(y, is_guessed=False)
        y = {name: variable.values for name, variable in zip(y.names, y.variables, strict=True)}
    if y is None:
        raise ValueError(
            "This measure requires y to be passed, but the target y is None. Call fit(X, y)."
        )
    source = Source(y, "y")
    if len(source.shape) > 2 and 0 not in source.shape and not is_mapping(y):
        values = as_array(y, "y").reshape(source.shape[0], -1)
        cells = read_outputs(without_holes(values), target_type)
        return replace(cells, names=cell_names(source.shape[1:]))
    if len(source.shape) not in (1, 2) or 0 in source.shape:
        raise ValueError(
            f"y must hold one value a run, or one column an output; got shape {source.shape}. "
            "Reshape it to (n_samples,) or (n_samples, n_outputs)."
        )
    n_outputs = source.shape[1] if len(source.shape) == 2 else 1
    names = source.names
    if names is None or not all(names):
        names = default_names(n_outputs, "y")
    variables, flipped, texts = [], [], []
    classes: dict[int, Array] = {}
    for j in range(n_outputs):
        what = "y" if n_outputs == 1 else f"Output {names[j]!r}"
        column = source.column(j, what, _AS_CLASSES[target_type])
        values = np.ascontiguousarray(_flatten_rounding(column.values), dtype=np.float64)
        values = values.view()
        values.flags.writeable = False  # It may be the caller's own array.
        variables.append(Variable(values, categorical=column.levels is not None))
        if column.levels is not None:
            classes[j] = column.levels
        if column.is_reversed:
            flipped.append(j)
        if column.is_text:
            texts.append(j)
    return Outputs(variables, names, classes, tuple(flipped), target_type == "auto", tuple(texts))


# The whole sample


@dataclass(frozen=True)
class Layout:
    """A rule by which runs were laid out.

    Attributes
    ----------
    code : {"grid", "design", "chosen_runs"}
        The runs lie on a grid; they form a star around one point or follow a curve; or some were
        chosen by looking at earlier ones.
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

    @property
    def has_chosen_runs(self) -> bool:
        return self.layout is not None and self.layout.code == "chosen_runs"

    def take_rows(self, rows: Array) -> "Sample":
        parts = self.table.take_rows(rows), self.outputs.take_rows(rows), self.sampling.take(rows)
        return Sample(*parts)


def read_sample(
    X: Any,
    y: Any,
    categorical_features: Any = "from_dtype",
    target_type: str = "auto",
    *,
    sample_weight: Any = None,
    groups: Any = None,
    takes_sparse: bool = False,
    takes_any_dtype: bool = False,
) -> Sample:
    """Read them all, and refuse them unless their rows belong together."""
    columns = read_any_table(X) if takes_any_dtype else X
    table = read_table(columns, categorical_features, takes_sparse=takes_sparse, takes_dates=True)
    outputs = read_outputs(y, target_type)
    check_pairing(X, y, table.n_rows, outputs.n_rows)
    kept, sampling = read_metadata(X, y, table.n_rows, sample_weight, groups)
    if kept is not None:
        table, outputs = table.take_rows(kept), outputs.take_rows(kept)
    is_independent = groups is not None and sampling.groups is None
    return Sample(table, outputs, sampling, is_independent=is_independent)


def read_metadata(
    X: Any, y: Any, n_rows: int, sample_weight: Any, groups: Any
) -> tuple[Array | None, Sampling]:
    """The rows that count, or None for all of them, and how those were sampled."""
    weights = labels = kept = None
    labelled = y if row_index(X) is None else X
    if groups is not None:
        labels = _read_metadata_column(labelled, n_rows, groups, "groups")
    if sample_weight is not None:
        weights = _read_metadata_column(labelled, n_rows, sample_weight, "sample_weight")
        bad = ~(np.isfinite(weights) & (weights >= 0))
        if bad.any():
            remedy = "Each weight must be a finite number from 0 up, and 0 leaves a row out."
            raise bad_values("sample_weight", "negative, NaN or inf", int(bad.sum()), bad, remedy)
        if not weights.any():
            raise ValueError("Every sample_weight is zero. Give some rows a weight above zero.")
        # Beside the largest, a weight this small has no square in floating point.
        counts = weights > 1e-150 * weights.max()
        if not counts.all():
            kept = np.flatnonzero(counts)
    if labels is not None:
        missing = np.isnan(labels) & (weights is None or weights > 0)
        if missing.any():
            remedy = "Give each of these rows its group, or a label of its own."
            raise bad_values("groups", "missing", int(missing.sum()), missing, remedy)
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


def _read_metadata_column(X: Any, n_rows: int, values: Any, name: str) -> Array:
    """The weights as numbers, or the groups as codes."""
    if isinstance(values, Mapping):
        raise TypeError(f"{name} must be a sequence with one value for each row of X, not a dict.")
    are_labels = name == "groups"
    is_flat = isinstance(values, list) and not any(isinstance(v, list | np.ndarray) for v in values)
    if are_labels and is_flat:
        # NumPy would unpack tuples, and round integers beyond 64 bits.
        values = np.fromiter(values, dtype=object, count=len(values))
    source = Source(values, name)
    if source.shape not in ((n_rows,), (n_rows, 1)):
        raise ValueError(
            f"{name} must have one value for each of the {n_rows} rows of X; got shape "
            f"{source.shape}."
        )
    check_indexes(X, values, name)
    column = source.values(0)
    if are_labels and column.dtype.kind in "Mm":
        column = np.where(np.isnat(column), np.nan, np.unique(column, return_inverse=True)[1])
    elif are_labels and column.dtype.kind == "O":
        numbers: dict[Any, int] = {}
        column = np.array(
            [np.nan if is_missing(v) else numbers.setdefault(v, len(numbers)) for v in column]
        )
    return np.asarray(_array_column(column, name, are_labels).values, dtype=np.float64)


def check_pairing(X: Any, y: Any, rows_of_X: int, rows_of_y: int) -> None:
    """Refuse an X and a y whose rows do not belong together."""
    if rows_of_X != rows_of_y:
        raise ValueError(
            f"X has {rows_of_X} rows and y has {rows_of_y}: inconsistent numbers of "
            "samples. Give one output row for each input row, with NaN for a failed run."
        )
    check_indexes(X, y, "y")


def check_indexes(X: Any, other: Any, name: str) -> None:
    """Rows are paired by position, which pandas' labels must not contradict."""
    first, second = row_index(X), row_index(other)
    if first is None or second is None or first.equals(second):
        return
    if set(first) == set(second):
        refuse(
            "misaligned",
            f"X and {name} hold the same index labels in different orders, so pairing them by "
            f"position would mix up the runs. Pass {name}.loc[X.index], or {name}.to_numpy() if "
            "position is meant.",
        )
    renumbered = any(list(index) == list(range(len(index))) for index in (first, second))
    if not renumbered and set(first) & set(second):
        refuse(
            "misaligned",
            f"X and {name} have different index labels, as if other rows were dropped from each, "
            "so pairing them by position would mix up the runs. Align them with "
            f"X.align({name}, join='inner', axis=0), or pass {name}.to_numpy() if position is "
            "meant.",
        )


def check_inputs_finite(
    table: Table, nan_policy: str, remedy: str = "", *, may_keep: bool = False
) -> None:
    """Refuse inf in X, and NaN unless it is to be omitted or kept."""
    suspects = table.suspect_columns()
    _refuse_values(table, suspects, np.isinf, "inf", remedy)
    if nan_policy == "raise":
        if may_keep:
            remedy = 'Pass nan_policy="keep" to count NaN as a value of its own, or fill them in.'
        _refuse_values(table, suspects, np.isnan, "NaN", remedy)


def _refuse_values(table: Table, columns: list[int], find: Any, word: str, remedy: str) -> None:
    counts = {j: int(find(table.column(j)).sum()) for j in columns}
    found = [j for j in columns if counts[j]]
    if found:
        rows = reduce(np.logical_or, (find(table.column(j)) for j in found))
        where = f"X (columns {first_few(table.labels[found])})"
        raise bad_values(where, word, sum(counts.values()), rows, remedy)


def check_outputs_present(outputs: Outputs, nan_policy: str) -> None:
    """Refuse NaN in y unless it is to be omitted, and an output with nothing left."""
    for j, variable in enumerate(outputs.variables):
        missing = variable.missing()
        if nan_policy == "raise" and missing.any():
            raise bad_values(outputs.label(j), "NaN", int(missing.sum()), missing)
        left = int((~missing).sum())
        if left < 2:
            raise ValueError(
                f"{outputs.label(j)} has {left} sample(s) with a value, and at least 2 are "
                "needed. Add runs, or leave this output out."
            )


def check_outputs_finite(outputs: Outputs, remedy: str = "") -> None:
    for j, variable in enumerate(outputs.variables):
        infinite = np.isinf(variable.values)
        if infinite.any():
            raise bad_values(outputs.label(j), "inf", int(infinite.sum()), infinite, remedy)


def bad_values(where: str, word: str, count: int, rows: Array, remedy: str = "") -> ValueError:
    """The error for NaN or inf: how many, the first rows, and what to do."""
    remedies = {
        "NaN": 'Fill them in, or pass nan_policy="omit" to leave them out.',
        "inf": 'Replace them by finite values, or by NaN with nan_policy="omit".',
    }
    return ValueError(
        f"{where} contains {count} {word} value(s), in rows {first_few(np.flatnonzero(rows))}. "
        + (remedy or remedies[word])
    )
