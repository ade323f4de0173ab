"""Which rows to run, and reading them back."""

from ._conditional import ConditionalChains, Move, MoveDesign, StoredChains, chain_roots
from ._covers import as_bits, as_patterns, blocks_lower_bound, covering_blocks, greedy_blocks
from ._derivatives import OTHER_MEASURES, DerivativeScheme, check_ties, nudged
from ._design import (
    ChainDesign,
    Design,
    DesignSize,
    MaskDesign,
    PairDesign,
    RowReader,
    StoredDesign,
    fold_size,
    random_steps,
)
from ._diagnostics import pair_correlations
from ._inputs import FrameLayout, Inputs, match_frozen
from ._morris import MorrisScheme
from ._pick_freeze import DecompositionScheme, NestedScheme, ShapleyScheme, SobolScheme
from ._precomputed import read_design
from ._runs import Runs, empty_runs
from ._scheme import Scheme
