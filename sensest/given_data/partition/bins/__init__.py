"""Cutting inputs into bins, and what the bins show of y and of the rows."""

from ._cdfs import WeightedCDF, run_shares, upper_ranks
from ._cutting import (
    cuts_with_fine_tails,
    cuts_with_halved_ends,
    interleaved_halves,
    partition,
    untied_edges,
    usual_bins,
    with_parity,
)
from ._feature_groups import MOST_MEMBERS, JointBins
from ._quasi_random import NoiseMeter, is_quasi_random
