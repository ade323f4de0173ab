"""The measures that compare y between the bins of an input."""

from ._base import PartitionMeasure
from ._bins import cut_into_bins, usual_bins
from ._cdf_distances import KolmogorovSmirnov, Kuiper
from ._delta import Delta
from ._kullback_leibler import KullbackLeibler
from ._quantile import QuantileSensitivity
from ._separation import Separation
from ._value_of_information import ValueOfInformation
from ._variance_shares import CorrelationRatio, CramerVonMises
from ._wasserstein import Wasserstein
