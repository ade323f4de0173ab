"""End a program with all that it has started, even once the process that started it is killed.

As a script, this reads which programs start and end, and ends the rest when its input closes. It
imports only the standard library, so that it starts at once.
"""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path


def _family(leader: int) -> set[int]:
    """The leader's session and its descendants, where the system lists them as Linux does."""
    parents, family = {}, {leader}
    for path in Path("/proc").glob("[0-9]*"):
        with suppress(OSError, ValueError):
            _, parent, _, session = (path / "stat").read_bytes().rpartition(b")")[2].split()[:4]
            parents[int(path.name)] = int(parent)
            if int(session) == leader:
                family.add(int(path.name))
    while children := {child for child, parent in parents.items() if parent in family} - family:
        family |= children
    return family


def end_program(pid: int) -> None:
    """Kill a process that leads a session, and its children."""
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(pid)], capture_output=True)
        return
    # Launchers such as mpirun put their children in process groups of their own.
    for target in [*(_family(pid) - {pid}), -pid]:
        with suppress(ProcessLookupError, PermissionError):
            os.kill(target, signal.SIGKILL)


def watch() -> None:
    running: dict[str, int] = {}
    for number, name in map(str.split, sys.stdin):
        if number == "None":
            running.pop(name, None)
        else:
            running[name] = int(number)
    for name, pid in running.items():
        if pid:
            end_program(pid)
        shutil.rmtree(bytes.fromhex(name), ignore_errors=True)


if __name__ == "__main__":
    watch()
