"""What the displays share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn import clone

from ..core import Array, import_extra, output_number, unwrap

# Longer names would crowd out the axes.
_LONGEST_LABEL = 36
SLANTED = {"rotation": 45, "ha": "right"}


def fitted_whole(estimator: Any, X: Any, y: Any) -> Any:
    """The estimator if it is fitted, or else a clone fitted to X and y."""
    if hasattr(unwrap(estimator, fitted=False).outermost, "importances_"):
        return estimator
    return clone(estimator).fit(X, y)


def fitted(estimator: Any, X: Any, y: Any) -> Any:
    """The outermost measure or wrapper of `fitted_whole`."""
    return unwrap(fitted_whole(estimator, X, y)).outermost


def measured_names(estimator: Any) -> Array:
    """The names that go with the measure's own attributes."""
    return estimator.in_measure_order(estimator.summary()["feature"])


def measure_name(estimator: Any) -> str:
    return type(unwrap(estimator).measure).__name__


def attribute(estimator: Any, name: str, output: int | str | None, needs: str) -> Any:
    """The measure's attribute `name`, or one output's row of its twin."""
    measure = unwrap(estimator).measure
    if getattr(measure, name, None) is None:
        raise ValueError(f"{measure_name(measure)} has no {name}. This plot needs {needs}.")
    if output is None:
        return getattr(measure, name)
    return measure.result_for(name.removesuffix("_"), output_number(output, measure.output_names_))


def leaders(importances: Array, count: int | None) -> Array:
    return np.argsort(-importances, kind="stable")[:count]


def shorten(names: Sequence[Any] | Array) -> list[str]:
    return [
        name if len(name) <= _LONGEST_LABEL else f"{name[: _LONGEST_LABEL - 1]}…"
        for name in map(str, names)
    ]


def name_ticks(axis: Any, places: Any, names: Sequence[Any] | Array, **style: Any) -> None:
    axis.set_ticks(places, shorten(names), parse_math=False, **style)


class Display:
    """Base of the displays. They hold their data, and `plot` draws it.

    Names come from users' files, so all text is drawn as it is and never parsed as mathematics.
    """

    def _open(self, ax: Any, height: float = 4.2) -> Any:
        if ax is None:
            pyplot = import_extra("matplotlib.pyplot", "plot")
            ax = pyplot.subplots(figsize=(6.8, height), layout="constrained")[1]
        self.ax_, self.figure_ = ax, ax.figure
        ax.spines[["top", "right"]].set_visible(False)
        return ax

    def _title(self, title: str, n_shown: int = 0, n_features: int = 0) -> None:
        cut = f" (top {n_shown} of {n_features} inputs)" if n_shown < n_features else ""
        self.ax_.set_title(title + cut, parse_math=False, fontsize="medium")

    def _legend(
        self, handles: Sequence[Any], labels: Sequence[Any] | Array, *, outside: bool = False
    ) -> None:
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if outside else {}
        labels = [f" {label}" for label in shorten(labels)]  # A leading "_" would hide a label.
        legend = self.ax_.legend(handles, labels, frameon=False, fontsize="small", **place)
        for text in legend.get_texts():
            text.set_parse_math(False)
