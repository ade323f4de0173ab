"""The distribution of the inputs, and samples from it."""

from ._joint import Joint, multiply_rows
from ._learning import score_correlation
from ._marginals import (
    Categorical,
    Interpolated,
    Marginal,
    ScipyMarginal,
    Steps,
    WithGaps,
    as_marginal,
    normal_scores,
)
from ._misfit import FALSE_LINKS
from ._nataf import Nataf, is_learned, read_distributions
from ._samplers import SAMPLERS, sampler_generator, unit_points

# The names for users. The others serve the package's upper floors.
