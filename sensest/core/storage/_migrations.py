"""Open the pickles of formats 1 and 2, which named private classes and had no number.

Their private objects become records, which the functions below bring up to date.
"""

import sys
from collections.abc import Callable, Mapping
from functools import cache, partial
from inspect import signature
from types import ModuleType
from typing import Any

import numpy as np

from ._records import KIND, PACKAGE, Record, find, to_records

# Each line is a module of an earlier release, and what pickles name in it. A class that has been
# renamed is written old=new.
_OLD_NAMES = """
core                              Estimates Outputs RowGroups Sampling Table Variable
core                              SparseVariable FeatureGroup
core._interface                   Estimates
core._messages                    SensitivityWarning
core._summary                     Summary
core.data._columns                Column Source
core.data._variable               _Shuffled _Subsample
datasets._classic                 _g_function=g_model _ishigami=ishigami_model
datasets._classic                 _wing_weight=wing_weight_model
datasets._correlated              _coupled=coupled_model _linear=linear_model
datasets._distributional          _cauchy=cauchy_model _mixture=mixture_model
datasets._distributional          _power_product=lognormal_product_model
datasets._letter                  _height=letter_model
datasets._problem                 Problem
datasets._separable               _counterexample=counterexample_model
datasets._separable               _linear_product=linear_product_model _powers=power_product_model
designs                           ChainDesign ConditionalChains FrameLayout Inputs MaskDesign
designs                           DesignSize Move MoveDesign StoredChains StoredDesign
distributions                     Interpolated Joint ScipyMarginal Steps WithGaps=WithMissing
distributions._joint              Joint
distributions._marginals          Categorical Interpolated ScipyMarginal Steps
distributions._nataf              Nataf
execution                         Response Runs
given_data._cdf_distances         CramerVonMises KolmogorovSmirnov Kuiper
given_data._correlation_ratio     CorrelationRatio
given_data._delta                 Delta
given_data._distance_correlation  DistanceCorrelation
given_data._hsic                  HSIC
given_data._kullback_leibler      KullbackLeibler
given_data._linear                LinearSensitivity
given_data._polynomial            PolynomialSobol
given_data._value_of_information  ValueOfInformation
given_data._wasserstein           Wasserstein
inference                         IntervalsByAttribute ScoreFunction
inference._agreement              RankAgreement
inference._bootstrap              Bootstrap _ByAttribute=IntervalsByAttribute
inference._convergence            ConvergenceCurve
inference._intervals              Interval
inference._permutation            PermutationTest _ScoreFunction=ScoreFunction
inference._sequential             SequentialResult
inspection                        Probe Swapper
inspection._swapping              Share
inspection._trainer               Trainer
model_based._analysis             Standardised
model_based._conditional          ConditionalChains Move MoveDesign StoredChains
model_based._control              Control
model_based._decomposition        SobolDecomposition _DecompositionAnalysis
model_based._designs              ChainDesign DesignSize MaskDesign StoredDesign
model_based._dgsm                 DGSM _DerivativeAnalysis
model_based._inputs               FrameLayout Inputs
model_based._morris               Morris _MorrisAnalysis
model_based._runs                 FailedRunsError Runs RunsInterrupted
model_based._shapley              ShapleyEffects _ShapleyAnalysis
model_based._sobol                Sobol _SobolAnalysis
report                            Section RealRowTotals=PermutationSobol SurrogateTotals=Sobol
report._report                    Report
report._sections                  Account Section
surrogates                        Basis Chaos Scale Surrogate Training Variances
surrogates._separate              Separate
surrogates._trees                 Trees
surrogates.chaos._fitting         Fit=ChaosFit
surrogates.chaos._polynomials     GappedPolynomials=MissingFirst Polynomials=_OldPolynomials
surrogates.chaos._polynomials     ValueFirst _logarithm=Logarithm _squeezed=Arcsinh
surrogates.chaos._posterior       Posterior Sums=NormalEquations
surrogates.chaos._prior           Prior
"""


class _Retired:
    """Holds the fields of an object whose class is gone, until its owner's migration reads them."""

    def __new__(cls, *items: Any) -> "_Retired":
        retired = super().__new__(cls)
        if items:  # It was a named tuple.
            vars(retired)["items"] = items
        return retired


@cache
def _class_or_retired(name: str) -> Any:
    return find(name) or type(name, (_Retired,), {"__module__": __name__})


def _resolve(module: str, new_names: Mapping[str, str], name: str) -> Any:
    if name not in new_names:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return _class_or_retired(new_names[name])


def register_old_names() -> None:
    """Let `pickle` find the old names, in an empty module where the file has gone."""
    modules: dict[str, dict[str, str]] = {}
    for module, *names in map(str.split, _OLD_NAMES.strip().splitlines()):
        for name in names:
            old, _, new = name.partition("=")
            modules.setdefault(f"{PACKAGE}.{module}", {})[old] = new or old
    for path, new_names in modules.items():
        namespace = vars(sys.modules.setdefault(path, ModuleType(path)))
        namespace["__getattr__"] = partial(_resolve, path, new_names)


_MIGRATIONS: dict[str, Callable[[Any, Record], None]] = {}


def _migrates(kind: str) -> Callable[[Callable[[Any, Record], None]], None]:
    """Register a function that edits the old fields of this class and its subclasses in place."""
    return partial(_MIGRATIONS.__setitem__, kind)


def _migrate(kind: Any, fields: Record) -> None:
    for base in reversed(kind.__mro__):
        if base.__name__ in _MIGRATIONS:
            _MIGRATIONS[base.__name__](kind, fields)


def _migrate_records(plain: Any, seen: set[int]) -> None:
    """From the inside out, so that an owner finds its parts up to date."""
    if type(plain) not in (list, tuple, dict) or id(plain) in seen:
        return
    seen.add(id(plain))
    for item in plain.values() if isinstance(plain, dict) else plain:
        _migrate_records(item, seen)
    if isinstance(plain, dict) and KIND in plain:
        _migrate(_class_or_retired(plain[KIND]), plain)


def upgrade(kind: type, state: Record) -> Record:
    """The state of a public object, as this version would have stored it."""
    _migrate_records(state, set())
    _migrate(kind, state)
    return state


@_migrates("BaseEstimator")
def _add_later_options(kind: Any, state: Record) -> None:
    for option in signature(kind.__init__).parameters.values():
        if option.default is not option.empty:
            state.setdefault(option.name, option.default)


@_migrates("ImportanceSelector")
def _add_findings(kind: Any, state: Record) -> None:
    if "importances_" in state:
        state.setdefault("findings_", [])
        state.setdefault("notes_", [])


@_migrates("Measure")
def _add_axes(kind: Any, state: Record) -> None:
    if "estimates_" in state:
        state["estimates_"]["axes"] = {name: index.axes for name, index in kind._results.items()}


@_migrates("Wrapper")
def _add_order(kind: Any, state: Record) -> None:
    if "importances_" in state:
        state.setdefault("_order", np.arange(len(state["importances_"])))
        for name in ("target_type_", "output_target_type_", "groups_"):
            state.setdefault(name, None)


@_migrates("Bootstrap")
def _rename_frequencies(kind: Any, state: Record) -> None:
    state.pop("_postponed", None)
    if "_frequencies" in state:
        state["selection_frequency_"] = state.pop("_frequencies")


@_migrates("WithMissing")
def _rename_missing_value(kind: Any, state: Record) -> None:
    state["missing_value"] = state.pop("gap_value")


@_migrates("Nataf")
def _add_what_was_learned(kind: Any, state: Record) -> None:
    if "joint_" in state:
        learned = {name for name in ("marginals", "correlation") if state[name] is None}
        state.setdefault("_learned", learned)
        state.setdefault("_fitted_to_frame", False)


@_migrates("Surrogate")
def _add_missed_share(kind: Any, fields: Record) -> None:
    fields["missed"] = np.asarray(fields.pop("is_poor"), dtype=float)


@_migrates("ModelMeasure")
def _gather_source(kind: Any, state: Record) -> None:
    names = "runs", "inputs", "training", "surrogate", "is_poor", "analysis", "notes", "uncertain"
    old = {name: state.pop(f"_{name}", None) for name in names}
    if "distributions_" not in state:
        return
    inputs = old["inputs"] or old["runs"]["inputs"]
    model = {"training": old["training"]}
    model |= {name: state[name] for name in ("distributions", "nan_policy")}
    source = {KIND: "ExpansionSource", "inputs": inputs}
    if state["model"] == "auto":
        model |= {KIND: "SurrogateModel", "surrogate": old["surrogate"]}
        old["surrogate"]["joint"] = inputs["joint"]
        source |= {"model": model, "missed": old["surrogate"]["missed"]}
    elif "model_" in state:
        model |= {KIND: "EstimatorModel", "estimator": state["model_"]}
        model |= {"response_method": state["response_method"], "score": state.get("model_score_")}
        source |= {"model": model, "missed": float(bool(old["is_poor"]))}
    if "outputs_" in state:
        is_precomputed = state["model"] == "precomputed"
        # A control variate needs the law that the runs followed.
        has_law = not is_precomputed or not isinstance(state["distributions"], str | None)
        source |= {KIND: "DesignSource", "runs": old["runs"], "is_precomputed": is_precomputed}
        source["is_representative"] = has_law and bool(np.isfinite(state["outputs_"]).all())
    state["_source"] = source


@_migrates("Trainer")
def _replace_trainer(kind: Any, fields: Record) -> None:
    fields["estimator"], fields["missed"] = fields.pop("model"), float(np.any(fields["is_poor"]))
    names = ["training", "surrogate"]
    new_kind = "SurrogateModel"
    if fields["surrogate"] is None:
        names = ["training", "estimator", "response_method", "score", "missed", "output_names"]
        new_kind = "EstimatorModel"
    else:
        fields["surrogate"]["joint"] = fields["joint"]
    kept = {name: fields[name] for name in names}
    fields.clear()
    fields.update({KIND: new_kind} | kept)


@_migrates("PermutationSobol")
def _gather_swaps(kind: Any, state: Record) -> None:
    if "_shares" not in state:
        return
    factors = state.pop("_factors")
    factor_of = {j: number for number, columns in enumerate(factors.values()) for j in columns}
    shares = {}
    for name, by_factor in state.pop("_shares").items():
        by_column = [by_factor[factor_of[j]] for j in sorted(factor_of)]
        value = np.stack([share["value"] for share in by_column])
        influences = np.stack([share["influences"] for share in by_column], axis=1)
        shares[name] = {KIND: "Share", "value": value, "influences": influences}
    source = {KIND: "SwapSource", "factors": factors, "shares": shares}
    model = state.pop("_trainer")
    source |= {"swapper": state.pop("_swapper"), "model": model}
    if model is not None:
        source["missed"] = model.get("surrogate", model)["missed"]
    state["_source"] = source


@_migrates("_Regressor")
def _add_has_dates(kind: Any, state: Record) -> None:
    if "_fitted" in state:
        state.setdefault("_has_dates", False)


@_migrates("Trees")
def _add_tree_options(kind: Any, fields: Record) -> None:
    fields["effects"] = [{} for _ in fields["models"]]
    fields.setdefault("shallow", False)


class _OldPolynomials(_Retired):
    def _probability(self) -> None:
        """Pickles hold this bound method as an input's transform."""


@_migrates("_OldPolynomials")
def _split_polynomials(kind: Any, fields: Record) -> None:
    """One class held contrasts too, and a function as its transform."""
    if "_variable" not in fields:
        fields[KIND] = "Contrasts"
        return
    transform = fields.pop("_variable")
    if isinstance(transform, partial):
        transform = {KIND: transform.func.__name__, **transform.keywords}
    elif hasattr(transform, "__self__"):
        owner = to_records(transform.__self__, {})
        _migrate_records(owner, set())
        is_cdf = transform.__name__ == "_probability"
        transform = (
            {KIND: "NormalCdf", "inner": owner}
            if is_cdf
            else {KIND: "NormalScore", "marginal": owner}
        )
    fields.update({KIND: "Polynomials", "_transform": transform})


@_migrates("ValueFirst")
def _drop_transform(kind: Any, fields: Record) -> None:
    del fields["_variable"]


@_migrates("MissingFirst")
def _rename_missing_code(kind: Any, fields: Record) -> None:
    fields["_code"] = fields.pop("_gap")


@_migrates("Section")
def _add_ranking(kind: Any, fields: Record) -> None:
    """The drivers that only their total effect showed came after the others."""
    summaries, tested = fields["summaries"], fields["is_driver"]
    label, lead = next(iter(summaries.items()))
    sizes, ties, drivers = lead["importance"], lead.get("pvalue", -lead["high"]), tested
    if "total_effect" in summaries:
        totals = summaries["total_effect"]
        drivers = tested | (totals["low"] > 0.01)
        sizes = np.where(drivers & ~tested, totals["importance"], sizes)
    order = np.lexsort((ties, -sizes, ~drivers, ~tested))
    fields.update(is_driver=drivers, order=order, ranked_by=label, stand_ins={})


@_migrates("Command")
def _add_outputs(kind: Any, state: Record) -> None:
    state.setdefault("outputs", None)
