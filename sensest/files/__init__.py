"""Tables, the description of the inputs, and safe writing."""

from ._cells import inert, match_names, matching, without_unit
from ._designs import (
    CHOSEN,
    RUN_ID,
    DesignText,
    add_chosen_runs,
    check_room,
    check_writable,
    chosen_rows,
    column_of,
    distinct_ids,
    input_column,
    read_design_text,
    run_ids,
    write_runs,
)
from ._inputs import from_salib, read_inputs
from ._joining import Join, SheetRows, counter_values, id_column, is_counter, is_id, join
from ._reading import read_sheet
from ._sheet import ReadOptions, Sheet
from ._writing import FilePath, atomic_writer, unused_name
