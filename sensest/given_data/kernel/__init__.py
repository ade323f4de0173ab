"""The measures that compare kernel matrices."""

from ._distance_correlation import DistanceCorrelation
from ._hsic import HSIC
