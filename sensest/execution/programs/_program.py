"""A command that knows its inputs: one call is one run, in a folder of its own."""

import os
import re
import signal
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ._printed import last_lines, read_numbers
from ._processes import STDERR, STDOUT, Processes

# For the reader: how much of a program's error text goes into a message.
_QUOTED_LINES, _QUOTED_CHARACTERS = 3, 400
# What a user, a scheduler or a system that is short of memory sends.
_FROM_OUTSIDE = ("SIGKILL", "SIGTERM", "SIGINT", "SIGHUP")


class ProgramFailed(RuntimeError):
    """A run of a `Command` gave no outputs. `was_stopped` if it was not left to finish."""

    def __init__(self, message: str, was_stopped: bool = False) -> None:
        super().__init__(message)
        self.was_stopped = was_stopped


def placeholders(names: Sequence[str]) -> re.Pattern[str]:
    return re.compile(r"\{(" + "|".join(map(re.escape, names)) + r")\}")


def _ending(status: int | None, timeout: float | None) -> ProgramFailed:
    if status is None:
        return ProgramFailed(f"timed out after {timeout:g} s, and was ended", True)
    if status > 0:
        return ProgramFailed(f"exited with status {status}")
    name = next((s.name for s in signal.Signals if s == -status), str(-status))
    return ProgramFailed(f"was ended by signal {name}", name in _FROM_OUTSIDE)


@dataclass(frozen=True)
class Program:
    """`home` is the caller's folder. `templates` has each file's text, by its name in a run's."""

    arguments: Sequence[str]
    templates: Mapping[str, str]
    output: str | None
    timeout: float | None
    retries: int
    home: Path
    folder: Path | None
    names: Sequence[str]
    processes: Processes = field(default_factory=Processes)

    def _located(self, text: str, is_literal: bool, folder: Path) -> str:
        """Let a path mean in the run's folder what it does in the caller's."""
        found = os.path.join(self.home, text)
        if os.path.isabs(text) or not os.path.exists(found) or not (parts := Path(text).parts):
            return text
        own = [*self.templates, *([self.output] if self.output else [])]
        if any(Path(name).parts[: len(parts)] == parts for name in own):
            return text
        # A bare word may be a value or a subcommand that only happens to name something.
        if text == parts[0] != ".." and not (is_literal and os.path.isfile(found)):
            with suppress(OSError):
                if not os.path.lexists(folder / text):
                    (folder / text).symlink_to(found)
                return text
        return found

    def _set_up(self, folder: Path, values: Mapping[str, str]) -> list[str]:
        """Write the templates, and return the arguments."""
        pattern = placeholders(self.names)

        def filled(text: str) -> str:
            return pattern.sub(lambda found: values[found[1]], text)

        for name in [*self.templates, *([self.output] if self.output else [])]:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name, text in self.templates.items():
            (folder / name).write_bytes(filled(text).encode(errors="surrogateescape"))
            if text.startswith("#!"):
                (folder / name).chmod(0o755)
        arguments = [filled(self.arguments[0])]
        for argument in self.arguments[1:]:
            flag = found[0] if (found := re.match(r"--?[\w-]+=", argument)) else ""
            text = filled(rest := argument[len(flag) :])
            arguments.append(flag + self._located(text, text == rest, folder))
        return arguments

    def _attempt(self, folder: Path, values: Mapping[str, str]) -> Any:
        try:
            status = self.processes.run(self._set_up(folder, values), folder, self.timeout)
        except (OSError, ValueError) as error:
            raise ProgramFailed(f"could not be started: {error}", True) from None
        if status != 0:
            raise _ending(status, self.timeout)
        try:
            if self.output is None:
                return read_numbers(last_lines(folder / STDOUT))
            return read_numbers((folder / self.output).read_text("utf-8-sig", "replace"))
        except OSError:
            raise ProgramFailed(f"wrote no file {self.output}") from None
        except ValueError as error:
            raise ProgramFailed(f"gave no outputs: {error}") from None

    def _kept(self, failure: ProgramFailed, folder: Path, values: Mapping[str, str]) -> Exception:
        said = ""
        with suppress(OSError):
            said = last_lines(folder / STDERR, _QUOTED_LINES)[-_QUOTED_CHARACTERS:]
            inputs = "".join(f"{name} = {value}\n" for name, value in values.items())
            (folder / "sensest-failure.txt").write_text(f"It {failure}.\n{inputs}", "utf-8")
        return ProgramFailed(
            f"{Path(self.arguments[0]).name} {failure}"
            + f", and said {said!r}" * bool(said)
            + f"; its files are kept in {folder}",
            failure.was_stopped,
        )

    def __call__(self, row: Sequence[str]) -> Any:
        values, attempts_left = dict(zip(self.names, row, strict=True)), self.retries
        while True:
            try:
                folder = Path(tempfile.mkdtemp(prefix="sensest-run-", dir=self.folder))
            except OSError as error:
                raise ProgramFailed(f"no folder could be made for it: {error}", True) from None
            is_kept = False
            try:
                return self._attempt(folder, values)
            except ProgramFailed as failure:
                if self.processes.is_stopped:
                    raise
                if is_kept := not attempts_left:
                    raise self._kept(failure, folder, values) from None
                attempts_left -= 1
            finally:
                self.processes.release(folder, keep=is_kept)
