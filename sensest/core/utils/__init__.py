"""Findings, checks of options, text, and parallel work in chunks."""

from ._codes import CODES
from ._docs import fill_docstring
from ._findings import (
    FALSE_ALARMS,
    Finding,
    RefusalError,
    SensitivityWarning,
    also_ignoring,
    announce,
    collect_warnings,
    config_context,
    is_ignored,
    note,
    records_findings,
    refuse,
    warn,
)
from ._options import (
    Array,
    InheritsOptions,
    Seed,
    as_generator,
    bad_option,
    check_between,
    check_choice,
    check_draws,
    check_flag,
    check_integer,
    check_workers,
    has_options,
    import_extra,
    is_integer,
    is_number,
)
from ._parallel import (
    Workers,
    cached_property,
    check_memory,
    count_workers,
    items_per_chunk,
    run_tasks,
    single_threaded_blas,
    spans,
    working_bytes,
)
from ._text import first_few, open_text, printable, text_width
