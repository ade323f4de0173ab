"""Test problems with known answers."""

from ._classic import g_function, ishigami, wing_weight
from ._correlated import gaussian_linear, most_additive, most_ishigami, most_nonlinear
from ._distributional import bivariate_normal, cauchy, lognormal_product, wide_lognormal_product
from ._letter import letter_b
from ._problem import Problem
from ._separable import derivative_counterexample, linear_product, power_product

__all__ = [
    "Problem",
    "bivariate_normal",
    "cauchy",
    "derivative_counterexample",
    "g_function",
    "gaussian_linear",
    "ishigami",
    "letter_b",
    "linear_product",
    "lognormal_product",
    "most_additive",
    "most_ishigami",
    "most_nonlinear",
    "power_product",
    "wide_lognormal_product",
    "wing_weight",
]
