"""How sure each number is: intervals, p-values and convergence, for any measure."""

from ._agreement import RankAgreement, rank_agreement
from ._bootstrap import Bootstrap
from ._convergence import ConvergenceCurve, convergence_curve, top_stability
from ._intervals import Interval
from ._permutation import PermutationTest, score_func

__all__ = [
    "Bootstrap",
    "ConvergenceCurve",
    "Interval",
    "PermutationTest",
    "RankAgreement",
    "convergence_curve",
    "rank_agreement",
    "score_func",
    "top_stability",
]
