"""The measures that choose where a model is run."""

from ._runs import FailedRunsError, RunsInterrupted
from ._sobol import Sobol

__all__ = ["FailedRunsError", "RunsInterrupted", "Sobol"]
