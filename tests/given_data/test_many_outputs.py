"""Outputs that are scored together, or share a null sample, get what they would get alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sensest as s

RNG = np.random.default_rng(0)
X = np.c_[RNG.random((300, 2)), RNG.integers(4, size=300)]
Y = X[:, :1] * np.linspace(0, 6, 20) + RNG.normal(size=(300, 20))
Y[:, 3], Y[:, 4], Y[:30, 5] = Y[:, 3].round(), Y[:, 4] > 1, np.nan


@pytest.mark.parametrize("weights", [None, RNG.uniform(0.5, 2, 300)], ids=["plain", "weighted"])
def test_delta_of_many_outputs(weights):
    def fit(y):
        result = s.Bootstrap(s.Delta(nan_policy="omit"), n_resamples=3, random_state=0)
        result.fit(X, y, weights)
        return [result.output_importances_, *result.output_confidence_interval_]

    assert_allclose(fit(Y), np.hstack([fit(y) for y in Y.T]), atol=1e-6)


def test_outputs_with_the_same_ties_share_a_null_sample():
    test = s.PermutationTest(s.Kuiper(nan_policy="omit"), random_state=0).fit(X, Y)
    floors = test.output_noise_floor_[:, 0]
    assert len(set(np.delete(floors, [3, 4, 5]))) == 1
    assert len(set(floors)) == 4
    raw = s.PermutationTest(s.Wasserstein(), n_permutations=19, random_state=0).fit(X, Y[:, :3])
    assert len(set(raw.output_noise_floor_[:, 0])) == 3


def test_shuffles_of_the_correlation_ratio_give_the_f_test():
    test = s.PermutationTest(s.CorrelationRatio(), n_permutations=4000, random_state=0)
    found = test.fit(X[:, 2:], Y[:, 6:]).output_pvalues_[:, 0]
    exact = stats.f_oneway(*(Y[X[:, 2] == level, 6:] for level in range(4))).pvalue
    assert_allclose(found, exact, atol=0.04)


@pytest.mark.slow
def test_sobol_on_many_outputs_of_any_size():
    sobol = s.Sobol("precomputed", distributions=[stats.uniform()] * 2, n_base=64, random_state=0)
    sobol.set_params(variance_reduction=False)
    design = sobol.make_design()
    y = design[:, 0] + 2 * design[:, 1] ** 2
    outputs = np.outer(y, np.logspace(-300, 300, 601)) + np.logspace(-297, 303, 601)
    expected = sobol.fit(design, y).total_order_
    assert_allclose(sobol.fit(design, outputs).output_total_order_, np.tile(expected, (601, 1)))
