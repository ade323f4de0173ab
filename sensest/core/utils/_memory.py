"""Work in chunks of bounded size, and refuse what memory cannot hold."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from sklearn import get_config

# Larger chunks leave the processor's cache and make Ctrl-C wait; they gain nothing.
_CHUNK_BYTES = 16 * 2**20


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


def _total_memory() -> float:
    """In bytes: the machine's, or the limit of the container or the job if that is lower."""
    try:
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):  # Windows cannot say, and has less than this
        total = 2**41
    return min([total, *_cgroup_limits()])


def check_memory(n_bytes: int, subject: str, remedy: str) -> None:
    """Refuse at once what would end in a MemoryError, or in the process being killed."""
    if n_bytes > (total := _total_memory()):
        raise ValueError(
            f"{subject} needs about {n_bytes // 10**9:,} GB of memory, and there is "
            f"{total / 1e9:,.1f} GB. {remedy}"
        )
