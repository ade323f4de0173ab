"""The README's and the manual's examples run, and their figures agree."""

import re
import shlex
from pathlib import Path

import pytest

from sensest.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(python|toml|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def as_case(page):
    """The pages that a new user starts with are in the quick suite."""
    is_quick = page.parent.name not in ("guides", "studies")
    return pytest.param(page, id=page.stem, marks=() if is_quick else pytest.mark.slow)


@pytest.mark.parametrize("page", [as_case(page) for page in PAGES if blocks(page)])
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, str(page), "exec"), namespace)
        elif language == "toml":
            Path("inputs.toml").write_text(code)
        else:
            for line in code.replace("\\\n", " ").splitlines():
                if line.startswith("sensest "):
                    assert main(shlex.split(line, comments=True)[1:]) == 0, line


def test_the_headline_figures_are_those_of_the_benchmark_page():
    measured = "".join(
        page.read_text(encoding="utf-8")
        for page in PAGES
        if "benchmarks" in page.relative_to(ROOT).as_posix()
    )
    headline = re.findall(
        r"\*\*([\d.,]+)[^*]*\*\*", (ROOT / "README.md").read_text(encoding="utf-8")
    )
    assert headline
    assert not [
        figure
        for figure in headline
        if not re.search(rf"(?<![\d.]){re.escape(figure)}(?![\d.])", measured)
    ]
