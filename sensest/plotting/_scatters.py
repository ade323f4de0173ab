"""One index against another."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..core import Array
from ._common import Display, attribute, fitted, leaders, measure_of, measured_names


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
        mu_star, sigma = (
            attribute(estimator, name, output, "Morris") for name in ("mu_star_", "sigma_")
        )
        return cls(mu_star, sigma, measured_names(estimator), top).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax, named = self._open(ax), leaders(self.mu_star, self.top)
        self._labelled_scatter(self.mu_star, self.sigma, self.feature_names, named)
        self._legend(
            [ax.axline((0, 0), slope=1, color="grey", linestyle="--", linewidth=1)], ["sigma = mu*"]
        )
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
        if len(a["feature"]) != len(b["feature"]) or (
            set(a["feature"]) == set(b["feature"]) and any(a["feature"] != b["feature"])
        ):
            raise ValueError(
                "The measures are not of the same inputs in the same order. Refit one."
            )
        names = type(measure_of(first)).__name__, type(measure_of(second)).__name__
        return cls(a["importance"], b["importance"], a["feature"], names, top).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax = self._open(ax)
        scaled = [values / (np.abs(values).max() or 1) for values in (self.first, self.second)]
        named = leaders(np.maximum(*scaled), self.top)
        self._labelled_scatter(self.first, self.second, self.feature_names, named)
        ax.set(xlabel=self.names[0], ylabel=self.names[1])
        self._title(f"{self.names[1]} against {self.names[0]}", len(named), len(self.first))
        return self
