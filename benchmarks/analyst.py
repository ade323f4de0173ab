"""An analyst's job from file to report, beside SALib's delta on the same runs."""

import contextlib
import csv
import io
import tempfile
import warnings
from pathlib import Path

import numpy as np
from SALib.analyze import delta

from sensest.cli import main

from ._tools import best_time, report, salib_problem


def make_runs(n=5000):
    """40 inputs, of which 3 are categorical, 1 constant and 2 correlated; 3 outputs; 2% failed."""
    rng = np.random.default_rng(0)
    X = rng.random((n, 40))
    X[:, 11] = X[:, 10] + 0.15 * rng.normal(size=n)
    X[:, 36], X[:, 37:] = 1, rng.integers([3, 4, 6], size=(n, 3))
    outputs = {
        "dose": np.exp(6 * X[:, 0] + 3 * X[:, 1] + 1.5 * (X[:, 37] == 1)),
        "cost": 3 * X[:, 2] + 2 * X[:, 10] + 0.3 * X[:, 38] + 0.3 * rng.normal(size=n),
        "margin": X[:, 3] + (0.2 + 2 * X[:, 4]) * (X[:, 5] - 0.5),
    }
    failed = (X[:, 6] > 0.9) & (rng.random(n) < 0.2)
    return X, {name: np.where(failed, np.nan, values) for name, values in outputs.items()}


def write_runs(path, X, outputs):
    with open(path, "w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["run_id", *(f"x{j}" for j in range(40)), *outputs])
        for number, (row, results) in enumerate(
            zip(X, np.transpose(list(outputs.values())), strict=True)
        ):
            writer.writerow(
                [number, *row[:37], *("abcdef"[int(code)] for code in row[37:]), *results]
            )


def run(quick=False):
    X, outputs = make_runs(1000 if quick else 5000)
    printed, targets = io.StringIO(), [f"--target={name}" for name in outputs]
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(printed):
        write_runs(path := Path(folder) / "runs.csv", X, outputs)
        own = best_time(
            lambda: main(
                ["analyze", str(path), *targets, "--quiet", f"--report={folder}/out.html"]
            ),
            1,
        )
        page = (Path(folder) / "out.html").stat().st_size / 1e3
    # SALib takes neither failed runs nor a constant input, and its time is linear in the inputs.
    done, columns = ~np.isnan(outputs["cost"]), slice(0, 2 if quick else 8)
    inputs = X[done, columns]
    with warnings.catch_warnings(action="ignore"):
        peer = best_time(
            lambda: [
                delta.analyze(salib_problem(inputs.shape[1]), inputs, y[done])
                for y in outputs.values()
            ],
            1,
        )
    peer *= 39 / inputs.shape[1]
    drivers = "; ".join(
        line for line in printed.getvalue().splitlines() if line.startswith("Drivers")
    )
    row = {
        "seconds": own,
        "page, kB": page,
        "SALib, seconds": peer,
        "times faster": peer / own,
        "found": drivers,
    }
    report(f"sensest analyze, {len(X):,} runs by 40 inputs by 3 outputs", [row])


if __name__ == "__main__":
    run()
