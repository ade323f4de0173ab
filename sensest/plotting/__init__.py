"""Displays in scikit-learn's manner. They need the `plot` extra, and load it only to draw."""

from ._conditional import ConditionalDisplay
from ._effects import EffectDisplay
from ._indices import (
    BootstrapDisplay,
    ComparisonDisplay,
    ConvergenceDisplay,
    FixingDisplay,
    ImportanceDisplay,
    InteractionDisplay,
    MorrisDisplay,
    SeriesDisplay,
)
from ._probability import ProbabilityDisplay

__all__ = [
    "BootstrapDisplay",
    "ComparisonDisplay",
    "ConditionalDisplay",
    "ConvergenceDisplay",
    "EffectDisplay",
    "FixingDisplay",
    "ImportanceDisplay",
    "InteractionDisplay",
    "MorrisDisplay",
    "ProbabilityDisplay",
    "SeriesDisplay",
]
