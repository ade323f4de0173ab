"""The distribution of y in each bin of one input (Plischke et al. 2013, fig. 1)."""

from dataclasses import dataclass
from math import ceil
from typing import Any, Self

import numpy as np
from scipy import stats
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

from ..core import (
    Array,
    as_container,
    check_choice,
    column_numbers,
    extreme_share,
    import_extra,
    output_number,
    read_outputs,
    unwrap,
)
from ._display import Display, attribute, fitted_whole, measured_names, name_ticks

# So many curves and ticks stay legible, and so many nodes make a curve look smooth.
_MOST_CURVES, _MOST_TICKS, _NODES = 24, 12, 200
# A value in this share of the rows would be a spike that flattens every curve.
_POINT_MASS = 0.05


def _density(values: Array, edges: Array) -> Array:
    """Smoothed, with an integral of 1."""
    if not len(values):
        return np.zeros(len(edges) - 1)
    shares = np.histogram(values, edges)[0] / len(values)
    step = edges[1] - edges[0]
    spread = min(values.std(), stats.iqr(values) / 1.349 or np.inf)
    return gaussian_filter1d(shares / step, max(spread * len(values) ** -0.2 / step, 1))


@dataclass(eq=False)
class ConditionalDisplay(Display):
    """The densities or CDFs of y in the bins of one input, and the separation in each bin.

    An output with extreme or infinite values is shown by its ranks. Under "density", a point mass
    is drawn apart, and classes or a few values as their shares in each bin.

    Parameters
    ----------
    samples : list of (ndarray, ndarray)
        Each bin's values of the input and of the output.
    separations : ndarray
    feature, output : str
    kind : {"density", "cdf", "difference"}, default="density"
        The last is each bin's CDF less the overall one: pale as it is, and bold under the moving
        average of Plischke and Borgonovo (2020, figs. 2 and 3).
    classes : ndarray, optional
        The labels that the output's codes stand for.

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
    classes: Array | None = None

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
        needs = "a partition measure such as Delta"
        separations = attribute(measure, "separations_", output, needs)
        names = measured_names(nesting.outermost)
        (j,) = column_numbers([feature], names, len(names), "feature")
        outputs = read_outputs(y, measure.target_type)
        number = output_number(output, outputs.names)
        samples, label = measure.conditional_samples(X, y, j, output), outputs.names[number]
        classes = outputs.classes.get(number)
        return cls(samples, separations[j], names[j], label, kind, classes).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw in the space of `ax`, or on a new figure."""
        check_choice("kind", self.kind, ("density", "cdf", "difference"))
        ax = self._open(ax, 5.4)
        viridis = import_extra("matplotlib", "plot").colormaps["viridis"]
        colours = viridis(np.linspace(0, 0.92, len(self.samples)))
        levels = np.unique(np.concatenate([y for _, y in self.samples]))
        twins = []
        if self.kind == "density" and (self.classes is not None or len(levels) <= _MOST_TICKS):
            self._draw_shares(levels)
        else:
            twins = self._draw_curves(colours)
        # The separations take the lowest quarter of the space.
        space = ax.get_subplotspec()
        if space is None:
            left, bottom, right, top = ax.get_position().extents
            space = self.figure_.add_gridspec(left=left, bottom=bottom, right=right, top=top)[0]
        between = 0.1 if self.figure_.get_layout_engine() else 0.45
        upper, lower = space.subgridspec(2, 1, height_ratios=[3, 1], hspace=between)
        for each in (ax, *twins):
            each.set_subplotspec(upper)
        self.separation_ax_ = bars = self.figure_.add_subplot(lower)
        bars.spines[["top", "right"]].set_visible(False)
        bars.bar(range(len(colours)), self.separations, color=colours)
        ticks = range(0, len(colours), ceil(len(colours) / _MOST_TICKS))
        middles = (np.sort(self.samples[m][0])[len(self.samples[m][0]) // 2] for m in ticks)
        labels = [f"{v:.2g}" if isinstance(v, float | np.floating) else v for v in middles]
        name_ticks(bars.xaxis, ticks, labels, fontsize="small")
        bars.set_xlabel(f"{self.feature}, by bin", parse_math=False)
        bars.set_ylabel("Separation")
        self._title(f"{self.output} given {self.feature}")
        return self

    def _draw_shares(self, levels: Array) -> None:
        """Stacked in each bin, above that bin's separation. The rarest classes share one colour."""
        shares = np.array([(y[:, None] == levels).mean(axis=0) for _, y in self.samples]).T
        labels = [f"{v:.4g}" if self.classes is None else str(self.classes[int(v)]) for v in levels]
        if len(levels) > _MOST_TICKS:
            common = np.argsort(-shares.sum(axis=1), kind="stable")[:9]
            shares = np.vstack([shares[common], 1 - shares[common].sum(axis=0)])
            labels = [*(labels[place] for place in common), "others"]
        bottoms, places = shares.cumsum(axis=0) - shares, range(len(self.samples))
        bars = [self.ax_.bar(places, shares[k], bottom=bottoms[k]) for k in range(len(shares))]
        self._legend(bars[::-1], labels[::-1], outside=True)
        self.ax_.set(xticks=[], ylim=(0, 1), ylabel="Share of the bin's rows")

    def _draw_curves(self, colours: Array) -> list[Any]:
        """Returns any further axes that lie over the curves."""
        everything, label = np.concatenate([y for _, y in self.samples]), self.output
        if np.isinf(everything).any() or extreme_share(everything)[0]:
            everything = stats.rankdata(everything) / len(everything)
            label = f"{label}, as a quantile"
        parts = np.split(everything, np.cumsum([len(y) for _, y in self.samples])[:-1])
        levels, counts = np.unique(everything, return_counts=True)
        masses = levels[counts > max(_POINT_MASS * len(everything), 5 * np.median(counts))]
        mass_ax = self.ax_.twinx() if self.kind == "density" and len(masses) else None
        ordered = np.sort(everything)

        def draw(values: Array, **style: Any) -> Any:
            if self.kind == "density":
                return self._draw_density(values, levels, masses, mass_ax, style)
            shares = np.searchsorted(np.sort(values), ordered, side="right") / len(values)
            shown = np.unique(np.linspace(0, len(ordered) - 1, 10 * _NODES).astype(int))
            if self.kind == "cdf":
                return self.ax_.step(ordered[shown], shares[shown], where="post", **style)[0]
            raw = shares - np.searchsorted(ordered, ordered, side="right") / len(ordered)
            smooth = uniform_filter1d(raw, 6 * len(parts) + 1, mode="constant")
            pale = style | {"alpha": 0.35, "linewidth": 0.6}
            self.ax_.step(ordered[shown], raw[shown], where="post", **pale)
            return self.ax_.plot(ordered[shown], smooth[shown], **style)[0]

        for m in range(0, len(parts), ceil(len(parts) / _MOST_CURVES)):
            line = draw(parts[m], color=colours[m], linewidth=1, alpha=0.85)
        whole = draw(everything, color="black", linewidth=2.2)
        self._legend([whole, line], ["all runs", "one bin"])
        self.ax_.set_xlabel(label, parse_math=False)
        names = {"density": "Density", "cdf": "CDF", "difference": "CDF less that of all runs"}
        self.ax_.set_ylabel(names[self.kind])
        if mass_ax is None:
            return []
        self.ax_.set_ylim(bottom=0)
        mass_ax.spines[["top", "left"]].set_visible(False)
        listed = ", ".join(f"{value:.3g}" for value in masses[:3])
        mass_ax.set(ylim=(0, 1), ylabel=f"Dots: probability of exactly {listed}")
        return [mass_ax]

    def _draw_density(
        self, values: Array, levels: Array, masses: Array, mass_ax: Any, style: dict[str, Any]
    ) -> Any:
        edges, spread = np.linspace(levels[0], levels[-1], _NODES + 1), ~np.isin(values, masses)
        if mass_ax is not None:
            shares = (values[:, None] == masses).mean(axis=0)
            mass_ax.plot(masses, shares, "o", clip_on=False, **style)
        density = _density(values[spread], edges) * spread.mean()
        return self.ax_.plot((edges[1:] + edges[:-1]) / 2, density, **style)[0]
