"""How sure each number is: intervals, p-values and convergence, for any measure."""

from ._assisted import SurrogateAssisted, emulator_for
from ._bootstrap import Bootstrap
from ._convergence import (
    ConvergenceCurve,
    RankAgreement,
    convergence_curve,
    growing_samples,
    rank_agreement,
)
from ._fitted import FitArguments, FittedMeasure
from ._pairs import closest_partners, dependent_pairs, determines, share_within_groups
from ._permutation import (
    PermutationTest,
    adjust_pvalues,
    combine_pvalues,
    score_func,
)
from ._sequential import SequentialResult, run_until_converged
from ._suggesting import suggest_runs
