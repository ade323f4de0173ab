"""Questions put to a fitted model or measure."""

from ._accumulated import accumulated_curve, accumulated_effects
from ._curve import EffectCurve, grid_labels, round_ticks
from ._fixing import (
    FixingCurve,
    fixing_curve,
    fixing_curves,
    fixing_on_real_rows,
    rising_curve,
    upper_limit,
    with_unexplained,
)
from ._main_effects import main_effects, wilson_interval
from ._permutation_sobol import PermutationSobol
from ._probe import Probe, as_function, some_rows
from ._shapley import shapley_effects_like
from ._surface import EffectSurface
from ._swapping import Swapper
from ._unexplained import unexplained_shares

# The names for users. The others serve the package's upper floors.
