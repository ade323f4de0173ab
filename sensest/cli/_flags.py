"""What the commands share: checks of their flags, and remedies that are worded as flags."""

import os
import re
import sys
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path


def check_destinations(written: Iterable[Path | None], read: Iterable[Path | None]) -> None:
    """Refuse, before any work, a file that cannot be written or that must not be."""
    taken = [path for path in read if path is not None]
    for path in filter(None, written):
        for other in taken:
            if path.resolve() == other.resolve() or (
                path.exists() and other.exists() and path.samefile(other)
            ):
                raise ValueError(
                    f"Writing {path} would overwrite {other}, which this command also uses. "
                    "Choose another name."
                )
        if path.is_dir() or not os.access(path.resolve().parent, os.W_OK):
            raise ValueError(
                f"{path} cannot be written. Name a file in a folder that exists and is writable."
            )
        taken.append(path)


def check_suffix(path: Path | None, flag: str, *suffixes: str) -> None:
    if path is not None and path.suffix.lower() not in suffixes:
        raise ValueError(f"{flag} must end in {' or '.join(suffixes)}; got {path.name!r}.")


def shows_bar(args: Namespace) -> bool:
    """A log or a pipe would keep every frame of a progress bar."""
    return not args.quiet and sys.stderr.isatty()


def refuse_flags(args: Namespace, names: Iterable[str], reason: str) -> None:
    for name in names:
        value = getattr(args, name)
        if value or isinstance(value, float):  # A limit may be 0.
            raise ValueError(f"--{name.replace('_', '-')} {reason}.")


# The library words a remedy in Python's arguments.
_FLAGS = {
    r'config_context\(ignore=\["(\w+)"\]\)': r"--ignore \1",
    r'nan_policy="keep"': "--keep-gaps",
    r"suggest_runs chooses": "sensest suggest chooses",
    r"Only a surrogate that explains .+? and model": "Add --inputs and --method sample",
    r"name no measure and no model": "name no measure",
    r"noisy=True": "--noisy",
    r"groups= with": "--group and a column with",
    r"\bn_base\b(?!=)": "--n-base",
    r"pass step=(\S+?)\.$": r"make the design with --step \1.",
    r"Sobol\(\)\.fit\(X, y\) gives it from these runs": "leave out --measure to get it",
    r'model="auto" \(--method sample\)': "--method sample",
    r"outputs=\[\.\.\.\]": "--name",
    r"make_design\(\)": "the design",
    r" The runs are in this error's \.design and \.outputs\.": "",
}
# The reader of tables also offers flags that only `analyze` has.
_IN_RUN = {
    r"Pass --exclude .+?, or pass --categorical .+?['\"]\.": "Correct it.",
    r" If the values are labels, pass --categorical .+?['\"]\.": "",
    r",? or (pass )?--categorical .+?['\"]\.": ".",
    r"Correct it, pass --na": "Correct it, or pass --na",
}


def in_flags(message: str, *, is_run: bool = False) -> str:
    for python, flag in (_FLAGS | _IN_RUN if is_run else _FLAGS).items():
        message = re.sub(python, flag, message)
    return message
