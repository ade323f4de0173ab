"""Questions put to a fitted model or measure."""

from ._accumulated import EffectSurface, accumulated_curve, accumulated_effects
from ._curve import VOID, EffectCurve, grid_labels, round_ticks
from ._fixing import (
    FixingCurve,
    fixing_by_sums,
    fixing_curve,
    fixing_curves,
    fixing_on_real_rows,
    unexplained_shares,
)
from ._main_effects import emulated_curve, main_effects
from ._permutation_sobol import PermutationSobol
from ._probe import Probe
from ._swapping import Swapper
