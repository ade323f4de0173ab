"""Reading a large CSV file beside pandas, and importing the package beside scikit-learn."""

import subprocess
import sys
import tempfile
from functools import partial
from itertools import product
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
    n_rows = len(table := pandas.read_csv(path))
else:
    sheet = read_sheet(path, ReadOptions())
    table = [sheet.column(name) for name in sheet.names]
    n_rows = sheet.n_rows
print(time.perf_counter() - start, size("VmHWM") - before, n_rows)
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
        clean, dressed = Path(folder) / "clean.csv", Path(folder) / "dressed.csv"
        frames = {"40 numbers": numbers, "10 numbers, gaps and a word": mixed}
        for (name, frame), is_dressed in product(frames.items(), (False, True)):
            if not is_dressed:
                frame.to_csv(clean, index=False)
            totals = frame.sum(numeric_only=True).reindex(frame.columns, fill_value="Total")
            with dressed.open("w") as file:
                file.write("Study 12\nExported 2024-03-01\n\n" + clean.read_text())
                file.write(",".join(map(str, totals)) + "\n")
            readers = {"own": dressed if is_dressed else clean, "pandas": clean}
            found = [
                [list(map(float, _python(_MEASURE, p, who).split())) for who, p in readers.items()]
                for _ in range(3)
            ]
            (seconds, memory, n_rows), theirs = np.min(found, axis=0)
            assert n_rows == len(frame)
            row = {"a row": name, "title and totals": is_dressed}
            row |= {"file, MB": clean.stat().st_size / 1e6, "seconds": seconds}
            row |= {"over pandas": seconds / theirs[0], "memory, MB": memory}
            rows.append(row | {"over pandas'": memory / theirs[1]})
    report("Reading a CSV file, beside pandas on the clean one", rows)
    imports = (
        partial(_python, f"import {name}") for name in ("sensest", "sklearn.feature_selection")
    )
    own, theirs = best_times(*imports, repeats=7)
    report(
        "Importing", [{"import sensest, s": own, "over sklearn.feature_selection": own / theirs}]
    )
