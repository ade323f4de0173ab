"""Calling a model, in batches, with no run lost."""

from ._diagnostics import (
    check_failures,
    failures_are_random,
    printed_resolution,
    warn_if_few_runs_dominate,
)
from ._fitted import WarnsOfFittedModel
from ._growing import GrowingRuns
from ._models import (
    RESPONSE_METHODS,
    Response,
    check_model,
    is_automatic,
    is_estimator,
    is_precomputed,
    needs_training,
    output_meaning,
    run_gradient,
    run_model,
)
from ._runner import Runner, as_outputs, column_names
from ._runs import FailedRunsError, Runs, RunsInterrupted, attach_runs_to_errors, empty_runs

# The names for users. The others serve the package's upper floors.
__all__ = ["FailedRunsError", "RunsInterrupted"]
