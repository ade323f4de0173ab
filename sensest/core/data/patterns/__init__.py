"""Patterns that a random sample does not show, found in plain arrays with one row a column.

The thresholds here are held to the false alarms and misses of `benchmarks/structure.py`.
"""

from ._codes import failure_code
from ._designs import Levels, grid_runs, is_composite, is_one_at_a_time, is_orthogonal, is_walk
from ._labels import small_labels, zigzagging
from ._order import is_sorted, may_persist, persistent, sticky
from ._repeats import are_computed, find_repeats, is_whole, repeated_cells, row_numbers
