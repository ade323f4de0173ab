"""The given-data measures that the common suites run over, and data for them."""

import numpy as np
import pandas as pd
import pytest
from sklearn import clone

import sensest as s

RANK_MEASURES = [
    s.Delta(),
    s.Delta(method="kde"),
    s.Delta(method="cdf"),
    s.KolmogorovSmirnov(),
    s.Kuiper(),
    s.CramerVonMises(),
    s.KullbackLeibler(),
    s.KullbackLeibler(symmetric=False),
    s.HSIC(rank=True),
    s.DistanceCorrelation(rank=True),
]
# These score each column alone, and take categories and classes.
COLUMN_MEASURES = [
    *RANK_MEASURES,
    s.CorrelationRatio(),
    s.Wasserstein(),
    s.HSIC(),
    s.HSIC(bandwidth="median", bias_correction=True),
    s.DistanceCorrelation(),
]
REGRESSIONS = [
    s.LinearSensitivity(),
    s.LinearSensitivity(kind="pearson"),
    s.LinearSensitivity(kind="pcc", rank=True),
    s.PolynomialSobol(),
]
MEASURES = [*COLUMN_MEASURES, *REGRESSIONS, s.ValueOfInformation()]

# At the usual 0.05, one sample in fourteen would keep a dummy of `table`, as it should. Its
# drivers pass a level at which chance has no say.
STRICT_ALPHA = 1e-4


def sweep(name, values, quick, **options):
    """Parametrize over the values, and mark all but the first `quick` of them as slow."""
    values = list(values)
    slow = [pytest.param(value, marks=pytest.mark.slow) for value in values[quick:]]
    return pytest.mark.parametrize(name, [*values[:quick], *slow], **options)


def each(measures, quick=None):
    return sweep("measure", measures, len(measures) if quick is None else quick, ids=repr)


def first_is_quick(cases):
    """Parameters of which the default suite runs only the first."""
    first, *others = cases
    return [first, *(pytest.param(case, marks=pytest.mark.slow) for case in others)]


def expected_failures(estimator):
    """scikit-learn's checks that fail by design. The other estimators pass them."""
    if not isinstance(estimator, s.LinearSensitivity | s.PolynomialSobol | s.PermutationTest):
        return {}
    reason = "Weights are probability weights: a weight of 2 is not a repeated row."
    return {
        f"check_sample_weight_equivalence_on_{kind}_data": reason for kind in ("dense", "sparse")
    }


def finding_codes(caught):
    """The codes of the findings among the warnings that `pytest.warns` caught."""
    return [each.message.finding.code for each in caught if each.category is s.SensitivityWarning]


def importances(measure, X, y, **options):
    return fit(measure, X, y, **options).importances_


def fit(measure, X, y, **options):
    return clone(measure).set_params(**options).fit(X, y)


def table(n=600, seed=0):
    """A strong driver, a weaker tied one, noise, a binary dummy and a constant."""
    rng = np.random.default_rng(seed)
    X = np.column_stack(
        [
            rng.normal(size=n),
            rng.integers(-2, 3, n),
            rng.normal(size=n),
            rng.integers(2, size=n),
            np.full(n, 0.1),
        ]
    )
    return X, 2 * X[:, 0] + 0.8 * X[:, 1] + 0.5 * rng.normal(size=n)


def mixed_frame(n=600, seed=0):
    """A text driver, a numeric driver, and a text and a boolean dummy."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "soil": rng.choice(["clay", "sand", "silt", "peat"], n),
            "rain": rng.random(n),
            "team": rng.choice(list("abcde"), n),
            "night": rng.random(n) < 0.3,
        }
    )
    effect = frame["soil"].map({"clay": 0.0, "sand": 3.0, "silt": -3.0, "peat": 1.0})
    return frame, effect.to_numpy() + 4 * frame["rain"].to_numpy() + 0.3 * rng.normal(size=n)
