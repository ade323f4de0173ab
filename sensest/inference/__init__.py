"""How sure each number is: intervals, p-values and convergence, for any measure."""

from ._agreement import RankAgreement, rank_agreement
from ._bootstrap import Bootstrap, IntervalsByAttribute
from ._convergence import ConvergenceCurve, convergence_curve, growing_samples
from ._fitted import FittedMeasure
from ._fitting import FitArguments
from ._intervals import Interval
from ._permutation import (
    PermutationTest,
    ScoreFunction,
    adjust_pvalues,
    combine_pvalues,
    score_func,
)
from ._probability import event_probability
from ._sequential import SequentialResult, run_until_converged
