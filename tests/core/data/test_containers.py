"""Whatever `fit` takes is read alike, and works everywhere."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import sensest as s
from tests.measures import first_is_quick, mixed_frame

FRAME, y = mixed_frame(300)
FRAME = FRAME[["team", "rain", "soil"]].assign(count=np.arange(300) % 7)
LISTS = FRAME.to_dict("list")
CONTAINERS = {
    "pandas": FRAME,
    "pandas, nullable": FRAME.convert_dtypes(),
    "pandas, categories": FRAME.astype({"soil": "category", "count": "Int64"}),
    "polars": pl.DataFrame(LISTS),
    "pyarrow": pa.table(LISTS),
    "record batch": pa.RecordBatch.from_pydict(LISTS),
    "dict of lists": LISTS,
    "dict of series": dict(FRAME.items()),
    "dict of polars series": pl.DataFrame(LISTS).to_dict(),
    "dict of pyarrow arrays": {name: pa.array(values) for name, values in LISTS.items()},
    "list of rows": FRAME.to_numpy().tolist(),
    "objects": FRAME.to_numpy(),
}
each_container = pytest.mark.parametrize("X", CONTAINERS.values(), ids=list(CONTAINERS))


def columns_of(result):
    if isinstance(result, pa.Table):
        return [column.to_pylist() for column in result.columns]
    return np.asarray(result).T.tolist()


@each_container
def test_transform(X):
    assert columns_of(s.Kuiper(max_features=2).fit_transform(X, y)) == [
        LISTS["rain"],
        LISTS["soil"],
    ]
    with pytest.warns(UserWarning, match="No features"):
        assert s.Kuiper(threshold=2).fit_transform(X, y).shape == (300, 0)


@each_container
@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_frame_that_comes_out_keeps_the_dtypes(X, library):
    own = s.Kuiper().set_output(transform=library).fit_transform(X, y)
    with config_context(transform_output=library):
        configured = s.Kuiper().fit_transform(X, y)
    for result in (own, configured):
        assert type(result).__module__.startswith(library)
        dtypes = [str(dtype).lower() for dtype in result.dtypes]
        assert (dtypes[1], dtypes[3]) == ("float64", "int64")
        assert list(result[result.columns[2]]) == LISTS["soil"]


def wrapped_results(X, y):
    pipeline = make_pipeline(FunctionTransformer(), s.Kuiper())
    options = {"n_resamples": 3, "random_state": 0}
    return [
        *s.Bootstrap(pipeline, **options).fit(X, y).confidence_interval_,
        *s.convergence_curve(s.Kuiper(), X, y, sizes=[100, 300], **options).low,
        *s.convergence_curve(pipeline, X, y, sizes=[100], **options).importances,
    ]


@pytest.fixture(scope="module")
def results_of_the_frame():
    return wrapped_results(FRAME, y)


@each_container
@pytest.mark.parametrize(
    "outputs", first_is_quick([{"cost": y}, y, y.tolist(), pa.array(y)]), ids=type
)
def test_wrappers_and_curves(X, outputs, results_of_the_frame):
    assert_allclose(wrapped_results(X, outputs), results_of_the_frame)


@pytest.mark.parametrize("convert", [dict, pa.table, pl.DataFrame])
def test_scikit_learn_estimators_get_what_they_take(convert):
    frame = FRAME[["rain", "count"]].astype(float)
    X, target = convert(frame.to_dict("list")), 9 * frame["rain"].to_numpy() + frame["count"].values
    for estimator in (
        s.PermutationTest(make_pipeline(StandardScaler(), s.Kuiper()), random_state=0),
        s.Sobol(LinearRegression(), n_base=64, random_state=0),
    ):
        assert_allclose(
            estimator.fit(X, target).importances_, estimator.fit(frame, target).importances_
        )
        assert_array_equal(estimator.fit(X, target).transform(X), frame)


def test_transform_checks_the_names_in_a_dict():
    with pytest.raises(ValueError, match="feature names should match"):
        s.Kuiper().fit(LISTS, y).transform(dict(reversed(LISTS.items())))


def test_a_mask_survives_transform():
    X = np.ma.masked_array(FRAME[["rain"]].to_numpy(), np.arange(300) % 10 == 0)
    assert_array_equal(np.isnan(s.Kuiper(nan_policy="omit").fit_transform(X, y)), X.mask)


CODES = np.random.default_rng(0).integers(40, size=600)
BY_CODE = np.random.default_rng(1).normal(size=40)[CODES]


@pytest.mark.parametrize(
    "column",
    [
        pd.Series(CODES, dtype="category"),
        pd.Categorical(CODES),
        pd.CategoricalIndex(CODES),
        pa.array(CODES).dictionary_encode(),
        pa.chunked_array([pa.array(part).dictionary_encode() for part in np.split(CODES, 2)]),
    ],
    ids=type,
)
def test_numbered_categories_stay_categories(column):
    declared = s.HSIC(categorical_features=[0]).fit(CODES[:, None], BY_CODE)
    assert_allclose(s.HSIC().fit({"zone": column}, BY_CODE).importances_, declared.importances_)
    assert_allclose(s.HSIC().fit(BY_CODE[:, None], column).importances_, declared.importances_)


def test_series_in_a_dict_are_paired_by_their_index():
    shuffled = {name: FRAME[name].sample(frac=1, random_state=j) for j, name in enumerate(FRAME)}
    expected = s.Kuiper().fit(pd.DataFrame(shuffled), y).importances_
    assert_array_equal(expected, s.Kuiper().fit(FRAME, y).importances_)
    assert_array_equal(s.Kuiper().fit(shuffled, y).importances_, expected)
    assert_array_equal(
        s.convergence_curve(s.Kuiper(), shuffled, y, sizes=[300]).importances[0], expected
    )
    with pytest.raises(ValueError, match="different orders"):
        s.Kuiper().fit({"rain": FRAME["rain"]}, {"cost": pd.Series(y)[::-1]})
    with pytest.raises(ValueError, match="repeated labels"):
        s.Kuiper().fit({"a": pd.Series([1, 2], [0, 0]), "b": pd.Series([1, 2], [0, 1])}, [1, 2])


@pytest.mark.parametrize("values", [[7, None, 8], [0.5, None, 1.5], ["a", None, "b"]], ids=str)
@pytest.mark.parametrize("nulls", ["mask", "encode"])
def test_a_null_in_a_dictionary_is_missing(values, nulls):
    column, output = pa.array(values * 20).dictionary_encode(nulls), np.arange(60.0)
    for X in (
        {"a": column},
        pa.table({"a": column}),
        pd.DataFrame({"a": pd.arrays.ArrowExtensionArray(column)}),
    ):
        with pytest.raises(ValueError, match="20 NaN"):
            s.Kuiper().fit(X, output)
    with pytest.raises(ValueError, match="20 NaN"):
        s.Kuiper().fit(output[:, None], column)
