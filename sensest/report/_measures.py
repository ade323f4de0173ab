"""The names by which `analyze` and the command line know the given-data measures."""

from collections.abc import Callable, Mapping
from difflib import get_close_matches
from functools import partial
from typing import Any

from sklearn import clone

from .. import given_data as g
from ..core import bad_option, capabilities_of
from ._sections import TOTAL_EFFECT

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
    "value_of_information": g.ValueOfInformation,
}
DEFAULT_MEASURES = ("delta", "kuiper", "correlation_ratio")
_SHORT = {
    "ks": "kolmogorov_smirnov",
    "cvm": "cramer_von_mises",
    "kl": "kullback_leibler",
    "dcor": "distance_correlation",
    "linear": "linear_sensitivity",
    "src": "linear_sensitivity",
}


def _plain(name: str) -> str:
    return "".join(filter(str.isalnum, name.lower()))


_FULL_NAMES = {_plain(name): name for name in MEASURES} | _SHORT


def _by_name(name: str) -> Any:
    if _plain(name) not in _FULL_NAMES:
        close = get_close_matches(name.lower(), MEASURES, 1)
        hint = f"Did you mean {close[0]!r}?" if close else f"Choose from {', '.join(MEASURES)}."
        raise ValueError(f"There is no given-data measure {name!r}. {hint}")
    return MEASURES[_FULL_NAMES[_plain(name)]]()


def _label(measure: Any, taken: Mapping[str, Any]) -> str:
    if isinstance(measure, str):
        return measure
    name = _FULL_NAMES.get(_plain(type(measure).__name__), type(measure).__name__)
    labels = (name if number == 1 else f"{name}_{number}" for number in range(1, len(taken) + 2))
    return next(label for label in labels if label not in taken)


def described(label: str, measure: Any) -> str:
    """The label, or the measure with its options if the label would not make it again."""
    plain = clone(measure).set_params(nan_policy="raise", n_jobs=None)
    is_named = _plain(label) in _FULL_NAMES and repr(_by_name(label)) == repr(plain)
    return label if is_named else " ".join(repr(plain).split())


def _means_totals(measure: Any) -> bool:
    return isinstance(measure, str) and _plain(measure) in ("totaleffect", "totaleffects", "total")


def read_measures(measures: Any) -> tuple[dict[str, Any], bool]:
    """Unfitted measures by label, from names, measures or a dict; and if totals are wanted."""
    if measures is None:
        measures = [*DEFAULT_MEASURES, TOTAL_EFFECT]
    wants_totals = False
    if not isinstance(measures, Mapping):
        listed, measures = measures if isinstance(measures, list | tuple) else [measures], {}
        wants_totals = any(map(_means_totals, listed))
        # Total effects have no test, so some other measure must name the drivers.
        for measure in [m for m in listed if not _means_totals(m)] or ["delta"] * wants_totals:
            measures[_label(measure, measures)] = measure
    chosen = {label: _by_name(m) if isinstance(m, str) else m for label, m in measures.items()}
    if not chosen or any(
        isinstance(m, type) or not capabilities_of(m).permutable for m in chosen.values()
    ):
        raise bad_option(
            "measures", list(chosen.values()), 'given-data measures, such as ["delta", Kuiper()]'
        )
    return chosen, wants_totals
