"""Displays in scikit-learn's manner. They need the `plot` extra, and load it only to draw."""

from ._conditional import ConditionalDisplay
from ._curves import ConvergenceDisplay, SeriesDisplay
from ._effects import EffectDisplay
from ._fixing import FixingDisplay
from ._importance import ImportanceDisplay
from ._interaction import InteractionDisplay
from ._replicates import BootstrapDisplay
from ._scatters import ComparisonDisplay, MorrisDisplay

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
    "SeriesDisplay",
]
