"""Reasons to doubt a model's outputs, and allowances for what a design has not seen."""

from ._alignment import warn_if_misaligned
from ._noise import REPEATS, Noise
from ._precision import check_single_precision, trend_pvalue
from ._ranges import range_notes
from ._tails import allow_for_unseen, warn_of_rare_values
