"""A heat map of pairwise interactions."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..core import Array
from ._common import Display, attribute, fitted, leaders, measure_of, measured_names, shorten

# Layout: with more inputs, the cells are too small for their numbers.
_MOST_ANNOTATED = 10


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
        names, needs = (
            measured_names(estimator),
            "Sobol(second_order=True) or SobolDecomposition",
        )
        if not hasattr(measure_of(estimator), "indices_"):
            return cls(attribute(estimator, "second_order_", output, needs), names, top).plot(ax)
        measure = measure_of(estimator)
        terms = attribute(measure, "indices_", output, needs)
        groups = getattr(measure, "feature_group_", np.arange(len(names)))
        names = getattr(measure, "group_names_", names)
        matrix = np.zeros((len(names), len(names)))
        for columns, value in terms.items():
            if len(pair := np.unique(groups[list(columns)])) == 2:
                matrix[pair, pair[::-1]] = value
        return cls(matrix, names, top).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax = self._open(ax, 5.4)
        values = np.fmax(self.second_order, self.second_order.T)
        np.fill_diagonal(values, np.nan)
        shown = np.sort(leaders(np.nansum(values, axis=1), self.top))
        values, labels = values[np.ix_(shown, shown)], shorten(self.feature_names[shown])
        # A floor on the scale keeps pure noise from looking like strong interactions.
        largest = np.fmax.reduce(values, axis=None, initial=0.05)
        image = ax.imshow(values, cmap="Blues", vmin=0, vmax=largest)
        self.figure_.colorbar(image, ax=ax, label="Share of the variance")
        ax.set_xticks(range(len(shown)), labels, parse_math=False, rotation=45, ha="right")
        ax.set_yticks(range(len(shown)), labels, parse_math=False)
        for (row, column), value in np.ndenumerate(values):
            if len(shown) <= _MOST_ANNOTATED and value >= 0.005:
                ax.text(
                    column,
                    row,
                    f"{value:.2f}",
                    ha="center",
                    va="center",
                    color="white" if value > 0.6 * largest else "black",
                )
        self._title("Pairwise interactions", len(shown), len(self.feature_names))
        return self
