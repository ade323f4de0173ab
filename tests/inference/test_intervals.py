"""Intervals reach the truth despite a biased estimate, and rank intervals hold their level."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

from sensest import Bootstrap
from sensest.core import ColumnMeasure, Score
from tests.measures import first_is_quick

N_ROWS, TRUTH, STANDARD_ERROR = 400, 5.0, 0.05
BIAS = 10 * STANDARD_ERROR


class ColumnMean(ColumnMeasure):
    """It ignores y, so each column is an independent trial with a known truth."""

    bias = 0.0

    def _prepare_output(self, y):
        return y

    def _score(self, column, output):
        return Score(column.values.mean())


class Bracketed(ColumnMean):
    """Its bias is the same at every size, so only the bracket tells of it."""

    def _score(self, column, output):
        mean = column.values.mean()
        return Score(mean + self.bias, bracket=tuple(sorted([mean, mean + self.bias])))


class Drifting(ColumnMean):
    """Its bias falls as 1 / n and it has no bracket, so only smaller samples tell of it."""

    def _score(self, column, output):
        return Score(column.values.mean() + self.bias * N_ROWS / column.size)


def columns(means):
    rng = np.random.default_rng(0)
    return rng.normal(means, size=(N_ROWS, len(means))), rng.random(N_ROWS)


@pytest.mark.parametrize("kind", [Bracketed, Drifting])
@pytest.mark.parametrize("bias", first_is_quick([BIAS, -BIAS, 0]))
def test_intervals_cover_the_truth_despite_a_bias(kind, bias, monkeypatch):
    monkeypatch.setattr(kind, "bias", bias)
    result = Bootstrap(kind(), n_resamples=30, random_state=0).fit(*columns([TRUTH] * 300))
    assert result.importances_.mean() == pytest.approx(TRUTH + bias, abs=STANDARD_ERROR)
    for low, high in (result.confidence_interval_, result.output_confidence_interval_):
        assert np.mean((low <= TRUTH) & (high >= TRUTH)) >= 0.9
        # An endless interval would cover too.
        assert np.mean(high - low) < 3 * abs(bias) + 6 * STANDARD_ERROR


@pytest.mark.parametrize("level", [0.5, 0.9])
def test_rank_intervals_leave_out_no_more_than_each_tails_share(level):
    X, y = columns(TRUTH + STANDARD_ERROR * np.linspace(0, 8, 40))
    result = Bootstrap(ColumnMean(), n_resamples=100, confidence_level=level, random_state=0)
    low, high = result.fit(X, y).rank_interval_
    ranks = stats.rankdata(-result.bootstrap_distribution_, axis=1)
    tail = (1 - level) / 2
    for beyond, reached in [(ranks < low, ranks <= low), (ranks > high, ranks >= high)]:
        assert beyond.mean(axis=0).max() <= tail + 1e-9
        assert np.median(reached.mean(axis=0)) >= tail - 1e-9


def test_tied_inputs_may_take_any_of_their_ranks():
    X, y = columns([1, 9, 5])
    result = Bootstrap(ColumnMean(), n_resamples=10, random_state=0).fit(X[:, [0, 1, 2, 2]], y)
    assert_array_equal(result.rank_interval_, [[4, 1, 2, 2], [4, 1, 3, 3]])
