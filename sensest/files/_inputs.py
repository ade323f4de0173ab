"""Read the description of a model's inputs: inputs.toml, or a SALib parameter file."""

import os
import re
import tomllib
from collections.abc import Callable, Collection, Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from ..core import bad_option, first_few, open_text
from ..distributions import Categorical, Nataf, as_marginal
from ._cells import decimal_marks, is_number, parse_number
from ._formats import split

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
    kind = parameters.pop("distribution")
    _check_known([kind], _FAMILIES, f"a scipy distribution (input {name!r})")
    family = _FAMILIES[kind]
    shapes = (family.shapes or "").replace(",", " ").split()
    allowed = [*shapes, "loc"]
    if isinstance(family, stats.rv_continuous):
        allowed.append("scale")
    if kind == "uniform" and {"low", "high"} & set(parameters):
        shapes = allowed = ["low", "high"]
    if set(parameters) - set(allowed) or set(shapes) - set(parameters):
        raise ValueError(
            f"{kind} takes {', '.join(allowed)}, and input {name!r} has "
            f"{', '.join(parameters) or 'none'}. Correct the names."
        )
    if not all(type(value) in (int, float) for value in parameters.values()):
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
            case {"between": [str(), str()], "value": int() | float()} if len(entry) == 2:
                _check_known(entry["between"], names, "an input")
            case _:
                raise ValueError(
                    'each [[correlations]] needs between = ["a", "b"] and value = a number.'
                )
        pair = tuple(sorted(entry["between"]))
        if pair in pairs:
            raise ValueError(f"the correlation of {first_few(pair)} is given twice. Remove one.")
        pairs[pair] = entry["value"]
    return pairs


def _from_toml(document: dict[str, Any]) -> dict[str, Any]:
    if document.get("format", FORMAT) != FORMAT:
        raise ValueError(
            f"format {document['format']!r} is not one that this version reads. Upgrade sensest."
        )
    _check_known(document, _KEYS, "a known section")
    inputs = document.get("inputs")
    if not isinstance(inputs, dict) or not inputs:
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


# SALib's problems


def _triangular(*numbers: float) -> Any:
    low, high, peak = numbers if len(numbers) == 3 else (0, *numbers)
    return stats.triang(peak, low, high - low)


def _truncated_normal(low: float, high: float, mean: float, sd: float) -> Any:
    return stats.truncnorm(*np.divide([low - mean, high - mean], sd), mean, sd)


# Each distribution's constructor, how many numbers it takes, and what they are.
_DISTRIBUTIONS: dict[str, tuple[Callable[..., Any], tuple[int, ...], str]] = {
    "unif": (lambda low, high: stats.uniform(low, high - low), (2,), "low, high"),
    "logunif": (stats.loguniform, (2,), "low above 0, high"),
    "norm": (stats.norm, (2,), "mean, sd"),
    "lognorm": (lambda mean, sd: stats.lognorm(sd, scale=np.exp(mean)), (2,), "log mean, log sd"),
    "triang": (_triangular, (2, 3), "low, high, peak as a fraction"),
    "truncnorm": (_truncated_normal, (4,), "low, high, mean, sd"),
    "weibull": (
        lambda shape, scale, start=0: stats.weibull_min(shape, start, scale),
        (2, 3),
        "shape, scale, optional location",
    ),
}


def _distribution(name: str, kind: Any, numbers: Any) -> Any:
    if kind not in _DISTRIBUTIONS:
        raise bad_option(
            f"The distribution of {name!r}", kind, f"one of {first_few(_DISTRIBUTIONS, 9)}"
        )
    build, counts, meaning = _DISTRIBUTIONS[kind]
    try:
        if len(numbers) not in counts:
            raise ValueError("wrong number of parameters")
        with np.errstate(all="ignore"):
            distribution = build(*map(float, numbers))
        as_marginal(distribution, name)
    except (TypeError, ValueError) as error:
        allowed = f"valid parameters of {kind!r} ({meaning})"
        raise bad_option(f"The bounds of {name!r}", numbers, allowed) from error
    return distribution


def _parameter_rows(lines: list[str], delimiter: str) -> dict[int, list[str]]:
    """The lines that are `name low high [group [distribution]]` under this delimiter."""
    rows = {}
    for line, cells in split("\n".join(lines) + "\n", delimiter, 3, 1).rows():
        fields = []
        for place, cell in enumerate(map(str.strip, cells)):
            # A # starts a comment, unless it is part of a name or a group, as in "Zone #2".
            comment = re.search("^#(?!N/A)" if place in (0, 3) else r"(^|\s)#", cell)
            fields.append(cell[: comment.start()] if comment else cell)
            if comment:
                break
        name, low, high, group, kind, *rest = fields + [""] * 4
        if name and is_number(low) and is_number(high) and not any(rest):
            rows[line] = [name, low, high, group, kind.strip().lower() or "unif"]
    return rows


def _read_parameter_file(path: Path) -> dict[str, Sequence[Any]]:
    with open_text(path) as file:
        lines = [re.sub(r'^\s*"?#.*|\s#(\s.*)?$', "", line) for line in file.read().splitlines()]
    rows = max((_parameter_rows(lines, delimiter) for delimiter in ";\t|,: "), key=len)
    has_commas = "," in decimal_marks(cell for row in rows.values() for cell in row[1:3])
    decimal, thousands = ",." if has_commas else ".,"
    inputs = []
    for line, text in enumerate(lines, start=1):
        if not text.strip(',;|\t "\x1a'):
            continue
        name, low, high, group, kind = rows.get(line, [""] * 5)
        numbers = (parse_number(cell, decimal) for cell in (low, high) if thousands not in cell)
        bounds = [number.value for number in numbers if number and not number.unit]
        if len(bounds) < 2:
            raise ValueError(
                f"Line {line} of {path} is {text!r}, which is not 'name low high [group "
                "[distribution]]' with two plain numbers, free of any thousands mark. Correct "
                "it, or start it with # if it is a header or a comment."
            )
        if kind == "unif" and group in _DISTRIBUTIONS:
            raise ValueError(
                f"Line {line} of {path} has {group!r} in the place of the group. Put NA before "
                "it if it is the distribution."
            )
        inputs.append((name, bounds, group, kind))
    if not inputs:
        raise ValueError(f"{path} names no input. Write one 'name low high' on each line.")
    names, ranges, groups, kinds = zip(*inputs, strict=True)
    is_total = re.fullmatch("(grand )?totals?:?|sum(me)?:?|gesamt", names[-1], re.IGNORECASE)
    if is_total and np.allclose(ranges[-1], np.sum(ranges[:-1], axis=0), rtol=0.01, atol=0.01):
        raise ValueError(
            f"The line {names[-1]!r} of {path} holds the sums of the lines above it, and is no "
            "input. Remove it, or rename the input."
        )
    return {"names": names, "bounds": ranges, "groups": groups, "dists": kinds}


def _listed(problem: Mapping[str, Any], key: str, default: Sequence[Any]) -> list[Any]:
    given = problem.get(key)
    items = list(default if given is None or not len(given) else given)
    if len(items) != len(default):
        raise ValueError(
            f"The problem has {len(default)} bounds and {len(items)} {key}. Give one for each."
        )
    return items


def from_salib(problem: Mapping[str, Any] | str | os.PathLike[str]) -> dict[str, Any]:
    """Turn a SALib problem into keyword arguments of a model-based measure.

    Parameters
    ----------
    problem : dict or path
        A dict with "names", "bounds" and optionally "dists" and "groups", or a parameter file
        with lines of ``name low high [group [distribution]]``.

    Returns
    -------
    dict
        "distributions", by name, and "feature_groups" if any group has several inputs.

    Examples
    --------
    >>> from sensest import Sobol, from_salib
    >>> problem = {"num_vars": 2, "names": ["a", "b"], "bounds": [[0, 1], [0, 2]]}
    >>> sobol = Sobol(lambda X: X.sum(axis=1), **from_salib(problem), random_state=0).fit()
    >>> sobol.first_order_.round(2)
    array([0.2, 0.8])
    """
    if isinstance(problem, str | os.PathLike):
        problem = _read_parameter_file(Path(problem))
    if not isinstance(problem, Mapping) or "bounds" not in problem:
        raise bad_option("problem", problem, 'a dict with "names" and "bounds", or a path')
    bounds = list(problem["bounds"])
    if problem.get("num_vars", len(bounds)) != len(bounds):
        raise bad_option("num_vars", problem["num_vars"], f"the number of bounds, {len(bounds)}")
    names = list(map(str, _listed(problem, "names", [f"x{j}" for j in range(len(bounds))])))
    if len(set(names)) < len(names):
        repeated = sorted({name for name in names if names.count(name) > 1})
        raise ValueError(f"The names {first_few(repeated)} repeat. Give each input its own.")
    kinds = _listed(problem, "dists", ["unif"] * len(names))
    arguments: dict[str, Any] = {
        "distributions": dict(zip(names, map(_distribution, names, kinds, bounds), strict=True))
    }
    groups: dict[str, list[str]] = {}
    for name, group in zip(names, _listed(problem, "groups", names), strict=True):
        has_group = group not in (None, "", "NA", "N/A", "#N/A")
        groups.setdefault(str(group) if has_group else name, []).append(name)
    if 1 < len(groups) < len(names):  # SALib's samplers ignore a single group of everything
        arguments["feature_groups"] = groups
    return arguments
