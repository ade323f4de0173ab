"""Call the model on a design, batch by batch, and keep every run whatever happens."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import numpy as np

from ..core import Array, as_frame, default_names, items_per_chunk, run_tasks, spans, warn
from ..designs import Design
from ._runs import FailedRunsError, Runs

# A model that raises on this many rows of a batch, and on no row does better, is simply broken. A
# judgement: fewer would give up on a model that fails often, and more would waste runs.
_MOST_FAILURES = 256


class _BadReturn(ValueError):
    """The model ran, and what it returned is no output."""


@dataclass
class _Batch:
    """What a task brings back: the outputs by their first row, and what went wrong."""

    parts: dict[int, Array]
    names: Array | None = None
    n_raised: int = 0
    error: BaseException | None = None
    fatal: bool = False


def as_outputs(returned: Any, n_rows: int, vectorized: bool) -> Array:
    hint = "Return one number a row, or one row of numbers. "
    try:
        values = np.asarray(returned)
        if values.dtype.kind not in "biufO":
            raise TypeError(f"dtype {values.dtype}")
        values = values.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise _BadReturn(f"The model returned no real numbers ({error}). {hint}") from error
    if isinstance(returned, np.ma.MaskedArray):
        values[np.ma.getmaskarray(returned)] = np.nan
    if not vectorized:
        values = values[None]
    if not (values.ndim in (1, 2) and len(values) == n_rows and values.size):
        if vectorized:
            hint += "If it takes one row at a time, pass vectorized=False."
        raise _BadReturn(
            f"The model returned shape {np.shape(returned)} for {n_rows} row(s). {hint}"
        )
    return values.reshape(n_rows, -1)


def column_names(returned: Any) -> Array | None:
    frame = None if isinstance(returned, np.ndarray) else as_frame(returned)
    if frame is None or not all(isinstance(name, str) and name for name in frame.columns):
        return None
    return np.array(frame.columns, dtype=object)


def _run_batch(model: Callable[[Any], Any], rows: Any, vectorized: bool, omit: bool) -> _Batch:
    """With `omit`, a call that raises is halved until the rows at fault are alone."""
    batch = _Batch({})
    waiting = spans(len(rows), len(rows) if vectorized else 1)[::-1]
    while waiting and not batch.fatal:
        span = waiting.pop()
        size = span.stop - span.start
        try:
            given = rows[span] if vectorized else rows[span.start]
            # The model may write into its argument, which a worker may hold read-only.
            returned = model(np.array(given, order="C") if isinstance(given, np.ndarray) else given)
            batch.parts[span.start] = as_outputs(returned, size, vectorized)
            if vectorized:
                batch.names = column_names(returned)
        except (Exception, KeyboardInterrupt, SystemExit) as error:
            if not omit or isinstance(error, _BadReturn | KeyboardInterrupt | MemoryError):
                batch.error, batch.fatal = error, True
            elif size > 1:
                middle = span.start + size // 2
                waiting += [slice(middle, span.stop), slice(span.start, middle)]
            else:
                batch.error, batch.n_raised = batch.error or error, batch.n_raised + 1
                batch.fatal = batch.n_raised >= _MOST_FAILURES and not batch.parts
    return batch


def _store(runs: Runs, start: int, batch: _Batch) -> None:
    """Copy a batch's outputs in. The first run that succeeds says how many outputs there are."""
    for offset, values in batch.parts.items():
        n_outputs = values.shape[1]
        if n_outputs != runs.values.shape[1]:
            if np.isnan(values).all():
                continue
            if not np.isnan(runs.values).all():
                raise _BadReturn(
                    f"The model returned {runs.values.shape[1]} output(s) a row at first, and "
                    f"{n_outputs} at row {start + offset}. Pad them to one length."
                )
            runs.values = np.full((len(runs.values), n_outputs), np.nan)
            runs.names = default_names(n_outputs, "y")
        runs.values[start + offset : start + offset + len(values)] = values
        if batch.names is not None:
            runs.names = batch.names


@dataclass(frozen=True)
class Runner:
    """How a model is called."""

    vectorized: bool = True
    batch_size: int | None = None
    nan_policy: str = "raise"
    n_jobs: int | None = None
    verbose: int = 0

    def _batch_size(self, design: Design) -> int:
        """Enough batches for a progress bar and for workers, whatever their number."""
        if self.batch_size is not None:
            return self.batch_size
        if not self.vectorized:
            # A run may take long, and Ctrl-C loses the batches that other workers still hold.
            return -(-design.n_rows // 4096)
        most = items_per_chunk(8 * design.A.shape[1])
        if most < design.block_size:
            return most
        return design.block_size * min(most // design.block_size, -(-design.n_base // 16))

    def fill(
        self, runs: Runs, model: Callable[[Any], Any], source: str = "model", first_point: int = 0
    ) -> None:
        """Run the design, from a base point on, into `runs`, inside `attach_runs_to_errors`."""
        size, omit = self._batch_size(runs.design), self.nan_policy != "raise"
        first_row = first_point * runs.design.block_size
        raised: list[_Batch] = []
        # After a fatal error no batch is started, and those under way are still collected.
        wanted = takewhile(
            lambda _: not (raised and raised[0].fatal), runs.design.batches(size, first_row)
        )
        done = run_tasks(
            _run_batch,
            ((model, runs.inputs.present(rows), self.vectorized, omit) for rows in wanted),
            n_tasks=-((first_row - runs.design.n_rows) // size),
            n_jobs=self.n_jobs,
            verbose=self.verbose,
            label=f"Runs of the {source}",
            limit_blas=False,
        )
        for number, batch in enumerate(done):
            _store(runs, first_row + number * size, batch)
            if batch.error is not None:
                first_fatal = batch.fatal and not (raised and raised[0].fatal)
                raised.insert(0 if first_fatal else len(raised), batch)
        if raised:
            self._report(runs, raised, source)

    def _report(self, runs: Runs, raised: list[_Batch], source: str) -> None:
        error = raised[0].error
        if isinstance(error, _BadReturn | KeyboardInterrupt):
            raise error
        n_made = int((~np.isnan(runs.values)).any(axis=1).sum())
        if n_made and not raised[0].fatal:
            n_raised = sum(batch.n_raised for batch in raised)
            warn(
                f"The {source} raised an error on {n_raised} row(s), "
                f"which are left out as failed runs. The first was {error!r}."
            )
            return
        remedy = 'Repair it, or pass nan_policy="omit" to go on past the rows at fault.'
        if not n_made:
            remedy = "Check it."
            if self.vectorized:
                remedy += " It gets many rows at once, unless you pass vectorized=False."
        raise FailedRunsError(
            f"The {source} raised {error!r} after {n_made} of {len(runs.values)} runs. {remedy}"
        ) from error
