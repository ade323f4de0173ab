"""Call the model on a design, batch by batch, and keep every run whatever happens."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from ..core import Array, items_per_chunk, run_tasks
from ..designs import Design, RowReader
from ._calls import Call, Caller
from ._collector import Collector, OutputTable
from ._journal import Journal
from ._runs import Runs
from .programs import Program

# A judgement: worker processes return a batch whole, so it holds no more work than is soon redone.
_SECONDS_A_BATCH = 0.05


@dataclass(frozen=True)
class Runner:
    """How a model is called."""

    vectorized: bool = True
    batch_size: int | None = None
    nan_policy: str = "raise"
    n_jobs: int | None = None
    verbose: int = 0
    journal: Journal | None = None

    def _largest_batch(self, design: Design) -> int:
        """Enough batches for a progress bar and for workers, whatever their number."""
        if self.batch_size is not None:
            return self.batch_size
        if not self.vectorized:
            return 1 if self.journal else -(-design.n_rows // 4096)
        most = items_per_chunk(8 * design.A.shape[1])
        if most < design.block_size:
            return most
        return design.block_size * min(most // design.block_size, -(-design.n_base // 16))

    def fill(
        self, runs: Runs, model: Callable[[Any], Any], source: str = "model", first_point: int = 0
    ) -> None:
        """Run the design, from a base point on, into `runs`, inside `attach_runs_to_errors`."""
        design, reader = runs.design, RowReader(runs.design)
        wanted = np.arange(first_point * design.block_size, design.n_rows)
        present = runs.inputs.as_text if isinstance(model, Program) else runs.inputs.present
        with ExitStack() as stack:
            save = None
            if self.journal is not None:
                stored = stack.enter_context(self.journal.opened(source, runs))
                wanted, save = stored.restore(wanted, retry=self.nan_policy == "raise"), stored.save
            size = self._largest_batch(design)
            self.run(model, runs, wanted, lambda rows: present(reader(rows)), size, save, source)

    def run(
        self,
        model: Callable[[Any], Any],
        table: OutputTable,
        wanted: Array,
        rows_of: Callable[[Array], Any],
        size: int = 1,
        save: Callable[[Call], None] | None = None,
        source: str = "model",
    ) -> None:
        """Run the rows with these numbers, at most `size` in a task."""
        is_program, omit = isinstance(model, Program), self.nan_policy != "raise"
        transposed = False if getattr(model, "keeps_rows", False) else None
        caller = Caller(model, self.vectorized and not is_program, omit, transposed)

        def tasks() -> Iterator[tuple[Any, ...]]:
            start = 0
            # After a fatal error no batch is started, and those under way are still collected.
            while start < len(wanted) and collector.is_open:
                count = 1 if is_program else size
                if not self.vectorized and self.batch_size is None:
                    quick = _SECONDS_A_BATCH / max(collector.seconds_a_run, 1e-9)
                    count = min(count, max(1, int(quick)))
                numbers, start = wanted[start : start + count], start + count
                yield caller, numbers, rows_of(numbers), collector

        with ExitStack() as stack:
            bar = None
            if self.verbose:
                total, label = len(table.values), f"Runs of the {source}"
                bar = tqdm(total=total, initial=total - len(wanted), desc=label, unit="run")
                stack.enter_context(bar)
            collector = Collector(table, save, bar, forgiving=is_program and omit)
            done = run_tasks(
                Caller.run,
                tasks(),
                n_tasks=len(wanted),
                n_jobs=self.n_jobs,
                verbose=0,
                label="",
                limit_blas=False,
                ordered=False,
            )
            stack.enter_context(closing(done))
            if isinstance(model, Program):
                stack.enter_context(model.processes.supervised())
            stack.callback(collector.close)
            for calls in done:
                for call in calls:
                    collector.put(call)
        collector.report(source, caller.vectorized)
