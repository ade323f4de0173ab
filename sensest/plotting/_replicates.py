"""Box plots of bootstrap replicates (Plischke et al. 2013, figs. 3 and 5)."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..core import Array, bad_option, output_number
from ._common import Display, fitted, leaders, measure_of, shorten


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
        replicates, estimate = (
            result.result_for(name, number) for name in ("bootstrap_distribution", "importances")
        )
        name = type(measure_of(result)).__name__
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
        labels = shorten(self.feature_names[shown])
        ax.set_xticks(places, labels, parse_math=False, rotation=45, ha="right")
        ax.set_ylabel("Importance")
        self._legend([boxes["medians"][0], *estimates], ["replicates", "estimate"])
        self._title(self.name, len(shown), len(self.importances))
        return self
