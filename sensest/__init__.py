"""Global sensitivity analysis with scikit-learn's interface."""

from . import datasets  # noqa: F401
from .core import SensitivityWarning, Summary  # noqa: F401
from .distributions import *  # noqa: F403
from .given_data import *  # noqa: F403
from .inference import *  # noqa: F403
from .model_based import *  # noqa: F403

__version__ = "0.1.0"
