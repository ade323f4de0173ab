"""The distribution of the inputs, and samples from it."""

from ._joint import Joint, multiply_rows  # noqa: F401
from ._learning import score_correlation  # noqa: F401
from ._marginals import (  # noqa: F401
    Categorical,
    Interpolated,
    Marginal,
    ScipyMarginal,
    normal_scores,
)
from ._nataf import Nataf, read_distributions  # noqa: F401
from ._salib import from_salib
from ._samplers import SAMPLERS, unit_points  # noqa: F401

# The names for users. The others serve the package's upper floors.
__all__ = ["Categorical", "Nataf", "from_salib"]
