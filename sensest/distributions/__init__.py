"""The distribution of the inputs, and samples from it."""

from ._samplers import SAMPLERS, unit_points

__all__ = ["SAMPLERS", "unit_points"]
