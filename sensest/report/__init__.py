"""Several measures, with intervals, tests and warnings, in one result."""

from ._analyze import analyze
from ._decisions import analyze_decisions
from ._design import analyze_design
from ._inspect import inspect_model
from ._measures import MEASURES
from ._report import Report
from ._sections import Section
from ._totals import RealRowTotals, SurrogateTotals

__all__ = ["MEASURES", "Report", "analyze", "analyze_design", "inspect_model"]
