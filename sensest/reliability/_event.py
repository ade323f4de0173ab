"""The event that an output passes a limit."""

from dataclasses import dataclass

import numpy as np

from ..core import Array, bad_option, is_number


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

    def label(self, name: str) -> str:
        if self.above is None:
            return f"{name} < {self.below:.15g}"
        if self.below is None:
            return f"{name} > {self.above:.15g}"
        if self.above < self.below:
            return f"{self.above:.15g} < {name} < {self.below:.15g}"
        return f"{name} < {self.below:.15g} or > {self.above:.15g}"
