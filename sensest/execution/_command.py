"""An external program as a model: the user's `Command`, and the `Program` that makes its runs."""

import os
import signal
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

from ..core import Stored, bad_option, check_between, check_integer, is_number
from ..files import FilePath
from ._printed import Printed, lines_from_the_end, read_last_result, read_named, read_whole_file
from ._processes import STDERR, STDOUT, Processes
from ._run_folder import RunFolder

# A message quotes so much of the end of a program's error text.
_QUOTED_LINES, _QUOTED_CHARACTERS = 3, 400
_SIGNALS = {number.value: number.name for number in signal.Signals}
# A program brings these on itself. The others come from a user, a scheduler or a limit.
_CRASHES = ("SIGABRT", "SIGBUS", "SIGFPE", "SIGILL", "SIGPIPE", "SIGSEGV", "SIGSYS", "SIGTRAP")


def _inside(name: FilePath, option: str) -> str:
    path = Path(name)
    if path.is_absolute() or ".." in path.parts or not path.parts:
        allowed = "a name inside the run's own folder, since runs would otherwise share the file"
        raise bad_option(option, os.fspath(name), allowed)
    return path.as_posix()


def _output_names(given: Any) -> list[str]:
    names = [given] if isinstance(given, str) else given
    are_words = isinstance(names, list | tuple) and all(isinstance(n, str) and n for n in names)
    if not (are_words and 0 < len(names) == len(set(names))):
        raise bad_option("outputs", given, 'a list of different names, such as ["stress", "mass"]')
    return list(names)


class Command(Stored):
    """A model that starts a program for each row, in a folder of its own and through no shell.

    An input's ``{name}`` in an argument or a template stands for its value, which a format may
    follow, as in ``{name:10.4f}``. Other braces stay. The program prints its outputs last, as
    numbers only or as labelled numbers such as ``stress=1.5``, and alike in every run. A run fails
    if its exit status is not 0, or if it ends with anything else. Its folder is then kept.

    Parameters
    ----------
    args : list of str or path
        The program and its arguments. Relative paths are found from the folder in which the
        command was made, and each run gets its own copy of a data file that is named so.
    templates : list of paths, or dict of {name: path}, optional
        Text files that are filled in, and written to the run's folder under their own or the given
        names. Of a folder, all that it holds is written there. An argument that names a template
        gets the filled copy.
    output : str, optional
        Read the outputs in this file of the run's folder instead.
    outputs : list of str, optional
        Take only the outputs of these names, from labelled lines anywhere in the text or from the
        last row of a table's columns.
    timeout : float, optional
        After so many seconds the program and its children are killed, and the run fails.
    retries : int, default=0
        How often a failed run is started again.
    folder : path, optional
        Where the runs' folders are made. By default, among the system's temporary files.

    Examples
    --------
    >>> import sys
    >>> from sensest import Command
    >>> command = Command([sys.executable, "-c", "print('area =', {width} * {height})"])
    >>> command(width=2, height=3.5)
    {'area': 7.0}
    """

    def __init__(
        self,
        args: Sequence[FilePath],
        *,
        templates: Sequence[FilePath] | Mapping[str, FilePath] | None = None,
        output: FilePath | None = None,
        outputs: Sequence[str] | None = None,
        timeout: float | None = None,
        retries: int = 0,
        folder: FilePath | None = None,
    ) -> None:
        if not (
            isinstance(args, list | tuple)
            and args
            and all(isinstance(a, str | os.PathLike) or is_number(a) for a in args)
        ):
            allowed = 'a list with one item an argument, such as ["./beam", "{span}"]'
            raise bad_option("args", args, f"{allowed}, since no shell splits it")
        if timeout is not None:
            check_between("timeout", timeout, 0)
        check_integer("retries", retries, 0)
        self.outputs = None if outputs is None else _output_names(outputs)
        self.args = [str(a) if is_number(a) else os.fspath(a) for a in args]
        self.templates = [templates] if isinstance(templates, str | os.PathLike) else templates
        self.output = None if output is None else _inside(output, "output")
        self.timeout, self.retries, self.folder = timeout, retries, folder
        self._home = Path.cwd()

    def __repr__(self) -> str:
        names = ("templates", "output", "outputs", "timeout", "retries", "folder")
        options = "".join(f", {n}={getattr(self, n)!r}" for n in names if getattr(self, n))
        return f"Command({self.args!r}{options})"

    def __call__(self, /, **values: Any) -> Any:
        """Make one run, to try the command.

        Parameters
        ----------
        **values
            Each input's value.

        Returns
        -------
        list of float, or dict of them by name
        """
        printed = Program.of(self, list(values))(list(map(str, values.values())))
        if printed.names is None:
            return printed.values
        return dict(zip(printed.names, printed.values, strict=True))


class ProgramFailed(RuntimeError):
    """A run of a `Command` gave no outputs.

    `was_stopped` if that is not the model's own doing, and `is_fatal` if no run can be trusted now.
    """

    def __init__(self, message: str, was_stopped: bool = False, is_fatal: bool = False) -> None:
        super().__init__(message)
        self.was_stopped, self.is_fatal = was_stopped, is_fatal


def _ending(status: int | None, timeout: float | None) -> ProgramFailed:
    if status is None:
        return ProgramFailed(f"timed out after {timeout:g} s, and was ended", was_stopped=True)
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
    """A command that knows its inputs' names. One call is one run, in a folder of its own."""

    command: Command
    names: Sequence[str]
    start: RunFolder
    #: Where the runs' folders are made.
    parent: Path | None
    in_parallel: bool = False
    #: Whether labelled lines above the last are left out, as in a study of an earlier release.
    last_line_only: bool = False
    processes: Processes = field(default_factory=Processes)

    @classmethod
    def of(cls, command: Command, names: Sequence[str], optional: Sequence[str] = ()) -> "Program":
        """Raise an error if no run could work. The `optional` inputs need not reach the program."""
        home, given = command._home, command.templates or {}
        if isinstance(given, Mapping):
            templates = [(_inside(name, "templates"), home / path) for name, path in given.items()]
        else:
            paths = [home / path for path in given]
            templates = [("." if path.is_dir() else path.name, path) for path in paths]
        parent = None if command.folder is None else home / command.folder
        start = RunFolder(command.args, templates, command.output, home, parent, names)
        start.check_fields(optional)
        if parent is not None:
            parent.mkdir(parents=True, exist_ok=True)
        return cls(command, list(names), start, parent)

    def describe(self) -> dict[str, Any]:
        """What decides a run's outputs, as far as it can be seen."""
        templates, files = self.start.digests()
        return {
            "args": list(self.command.args),
            "templates": templates,
            "output": self.command.output,
            "outputs": self.command.outputs and sorted(self.command.outputs),
            "files": files,
        }

    def _read(self, folder: Path) -> Printed:
        path = folder / (self.command.output or STDOUT)
        if self.command.outputs is not None:
            return read_named(path, self.command.outputs)
        try:
            if self.command.output:
                return read_whole_file(path)
            return read_last_result(path, self.last_line_only)
        except ValueError as error:
            raise ValueError(f"{error} (outputs=[...] picks outputs by name)") from None

    def _attempt(self, folder: Path, values: Mapping[str, str]) -> Printed:
        try:
            arguments = self.start.set_up(folder, values)
            status = self.processes.run(arguments, folder, self.command.timeout)
        except (OSError, ValueError) as error:
            raise ProgramFailed(f"could not be started: {error}", was_stopped=True) from None
        problem = self.start.outside_change(in_parallel=self.in_parallel)
        if problem is not None:
            raise ProgramFailed(problem, was_stopped=True, is_fatal=True)
        if status != 0:
            raise _ending(status, self.command.timeout)
        try:
            return self._read(folder)
        except OSError:
            raise ProgramFailed(f"wrote no file {self.command.output}") from None
        except ValueError as error:
            raise ProgramFailed(f"gave no outputs: {error}") from None

    def _explained(self, failure: ProgramFailed, folder: Path, values: dict[str, str]) -> Exception:
        """Leave a note in a failed run's folder, and add the program's error text to the error."""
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
        values, attempts_left = dict(zip(self.names, row, strict=True)), int(self.command.retries)
        while True:
            try:
                folder = self.processes.new_folder(self.parent)
            except OSError as error:
                message = f"no folder could be made for it: {error}"
                raise ProgramFailed(message, was_stopped=True) from None
            is_kept = False
            try:
                return self._attempt(folder, values)
            except ProgramFailed as failure:
                if self.processes.is_stopped or failure.is_fatal:
                    raise
                is_kept = not attempts_left
                if is_kept:
                    raise self._explained(failure, folder, values) from None
                attempts_left -= 1
            finally:
                self.processes.release(folder, keep=is_kept)
