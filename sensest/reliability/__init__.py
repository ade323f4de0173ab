"""The chance of passing a limit, what drives it, and the runs to make next.

Read `_limit_state.py`, `_subset.py`, `_assessment.py` and `_search.py` in turn. `_measure.py` puts
them behind `fit`.
"""

from ._event import Event
from ._measure import ReliabilitySensitivity
