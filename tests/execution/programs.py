"""A real child program that logs its runs, and helpers to watch and kill what starts it."""

import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs signals and sessions")
PYTHON = [sys.executable, "-I", "-S"]

# A file named "hang" makes one run hang, and one named "kill" makes one run kill its parent.
BEAM = """
import os, sys, time
home, a, b = os.path.dirname(__file__), *map(float, sys.argv[1:3])
with open(home + "/started.log", "a") as log:
    log.write(f"{a} {b}\\n")
def told(word):
    try:
        os.rename(f"{home}/{word}", f"{home}/{word}.done")
    except OSError:
        return False
    with open(f"{home}/pid", "w") as file:
        file.write(str(os.getpid()))
    return True
if told("kill"):
    os.kill(os.getppid(), 9)
    time.sleep(60)
if told("hang"):
    time.sleep(60)
print("solving")
print(a + 2 * b * b)
"""


def slow(*values, **options):
    return pytest.param(*values, marks=pytest.mark.slow, **options)


def n_started():
    return len(log.read_text().splitlines()) if (log := Path("started.log")).exists() else 0


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.002)


def is_gone(pid):
    """A zombie has ended too, though nobody has asked how."""
    try:
        os.kill(pid, 0)
        return Path("/proc").exists() and ") Z" in Path(f"/proc/{pid}/stat").read_text()
    except OSError:
        return True


def kill_after(arguments, n_runs, signal):
    """Start a Python program, signal it once so many runs have started, and return its status."""
    with subprocess.Popen([sys.executable, *arguments], stderr=subprocess.DEVNULL) as process:
        wait_until(lambda: n_started() >= n_runs or process.poll() is not None)
        process.send_signal(signal)
    return process.returncode
