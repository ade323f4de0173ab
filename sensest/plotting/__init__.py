"""Displays in scikit-learn's manner. They need the `plot` extra, and load it only to draw."""

from ._conditional import ConditionalDisplay
from ._curves import ConvergenceDisplay, SeriesDisplay
from ._fixing import FixingDisplay
from ._importance import ImportanceDisplay
from ._interaction import InteractionDisplay
from ._scatters import ComparisonDisplay, MorrisDisplay

__all__ = [
    "ComparisonDisplay",
    "ConditionalDisplay",
    "ConvergenceDisplay",
    "FixingDisplay",
    "ImportanceDisplay",
    "InteractionDisplay",
    "MorrisDisplay",
    "SeriesDisplay",
]
