"""The distribution of y in each bin of one input (Plischke et al. 2013, fig. 1)."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import stats
from scipy.ndimage import gaussian_filter1d

from ..core import (
    Array,
    as_container,
    check_choice,
    column_numbers,
    extreme_share,
    import_extra,
    read_outputs,
    unwrap,
)
from ._common import Display, attribute, fitted_whole, measured_names, shorten

# Layout: as many curves and ticks as stay legible, and enough nodes for a curve to look smooth.
_MOST_CURVES, _MOST_TICKS, _NODES = 24, 12, 200


def _density(values: Array, edges: Array, is_discrete: bool) -> Array:
    """Shares of the values between the edges, or their smoothed density."""
    shares = np.histogram(values, edges)[0] / len(values)
    if is_discrete:
        return shares
    step = edges[1] - edges[0]
    spread = min(values.std(), stats.iqr(values) / 1.349 or np.inf)
    return gaussian_filter1d(shares / step, max(spread * len(values) ** -0.2 / step, 1))


def _margins(ax: Any) -> dict[str, float]:
    return dict(zip(("left", "bottom", "right", "top"), ax.get_position().extents, strict=True))


@dataclass(eq=False)
class ConditionalDisplay(Display):
    """The densities or CDFs of y in the bins of one input, and the separation in each bin.

    An output with extreme or infinite values is shown by its ranks.

    Parameters
    ----------
    samples : list of (ndarray, ndarray)
        Each bin's values of the input and of the output.
    separations : ndarray
    feature, output : str
    kind : {"density", "cdf"}, default="density"

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
    separation_ax_ : matplotlib Axes
        The bars under the curves.

    Examples
    --------
    >>> from sensest import Delta, datasets
    >>> from sensest.plotting import ConditionalDisplay
    >>> X, y = datasets.ishigami().sample(2000, random_state=0)
    >>> display = ConditionalDisplay.from_estimator(Delta(n_bins=8), X, y, feature=2)
    """

    samples: list[tuple[Array, Array]]
    separations: Array
    feature: str
    output: str
    kind: str = "density"

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        feature: int | str,
        *,
        output: int | str = 0,
        kind: str = "density",
        ax: Any = None,
    ) -> Self:
        """Draw one `feature` of a partition measure. One that is not fitted is fitted first."""
        nesting = unwrap(fitted_whole(estimator, X, y))
        measure, X = nesting.measure, nesting.transform(as_container(X))
        separations = attribute(
            measure, "separations_", output, "a partition measure such as Delta"
        )
        names = measured_names(nesting.outermost)
        (j,) = column_numbers([feature], names, len(names), "feature")
        label = output if isinstance(output, str) else read_outputs(y).names[output]
        return cls(
            measure.conditional_samples(X, y, j, output), separations[j], names[j], label, kind
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw in the space of `ax`, or on a new figure."""
        check_choice("kind", self.kind, ("density", "cdf"))
        ax = self._open(ax, 5.4)
        colours = import_extra("matplotlib", "plot").colormaps["viridis"](
            np.linspace(0, 0.92, len(self.samples))
        )
        self._draw_curves(colours)
        space = ax.get_subplotspec() or self.figure_.add_gridspec(**_margins(ax))[0]
        upper, lower = space.subgridspec(
            2, 1, height_ratios=[3, 1], hspace=0.1 if self.figure_.get_layout_engine() else 0.45
        )
        ax.set_subplotspec(upper)
        self.separation_ax_ = bars = self.figure_.add_subplot(lower)
        bars.spines[["top", "right"]].set_visible(False)
        bars.bar(range(len(colours)), self.separations, color=colours)
        ticks = range(0, len(colours), -(-len(colours) // _MOST_TICKS))
        middles = (np.sort(self.samples[m][0])[len(self.samples[m][0]) // 2] for m in ticks)
        labels = [
            f"{value:.2g}" if isinstance(value, float | np.floating) else value for value in middles
        ]
        bars.set_xticks(ticks, shorten(labels), parse_math=False, fontsize="small")
        bars.set_xlabel(f"{self.feature}, by bin", parse_math=False)
        bars.set_ylabel("Separation")
        self._title(f"{self.output} given {self.feature}")
        return self

    def _draw_curves(self, colours: Array) -> None:
        everything, label = np.concatenate([y for _, y in self.samples]), self.output
        if np.isinf(everything).any() or extreme_share(everything)[0]:
            everything, label = (
                stats.rankdata(everything) / len(everything),
                f"{label}, as a quantile",
            )
        parts = np.split(everything, np.cumsum([len(y) for _, y in self.samples])[:-1])
        levels = np.unique(everything)
        discrete = len(levels) <= _MOST_TICKS
        edges = (
            np.append(levels, np.inf)
            if discrete
            else np.linspace(levels[0], levels[-1], _NODES + 1)
        )
        nodes = levels if discrete else (edges[1:] + edges[:-1]) / 2

        def draw(values: Array, **style: Any) -> Any:
            if self.kind == "density":
                return self.ax_.plot(
                    nodes, _density(values, edges, discrete), marker="o" * discrete, **style
                )[0]
            shares = np.searchsorted(np.sort(values), nodes, side="right") / len(values)
            return self.ax_.step(nodes, shares, where="post", **style)[0]

        for m in range(0, len(parts), -(-len(parts) // _MOST_CURVES)):
            line = draw(parts[m], color=colours[m], linewidth=1, alpha=0.85)
        self._legend(
            [draw(everything, color="black", linewidth=2.2), line], ["all runs", "one bin"]
        )
        if discrete:
            self.ax_.set_xticks(levels)
        self.ax_.set_xlabel(label, parse_math=False)
        self.ax_.set_ylabel(
            "CDF" if self.kind == "cdf" else "Probability" if discrete else "Density"
        )
