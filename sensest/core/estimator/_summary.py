"""A small table of named columns that prints well."""

from collections.abc import Sequence
from html import escape
from textwrap import fill
from typing import Any

import numpy as np

from ..storage import Stored
from ..utils import printable, text_width

# A judgement: about a screenful, and what pandas prints in full.
_MOST_ROWS = 60


def format_cell(value: Any) -> str:
    """A value as tables show it: four decimals, or three digits if it is tiny or huge."""
    if not isinstance(value, float | np.floating):
        return printable(value)
    if np.isnan(value):
        return ""
    return f"{value:.4f}" if value == 0 or 1e-4 <= abs(float(value)) < 1e6 else f"{value:.2e}"


class Summary(Stored, dict[str, Any]):
    """A mapping of column name to array, with one row a feature in the order of X.

    It prints, and shows in a notebook, with the most important feature first.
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

    def _cells(self, most_rows: int | None) -> tuple[list[list[str]], list[bool], int]:
        """The header and rows as text, which columns are numbers, and how many rows were cut."""
        columns = [np.asarray(column) for column in self.values()]
        n_rows = len(columns[0]) if columns else 0
        order = np.argsort(self["rank"], kind="stable") if "rank" in self else np.arange(n_rows)
        rows = [[format_cell(column[row]) for column in columns] for row in order[:most_rows]]
        numeric = [column.dtype.kind in "iuf" for column in columns]
        return [list(map(printable, self)), *rows], numeric, n_rows - len(rows)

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
        lines += [f"... and {n_cut} more rows"] * (n_cut > 0)
        return "\n".join(lines + [fill(note, 100) for note in self.notes])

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
        cut += "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        return f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>{cut}"

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()
