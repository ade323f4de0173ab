"""The distribution of the inputs, and samples from it."""

from ._joint import Joint, multiply_rows
from ._learning import FALSE_LINKS, learn_again, score_correlation
from ._marginals import (
    Categorical,
    Interpolated,
    Marginal,
    ScipyMarginal,
    Steps,
    WithMissing,
    as_marginal,
    normal_scores,
)
from ._nataf import HasDistributions, Nataf, is_learned, read_distributions
from ._samplers import SAMPLERS, sampler_generator, sobol_points, unit_points
from ._smoothing import smoothed
