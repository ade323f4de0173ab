"""The measures that choose where a model is run."""

from ._decomposition import SobolDecomposition
from ._dgsm import DGSM
from ._morris import Morris
from ._shapley import ShapleyEffects
from ._sobol import Sobol

__all__ = [
    "DGSM",
    "Morris",
    "ShapleyEffects",
    "Sobol",
    "SobolDecomposition",
]
