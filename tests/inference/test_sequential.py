import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

from sensest import (
    DGSM,
    Bootstrap,
    CorrelationRatio,
    FailedRunsError,
    Morris,
    Nataf,
    SensitivityWarning,
    ShapleyEffects,
    Sobol,
    SobolDecomposition,
    datasets,
    run_until_converged,
)

PROBLEM = datasets.g_function([0, 1, 9])


def run(estimator, model=PROBLEM.function, distributions=PROBLEM.marginals, **options):
    return run_until_converged(estimator, model, distributions, **{"random_state": 0} | options)


@pytest.mark.parametrize(
    ("estimator", "truth"),
    [
        (Sobol("precomputed"), "total_order"),
        (SobolDecomposition(PROBLEM.function), "total_order"),
        (Bootstrap(Sobol("precomputed"), n_resamples=5), "total_order"),
        (DGSM("precomputed"), "upper_bound"),
        (CorrelationRatio(), "first_order"),
        (make_pipeline(Nataf(), CorrelationRatio()), "first_order"),
    ],
)
def test_it_settles_near_the_truth_and_runs_no_row_twice(estimator, truth):
    seen = []
    # DGSM's bound is near 4, and its first few small rounds may agree by chance on a wrong one.
    n_start = 512 if isinstance(estimator, DGSM) else None
    result = run(
        estimator, lambda X: seen.append(X) or PROBLEM.function(X), tol=0.01, n_start=n_start
    )
    assert (result.converged, result.reason) == (True, "converged")
    assert result.change <= 0.01
    assert_allclose(result.importances[-1], PROBLEM.true_values[truth], atol=0.03)
    assert_array_equal(np.concatenate(seen), result.X)
    assert len(np.unique(result.X, axis=0)) == result.n_runs == result.sizes[-1] < 100_000
    assert_array_equal(result.sizes[1:], 2 * result.sizes[:-1])
    assert not hasattr(estimator, "importances_")


@pytest.mark.parametrize(
    ("estimator", "n_runs"),
    [
        (ShapleyEffects("precomputed"), 1000),
        pytest.param(Morris("precomputed", design="radial"), 1000, marks=pytest.mark.slow),
        (CorrelationRatio(), 1003),
    ],
)
def test_the_budget_ends_it_and_is_used_up(estimator, n_runs):
    result = run(estimator, tol=1e-9, max_runs=1003)
    assert (result.converged, result.reason, result.n_runs) == (False, "max_runs", n_runs)
    assert list(result.estimator.feature_names_in_) == PROBLEM.feature_names


def test_a_last_round_that_adds_little_proves_nothing():
    assert not run(CorrelationRatio(), tol=0.9, n_start=64, max_runs=130).converged


def test_an_output_that_never_varied_has_not_converged():
    with pytest.warns(SensitivityWarning, match="constant"):
        assert not run(Sobol("precomputed"), lambda X: X[:, 0] > 2, max_runs=2000).converged


def test_dependent_inputs_and_a_fitted_model():
    problem = datasets.most_additive()
    frame = pd.DataFrame(problem.sample(50, random_state=0)[0], columns=problem.feature_names)
    frozen = FrozenEstimator(LinearRegression().fit(frame.iloc[:, ::-1], frame @ np.ones(3)))
    result = run(Sobol("precomputed"), frozen, problem.distributions)
    assert_allclose(result.estimator.total_order_, problem.true_values["total_order"], atol=0.02)


@pytest.mark.parametrize("estimator", [Sobol("precomputed"), CorrelationRatio()])
@pytest.mark.parametrize("failure", [lambda: 1 / 0, lambda: np.nan])
def test_a_failure_keeps_the_runs_of_all_rounds(estimator, failure):
    calls = iter(range(10**6))
    with pytest.raises(FailedRunsError) as caught:
        run(
            estimator,
            lambda x: failure() if next(calls) == 400 else x.sum(),
            vectorized=False,
            tol=1e-9,
        )
    assert_array_equal(caught.value.outputs[:400], caught.value.design[:400].sum(axis=1))


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        (Sobol("precomputed", sampler="lhs"), {}, "runs would be wasted"),
        (Morris("precomputed", n_candidates=2000), {}, "runs would be wasted"),
        (Sobol("precomputed"), {"max_runs": 7}, "Raise max_runs"),
        (Sobol("precomputed"), {"model": "precomputed"}, "can be run now"),
        (Sobol("precomputed"), {"tol": 0}, "tol must be"),
        (DGSM("precomputed"), {"distributions": [stats.poisson(1)]}, "discrete"),
    ],
)
def test_what_cannot_work_is_refused_before_any_run(estimator, options, message):
    with pytest.raises(ValueError, match=message) as caught:
        run(estimator, **options)
    assert not isinstance(caught.value, FailedRunsError)


@pytest.mark.parametrize("measure", [Sobol("precomputed"), CorrelationRatio()])
def test_the_outputs_keep_their_names(measure):
    def model(X):
        return pd.DataFrame({"cost": X[:, 0], "mass": X[:, 1]})

    result = run_until_converged(measure, model, PROBLEM.marginals, max_runs=2000, random_state=0)
    assert list(result.y.columns) == ["cost", "mass"]
    assert_allclose(result.estimator.summary(output="mass")["importance"], [0, 1, 0], atol=0.1)
