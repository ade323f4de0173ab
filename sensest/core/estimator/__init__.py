"""The base classes of the measures, their results, and what wrappers ask of them."""

from ._columnwise import ColumnMeasure, NullLaw, Pair, PreparedOutputs, Score
from ._dependent_rows import GroupShuffles
from ._joint import JointMeasure, TooFewRowsError
from ._measure import (
    GivenDataMeasure,
    ImportanceSelector,
    Measure,
    aggregate,
    deviation,
    fitted_attributes,
    output_number,
    rank_importances,
    whole_groups,
)
from ._monte_carlo import MonteCarloTest, log_pvalues
from ._probability import event_probability, mean_errors, wilson_interval
from ._results import MAGNITUDE, SHARE, SIGNED, Estimates, Index, Interval, Summary
from ._wrapping import Capabilities, Nesting, Resamples, ResamplingPlan, capabilities_of, unwrap
