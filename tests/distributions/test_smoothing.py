"""A smoothed marginal loses its chance lumps, and keeps its shape, ties and gaps."""

import numpy as np
import pytest
from scipy import stats

import sensest as s
from sensest.distributions import Interpolated, smoothed

U = (np.arange(20_000) + 0.5) / 20_000


def learned(values):
    return Interpolated((np.arange(len(values)) + 0.5) / len(values), np.sort(values))


@pytest.mark.parametrize(
    "law", [stats.uniform(), stats.norm(), stats.lognorm(1), stats.loguniform(1, 1000)]
)
def test_the_density_comes_nearer_to_the_truth(law):
    def distances(marginal):
        cells = np.diff(marginal.to_unit(law.ppf(np.linspace(0.001, 0.999, 51))))
        return np.abs(cells - cells.mean()).sum(), np.abs(law.cdf(marginal.quantile(U)) - U).max()

    samples = [learned(law.rvs(200, random_state=seed)) for seed in range(10)]
    rough, smooth = (
        np.mean([distances(f(m)) for m in samples], axis=0) for f in (lambda m: m, smoothed)
    )
    assert smooth[0] < rough[0] / 2
    assert smooth[1] < 1.2 * rough[1]


def test_ties_and_gaps_stay():
    u = np.random.default_rng(0).random(300)
    values = np.where(u < 0.2, 0, np.where(u < 0.6, u, u + 5))
    drawn = smoothed(learned(values)).quantile(U)
    assert np.mean(drawn == 0) == pytest.approx(np.mean(values == 0), abs=0.005)
    assert np.mean((drawn > 0.6) & (drawn < 5.6)) < 0.005
    assert drawn.max() == values.max()


@pytest.mark.parametrize("seed", range(3))
def test_an_assisted_delta_does_not_take_lumps_for_effects(seed):
    X = np.random.default_rng(seed).random((150, 3))
    delta = s.SurrogateAssisted(s.Delta(), n_samples=2**14).fit(X, 2 * X[:, 0] + X[:, 1])
    assert delta.importances_[1] == pytest.approx(1 / 6, abs=0.05)
