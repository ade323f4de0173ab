"""The `sensest` command: files and flags in, a report out."""

from ._main import main

__all__ = ["main"]
