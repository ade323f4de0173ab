"""Print pip constraints that pin each dependency to the oldest version declared for it."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in [
    *project["dependencies"],
    *(item for extra in extras.values() for item in extra),
]:
    if ">=" in requirement:
        print(requirement.replace(">=", "=="))
