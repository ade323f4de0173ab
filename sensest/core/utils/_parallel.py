"""Run tasks under joblib, in order, with a progress bar."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

from joblib import Parallel, delayed, effective_n_jobs, parallel_config
from sklearn import get_config
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

Job = TypeVar("Job")
Result = TypeVar("Result")

# Larger chunks leave the processor's cache and make Ctrl-C wait; they gain nothing.
_CHUNK_BYTES = 16 * 2**20

_controller = cache(ThreadpoolController)


@contextmanager
def single_threaded_blas(active: bool = True) -> Iterator[None]:
    """Hold BLAS to one thread."""
    with _controller().limit(limits=1, user_api="blas") if active else nullcontext():
        yield


def working_bytes() -> int:
    """scikit-learn's `working_memory` setting, in bytes."""
    return int(get_config()["working_memory"] * 2**20)


def items_per_chunk(bytes_per_item: int) -> int:
    """How many columns or rows of this size one chunk holds: at least one."""
    return max(1, min(_CHUNK_BYTES, working_bytes()) // max(1, bytes_per_item))


def count_workers(n_jobs: int | None) -> int:
    """The number of workers that `run_tasks` would use here."""
    with parallel_config(prefer="threads"):
        return int(effective_n_jobs(n_jobs))


def spans(n_items: int, size: int) -> list[slice]:
    """Cut `range(n_items)` into consecutive slices of at most `size`."""
    return [slice(start, min(start + size, n_items)) for start in range(0, n_items, size)]


def _call(function: Callable[..., Result], arguments: Sequence[Any], limit_blas: bool) -> Result:
    with single_threaded_blas(limit_blas):
        return function(*arguments)


def run_tasks(
    function: Callable[..., Result],
    tasks: Iterable[Sequence[Any]],
    *,
    n_tasks: int,
    n_jobs: int | None,
    verbose: int,
    label: str,
    limit_blas: bool = True,
) -> Iterator[Result]:
    """Yield `function(*task)` for each task, in order.

    `tasks` is consumed lazily, so only a few tasks' data exist at a time. With `limit_blas`,
    matrix products use one thread whatever `n_jobs` is: workers then do not compete for cores,
    and sums are added in the same order everywhere.
    """
    try:
        parallel = Parallel(n_jobs, prefer="threads", return_as="generator")
    except ValueError:  # the "multiprocessing" backend cannot stream its results
        parallel = Parallel(n_jobs)
    # Some BLAS builds have one limit a process and others one a thread, so both sides set it.
    with single_threaded_blas(limit_blas):
        results = parallel(delayed(_call)(function, task, limit_blas) for task in tasks)
        yield from tqdm(results, total=n_tasks, desc=label, unit="chunk") if verbose else results


@dataclass(frozen=True)
class Workers:
    """Who runs a job's tasks, and under what label their progress shows."""

    n_jobs: int | None
    verbose: int = 0
    label: str = ""

    @property
    def count(self) -> int:
        return count_workers(self.n_jobs)

    def map(
        self,
        function: Callable[..., Result],
        jobs: Sequence[Job],
        arguments: Callable[[Job], Sequence[Any]],
    ) -> Iterator[Result]:
        """Yield `function(*arguments(job))` for each job, in order."""
        return run_tasks(
            function,
            map(arguments, jobs),
            n_tasks=len(jobs),
            n_jobs=self.n_jobs,
            verbose=self.verbose,
            label=self.label,
        )

    def chunks(self, n_items: int) -> list[slice]:
        """Enough chunks for the workers to finish together, and for a progress bar to move."""
        return spans(n_items, -(-n_items // max(8, 4 * self.count)))
