"""The measures that need only a table of runs."""

from ._forward_selection import ForwardSelection
from .kernel import HSIC, DistanceCorrelation
from .partition import (
    CorrelationRatio,
    CramerVonMises,
    Delta,
    KolmogorovSmirnov,
    Kuiper,
    KullbackLeibler,
    PartitionMeasure,
    QuantileSensitivity,
    Separation,
    ValueOfInformation,
    Wasserstein,
    cut_into_bins,
    usual_bins,
)
from .regression import LinearSensitivity, PolynomialSobol
