"""Names outlive the files that hold them, in programs and in pickles."""

import sys
from collections.abc import Mapping
from functools import partial, reduce
from inspect import isclass, ismodule
from types import ModuleType
from typing import Any

# Each line is a module of an earlier release, the package that has its names now, and those names.
# A name that has changed is written old=new.
_MOVED = """
core                               core  Group=FeatureGroup NullJudge=MonteCarloTest
core                               core  group_numbers=factor_numbers muted=collect_warnings
core                               core  items_per_block=items_per_chunk
core                               core  read_groups=read_feature_groups
model_based                        .  FailedRunsError RunsInterrupted
model_based                        .  blocks_lower_bound covering_blocks greedy_blocks
report                             files  FORMULA_STARTS atomic_writer inert
report                             .  RealRowTotals=PermutationSobol SurrogateTotals=Sobol
core._interface                    core  Estimates Resamples ResamplingPlan
core._messages                     .  SensitivityWarning
core._summary                      .  Summary
given_data._cdf_distances          .  CramerVonMises KolmogorovSmirnov Kuiper
given_data._correlation_ratio      .  CorrelationRatio
given_data._delta                  .  Delta
given_data._distance_correlation   .  DistanceCorrelation
given_data._hsic                   .  HSIC
given_data._kullback_leibler       .  KullbackLeibler
given_data._linear                 .  LinearSensitivity
given_data._polynomial             .  PolynomialSobol
given_data._value_of_information   .  ValueOfInformation
given_data._wasserstein            .  Wasserstein
inference._bootstrap               inference  _ByAttribute=IntervalsByAttribute
inference._permutation             inference  _ScoreFunction=ScoreFunction
model_based._conditional           designs  ConditionalChains Move MoveDesign StoredChains
model_based._designs               designs  ChainDesign DesignSize MaskDesign StoredDesign
model_based._inputs                designs  FrameLayout Inputs
model_based._runs                  execution  FailedRunsError Runs RunsInterrupted
model_based._analysis              _compatibility  Standardised=Retired
model_based._control               _compatibility  Control=Retired
model_based._decomposition         _compatibility  _DecompositionAnalysis=Retired
model_based._dgsm                  _compatibility  _DerivativeAnalysis=Retired
model_based._morris                _compatibility  _MorrisAnalysis=Retired
model_based._shapley               _compatibility  _ShapleyAnalysis=Retired
model_based._sobol                 _compatibility  _SobolAnalysis=Retired
datasets._classic                  datasets  _g_function=g_model _ishigami=ishigami_model
datasets._classic                  datasets  _wing_weight=wing_weight_model
datasets._correlated               datasets  _coupled=coupled_model _linear=linear_model
datasets._distributional           datasets  _cauchy=cauchy_model _mixture=mixture_model
datasets._distributional           datasets  _power_product=lognormal_product_model
datasets._letter                   datasets  _height=letter_model
datasets._separable                datasets  _counterexample=counterexample_model
datasets._separable                datasets  _linear_product=linear_product_model
datasets._separable                datasets  _powers=power_product_model
"""


class Retired:
    """Takes the place of working state in an old pickle, which its owner then drops."""


def _resolve(module: str, places: Mapping[str, list[str]], name: str) -> Any:
    if name not in places:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return reduce(getattr, places[name], sys.modules[__package__])


def restore_moved_names() -> None:
    """Let each old module find its names, making an empty one where the file has gone."""
    moved: dict[str, dict[str, list[str]]] = {}
    for module, home, *names in map(str.split, _MOVED.strip().splitlines()):
        for name in names:
            old, _, new = name.partition("=")
            place = [new or old] if home == "." else [home, new or old]
            moved.setdefault(f"{__package__}.{module}", {})[old] = place
    for path, places in moved.items():
        namespace = vars(sys.modules.setdefault(path, ModuleType(path)))
        namespace["__getattr__"] = partial(_resolve, path, places)
        namespace.get("__all__", []).extend(places)


def publish_names() -> None:
    """Make pickles name each class, and each test problem's function, by its shortest import."""
    root = sys.modules[__package__]
    packages = [m for name, m in vars(root).items() if ismodule(m) and not name.startswith("_")]
    for package in (root, *packages):
        for name, item in vars(package).items():
            is_stored = isclass(item) or (package is root.datasets and name.endswith("_model"))
            if (
                is_stored
                and item.__module__.startswith(f"{__package__}.")
                and "._" in item.__module__
            ):
                item.__module__ = package.__name__
