"""Draw the manual's figures again: `python docs/figures/draw.py [NAME ...]`."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import sensest as s
from sensest import plotting as p


def frame(problem, n):
    X, y = problem.sample(n, random_state=0)
    return pd.DataFrame(X, columns=problem.feature_names), pd.Series(y, name="y")


def with_intervals(measure):
    return s.Bootstrap(measure, random_state=0)


def model(kind, problem, **options):
    return kind(problem.function, distributions=problem.marginals, random_state=0, **options)


@cache
def study(name, folder="studies"):
    """What the examples of a worked study leave behind."""
    page, names = Path(__file__).parents[1] / folder / f"{name}.md", {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), names)
    return names


def photograph(report, target):
    with tempfile.TemporaryDirectory() as folder:
        report.to_html(page := Path(folder) / "report.html")
        flags = [
            "--headless",
            "--disable-gpu",
            "--disable-background-networking",
            "--hide-scrollbars",
        ]
        if hasattr(os, "geteuid") and os.geteuid() == 0:
            flags.append("--no-sandbox")
        flags += [f"--user-data-dir={folder}", "--window-size=1100,925", f"--screenshot={target}"]
        subprocess.run([shutil.which("chromium"), *flags, page.as_uri()], check=True)


ishigami, wing = s.datasets.ishigami(), s.datasets.wing_weight()
runs, wings = frame(ishigami, 8192), frame(wing, 2000)
times = np.linspace(0, 3, 60)
series = runs[0].to_numpy()[:, :3] @ np.array([np.exp(-times), times / 3, 0.5 * np.sin(2 * times)])
tested = with_intervals(s.PermutationTest(s.Delta(), random_state=0))

FIGURES = {
    "importance": lambda: p.ImportanceDisplay.from_estimator(tested, *wings),
    "densities": lambda: p.ConditionalDisplay.from_estimator(s.Delta(n_bins=16), *runs, "X3"),
    "comparison": lambda: p.ComparisonDisplay.from_estimator(
        s.Delta(), s.CorrelationRatio(), *runs
    ),
    "convergence": lambda: p.ConvergenceDisplay.from_estimator(with_intervals(s.Delta()), *runs),
    "series": lambda: p.SeriesDisplay.from_estimator(
        s.CorrelationRatio(), runs[0], series, times=times
    ),
    "sobol": lambda: p.ImportanceDisplay.from_estimator(with_intervals(model(s.Sobol, ishigami))),
    "interactions": lambda: p.InteractionDisplay.from_estimator(
        model(s.SobolDecomposition, s.datasets.g_function([0, 0.5, 1, 3, 9]))
    ),
    "fixing": lambda: p.FixingDisplay.from_estimator(
        s.Sobol(distributions=wing.marginals), *frame(wing, 100)
    ),
    "effects": lambda: p.EffectDisplay.from_table(*frame(ishigami, 2000), [0, 1, 2], scatter=True),
    "diabetes-delta": lambda: p.ImportanceDisplay.from_estimator(
        study("diabetes")["report"].results["delta"]
    ),
    "diabetes-effects": lambda: p.EffectDisplay.from_table(
        study("diabetes")["X"],
        study("diabetes")["y"].rename("progression"),
        ["bmi", "s5", "s3"],
        scatter=True,
    ),
    "wing-shares": lambda: p.ImportanceDisplay.from_estimator(study("wing")["result"]),
    "tumours-reliance": lambda: p.ImportanceDisplay.from_estimator(
        study("tumours")["report"].results["reliance"], top=10
    ),
    "probability": lambda: p.ProbabilityDisplay.from_estimator(
        study("passing-a-limit", "guides")["result"]
    ),
    "morris": lambda: p.MorrisDisplay.from_estimator(model(s.Morris, wing, n_base=64)),
}
for name in sys.argv[1:] or [*FIGURES, "report"]:
    target = Path(__file__).resolve().with_name(f"{name}.png")
    if name == "report":
        X, y = frame(wing, 300)
        photograph(s.analyze(X, y.rename("weight"), distributions=wing.marginals), target)
    else:
        FIGURES[name]().figure_.savefig(target, dpi=90)
