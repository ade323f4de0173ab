"""The measures that need only a table of runs."""

from .kernel import HSIC, DistanceCorrelation
from .partition import (
    CorrelationRatio,
    CramerVonMises,
    Delta,
    KolmogorovSmirnov,
    Kuiper,
    KullbackLeibler,
    PartitionMeasure,
    Separation,
    ValueOfInformation,
    Wasserstein,
)
from .partition.bins import partition as cut_into_bins
from .partition.bins import usual_bins
from .regression import LinearSensitivity, PolynomialSobol
from .selection import ForwardSelection
