"""The measures of a report, by the names that `analyze` and the command know."""

from collections.abc import Callable, Collection, Mapping
from difflib import get_close_matches
from functools import partial
from typing import Any

import numpy as np
from sklearn import clone

from .. import given_data as g
from ..core import Sample, bad_option, capabilities_of, note
from ..inference import SurrogateAssisted
from ._sections import SHAPLEY, TOTAL_EFFECT

#: The names by which `analyze` and the command know the given-data measures.
MEASURES: dict[str, Callable[[], Any]] = {
    "delta": g.Delta,
    "kolmogorov_smirnov": g.KolmogorovSmirnov,
    "kuiper": g.Kuiper,
    "cramer_von_mises": g.CramerVonMises,
    "correlation_ratio": g.CorrelationRatio,
    "wasserstein": g.Wasserstein,
    "kullback_leibler": g.KullbackLeibler,
    "mutual_information": partial(g.KullbackLeibler, symmetric=False),
    "hsic": g.HSIC,
    "distance_correlation": g.DistanceCorrelation,
    "linear_sensitivity": g.LinearSensitivity,
    "pearson": partial(g.LinearSensitivity, kind="pearson"),
    "spearman": partial(g.LinearSensitivity, kind="pearson", rank=True),
    "pcc": partial(g.LinearSensitivity, kind="pcc"),
    "prcc": partial(g.LinearSensitivity, kind="pcc", rank=True),
    "polynomial_sobol": g.PolynomialSobol,
    "quantile_sensitivity": g.QuantileSensitivity,
    "value_of_information": g.ValueOfInformation,
}
_ALIASES = {
    "ks": "kolmogorov_smirnov",
    "cvm": "cramer_von_mises",
    "kl": "kullback_leibler",
    "dcor": "distance_correlation",
    "linear": "linear_sensitivity",
    "src": "linear_sensitivity",
    "total": TOTAL_EFFECT,
    "totaleffects": TOTAL_EFFECT,
    "shapleyeffects": SHAPLEY,
}


def _full_name(name: str) -> str | None:
    """Capitals and punctuation do not count."""
    known = {full.replace("_", ""): full for full in (*MEASURES, TOTAL_EFFECT, SHAPLEY)} | _ALIASES
    return known.get("".join(filter(str.isalnum, name.lower())))


def _by_name(name: str) -> Any:
    make = MEASURES.get(_full_name(name) or "")
    if make is None:
        close = get_close_matches(name.lower(), [*MEASURES, TOTAL_EFFECT, SHAPLEY], 1)
        hint = f"Did you mean {close[0]!r}?" if close else f"Choose from {', '.join(MEASURES)}."
        raise ValueError(f"There is no given-data measure {name!r}. {hint}")
    return make()


def _label(measure: Any, taken: Collection[str]) -> str:
    if isinstance(measure, str):
        return measure
    kind = type(measure.estimator if isinstance(measure, SurrogateAssisted) else measure).__name__
    name = _full_name(kind) or kind
    labels = [name, *(f"{name}_{count}" for count in range(2, len(taken) + 2))]
    return next(label for label in labels if label not in taken)


def with_options(measure: Any, **options: Any) -> Any:
    """A clone with those of the options that it has, since a user's own measure may lack some."""
    if isinstance(measure, SurrogateAssisted):
        return clone(measure).set_params(estimator=with_options(measure.estimator, **options))
    known = measure.get_params(deep=False)
    return clone(measure).set_params(**{name: options[name] for name in options.keys() & known})


def described(label: str, measure: Any) -> str:
    """The label, or the measure with its options if the label would not make it again."""
    plain = with_options(measure, nan_policy="raise", n_jobs=None)
    is_named = _full_name(label) in MEASURES and repr(_by_name(label)) == repr(plain)
    return label if is_named else " ".join(repr(plain).split())


def read_measures(measures: Any) -> tuple[dict[str, Any], list[str]]:
    """Unfitted measures by label, from names, measures or a dict; and the shares that are named."""
    if measures is None:
        measures = ["delta", "kuiper", "correlation_ratio", TOTAL_EFFECT, SHAPLEY]
    shares = []
    if not isinstance(measures, Mapping):
        listed = measures if isinstance(measures, list | tuple) else [measures]
        measures = {}
        for measure in listed:
            name = _full_name(measure) if isinstance(measure, str) else None
            if name in (TOTAL_EFFECT, SHAPLEY):
                shares.append(str(name))
            else:
                measures[_label(measure, measures)] = measure
        if shares and not measures:  # Shares have no test, so a measure must name the drivers.
            measures = {"delta": "delta"}
    chosen = {label: _by_name(m) if isinstance(m, str) else m for label, m in measures.items()}
    are_fit = [not isinstance(m, type) and capabilities_of(m).permutable for m in chosen.values()]
    if not chosen or not all(are_fit):
        allowed = 'given-data measures, such as ["delta", Kuiper()], with no fit of their own'
        raise bad_option("measures", list(chosen.values()), allowed)
    return chosen, list(dict.fromkeys(shares))


def suitable_defaults(sample: Sample, defaults: dict[str, Any]) -> dict[str, Any]:
    names = list(defaults)
    if sample.layout is not None and sample.layout.is_sweep:
        names = ["correlation_ratio", "kuiper"]
        message = (
            f"{sample.layout.description}. Delta is left out, since it counts even a tiny effect "
            "in full there."
        )
        note("grid", message, "withheld", columns=sample.layout.columns)
    infinite = [np.isinf(output.values).any() for output in sample.outputs.variables]
    if any(infinite):
        names.remove("correlation_ratio")
        message = "The correlation ratio is left out, since an output has infinite values."
        note("extreme_values", message, "withheld", outputs=sample.outputs.names[infinite])
    return {name: defaults[name] for name in names}
