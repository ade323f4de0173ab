"""Questions put to a fitted model or measure."""

from ._accumulated import accumulated_curve, accumulated_effects
from ._curve import EffectCurve, round_ticks
from ._fixing import FixingCurve, fixing_curve, fixing_on_real_rows
from ._main_effects import main_effects
from ._permutation_sobol import PermutationSobol

# The names for users. The others serve the package's upper floors.
__all__ = [
    "EffectCurve",
    "FixingCurve",
    "PermutationSobol",
    "accumulated_effects",
    "fixing_curve",
    "main_effects",
]
