"""What every given-data measure promises."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import clone
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import sensest as s
from tests.measures import (
    COLUMN_MEASURES,
    MEASURES,
    RANK_MEASURES,
    REGRESSIONS,
    each,
    expected_failures,
    finding_codes,
    fit,
    importances,
    mixed_frame,
    table,
)

X, y = table()
quietly = pytest.mark.filterwarnings("ignore::sensest.SensitivityWarning")
# scikit-learn's checks use fewer rows than a full quadratic has terms, which is rightly refused.
ONE_OF_EACH = [
    *(kind() for kind in dict.fromkeys(map(type, MEASURES)) if kind is not s.PolynomialSobol),
    s.PolynomialSobol(interactions=False),
]


@quietly
@parametrize_with_checks([s.Delta(), s.HSIC()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@quietly
@parametrize_with_checks(
    [
        *(measure for measure in ONE_OF_EACH if not isinstance(measure, s.Delta | s.HSIC)),
        s.Delta(method="kde"),
        s.Delta(method="cdf"),
        s.Kuiper(nan_policy="omit"),
    ],
    expected_failed_checks=expected_failures,
)
def test_scikit_learn_checks_on_the_other_measures(estimator, check):
    check(estimator)


@each(MEASURES)
def test_finds_the_drivers(measure):
    fitted = fit(measure, X, y)
    assert_array_equal(fitted.ranking_[:2], [1, 2])
    assert fitted.importances_[4] == 0
    assert_array_equal(fitted.output_importances_, [fitted.importances_])
    assert_array_equal(fitted.feature_importances_, fitted.importances_.clip(min=0))


@each(MEASURES)
def test_workers_pickling_and_global_state_change_nothing(measure):
    state, filters = np.random.get_state()[1].copy(), list(warnings.filters)  # noqa: NPY002
    fitted = pickle.loads(pickle.dumps(fit(measure, X, y)))
    assert_array_equal(fitted.importances_, importances(measure, X, y, n_jobs=2))
    assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    assert warnings.filters == filters


@quietly
@each(MEASURES, quick=1)
@settings(max_examples=6, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 2**16), n=st.integers(24, 300), decimals=st.integers(0, 3))
def test_order_of_rows_and_columns_is_irrelevant(measure, seed, n, decimals):
    X, y = table(n, seed)
    y = y.round(decimals)
    expected, columns = importances(measure, X, y), np.random.default_rng(seed).permutation(5)
    rows = np.argsort(y)
    assert_allclose(
        importances(measure, X[rows][:, columns], y[rows]), expected[columns], atol=1e-7
    )


@each(MEASURES, quick=1)
@pytest.mark.parametrize(("shift", "scale"), [(1e9, 1), (0, 1e-200), (0, 1e200)])
def test_shift_and_scale(measure, shift, scale):
    X, y = (np.round(values * 1024) / 1024 for values in table())
    expected = importances(measure, X, y)
    assert_allclose(importances(measure, (X + shift) * scale, y), expected, atol=1e-7)
    if isinstance(measure, s.ValueOfInformation):
        assert_allclose(
            importances(measure, X, np.column_stack([0 * y + shift, y + shift]) * scale) / scale,
            expected,
            atol=1e-7,
        )
    else:
        assert_allclose(importances(measure, X, (y + shift) * scale), expected, atol=1e-7)


@each(RANK_MEASURES)
def test_rank_measures_ignore_monotone_transforms(measure):
    extreme = y.copy()
    extreme[np.argsort(y)[[0, -2, -1]]] = -np.inf, 1e300, np.inf
    for changed in (np.exp(8 * y), extreme):
        assert_allclose(
            importances(measure, np.exp(X), changed), importances(measure, X, y), atol=1e-12
        )


@each(
    [s.Delta(), s.KolmogorovSmirnov(), s.Kuiper(), s.CorrelationRatio(), s.Wasserstein(), s.HSIC()]
)
@pytest.mark.parametrize("n", [600, 601])
def test_reversing_an_axis_changes_nothing(measure, n):
    X, y = table(n)
    y = np.maximum(y, -1)
    assert_allclose(importances(measure, -X, -y), importances(measure, X, y), atol=1e-5)


@each(MEASURES, quick=1)
def test_layouts_and_dtypes(measure, tmp_path):
    whole = np.round(X * 50)
    expected = importances(measure, whole, y)
    np.save(tmp_path / "X.npy", whole)
    forms = [
        whole.astype(np.float32),
        whole.astype(np.int16),
        np.asfortranarray(whole),
        whole.tolist(),
        np.load(tmp_path / "X.npy", mmap_mode="r"),
        pd.DataFrame(whole),
        pl.DataFrame(whole),
    ]
    for form in forms:
        assert_allclose(importances(measure, form, y), expected, atol=1e-9)


@quietly
@each([*COLUMN_MEASURES, s.LinearSensitivity(kind="pearson")])
def test_ten_rows_and_more_columns(measure):
    wide = np.random.default_rng(0).random((10, 30))
    # Uneven values may fall into tighter bins under another column than under their own.
    wide[:, 7] = wide[:, 7].argsort()
    values = importances(measure, wide, wide[:, 7])
    assert values[7] == pytest.approx(values.max())


@each(MEASURES)
def test_constant_output(measure):
    with pytest.warns(s.SensitivityWarning) as caught:
        assert_array_equal(importances(measure, X, np.full(len(X), 0.1)), 0)
    assert "constant_output" in finding_codes(caught)


@each([*COLUMN_MEASURES, *REGRESSIONS], quick=1)
def test_several_outputs(measure):
    outputs = pd.DataFrame({"first": y, "second": 10 * X[:, 2]})
    alone = np.array([importances(measure, X, outputs[name]) for name in outputs])
    fitted = fit(measure, X, outputs)
    assert_allclose(fitted.output_importances_, alone, atol=1e-7)
    assert_allclose(fitted.summary(output="second")["importance"], alone[1], atol=1e-7)
    variance_based = isinstance(measure, s.CorrelationRatio | s.PolynomialSobol)
    for option, weights in [
        ("auto", outputs.var() if variance_based else None),
        ("uniform_average", None),
        ("variance_weighted", outputs.var()),
        ([1, 3], [1, 3]),
    ]:
        expected = np.average(alone, axis=0, weights=weights)
        assert_allclose(importances(measure, X, outputs, multioutput=option), expected, atol=1e-7)


@each([*COLUMN_MEASURES, s.LinearSensitivity(kind="pearson")], quick=1)
def test_omit_costs_only_the_column_or_output_with_the_missing_value(measure):
    holed, outputs = X.copy(), np.column_stack([y, y])
    holed[:100, 0] = outputs[-150:, 1] = np.nan
    result = fit(measure, holed, outputs, nan_policy="omit").output_importances_
    for output, last in enumerate([None, -150]):
        assert_allclose(
            result[output, 0], importances(measure, X[100:last], y[100:last])[0], atol=1e-9
        )
        assert_allclose(result[output, 1:], importances(measure, X[:last], y[:last])[1:], atol=1e-9)


@each(REGRESSIONS[::2])
def test_regressions_omit_incomplete_rows(measure):
    holed = X.copy()
    holed[:100, 0] = np.nan
    assert_allclose(
        importances(measure, holed, y, nan_policy="omit"), importances(measure, X[100:], y[100:])
    )


@each(MEASURES)
def test_a_column_of_nan_is_never_unimportant(measure):
    with pytest.raises(ValueError, match="rows"):
        fit(measure, np.column_stack([X, np.full(len(X), np.nan)]), y, nan_policy="omit")


@each(COLUMN_MEASURES, quick=1)
def test_categories_and_classes_ignore_their_names(measure):
    frame, y = mixed_frame()
    labels = np.array(["low", "middle", "high"])[np.digitize(y, [0.5, 4])]
    renamed = frame.assign(soil=frame["soil"].str[::-1].astype("category"))
    as_polars = pl.DataFrame(frame.to_dict("list"))
    for output, other in [(y, y), (labels, np.array([label[::-1] for label in labels]))]:
        expected = importances(measure, frame, output)
        assert expected[:2].min() > expected[2:].max()
        assert_allclose(importances(measure, renamed, other), expected, atol=1e-10)
        assert_allclose(importances(measure, as_polars, pl.Series(output)), expected, atol=1e-10)
    codes = frame.assign(soil=pd.factorize(frame["soil"])[0])
    declared = importances(
        measure,
        codes,
        pd.factorize(labels)[0],
        categorical_features=["soil"],
        target_type="categorical",
    )
    assert_allclose(declared, expected, atol=1e-10)


@each([*REGRESSIONS, s.ValueOfInformation()])
def test_classes_are_refused_where_they_have_no_meaning(measure):
    with pytest.raises(ValueError, match="Delta"):
        fit(measure, X, np.array(["a", "b", "c"])[np.digitize(y, [-1, 1])])


@each(
    [
        s.CorrelationRatio(),
        s.Wasserstein(),
        s.HSIC(),
        s.DistanceCorrelation(),
        s.LinearSensitivity(),
        s.PolynomialSobol(),
    ]
)
@quietly
def test_raw_measures_flag_extreme_rows(measure):
    extreme = y.copy()
    extreme[3] = 1e6
    with pytest.warns(s.SensitivityWarning) as caught:
        fit(measure, X, extreme)
    assert "extreme_values" in finding_codes(caught)
    extreme[3] = np.inf
    with pytest.raises(ValueError, match=r"1 inf value.*rows 3.*rank"):
        fit(measure, X, extreme)


@quietly
@each(ONE_OF_EACH, quick=1)
def test_composes_with_scikit_learn(measure):
    assert_array_equal(
        SelectFromModel(measure, max_features=2, threshold=-np.inf).fit(X, y).get_support(True),
        [0, 1],
    )
    assert_array_equal(RFE(measure, n_features_to_select=2).fit(X, y).get_support(True), [0, 1])
    pipeline = make_pipeline(clone(measure), Ridge())
    option = f"{pipeline.steps[0][0]}__max_features"
    assert GridSearchCV(pipeline, {option: [1, 2]}, cv=2).fit(X, y).best_params_ == {option: 2}
