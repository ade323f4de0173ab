"""Several measures, with intervals, tests and warnings, in one result."""

from ._analyze import analyze
from ._decisions import analyze_decisions
from ._design import analyze_design
from ._inspect import inspect_model
from ._measures import MEASURES, read_measures
from ._report import Report
from ._sections import Section
