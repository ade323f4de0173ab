"""Several measures, with intervals, tests and warnings, in one result."""

from ._analyze import analyze, analyze_design
from ._files import FORMULA_STARTS, atomic_writer, inert
from ._measures import MEASURES
from ._report import Report

__all__ = [
    "FORMULA_STARTS",
    "MEASURES",
    "Report",
    "analyze",
    "analyze_design",
    "atomic_writer",
    "inert",
]
