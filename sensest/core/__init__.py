"""What every measure stands on: reading X and y, ranks and ties, blocks of work, the summary."""

from ._columns import as_frame
from ._columnwise import ColumnMeasure
from ._docs import fill_docstring
from ._doubts import extreme_share
from ._given import GivenDataMeasure
from ._groups import group_numbers, read_groups
from ._interface import Estimates, NullJudge, Permutable, Resamplable, Resamples, ResamplingPlan
from ._joint import JointMeasure, TooFewRowsError
from ._measure import Measure, aggregate
from ._messages import SensitivityWarning, first_few, import_extra, muted, warn
from ._options import (
    as_generator,
    bad_option,
    check_between,
    check_choice,
    check_flag,
    check_integer,
    check_workers,
    is_integer,
    is_number,
)
from ._outputs import (
    TARGET_TYPES,
    Outputs,
    bad_values,
    check_inputs_finite,
    check_pairing,
    read_outputs,
)
from ._parallel import (
    Workers,
    count_workers,
    items_per_block,
    run_tasks,
    single_threaded_blas,
    spans,
    working_bytes,
)
from ._scoring import Score
from ._selector import ImportanceSelector, output_number, rank_importances
from ._summary import Summary
from ._table import Table, column_numbers, default_names, read_table
from ._types import Array, Seed
from ._variable import Factor, Group, Rows, Variable, lazy, standardize

__all__ = [
    "TARGET_TYPES",
    "Array",
    "ColumnMeasure",
    "Estimates",
    "Factor",
    "GivenDataMeasure",
    "Group",
    "ImportanceSelector",
    "JointMeasure",
    "Measure",
    "NullJudge",
    "Outputs",
    "Permutable",
    "Resamplable",
    "Resamples",
    "ResamplingPlan",
    "Rows",
    "Score",
    "Seed",
    "SensitivityWarning",
    "Summary",
    "Table",
    "TooFewRowsError",
    "Variable",
    "Workers",
    "aggregate",
    "as_frame",
    "as_generator",
    "bad_option",
    "bad_values",
    "check_between",
    "check_choice",
    "check_flag",
    "check_inputs_finite",
    "check_integer",
    "check_pairing",
    "check_workers",
    "column_numbers",
    "count_workers",
    "default_names",
    "extreme_share",
    "fill_docstring",
    "first_few",
    "group_numbers",
    "import_extra",
    "is_integer",
    "is_number",
    "items_per_block",
    "lazy",
    "muted",
    "output_number",
    "rank_importances",
    "read_groups",
    "read_outputs",
    "read_table",
    "run_tasks",
    "single_threaded_blas",
    "spans",
    "standardize",
    "warn",
    "working_bytes",
]
