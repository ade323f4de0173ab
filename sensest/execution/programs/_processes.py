"""Start programs, wait for them, and leave none behind."""

import atexit
import os
import shutil
import subprocess
import sys
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Event, Lock, Timer
from typing import Any

from . import _watchdog
from ._watchdog import end_program

STDOUT, STDERR = "sensest-stdout.txt", "sensest-stderr.txt"


class _Watchdog:
    """This process's line to the script that ends its programs if it is killed."""

    def __init__(self) -> None:
        self._lock, self._owner = Lock(), 0
        self._process: Any = None

    def start(self) -> None:
        with self._lock:
            if self._owner != os.getpid():
                self._process = subprocess.Popen(
                    [sys.executable, "-I", "-S", _watchdog.__file__],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    bufsize=0,
                    start_new_session=True,
                )
                self._owner = os.getpid()
                atexit.register(self._process.stdin.close)

    def tell(self, folder: Path, pid: int | None) -> None:
        """Which program runs in a folder: 0 if only the folder is left, and None to forget both."""
        with suppress(OSError, ValueError, AttributeError):  # runs matter more than a watchdog
            self._process.stdin.write(f"{pid} {bytes(folder).hex()}\n".encode())

    def leave_to_parent(self) -> None:
        """A fork that held the line open would hide its parent's end."""
        if self._process is not None:
            self._process.stdin.close()
        self._lock = Lock()


_WATCHDOG = _Watchdog()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_WATCHDOG.leave_to_parent)


def _remove(folders: deque[Path]) -> None:
    with suppress(IndexError):  # other threads take from them too
        while True:
            shutil.rmtree(folder := folders.popleft(), ignore_errors=True)
            _WATCHDOG.tell(folder, None)


class Processes:
    """The programs that one study has running in this process."""

    def __init__(self) -> None:
        self._running: set[int] = set()
        self.is_stopped = False
        #: Folders to remove while the next programs run. None where no further run may come.
        self._spent: deque[Path] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Processes, ()

    @contextmanager
    def supervised(self) -> Iterator[None]:
        """End the runs that are still going when the block is left by an error."""
        spent: deque[Path] = deque()
        self._spent = spent
        try:
            yield
        except BaseException:
            self.is_stopped = True
            for pid in list(self._running):
                end_program(pid)
            raise
        finally:
            self._spent = None
            _remove(spent)

    def release(self, folder: Path, *, keep: bool) -> None:
        """Have a run's folder removed, unless it is to be kept."""
        if keep:
            _WATCHDOG.tell(folder, None)
        elif (spent := self._spent) is not None and not self.is_stopped:
            spent.append(folder)
        else:
            _remove(deque([folder]))

    def run(self, arguments: Sequence[str], folder: Path, timeout: float | None) -> int | None:
        """The exit status, or None if time ran out."""
        _WATCHDOG.start()
        # Files, since a pipe fills up, and stays open as long as any child holds it.
        with open(folder / STDOUT, "wb", 0) as out, open(folder / STDERR, "wb", 0) as errors:
            process = subprocess.Popen(
                arguments,
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=errors,
                start_new_session=True,
            )
        expired = Event()

        def expire() -> None:
            expired.set()
            end_program(process.pid)

        timer = None if timeout is None else Timer(timeout, expire)  # `wait` would poll
        try:
            _WATCHDOG.tell(folder, process.pid)
            self._running.add(process.pid)
            if timer is not None:
                timer.daemon = True
                timer.start()
            if not self.is_stopped:
                _remove(self._spent or deque())
                process.wait()
        finally:
            if timer is not None:
                timer.cancel()
            if process.returncode != 0:
                end_program(process.pid)
                process.wait()
            self._running.discard(process.pid)
            _WATCHDOG.tell(folder, 0)
        return None if expired.is_set() and process.returncode else process.returncode
