"""Regressors that stand in for a model, and the polynomials and least squares behind them.

`Surrogate` is the interface. To see how it is fitted, read `_choice.py`, `_chaos.py` and
`_bayesian.py` in turn.

Any other folder that needs a polynomial takes it from here: `Basis` and `products` for the terms,
`score_test` to choose among them, and `fit_least_squares`, `solve_ridge` or `LeastSquares` to fit.
"""

from ._anova import Variances
from ._chaos import Chaos
from ._choice import Fitted, processes_of
from ._choosing import CANDIDATES, Doubt, best_points, marked, next_runs
from ._coverage import is_extrapolated, refuse_design
from ._error import N_DRAWS, TrainingError, with_refits, without_each_fifth
from ._given_law import follows_law, under_the_law
from ._least_squares import (
    LeastSquares,
    Projection,
    fit_least_squares,
    group_sums,
    solve_ridge,
    weighted_rows,
)
from ._noise import OutputNoise, noise_of_outputs
from ._polynomials import Basis, InputBasis, Term, products, score_test, significant_terms
from ._process import MOST_RUNS, Bounds, Covariance, LatentFunction, Process
from ._regressors import GaussianProcess, GradientBoosting, PolynomialChaos, SeparateSurrogates
from ._residuals import (
    CLOSE_FIT,
    MUCH_MISSED,
    independent_rows,
    most_unexplained,
    report_missed,
    residual_effects,
    with_missed,
)
from ._runs import (
    MANY_DROPPED,
    Scale,
    TrainingRuns,
    explained_shares,
    folds,
    inputs_that_differ,
    others,
    outputs_by_pattern,
    sets_sharing_rows,
)
from ._surrogate import RunTable, Surrogate
from ._training import (
    OWN_MODEL_NOTE,
    Training,
    as_grouped_by_user,
    assess,
    classes_of,
    expectations,
    is_clusterer,
    train,
)
