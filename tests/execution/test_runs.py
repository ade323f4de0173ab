"""Calling a function: batches, failures, and keeping what was run."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sensest import Categorical, FailedRunsError, RunsInterrupted, SensitivityWarning, Sobol


def linear(X):
    return X[..., 0] + 2 * X[..., 1]


def study(model, **options):
    defaults = {"distributions": [stats.uniform()] * 2, "n_base": 64, "random_state": 0}
    return Sobol(model, **defaults | options)


def failing_after(n_calls, error):
    calls = iter(range(10**6))

    def model(X):
        if next(calls) == n_calls:
            raise error
        return linear(X)

    return model


def test_batches_are_bounded_and_shown(capsys):
    sizes = []
    study(
        lambda X: sizes.append(len(X)) or linear(X), batch_size=3, verbose=1, check_noise=False
    ).fit()
    assert sizes == [3] * 85 + [1]
    assert "256/256" in capsys.readouterr().err


def test_one_row_at_a_time_and_a_model_that_writes_into_its_argument():
    def destructive(x):
        y, x[...] = linear(x), 0
        return y

    expected = study(linear).fit()
    for vectorized in (True, False):
        fitted = study(destructive, vectorized=vectorized, batch_size=3).fit()
        assert_array_equal(fitted.outputs_, expected.outputs_)
        assert_array_equal(fitted.design_, expected.design_)


@pytest.mark.parametrize(
    ("error", "raised"),
    [
        (ZeroDivisionError("boom"), FailedRunsError),
        (SystemExit(1), FailedRunsError),
        (KeyboardInterrupt(), RunsInterrupted),
    ],
)
@pytest.mark.parametrize(("vectorized", "n_made"), [(True, 50), (False, 5)])
def test_a_model_that_throws_midway_loses_no_run(error, raised, vectorized, n_made):
    with pytest.raises(raised) as caught:
        study(failing_after(5, error), batch_size=10, vectorized=vectorized).fit()
    design, outputs = caught.value.design, caught.value.outputs
    assert caught.value.__cause__ is error
    assert_array_equal(design, study(linear).make_design())
    assert_array_equal(outputs[:n_made], linear(design[:n_made]))
    assert np.isnan(outputs[n_made:]).all()


def test_batches_under_way_in_other_workers_are_kept():
    made, model = [], failing_after(3, OSError())

    def recorded(X):
        y = model(X)
        made.extend(y)
        return y

    with pytest.raises(FailedRunsError) as caught:
        study(recorded, batch_size=4, n_jobs=2).fit()
    outputs = caught.value.outputs
    assert sorted(outputs[~np.isnan(outputs)]) == sorted(made)


@pytest.mark.parametrize("vectorized", [True, False])
def test_omit_drops_only_the_rows_that_raise(vectorized):
    def fragile(X):
        if np.any(linear(X) * 1e6 % 1 < 0.05):
            raise RuntimeError("diverged")
        return np.stack([linear(X), X[..., 0]], axis=-1)

    with pytest.warns(SensitivityWarning, match="raised an error on .*diverged"):
        fitted = study(fragile, nan_policy="omit", vectorized=vectorized).fit()
    assert_array_equal(np.isnan(fitted.outputs_[:, 1]), linear(fitted.design_) * 1e6 % 1 < 0.05)
    assert_allclose(fitted.output_total_order_, [[0.2, 0.8], [1, 0]], atol=0.01)


def test_omit_does_not_hide_a_model_that_never_works():
    calls = []
    with pytest.raises(FailedRunsError, match=r"ZeroDivisionError.* after 0 of"):
        study(lambda X: calls.append(0) or 1 / 0, nan_policy="omit", n_base=2**14).fit()
    assert len(calls) < 1000


def test_a_failed_row_may_be_none_where_there_are_several_outputs():
    calls = iter(range(10**6))
    fitted = study(lambda x: x if next(calls) % 31 else None, vectorized=False, nan_policy="omit")
    assert_allclose(fitted.fit().output_total_order_, np.eye(2), atol=0.01)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda x: x[0] + x[1], "shape .*vectorized=False"),
        (lambda X: X.T, "shape"),
        (lambda X: None, "shape"),
        (lambda X: X[:, 0] * 1j, "no real numbers"),
        (lambda X: np.full(len(X), "a"), "no real numbers"),
        (lambda X: X[:, : 1 + (X[0, 0] * 1e6 % 1 > 0.5)], "output.* a row at first"),
        (lambda X: np.where(X[:, 0] > 0.99, np.inf, 1.0), "NaN or inf"),
    ],
)
def test_what_is_no_output_is_refused(model, message):
    with pytest.raises(FailedRunsError, match=message):
        study(model).fit()


def test_an_error_in_the_analysis_keeps_the_runs():
    with pytest.raises(FailedRunsError, match="multioutput") as caught:
        study(linear, multioutput=[1, 2]).fit()
    assert_array_equal(caught.value.outputs, linear(caught.value.design))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda X: np.where(X[:, 1] > 0.8, np.nan, linear(X)), "fails depends on 'x1'"),
        (lambda X: np.where(linear(X) * 1e6 % 1 < 0.01, np.inf, linear(X)), "gave inf"),
        (lambda X: X[:, 0] ** -4, "extreme run"),
    ],
)
def test_doubtful_runs_warn(model, message):
    with pytest.warns(SensitivityWarning, match=message):
        study(model, nan_policy="omit", n_base=512).fit()


def test_a_warning_that_is_made_an_error_keeps_the_runs():
    with pytest.raises(SensitivityWarning, match="constant") as caught:
        study(lambda X: 0 * X[:, 0]).fit()
    assert (caught.value.design.shape, caught.value.outputs.shape) == ((256, 2), (256,))


def test_runs_on_learned_dependent_inputs_can_be_rescued():
    X = np.exp(np.random.default_rng(0).normal(size=(100, 2)).cumsum(axis=1) / 2)
    with pytest.raises(FailedRunsError) as caught:
        study(failing_after(15, OSError()), distributions=None, n_base=512).fit(X)
    error = caught.value
    rescued = study("precomputed", distributions=error.distributions, nan_policy="omit")
    whole = study(linear, distributions=None, n_base=480).fit(X)
    assert_allclose(rescued.fit(error.design, error.outputs).total_order_, whole.total_order_)


def test_dependence_that_no_correlation_describes_keeps_to_the_real_rows():
    x = np.random.default_rng(0).normal(size=500)
    sobol = study(linear, distributions=None).fit(X := np.column_stack([x, x**2]))
    assert [(f.code, f.columns) for f in sobol.findings_] == [("dependent_inputs", ("x0", "x1"))]
    assert_allclose(sobol.design_, X)


def test_text_categories_reach_a_function_as_labels_and_can_be_read_back():
    inputs = [Categorical(["low", "high", "mid"], [0.25, 0.25, 0.5]), stats.randint(0, 2)]
    level = {"low": 0, "mid": 1, "high": 2}
    fitted = study(lambda x: level[x[0]] + x[1], distributions=inputs, vectorized=False).fit()
    assert_allclose(fitted.total_order_, [2 / 3, 1 / 3], atol=0.005)
    reread = study("precomputed", distributions=inputs).fit(fitted.design_, fitted.outputs_)
    assert_allclose(reread.total_order_, fitted.total_order_)


def test_the_design_is_never_held_whole():
    sobol = study(linear, distributions=[stats.uniform()] * 300, n_base=256, batch_size=1000)
    tracemalloc.start()
    sobol.fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 300 * sobol.n_evaluations_ / 8


@pytest.mark.parametrize("batch_size", [None, 2, 3])
def test_a_square_result_is_read_rightly_or_refused(batch_size):
    def outputs(X):
        return tuple(X[:, 0] + j * X[:, 1] for j in range(batch_size or 16))

    for model in (outputs, lambda X: np.column_stack(outputs(X))):
        fitted = study(model, batch_size=batch_size).fit()
        assert_array_equal(fitted.outputs_, np.column_stack(outputs(fitted.design_)))
    with pytest.raises(FailedRunsError, match=r"such as X\[:, \[0\]\]"):
        study(lambda X: 3 * X[:, [0]] + X[:, 1], batch_size=batch_size or 8).fit()
    with pytest.raises(FailedRunsError, match="Transpose"):
        study(lambda X: np.array(outputs(X)), batch_size=batch_size).fit()


class SolverError(Exception):
    def __init__(self, code, text):
        super().__init__(f"{code}: {text}")


@pytest.mark.slow
def test_in_worker_processes_any_error_and_missing_values_are_failed_runs():
    def model(X):
        if (linear(X) * 1e6 % 1 < 0.03).any():
            raise SolverError(3, "diverged")
        y = pd.array(linear(X), dtype="Float64")
        y[linear(X) * 1e6 % 1 > 0.97] = pd.NA
        return pd.DataFrame({"u": y, "v": X[:, 0]})

    with parallel_config(backend="loky"), pytest.warns(SensitivityWarning, match="3: diverged"):
        fitted = study(model, nan_policy="omit", n_jobs=2).fit()
    digits = linear(fitted.design_) * 1e6 % 1
    assert_array_equal(np.isnan(fitted.outputs_[:, 0]), (digits < 0.03) | (digits > 0.97))
