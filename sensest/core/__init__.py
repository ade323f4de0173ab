"""What every measure stands on. Each subfolder's `__init__` lists the names that it hands out."""

from .data import *  # noqa: F403
from .diagnostics import *  # noqa: F403
from .estimator import *  # noqa: F403
from .storage import *  # noqa: F403
from .utils import *  # noqa: F403
