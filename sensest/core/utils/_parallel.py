"""Cut work into chunks of bounded size, and run them under joblib with the caller's settings."""

import mmap
import os
import pickle
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any, Generic, TypeVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs, parallel_config
from joblib.externals.loky.backend.reduction import dumps
from joblib.parallel import ThreadingBackend, get_active_backend
from sklearn import config_context, get_config
from threadpoolctl import ThreadpoolController

from . import _findings
from ._options import Array

Job = TypeVar("Job")
Result = TypeVar("Result")

# Larger chunks leave the processor's cache and make Ctrl-C wait; they gain nothing.
_CHUNK_BYTES = 16 * 2**20
_controller = cache(ThreadpoolController)


class cached_property(Generic[Result]):
    """`functools.cached_property` without the lock that serialises threads on Python 3.11."""

    def __init__(self, compute: Callable[[Any], Result]) -> None:
        self._compute = compute

    def __get__(self, instance: Any, owner: type | None = None) -> Result:
        if instance is None:
            return self  # type: ignore[return-value]
        value = instance.__dict__[self._compute.__name__] = self._compute(instance)
        return value


def working_bytes() -> int:
    """scikit-learn's `working_memory` setting, in bytes."""
    return int(get_config()["working_memory"] * 2**20)


def items_per_chunk(bytes_per_item: int) -> int:
    """How many columns or rows of this size one chunk holds: at least one."""
    return max(1, min(_CHUNK_BYTES, working_bytes()) // max(1, bytes_per_item))


def spans(n_items: int, size: int) -> list[slice]:
    """Cut `range(n_items)` into consecutive slices of at most `size`."""
    return [slice(start, min(start + size, n_items)) for start in range(0, n_items, size)]


def _cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """Those of this process's control groups and of the groups above, as Slurm and Docker set."""
    groups = {"/"}
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                groups |= {group, *map(str, PurePosixPath(group).parents)}
    for group in groups:
        # The second is where version 1 of control groups has it.
        for name in (f"{group}/memory.max", f"memory/{group}/memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                yield int((root / f"sys/fs/cgroup/{name}").read_text())


def check_memory(n_bytes: int, subject: str, remedy: str) -> None:
    """Refuse at once what the machine, or its container or job, has no memory for."""
    try:
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):  # Windows cannot say, and has less than this.
        total = 2**41
    total = min([total, *_cgroup_limits()])
    if n_bytes > total:
        raise ValueError(
            f"{subject} needs about {n_bytes // 10**9:,} GB of memory, and there is "
            f"{total / 1e9:,.1f} GB. {remedy}"
        )


@contextmanager
def single_threaded_blas(active: bool = True) -> Iterator[None]:
    """Hold BLAS to one thread."""
    with _controller().limit(limits=1, user_api="blas") if active else nullcontext():
        yield


def count_workers(n_jobs: int | None) -> int:
    """The number of workers that `run_tasks` would use here."""
    with parallel_config(prefer="threads"):
        return int(effective_n_jobs(n_jobs))


def _uses_threads() -> bool:
    return isinstance(get_active_backend(prefer="threads")[0], ThreadingBackend)


@dataclass(frozen=True)
class _Settings:
    """The caller's settings that are local to its thread, and that a worker would lack.

    `sklearn.utils.parallel` carries the first too, but it resets the warning filters around each
    task, which corrupts them when tasks run in threads.
    """

    config: dict[str, Any] = field(default_factory=get_config)
    float_errors: Any = field(default_factory=np.geterr)
    ignored: frozenset[str] = field(default_factory=_findings.ignored_codes)

    @contextmanager
    def applied(self) -> Iterator[None]:
        with (
            config_context(**self.config),
            np.errstate(**self.float_errors),
            _findings.config_context(ignore=self.ignored),
        ):
            yield


def _is_mapped(array: Any) -> bool:
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


def _holds_mapped_array(contents: Any) -> bool:
    """Find out by pickling everything but the arrays, as only that reaches into a model."""
    mapped = []

    def skip(array: Array) -> tuple[Any, ...]:
        mapped.append(_is_mapped(array))
        return tuple, ()

    dumps(contents, reducers={np.ndarray: skip, np.memmap: skip})
    return any(mapped)


@dataclass(frozen=True)
class _Task:
    function: Callable[..., Any]
    arguments: Sequence[Any]
    settings: _Settings
    limit_blas: bool

    def run(self) -> Any:
        with self.settings.applied(), single_threaded_blas(self.limit_blas):
            return self.function(*self.arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        contents = self.function, self.arguments, self.settings, self.limit_blas
        if not _holds_mapped_array(contents):
            return _Task, contents
        # joblib would reopen the file in the worker, and it gets transposed, reversed and edited
        # views wrong. Pickled beforehand, the arrays travel by value.
        return _unpack_task, (bytes(dumps(contents)),)


def _unpack_task(pickled: bytes) -> _Task:
    return _Task(*pickle.loads(pickled))


def _prepared(tasks: Iterator[Sequence[Any]], settings: _Settings) -> Iterator[Sequence[Any]]:
    """joblib asks for later tasks from a thread of its own, which needs the settings too."""
    while True:
        with settings.applied():
            arguments = next(tasks, None)
        if arguments is None:
            return
        yield arguments


def run_tasks(
    function: Callable[..., Result],
    tasks: Iterable[Sequence[Any]],
    *,
    n_tasks: int,
    n_jobs: int | None,
    verbose: int,
    label: str,
    limit_blas: bool = True,
    ordered: bool = True,
) -> Generator[Result, None, None]:
    """Yield `function(*task)` for each task, in order or else as soon as it ends.

    `tasks` is consumed lazily, so only a few tasks' data exist at a time. With `limit_blas`,
    matrix products use one thread whatever `n_jobs` is: workers then do not compete for cores,
    and sums are added in the same order everywhere.
    """
    # joblib's start costs 0.2 ms, and waiting for one of its threads 10 ms.
    is_single = n_tasks == 1 and not verbose
    if is_single and (count_workers(n_jobs) == 1 or (ordered and _uses_threads())):
        with single_threaded_blas(limit_blas):
            results = [function(*arguments) for arguments in tasks]
        yield from results
        return
    try:
        parallel = Parallel(
            n_jobs,
            prefer="threads",
            return_as="generator" if ordered else "generator_unordered",
            batch_size="auto" if ordered else 1,
        )
    except ValueError:  # the "multiprocessing" backend cannot stream its results
        parallel = Parallel(n_jobs)
    settings = _Settings()
    # Some BLAS builds have one limit a process and others one a thread, so both sides set it.
    with single_threaded_blas(limit_blas):
        results = parallel(
            delayed(_Task.run)(_Task(function, arguments, settings, limit_blas))
            for arguments in _prepared(iter(tasks), settings)
        )
        if verbose:
            from tqdm.auto import tqdm  # It is slow to import.

            results = tqdm(results, total=n_tasks, desc=label, unit="chunk")
        yield from results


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
