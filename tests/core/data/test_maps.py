"""Outputs of two or more axes."""

import pickle

import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone

import sensest as s

UNIFORMS = [stats.uniform()] * 2
SLOPES = np.arange(1.0, 7).reshape(2, 3)
FIRST_SHARE = SLOPES**2 / (SLOPES**2 + 4)


def field(X):
    X = np.asarray(X)
    return X[..., 0, None, None] * SLOPES + 2 * X[..., 1, None, None]


def table(n=200):
    X = np.random.default_rng(0).random((n, 2))
    return X, field(X)


@pytest.mark.parametrize(
    "measure",
    [
        s.Delta(),
        s.LinearSensitivity(),
        s.Sobol(),
        s.PermutationTest(s.Kuiper(), random_state=0),
        s.Bootstrap(s.PermutationTest(s.Kuiper(), random_state=0), n_resamples=9, random_state=0),
        s.SurrogateAssisted(s.Kuiper(), n_samples=1024),
    ],
    ids=repr,
)
def test_a_map_gives_what_its_cells_give(measure):
    X, Y = table()
    shaped, flat = (clone(measure).fit(X, own) for own in (Y, Y.reshape(-1, 6)))
    assert np.array_equal(shaped.output_importances_, flat.output_importances_.reshape(2, 3, 2))
    assert np.array_equal(shaped.importances_, flat.importances_)
    for output in (5, (1, 2), (-1, -1), "y[1, 2]"):
        assert str(pickle.loads(pickle.dumps(shaped)).summary(output)) == str(flat.summary(5))
    assert shaped.fit(X, Y[:, 0]).output_importances_.shape == (3, 2)


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_function_may_return_a_map(vectorized, tmp_path):
    options = {"vectorized": vectorized, "journal": tmp_path / "runs.db", "random_state": 0}
    for _ in range(2):  # The second fit has only the journal's runs.
        result = s.Bootstrap(s.Sobol(field, distributions=UNIFORMS, n_base=256, **options)).fit()
        assert result.estimator_.output_total_order_[..., 0] == pytest.approx(FIRST_SHARE, abs=0.01)
    assert result.output_intervals_["first_order_"].low.shape == (2, 3, 2)
    assert result.output_bootstrap_distribution_.shape == (2, 3, 200, 2)


def test_precomputed_runs_a_study_and_the_fixing_curve():
    study = s.run_until_converged(s.Sobol("precomputed"), field, UNIFORMS, random_state=0)
    assert study.y.shape[1:] == (2, 3)
    assert study.estimator.output_first_order_[..., 0] == pytest.approx(FIRST_SHARE, abs=0.02)
    curve = s.fixing_curve(s.Sobol(distributions=UNIFORMS).fit(*table(40)), output=(1, 2))
    assert curve.error[0] == pytest.approx(0.1, abs=1e-3)


def test_a_report_names_the_cells():
    assert list(s.analyze(*table(), "kuiper", n_resamples=9).drivers)[-2:] == ["y[1, 1]", "y[1, 2]"]


def test_a_list_of_masked_maps_keeps_its_masks():
    X, Y = table()
    Y[:20, 0, 0] = 57.3
    masked, measure = np.ma.masked_equal(Y, 57.3), s.CorrelationRatio(nan_policy="omit")
    expected = measure.fit(X, masked).output_importances_
    assert np.array_equal(measure.fit(X, list(masked)).output_importances_, expected)


@pytest.mark.parametrize("is_table", [True, False])
def test_land_in_a_map_of_the_sea_scores_nothing(is_table):
    def sea(X):
        return np.where(SLOPES == 2, np.nan, field(X))

    X = table()[0]
    options = {"distributions": UNIFORMS, "multioutput": SLOPES, "random_state": 0}
    with pytest.warns(s.SensitivityWarning, match="constant"):
        fitted = s.Sobol(**options).fit(X, sea(X)) if is_table else s.Sobol(sea, **options).fit()
    expected = np.where(SLOPES == 2, 0, FIRST_SHARE)
    assert fitted.output_importances_[..., 0] == pytest.approx(expected, abs=0.01)
