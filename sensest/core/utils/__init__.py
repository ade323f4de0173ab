"""Checks of options, messages, seeds, memory and parallelism."""

from ._codes import CODES
from ._docs import fill_docstring
from ._findings import (
    Finding,
    RefusalError,
    SensitivityWarning,
    also_ignoring,
    announce,
    collect_warnings,
    config_context,
    ignored_codes,
    is_ignored,
    note,
    records_findings,
    refuse,
    warn,
)
from ._lazy import cached_property
from ._memory import check_memory, items_per_chunk, spans, working_bytes
from ._messages import (
    FALSE_ALARMS,
    first_few,
    import_extra,
    printable,
    text_width,
)
from ._options import (
    as_generator,
    bad_option,
    check_between,
    check_choice,
    check_draws,
    check_flag,
    check_integer,
    check_workers,
    is_integer,
    is_number,
)
from ._parallel import Workers, count_workers, run_tasks, single_threaded_blas
from ._tails import log_pvalues
from ._text import open_text
from ._types import Array, Seed
