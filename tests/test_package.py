"""The package's structure."""

import ast
import inspect
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import sensest
from sensest import datasets, plotting

ROOT = Path(sensest.__file__).parent
MODULES = sorted(ROOT.rglob("*.py"))
# From the bottom up, for the package and for the core. Other subfolders are all on one floor,
# below the modules of the folder that holds them.
FLOORS = {
    (): [
        {"core"},
        {"distributions"},
        {"designs", "surrogates", "files"},
        {"execution", "variance"},
        {"given_data", "model_based"},
        {"inspection", "reliability"},
        {"inference", "plotting", "datasets"},
        {"report"},
        {"cli"},
    ],
    ("core",): [{"storage"}, {"utils"}, {"data"}, {"diagnostics"}, {"estimator"}],
}
PUBLIC = [
    getattr(module, name) for module in (sensest, datasets, plotting) for name in module.__all__
]


def imported_folders(folder, source):
    """The folder of everything that a module in `folder` imports from the package."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = folder[: len(folder) - node.level + 1]
            for name in [node.module] if node.module else [alias.name for alias in node.names]:
                parts = (*base, *name.split("."))
                yield parts if ROOT.joinpath(*parts).is_dir() else parts[:-1]
        elif isinstance(node, ast.Import | ast.ImportFrom):
            assert "sensest" not in ast.unparse(node), "imports must be relative"


def may_import(user, used):
    if used[: len(user)] == user:
        return True
    shared = user[:1] if user[:1] == used[:1] else ()
    floor = {name: level for level, names in enumerate(FLOORS.get(shared, [])) for name in names}
    sides = [side[len(shared)] for side in (user, used) if side != shared]
    return bool(floor) and len(sides) == 2 and floor[sides[0]] > floor[sides[1]]


@pytest.mark.parametrize(
    ("folder", "line", "allowed"),
    [
        ("given_data/partition", "from ...core import Table", True),
        ("given_data/partition", "from ...inference import Bootstrap", False),
        ("given_data/kernel", "from ..partition import Separation", False),
        ("model_based/control_variates", "from .._sobol import Sobol", False),
        ("core/data", "from ..utils import warn", True),
        ("core/data", "from ..estimator._columnwise import Score", False),
        ("designs", "from .. import files", False),
    ],
)
def test_the_rule_of_the_floors(folder, line, allowed):
    (used,) = imported_folders(user := tuple(folder.split("/")), line)
    assert may_import(user, used) is allowed


def test_imports_run_only_downward():
    edges = {
        (path.parent.relative_to(ROOT).parts, used)
        for path in MODULES
        for used in imported_folders(path.parent.relative_to(ROOT).parts, path.read_bytes())
    }
    assert (("given_data", "kernel"), ("core",)) in edges
    assert not [edge for edge in edges if not may_import(*edge)]


def test_no_extra_is_needed_or_loaded():
    program = """
import sys
extras = ["matplotlib", "pandas", "polars", "openpyxl", "distributed"]
class NotInstalled:
    def find_spec(self, name, path=None, target=None):
        if name in extras:
            raise ModuleNotFoundError(name, name=name)
sys.meta_path.insert(0, NotInstalled())
import sensest, sensest.plotting, sensest.cli
assert not {"tqdm", "scipy.cluster"} & set(sys.modules), "these slow down every import"
print(sensest.analyze(*sensest.datasets.ishigami().sample(100, random_state=0), n_resamples=2))
"""
    assert (
        "Drivers"
        in subprocess.run(
            [sys.executable, "-c", program], capture_output=True, text=True, check=True
        ).stdout
    )


@pytest.mark.parametrize(
    "item", [item for item in PUBLIC if not inspect.ismodule(item)], ids=lambda item: item.__name__
)
def test_public_names_are_documented_with_an_example(item):
    assert ">>> " in item.__doc__
    if hasattr(item, "get_params") or inspect.isfunction(item):
        missing = [name for name in inspect.signature(item).parameters if name not in item.__doc__]
        assert not missing


def test_class_names_are_unique():
    """Pickles know a class by its name alone."""
    trees = [ast.parse(path.read_bytes()) for path in MODULES]
    names = Counter(n.name for tree in trees for n in tree.body if isinstance(n, ast.ClassDef))
    assert "Delta" in names
    assert not [name for name, count in names.items() if count > 1]


@pytest.mark.parametrize("item", list(filter(inspect.isclass, PUBLIC)), ids=lambda c: c.__name__)
def test_the_source_of_a_class_can_be_shown(item):
    assert f"class {item.__name__}" in inspect.getsource(item)
