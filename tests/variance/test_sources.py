"""The three sources answer one question alike, and leave the same attributes."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.frozen import FrozenEstimator

import sensest as s
from sensest.model_based import shapley_effects_of
from sensest.surrogates import Surrogate

pytestmark = pytest.mark.filterwarnings("ignore::sensest.SensitivityWarning")
KINDS = ["polynomial", "design", "regressions"]


def table(kind):
    """Two inputs that have the source of this kind, and a third with a fifth of the variance."""
    # Orthogonal columns of one length have the true shares in the sample too.
    a, b, c = np.linalg.qr(np.random.default_rng(0).normal(size=(300, 3)))[0].T * np.sqrt(300)
    b = {"polynomial": b, "design": 0.6 * a + 0.8 * b, "regressions": a**2 + 0.1 * b}[kind]
    return np.c_[a, b, c], 2 * a + c


@pytest.fixture(scope="module")
def fits():
    return {kind: s.Sobol(random_state=0).fit(*table(kind)) for kind in KINDS}


@pytest.mark.parametrize("kind", KINDS)
def test_each_source_gives_the_true_shares(fits, kind):
    sobol = fits[kind]
    effects = shapley_effects_of(sobol.source, sobol.get_params())
    assert sobol.source.kind == effects.source.kind == kind
    assert_allclose([sobol.total_order_[2], effects.importances_[2]], 0.2, atol=0.04)
    assert effects.model_ is sobol.model_


def test_the_attributes_do_not_depend_on_the_source(fits):
    first, *others = ({name for name in dir(fit) if hasattr(fit, name)} for fit in fits.values())
    assert {"outputs_", "design_", "unexplained_"} <= first
    assert others == [first, first]


def test_a_pickled_source_gives_the_same_intervals():
    inputs = [stats.uniform()] * 3
    sobol = s.Sobol(lambda X: X[:, 0] * np.exp(X[:, 1]), distributions=inputs, n_base=64).fit()
    sobol.model = "precomputed"  # A lambda cannot be pickled.
    before, after = (
        s.Bootstrap(FrozenEstimator(fit), n_resamples=20, random_state=0).fit().confidence_interval_
        for fit in (sobol, pickle.loads(pickle.dumps(sobol)))
    )
    assert_allclose(after, before)


def test_regressions_that_explain_y_outweigh_a_surrogate_that_fails(monkeypatch):
    choose = Surrogate.of
    useless = {"explained": np.zeros(1), "missed": np.ones(1)}
    monkeypatch.setattr(Surrogate, "of", lambda *given: replace(choose(*given), **useless))
    result = s.Bootstrap(s.ShapleyEffects(), n_resamples=50).fit(*table("regressions"))
    low, high = np.array(result.confidence_interval_)[:, 2]
    assert 0.1 < low < 0.2 < high < 0.35
