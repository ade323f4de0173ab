"""Accumulated effects of crowded columns, of tied columns and of pairs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from sensest import SensitivityWarning, accumulated_effects
from sensest.plotting import EffectDisplay


def uniform(n, k):
    return np.random.default_rng(0).random((n, k))


@pytest.mark.parametrize("usual", [0, 0.5, 1])
def test_a_column_that_is_mostly_one_value_has_its_curve(usual):
    X = uniform(3000, 2)
    X[120:, 0] = usual
    curve = accumulated_effects(lambda X: np.sin(np.pi * X[:, 0]) + X[:, 1], X)["x0"]
    assert np.ptp(curve.mean) == pytest.approx(1, abs=0.03)
    assert np.ptp(curve.mean - np.sin(np.pi * curve.grid)) < 1e-9


@pytest.mark.parametrize(
    ("hours", "model", "slope"),
    [
        (4, lambda X: 5 + 65 * (X[:, 1] - X[:, 0]), -65),
        (700, lambda X: 5 + 65 * (X[:, 1] - X[:, 0]), -65),
        (4, lambda X: expit(8 * (X[:, 1] - X[:, 0]) - 4), None),
    ],
)
def test_a_curve_stays_within_what_the_model_predicts(hours, model, slope):
    X = (uniform(2000, 2) * [hours, 1]).cumsum(axis=1)
    with pytest.warns(SensitivityWarning) as caught:
        curve = accumulated_effects(model, X, [0])["x0"]
    assert caught[0].message.finding.code == "tied_column"
    assert np.ptp(curve.mean) <= np.ptp(model(X))
    assert (len(curve.grid) > 1) == (hours == 4)
    if slope:
        assert_allclose(np.diff(curve.mean) / np.diff(curve.grid), slope)
    assert len(EffectDisplay(curve).plot().axes_) == 1


def test_sampling_error_takes_no_probability_past_one():
    for seed in range(6):
        X = np.random.default_rng(seed).normal(size=(2000, 2))
        curve = accumulated_effects(lambda X: 1.0 * (X[:, 0] + X[:, 1] / 2 > 0), X, [0])["x0"]
        assert 0.75 < np.ptp(curve.mean) <= 1 + 1e-9
        assert len(curve.grid) == 21


def test_a_pair_has_the_interaction_and_neither_main_effect():
    X = uniform(4000, 3)
    effects = accumulated_effects(
        lambda X: X[:, 0] * X[:, 1] + np.exp(X[:, 0]) + X[:, 2], X, [(0, 1), ("x0", "x2"), 2]
    )
    surface = effects["x0", "x1"]
    assert_allclose(surface.mean, np.outer(*(grid - 0.5 for grid in surface.grids)), atol=0.015)
    assert_allclose(effects["x0", "x2"].mean, 0, atol=1e-9)
    assert surface.counts.sum() == 4000
    display = EffectDisplay(effects).plot()
    assert [ax.get_ylabel() for ax in display.axes_[:2]] == ["x1", "x2"]


def test_the_band_of_a_pair_covers_the_truth():
    covered = []
    for seed in range(10):
        X = np.random.default_rng(seed).uniform(-1, 1, (1500, 3))
        effects = accumulated_effects(lambda X: X.prod(axis=1), X, [(0, 1)], n_bins=5)
        covered.append(np.mean((effects["x0", "x1"].low < 0) & (effects["x0", "x1"].high > 0)))
    assert 0.85 < np.mean(covered) < 1


def test_a_pair_takes_categories_dates_and_gaps_and_is_blank_where_no_row_lies():
    u = uniform(2000, 3)
    X = pd.DataFrame(
        {"kind": np.where(u[:, 0] > 0.5, "b", "a"), "x": u[:, 1], "near": u[:, 1] + u[:, 2] / 9}
    )
    X["day"] = pd.Timestamp("2024") + pd.to_timedelta((u[:, 2] * 99).round(), "D")
    X.loc[:50, "x"] = np.nan

    def model(X):
        y = (X["kind"] == "b") * X["x"].fillna(0)
        return np.c_[y, -y]

    effects = accumulated_effects(model, X, [("kind", "x"), ("x", "near"), ("day", "kind")])
    surface = effects["kind", "x"]
    assert_allclose(surface.mean[..., 0], np.outer([-0.5, 0.5], surface.grids[1] - 0.5), atol=0.03)
    assert np.isnan(effects["x", "near"].mean[0, -1]).all()
    assert effects["day", "kind"].grids[0].dtype.kind == "M"
    EffectDisplay(effects).plot()
    with pytest.raises(ValueError, match="pairs of different"):
        accumulated_effects(model, X, [("x", "x")])
