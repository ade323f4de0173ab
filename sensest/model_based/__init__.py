"""The measures that choose where a model is run."""

from ._blocks import blocks_lower_bound, covering_blocks, greedy_blocks
from ._decomposition import SobolDecomposition
from ._dgsm import DGSM
from ._ledger import Ledger  # noqa: F401
from ._morris import Morris
from ._runs import FailedRunsError, RunsInterrupted
from ._shapley import ShapleyEffects
from ._sobol import Sobol

# The names for users. The others serve the package's upper floors.
__all__ = [
    "DGSM",
    "FailedRunsError",
    "Morris",
    "RunsInterrupted",
    "ShapleyEffects",
    "Sobol",
    "SobolDecomposition",
    "blocks_lower_bound",
    "covering_blocks",
    "greedy_blocks",
]
