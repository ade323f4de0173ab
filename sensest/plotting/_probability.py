"""The probability of an event against the number of runs."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn import clone

from ..core import Summary, bad_option, collect_warnings, count_rows, take_rows, unwrap
from ._display import Display, fitted_whole

# A table is fitted again at so many sizes, from this many rows on.
_SIZES, _FEWEST_ROWS = 8, 12


@dataclass
class ProbabilityDisplay(Display):
    """The probability of passing a limit, and its interval, against the number of runs.

    Parameters
    ----------
    history : Summary
        With the columns runs, probability, low and high.
    event : str, default=""

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure

    Examples
    --------
    >>> from scipy import stats
    >>> from sensest import ReliabilitySensitivity
    >>> from sensest.plotting import ProbabilityDisplay
    >>> study = ReliabilitySensitivity(
    ...     lambda X: X.sum(axis=1), above=5, distributions=[stats.norm()] * 2, max_runs=24
    ... )
    >>> display = ProbabilityDisplay.from_estimator(study)
    """

    history: Summary
    event: str = ""

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any = None, y: Any = None, *, ax: Any = None
    ) -> Self:
        """Draw a `ReliabilitySensitivity`. Give its table again to see ever more of the rows."""
        if not hasattr(unwrap(estimator, fitted=False).measure, "above"):
            raise bad_option("estimator", estimator, "a ReliabilitySensitivity")
        measure = unwrap(fitted_whole(estimator, X, y)).measure
        parts = [measure.history_]
        if y is not None:
            sizes = np.linspace(_FEWEST_ROWS, count_rows(X), _SIZES).astype(int)
            for size in np.unique(sizes[sizes < count_rows(X)])[::-1]:
                rows = np.arange(size)
                with collect_warnings(), suppress(ValueError):  # The first rows may be too few.
                    parts.insert(
                        0, clone(measure).fit(take_rows(X, rows), take_rows(y, rows)).history_
                    )
        history = Summary({name: np.concatenate([own[name] for own in parts]) for name in parts[0]})
        return cls(history, measure.output_names_[0]).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax, runs = self._open(ax), self.history["runs"]
        value, low, high = (self.history[name] for name in ("probability", "low", "high"))
        # The first bands may reach down to 0, which a logarithmic axis cannot show.
        least = (value[-1] or high.max() or 1e-12) / 1000
        ax.fill_between(runs, low.clip(least), high.clip(least), alpha=0.2, linewidth=0)
        ax.errorbar(
            runs[-1:],
            value[-1:].clip(least),
            np.diff(np.clip([low[-1:], value[-1:], high[-1:]], least, 1), axis=0),
            color="C0",
        )
        ax.plot(runs, value.clip(least), "o-", color="C0", markersize=4)
        ax.set(yscale="log", xlabel="Runs", ylabel="Probability")
        self._title(f"Probability of {self.event}" if self.event else "Probability")
        return self
