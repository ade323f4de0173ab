"""The user's description of an external program."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ...core import Stored, bad_option, check_between, check_integer, is_number
from ._folder import RunFolder
from ._program import Program

FilePath = str | os.PathLike[str]


def _inside(name: FilePath, option: str) -> str:
    if (path := Path(name)).is_absolute() or ".." in path.parts or not path.parts:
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

    outputs: list[str] | None = None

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
        if outputs is not None:
            self.outputs = _output_names(outputs)
        self.args = [str(a) if is_number(a) else os.fspath(a) for a in args]
        self.templates = [templates] if isinstance(templates, str | os.PathLike) else templates
        self.output = None if output is None else _inside(output, "output")
        self.timeout, self.retries, self.folder = timeout, retries, folder
        self._home = Path.cwd()

    def __repr__(self) -> str:
        names = ("templates", "output", "outputs", "timeout", "retries", "folder")
        options = "".join(f", {n}={getattr(self, n)!r}" for n in names if getattr(self, n))
        return f"Command({self.args!r}{options})"

    def _template_paths(self) -> list[tuple[str, Path]]:
        """Each one with its name in the run's folder."""
        given = self.templates or {}
        if isinstance(given, Mapping):
            return [(_inside(name, "templates"), self._home / path) for name, path in given.items()]
        paths = [self._home / path for path in given]
        return [("." if path.is_dir() else path.name, path) for path in paths]

    def bound(self, names: Sequence[str], optional: Sequence[str] = ()) -> Program:
        """The program for rows of these inputs, or an error if no run could work.

        :meta private:
        """
        parent = None if self.folder is None else self._home / self.folder
        start = RunFolder(self.args, self._template_paths(), self.output, self._home, parent, names)
        start.check_fields(optional)
        if parent is not None:
            parent.mkdir(parents=True, exist_ok=True)
        options = self.output, self.outputs, self.timeout, int(self.retries), parent
        return Program(self.args, list(names), start, *options)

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
        printed = self.bound(list(values))(list(map(str, values.values())))
        if printed.names is None:
            return printed.values
        return dict(zip(printed.names, printed.values, strict=True))
