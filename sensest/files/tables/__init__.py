"""Read a table as people and their tools write it."""

from ._cells import tidy
from ._grid import decode
from ._names import FORMULA_STARTS, clean_name, inert, matching, without_unit
from ._reading import read_sheet
from ._sheet import ReadOptions, Sheet, as_keys, cell_reader
