"""The measures that choose where a model is run."""

from ._analysis import Analysis, Study, Sums, mean_of, moments, tally, variance_of
from ._decomposition import SobolDecomposition
from ._dgsm import DGSM
from ._morris import Morris
from ._shapley import ShapleyEffects
from ._sobol import Sobol, total_order_terms
from .checks import REPEATS
