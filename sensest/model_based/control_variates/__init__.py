"""Functions with known variances, fitted to the runs to cut their sampling error."""

from ._control import Control
from ._linear import fit_linear
from ._polynomial import fit_polynomial
