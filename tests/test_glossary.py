"""The public estimators and functions follow the glossary."""

import ast
import inspect
import re
from collections import Counter
from pathlib import Path

import pytest

import sensest

GLOSSARY = (Path(__file__).parents[1] / "docs" / "glossary.md").read_text(encoding="utf-8")
PUBLIC = {name: getattr(sensest, name) for name in sensest.__all__}
ESTIMATORS = {name: item for name, item in PUBLIC.items() if hasattr(item, "get_params")}
FUNCTIONS = {name: item for name, item in PUBLIC.items() if inspect.isfunction(item)}


def table(heading):
    """The cells of each row that starts with a name."""
    section = GLOSSARY.split(f"## {heading}\n")[1].split("\n## ")[0]
    return [line.split("|")[1:-1] for line in section.splitlines() if re.match(r"\| \[?`", line)]


def quoted(text):
    return re.findall(r"`([^`]+)`", text)


PARAMETERS = {name: cells[2:] for cells in table("Parameters") for name in quoted(cells[0])}


def test_every_parameter_that_estimators_share_is_listed():
    counts = Counter(name for e in ESTIMATORS.values() for name in inspect.signature(e).parameters)
    assert not [name for name, count in counts.items() if count > 1 and name not in PARAMETERS]


@pytest.mark.parametrize("name", [name for name, cells in PARAMETERS.items() if quoted(cells[0])])
def test_a_parameter_has_its_default_but_for_the_listed_exceptions(name):
    default = ast.literal_eval(quoted(PARAMETERS[name][0])[0])
    listed = {}
    for *owners, value in filter(None, map(quoted, PARAMETERS[name][1].split(";"))):
        listed |= dict.fromkeys(owners, ast.literal_eval(value))
    defaults = {}
    for owner, item in (ESTIMATORS | FUNCTIONS).items():
        parameter = inspect.signature(item).parameters.get(name)
        if parameter is not None and parameter.default is not parameter.empty:
            defaults[owner] = parameter.default
    assert default in defaults.values()
    assert {owner: value for owner, value in defaults.items() if value != default} == listed


def test_every_measure_has_its_importances_explained():
    explained = {name for cells in table("What `importances_` is") for name in quoted(cells[0])}
    assert explained == {name for name, item in ESTIMATORS.items() if hasattr(item, "summary")}
