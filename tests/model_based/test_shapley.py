import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sensest import Nataf, ShapleyEffects, SobolDecomposition, datasets

DECAYING = 0.6 ** np.abs(np.subtract.outer(range(12), range(12)))


def effects(problem, **options):
    return (
        ShapleyEffects(
            problem.function, distributions=problem.distributions, random_state=0, **options
        )
        .fit()
        .importances_
    )


@pytest.mark.parametrize(
    "problem",
    [
        datasets.most_additive(0.8),
        datasets.most_additive(-0.5),
        datasets.most_additive(0.99999),
        datasets.gaussian_linear(np.linspace(3, -1, 12), DECAYING),
    ],
)
@pytest.mark.parametrize(
    ("options", "tolerance"), [({}, 0.002), ({"variance_reduction": False, "n_base": 8192}, 0.02)]
)
def test_gaussian_linear_models(problem, options, tolerance):
    found = effects(problem, **options)
    assert_allclose(found, problem.true_values["shapley"], atol=tolerance)
    assert found.sum() == pytest.approx(1, abs=1e-12)


def test_a_nonlinear_model_of_dependent_inputs():
    # With three inputs, the sets are one input and all but one, which the Sobol' indices give.
    problem = datasets.most_ishigami(3)
    both = problem.true_values["first_order"] + problem.true_values["total_order"]
    assert_allclose(effects(problem, n_base=16_384), 1 / 3 + both / 2 - both.sum() / 6, atol=0.015)


@pytest.mark.parametrize("groups", [None, {"g": [0, 3]}])
def test_under_independence_they_are_the_decompositions(groups):
    problem = datasets.g_function([0, 0.5, 1, 3, 9])
    options = {"n_base": 4096, "feature_groups": groups}
    whole = SobolDecomposition(
        problem.function, distributions=problem.marginals, random_state=1, **options
    )
    assert_allclose(effects(problem, **options), whole.fit().shapley_, atol=0.01)


@pytest.mark.parametrize("variance_reduction", [False, True])
def test_a_group_is_one_player(variance_reduction):
    problem = datasets.most_additive(0.8)
    found = effects(
        problem, feature_groups={"g": [0, 1]}, n_base=4096, variance_reduction=variance_reduction
    )
    last = (problem.true_values["first_order"][2] + problem.true_values["total_order"][2]) / 2
    assert_allclose(found, [1 - last, 1 - last, last], atol=0.015)


def test_forty_inputs():
    problem = datasets.gaussian_linear(np.r_[3, np.ones(39)], {(0, 1): 0.5})
    assert_allclose(effects(problem), np.r_[9.5, 3.5, np.ones(38)] / 51, atol=0.005)


def test_a_precomputed_design_takes_one_dependent_discrete_factor():
    inputs = Nataf([stats.bernoulli(0.4), stats.norm(), stats.norm()], {(0, 1): 0.5, (0, 2): 0.3})
    fitted = ShapleyEffects(lambda X: X.sum(axis=1), distributions=inputs, random_state=0).fit()
    measure = ShapleyEffects("precomputed", distributions=inputs)
    assert_allclose(measure.fit(fitted.design_, fitted.outputs_).importances_, fitted.importances_)
    measure.set_params(distributions=Nataf([stats.bernoulli(0.4)] * 2, {(0, 1): 0.5}))
    with pytest.raises(ValueError, match="in which order the discrete inputs"):
        measure.make_design()
