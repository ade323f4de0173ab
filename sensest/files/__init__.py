"""Tables, the description of the inputs, and safe writing."""

from ._inputs import read_inputs
from ._runs import RUN_ID, check_room, join_results, read_design_file, write_runs
from ._sheet import ReadOptions, Sheet, read_sheet
from ._writing import FORMULA_STARTS, FilePath, atomic_writer, inert
