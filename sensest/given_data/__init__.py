"""The measures that need only a table of runs."""

from ._cdf_distances import CramerVonMises, KolmogorovSmirnov, Kuiper
from ._correlation_ratio import CorrelationRatio
from ._delta import Delta
from ._distance_correlation import DistanceCorrelation
from ._hsic import HSIC
from ._kullback_leibler import KullbackLeibler
from ._linear import LinearSensitivity
from ._polynomial import PolynomialSobol
from ._value_of_information import ValueOfInformation
from ._wasserstein import Wasserstein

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
    "PolynomialSobol",
    "ValueOfInformation",
    "Wasserstein",
]
