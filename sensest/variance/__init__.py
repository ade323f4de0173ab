"""How much of an output's variance a set of inputs explains, from the real rows alone."""

from ._dependence import clusters, rows_to_check, shared_variances, undescribed_columns
from ._regressions import SubsetRegressions
from ._share import Share, fold_numbers
