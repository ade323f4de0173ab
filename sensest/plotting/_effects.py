"""How an output changes with each input."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import ceil
from typing import Any, Self

import numpy as np

from ..core import Array, bad_option, import_extra, output_number
from ..inspection import EffectCurve, EffectSurface, accumulated_effects, grid_labels, main_effects
from ._display import SLANTED, Display, leaders, name_ticks, shorten

# So many panels stand in a row, and so many outputs have a colour of their own.
_COLUMNS, _MOST_OUTPUTS = 3, 10


@dataclass(eq=False)
class EffectDisplay(Display):
    """Effect curves with their bands, one panel an input, on one scale.

    Parameters
    ----------
    curves : EffectCurve or EffectSurface, or a dict of them
        From `main_effects` or `accumulated_effects`. A surface is a map of one output.
    output : int or str, optional
        By default up to ten outputs or classes, each in its colour.
    scatter : bool, default=False
        For the means of one numeric output, draw the rows under them, and not their quantiles.
    top : int or None, default=9
        Of more curves, those that vary most are shown.

    Attributes
    ----------
    axes_ : list of matplotlib Axes
    ax_, figure_ : the first of them, and their Figure

    Examples
    --------
    >>> from sensest import datasets
    >>> from sensest.plotting import EffectDisplay
    >>> X, y = datasets.ishigami().sample(1000, random_state=0)
    >>> len(EffectDisplay.from_table(X, y, [0, 1], scatter=True).axes_)
    2
    """

    curves: Mapping[Any, Any] | EffectCurve | EffectSurface
    output: int | str | None = None
    scatter: bool = False
    top: int | None = 9

    @classmethod
    def from_table(
        cls,
        X: Any,
        y: Any,
        features: Any = None,
        *,
        output: int | str | None = None,
        scatter: bool = False,
        top: int | None = 9,
        ax: Any = None,
        **options: Any,
    ) -> Self:
        """Compute and draw the `main_effects`, which takes the other options."""
        return cls(main_effects(X, y, features, **options), output, scatter, top).plot(ax)

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        features: Any = None,
        *,
        output: int | str | None = None,
        top: int | None = 9,
        ax: Any = None,
        **options: Any,
    ) -> Self:
        """Compute and draw a model's `accumulated_effects`, which takes the other options."""
        return cls(accumulated_effects(estimator, X, features, **options), output, top=top).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, on one of a list of axes for each curve, or on a new figure."""
        curves = [*self.curves.values()] if isinstance(self.curves, Mapping) else [self.curves]
        names, count = curves[0].output_names, len(curves)
        outputs = list(range(min(len(names), _MOST_OUTPUTS)))
        if self.output is not None:
            outputs = [output_number(self.output, names)]
        if self.top is not None and count > self.top:
            sizes = np.array([sum(map(curve.variance, outputs)) for curve in curves])
            curves = [curves[j] for j in leaders(sizes, self.top)]
        has_maps = any(isinstance(curve, EffectSurface) for curve in curves)
        self.axes_ = self._panels(ax, len(curves), sharey=not has_maps)
        drawn: list[Any] = []
        subject = shorten(names[outputs])[0] if len(outputs) == 1 else "each output"
        for place, (panel, curve) in enumerate(zip(self.axes_, curves, strict=True)):
            if isinstance(curve, EffectSurface):
                _draw_map(self._open(panel), curve, outputs[0])
                continue
            artists = self._draw(self._open(panel), curve, outputs)
            if has_maps and drawn and ax is None:
                panel.sharey(drawn[0])
            drawn.append(panel)
            if has_maps or ax is not None or place % _COLUMNS == 0:
                label = f"Mean of {subject}" if curve.kind == "mean" else f"Effect on {subject}"
                panel.set_ylabel(label, parse_math=False)
        if len(outputs) > 1 and drawn:
            self.ax_ = drawn[min(len(drawn), _COLUMNS) - 1]
            self._legend(artists, names[outputs], outside=True)
        self.ax_ = self.axes_[0]
        cuts = []
        if len(curves) < count:
            cuts.append(f"top {len(curves)} of {count} inputs")
        if 1 < len(outputs) < len(names):
            cuts.append(f"first {len(outputs)} of {len(names)} outputs")
        self.ax_.set_title(", ".join(cuts), fontsize="medium", loc="left")
        return self

    @staticmethod
    def _panels(ax: Any, count: int, sharey: bool) -> list[Any]:
        if ax is not None:
            if np.size(ax) < count:
                raise bad_option("ax", ax, f"None, or one Axes for each of the {count} curves")
            return list(np.ravel(ax)[:count])
        shape = ceil(count / _COLUMNS), min(count, _COLUMNS)
        size = 1.5 + 3 * shape[1], 0.4 + 2.6 * shape[0]
        _, grid = import_extra("matplotlib.pyplot", "plot").subplots(
            *shape, figsize=size, sharey=sharey, squeeze=False, layout="constrained"
        )
        for spare in grid.flat[count:]:
            spare.remove()
        return list(grid.flat[:count])

    def _draw(self, ax: Any, curve: EffectCurve, outputs: list[int]) -> list[Any]:
        places = curve.places()
        on_line = 0 if curve.is_categorical else len(places) - curve.has_gap
        joined = np.arange(len(places)) < on_line
        if len(outputs) == 1:
            self._draw_spread(ax, curve, outputs[0], places, joined)
        artists = []
        for colour, output in enumerate(outputs):
            (mean, low, high), style = curve.of_output(output), {"color": f"C{colour}"}
            artists += ax.plot(places[joined], mean[joined], marker="o", markersize=3, **style)
            ax.fill_between(places[joined], low[joined], high[joined], alpha=0.3, lw=0, **style)
            side = (colour - (len(outputs) - 1) / 2) / (2 * len(outputs))
            apart = places[~joined] + (side if curve.is_categorical else 0)
            ax.vlines(apart, low[~joined], high[~joined], **style)
            ax.plot(apart, mean[~joined], "o", markersize=5, **style)
        ticks, labels = curve.ticks(5)
        slant = SLANTED if len(labels) > 6 or max(map(len, labels)) > 9 else {}
        name_ticks(ax.xaxis, ticks, labels, fontsize="small", **slant)
        ax.set_xlabel(shorten([curve.feature])[0], parse_math=False)
        if curve.is_categorical:
            ax.set_xlim(-0.6, len(places) - 0.4)
        return artists

    def _draw_spread(
        self, ax: Any, curve: EffectCurve, output: int, places: Array, joined: Array
    ) -> None:
        """In grey: the rows, or the middle half and nine tenths of them."""
        if curve.quantiles is None or curve.points is None:
            return
        if self.scatter:
            x, y = curve.places(curve.points[0]), curve.points[1].reshape(len(curve.points[0]), -1)
            if curve.is_categorical:
                x = x + np.random.default_rng(0).uniform(-0.25, 0.25, len(x))
            ax.scatter(x, y[:, output], s=4, color="0.6", alpha=0.4, linewidths=0)
            return
        quantiles = curve.quantiles.reshape(5, len(places), -1)[..., output]
        for low, high in ((quantiles[0], quantiles[4]), (quantiles[1], quantiles[3])):
            ax.fill_between(places, low, high, joined, color="0.5", alpha=0.15, lw=0)
            ax.vlines(places[~joined], low[~joined], high[~joined], color="0.5", alpha=0.2, lw=9)


def _draw_map(ax: Any, surface: EffectSurface, output: int) -> None:
    """Each point of the grids gets a square of one size. It is grey where no row lies."""
    mean = surface.of_output(output)[0]
    limit = np.nanmax(np.abs(mean), initial=0) or 1
    ax.set_facecolor("0.85")
    ax.grid(False)
    mesh = ax.pcolormesh(mean.T, cmap="RdBu_r", vmin=-limit, vmax=limit)
    label = f"Joint effect on {shorten(surface.output_names[[output]])[0]}"
    ax.figure.colorbar(mesh, ax=ax).set_label(label, parse_math=False)
    for axis, grid, name in zip((ax.xaxis, ax.yaxis), surface.grids, surface.features, strict=True):
        shown = np.arange(len(grid))
        if grid.dtype != object:
            shown = np.unique(np.linspace(0, len(grid) - 1, 5).round().astype(int))
        slant = SLANTED if axis is ax.xaxis else {}
        name_ticks(axis, shown + 0.5, np.array(grid_labels(grid))[shown], fontsize="small", **slant)
        axis.set_label_text(shorten([name])[0], parse_math=False)
