"""A measure's numbers, and the table that shows them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from html import escape
from textwrap import fill
from typing import Any, NamedTuple, SupportsIndex

import numpy as np

from ..storage import Stored, reduce_by_name
from ..utils import Array, printable, text_width

_BY_COLUMN = ("column",)
# This is about a screenful, and what pandas prints in full.
_MOST_ROWS = 60


@dataclass(frozen=True)
class Index:
    """The declaration of one of a measure's results.

    Parameters
    ----------
    axes : tuple of str, default=("column",)
        What it has a value for, after the outputs: each "column", each pair of columns (the word
        twice), each "term" of a decomposition, or nothing for a single number.
    limits : (float, float), optional
        The range of its true value. Intervals are cut to it.

    Examples
    --------
    >>> from sensest.core import Index
    >>> Index(("column", "column"), limits=(0, 1)).axes
    ('column', 'column')
    """

    axes: tuple[str, ...] = _BY_COLUMN
    limits: tuple[float, float] = (-np.inf, np.inf)


SHARE, MAGNITUDE, SIGNED = Index(limits=(0.0, 1.0)), Index(limits=(0.0, np.inf)), Index()


@dataclass(frozen=True)
class Estimates:
    """A measure's numbers on one sample, or on many along a new first axis.

    Attributes
    ----------
    indices : dict of arrays of shape (n_outputs, ...)
        By attribute name less its underscore. "importances" is always there, with one value a
        column.
    margins : dict of arrays of shape (2, n_outputs, ...)
        How much further an index's interval must reach below and above, for an error that no
        resample shows. NaN leaves that end open.
    deviations : array of shape (n_outputs,)
        Each output's standard deviation: 0 if it is constant, and else 1 for a rank measure.
    bracket : array of shape (2, n_outputs, n_features), optional
        Estimates of the importances that err low and high, from a measure whose bias is unknown.
        An end that the data cannot place is infinite.
    axes : dict of tuple of str
        By the same names, the `Index.axes`. An index that is not listed has one value a column.
    units : array of shape (n_outputs,), optional
        How many independent rows or groups each output's estimates rest on, where weights, groups
        or a long tail may make them few.
    """

    indices: Mapping[str, Array]
    margins: Mapping[str, Array] | None = field(default=None, kw_only=True)
    deviations: Array
    bracket: Array | None = None
    axes: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    units: Array | None = None

    def by_column(self) -> dict[str, Array]:
        """The indices that have one value for each column."""
        return {
            name: values
            for name, values in self.indices.items()
            if self.axes.get(name, _BY_COLUMN) == _BY_COLUMN
        }

    def take_columns(self, order: Array) -> "Estimates":
        """The same, with the columns in this order."""

        def take(name: str, values: Array) -> Array:
            for place, axis in enumerate(reversed(self.axes.get(name, _BY_COLUMN)), start=1):
                if axis == "column":
                    values = values.take(order, axis=-place)
            return values

        indices = {name: take(name, values) for name, values in self.indices.items()}
        margins = {name: take(name, values) for name, values in (self.margins or {}).items()}
        bracket = None if self.bracket is None else self.bracket[..., order]
        return replace(self, indices=indices, bracket=bracket, margins=margins)

    def unknown(self) -> "Estimates":
        """NaN in the same shapes, for a resample that gives no estimate."""
        indices = {name: np.full(values.shape, np.nan) for name, values in self.indices.items()}
        bracket = None if self.bracket is None else np.full(self.bracket.shape, np.nan)
        return replace(self, indices=indices, bracket=bracket)

    def first(self) -> "Estimates":
        """The first of many samples' estimates."""
        indices = {name: values[0] for name, values in self.indices.items()}
        bracket = None if self.bracket is None else self.bracket[0]
        return Estimates(indices, self.deviations[0], bracket, self.axes)

    @classmethod
    def stack(
        cls, samples: Sequence["Estimates"], join: Callable[..., Array] = np.stack
    ) -> "Estimates":
        """Many samples' estimates as one. `np.concatenate` joins those that are many already."""
        first = samples[0]
        brackets = [sample.bracket for sample in samples if sample.bracket is not None]
        return cls(
            {name: join([sample.indices[name] for sample in samples]) for name in first.indices},
            join([sample.deviations for sample in samples]),
            join(brackets) if brackets else None,
            first.axes,
        )


class Interval(NamedTuple):
    """The two ends of an interval, each in the shape of the quantity that it is for.

    Examples
    --------
    >>> from sensest import Interval
    >>> low, high = Interval(low=0.1, high=0.3)
    """

    low: Array
    high: Array

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        return reduce_by_name(self, protocol)


def _format_cell(value: Any) -> str:
    """A value as tables show it: four decimals, or three digits if it is tiny or huge."""
    if not isinstance(value, float | np.floating):
        return printable(value)
    if np.isnan(value):
        return ""
    return f"{value:.4f}" if value == 0 or 1e-4 <= abs(float(value)) < 1e6 else f"{value:.2e}"


class Summary(Stored, dict[str, Any]):
    """A mapping of column name to array, with one row a feature in the order of X.

    It prints, and shows in a notebook, with the most important feature first. A measure's columns
    that are equal print once, with a line that names them, and can all be read.
    `pandas.DataFrame(summary)` and `polars.DataFrame(summary)` take it.

    Examples
    --------
    >>> from sensest import Summary
    >>> Summary(feature=["a", "b"], importance=[0.1, 0.5], rank=[2, 1])
    feature  importance  rank
    b            0.5000     1
    a            0.1000     2
    """

    #: Sentences that are printed below the table.
    notes: Sequence[str] = ()
    #: Sets of columns with the same values, of which only the first is printed.
    _equal_columns: Sequence[Sequence[str]] = ()

    def print_once(self, names: Iterable[str]) -> None:
        """Leave out of print each of these columns that repeats an earlier one of them.

        :meta private:
        """
        by_values: dict[bytes, list[str]] = {}
        for name in names:
            by_values.setdefault(self[name].tobytes(), []).append(name)
        self._equal_columns = [equal for equal in by_values.values() if len(equal) > 1]

    def _footnotes(self) -> list[str]:
        equalities = "; ".join(" = ".join(equal) for equal in self._equal_columns)
        return [equalities, *self.notes] if equalities else list(self.notes)

    def _cells(self, most_rows: int | None) -> tuple[list[list[str]], list[bool], int]:
        """The header and rows as text, which columns are numbers, and how many rows were cut."""
        repeats = {name for equal in self._equal_columns for name in equal[1:]}
        names = [name for name in self if name not in repeats]
        columns = [np.asarray(self[name]) for name in names]
        n_rows = len(columns[0]) if columns else 0
        order = np.argsort(self["rank"], kind="stable") if "rank" in self else np.arange(n_rows)
        rows = [[_format_cell(column[row]) for column in columns] for row in order[:most_rows]]
        numeric = [column.dtype.kind in "iuf" for column in columns]
        return [list(map(printable, names)), *rows], numeric, n_rows - len(rows)

    def to_text(self, most_rows: int | None = _MOST_ROWS) -> str:
        """The aligned table, cut after `most_rows` rows. None shows them all."""
        rows, numeric, n_cut = self._cells(most_rows)
        widths = [max(map(text_width, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join(
                (str.rjust if right else str.ljust)(cell, width + len(cell) - text_width(cell))
                for cell, width, right in zip(row, widths, numeric, strict=True)
            ).rstrip()
            for row in rows
        ]
        if n_cut:
            lines.append(f"... and {n_cut} more rows")
        return "\n".join(lines + [fill(note, 100) for note in self._footnotes()])

    def to_html(self, most_rows: int | None = _MOST_ROWS) -> str:
        """The table as escaped HTML, cut after `most_rows` rows. None shows them all."""
        (header, *rows), numeric, n_cut = self._cells(most_rows)

        def line(tag: str, row: list[str]) -> str:
            cells = (
                f'<{tag} style="text-align:{"right" if right else "left"}">{escape(cell)}</{tag}>'
                for cell, right in zip(row, numeric, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        body = "".join(line("td", row) for row in rows)
        cut = f"<p>... and {n_cut} more rows</p>" if n_cut else ""
        cut += "".join(f"<p>{escape(note)}</p>" for note in self._footnotes())
        return f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>{cut}"

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()
