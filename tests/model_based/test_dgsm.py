import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression

from sensest import DGSM, Categorical, FailedRunsError, Morris, SensitivityWarning, datasets
from tests.model_based.refusals import refused

MARGINALS = {
    "uniform": stats.uniform(-1, 3),
    "normal": stats.norm(1, 2),
    "lognormal": stats.lognorm(0.7),
    "triangular": stats.triang(0.2, 0, 3),
    "truncated normal": stats.truncnorm(-1, 2),
    "exponential": stats.expon(),
    "U-shaped": stats.beta(0.5, 0.5),
}
UNIT = [stats.uniform()] * 2


def study(model, distributions, **options):
    return DGSM(model, distributions=distributions, **{"n_base": 4096, "random_state": 0} | options)


def test_the_counterexample():
    problem = datasets.derivative_counterexample()
    fitted = study(problem.function, problem.marginals).fit()
    assert_allclose(fitted.nu_, [1.221946, 3.2605613, 1, 1], rtol=0.02)
    assert_allclose(fitted.mu_, [1.0225918, 1.3979321, 1, 1], rtol=0.02)
    assert_allclose(fitted.upper_bound_, [0.35190128, 0.9389905, 0.28798431, 0.28798431], rtol=0.02)


def test_the_g_functions_ratio_is_48():
    problem = datasets.g_function([0, 1, 9, 99])
    bounds = study(problem.function, problem.marginals).fit().upper_bound_
    assert_allclose(np.pi**2 * bounds / problem.true_values["total_order"], 48, rtol=0.02)


@pytest.mark.parametrize("name", MARGINALS)
@pytest.mark.parametrize("shape", [np.sin, np.tanh, np.positive, np.square])
def test_the_bounds_hold(name, shape):
    marginal = MARGINALS[name]
    values = shape(marginal.ppf((np.arange(200_000) + 0.5) / 200_000))
    # Beside a normal term of the same variance, the true total index is a half.
    inputs = [marginal, stats.norm(0, values.std())]
    n_base = 2**16 if name == "lognormal" else 4096
    fitted = study(lambda X: shape(X[:, 0]) + X[:, 1], inputs, n_base=n_base).fit()
    assert fitted.lower_bound_[0] < 0.52
    assert 0.48 < fitted.upper_bound_[0] < 3
    if shape is np.positive:
        assert fitted.lower_bound_[0] == pytest.approx(0.5, abs=0.01)


def test_both_bounds_are_tight_for_a_linear_function_of_normals():
    fitted = study(lambda X: X @ [3, -1], [stats.norm(7, 1), stats.norm(0, 4)]).fit()
    assert_allclose([fitted.lower_bound_, fitted.upper_bound_], [[0.36, 0.64]] * 2, rtol=0.005)


def test_scales_of_1e_minus_9_and_1e9_in_one_model():
    inputs = [stats.uniform(0, 1e-9), stats.norm(5e9, 1e9), stats.uniform(1e9, 1e3)]
    fitted = study(lambda X: (1e9 * X[:, 0]) ** 2 + X[:, 1] / 1e9 + X[:, 2] / 1e3, inputs).fit()
    assert_allclose(fitted.nu_, [4e18 / 3, 1e-18, 1e-6], rtol=1e-3)


@pytest.mark.parametrize("step", [1e-4, 0.9])
def test_steps_stay_inside_the_support(step):
    marginals = [*MARGINALS.values(), stats.loguniform(1e-9, 1), stats.gamma(0.2)]
    design = study("precomputed", marginals, step=step).make_design()
    low, high = np.transpose([marginal.support() for marginal in marginals])
    assert ((design >= low) & (design <= high)).all()


def test_derivatives_near_a_singular_bound():
    fitted = study(lambda X: np.log(X[:, 0]), [stats.lognorm(2)]).fit()
    assert fitted.upper_bound_ == pytest.approx([1], abs=0.01)


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_gradient_replaces_the_differences(vectorized):
    def model(X):
        return np.stack([X[..., 0] * X[..., 1], np.sin(X[..., 0])], axis=-1)

    def gradient(X):
        second = np.stack([np.cos(X[..., 0]), 0 * X[..., 0]], axis=-1)
        return np.stack([X[..., ::-1], second], axis=-2)

    exact = study(model, UNIT, n_base=256, gradient=gradient, vectorized=vectorized).fit()
    assert exact.n_evaluations_ == 256
    assert_allclose(exact.output_nu_, study(model, UNIT, n_base=256).fit().output_nu_, rtol=1e-3)
    reread = study("precomputed", UNIT, gradient=gradient).fit(exact.design_, exact.outputs_)
    assert_array_equal(reread.upper_bound_, exact.upper_bound_)


@pytest.mark.parametrize(
    ("gradient", "message"),
    [
        (lambda X: X[:, 0], "gradient must return shape"),
        (lambda X: X * np.nan, "gradient gave NaN"),
    ],
)
def test_a_bad_gradient_keeps_the_models_runs(gradient, message):
    with pytest.raises(FailedRunsError, match=message) as caught:
        study(lambda X: X[:, 0], UNIT, gradient=gradient).fit()
    assert_array_equal(caught.value.outputs, caught.value.design[:, 0])


@pytest.mark.parametrize(
    ("marginal", "message"),
    [
        (stats.poisson(3), "'x0' is discrete"),
        (Categorical([1, 2]), "'x0' is discrete"),
        (stats.rv_histogram(([1, 0, 1], [0, 1, 2, 3]), density=False)(), "has a gap"),
    ],
)
def test_a_marginal_without_a_bound_is_refused(marginal, message):
    with pytest.raises(ValueError, match=message):
        study(lambda X: X[:, 0], [marginal]).fit()


def test_a_marginal_without_a_variance_warns():
    with pytest.warns(SensitivityWarning, match="no finite variance"):
        fitted = study(lambda X: np.arctan(X[:, 0]), [stats.cauchy()]).fit()
    assert fitted.upper_bound_ == pytest.approx([2 * np.sqrt(3) / np.pi], rel=0.01)


def test_learned_marginals_give_nearly_the_same_bounds():
    X = np.random.default_rng(0).normal(size=(4000, 2))
    fitted = DGSM(LinearRegression(), random_state=0).fit(X, X @ [1, 2])
    assert_allclose(fitted.lower_bound_, [0.2, 0.8], atol=0.03)
    assert_allclose(fitted.upper_bound_, [0.2, 0.8], rtol=0.15)


def test_a_forest_is_refused():
    X, y = datasets.ishigami().sample(500, random_state=0)
    with refused("jumps"):
        DGSM(RandomForestRegressor(30), random_state=0).fit(X, y)


@pytest.mark.parametrize(
    "model",
    [
        lambda X: X[:, 0] > 0.3,
        lambda X: X.sum(axis=1) + 0.1 * (X[:, 1] > 0.3),
        lambda X: 3 * X.prod(axis=1) + 0.5 * (X.sum(axis=1) > 1.2),
        lambda X: X[:, 0] + ((X[:, 0] > 0.5) ^ (X[:, 1] > 0.5)),
        lambda X: X[:, 0] + (X[:, 1] > 0.3) / 3,
        lambda X: X.sum(axis=1) + 5 * (X[:, 1] > 0.3),
    ],
)
def test_jumps_are_refused(model):
    with refused("jumps"):
        study(model, UNIT, n_base=512).fit()


def test_a_jump_inside_a_finite_difference_is_refused():
    design = study("precomputed", UNIT, n_base=512).make_design()
    start, moved, _ = next(block for block in design.reshape(512, 3, 2) if 0.3 < block[0, 0] < 0.7)
    with refused("jumps"):
        study(lambda X: X[:, 0] > (start[0] + moved[0]) / 2, UNIT, n_base=512).fit()


@pytest.mark.parametrize(
    ("form", "offset"), [("%.17g", 1e11), ("%.6g", 10), ("%.6g", 1000), ("%.4f", 0)]
)
def test_differences_that_drown_in_rounding_are_refused_with_a_step_that_works(form, offset):
    def model(X):
        return np.char.mod(form, offset + X @ [2, 1]).astype(float)

    with refused("rounding") as caught:
        study(model, UNIT, n_base=512).fit()
    needed = re.search(r"step=([\d.e-]*\d)", str(caught.value))
    fitted = study(model, UNIT, n_base=512, step=float(needed[1]) if needed else 0.5).fit()
    assert_allclose(fitted.nu_, [4, 1], rtol=0.02)


def test_a_gradient_that_is_not_the_models_is_refused():
    with refused("jumps"):
        study(lambda X: X @ [2, 1], UNIT, n_base=256, gradient=lambda X: [2, 0] + 0 * X).fit()


def test_a_clipped_model_does_not_warn():
    assert study(lambda X: X[:, 0].clip(0.7, 0.9), UNIT).fit().nu_[0] == pytest.approx(
        0.2, abs=0.01
    )


def test_a_morris_design_is_no_finite_difference():
    design = Morris("precomputed", distributions=UNIT, design="radial").make_design()
    with pytest.raises(ValueError, match="too long for a derivative"):
        study("precomputed", UNIT).fit(design, design[:, 0])


@pytest.mark.parametrize("n", [500, 50_000])
def test_a_learned_heavy_tail_keeps_its_variance(n):
    rng = np.random.default_rng(0)
    X = np.c_[rng.lognormal(size=n), rng.normal(0, 2, n)]
    shares = X.var(axis=0) / X.var(axis=0).sum()
    fitted = study(lambda X: X.sum(axis=1), None).fit(X)
    assert_allclose(fitted.lower_bound_, shares, atol=0.06)
    assert (fitted.upper_bound_ > shares - 0.03).all()


def test_a_learned_input_that_is_mostly_one_value_is_refused():
    rng = np.random.default_rng(0)
    X = np.c_[(rng.random(2000) < 0.2) * rng.normal(100, 5, 2000), rng.normal(0, 40, 2000)]
    with refused("jumps"):
        study(lambda X: X.sum(axis=1), None).fit(X)


def test_a_small_design_without_its_distributions_still_bounds():
    made = study(lambda X: X @ [1, 2], UNIT, n_base=8).fit()
    read = DGSM("precomputed").fit(made.design_, made.outputs_)
    assert_allclose(read.upper_bound_, [0.2, 0.8], rtol=0.5)


def test_a_model_that_saturates_does_not_warn():
    fitted = study(lambda X: np.tanh(12 * X[:, 0]), [stats.norm()], n_base=1024).fit()
    assert fitted.nu_[0] == pytest.approx(16 * stats.norm.pdf(0), rel=0.05)


def test_the_approximation_and_the_sampled_bounds():
    dgsm = study(lambda X: X[:, 0] + X[:, 1] ** 2, UNIT).fit()
    variance = 1 / 12 + 4 / 45
    assert_allclose(dgsm.approximate_total_, np.array([1, 4 / 3]) / 12 / variance, rtol=0.01)
    assert_allclose(dgsm.sampled_lower_bound_, np.array([1, 0]) / 12 / variance, atol=0.01)
    assert_allclose(dgsm.sampled_upper_bound_, np.array([1, 4]) / 12 / variance, rtol=0.01)
    linear = study(lambda X: X @ [1, 1], [stats.norm(0, 2), stats.expon()]).fit()
    assert_allclose(linear.sampled_lower_bound_, [0.8, 0.2], rtol=0.02)
    assert_allclose(linear.sampled_upper_bound_, linear.approximate_total_, rtol=1e-6)


def test_a_kink_leaves_no_sampled_lower_bound():
    dgsm = study(lambda X: abs(X[:, 0] - 0.5) + X[:, 1], [stats.uniform()] * 2).fit()
    assert_allclose(dgsm.sampled_lower_bound_, [0, 0.8], atol=0.01)
