"""The measures that compare y between the bins of an input."""

from ._base import PartitionMeasure
from ._cdf_distances import CramerVonMises, KolmogorovSmirnov, Kuiper
from ._correlation_ratio import CorrelationRatio
from ._delta import Delta
from ._kullback_leibler import KullbackLeibler
from ._value_of_information import ValueOfInformation
from ._wasserstein import Wasserstein
from .bins import Separation
