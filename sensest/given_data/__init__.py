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
    cut_into_bins,
    usual_bins,
)
from .regression import LinearSensitivity, PolynomialSobol
from .selection import ForwardSelection
