"""Bars of importance."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..core import Summary
from ._common import Display, fitted, leaders, measure_of, shorten


def _bars(summary: Summary, measure: str) -> dict[str, str]:
    """The columns to draw, and what each is. The first has the interval."""
    if "first_order" not in summary:
        return {"importance": "importance"}
    first, importance = {"first_order": "first order"}, summary["importance"]
    if measure.startswith("PermutationSobol"):
        return {"importance": "reliance", "total_order": "total, others known"} | first
    if "total_order" not in summary or (importance < summary["total_order"] - 1e-12).any():
        return {"importance": "importance"} | first
    if np.allclose(importance, summary["total_order"], rtol=0, atol=1e-12):
        return {"importance": "total"} | first
    return {
        "importance": "larger total, correlated or not",
        "total_order": "total, others known",
    } | first


@dataclass(eq=False)
class ImportanceDisplay(Display):
    """Importances, with intervals, the noise floor and first-order indices where there are any.

    Parameters
    ----------
    summary : Summary
    name : str
        The measure's name.
    top : int or None, default=20
        How many inputs to show.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure

    Examples
    --------
    >>> from sensest import Bootstrap, Kuiper, datasets
    >>> from sensest.plotting import ImportanceDisplay
    >>> X, y = datasets.ishigami().sample(500, random_state=0)
    >>> display = ImportanceDisplay.from_estimator(Bootstrap(Kuiper(), n_resamples=20), X, y)
    """

    summary: Summary
    name: str
    top: int | None = 20

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any = None,
        y: Any = None,
        *,
        output: int | str | None = None,
        top: int | None = 20,
        ax: Any = None,
    ) -> Self:
        """Draw a measure, wrapper or pipeline. One that is not fitted is fitted to X and y.

        `output` picks one output instead of the aggregate.
        """
        estimator = fitted(estimator, X, y)
        name = type(measure_of(estimator)).__name__ + (
            "" if output is None else f", output {output}"
        )
        return cls(estimator.summary(output), name, top).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        shown = leaders(self.summary["importance"], self.top)
        columns = {name: values[shown] for name, values in self.summary.items()}
        bars = _bars(self.summary, self.name)
        ax = self._open(ax, 1.4 + (0.16 + 0.12 * len(bars)) * len(shown))
        places, height = np.arange(len(shown)), 0.76 / len(bars)
        rows = places - (len(bars) - 1) * height / 2
        artists = {
            label: ax.barh(rows + number * height, columns[name], height)
            for number, (name, label) in enumerate(bars.items())
        }
        if "low" in columns:
            # An open end runs to the edge of the picture.
            ends = np.array([columns["low"], columns["high"]])
            edge = 1.1 * np.abs([*ends[np.isfinite(ends)], *ax.get_xlim()]).max()
            low, high = ends.clip(-edge, edge)
            artists["interval"] = ax.hlines(rows, low, high, color="black", linewidth=1.2)
        if "noise_floor" in columns:
            artists["noise floor"] = ax.vlines(
                columns["noise_floor"], rows - height / 2, rows + height / 2, color="tab:red"
            )
        ax.set_yticks(places, shorten(columns["feature"]), parse_math=False)
        ax.set(ylim=(len(shown) - 0.4, -0.6), xlabel="Importance")
        if len(artists) > 1:
            self._legend(list(artists.values()), list(artists), outside=True)
        self._title(self.name, len(shown), len(self.summary["importance"]))
        return self
