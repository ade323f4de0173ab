from warnings import catch_warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from sensest import Bootstrap, Delta, Nataf, SensitivityWarning, Sobol, fixing_curve
from sensest.plotting import FixingDisplay

INPUTS = dict.fromkeys(["big", "left", "inert", "right", "small"], stats.norm())
X = Nataf(INPUTS).sample(64, random_state=0)
# The pair's interaction is in both of their totals, and is lost only once.
ERRORS = np.array([0, 0.0025, 0.0925, 0.1025, 1.1025]) / 1.1025
ORDER = ["inert", "small", "left", "right", "big"]


def model(X):
    return X[:, 0] + 0.3 * X[:, 1] * X[:, 3] + 0.1 * X[:, 3] + 0.05 * X[:, 4]


def quadratic():
    return make_pipeline(PolynomialFeatures(), LinearRegression())


def study(model, **options):
    return Sobol(model, distributions=INPUTS, random_state=0, **options)


def precomputed():
    design = study("precomputed", n_base=32).make_design()
    return study("precomputed").fit(design, model(design))


@pytest.mark.parametrize(
    ("source", "fit"),
    [
        ("polynomial", lambda: study("auto").fit(X, model(X))),
        ("polynomial", lambda: Bootstrap(study("auto")).fit(X, model(X))),
        ("model", lambda: study(quadratic()).fit(X, model(X))),
        ("model", lambda: study(FrozenEstimator(quadratic().fit(X, model(X)))).fit()),
        ("surrogate", precomputed),
    ],
)
def test_the_joint_totals_of_a_known_model(source, fit):
    measure = fit()
    before = measure.importances_.copy()
    curve = fixing_curve(measure)
    assert (curve.source, list(curve.features)) == (source, ORDER)
    assert_allclose(curve.error, ERRORS, rtol=0.08, atol=1e-5)
    assert (curve.high >= ERRORS - 1e-6).all()
    assert curve.fixable(0.01) == ["inert", "small"]
    assert_allclose(measure.importances_, before)


@pytest.mark.slow
def test_a_function_is_not_run_again_and_rough_runs_give_the_sums():
    calls = []

    def rough(X):
        calls.append(len(X))
        return np.sin(40 * X[:, 0] * X[:, 1]) + 0.05 * X[:, 4]

    sobol = study(rough, n_base=64).fit()
    curve = fixing_curve(sobol)
    assert sum(calls) == sobol.n_evaluations_
    assert curve.source == "sum of totals"
    assert "upper bound" in str(curve)
    assert_allclose(curve.error, np.sort(sobol.total_order_).cumsum().clip(max=1))
    assert curve.fixable(0.02) == ["inert", "right", "small"]


def test_many_small_effects_add_up():
    inputs = [stats.uniform()] * 9
    X = Nataf(inputs).sample(50, random_state=0)
    sobol = Sobol(distributions=inputs).fit(X, X[:, 0] + 0.06 * X[:, 1:].sum(axis=1))
    assert (sobol.total_order_ < 0.01).sum() == 8
    assert len(fixing_curve(sobol).fixable(0.01)) == 2


def test_inputs_that_stand_in_for_each_other_are_not_both_fixable():
    inputs = Nataf([stats.norm()] * 3, {(0, 1): 0.999})
    X = inputs.sample(50, random_state=0)
    sobol = Sobol(FrozenEstimator(LinearRegression().fit(X, X.sum(axis=1))), distributions=inputs)
    curve = fixing_curve(sobol.set_params(random_state=0).fit())
    assert (sobol.total_order_[:2] < 0.001).all()
    assert len(curve.fixable(0.01)) == 1
    assert curve.error[1] == pytest.approx(0.8, abs=0.02)
    assert "set from those that are kept" in curve.notes[0]


def test_outputs_and_feature_groups():
    sobol = study("auto", feature_groups={"pair": ["left", "right"]})
    sobol.fit(X, {"main": 100 * X[:, 0], "minor": X[:, 1]})
    assert set(fixing_curve(sobol).fixable()) == {"inert", "small", "pair"}
    assert set(fixing_curve(sobol, output="minor").fixable()) == {"inert", "small", "big"}


@pytest.mark.parametrize("surrogate", ["auto", LinearRegression()])
def test_nothing_is_fixable_by_a_surrogate_that_explains_little(surrogate):
    with pytest.warns(SensitivityWarning, match="intervals"):
        sobol = study(surrogate).fit(X, 0.3 * X[:, 0] + np.sin(50 * X[:, 2]))
    assert fixing_curve(sobol).fixable(0.5) == []


def test_wrong_arguments():
    with pytest.raises(NotFittedError):
        fixing_curve(Sobol())
    with pytest.raises(ValueError, match="a fitted Sobol"):
        fixing_curve(Delta().fit(X, model(X)))
    with pytest.raises(ValueError, match="a share from 0 to 1"):
        fixing_curve(study("auto").fit(X, model(X))).fixable(5)


def test_the_display_shows_the_curve():
    display = FixingDisplay.from_estimator(study("auto"), X, model(X))
    assert [label.get_text().lstrip("+ ") for label in display.ax_.get_yticklabels()] == ORDER
    assert display.ax_.get_title() == "2 of 5 inputs can be fixed within 1%"
    assert_allclose(display.ax_.collections[1].get_offsets()[1:, 0], ERRORS[1:], rtol=0.01)


def test_what_is_unexplained_counts_against_the_tolerance_unless_it_is_called_noise():
    X = Nataf(INPUTS).sample(400, random_state=0)
    y = X[:, 0] + np.random.default_rng(0).normal(0, X[:, 0].std() / 2, 400)
    sobol = study("auto").fit(X, y)
    assert fixing_curve(sobol).fixable(0.05) == []
    assert len(fixing_curve(sobol, noisy=True).fixable(0.05)) == len(INPUTS) - 1


@pytest.mark.parametrize("size", [0.25, 0.06])
@pytest.mark.slow
def test_an_effect_too_fast_for_the_runs_is_not_fixable(size):
    a, b, c = np.random.default_rng(0).random((3, 100))
    with catch_warnings(action="ignore"):
        sobol = Sobol(random_state=0).fit(np.c_[a, b, c], a + size * np.sin(120 * b))
    assert fixing_curve(sobol).fixable(0.01) == []


def test_replicates_tell_noise_from_a_missed_effect():
    rng = np.random.default_rng(0)
    points = rng.random((60, 3)).repeat(10, axis=0)
    y = points[:, 0] + rng.normal(0, 0.1, 600)
    with catch_warnings(action="ignore"):
        plain = Sobol(random_state=0).fit(points, y)
        rough = Sobol(random_state=0).fit(points, y + 0.1 * np.sin(500 * points[:, 1]))
    assert fixing_curve(plain).unexplained == pytest.approx(0.01 / y.var(), rel=0.2)
    assert set(fixing_curve(plain).fixable(0.02)) == {"x1", "x2"}
    assert fixing_curve(rough).fixable(0.02) == []


def _wide_rows(n_rows, n_copies=1):
    """With a variance of 4 where the law has 1."""
    rng = np.random.default_rng(0)
    X = rng.uniform(-(12**0.5), 12**0.5, (n_rows // n_copies, 3)).repeat(n_copies, axis=0)
    return X, rng.normal(size=n_rows)


@pytest.mark.parametrize("model", ["auto", LinearRegression()])
def test_what_is_unexplained_is_a_share_under_the_given_law(model):
    X, noise = _wide_rows(1000)
    sobol = Sobol(model, distributions=[stats.norm()] * 3, random_state=0)
    sobol.fit(X, X[:, 0] + 0.15 * noise)
    assert 1 - sobol.model_score_ < 0.007
    curve = fixing_curve(sobol)
    # Some 60 of the held-out rows lie where the law does, which gives a standard error of 18%.
    assert curve.unexplained == pytest.approx(0.15**2 / (1 + 0.15**2), rel=0.36)
    assert curve.fixable(0.01) == []
    assert sobol.unexplained_ == curve.unexplained


def test_noise_counts_where_the_law_puts_its_weight():
    X, noise = _wide_rows(1000)
    y = X[:, 0] + 0.3 * X[:, 0] ** 2 * noise
    sobol = Sobol(distributions=[stats.norm()] * 3).fit(X, y)
    # The noise has a variance of 0.09 E x⁴, which is 0.27 under the law and 2.6 in the rows.
    assert sobol.unexplained_ == pytest.approx(0.27 / 1.27, abs=0.07)


@pytest.mark.filterwarnings("ignore::sensest.SensitivityWarning")
def test_replicates_show_the_noise_under_the_given_law_too():
    X, noise = _wide_rows(1200, n_copies=3)
    sobol = Sobol(distributions=[stats.norm()] * 3).fit(X, X[:, 0] + 0.3 * noise)
    assert sobol.unexplained_ == pytest.approx(0.09 / 1.09, rel=0.25)
    # The noise is 2% of the rows' variance, which would excuse only a quarter of that.
    assert fixing_curve(sobol).high[1] < sobol.unexplained_ / 2


def test_a_model_that_has_no_score_does_not_claim_to_explain_everything():
    X, noise = _wide_rows(60)
    # Without its held-out rows, the table has too few for so many neighbours.
    with pytest.warns(SensitivityWarning):
        sobol = Sobol(KNeighborsRegressor(55), n_base=64, random_state=0).fit(X, X[:, 0] + noise)
    assert np.isnan(sobol.model_score_)
    assert np.isnan(sobol.unexplained_)
