"""A command that knows its inputs: one call is one run, in a folder of its own."""

import signal
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

from ._folder import RunFolder
from ._outputs import Printed, lines_from_the_end, read_last_result, read_named, read_whole_file
from ._processes import STDERR, STDOUT, Processes

# For the reader: how much of a program's error text goes into a message.
_QUOTED_LINES, _QUOTED_CHARACTERS = 3, 400
_SIGNALS = {number.value: number.name for number in signal.Signals}
# A program brings these on itself. The others come from a user, a scheduler or a limit.
_CRASHES = ("SIGABRT", "SIGBUS", "SIGFPE", "SIGILL", "SIGPIPE", "SIGSEGV", "SIGSYS", "SIGTRAP")


class ProgramFailed(RuntimeError):
    """A run of a `Command` gave no outputs.

    `was_stopped` if that is not the model's own doing, and `is_fatal` if no run can be trusted now.
    """

    def __init__(self, message: str, was_stopped: bool = False, is_fatal: bool = False) -> None:
        super().__init__(message)
        self.was_stopped, self.is_fatal = was_stopped, is_fatal


def _ending(status: int | None, timeout: float | None) -> ProgramFailed:
    if status is None:
        return ProgramFailed(f"timed out after {timeout:g} s, and was ended", True)
    if status < 0:
        name = _SIGNALS.get(-status, str(-status))
        return ProgramFailed(f"was ended by signal {name}", name not in _CRASHES)
    # A shell or a launcher adds 128 to the signal that ended its child.
    if status - 128 in _SIGNALS:
        name = _SIGNALS[status - 128]
        return ProgramFailed(f"exited with status {status}, as after {name}", name not in _CRASHES)
    return ProgramFailed(f"exited with status {status}")


@dataclass(frozen=True)
class Program:
    """`args` are as the user gave them, and the runs' folders are made in `parent`."""

    args: Sequence[str]
    names: Sequence[str]
    start: RunFolder
    output: str | None
    outputs: Sequence[str] | None
    timeout: float | None
    retries: int
    parent: Path | None
    in_parallel: bool = False
    #: Whether labelled lines above the last are left out, as in a study of an earlier release.
    last_line_only: bool = False
    processes: Processes = field(default_factory=Processes)

    def identity(self) -> dict[str, Any]:
        """What decides a run's outputs, as far as it can be seen."""
        templates, files = self.start.digests()
        return {
            "args": list(self.args),
            "templates": templates,
            "output": self.output,
            "outputs": self.outputs and sorted(self.outputs),
            "files": files,
        }

    def _read(self, folder: Path) -> Printed:
        path = folder / (self.output or STDOUT)
        if self.outputs is not None:
            return read_named(path, self.outputs)
        try:
            if self.output:
                return read_whole_file(path)
            return read_last_result(path, self.last_line_only)
        except ValueError as error:
            raise ValueError(f"{error} (outputs=[...] picks outputs by name)") from None

    def _attempt(self, folder: Path, values: Mapping[str, str]) -> Printed:
        try:
            status = self.processes.run(self.start.set_up(folder, values), folder, self.timeout)
        except (OSError, ValueError) as error:
            raise ProgramFailed(f"could not be started: {error}", True) from None
        problem = self.start.interference(in_parallel=self.in_parallel)
        if problem is not None:
            raise ProgramFailed(problem, True, True)
        if status != 0:
            raise _ending(status, self.timeout)
        try:
            return self._read(folder)
        except OSError:
            raise ProgramFailed(f"wrote no file {self.output}") from None
        except ValueError as error:
            raise ProgramFailed(f"gave no outputs: {error}") from None

    def _kept(self, failure: ProgramFailed, folder: Path, values: Mapping[str, str]) -> Exception:
        said = ""
        with suppress(OSError):
            lines = list(islice(lines_from_the_end(folder / STDERR), _QUOTED_LINES))
            said = "\n".join(reversed(lines))[-_QUOTED_CHARACTERS:]
            inputs = "".join(f"{name} = {value}\n" for name, value in values.items())
            (folder / "sensest-failure.txt").write_text(f"It {failure}.\n{inputs}", "utf-8")
        message = f"{Path(self.start.program).name} {failure}"
        if said:
            message += f", and said {said!r}"
        return ProgramFailed(f"{message}; its files are kept in {folder}", failure.was_stopped)

    def __call__(self, row: Sequence[str]) -> Printed:
        values, attempts_left = dict(zip(self.names, row, strict=True)), self.retries
        while True:
            try:
                folder = self.processes.new_folder(self.parent)
            except OSError as error:
                raise ProgramFailed(f"no folder could be made for it: {error}", True) from None
            is_kept = False
            try:
                return self._attempt(folder, values)
            except ProgramFailed as failure:
                if self.processes.is_stopped or failure.is_fatal:
                    raise
                is_kept = not attempts_left
                if is_kept:
                    raise self._kept(failure, folder, values) from None
                attempts_left -= 1
            finally:
                self.processes.release(folder, keep=is_kept)
