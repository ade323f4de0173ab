"""The value of information of a set of inputs, against its closed form."""

import numpy as np
from scipy import stats

import sensest as s

from ._tools import report

SLOPES = np.array([3.0, 2.0, 1.5, 1.0, 2.0, 2.5])


def closed_form(mean, deviation):
    """For a normal gain over doing nothing, of which the inputs explain this standard deviation."""
    z = abs(mean) / deviation
    return deviation * (stats.norm.pdf(z) - z * stats.norm.sf(z))


def run(quick=False):
    rows = []
    for mean in (0, 1, 3):
        for columns in ([0, 1], [2, 3], [0, 1, 2, 3]):
            measure, ratios = s.ValueOfInformation(feature_groups={"set": columns}), []
            truth = closed_form(mean, np.linalg.norm(SLOPES[columns]))
            for seed in range(3 if quick else 40):
                X = np.random.default_rng(seed).normal(size=(10_000, len(SLOPES)))
                ratios.append(measure.fit(X, mean + X @ SLOPES).group_importances_[0] / truth)
            rows.append(
                {
                    "mean gain": mean,
                    "slopes of the set": ", ".join(f"{slope:g}" for slope in SLOPES[columns]),
                    "true value": float(truth),
                    "mean error": f"{np.mean(ratios) - 1:+.1%}",
                    "standard deviation": f"{np.std(ratios):.1%}",
                }
            )
    report("Value of information of a set of normal inputs, at n = 10,000", rows)
