"""Test problems with known answers."""

from ._classic import g_function, ishigami, wing_weight
from ._distributional import bivariate_normal, cauchy, lognormal_product, wide_lognormal_product
from ._letter import letter_b
from ._problem import Problem

__all__ = [
    "Problem",
    "bivariate_normal",
    "cauchy",
    "g_function",
    "ishigami",
    "letter_b",
    "lognormal_product",
    "wide_lognormal_product",
    "wing_weight",
]
