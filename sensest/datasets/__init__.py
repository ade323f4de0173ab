"""Test problems with known answers."""

from ._classic import (
    counterexample_model,
    derivative_counterexample,
    g_function,
    g_model,
    ishigami,
    ishigami_model,
    linear_product,
    linear_product_model,
    power_product,
    power_product_model,
    wing_weight,
    wing_weight_model,
)
from ._correlated import (
    coupled_model,
    gaussian_linear,
    linear_model,
    most_additive,
    most_ishigami,
    most_nonlinear,
)
from ._distributional import (
    bivariate_normal,
    cauchy,
    cauchy_model,
    letter_b,
    letter_model,
    lognormal_product,
    lognormal_product_model,
    mixture_model,
    wide_lognormal_product,
)
from ._problem import Problem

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

# A pickle names a function by its module, and this one will outlast the files.
for _name, _function in list(globals().items()):
    if _name.endswith("_model"):
        _function.__module__ = __name__
