"""External programs as models."""

from ._command import Command
from ._outputs import Printed, quoted
from ._processes import NotStarted
from ._program import Program, ProgramFailed
