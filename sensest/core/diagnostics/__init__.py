"""The checks of a sample, and what is done about the trouble that they find.

Their limits are held to the false alarms and misses of the studies `structure` and `trouble_rows`.
"""

from ._examine import GROUPING_CODES, SAMPLE_CODES, examine, settled_codes
from ._extremes import extreme_share, warn_if_dominated
from ._failure_codes import refuse_codes, without_failure_codes
from ._missing import informatively_missing_columns
