"""Several measures, with intervals, tests and warnings, in one result.

Each entry point fits the estimators and collects their results in a `Study`. `build_report` asks an
`Answer` for each output's sentences and pictures. A `Report` lays these out as a list of blocks,
each of which renders as text and as HTML.
"""

from ._analyze import analyze
from ._decisions import analyze_decisions
from ._design import analyze_design
from ._inspect import inspect_model
from ._limits import as_events
from ._measures import MEASURES, read_measures
from ._report import Report
from ._sections import Section
from ._words import chance
