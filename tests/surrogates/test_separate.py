"""An output keeps its own rows when another one lacks them."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LinearRegression

import sensest as s
from sensest.surrogates import SeparateSurrogates, sets_sharing_rows

X = np.random.default_rng(0).random((300, 3))
# The first output's largest effect lies where the second has no value.
Y = np.c_[10 * (X[:, 0] - 0.7).clip(0) + X[:, 1], np.where(X[:, 0] > 0.7, np.nan, X[:, 2])]
VARIANCES = np.array([100 * (0.3**3 / 3 - 0.3**4 / 4), 1 / 12, 0])
TOTALS = np.array([VARIANCES / VARIANCES.sum(), [0, 0, 1]])
OPTIONS = {"nan_policy": "omit", "random_state": 0}
UNIT = [stats.uniform()] * 3


def test_only_a_few_unrelated_rows_are_given_up():
    rows = np.arange(300)
    gaps = [rows < 0, X[:, 1] > 0.97, rows % 50 == 0, rows % 2 == 0, rows % 50 == 1, rows % 2 == 0]
    assert sets_sharing_rows(X, np.transpose(gaps)) == [[0, 2, 4], [1], [3, 5]]


@pytest.mark.slow
def test_a_region_is_not_lost_row_by_row():
    missing = X[:, 0].argsort().argsort()[:, None] < np.arange(40)
    assert max(map(len, sets_sharing_rows(X, missing))) <= 3


@pytest.mark.parametrize(
    ("measure", "tolerance"),
    [
        (s.Sobol(distributions=UNIT, **OPTIONS), 0.01),
        pytest.param(s.ShapleyEffects(distributions=UNIT, **OPTIONS), 0.01, marks=pytest.mark.slow),
        (s.PermutationSobol(**OPTIONS), 0.06),
    ],
)
def test_each_output_gets_its_own_totals(measure, tolerance):
    with pytest.warns(s.SensitivityWarning, match="'x0'.*'y0'"):
        measure = pickle.loads(pickle.dumps(measure.fit(X, Y[:, ::-1])))
    assert_allclose(measure.output_importances_, TOTALS[::-1], atol=tolerance)
    assert isinstance(measure.model_, SeparateSurrogates)
    assert_allclose(measure.model_.predict([[0.9, 0.5, 0.2]]), [[0.2, 2.5]], atol=0.03)


@pytest.mark.slow
def test_intervals_and_fixing_rest_on_each_outputs_rows():
    sobol = s.Sobol(distributions=UNIT, n_base=256, **OPTIONS)
    with pytest.warns(s.SensitivityWarning, match="'x0'.*'y1'"):
        result = s.Bootstrap(sobol, random_state=0).fit(X[:100], Y[:100])
    low, high = result.output_confidence_interval_
    assert (low - 1e-3 <= TOTALS).all()
    assert (high + 1e-3 >= TOTALS).all()
    assert s.fixing_curve(result, output=0).fixable(0.01) == ["x2"]


@pytest.mark.slow
def test_outputs_with_no_row_in_common_and_a_class_output():
    first = np.arange(300) < 150
    kinds = np.where(first, None, np.array(["low", "mid", "high"])[(3 * X[:, 2]).astype(int)])
    y = {"sum": np.where(first, X[:, 0] + X[:, 1], np.nan), "kind": kinds}
    sobol = s.Sobol(distributions=UNIT, **OPTIONS).fit(X, y)
    assert_allclose(sobol.output_total_order_, [[0.5, 0.5, 0], *[[0, 0, 1]] * 3], atol=0.06)
    assert sobol.model_score_ > 0.95


def test_a_users_estimator_may_not_lose_a_region():
    with pytest.raises(ValueError, match="omitted_rows"):
        s.PermutationSobol(LinearRegression(), **OPTIONS).fit(X, np.c_[X[:, 1], Y[:, 1]])
