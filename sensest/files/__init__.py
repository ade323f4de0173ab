"""Tables, the description of the inputs, and safe writing."""

from ._counters import counter_values, is_counter, is_id
from ._inputs import read_inputs
from ._joining import compare_inputs, join_results, repeated_inputs
from ._pairing import by_position, pair_rows
from ._runs import (
    RUN_ID,
    DesignText,
    check_room,
    check_writable,
    column_of,
    input_column,
    read_design_file,
    read_design_text,
    run_ids,
    write_runs,
)
from ._writing import FilePath, atomic_writer
from .tables import (
    FORMULA_STARTS,
    ReadOptions,
    Sheet,
    as_keys,
    inert,
    matching,
    read_sheet,
    without_unit,
)
