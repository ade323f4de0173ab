"""The errors that carry the runs of a design, so that none is lost."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..core import RefusalError, working_bytes
from ..designs import Runs


class _CarriesRuns(BaseException):
    def __init__(self, message: str, runs: Runs | None = None) -> None:
        super().__init__(message)
        self._runs = runs

    @property
    def design(self) -> Any:
        """All rows of the design, run or not."""
        return None if self._runs is None else self._runs.rows

    @property
    def outputs(self) -> Any:
        """One output row for each of them, with NaN where there is none."""
        return None if self._runs is None else self._runs.outputs

    @property
    def distributions(self) -> Any:
        """The inputs' distribution, which matters if it was learned."""
        return None if self._runs is None else self._runs.inputs.joint


class FailedRunsError(_CarriesRuns, ValueError):
    """Some runs failed, or the runs could not be analysed. None of them is lost.

    Attributes
    ----------
    design : ndarray or data frame of shape (n_rows, n_features)
        All rows of the design, run or not. Built when it is asked for.
    outputs : ndarray of shape (n_rows,) or (n_rows, n_outputs)
        NaN where a run failed or was not made.
    distributions : object
        The inputs' distribution, to pass on as `distributions` if it was learned.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> from sensest import FailedRunsError, Sobol
    >>> def model(X):
    ...     return np.where(X[:, 0] == X[0, 0], np.nan, X[:, 0] + 2 * X[:, 1])
    >>> inputs = [stats.uniform(), stats.uniform()]
    >>> try:
    ...     Sobol(model, distributions=inputs, random_state=0).fit()
    ... except FailedRunsError as error:
    ...     rescue = Sobol("precomputed", distributions=inputs, nan_policy="omit")
    ...     rescue.fit(error.design, error.outputs).total_order_.round(2)
    array([0.2, 0.8])
    """


class RefusedRunsError(FailedRunsError, RefusalError):
    """A check refused the runs, and `finding` says why."""


class RunsInterrupted(_CarriesRuns, KeyboardInterrupt):
    """Ctrl-C ended a fit. Like `FailedRunsError`, it has `design` and `outputs`.

    Examples
    --------
    >>> from scipy import stats
    >>> from sensest import RunsInterrupted, Sobol
    >>> def model(X):
    ...     raise KeyboardInterrupt
    >>> try:
    ...     Sobol(model, distributions=[stats.norm()] * 2, n_base=8).fit()
    ... except RunsInterrupted as stop:
    ...     stop.design.shape, stop.outputs.shape
    ((32, 2), (32,))
    """


WHERE_THE_RUNS_ARE = "The runs are in this error's .design and .outputs."


@contextmanager
def attach_runs_to_errors(runs: Runs) -> Iterator[None]:
    """Let whatever goes wrong inside carry the runs."""
    try:
        yield
    except Warning as warning:  # The user's filter made it an error, and expects its class.
        fits = runs.design.A.nbytes * runs.design.block_size <= working_bytes()
        warning.__dict__.update(outputs=runs.outputs, design=runs.rows if fits else None)
        warning.add_note(WHERE_THE_RUNS_ARE)
        raise
    except KeyboardInterrupt as stop:
        raise RunsInterrupted(f"Interrupted. {WHERE_THE_RUNS_ARE}", runs) from stop
    except Exception as error:
        cause = error.__cause__ if isinstance(error, FailedRunsError) else error
        reason = str(error).removesuffix(WHERE_THE_RUNS_ARE).strip() or repr(error)
        if isinstance(error, RefusalError):
            refusal = RefusedRunsError(f"{reason} {WHERE_THE_RUNS_ARE}", runs)
            refusal.finding = error.finding
            raise refusal from None
        raise FailedRunsError(f"{reason} {WHERE_THE_RUNS_ARE}", runs) from cause
