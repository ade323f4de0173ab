"""Patterns that a random sample does not show, found in plain arrays with one row a column.

The thresholds here are held to the false alarms and misses of `benchmarks/structure.py`.
"""

from ._designs import Levels
