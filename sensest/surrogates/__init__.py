"""Regressors that stand in for a model."""

from ._choice import fit_chaos, fit_like
from ._coverage import is_extrapolated
from ._errors import HALVES, N_DRAWS, OWN_MODEL_NOTE, TrainingError, with_refits, without_each_fifth
from ._regressors import GradientBoosting, PolynomialChaos, SeparateSurrogates
from ._residuals import (
    CLOSE_FIT,
    MUCH_MISSED,
    independent_rows,
    most_unexplained,
    report_missed,
    residual_effects,
    with_missed,
)
from ._runs import TrainingRuns, explained_shares, folds, others
from ._separate import MANY_DROPPED, Fitted, sets_sharing_rows
from ._table import RunTable, Surrogate
from ._training import Training, as_grouped_by_user, is_clusterer, train, training_data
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
