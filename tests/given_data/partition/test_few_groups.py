"""Under few groups a large delta can score 0, and its interval must still hold it."""

import numpy as np
import pytest

import sensest as s


@pytest.mark.parametrize("seed", range(6))
def test_the_interval_holds_an_effect_that_the_groups_hide(seed):
    rng, groups = np.random.default_rng(seed), np.arange(16).repeat(20)
    x, other = rng.normal(size=(2, 16))[:, groups] + 0.05 * rng.normal(size=(2, 320))
    y = 0.7 * x + np.sqrt(1 - 0.7**2) * other
    result = s.Bootstrap(s.Delta(), n_resamples=30, random_state=0)
    (low,), (high,) = result.fit(x[:, None], y, groups=groups).confidence_interval_
    assert low <= s.datasets.bivariate_normal(0.7).true_values["delta"][0] <= high
