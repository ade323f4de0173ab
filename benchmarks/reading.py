"""Reading a large CSV file beside pandas, and importing the package beside scikit-learn."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from ._tools import best_times, report

# pyarrow's memory is not traced, so a fresh process reports how far its resident size has grown.
_MEASURE = """
import re, sys, time, pathlib, pandas, pyarrow.csv
from sensest.files import ReadOptions, read_sheet
def size(kind):
    return int(re.search(kind + r":\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1e3
path, before, start = pathlib.Path(sys.argv[1]), size("VmRSS"), time.perf_counter()
if sys.argv[2] == "pandas":
    table = pandas.read_csv(path)
else:
    sheet = read_sheet(path, ReadOptions())
    table = [sheet.column(name) for name in sheet.names]
print(time.perf_counter() - start, size("VmHWM") - before)
"""


def _python(*arguments):
    return subprocess.run(
        [sys.executable, "-c", *arguments], capture_output=True, check=True
    ).stdout


def run(quick):
    rng, rows, share = np.random.default_rng(0), [], 20 if quick else 1
    numbers = pd.DataFrame(rng.random((130_000 // share, 40))).add_prefix("x")
    mixed = pd.DataFrame(rng.normal(size=(1_100_000 // share, 10)).round(5)).add_prefix("x")
    mixed["soil"] = rng.choice(["clay", "sand", "silt"], len(mixed))
    mixed["x0"] = mixed["x0"].mask(mixed["x0"] > 2)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "runs.csv"
        for name, frame in {"40 numbers": numbers, "10 numbers, gaps and a word": mixed}.items():
            frame.to_csv(path, index=False)
            found = [
                [
                    list(map(float, _python(_MEASURE, path, who).split()))
                    for who in ("own", "pandas")
                ]
                for _ in range(3)
            ]
            (seconds, memory), theirs = np.min(found, axis=0)
            row = {"a row": name, "file, MB": path.stat().st_size / 1e6, "seconds": seconds}
            row |= {"over pandas": seconds / theirs[0], "memory, MB": memory}
            rows.append(row | {"over pandas'": memory / theirs[1]})
    report("Reading a clean CSV file", rows)
    imports = (
        partial(_python, f"import {name}") for name in ("sensest", "sklearn.feature_selection")
    )
    own, theirs = best_times(*imports, repeats=7)
    report(
        "Importing", [{"import sensest, s": own, "over sklearn.feature_selection": own / theirs}]
    )
