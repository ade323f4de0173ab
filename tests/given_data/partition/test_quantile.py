import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import mean_pinball_loss
from sklearn.utils.estimator_checks import parametrize_with_checks

import sensest as s
from sensest.core import Partition, Variable
from sensest.given_data.partition._quantile import PinballGain

WEIGHTS = np.array([2.0, 1.0, 0.0])
TRUTH = 1 - np.sqrt(1 - WEIGHTS**2 / 5)


def runs(n, seed=0):
    X = np.random.default_rng(seed).normal(size=(n, 3))
    return X, X @ WEIGHTS


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks([s.QuantileSensitivity(0.5)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("level", [0.1, 0.5, 0.9])
def test_a_bins_gain_is_the_loss_that_its_best_guess_saves(level):
    rng = np.random.default_rng(0)
    y, labels = rng.poisson(4, 90).astype(float), rng.integers(3, size=90)

    def loss(values, guess):
        return mean_pinball_loss(values, np.full(len(values), guess), alpha=level)

    overall = min(y, key=lambda guess: loss(y, guess))
    bins = Partition.of(labels)
    gains = [
        loss(y[own], overall) - min(loss(y[own], guess) for guess in y) for own in bins.members()
    ]
    found = PinballGain(Variable(y), level).mean_over(bins)
    assert found == pytest.approx(gains @ bins.shares / loss(y, overall))


@pytest.mark.parametrize("level", [0.05, 0.5, 0.95])
def test_a_sum_of_normals(level):
    found = [s.QuantileSensitivity(level).fit(*runs(8192, seed)).importances_ for seed in range(8)]
    assert np.sqrt(np.mean((found - TRUTH) ** 2, axis=0)).max() < 0.02


@pytest.mark.slow
def test_intervals_hold_at_a_far_quantile():
    result = s.Bootstrap(s.QuantileSensitivity(0.99), n_resamples=40, random_state=0)
    low, high = np.swapaxes(
        [result.fit(*runs(8192, seed)).confidence_interval_ for seed in range(20)], 0, 1
    )
    assert np.mean((low <= TRUTH) & (high >= TRUTH)) >= 0.9
    assert (high - low).max() < 0.3


def test_weights_undo_a_wider_sample():
    X, y = runs(20_000)
    weights = np.prod(stats.norm.pdf(1.5 * X) / stats.norm.pdf(X), axis=1)
    fitted = s.QuantileSensitivity(0.99).fit(1.5 * X, 1.5 * y, sample_weight=weights)
    assert fitted.importances_ == pytest.approx(TRUTH, abs=0.03)


def test_it_tests_and_screens():
    test = s.PermutationTest(s.QuantileSensitivity(0.9), random_state=0).fit(*runs(2000))
    assert test.get_support().tolist() == [True, True, False]


@pytest.mark.parametrize("level", [0.01, 0.99])
def test_too_few_rows_beyond_the_quantile_are_refused(level):
    with pytest.raises(ValueError, match="about 5 row") as caught:
        s.QuantileSensitivity(level).fit(*runs(500))
    assert caught.value.finding.code == "few_rows"


def test_classes_and_bad_levels_are_refused():
    X, y = runs(500)
    with pytest.raises(ValueError, match="no quantile"):
        s.QuantileSensitivity().fit(X, y > 0)
    with pytest.raises(ValueError, match="quantile"):
        s.QuantileSensitivity(95).fit(X, y)
