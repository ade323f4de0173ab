"""Write files so that a failure loses nothing."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import TextIO

FilePath = str | os.PathLike[str]


def unused_name(path: Path, *other_suffixes: str) -> Path:
    """runs.old.db for runs.db, or runs.old2.db if that is taken."""
    names = (path.with_stem(f"{path.stem}.old{n if n > 1 else ''}") for n in count(1))
    suffixes = path.suffix, *other_suffixes
    return next(n for n in names if not any(n.with_suffix(s).exists() for s in suffixes))


@contextmanager
def atomic_writer(path: FilePath) -> Iterator[TextIO]:
    """A text file that takes the place of `path` only once it is complete."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    if target.exists() and not target.is_file():
        raise OSError(f"{path} is not a regular file. Give the name of a file to write.")
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("x", encoding="utf-8", newline="") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        if str(draft) != str(error.filename):
            raise
        raise OSError(
            f"{path} cannot be written: {error.strerror}. Close it in any program that has it "
            "open, or choose another name."
        ) from None
    finally:
        draft.unlink(missing_ok=True)
