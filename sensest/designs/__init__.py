"""Which rows to run, and reading them back."""

from ._conditional import (
    ConditionalChains,
    Move,
    MoveDesign,
    StoredChains,
    are_redrawn,
    chain_roots,
    correlated_move,
    draw_pair,
    uncorrelated_move,
)
from ._covers import (
    blocks_lower_bound,
    check_factor_count,
    covering_blocks,
    greedy_blocks,
    missing_patterns,
    read_blocks,
)
from ._design import (
    ChainDesign,
    Design,
    DesignSize,
    MaskDesign,
    PairDesign,
    StoredDesign,
    fold_size,
    radial_masks,
    random_steps,
)
from ._frames import FrameLayout, build_frame, frame_library, match_frozen
from ._inputs import Inputs
from ._pairs import ALLOWED, check_pairs, pairing_order
from ._precomputed import follows_correlations, follows_marginals
from ._reading import (
    Mismatch,
    one_at_a_time,
    read_any,
    read_chains,
    read_masks,
    read_steps,
    require_blocks,
    two_level_length,
)

# The names for users. The others serve the package's upper floors.
__all__ = ["blocks_lower_bound", "covering_blocks", "greedy_blocks"]
