"""Global sensitivity analysis with scikit-learn's interface."""

from . import core, datasets, plotting
from .core import Finding, Interval, SensitivityWarning, Summary, config_context, new_instance
from .designs import blocks_lower_bound, covering_blocks, greedy_blocks
from .distributions import Categorical, Nataf
from .execution import Command, FailedRunsError, Journal, RunsInterrupted
from .files import from_salib
from .given_data import (
    HSIC,
    CorrelationRatio,
    CramerVonMises,
    Delta,
    DistanceCorrelation,
    ForwardSelection,
    KolmogorovSmirnov,
    Kuiper,
    KullbackLeibler,
    LinearSensitivity,
    PolynomialSobol,
    QuantileSensitivity,
    ValueOfInformation,
    Wasserstein,
)
from .inference import (
    Bootstrap,
    ConvergenceCurve,
    PermutationTest,
    RankAgreement,
    SequentialResult,
    SurrogateAssisted,
    convergence_curve,
    rank_agreement,
    run_until_converged,
    score_func,
    suggest_runs,
)
from .inspection import (
    EffectCurve,
    EffectSurface,
    FixingCurve,
    PermutationSobol,
    accumulated_effects,
    fixing_curve,
    main_effects,
)
from .model_based import DGSM, Morris, ShapleyEffects, Sobol, SobolDecomposition
from .reliability import ReliabilitySensitivity
from .report import Report, analyze, analyze_design, inspect_model
from .surrogates import PolynomialChaos

__version__ = "0.2.0"

__all__ = [
    "DGSM",
    "HSIC",
    "Bootstrap",
    "Categorical",
    "Command",
    "ConvergenceCurve",
    "CorrelationRatio",
    "CramerVonMises",
    "Delta",
    "DistanceCorrelation",
    "EffectCurve",
    "EffectSurface",
    "FailedRunsError",
    "Finding",
    "FixingCurve",
    "ForwardSelection",
    "Interval",
    "Journal",
    "KolmogorovSmirnov",
    "Kuiper",
    "KullbackLeibler",
    "LinearSensitivity",
    "Morris",
    "Nataf",
    "PermutationSobol",
    "PermutationTest",
    "PolynomialChaos",
    "PolynomialSobol",
    "QuantileSensitivity",
    "RankAgreement",
    "ReliabilitySensitivity",
    "Report",
    "RunsInterrupted",
    "SensitivityWarning",
    "SequentialResult",
    "ShapleyEffects",
    "Sobol",
    "SobolDecomposition",
    "Summary",
    "SurrogateAssisted",
    "ValueOfInformation",
    "Wasserstein",
    "accumulated_effects",
    "analyze",
    "analyze_design",
    "blocks_lower_bound",
    "config_context",
    "convergence_curve",
    "covering_blocks",
    "datasets",
    "fixing_curve",
    "from_salib",
    "greedy_blocks",
    "inspect_model",
    "main_effects",
    "new_instance",
    "plotting",
    "rank_agreement",
    "run_until_converged",
    "score_func",
    "suggest_runs",
]

core.register_old_names()
