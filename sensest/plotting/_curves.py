"""Importances along an axis: the size of the sample, or the steps of a series."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..core import Array, bad_option
from ._common import Display, attribute, fitted, leaders, measure_of, measured_names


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
                ax.fill_between(
                    self.positions, low, high, color=lines[-1].get_color(), alpha=0.18, linewidth=0
                )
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
        return cls(
            curve.sizes, curve.importances, curve.feature_names, (curve.low, curve.high), top
        ).plot(ax)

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
        values = getattr(measure_of(estimator), f"output_{index}")
        positions = np.arange(len(values)) if times is None else np.asarray(times)
        if len(positions) != len(values):
            raise bad_option("times", times, f"one value for each of the {len(values)} outputs")
        interval = getattr(estimator, "output_intervals_", {}).get(index)
        interval = interval and tuple(map(estimator.in_measure_order, interval))
        return cls(positions, values, measured_names(estimator), interval, top).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        self._draw(ax, "Importance along the series", self.importances.max(axis=0), "").set_xlabel(
            "Step"
        )
        return self
