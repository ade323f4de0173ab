"""The names by which `analyze` and the command line know the given-data measures."""

from collections.abc import Callable, Mapping
from difflib import get_close_matches
from functools import partial
from typing import Any

from sklearn import clone

from .. import given_data as g
from ..core import bad_option, capabilities_of
from ._sections import SHAPLEY, TOTAL_EFFECT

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
_SHARES = {
    **dict.fromkeys(["totaleffect", "totaleffects", "total"], TOTAL_EFFECT),
    **dict.fromkeys(["shapley", "shapleyeffects"], SHAPLEY),
}


def _plain(name: str) -> str:
    return "".join(filter(str.isalnum, name.lower()))


_FULL_NAMES = {_plain(name): name for name in MEASURES} | _SHORT


def _by_name(name: str) -> Any:
    if _plain(name) not in _FULL_NAMES:
        close = get_close_matches(name.lower(), [*MEASURES, TOTAL_EFFECT, SHAPLEY], 1)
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


def _share_named(measure: Any) -> str | None:
    return _SHARES.get(_plain(measure)) if isinstance(measure, str) else None


def read_measures(measures: Any) -> tuple[dict[str, Any], list[str]]:
    """Unfitted measures by label, from names, measures or a dict; and the shares that are named."""
    if measures is None:
        measures = [*DEFAULT_MEASURES, TOTAL_EFFECT, SHAPLEY]
    shares: list[str] = []
    if not isinstance(measures, Mapping):
        listed = measures if isinstance(measures, list | tuple) else [measures]
        shares = list(dict.fromkeys(filter(None, map(_share_named, listed))))
        tested = [measure for measure in listed if not _share_named(measure)]
        if shares and not tested:  # Shares have no test, so another measure must name the drivers.
            tested = ["delta"]
        measures = {}
        for measure in tested:
            measures[_label(measure, measures)] = measure
    chosen = {label: _by_name(m) if isinstance(m, str) else m for label, m in measures.items()}
    if not chosen or any(
        isinstance(m, type) or not capabilities_of(m).permutable for m in chosen.values()
    ):
        raise bad_option(
            "measures", list(chosen.values()), 'given-data measures, such as ["delta", Kuiper()]'
        )
    return chosen, shares
