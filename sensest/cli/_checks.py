"""Refuse flags that do not go together, and files that must not be written."""

import os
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


def refuse(args: Namespace, names: Iterable[str], reason: str) -> None:
    for name in names:
        value = getattr(args, name)
        if value or isinstance(value, float):  # A limit may be 0.
            raise ValueError(f"--{name.replace('_', '-')} {reason}.")
