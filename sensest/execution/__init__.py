"""Calling a model, in batches, with no run lost."""

from ._diagnostics import (
    check_failures,
    failures_are_random,
    printed_resolution,
    warn_if_few_runs_dominate,
)
from ._growing import GrowingRuns
from ._models import (
    RESPONSE_METHODS,
    check_model,
    is_automatic,
    is_estimator,
    is_precomputed,
    needs_training,
    run_gradient,
    run_model,
)
from ._runner import Runner
from ._runs import FailedRunsError, Runs, RunsInterrupted, attach_runs_to_errors, empty_runs

# The names for users. The others serve the package's upper floors.
__all__ = ["FailedRunsError", "RunsInterrupted"]
