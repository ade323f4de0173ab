"""External programs as models."""

from ._command import Command
from ._program import Program, ProgramFailed
