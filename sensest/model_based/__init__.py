"""The measures that choose where a model is run."""

from ._decomposition import SobolDecomposition
from ._dgsm import DGSM
from ._emulator import Emulator, check_surrogate_option, law_of
from ._models import EstimatorModel, SurrogateModel
from ._morris import Morris
from ._pick_freeze import PickFreezeAnalysis, total_order_terms
from ._shapley import ShapleyEffects, shapley_effects_of
from ._sobol import Sobol
