"""Draw the manual's figures again: `python docs/figures/draw.py`."""

import os
import re
import shutil
import subprocess
import tempfile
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


def study(name):
    """What the examples of a worked study leave behind."""
    page, names = Path(__file__).parents[1] / "studies" / f"{name}.md", {}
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
        flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
        flags += [f"--user-data-dir={folder}", "--window-size=1100,940", f"--screenshot={target}"]
        subprocess.run([shutil.which("chromium"), *flags, page.as_uri()], check=True)


diabetes, tumours = study("diabetes"), study("tumours")
ishigami, wing = s.datasets.ishigami(), s.datasets.wing_weight()
runs, wings, heavy = frame(ishigami, 8192), frame(wing, 2000), frame(s.datasets.cauchy(), 8192)
times = np.linspace(0, 3, 60)
series = runs[0].to_numpy()[:, :3] @ np.array([np.exp(-times), times / 3, 0.5 * np.sin(2 * times)])
tested = with_intervals(s.PermutationTest(s.Delta(), random_state=0))

FIGURES = {
    "importance": p.ImportanceDisplay.from_estimator(tested, *wings),
    "densities": p.ConditionalDisplay.from_estimator(s.Delta(n_bins=16), *runs, "X3"),
    "cdfs": p.ConditionalDisplay.from_estimator(
        s.KolmogorovSmirnov(n_bins=12), *heavy, "X2", kind="cdf"
    ),
    "spread": p.ConditionalDisplay.from_estimator(s.Kuiper(n_bins=12), *runs, "X3", kind="cdf"),
    "comparison": p.ComparisonDisplay.from_estimator(s.Delta(), s.CorrelationRatio(), *runs),
    "kernels": p.ComparisonDisplay.from_estimator(s.HSIC(), s.DistanceCorrelation(), *wings),
    "convergence": p.ConvergenceDisplay.from_estimator(with_intervals(s.Delta()), *runs),
    "series": p.SeriesDisplay.from_estimator(s.CorrelationRatio(), runs[0], series, times=times),
    "sobol": p.ImportanceDisplay.from_estimator(with_intervals(model(s.Sobol, ishigami))),
    "interactions": p.InteractionDisplay.from_estimator(
        model(s.SobolDecomposition, s.datasets.g_function([0, 0.5, 1, 3, 9]))
    ),
    "fixing": p.FixingDisplay.from_estimator(
        s.Sobol(distributions=wing.marginals), *frame(wing, 100)
    ),
    "effects": p.EffectDisplay.from_table(*frame(ishigami, 2000), [0, 1, 2], scatter=True),
    "difference": p.ConditionalDisplay.from_estimator(
        s.Kuiper(n_bins=6), *frame(ishigami, 1000), "X3", kind="difference"
    ),
    "diabetes-delta": p.ImportanceDisplay.from_estimator(diabetes["report"].results["delta"]),
    "diabetes-effects": p.EffectDisplay.from_table(
        diabetes["X"], diabetes["y"].rename("progression"), ["bmi", "s5", "s3"], scatter=True
    ),
    "wing-shares": p.ImportanceDisplay.from_estimator(study("wing")["result"]),
    "tumours-reliance": p.ImportanceDisplay.from_estimator(
        tumours["report"].results["reliance"], top=10
    ),
    "morris": p.MorrisDisplay.from_estimator(model(s.Morris, wing, n_base=64)),
}
for name, display in FIGURES.items():
    display.figure_.savefig(Path(__file__).with_name(f"{name}.png"), dpi=90)
X, y = frame(wing, 300)
report = s.analyze(X, y.rename("weight"), distributions=wing.marginals)
photograph(report, Path(__file__).resolve().with_name("report.png"))
