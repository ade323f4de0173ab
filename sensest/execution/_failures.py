"""Failed runs: the errors that carry all runs so that none is lost, and the checks for them."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..core import (
    FALSE_ALARMS,
    Array,
    Outputs,
    RefusalError,
    Variable,
    first_few,
    shape_of_outputs,
    warn,
    without_failure_codes,
    without_holes,
    working_bytes,
)
from ..designs import Runs
from ..surrogates import inputs_that_differ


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


def clear_failure_codes(runs: Runs, nan_policy: str, known: Collection[float] = ()) -> None:
    """Put NaN in the place of a code such as -9999, which `nan_policy="raise"` refuses."""
    given = Outputs([Variable(column) for column in runs.values.T], runs.names)
    cleared = without_failure_codes(given, nan_policy, known)
    if cleared is not given:
        runs.values[...] = cleared.to_matrix()


def check_failures(runs: Runs, nan_policy: str, source: str = "model") -> None:
    """Refuse failed runs, unless they are to be omitted."""
    if len(runs.values) > 1 and np.isfinite(runs.values).all():
        return
    if len(shape_of_outputs(runs.names)) > 1:
        runs.values[...] = without_holes(runs.values)
    failed = ~np.isfinite(runs.values).all(axis=1)
    if failed.any() and nan_policy == "raise":
        raise ValueError(
            f"{failed.sum()} of {failed.size} runs of the {source} gave NaN or inf, in rows "
            f"{first_few(np.flatnonzero(failed))}. Run them again, or leave them out with "
            'nan_policy="omit"; model="precomputed" does either with no other run repeated.'
        )
    empty = runs.names[np.isfinite(runs.values).sum(axis=0) < 2]
    if len(empty):
        raise ValueError(
            f"Fewer than 2 runs gave a value for {first_few(empty)}. Check the {source}."
        )
    infinite = np.isinf(runs.values).any(axis=1)
    if infinite.any():
        warn(
            "failed_runs",
            f"{infinite.sum()} run(s) gave inf and are left out as failed. If the output "
            "overflowed there, the indices describe only the inputs at which it did not.",
            outputs=runs.names[np.isinf(runs.values).any(axis=0)],
        )


def failures_are_random(runs: Runs) -> bool:
    """Test the first row of each block, as those are independent. Warn if they are not."""
    failed = ~np.isfinite(runs.by_block[:, 0]).all(axis=1)
    causes = runs.inputs.joint.labels[inputs_that_differ(runs.design.A, failed, FALSE_ALARMS)]
    if len(causes):
        warn(
            "linked_failures",
            f"Whether a run fails depends on {first_few(causes)}, so the indices describe only "
            "the inputs at which the model works. Repair the model, or narrow the distributions.",
            columns=causes,
        )
    return not len(causes)


def printed_resolution(values: Array) -> float:
    """The last digit's worth, if these many different values were written with 4 to 10 digits."""
    sample = np.unique(values[np.isfinite(values)][:500])
    if len(sample) < 8:
        return 0.0
    for digits in range(1, 11):
        if all(float(f"{value:.{digits}g}") == value for value in sample):
            exponent = np.floor(np.log10(np.abs(sample).max()))
            return 10.0 ** (exponent - digits + 1) if digits >= 4 else 0.0
    return 0.0
