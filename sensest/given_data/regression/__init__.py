"""The measures that fit all inputs at once."""

from ._linear import LinearSensitivity
from ._polynomial import PolynomialSobol
