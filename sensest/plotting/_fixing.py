"""The cost of fixing ever more inputs."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..core import Array
from ..inspection import fixing_curve
from ._common import Display, fitted_whole, shorten

# Layout: more names do not fit, and an error this far below the tolerance is as good as none.
_MOST_NAMED, _DECADES = 40, 1e-4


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
        first = max(min(count - _MOST_NAMED, n_fixable - 3), 0)
        shown = np.arange(first, min(first + _MOST_NAMED, count))
        ax, least = self._open(ax, 1.6 + 0.24 * len(shown)), _DECADES * (self.tolerance or 0.01)
        error, high = (np.maximum(values[shown], least) for values in (self.error, self.high))
        colours = np.where(shown < n_fixable, "C0", "0.45")
        ax.hlines(shown, error, high, colors=colours, linewidth=2)
        ax.scatter(error, shown, c=colours, s=24, zorder=3, clip_on=False)
        ax.axvline(self.tolerance, color="C3", linestyle="--", linewidth=1)
        labels = [f"+ {name}" for name in shorten(self.features[shown])]
        labels[0] = f"{first} others {labels[0]}" if first else labels[0][2:]
        ax.set_yticks(shown, labels, parse_math=False)
        ax.set(xscale="log", xlim=(least, 1), ylim=(shown[-1] + 0.6, first - 0.6))
        ax.set_xlabel(
            ("Upper bound on the share" if self.is_bound else "Share")
            + " of the variance lost, up to its confidence limit"
        )
        self._title(f"{n_fixable} of {count} inputs can be fixed within {100 * self.tolerance:g}%")
        return self
