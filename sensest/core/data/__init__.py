"""Reading X and y into tables, variables and samples."""

from ._columns import Column, Source, is_missing, select_columns
from ._containers import (
    as_container,
    as_frame,
    build_frame,
    count_rows,
    frame_library,
    row_index,
    take_rows,
)
from ._factors import factor_numbers, read_feature_groups
from ._outputs import (
    TARGET_TYPES,
    Outputs,
    bad_values,
    check_indexes,
    check_inputs_finite,
    check_outputs_present,
    check_pairing,
    read_outputs,
)
from ._partition import Partition, SparsePartition
from ._sample import Layout, Sample, read_metadata, read_sample, without_rounding
from ._sampling import RowGroups, Sampling, given_metadata
from ._sparse import SparseVariable
from ._table import (
    Table,
    check_same_columns,
    check_same_names,
    column_numbers,
    count_table_rows,
    default_names,
    read_any_table,
    read_table,
)
from ._variable import Factor, FeatureGroup, Rows, Variable, standardize
