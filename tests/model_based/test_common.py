"""What every model-based measure promises."""

import io
import pickle
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.utils.estimator_checks import parametrize_with_checks
from sklearn.utils.validation import check_is_fitted

from sensest import (
    DGSM,
    Bootstrap,
    Categorical,
    FailedRunsError,
    Morris,
    Nataf,
    SensitivityWarning,
    ShapleyEffects,
    Sobol,
    SobolDecomposition,
)

CLASSES = [Sobol, SobolDecomposition, ShapleyEffects, Morris, DGSM]
MARGINALS = {
    "a": stats.uniform(-1, 3),
    "b": stats.norm(1, 0.5),
    "c": stats.triang(0.3),
    "dummy": stats.expon(),
}
DEPENDENT = Nataf(MARGINALS, {("a", "b"): 0.6, ("b", "c"): -0.3})
GROUPS = {"ac": ["c", "a"]}
VARIANTS = {cls.__name__: (cls, {}) for cls in CLASSES} | {
    "second order": (Sobol, {"second_order": True}),
    "dependent Sobol": (Sobol, {"distributions": DEPENDENT}),
    "dependent Sobol groups": (Sobol, {"distributions": DEPENDENT, "feature_groups": GROUPS}),
    "dependent Shapley": (ShapleyEffects, {"distributions": DEPENDENT}),
    "Shapley groups": (ShapleyEffects, {"feature_groups": GROUPS}),
    "moebius groups": (SobolDecomposition, {"method": "moebius", "feature_groups": GROUPS}),
    "radial": (Morris, {"design": "radial"}),
    "Morris groups": (Morris, {"feature_groups": GROUPS}),
}


def model(X):
    return np.sin(2 * X[:, 0]) + X[:, 1] ** 2 / 2 + X[:, 0] * X[:, 2]


@pytest.fixture(params=VARIANTS)
def make(request):
    cls, options = VARIANTS[request.param]
    defaults = {"distributions": MARGINALS, "n_base": 128, "random_state": 0} | options
    return lambda model=model, **changes: cls(model, **defaults | changes)


def assert_same(first, second, **tolerance):
    for name, values in first.estimates_.indices.items():
        if tolerance:
            assert_allclose(second.estimates_.indices[name], values, **tolerance, err_msg=name)
        else:
            assert_array_equal(second.estimates_.indices[name], values, err_msg=name)


@pytest.mark.filterwarnings("ignore::sensest.SensitivityWarning")
@parametrize_with_checks(
    [
        *(cls(LinearRegression(), n_base=8) for cls in (Sobol, ShapleyEffects)),
        # The checks' columns are correlated, which these measures refuse unless told.
        *(
            cls(LinearRegression(), distributions="independent", n_base=8)
            for cls in (SobolDecomposition, Morris, DGSM)
        ),
    ],
    expected_failed_checks=lambda estimator: (
        {"check_sample_weight_equivalence_on_dense_data": "It has 30 columns, over the limit."}
        if isinstance(estimator, SobolDecomposition)
        else {}
    ),
)
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sensest.SensitivityWarning")
@parametrize_with_checks([Sobol(n_base=8)])
def test_scikit_learn_conventions_with_a_surrogate(estimator, check):
    check(estimator)


def test_seed_clone_pickle_workers_and_batches_change_nothing(make):
    state, filters = np.random.get_state()[1].copy(), list(warnings.filters)  # noqa: NPY002
    fitted = make().fit()
    assert_same(fitted, clone(fitted).fit())
    assert_same(
        fitted,
        pickle.loads(
            pickle.dumps(
                make().set_params(model="precomputed").fit(fitted.design_, fitted.outputs_)
            )
        ),
        atol=1e-9,
    )
    assert_same(fitted, make(n_jobs=2, batch_size=37).fit())
    assert not np.array_equal(fitted.importances_, make(random_state=1).fit().importances_)
    make(random_state=None).fit()
    assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    assert warnings.filters == filters


@pytest.mark.parametrize(("shift", "scale"), [(1e4, 1), (0, -1e-140), (0, 1e140)])
def test_shift_and_scale(make, shift, scale):
    plain, moved = make().fit(), make(lambda X: shift + scale * model(X)).fit()
    unit = abs(scale) if isinstance(plain, Morris) else 1
    assert_allclose(moved.importances_ / unit, plain.importances_, rtol=1e-5)


def test_unused_and_constant_inputs_score_exactly_zero(make):
    fitted = make(n_base=2048).fit()  # enough to tell the weakest input, near 0.02, from 0
    assert fitted.importances_[3] == 0
    assert (fitted.importances_[:3] > 0.005).all()
    assert list(fitted.summary()["feature"]) == list(MARGINALS)
    fixed = MARGINALS | {"b": Categorical([2.0])}
    fitted = make(distributions=fixed).fit()
    assert fitted.importances_[1] == 0
    reread = make("precomputed", distributions=fixed).fit(fitted.design_, fitted.outputs_)
    assert_same(fitted, reread, atol=1e-9)


def test_a_constant_output_scores_zero_with_a_warning(make):
    with pytest.warns(SensitivityWarning, match="constant"):
        assert not make(lambda X: np.full(len(X), 0.1)).fit().importances_.any()


def test_each_output_is_analysed_as_if_alone(make):
    both = make(lambda X: pd.DataFrame({"u": model(X), "v": 100 * X[:, 2]})).fit()
    assert list(both.output_names_) == ["u", "v"]
    assert_allclose(both.output_importances_[0], make().fit().importances_, atol=0.01)
    assert both.output_importances_[1, 2] == both.output_importances_[1].max()
    assert_allclose(both.importances_, both.output_weights_ @ both.output_importances_)


@pytest.mark.parametrize("sampler", ["sobol", "halton", "random"])
def test_a_design_is_what_fit_runs_and_grows_at_its_end(make, sampler):
    seen = []
    measure = make(
        lambda X: seen.append(X) or model(X),
        sampler=sampler,
        n_base=50,
        random_state=np.random.default_rng(0),
    )
    attributes, design = set(vars(measure)), measure.make_design()
    assert set(vars(measure)) == attributes
    assert measure.design_size() == (len(design), len(design) // 50)
    assert_array_equal(clone(measure).set_params(n_base=70).make_design()[: len(design)], design)
    measure.fit()
    for rows in (np.concatenate(seen), measure.design_):
        assert_array_equal(rows, design)
    assert_array_equal(measure.outputs_, model(design))
    assert measure.n_evaluations_ == len(design)


def test_a_design_survives_a_file_with_nine_digits_and_reordered_columns(make):
    fitted = make().fit()
    text = pd.DataFrame(fitted.design_, columns=list(MARGINALS)).to_csv(float_format="%.8e")
    frame = pd.read_csv(io.StringIO(text), index_col=0)
    reread = make("precomputed", random_state=None, n_base=2)
    assert_same(fitted, reread.fit(frame.iloc[:, ::-1], model(frame.to_numpy())), atol=1e-5)


def test_whole_blocks_may_be_missing_and_nothing_else(make):
    measure = make("precomputed")
    design, size = measure.make_design(), measure.design_size().block_size
    rng = np.random.default_rng(0)
    kept = np.delete(design, np.s_[3 * size : 5 * size], axis=0)
    assert_allclose(
        measure.fit(kept, model(kept)).importances_, make().fit().importances_, rtol=0.3, atol=0.05
    )
    edited, swapped = design.copy(), design.copy()
    edited[size + 1, :3] = edited[5 * size, :3]
    swapped[[1, size + 1]] = swapped[[size + 1, 1]]
    shifted = np.delete(design, np.s_[1 : size + 1], axis=0)
    plain = Nataf(MARGINALS).sample(len(design), "random", 0)
    for rows in (rng.permutation(design), design[:-1], edited, swapped, shifted, plain):
        with pytest.raises(ValueError, match=r"not a .* design.*given-data measure"):
            measure.fit(rows, model(rows))
    with pytest.raises(NotFittedError):
        check_is_fitted(measure)


def test_failed_runs_raise_with_the_runs_or_are_left_out(make):
    whole = make(n_base=4096).fit()
    design, outputs = whole.design_, whole.outputs_.copy()
    outputs[7] = np.nan
    with pytest.raises(FailedRunsError, match=r"1 of \d+ runs.* rows 7\.") as caught:
        make("precomputed").fit(design, outputs)
    error = pickle.loads(pickle.dumps(caught.value))
    assert_array_equal(error.design, design)
    assert_array_equal(error.outputs, outputs)
    outputs[np.random.default_rng(0).random(len(outputs)) < 0.03] = np.nan
    rescued = make("precomputed", nan_policy="omit").fit(design, outputs)
    assert_same(whole, rescued, atol=0.03, rtol=0.01)


def test_a_failure_costs_its_own_output_only(make):
    whole = make().fit()
    outputs = np.column_stack([whole.outputs_] * 2)
    outputs[::11, 1] = np.nan
    both = make("precomputed", nan_policy="omit").fit(whole.design_, outputs)
    assert_allclose(both.output_importances_[0], whole.importances_, atol=0.02)


def test_an_index_with_no_runs_is_an_error_and_not_zero(make):
    whole = make().fit()
    outputs = whole.outputs_.reshape(128, -1).copy()
    outputs[:, 1:] = np.nan
    with pytest.raises(FailedRunsError, match="Too few runs are left"):
        make("precomputed", nan_policy="omit").fit(whole.design_, outputs.ravel())


@pytest.mark.slow
def test_bootstrap_runs_the_model_once_and_matches_the_real_spread(make):
    counted = []
    measure = make(lambda X: counted.append(len(X)) or model(X), sampler="random")
    result = Bootstrap(measure, n_resamples=60, random_state=0).fit()
    assert sum(counted) == measure.design_size().n_rows
    others = [make(sampler="random", random_state=s).fit().importances_[:3] for s in range(12)]
    ratio = result.standard_error_[:3].sum() / np.std(others, axis=0, ddof=1).sum()
    assert 0.4 < ratio < 2.5


@pytest.mark.slow
def test_processes_give_the_same_numbers():
    weights = np.arange(4.0)
    for cls in CLASSES:
        measure = cls(lambda X: (X * weights).sum(axis=1), distributions=MARGINALS, n_base=64)
        serial = Bootstrap(measure.set_params(random_state=0), n_resamples=8, random_state=0)
        with joblib.parallel_config(backend="loky"):
            parallel = clone(serial).set_params(n_jobs=2, estimator__n_jobs=2).fit()
        assert_array_equal(parallel.bootstrap_distribution_, serial.fit().bootstrap_distribution_)


@pytest.mark.parametrize("cls", CLASSES)
def test_one_input(cls):
    fitted = cls(lambda X: 2 * X[:, 0], distributions=[stats.uniform()], random_state=0).fit()
    expected = {Morris: 2, DGSM: 12 / np.pi**2}.get(cls, 1)
    assert fitted.importances_ == pytest.approx([expected], abs=0.01)
    assert len(fitted.summary()["importance"]) == 1


@pytest.mark.parametrize(
    "measure",
    [Morris(model), DGSM(model), SobolDecomposition(model), Sobol(model, second_order=True)],
)
def test_measures_that_need_independence_refuse(measure):
    measure = clone(measure).set_params(n_base=64, random_state=0)
    X = DEPENDENT.sample(512, random_state=0)
    with pytest.raises(ValueError, match=r"'x0', 'x1' have a correlation of 0\.6"):
        measure.fit(X)
    design = measure.set_params(distributions="independent").fit(X).design_
    assert abs(np.corrcoef(design.T)[0, 1]) < 0.25
    with pytest.raises(ValueError, match="needs independent inputs"):
        measure.set_params(distributions=DEPENDENT).fit()
    if not isinstance(measure, DGSM):
        design = measure.set_params(feature_groups={"abc": list("abc")}).fit().design_
        assert np.corrcoef(design.T)[0, 1] == pytest.approx(0.6, abs=0.15)


@pytest.mark.parametrize("cls", CLASSES)
@pytest.mark.parametrize(
    "option",
    [
        {"n_base": 1},
        {"sampler": "grid"},
        {"batch_size": 0},
        {"vectorized": "no"},
        {"response_method": "score"},
        {"model": "function"},
        {"model": LinearRegression},
        {"distributions": "normal"},
        {"random_state": -1},
    ],
)
def test_bad_options_are_named(cls, option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} must be"):
        cls(model, distributions=MARGINALS).set_params(**option).fit()


@pytest.mark.parametrize(("sampler", "seed"), [("halton", 96), ("random", 65)])
def test_a_control_variate_that_leaves_no_variance_is_dropped(sampler, seed):
    options = {"distributions": MARGINALS, "n_base": 50, "sampler": sampler, "random_state": seed}
    found = ShapleyEffects(model, **options).fit()
    plain = ShapleyEffects(model, variance_reduction=False, **options).fit()
    assert_allclose(found.importances_, plain.importances_, atol=1e-12)
