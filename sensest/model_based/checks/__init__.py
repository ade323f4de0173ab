"""Reasons to refuse a model's outputs, and allowances for what a design has not seen."""

from ._alignment import check_alignment
from ._derivatives import check_jumps, check_rounding, unexplained_derivatives
from ._noise import REPEATS, Noise
from ._ranges import check_ranges
from ._tails import allow_for_unseen, tail_margins, warn_of_rare_values
