"""Displays of a measure's indices: bars, boxes, a heat map, scatters and curves."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..core import Array, Summary, bad_option, output_number, unwrap
from ..inspection import fixing_curve
from ._display import (
    SLANTED,
    Display,
    attribute,
    fitted,
    fitted_whole,
    leaders,
    measure_name,
    measured_names,
    name_ticks,
    shorten,
)


def _bars(summary: Summary, measure: str) -> dict[str, str]:
    """The columns to draw, and what each is. The first has the interval."""
    if "first_order" not in summary:
        return {"importance": "importance"}
    importance, total = summary["importance"], summary.get("total_order")
    if measure.startswith("PermutationSobol"):
        bars = {"importance": "reliance", "total_order": "total, others known"}
    elif total is None or (importance < total - 1e-12).any():
        bars = {"importance": "importance"}
    elif np.allclose(importance, total, rtol=0, atol=1e-12):
        bars = {"importance": "total"}
    else:
        bars = {
            "importance": "larger total, correlated or not",
            "total_order": "total, others known",
        }
    return bars | {"first_order": "first order"}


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
        name = measure_name(estimator)
        if output is not None:
            name += f", output {output}"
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
        name_ticks(ax.yaxis, places, columns["feature"])
        ax.set(ylim=(len(shown) - 0.4, -0.6), xlabel="Importance")
        if len(artists) > 1:
            self._legend(list(artists.values()), list(artists), outside=True)
        self._title(self.name, len(shown), len(self.summary["importance"]))
        return self


@dataclass(eq=False)
class BootstrapDisplay(Display):
    """Each input's replicates as a box, with its estimate.

    Parameters
    ----------
    replicates : ndarray of shape (n_resamples, n_features)
    importances : ndarray of shape (n_features,)
    feature_names : ndarray of shape (n_features,)
    name : str
        The measure's name.
    top : int or None, default=20

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure

    Examples
    --------
    >>> from sensest import Bootstrap, Kuiper, datasets
    >>> from sensest.plotting import BootstrapDisplay
    >>> X, y = datasets.ishigami().sample(500, random_state=0)
    >>> display = BootstrapDisplay.from_estimator(Bootstrap(Kuiper(), n_resamples=20), X, y)
    """

    replicates: Array
    importances: Array
    feature_names: Array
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
        """Draw a `Bootstrap`, fitting it first if need be.

        With ``method="basic"`` the replicates are reflected about the estimate, as in the paper.
        """
        result = fitted(estimator, X, y)
        if not hasattr(result, "bootstrap_distribution_"):
            raise bad_option("estimator", estimator, "a measure inside Bootstrap(...)")
        number = None if output is None else output_number(output, result.output_names_)
        replicates = result.result_for("bootstrap_distribution", number)
        estimate, name = result.result_for("importances", number), measure_name(result)
        if result.method == "basic":
            replicates, name = 2 * estimate - replicates, f"{name}, bias-reduced"
        return cls(replicates, estimate, result.measured_names_, name, top).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        shown = leaders(self.importances, self.top)
        ax, places = self._open(ax), np.arange(len(shown))
        known = [column[np.isfinite(column)] for column in self.replicates.T[shown]]
        boxes = ax.boxplot(
            known, positions=places, flierprops={"markersize": 2}, medianprops={"color": "black"}
        )
        estimates = ax.plot(places, self.importances[shown], "D", markersize=4, zorder=3)
        name_ticks(ax.xaxis, places, self.feature_names[shown], **SLANTED)
        ax.set_ylabel("Importance")
        self._legend([boxes["medians"][0], *estimates], ["replicates", "estimate"])
        self._title(self.name, len(shown), len(self.importances))
        return self


@dataclass(eq=False)
class InteractionDisplay(Display):
    """Second-order Sobol' indices, for the inputs that interact most.

    Parameters
    ----------
    second_order : ndarray of shape (n_features, n_features)
    feature_names : ndarray of shape (n_features,)
    top : int or None, default=15

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure

    Examples
    --------
    >>> from sensest import Sobol, datasets
    >>> from sensest.plotting import InteractionDisplay
    >>> problem = datasets.ishigami()
    >>> sobol = Sobol(problem.function, distributions=problem.marginals, second_order=True)
    >>> display = InteractionDisplay.from_estimator(sobol)
    """

    second_order: Array
    feature_names: Array
    top: int | None = 15

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any = None,
        y: Any = None,
        *,
        output: int | str | None = None,
        top: int | None = 15,
        ax: Any = None,
    ) -> Self:
        """Draw `Sobol(second_order=True)` or `SobolDecomposition`, fitting it first if need be."""
        estimator = fitted(estimator, X, y)
        measure, names = unwrap(estimator).measure, measured_names(estimator)
        needs = "Sobol(second_order=True) or SobolDecomposition"
        if not hasattr(measure, "indices_"):
            return cls(attribute(estimator, "second_order_", output, needs), names, top).plot(ax)
        groups = np.arange(len(names))
        if getattr(measure, "feature_group_", None) is not None:
            groups, names = measure.feature_group_, measure.group_names_
        matrix = np.zeros((len(names), len(names)))
        for columns, value in attribute(measure, "indices_", output, needs).items():
            pair = np.unique(groups[list(columns)])
            if len(pair) == 2:
                matrix[pair, pair[::-1]] = value
        return cls(matrix, names, top).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax = self._open(ax, 5.4)
        values = np.fmax(self.second_order, self.second_order.T)
        np.fill_diagonal(values, np.nan)
        shown = np.sort(leaders(np.nansum(values, axis=1), self.top))
        values = values[np.ix_(shown, shown)]
        # A floor on the scale keeps pure noise from looking like strong interactions.
        largest = np.fmax.reduce(values, axis=None, initial=0.05)
        image = ax.imshow(values, cmap="Blues", vmin=0, vmax=largest)
        self.figure_.colorbar(image, ax=ax, label="Share of the variance")
        name_ticks(ax.xaxis, range(len(shown)), self.feature_names[shown], **SLANTED)
        name_ticks(ax.yaxis, range(len(shown)), self.feature_names[shown])
        for (row, column), value in np.ndenumerate(values):
            if len(shown) <= 10 and value >= 0.005:  # Smaller cells cannot hold their numbers.
                colour = "white" if value > 0.6 * largest else "black"
                ax.text(column, row, f"{value:.2f}", ha="center", va="center", color=colour)
        self._title("Pairwise interactions", len(shown), len(self.feature_names))
        return self


def _labelled_scatter(ax: Any, x: Array, y: Array, names: Array, labelled: Array) -> None:
    """Points, with names on those of `labelled` that have room."""
    ax.scatter(x, y, s=22, zorder=3)
    ax.margins(0.1)
    points = np.column_stack([x / (np.abs(x).max() or 1), y / (np.abs(y).max() or 1)])
    style = {"textcoords": "offset points", "fontsize": "small", "parse_math": False}
    named: list[int] = []
    for j, name in zip(labelled, shorten(names[labelled]), strict=True):
        if not (np.abs(points[named] - points[j]) < [0.06, 0.035]).all(axis=1).any():
            ax.annotate(name, (x[j], y[j]), (4, 4), **style)
            named.append(j)


@dataclass(eq=False)
class MorrisDisplay(Display):
    """Morris's mu* against sigma. Inputs near the diagonal are nonlinear or interact.

    Parameters
    ----------
    mu_star, sigma, feature_names : ndarray of shape (n_features,)
    top : int or None, default=10
        How many inputs to name.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure

    Examples
    --------
    >>> from sensest import Morris, datasets
    >>> from sensest.plotting import MorrisDisplay
    >>> wing = datasets.wing_weight()
    >>> morris = Morris(wing.function, distributions=wing.marginals, n_base=32)
    >>> display = MorrisDisplay.from_estimator(morris)
    """

    mu_star: Array
    sigma: Array
    feature_names: Array
    top: int | None = 10

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any = None,
        y: Any = None,
        *,
        output: int | str | None = None,
        top: int | None = 10,
        ax: Any = None,
    ) -> Self:
        """Draw a `Morris` measure. One that is not fitted is fitted first."""
        estimator = fitted(estimator, X, y)
        mu_star = attribute(estimator, "mu_star_", output, "Morris")
        sigma = attribute(estimator, "sigma_", output, "Morris")
        return cls(mu_star, sigma, measured_names(estimator), top).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax, named = self._open(ax), leaders(self.mu_star, self.top)
        _labelled_scatter(ax, self.mu_star, self.sigma, self.feature_names, named)
        diagonal = ax.axline((0, 0), slope=1, color="grey", linestyle="--", linewidth=1)
        self._legend([diagonal], ["sigma = mu*"])
        ax.set(xlabel="mu*, the mean absolute effect", ylabel="sigma, the spread of the effects")
        self._title("Morris screening", len(named), len(self.mu_star))
        return self


@dataclass(eq=False)
class ComparisonDisplay(Display):
    """Two measures' importances against each other. Inputs off the trend deserve a look.

    Parameters
    ----------
    first, second, feature_names : ndarray of shape (n_features,)
    names : (str, str)
    top : int or None, default=10
        How many inputs to name.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure

    Examples
    --------
    >>> from sensest import CorrelationRatio, Delta, datasets
    >>> from sensest.plotting import ComparisonDisplay
    >>> X, y = datasets.ishigami().sample(2000, random_state=0)
    >>> display = ComparisonDisplay.from_estimator(Delta(), CorrelationRatio(), X, y)
    """

    first: Array
    second: Array
    feature_names: Array
    names: tuple[str, str]
    top: int | None = 10

    @classmethod
    def from_estimator(
        cls,
        first: Any,
        second: Any,
        X: Any = None,
        y: Any = None,
        *,
        output: int | str | None = None,
        top: int | None = 10,
        ax: Any = None,
    ) -> Self:
        """Draw two measures of the same inputs. One that is not fitted is fitted to X and y."""
        first, second = fitted(first, X, y), fitted(second, X, y)
        a, b = first.summary(output), second.summary(output)
        ours, theirs = list(a["feature"]), list(b["feature"])
        if len(ours) != len(theirs) or (ours != theirs and set(ours) == set(theirs)):
            raise ValueError(
                "The measures are not of the same inputs in the same order. Refit one."
            )
        names = measure_name(first), measure_name(second)
        return cls(a["importance"], b["importance"], a["feature"], names, top).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax = self._open(ax)
        scaled = [values / (np.abs(values).max() or 1) for values in (self.first, self.second)]
        named = leaders(np.maximum(*scaled), self.top)
        _labelled_scatter(ax, self.first, self.second, self.feature_names, named)
        ax.set(xlabel=self.names[0], ylabel=self.names[1])
        self._title(f"{self.names[1]} against {self.names[0]}", len(named), len(self.first))
        return self


@dataclass(eq=False)
class _Curves(Display):
    positions: Array
    importances: Array
    feature_names: Array
    interval: tuple[Array, Array] | None = None
    top: int | None = 8

    def _draw(self, ax: Any, title: str, order_by: Array, marker: str) -> Any:
        ax, shown, lines = self._open(ax), leaders(order_by, self.top), []
        for j in shown:
            lines += ax.plot(self.positions, self.importances[:, j], marker=marker, markersize=4)
            if self.interval is not None:
                low, high = (end[:, j] for end in self.interval)
                colour = lines[-1].get_color()
                ax.fill_between(self.positions, low, high, color=colour, alpha=0.18, linewidth=0)
        self._legend(lines, self.feature_names[shown], outside=True)
        self._title(title, len(shown), len(order_by))
        ax.set_ylabel("Importance")
        return ax


class ConvergenceDisplay(_Curves):
    """Importances and their intervals against the number of runs.

    Parameters
    ----------
    positions : ndarray of shape (n_sizes,)
    importances : ndarray of shape (n_sizes, n_features)
    feature_names : ndarray of shape (n_features,)
    interval : (ndarray, ndarray), optional
    top : int or None, default=8

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure

    Examples
    --------
    >>> from sensest import Kuiper, convergence_curve, datasets
    >>> from sensest.plotting import ConvergenceDisplay
    >>> X, y = datasets.ishigami().sample(500, random_state=0)
    >>> display = ConvergenceDisplay.from_curve(convergence_curve(Kuiper(), X, y, n_resamples=20))
    """

    @classmethod
    def from_curve(cls, curve: Any, *, top: int | None = 8, ax: Any = None) -> Self:
        """Draw the result of `convergence_curve`."""
        interval = curve.low, curve.high
        return cls(curve.sizes, curve.importances, curve.feature_names, interval, top).plot(ax)

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any = None, y: Any = None, *, top: int | None = 8, ax: Any = None
    ) -> Self:
        """Compute and draw the curve of a `Bootstrap`, whose settings give the intervals."""
        if not hasattr(estimator, "convergence_curve"):
            raise bad_option("estimator", estimator, "a measure inside Bootstrap(...)")
        return cls.from_curve(estimator.convergence_curve(X, y), top=top, ax=ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax = self._draw(ax, "Convergence", self.importances[-1], "o")
        ax.set(xscale="log", xlabel="Runs")
        ax.set_xticks(self.positions, [f"{size:,}" for size in self.positions])
        ax.minorticks_off()
        return self


class SeriesDisplay(_Curves):
    """Importances over the steps of a time series, or any other ordered outputs.

    Parameters
    ----------
    positions : ndarray of shape (n_outputs,)
    importances : ndarray of shape (n_outputs, n_features)
    feature_names : ndarray of shape (n_features,)
    interval : (ndarray, ndarray), optional
    top : int or None, default=8

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure

    Examples
    --------
    >>> import numpy as np
    >>> from sensest import CorrelationRatio
    >>> from sensest.plotting import SeriesDisplay
    >>> X, times = np.random.default_rng(0).random((500, 2)), np.linspace(0, 3, 20)
    >>> y = X[:, :1] + X[:, 1:] * times
    >>> display = SeriesDisplay.from_estimator(CorrelationRatio(), X, y, times=times)
    """

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any = None,
        y: Any = None,
        *,
        times: Any = None,
        index: str = "importances_",
        top: int | None = 8,
        ax: Any = None,
    ) -> Self:
        """Draw one `index`, such as `first_order_`, of a measure with one output a step."""
        estimator = fitted(estimator, X, y)
        index = index.removesuffix("_") + "_"
        attribute(estimator, index, None, "one of the measure's indices")
        values = getattr(unwrap(estimator).measure.with_flat_outputs(), f"output_{index}")
        positions = np.arange(len(values)) if times is None else np.asarray(times)
        if len(positions) != len(values):
            raise bad_option("times", times, f"one value for each of the {len(values)} outputs")
        interval = getattr(estimator.with_flat_outputs(), "output_intervals_", {}).get(index)
        if interval is not None:
            interval = tuple(map(estimator.in_measure_order, interval))
        return cls(positions, values, measured_names(estimator), interval, top).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax = self._draw(ax, "Importance along the series", self.importances.max(axis=0), "")
        ax.set_xlabel("Step")
        return self


@dataclass(eq=False)
class FixingDisplay(Display):
    """The share of the variance that is lost as one more input is fixed, from the top down.

    Parameters
    ----------
    features : ndarray of shape (n_features,)
    error, high : ndarray of shape (n_features,)
    tolerance : float, default=0.01
    is_bound : bool, default=False
        Whether the errors are only an upper bound.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure

    Examples
    --------
    >>> from sensest import Sobol, datasets
    >>> from sensest.plotting import FixingDisplay
    >>> X, y = datasets.ishigami().sample(100, random_state=0)
    >>> display = FixingDisplay.from_estimator(Sobol(), X, y)
    """

    features: Array
    error: Array
    high: Array
    tolerance: float = 0.01
    is_bound: bool = False

    @classmethod
    def from_curve(cls, curve: Any, *, tolerance: float = 0.01, ax: Any = None) -> Self:
        """Draw the result of `fixing_curve`."""
        is_bound = curve.source == "sum of totals"
        return cls(curve.features, curve.error, curve.high, tolerance, is_bound).plot(ax)

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any = None,
        y: Any = None,
        *,
        output: int | str | None = None,
        tolerance: float = 0.01,
        ax: Any = None,
    ) -> Self:
        """Compute and draw the curve of a `Sobol`, bare or in `Bootstrap`."""
        curve = fixing_curve(fitted_whole(estimator, X, y), output=output)
        return cls.from_curve(curve, tolerance=tolerance, ax=ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        count, n_fixable = len(self.features), int(np.sum(self.high <= self.tolerance))
        most = 40  # If the names do not all fit, those around the tolerance are shown.
        first = max(min(count - most, n_fixable - 3), 0)
        shown = np.arange(first, min(first + most, count))
        ax = self._open(ax, 1.6 + 0.24 * len(shown))
        least = 1e-4 * (self.tolerance or 0.01)  # A smaller error is as good as none.
        error, high = (np.maximum(values[shown], least) for values in (self.error, self.high))
        colours = np.where(shown < n_fixable, "C0", "0.45")
        ax.hlines(shown, error, high, colors=colours, linewidth=2)
        ax.scatter(error, shown, c=colours, s=24, zorder=3, clip_on=False)
        ax.axvline(self.tolerance, color="C3", linestyle="--", linewidth=1)
        labels = [f"+ {name}" for name in shorten(self.features[shown])]
        labels[0] = f"{first} others {labels[0]}" if first else labels[0][2:]
        ax.set_yticks(shown, labels, parse_math=False)
        ax.set(xscale="log", xlim=(least, 1), ylim=(shown[-1] + 0.6, first - 0.6))
        share = "Upper bound on the share" if self.is_bound else "Share"
        ax.set_xlabel(f"{share} of the variance lost, up to its confidence limit")
        self._title(f"{n_fixable} of {count} inputs can be fixed within {100 * self.tolerance:g}%")
        return self
