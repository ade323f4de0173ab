"""The variance-based measures on a table of runs, and the intervals of a trained model."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import ndtr
from sklearn import config_context
from sklearn.datasets import make_friedman1
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sensest as s
from sensest import Bootstrap, Nataf, SensitivityWarning, Sobol, datasets
from sensest.surrogates import GradientBoosting

ISHIGAMI, UNIT = datasets.ishigami(), [stats.uniform()] * 3


def uniform(n, k=3, seed=0):
    return np.random.default_rng(seed).random((n, k))


def test_a_hundred_runs_give_every_index_with_no_design():
    X, y = ISHIGAMI.sample(100, random_state=0)
    truth, given = ISHIGAMI.true_values, {"distributions": ISHIGAMI.marginals}
    first, total = truth["first_order"], truth["total_order"]
    sobol = Sobol(second_order=True, **given).fit(X, y)
    assert isinstance(sobol.model_, s.PolynomialChaos)
    assert (sobol.source.kind, sobol.design_, sobol.n_evaluations_) == ("polynomial", None, 0)
    assert_allclose([sobol.first_order_, sobol.total_order_], [first, total], atol=5e-4)
    assert_allclose(sobol.second_order_[[0, 2, 0], [2, 0, 1]], [total[2], total[2], 0], atol=5e-4)
    squares = sobol.model_.coefficients_[1:] ** 2
    assert_allclose(squares @ (sobol.model_.terms_[1:] > 0) / squares.sum(), sobol.total_order_)
    terms = s.SobolDecomposition(**given).fit(X, y)
    assert terms.indices_[0, 2] == pytest.approx(total[2], abs=5e-4)
    assert_allclose(terms.total_order_, sobol.total_order_)
    assert_allclose(s.ShapleyEffects(**given).fit(X, y).importances_, terms.shapley_)
    assert_allclose(terms.shapley_, (first + total) / 2, atol=5e-4)
    grouped = Sobol(feature_groups={"pair": [0, 2]}, **given).fit(X, y)
    assert_allclose(grouped.first_order_[[0, 2]], 1 - first[1], atol=5e-4)


@pytest.mark.parametrize("interaction", [0, 0.15])
def test_the_indices_of_a_logarithmic_fit_are_those_of_y(interaction):
    def function(X):
        return np.exp(0.7 * X[:, 0] + 0.4 * X[:, 1] + interaction * X[:, 1] * X[:, 2])

    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    grid = function(np.stack(np.meshgrid(*[nodes] * 3, indexing="ij"), -1).reshape(-1, 3))
    grid, weights = grid.reshape(40, 40, 40), weights / weights.sum()
    square = grid**2 @ weights @ weights @ weights
    closed = [(np.moveaxis(grid, j, 2) @ weights) ** 2 @ weights @ weights for j in range(3)]
    truth = (square - np.array(closed)) / (square - (grid @ weights @ weights @ weights) ** 2)
    X = Nataf([stats.norm()] * 3).sample(60, random_state=0)
    sobol = Sobol(distributions=[stats.norm()] * 3).fit(X, function(X))
    assert sobol.model_.output_scale_ == "log"
    assert_allclose(sobol.total_order_, truth, atol=0.005 if interaction else 1e-4)


@pytest.mark.slow
def test_five_of_two_hundred_inputs_lead():
    X, y = make_friedman1(300, 200, noise=1, random_state=0)
    assert set(np.flatnonzero(Sobol().fit(X, y).ranking_ <= 5)) == set(range(5))


@pytest.mark.slow
def test_a_jump_a_text_column_and_a_pure_interaction():
    rng, n = np.random.default_rng(0), 4000
    X = pd.DataFrame(rng.normal(size=(n, 4)), columns=["jump", "left", "right", "inert"])
    X["text"] = rng.choice(["u", "v", "w"], n)
    y = 2 * (X["jump"] > 0) + X["left"] * X["right"] + X["text"].map({"u": 0, "v": 1, "w": -1})
    sobol = Sobol(random_state=0).fit(X, y)
    assert_allclose(sobol.total_order_, np.array([3, 3, 3, 0, 2]) / 8, atol=0.03)
    assert sobol.model_.score(X, y) == pytest.approx(sobol.model_score_, abs=0.02)


def test_trees_win_on_steps():
    X = uniform(600)
    sobol = Sobol(distributions=UNIT, random_state=0).fit(
        X, 3.0 * (X[:, 0] > 0.5) + 1.5 * (X[:, 1] > 0.5)
    )
    assert isinstance(sobol.model_, GradientBoosting)
    low, high = Bootstrap(FrozenEstimator(sobol), n_resamples=4).fit().confidence_interval_
    assert_allclose([sobol.total_order_, low, high], [[0.8, 0.2, 0]] * 3, atol=0.06)


def test_dependent_inputs_get_their_four_indices():
    inputs = Nataf([stats.norm()] * 2, {(0, 1): 0.6})
    X = inputs.sample(50, random_state=0)
    sobol = Sobol(distributions=inputs, random_state=0).fit(X, X[:, 0])
    assert_allclose([sobol.first_order_, sobol.total_order_], [[1, 0.36], [0.64, 0]], atol=0.01)


@pytest.mark.slow
def test_class_labels_count_as_indicators():
    X = uniform(400)
    labels = np.array(["low", "middle", "high"])[(3 * X[:, 1]).astype(int)]
    sobol = Sobol(random_state=0).fit(X, labels)
    assert sorted(sobol.output_names_) == ["high", "low", "middle"]
    assert_allclose(sobol.output_total_order_, [[0, 1, 0]] * 3, atol=0.03)
    assert sobol.model_score_ > 0.95


def test_outputs_are_weighted_by_their_variance():
    X = uniform(40)
    with pytest.warns(SensitivityWarning, match="'flat' is constant"):
        sobol = Sobol(distributions=UNIT).fit(X, {"a": X[:, 0], "b": 2 * X[:, 1], "flat": [1] * 40})
    assert_allclose(sobol.total_order_, [0.2, 0.8, 0], atol=1e-4)


def test_weights_give_the_distribution():
    scores = np.random.default_rng(0).normal(0, [2, 1], (1500, 2))
    weights, y = np.exp(-3 / 8 * scores[:, 0] ** 2), scores.sum(axis=1)
    assert Sobol().fit(scores, y).total_order_[0] > 0.75
    for model in ("auto", make_pipeline(StandardScaler(), LinearRegression())):
        sobol = Sobol(model, random_state=0).fit(scores, y, sample_weight=weights)
        assert_allclose(sobol.total_order_, 0.5, atol=0.04)
    with config_context(enable_metadata_routing=True):
        routed = make_pipeline(Sobol().set_fit_request(sample_weight=True))
        assert routed.fit(scores, y, sample_weight=weights)[0].total_order_[0] < 0.55


@pytest.mark.parametrize("measure", [Sobol, s.PermutationSobol])
def test_a_weight_of_0_does_not_hide_that_x_and_y_are_in_different_orders(measure):
    X = pd.DataFrame(np.random.default_rng(0).random((60, 2)), columns=["a", "b"])
    weights = np.r_[0, np.ones(59)]
    with pytest.raises(ValueError, match="index") as refusal:
        measure(LinearRegression()).fit(X, X["a"][::-1], sample_weight=weights)
    assert refusal.value.finding.code == "misaligned"


@pytest.mark.parametrize("measure", [Sobol, s.PermutationSobol])
def test_an_estimator_learns_a_map_cell_by_cell(measure):
    X = np.random.default_rng(0).random((60, 2))
    Y = X @ np.arange(12.0).reshape(2, 6)
    shaped, flat = (
        measure(LinearRegression(), random_state=0).fit(X, y) for y in (Y.reshape(-1, 2, 3), Y)
    )
    assert_array_equal(shaped.output_importances_, flat.output_importances_.reshape(2, 3, 2))


def test_weights_undo_a_dependence_that_the_sampling_made():
    scores = np.random.default_rng(0).multivariate_normal([0, 0], [[2, 1], [1, 2]], 1000)
    density = stats.multivariate_normal([0, 0], [[2, 1], [1, 2]]).pdf(scores)
    weights, X = stats.norm.pdf(scores).prod(axis=1) / density, ndtr(scores)
    assert Sobol(LinearRegression()).fit(X, X[:, 0]).distributions_.dependent_sets
    weighted = Sobol(LinearRegression()).fit(X, X[:, 0], sample_weight=weights)
    assert not weighted.distributions_.dependent_sets


@pytest.mark.slow
def test_replicates_are_held_out_together():
    rng, points = np.random.default_rng(0), np.arange(40).repeat(5)
    X, y = uniform(40, 5)[points], rng.normal(size=40)[points] + rng.normal(0, 0.1, 200)
    with pytest.warns(SensitivityWarning):
        found = Sobol(random_state=0).fit(X, y)
    assert [finding.code for finding in found.findings_] == ["replicates", "poor_fit"]
    with pytest.warns(SensitivityWarning, match="than chance"):
        sobol = Sobol(random_state=0).fit(X, y, groups=points)
    assert not sobol.distributions_.dependent_sets


@pytest.mark.parametrize(("n", "k"), [(20, 5), (100, 5), (100, 200)])
@pytest.mark.slow
def test_noise_is_not_taken_for_a_model(n, k):
    with pytest.warns(SensitivityWarning, match="than chance"):
        Sobol(random_state=0).fit(uniform(n, k), np.random.default_rng(1).normal(size=n))


def test_failed_runs_are_refused_or_left_out():
    X = uniform(60)
    y = np.where(np.arange(60) % 10, 2 * X[:, 0] + X[:, 1], np.nan)
    with pytest.raises(ValueError, match=r'6 NaN.*nan_policy="omit"'):
        Sobol().fit(X, y)
    sobol = Sobol(distributions=UNIT, nan_policy="omit")
    assert_allclose(sobol.fit(X, y).total_order_, [0.8, 0.2, 0], atol=1e-4)


def test_what_auto_cannot_do_is_said():
    with pytest.raises(ValueError, match=r"Call fit\(X, y\), or give a function"):
        Sobol(distributions=UNIT).fit()
    with pytest.raises(ValueError, match="at least 5"):
        Sobol().fit(uniform(4), np.arange(4.0))
    with pytest.raises(ValueError, match="model must be a function"):
        s.Morris("auto").fit(uniform(20), np.arange(20.0))


def test_seeds_workers_pickles_and_later_edits_change_nothing():
    X, y = ISHIGAMI.sample(60, random_state=0)
    first = Bootstrap(Sobol(), random_state=0).fit(X, y)
    sobol = Sobol(random_state=5).fit(X, y)
    X[:], y[:] = 0, 0
    again = Bootstrap(FrozenEstimator(pickle.loads(pickle.dumps(sobol))), n_jobs=2, random_state=0)
    assert_array_equal(again.fit().confidence_interval_, first.confidence_interval_)


def covered(measure, samples, truth):
    results = [Bootstrap(measure, random_state=0).fit(*sample) for sample in samples]
    low, high = np.array([result.intervals_["total_order_"] for result in results]).swapaxes(0, 1)
    return np.mean((low <= truth) & (truth <= high)), np.mean(high - low), results[0]


@pytest.mark.parametrize("model", ["auto", LinearRegression()], ids=["auto", "own"])
@pytest.mark.parametrize("source", ["noise", "marginals"])
@pytest.mark.slow
def test_intervals_hold_the_error_of_training(model, source):
    """A line is fitted exactly, so one source of error is left, of known size."""
    rng, n, slopes = np.random.default_rng(0), 60, np.array([2, 1.0])
    samples = [uniform(n, 2, seed) for seed in range(12)]
    samples = [(X, X @ slopes + (source == "noise") * rng.normal(0, 0.2, n)) for X in samples]
    given = UNIT[:2] if source == "noise" else "independent"
    measure = Sobol(model, distributions=given, n_base=64, random_state=0)
    share, width, result = covered(measure, samples, [0.8, 0.2])
    # By the delta method, from the slopes' errors or from those of the variances.
    error = 0.16 * np.sqrt(4 * 0.04 * 12 * 1.25 / n if source == "noise" else 2 * 0.8 / n)
    assert share >= 0.8
    assert 3 * error < width < 7.5 * error
    assert ("leave out" in str(result.summary())) == (model != "auto")


def test_a_model_that_half_of_the_rows_cannot_train_has_open_intervals():
    X = uniform(20)
    sobol = Sobol(KNeighborsRegressor(12), distributions=UNIT, n_base=64, random_state=0)
    with pytest.warns(SensitivityWarning):
        low, high = Bootstrap(sobol).fit(X, X[:, 0]).confidence_interval_
    assert_allclose([low, high], [[0] * 3, [1] * 3], atol=0.01)


@pytest.mark.slow
def test_a_pipeline_and_a_convergence_curve():
    X, y = ISHIGAMI.sample(128, random_state=0)
    result = Bootstrap(make_pipeline(StandardScaler(), Sobol(threshold=0.01))).fit(X, y)
    assert_array_equal(result.get_support(), [True, True, True, False])
    sobol = Sobol(distributions=ISHIGAMI.marginals)
    curve = s.convergence_curve(sobol, X, y, sizes=[64, 128], random_state=0)
    assert curve.half_widths[1] < curve.half_widths[0] / 2


@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.slow
def test_runs_are_added_until_the_intervals_are_narrow(wrapped):
    calls = []

    def model(X):
        calls.append(len(X))
        return ISHIGAMI.function(X)

    study = (Bootstrap(Sobol()) if wrapped else Sobol(), model, ISHIGAMI.marginals)
    result = s.run_until_converged(*study, tol=0.005, random_state=0)
    assert result.converged
    assert result.half_width <= 0.005
    # Of these, 128 are the plain runs that a study needs before it may call itself converged.
    assert sum(calls) == result.n_runs == len(result.y) <= 128 + 64
    assert_allclose(result.estimator.importances_, ISHIGAMI.true_values["total_order"], atol=0.005)


@pytest.mark.slow
def test_noise_never_converges():
    def model(X):
        return np.sin(1e6 * X.sum(axis=1))

    with pytest.warns(SensitivityWarning, match="than chance"):
        result = s.run_until_converged(Sobol(), model, UNIT, tol=0.9, max_runs=50, random_state=0)
    assert (result.reason, list(result.sizes)) == ("max_runs", [32, 48, 50])


def test_a_product_of_many_inputs_loses_none_of_its_interactions():
    sigmas = np.linspace(0.3, 0.7, 18)
    inputs = [stats.lognorm(sigma) for sigma in sigmas]
    X, own = Nataf(inputs).sample(80, random_state=0), np.expm1(sigmas**2)
    sobol, whole = Sobol(distributions=inputs).fit(X, X.prod(axis=1)), np.prod(1 + own)
    assert_allclose(sobol.first_order_, own / (whole - 1), rtol=0.01)
    assert_allclose(sobol.total_order_, whole / (whole - 1) * own / (1 + own), atol=0.01)


@pytest.mark.parametrize("law", [stats.lognorm(2), stats.pareto(2.5)], ids=["lognormal", "Pareto"])
def test_a_long_tail_keeps_its_variance_in_a_sum(law):
    X = Nataf([law, stats.norm()]).sample(80, "random", random_state=0)
    sobol = Sobol(distributions=[law, stats.norm()]).fit(X, X[:, 0] / law.std() + X[:, 1])
    assert_allclose(sobol.total_order_, 0.5, atol=0.005)
