"""Read a table as people and their tools write it."""

from ._names import FORMULA_STARTS, clean_text, folded, inert, matching, without_unit
from ._reading import read_sheet
from ._sheet import FEW_LEVELS, ReadOptions, Sheet, as_keys
