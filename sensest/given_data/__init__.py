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

__all__ = [
    "HSIC",
    "CorrelationRatio",
    "CramerVonMises",
    "Delta",
    "DistanceCorrelation",
    "KolmogorovSmirnov",
    "Kuiper",
    "KullbackLeibler",
    "LinearSensitivity",
    "PartitionMeasure",
    "PolynomialSobol",
    "Separation",
    "ValueOfInformation",
    "Wasserstein",
]
