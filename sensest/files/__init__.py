"""Tables, the description of the inputs, and safe writing."""

from ._inputs import read_inputs
from ._joining import join_results
from ._results import ResultsFile
from ._runs import (
    RUN_ID,
    check_room,
    check_writable,
    column_of,
    read_design_file,
    read_design_text,
    read_runs_sheet,
    write_runs,
)
from ._sheet import ReadOptions, Sheet, read_sheet
from ._writing import FORMULA_STARTS, FilePath, atomic_writer, inert
