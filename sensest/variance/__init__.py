"""How much of an output's variance a set of inputs explains, from any of three sources."""

from ._analysis import (
    NOTABLE_NOISE,
    Analysis,
    DesignStudy,
    Standardised,
    Sums,
    mean_of,
    moments,
    noise_of,
    output_changes,
    quotients,
    tally,
    variance_of,
)
from ._dependence import clusters, rows_to_check, shared_variances, undescribed_columns
from ._noise import REPEATS, Noise
from ._regressions import SubsetRegressions
from ._share import Share, fold_numbers
from ._sources import (
    DesignSource,
    Estimation,
    ExpansionSource,
    ModelSource,
    Question,
    RegressionSource,
    VarianceSource,
    draw_shares,
    estimates_of_shares,
    source_of_model,
)
