"""Regressors that stand in for a model."""

from ._choice import fit_chaos, fit_like
from ._errors import HALVES, N_DRAWS, OWN_MODEL_NOTE, TrainingError, with_refits, without_each_fifth
from ._regressors import GradientBoosting, PolynomialChaos, SeparateSurrogates
from ._runs import TrainingRuns, explained_shares, folds, others
from ._separate import MANY_DROPPED, Fitted, sets_sharing_rows
from ._table import RunTable, Surrogate
from ._training import Training, is_clusterer, train, training_data
from .chaos import (
    Basis,
    Chaos,
    Scale,
    Term,
    Variances,
    evidence_for,
    missed_share,
    products,
    strongest,
)

# The names for users. The others serve the package's upper floors.
__all__ = ["GradientBoosting", "PolynomialChaos", "SeparateSurrogates"]
