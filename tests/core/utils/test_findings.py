"""The codes in the source, in the list that can be ignored, and in the manual are the same."""

import re
from pathlib import Path

import sensest
from sensest.core import CODES

PACKAGE = Path(sensest.__file__).parent
MANUAL = Path(__file__).parents[3] / "docs" / "guides" / "findings.md"


def test_the_manual_has_each_code_once():
    lines = MANUAL.read_text(encoding="utf-8").splitlines()
    cells = [line.split("|")[1] for line in lines if line.startswith("| `")]
    assert sorted(re.findall(r"`(\w+)`", " ".join(cells))) == sorted(CODES)


def test_each_code_is_used_and_each_used_one_is_listed():
    modules = [path for path in PACKAGE.rglob("*.py") if path.name != "_codes.py"]
    source = "\n".join(path.read_text(encoding="utf-8") for path in modules)
    assert (
        set(re.findall(r'\b(?:warn|note|refuse|is_ignored|Finding)\(\s*"(\w+)"', source)) <= CODES
    )
    assert not [code for code in CODES if f'"{code}"' not in source]
