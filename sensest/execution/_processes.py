"""Start programs, wait for them, and leave none behind."""

import atexit
import errno
import os
import secrets
import shutil
import subprocess
import sys
import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Condition, Event, Lock, Semaphore, Timer, get_ident
from typing import Any

from . import _watchdog
from ._watchdog import end_program

STDOUT, STDERR = "sensest-stdout.txt", "sensest-stderr.txt"
# A program's file may stay busy for so long. Another thread's child needs far less to start.
_SECONDS_BUSY = 10
# A thread stands back for so long to let the next program start, which usually takes less.
_SECONDS_TO_START = 0.003
# Starting the next run before the last is stored saves about a millisecond a run, and a kill
# may then cost one run more. It is done where the study gains twenty times that run's time.
_GAIN_A_RUN = 0.001 / 20


class NotStarted(Exception):
    """The study ended while a run waited for its turn."""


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
        """Which program runs in a folder: 0 if none has started yet, and None to forget both."""
        with suppress(OSError, ValueError, AttributeError):  # Runs matter more than a watchdog.
            self._process.stdin.write(f"{pid} {bytes(folder).hex()}\n".encode())

    def leave_to_parent(self) -> None:
        """A fork that held the line open would hide its parent's end."""
        if self._process is not None:
            self._process.stdin.close()
        self._lock = Lock()


_WATCHDOG = _Watchdog()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_WATCHDOG.leave_to_parent)


class _Slots:
    """Lets so many runs be under way, each from its program's start until it is stored."""

    def __init__(self, n_slots: int) -> None:
        self._free, self._changed = Semaphore(n_slots), Condition()
        self._holders: set[int] = set()
        self._n_starting = 0

    @contextmanager
    def starting(self) -> Iterator[None]:
        """Wait for a slot, unless this thread has one from an earlier attempt."""
        with self._changed:
            self._n_starting += 1
        try:
            if get_ident() not in self._holders:
                self._free.acquire()
                self._holders.add(get_ident())
            yield
        finally:
            with self._changed:
                self._n_starting -= 1
                self._changed.notify_all()

    def hand_over(self) -> None:
        """Also wait for the next start, which any other work in this interpreter would delay."""
        if get_ident() in self._holders:
            self._holders.remove(get_ident())
            with self._changed:
                self._free.release()
                if self._n_starting:
                    self._changed.wait(_SECONDS_TO_START)


def _remove(folders: deque[Path]) -> None:
    with suppress(IndexError):  # Other threads take from them too.
        while True:
            folder = folders.popleft()
            shutil.rmtree(folder, ignore_errors=True)
            _WATCHDOG.tell(folder, None)


class Processes:
    """The programs that one study has running in this process."""

    def __init__(self) -> None:
        self._running: set[int] = set()
        self._environment = dict(os.environ)
        self._slots = _Slots(sys.maxsize)
        self._is_wanted: Callable[[], bool] = lambda: True
        self._seconds_of_quick_run = 0.0
        self.is_stopped = False
        #: Folders to remove while the next programs run. None where no further run may come.
        self._used_folders: deque[Path] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Processes, ()

    @contextmanager
    def supervised(
        self, n_slots: int, n_runs: int, is_wanted: Callable[[], bool]
    ) -> Iterator[None]:
        """Let so many programs run at a time, and end them if the block is left by an error."""
        self._slots, self._is_wanted = _Slots(n_slots), is_wanted
        self._seconds_of_quick_run = n_runs * _GAIN_A_RUN
        used_folders: deque[Path] = deque()
        self._used_folders = used_folders
        try:
            yield
        except BaseException:
            self.is_stopped = True
            for pid in list(self._running):
                end_program(pid)
            raise
        finally:
            self._used_folders = None
            _remove(used_folders)

    def new_folder(self, parent: Path | None) -> Path:
        """A folder for one run, which is removed even if this process is killed."""
        _WATCHDOG.start()
        folder = Path(parent or tempfile.gettempdir(), f"sensest-run-{secrets.token_hex(6)}")
        _WATCHDOG.tell(folder, 0)
        folder.mkdir(0o700)
        return folder

    def release(self, folder: Path, *, keep: bool) -> None:
        """Have a run's folder removed, unless it is to be kept."""
        used_folders = self._used_folders
        if keep:
            _WATCHDOG.tell(folder, None)
        elif used_folders is not None and not self.is_stopped:
            used_folders.append(folder)
        else:
            _remove(deque([folder]))

    def _start(self, arguments: Sequence[str], **options: Any) -> subprocess.Popen[bytes]:
        if not self._is_wanted():
            raise NotStarted
        deadline = time.monotonic() + _SECONDS_BUSY
        while True:
            try:
                return subprocess.Popen(
                    arguments, stdin=subprocess.DEVNULL, start_new_session=True, **options
                )
            except OSError as error:
                # A child that was forked while a template was written holds it open for a moment,
                # and a file that is open for writing cannot be run.
                if error.errno != errno.ETXTBSY or time.monotonic() > deadline:
                    raise
                time.sleep(0.001)

    def _wait(
        self, process: subprocess.Popen[bytes], folder: Path, timeout: float | None
    ) -> int | None:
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
                _remove(self._used_folders or deque())
                process.wait()
        finally:
            if timer is not None:
                timer.cancel()
            if process.returncode != 0:
                end_program(process.pid)
                process.wait()
            self._running.discard(process.pid)
        return None if expired.is_set() and process.returncode else process.returncode

    def run(self, arguments: Sequence[str], folder: Path, timeout: float | None) -> int | None:
        """The exit status, or None if time ran out."""
        env = self._environment | {"PWD": str(folder)}
        with (
            # Files, since a pipe fills up, and stays open as long as any child holds it.
            open(folder / STDOUT, "wb", 0) as out,
            open(folder / STDERR, "wb", 0) as errors,
            self._slots.starting(),
        ):
            process = self._start(arguments, cwd=folder, env=env, stdout=out, stderr=errors)
        started = time.monotonic()
        status = self._wait(process, folder, timeout)
        if status == 0 and time.monotonic() - started < self._seconds_of_quick_run:
            self.hand_over()
        return status

    def hand_over(self) -> None:
        """Let the next run start in the place of this thread's."""
        self._slots.hand_over()
