"""An effect curve, and what both kinds of it share."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core import Array, Stored, Summary, Table, column_numbers

#: The label of the rare categories that were pooled.
OTHERS = "(others)"
#: A stretch with no rows is a void if it is wider than this share of the input's range.
VOID = 0.25
# The point of the missing values is drawn this share of the input's range to the right.
_MISSING_DISTANCE = 0.15


def _as_numbers(values: Array) -> Array:
    if values.dtype.kind in "Mm":
        return np.where(np.isnat(values), np.nan, values.view(np.int64))
    return values


def _as_text(values: Array, grid: Array) -> list[str]:
    """With enough digits to tell the ends of the grid apart."""
    numbers = _as_numbers(grid)
    span = np.fmax.reduce(numbers) - np.fmin.reduce(numbers)
    if values.dtype.kind in "Mm":
        unit = "D" if span > 5 * 86_400e6 else "s"
        return [str(value) for value in values.astype(f"{values.dtype.kind}8[{unit}]")]
    extra = np.log10(np.fmax.reduce(np.abs(numbers)) / span) if span > 0 else 0
    rounded = (float(f"{value:.{3 + max(int(extra), 0)}g}") for value in values)
    return [f"{value:.15g}" if abs(value) < 1e7 or extra > 2 else f"{value:g}" for value in rounded]


def grid_labels(grid: Array) -> list[str]:
    return list(map(str, grid)) if grid.dtype == object else _as_text(grid, grid)


def round_ticks(low: float, high: float, count: int) -> tuple[Array, list[str]]:
    """About so many round numbers between these two, and their labels."""
    rough = (high - low) / count or 1
    steps = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(rough))
    step = steps[np.abs(np.log(steps / rough)).argmin()]
    ticks = np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step + 0.0
    digits = max(6, 2 + int(np.log10(max(abs(low), abs(high), step) / step)))
    return ticks, [f"{tick:.{digits}g}" for tick in ticks]


@dataclass(frozen=True, repr=False)
class EffectCurve(Stored):
    """How an output changes with one input, from `main_effects` or `accumulated_effects`.

    Attributes
    ----------
    feature : str
    grid : ndarray of shape (n_points,)
        Numbers, dates or labels. If values are missing, the last is NaN, NaT or None.
    mean, low, high : ndarray of shape (n_points,) or (n_points, n_outputs)
        The curve, and its confidence band at each point.
    counts : ndarray of shape (n_points,)
        The rows behind each point.
    output_names : ndarray of shape (n_outputs,)
    kind : {"mean", "accumulated"}
    is_categorical : bool
    edges : ndarray of shape (n_points, 2) or None
        For the means of a numeric input, the least and the largest value in each bin.
    quantiles : ndarray of shape (5, n_points) or (5, n_points, n_outputs), or None
        For the means of a numeric y, its 5, 25, 50, 75 and 95% quantiles in each bin.
    points : (ndarray, ndarray) or None
        For the same, up to 2,000 rows' input and outputs.
    source : {"runs", "surrogate"}
        What the means of `main_effects` were taken from.

    Examples
    --------
    >>> from sensest import main_effects
    >>> main_effects([["a"], ["a"], ["b"], ["b"]], [1, 3, 5, 7])["x0"].mean
    array([2., 6.])
    """

    feature: str
    grid: Array
    mean: Array
    low: Array
    high: Array
    counts: Array
    output_names: Array
    kind: str
    is_categorical: bool
    edges: Array | None = None
    quantiles: Array | None = None
    points: tuple[Array, Array] | None = None
    source: str = "runs"

    @property
    def has_gap(self) -> bool:
        """Whether the last point stands for the rows with no value."""
        return self.grid[-1] is None or bool(self.grid[-1] != self.grid[-1])

    def of_output(self, number: int) -> tuple[Array, ...]:
        """`mean`, `low` and `high` for one output."""
        return tuple(v.reshape(len(v), -1)[:, number] for v in (self.mean, self.low, self.high))

    def variance(self, output: int = 0) -> float:
        """Of the curve over the rows."""
        mean, weights = self.of_output(output)[0], self.counts / self.counts.sum()
        return float(weights @ (mean - weights @ mean) ** 2)

    def label(self, point: int) -> str:
        """A point of the grid as text."""
        value = self.grid[point]
        if self.has_gap and point == len(self.grid) - 1:
            return "missing"
        return str(value) if self.is_categorical else _as_text(np.array([value]), self.grid)[0]

    def places(self, values: Array | None = None) -> Array:
        """Where on an axis the grid lies, or other values. Missing ones are at the right."""
        values = self.grid if values is None else values
        if self.is_categorical:
            known = {label: place for place, label in enumerate(self.grid.tolist())}
            return np.array([known.get(value, known.get(OTHERS)) for value in values], dtype=float)
        numbers, (low, high) = _as_numbers(values), self._ends()
        return np.where(np.isnan(numbers), high + _MISSING_DISTANCE * (high - low or 1), numbers)

    def _ends(self) -> tuple[float, float]:
        numbers = _as_numbers(self.grid if self.edges is None else self.edges.ravel())
        present = numbers[~np.isnan(numbers)]
        return (present.min(), present.max()) if len(present) else (0.0, 0.0)

    def ticks(self, count: int) -> tuple[Array, list[str]]:
        """Every category, or about so many `places` along a number, with their labels."""
        places, last = self.places(), len(self.grid) - 1
        if self.is_categorical or len(places) - self.has_gap <= count + 1:
            return places, list(map(self.label, range(len(places))))
        low, high = self._ends()
        # The last tick leaves room for the label of the missing values.
        ticks, labels = round_ticks(low, high - (high - low) / 10 if self.has_gap else high, count)
        if self.grid.dtype.kind in "Mm":
            ticks = np.linspace(low, high, count - self.has_gap)
            labels = _as_text(ticks.astype(np.int64).view(self.grid.dtype), self.grid)
        if self.has_gap:
            return np.r_[ticks, places[last]], [*labels, self.label(last)]
        return ticks, labels

    def __repr__(self) -> str:
        columns = {self.feature: self.grid, "rows": self.counts}
        if len(self.output_names) == 1:
            return repr(
                Summary(columns | {"mean ": self.mean, "low ": self.low, "high ": self.high})
            )
        return repr(Summary(columns | dict(zip(self.output_names + " ", self.mean.T, strict=True))))


def chosen_columns(table: Table, features: Any) -> list[int]:
    if features is None:
        return list(range(table.n_columns))
    listed = [features] if isinstance(features, str) or not np.iterable(features) else features
    return column_numbers(listed, table.names, table.n_columns, "features")


def one_or_many(by_output: Array) -> Array:
    return by_output[..., 0] if by_output.shape[-1] == 1 else by_output
