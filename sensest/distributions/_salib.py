"""SALib's problem dicts and parameter files, as keyword arguments of a model-based measure."""

import csv
import os
import re
import shlex
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from ..core import bad_option, first_few, open_text
from ._marginals import as_marginal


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
_TOTAL = re.compile(r"(grand )?totals?:?|sum(me)?:?|gesamt", re.IGNORECASE)
_NO_GROUP = ("", "NA", "N/A", "#N/A")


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


def _number(text: str, delimiter: str, decimal_commas: bool) -> float:
    """Refuses a number whose mark may be that of thousands."""
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}[,{'.' * decimal_commas}]\d{{3}}", text):
        raise ValueError(text)
    if delimiter != ",":
        text = text.replace(",", ".")
    return float(re.sub("[dD]", "e", text.replace("\N{MINUS SIGN}", "-")))


def _read_row(line: str, decimal_commas: bool) -> tuple[str, list[float], str, str] | None:
    """Name, bounds, group and distribution, by the first delimiter that gives two numbers."""
    for delimiter in ";\t|,: ":
        try:
            fields = (
                shlex.split(line.replace("'", r"\'"))
                if delimiter == " "
                else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            )
            name, low, high, group, kind, *rest = [field.strip() for field in fields] + ["", ""]
            bounds = [_number(text, delimiter, decimal_commas) for text in (low, high)]
        except ValueError:
            continue
        if name and not any(rest):
            return name, bounds, group, kind.lower() or "unif"
    return None


def _read_line(line: str, decimal_commas: bool) -> tuple[str, list[float], str, str] | None:
    """A # starts a comment unless it is part of a field, as in "Zone #2"."""
    whole = _read_row(line, decimal_commas)
    if whole is not None and whole[3] in _DISTRIBUTIONS:
        names_law = line.lower().rstrip(',;|\t "').endswith(whole[3])
        if not re.match("#(?!N/A)", whole[2]) and (names_law or not re.search(r"\s#\s", whole[2])):
            return whole
    marks = [found.start() for found in re.finditer(r"\s#(?!N/A)", line)]
    return (_read_line(line[: marks[-1]].strip(), decimal_commas) if marks else None) or whole


def _read_file(path: Path) -> dict[str, Sequence[Any]]:
    with open_text(path) as file:
        rows, content = [], file.read()
    decimal_commas = bool(re.search(r"[;| \t][+-]?\d+,\d+([;| \t]|\r?$)", content, re.MULTILINE))
    for number, text in enumerate(content.splitlines(), start=1):
        if re.match(r'\s*"?#', text) or not text.strip(',;|\t "\x1a'):
            continue
        if (row := _read_line(text.strip(), decimal_commas)) is None:
            raise ValueError(
                f"Line {number} of {path} is {text!r}, which is not 'name low high [group "
                "[distribution]]' with two plain numbers, free of any thousands mark. Correct "
                "it, or start it with # if it is a header or a comment."
            )
        if row[3] == "unif" and row[2] in _DISTRIBUTIONS:
            raise ValueError(
                f"Line {number} of {path} has {row[2]!r} in the place of the group. Put NA before "
                "it if it is the distribution."
            )
        rows.append(row)
    if not rows:
        raise ValueError(f"{path} names no input. Write one 'name low high' on each line.")
    *others, (name, bounds, _, _) = rows
    sums = np.sum([row[1] for row in others], axis=0)
    if others and _TOTAL.fullmatch(name) and np.allclose(bounds, sums, rtol=0.01, atol=0.01):
        raise ValueError(
            f"The line {name!r} of {path} holds the sums of the lines above it, and is no input. "
            "Remove it, or rename the input."
        )
    return dict(zip(("names", "bounds", "groups", "dists"), zip(*rows, strict=True), strict=True))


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
        problem = _read_file(Path(problem))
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
        groups.setdefault(name if group is None or group in _NO_GROUP else str(group), []).append(
            name
        )
    if 1 < len(groups) < len(names):  # SALib's samplers ignore a single group of everything
        arguments["feature_groups"] = groups
    return arguments
