"""External programs as models."""

from ._command import Command
from ._printed import Unnamed
from ._program import Program, ProgramFailed
