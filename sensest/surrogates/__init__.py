"""Regressors that stand in for a model."""

from ._polynomials import missed_share, orthonormal_values
from ._training import is_clusterer, train, training_data
