"""Calling a model, in batches, with no run lost."""

from ._calls import as_outputs, column_names
from ._command import Command, Program
from ._failures import (
    FailedRunsError,
    RunsInterrupted,
    attach_runs_to_errors,
    check_failures,
    clear_failure_codes,
    failures_are_random,
    printed_resolution,
)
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
)
from ._results import Results
from ._runner import Runner, run_model
from ._studies import GrowingGradient, GrowingRuns, changes_on_repeat, run_again, run_gradient
