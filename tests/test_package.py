"""The package's structure."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import sensest
from sensest import datasets, plotting

ROOT = Path(sensest.__file__).parent
FLOORS = {
    "core": 0,
    "distributions": 1,
    "given_data": 2,
    "model_based": 2,
    "inference": 3,
    "plotting": 3,
    "datasets": 3,
    "report": 4,
    "cli": 5,
}
PUBLIC = [
    getattr(module, name) for module in (sensest, datasets, plotting) for name in module.__all__
]


def imported_folders(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level == 2:
            yield from (
                [node.module.split(".")[0]] if node.module else (alias.name for alias in node.names)
            )
        elif isinstance(node, ast.Import | ast.ImportFrom):
            assert "sensest" not in ast.unparse(node), f"{path} must import relatively"


def test_imports_run_only_downward():
    edges = {
        (path.parent.name, folder)
        for path in ROOT.glob("*/*.py")
        for folder in imported_folders(path)
    }
    assert ("cli", "report") in edges
    assert not [(user, used) for user, used in edges if FLOORS[user] <= FLOORS[used]]


def test_no_extra_is_needed_or_loaded():
    # A None in sys.modules makes an import fail, as if the package were not installed.
    program = """
import sys
extras = ["matplotlib", "pandas", "polars", "pyarrow", "openpyxl", "distributed"]
sys.modules.update(dict.fromkeys(extras))
import sensest, sensest.plotting, sensest.cli
print(sensest.analyze(*sensest.datasets.cauchy().sample(500), n_resamples=2))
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
