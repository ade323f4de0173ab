"""The checks of a sample, and what is done about the trouble that they find."""

from ._rows import GROUPING_CODES, has_chosen_runs, is_quasi_random, refuse_chosen_runs, with_mark
from ._values import (
    SAMPLE_CODES,
    examine,
    extreme_share,
    informatively_missing_columns,
    refuse_codes,
    repeated_codes,
    settled_codes,
    warn_if_dominated,
    warn_of_informative_missingness,
    without_failure_codes,
)
