"""The sentences and pictures that reports are made of."""

from ._canvas import as_html
from ._definitions import definition
from ._directions import direction, is_flat, mean_direction
from ._outputs import OutputFacts, describe_output
from ._pictures import (
    convergence_picture,
    distribution_picture,
    effect_pictures,
    fixing_picture,
    outputs_picture,
    shapley_picture,
    shares_picture,
)
from ._words import number, percent
