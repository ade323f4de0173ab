"""The user's description of an external program."""

import hashlib
import os
import re
import shutil
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from ...core import bad_option, check_between, check_integer, first_few, is_number
from ._program import Program, placeholders

FilePath = str | os.PathLike[str]


def _inside(name: FilePath, option: str) -> str:
    if (path := Path(name)).is_absolute() or ".." in path.parts or not path.parts:
        allowed = "a name inside the run's own folder, since runs would otherwise share the file"
        raise bad_option(option, os.fspath(name), allowed)
    return path.as_posix()


class Command:
    """A model that starts a program for each row, in a folder of its own and through no shell.

    An input's ``{name}`` in an argument or a template stands for its value, and other braces stay.
    The outputs are the numbers on the last line that the program prints; ``name=value`` names them.
    A run fails if its exit status is not 0, or if it gives no number. Its folder is then kept.

    Parameters
    ----------
    args : list of str or path
        The program and its arguments. The program, and arguments that name existing files, are
        found from the folder in which the command was made.
    templates : list of paths, or dict of {name: path}, optional
        Text files that are filled in, and written to the run's folder under their own or the given
        names. An argument that names one gets the filled copy.
    output : str, optional
        Read the numbers in this file of the run's folder instead.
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
        self.args = [str(a) if is_number(a) else os.fspath(a) for a in args]
        self.templates = [templates] if isinstance(templates, str | os.PathLike) else templates
        self.output = None if output is None else _inside(output, "output")
        self.timeout, self.retries, self.folder = timeout, retries, folder
        self._home = Path.cwd()

    def __repr__(self) -> str:
        names = ("templates", "output", "timeout", "retries", "folder")
        options = "".join(f", {n}={getattr(self, n)!r}" for n in names if getattr(self, n))
        return f"Command({self.args!r}{options})"

    def _template_paths(self) -> dict[str, Path]:
        given = self.templates or {}
        if not isinstance(given, Mapping):
            if len(by_name := {Path(path).name: path for path in given}) < len(given):
                raise bad_option("templates", given, "of different names, or a dict of new names")
            given = by_name
        return {_inside(name, "templates"): self._home / path for name, path in given.items()}

    def _arguments(self, templates: Mapping[str, Path]) -> list[str]:
        """With the program found, and each template's path turned into that of its copy."""
        copies = {os.path.normpath(path): name for name, path in templates.items()}

        def own(text: str) -> str:
            flag = found[0] if (found := re.match(r"--?[\w-]+=", text)) else ""
            return flag + copies.get(
                os.path.normpath(self._home / text[len(flag) :]), text[len(flag) :]
            )

        program, *rest = map(own, self.args)
        if os.path.normpath(program) in templates:
            return [os.path.join(".", program), *rest]
        local = str(self._home / program)
        found = (None if os.path.dirname(program) else shutil.which(program)) or shutil.which(local)
        if found is None:
            problem = "Check its path."
            if os.path.isfile(local):
                problem = "Make it executable, or put its interpreter before it."
            raise ValueError(f"The program {program!r} cannot be run from {self._home}. {problem}")
        return [os.path.abspath(found), *rest]

    def bound(self, names: Sequence[str], optional: Sequence[str] = ()) -> Program:
        """The program for rows of these inputs, or an error if no run could work.

        :meta private:
        """
        paths = self._template_paths()
        try:
            texts = {
                n: path.read_bytes().decode(errors="surrogateescape") for n, path in paths.items()
            }
        except OSError as error:
            raise ValueError(
                f"The template {error.filename} cannot be read: {error.strerror}. Check its path."
            ) from None
        _check_placeholders("\n".join([*self.args, *texts.values()]), names, optional)
        folder = None if self.folder is None else self._home / self.folder
        if folder is not None:
            folder.mkdir(parents=True, exist_ok=True)
        options = self.output, self.timeout, int(self.retries), self._home, folder, list(names)
        return Program(self._arguments(paths), texts, *options)

    def fingerprint(self) -> dict[str, Any]:
        """What decides a run's outputs, as far as it can be seen.

        :meta private:
        """
        templates = {
            name: hashlib.sha256(path.read_bytes()).hexdigest()[:16]
            for name, path in self._template_paths().items()
        }
        return {"args": self.args, "templates": templates, "output": self.output}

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
        return self.bound(list(values))(list(map(str, values.values())))


def _check_placeholders(text: str, names: Sequence[str], optional: Sequence[str]) -> None:
    """An input that never reaches the program would score 0."""
    used = set(placeholders(names).findall(text)) if names else set()
    strangers = set(re.findall(r"(?<!\$)\{([^{}\n]{1,80})\}", text)) - set(names)
    spellings = {re.split("[:!]", word)[0].strip().lower(): word for word in sorted(strangers)}
    names = [name for name in names if name not in optional]
    for name in names:
        if name not in used and (close := get_close_matches(name.lower(), spellings, 1, 0.75)):
            raise ValueError(
                f"The command has {{{spellings[close[0]]}}}, and the input {name!r} never reaches "
                f"it. Write exactly {{{name}}}."
            )
    if not used:
        raise ValueError(
            f"No argument or template of the command holds any of the inputs {first_few(names)}. "
            "Write an input's name in braces where its value belongs."
        )
