"""What a run starts with: its arguments, its filled templates and its own copies of files."""

import hashlib
import os
import re
import shlex
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from difflib import get_close_matches
from itertools import chain, pairwise
from pathlib import Path
from typing import Any, NamedTuple

from ..core import first_few

# Only a format that ends in a type or has an alignment, so that a mapping such as {a: 1} stays.
_FORMAT = r"(?:[^{}]?[<>^=])?[-+ ]?#?\d*[,_]?(?:\.\d+)?[deEfFgGs]|[^{}]?[<>^]\d+"
_FLAG = re.compile(r"(--?[\w-]+=|)(.*)", re.DOTALL)
# A script is run where it lies, since it may look for other files beside itself.
_SCRIPTS = ".awk .bash .bat .jar .jl .js .lua .m .php .pl .ps1 .py .pyz .r .rb .sh .tcl .ts .wls"
# How much of a file's start shows whether it is text, and whether it was written anew.
_HEAD = 2**13


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD)


def _is_code(path: Path) -> bool:
    if path.suffix.lower() in _SCRIPTS.split() or _head(path).startswith(b"#!"):
        return True
    return bool(path.stat().st_mode & 0o100)


def file_state(path: Path) -> tuple[int, int, int] | None:
    """This changes when the file is written or replaced."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _split_flag(argument: str) -> tuple[str, str]:
    """`--deck=in.txt` as `--deck=` and `in.txt`."""
    flag, text = _FLAG.findall(argument)[0]
    return flag, text


def _words(argument: str) -> Iterator[str]:
    """Those of a line for a shell, less the files that it writes to."""
    words = shlex.shlex(argument, posix=True, punctuation_chars=True)
    words.whitespace_split = True
    with suppress(ValueError):  # It is no such line, and has a stray quote.
        for before, word in pairwise(chain([""], words)):
            if not before.endswith(">"):
                yield word


def _formatted(text: str, spec: str | None) -> str:
    if not spec or spec[-1] not in "deEfFgG":
        return format(text, spec or "")
    with suppress(ValueError):
        if spec[-1] != "d":
            return format(float(text), spec)
        if float(text).is_integer():
            return format(int(float(text)), spec)
    raise ValueError(f"the value {text!r} does not suit the format {spec!r}")


class _Template(NamedTuple):
    path: Path
    #: None for a binary file, which is copied as it is.
    text: str | None
    is_executable: bool

    @classmethod
    def read(cls, path: Path) -> "_Template":
        head = _head(path)
        text = None if b"\0" in head else path.read_bytes().decode(errors="surrogateescape")
        return cls(path, text, head.startswith(b"#!") or bool(path.stat().st_mode & 0o100))


def _tree(name: str, root: Path) -> Iterator[tuple[str, Path]]:
    """A template, and all that is in it, by their names in the run's folder."""
    yield name, root
    for parent, folders, files in os.walk(root, followlinks=True):
        for path in (Path(parent, entry) for entry in sorted(folders + files)):
            yield (name / path.relative_to(root)).as_posix(), path


class RunFolder:
    """Sets up each run of a command, for inputs of these `names`.

    `home` is the caller's folder, and `parent` the one in which the runs' folders are made.
    """

    def __init__(
        self,
        args: Sequence[str],
        templates: Sequence[tuple[str, Path]],
        output: str | None,
        home: Path,
        parent: Path | None,
        names: Sequence[str],
    ) -> None:
        self._home, self._names = home, list(names)
        self._study = [path.resolve() for path in (home, parent) if path is not None]
        self._fields = re.compile(rf"\{{({'|'.join(map(re.escape, names))})(?::({_FORMAT}))?\}}")
        self._templates: dict[str, _Template] = {}
        self._folders = {Path(output or ".").parent}
        copies = self._read_templates(templates, output)
        # A folder's files lie in the run's own, and are found under the folder's name too.
        self._aliases = {path.name for name, path in templates if name == "."} - {*copies.values()}
        self._own = [Path(name).parts for name in [*self._templates, output or "."]]
        self._arguments = []
        for flag, text in map(_split_flag, args):
            copy = copies.get(os.path.normpath(home / text))
            self._arguments.append((flag, copy or text))
        #: The files that are part of the model, by the names that the command gives them.
        self._parts: dict[str, Path] = {}
        #: The state and the start of each file that all runs share.
        self._shared: dict[Path, tuple[Any, bytes]] = {}
        self.program = self._find_program("".join(self._arguments.pop(0)))
        self._find_files()
        binaries = [template.path for template in self._templates.values() if template.text is None]
        self._states = {path: file_state(path) for path in [*self._parts.values(), *binaries]}

    def _holds_the_study(self, folder: Path) -> bool:
        return any(path.is_relative_to(folder.resolve()) for path in self._study)

    def _read_templates(
        self, templates: Sequence[tuple[str, Path]], output: str | None
    ) -> dict[str, str]:
        """Return the name of each one's copy, by its own path."""
        copies = {}
        for top, root in templates:
            if self._holds_the_study(root):
                raise ValueError(
                    f"The template {root} holds the study itself, which every run would copy. Put "
                    "the program's files in a folder of their own."
                )
            for name, path in _tree(top, root):
                copies[os.path.normpath(path)] = name
                if path.is_dir():
                    self._folders.add(Path(name))
                elif name in self._templates:
                    raise ValueError(f"Two templates are named {name}. Rename one of them.")
                elif path == root or output not in (name, f"{root.name}/{name}"):
                    # A result that a trial run left in a folder must not pass for this run's.
                    try:
                        self._templates[name] = _Template.read(path)
                    except OSError as error:
                        raise ValueError(
                            f"The template {path} cannot be read: {error.strerror}. Check its path."
                        ) from None
                    self._folders.add(Path(name).parent)
        self._folders.discard(Path())
        return copies

    def _find_program(self, program: str) -> str:
        if os.path.normpath(program) in self._templates:
            return os.path.join(".", program)
        local = str(self._home / program)
        found = (None if os.path.dirname(program) else shutil.which(program)) or shutil.which(local)
        if found is None:
            problem = "Check its path."
            if os.path.isfile(local):
                problem = "Make it executable, or put its interpreter before it."
            raise ValueError(f"The program {program!r} cannot be run from {self._home}. {problem}")
        if os.access(found, os.R_OK):
            self._parts[program] = Path(found).absolute()
        return os.path.abspath(found)

    def _is_own(self, text: str) -> bool:
        """Whether a path leads to a template's copy or to the output file."""
        parts = Path(text).parts
        return any(own[: len(parts)] == parts for own in self._own)

    def _find_files(self) -> None:
        for _, text in self._arguments:
            for word in _words(text):  # As in `sh -c`, an argument may start scripts.
                path = self._home / word
                is_there = os.access(path, os.R_OK) and path.is_file()
                if is_there and not self._is_own(word) and _is_code(path):
                    self._parts[word] = path
            path = self._home / text
            if self._is_own(text) or not os.access(path, os.R_OK):
                continue
            if path.is_file() and (_is_code(path) or not os.path.isabs(text)):
                self._parts[text] = path
            elif path.is_file():
                self._share(path)
            elif path.is_dir() and not self._holds_the_study(path):
                for file in path.iterdir():
                    # A file that is named after its run has digits in its name.
                    if not re.search(r"\d", file.name) and file.is_file():
                        self._share(file)

    def _share(self, path: Path) -> None:
        with suppress(OSError):
            self._shared[path] = file_state(path), _head(path)

    def check_fields(self, optional: Sequence[str]) -> None:
        """An input that never reaches the program would score 0."""
        texts = [template.text or "" for template in self._templates.values()]
        text = "\n".join([self.program, *(text for _, text in self._arguments), *texts])
        used = {name for name, _ in self._fields.findall(text)} & set(self._names)
        unknown_fields = set(re.findall(r"(?<!\$)\{([^{}\n]{1,80})\}", self._fields.sub("", text)))
        spellings = {
            re.split("[:!]", word)[0].strip().lower(): word for word in sorted(unknown_fields)
        }
        names = [name for name in self._names if name not in optional]
        for name in names:
            close = [] if name in used else get_close_matches(name.lower(), spellings, 1, 0.75)
            if close:
                raise ValueError(
                    f"The command has {{{spellings[close[0]]}}}, and the input {name!r} never "
                    f"reaches it. Write exactly {{{name}}}, or add a format as in {{{name}:10.4f}}."
                )
        if not used:
            raise ValueError(
                f"No argument or template of the command holds any of the inputs {first_few(names)}"
                ". Write an input's name in braces where its value belongs."
            )

    def digests(self) -> tuple[dict[str, str], dict[str, str]]:
        """Those of the templates, and those of the program and of the files that it is given."""
        templates = {name: _digest(template.path) for name, template in self._templates.items()}
        return templates, {name: _digest(path) for name, path in self._parts.items()}

    def outside_change(self, *, in_parallel: bool) -> str | None:
        """What has happened to the files since the study began, if that spoils its runs."""
        for path, state in self._states.items():
            if file_state(path) != state:
                return f"{path} changed during the study. Give the same command again"
        if not in_parallel:
            return None
        for path, (state, head) in self._shared.items():
            with suppress(OSError):
                # A log only grows, and so keeps its start.
                if file_state(path) != state and not _head(path).startswith(head):
                    return (
                        f"{path} was overwritten, and runs that are made at the same time share "
                        "it. Let each run have its own, by a relative path to the file or by its "
                        "folder as a template, or make one run at a time"
                    )
        return None

    def _path_in_run(self, text: str, is_literal: bool, folder: Path) -> str:
        """Let a relative path mean in the run's folder what it does in the caller's."""
        found = os.path.join(self._home, text)
        if os.path.isabs(text) or not os.path.exists(found) or self._is_own(text):
            return text
        parts = Path(text).parts
        if os.path.isfile(found):
            # A bare value may be a word that only happens to name a file, so its text stays.
            if _is_code(Path(found)) and (is_literal or len(parts) > 1):
                return found
            if ".." in parts:
                text = os.path.join(*("sensest-up" if part == ".." else part for part in parts))
            if not os.path.lexists(folder / text):  # The program may write to it.
                (folder / text).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(found, folder / text)
            return text
        if set(parts) == {".."} and not is_literal:
            return text
        if text == parts[0] != "..":  # It may be a subcommand or a value, so its text stays too.
            with suppress(OSError):
                (folder / text).symlink_to(found, target_is_directory=True)
                return text
        return found

    def set_up(self, folder: Path, values: Mapping[str, str]) -> list[str]:
        """Fill an empty folder, and return the program with its arguments."""

        def filled(text: str) -> str:
            return self._fields.sub(lambda found: _formatted(values[found[1]], found[2]), text)

        for alias in self._aliases:
            with suppress(OSError):
                (folder / alias).symlink_to(".", target_is_directory=True)
        for name in self._folders:
            (folder / name).mkdir(parents=True, exist_ok=True)
        for file, template in self._templates.items():
            if template.text is None:
                shutil.copyfile(template.path, folder / file)
            else:
                (folder / file).write_bytes(filled(template.text).encode(errors="surrogateescape"))
            if template.is_executable:
                (folder / file).chmod(0o755)
        arguments = [filled(self.program)]
        for flag, text in self._arguments:
            value = filled(text)
            arguments.append(flag + self._path_in_run(value, value == text, folder))
        return arguments
