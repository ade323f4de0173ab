"""Read the description of a model's inputs: inputs.toml, or a SALib parameter file."""

import tomllib
from collections.abc import Collection
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from scipy import stats

from ..core import first_few, is_number, open_text
from ..distributions import Categorical, Nataf, from_salib

#: The version of the format of `inputs.toml`.
FORMAT = 1
_KEYS = ("format", "inputs", "correlations", "correlation_type", "groups")
# Names are looked up here, so that nothing in the file can reach any other part of scipy.
_FAMILIES = {
    name: family
    for name, family in vars(stats).items()
    if isinstance(family, stats.rv_continuous | stats.rv_discrete)
}


def _check_known(names: Any, known: Collection[str], what: str) -> None:
    for name in names:
        if not isinstance(name, str) or name not in known:
            close = get_close_matches(str(name), known, 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Use one of {first_few(known, 8)}."
            raise ValueError(f"{name!r} is not {what}. {hint}")


def _marginal(name: str, entry: Any) -> Any:
    if not isinstance(entry, dict) or not {"distribution", "categories"} & set(entry):
        raise ValueError(f'input {name!r} needs distribution = "..." or categories = [...].')
    if "categories" in entry:
        _check_known(
            entry, ("categories", "probabilities"), f"a key of the categorical input {name!r}"
        )
        return Categorical(**entry)
    parameters = dict(entry)
    _check_known(
        [kind := parameters.pop("distribution")],
        _FAMILIES,
        f"a scipy distribution (input {name!r})",
    )
    family = _FAMILIES[kind]
    shapes = (family.shapes or "").replace(",", " ").split()
    allowed = [*shapes, "loc"] + ["scale"] * isinstance(family, stats.rv_continuous)
    if kind == "uniform" and {"low", "high"} & set(parameters):
        shapes = allowed = ["low", "high"]
    if set(parameters) - set(allowed) or set(shapes) - set(parameters):
        raise ValueError(
            f"{kind} takes {', '.join(allowed)}, and input {name!r} has "
            f"{', '.join(parameters) or 'none'}. Correct the names."
        )
    if not all(isinstance(v, float) or is_number(v) for v in parameters.values()):
        raise ValueError(
            f"the parameters of input {name!r} must be plain numbers, without quotes or formulas."
        )
    if allowed == ["low", "high"]:
        if not parameters["low"] < parameters["high"]:
            raise ValueError(
                f"input {name!r} needs low below high. Leave a constant out of the file."
            )
        parameters = {"loc": parameters["low"], "scale": parameters["high"] - parameters["low"]}
    return family(**parameters)


def _correlations(entries: Any, names: Collection[str]) -> dict[tuple[str, str], float]:
    pairs: dict[tuple[str, str], float] = {}
    for entry in entries if isinstance(entries, list) else [entries]:
        match entry:
            case {"between": [str(), str()], "value": value} if len(entry) == 2 and is_number(
                value
            ):
                _check_known(entry["between"], names, "an input")
            case _:
                raise ValueError(
                    'each [[correlations]] needs between = ["a", "b"] and value = a number.'
                )
        if (pair := tuple(sorted(entry["between"]))) in pairs:
            raise ValueError(f"the correlation of {first_few(pair)} is given twice. Remove one.")
        pairs[pair] = entry["value"]
    return pairs


def _from_toml(document: dict[str, Any]) -> dict[str, Any]:
    if document.get("format", FORMAT) != FORMAT:
        raise ValueError(
            f"format {document['format']!r} is not one that this version reads. Upgrade sensest."
        )
    _check_known(document, _KEYS, "a known section")
    if not isinstance(inputs := document.get("inputs"), dict) or not inputs:
        raise ValueError("there are no inputs. Add an [inputs.name] section for each.")
    marginals = {name: _marginal(name, entry) for name, entry in inputs.items()}
    pairs = _correlations(document.get("correlations", []), marginals)
    nataf = Nataf(
        marginals, pairs or None, correlation_type=document.get("correlation_type", "pearson")
    ).fit()
    arguments = {"distributions": nataf if pairs else marginals}
    return arguments | ({"feature_groups": document["groups"]} if document.get("groups") else {})


def read_inputs(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """A measure's keyword arguments, and each input's marginal by name."""
    if path.suffix.lower() != ".toml":
        arguments = from_salib(path)
    else:
        try:
            with open_text(path) as file:
                arguments = _from_toml(tomllib.loads(file.read()))
        except (ValueError, TypeError) as error:
            raise ValueError(f"In {path}: {error}") from None
    return arguments, getattr(arguments["distributions"], "marginals", arguments["distributions"])
