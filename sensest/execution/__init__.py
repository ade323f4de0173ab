"""Calling a model, in batches, with no run lost."""

from ..designs import Runs, empty_runs
from ._calls import as_outputs, column_names
from ._diagnostics import (
    check_failures,
    clear_failure_codes,
    failures_are_random,
    printed_resolution,
)
from ._gradients import GrowingGradient, run_gradient
from ._growing import GrowingRuns
from ._journal import Journal
from ._models import (
    RESPONSE_METHODS,
    RefusesFittedModel,
    Response,
    check_model,
    is_automatic,
    is_estimator,
    is_precomputed,
    needs_training,
    open_journal,
    output_meaning,
    run_model,
)
from ._repeats import changes_on_repeat, run_again
from ._results import Results
from ._runner import Runner
from ._runs import FailedRunsError, RunsInterrupted, attach_runs_to_errors
from .programs import Command

# The names for users. The others serve the package's upper floors.
