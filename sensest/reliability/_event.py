"""The event that an output passes a limit."""

from dataclasses import dataclass

import numpy as np

from ..core import Array, bad_option, is_number


def _is_lattice(values: Array, step: float) -> bool:
    """Any two values lie on one. So do all values, if the steps are as fine as their rounding."""
    places = (values - values[0]) / step
    return len(values) > 2 and places[-1] < 1e6 and np.abs(places - places.round()).max() < 1e-6


@dataclass(frozen=True)
class Event:
    """With both limits, it is to lie between them, or outside if they do not overlap."""

    above: float | None
    below: float | None

    def __post_init__(self) -> None:
        if self.above is None and self.below is None:
            raise ValueError("There is no limit to pass. Give above, below or both.")
        for name, limit in vars(self).items():
            if limit is not None and not is_number(limit):
                raise bad_option(name, limit, "a finite number, or None")

    @property
    def limits(self) -> list[float]:
        return [limit for limit in (self.above, self.below) if limit is not None]

    def margins(self, y: Array) -> Array:
        """How far each value is from the event. It is below 0 where the event happens."""
        if self.above is None:
            return y - self.below
        if self.below is None:
            return self.above - y
        join = np.maximum if self.above < self.below else np.minimum
        return join(self.above - y, y - self.below)

    def happened(self, y: Array) -> Array:
        """1 or 0, and NaN for a failed run."""
        return np.where(np.isnan(y), np.nan, self.margins(y) < 0)

    def between_values(self, y: Array) -> "Event":
        """The same event, with each limit halfway between two values if y moves in equal steps."""
        values = np.unique(y)
        steps = [step for step in (np.diff(values).min(), 1.0) if _is_lattice(values, step)]
        if not steps:
            return self

        def halfway(limit: float | None, side: int) -> float | None:
            if limit is None:
                return None
            last_outside = np.floor(side * (limit - values[0]) / steps[0] + 1e-6)
            return float(values[0] + side * steps[0] * (last_outside + 1 / 2))

        return Event(halfway(self.above, 1), halfway(self.below, -1))

    def label(self, name: str) -> str:
        if self.above is None:
            return f"{name} < {self.below:.15g}"
        if self.below is None:
            return f"{name} > {self.above:.15g}"
        if self.above < self.below:
            return f"{self.above:.15g} < {name} < {self.below:.15g}"
        return f"{name} < {self.below:.15g} or > {self.above:.15g}"
