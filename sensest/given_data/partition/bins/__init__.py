"""Cutting inputs into bins, and how far y in each bin lies from y overall."""

from ._cdfs import WeightedCDF, run_shares, upper_ranks
from ._cutting import (
    cuts_with_fine_tails,
    cuts_with_halved_ends,
    partition,
    usual_bins,
    with_parity,
)
from ._detail import Detail, hidden_detail
from ._feature_groups import MOST_MEMBERS, JointBins
from ._largest_gaps import GapRange, LargestGap
from ._separation import Corrected, Separation, TotalVariation, canonical_order, fixed_shuffles
from ._variance_shares import IndicatorVariance, SquaredMeans, VarianceShare
