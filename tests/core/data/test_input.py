"""Reading X and y, and the errors for what cannot be read."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context
from sklearn.exceptions import NotFittedError

from sensest import HSIC, Delta, Kuiper, SensitivityWarning
from sensest.core import Variable
from tests.measures import mixed_frame, table

X, y = table(100)


def changed(array, rows, value):
    array = array.astype(object if isinstance(value, str) else float)
    array[rows] = value
    return array


@pytest.mark.parametrize(
    ("X", "y", "message"),
    [
        (changed(X, ([3, 9], 1), np.nan), y, r"'x1'.*2 NaN.*rows 3, 9.*nan_policy=\"omit\""),
        (np.ma.masked_equal(X, X[4, 0]), y, "1 NaN.*rows 4"),
        (changed(X, (5, 0), np.inf), y, "1 inf.*rows 5.*Replace"),
        (X, changed(y, slice(10, 30), np.nan), "y contains 20 NaN.*10, 11, 12, 13, 14 and 15 more"),
        (X, y[:-1], "100 rows and y has 99.*one output row"),
        (X, sparse.csr_array(X), r"y is sparse.*toarray\(\)"),
        (X, pd.Series(pd.date_range("2020", periods=100)), "dates.*convert"),
        (changed(X, (7, 2), "n/a"), y, "Column 2.*'n/a' in rows 7.*Replace"),
        (X[:, 0], y, "2-D.*reshape"),
        (X + 0j, y, "Complex"),
        (pl.DataFrame(X).lazy(), y, "collect"),
        (pd.DataFrame(X, columns=list("abcaa")), y, "unique; 'a'"),
        (
            pd.DataFrame(X),
            pd.Series(y).sample(frac=1, random_state=0),
            r"different orders.*y.loc\[X.index\]",
        ),
    ],
)
def test_bad_data_names_the_cause_and_the_remedy(X, y, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Delta().fit(X, y)


@pytest.mark.parametrize(
    "option",
    [
        {"method": "KDE"},
        {"n_bins": 1},
        {"n_bins": 2.5},
        {"bandwidth": -1},
        {"ks_level": 95},
        {"nan_policy": "drop"},
        {"max_features": 0},
        {"max_features": 1.5},
        {"threshold": "mean"},
        {"multioutput": "raw_values"},
        {"multioutput": [1, 2]},
        {"n_jobs": 0},
        {"target_type": "class"},
        {"categorical_features": "x0"},
        {"categorical_features": [True]},
    ],
    ids=str,
)
def test_bad_option(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} must be .*; got"):
        Delta(**option).fit(X, y)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ({"g": ["x9"]}, "not a column"),
        ({"g": [0], "h": [0, 1]}, "once"),
        ({"g": []}, "no columns"),
        ([0, 1], "dict"),
    ],
)
def test_bad_groups(groups, message):
    with pytest.raises(ValueError, match=message):
        HSIC(feature_groups=groups).fit(X, y)


def test_a_failed_fit_leaves_no_result():
    measure = Delta().fit(X, y)
    with pytest.raises(ValueError, match="rows"):
        measure.fit(X, y[:5])
    with pytest.raises(NotFittedError):
        measure.summary()


def test_every_kind_of_gap_is_missing():
    frame, y = mixed_frame()
    frame["count"] = np.arange(len(y))
    expected = Kuiper().fit(frame[50:], y[50:]).importances_
    nullable = frame.convert_dtypes()
    nullable.iloc[:50] = pd.NA
    lists = {name: [None] * 50 + values[50:] for name, values in frame.to_dict("list").items()}
    objects = pd.DataFrame(lists, dtype=object)
    for form in (
        nullable,
        pl.DataFrame(lists),
        objects,
        objects.to_numpy(),
        nullable.astype({"soil": "category"}),
    ):
        assert_allclose(Kuiper(nan_policy="omit").fit(form, y).importances_, expected)
        with pytest.raises(ValueError, match="250 NaN"):
            Kuiper().fit(form, y)


def test_a_memmap_is_read_in_blocks(tmp_path):
    rng = np.random.default_rng(0)
    np.save(tmp_path / "X.npy", rng.random((4000, 1000), dtype=np.float32))
    X = np.load(tmp_path / "X.npy", mmap_mode="r")
    tracemalloc.start()
    with config_context(working_memory=0.25):
        fitted = Kuiper().fit(X, X[:, 3])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fitted.ranking_[3] == 1
    assert peak < X.nbytes / 4


@pytest.mark.parametrize("rows", [np.r_[:1000, :50], np.arange(200).repeat(5)])
def test_repeated_rows_are_flagged(rows):
    X, y = table(1000)
    with pytest.warns(SensitivityWarning, match="rows repeat"):
        Kuiper().fit(X[rows], y[rows])
    assert Kuiper().fit(X.round(1), y).ranking_[0] == 1  # repeats by chance are no reason to warn


def test_single_precision_sorts_as_double_does():
    values = np.random.default_rng(0).normal(size=500).round(2).astype(np.float32)
    values[:6] = 0.0, -0.0, 1e-45, -1e-45, 3e38, -3e38
    for sample in (values, np.append(values, np.float32("nan"))):
        order = Variable(sample).order
        assert_array_equal(np.sort(order), np.arange(len(sample)))
        assert_array_equal(sample[order], np.sort(sample))


@pytest.mark.parametrize("n_close", [0, 20, 5000])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_long_column_is_ordered_down_to_its_last_bit(n_close, sign):
    rng = np.random.default_rng(0)
    values = np.r_[rng.normal(size=5000), 1 + rng.integers(500, size=n_close) * 2.0**-52, 0, -0.0]
    x = Variable(sign * rng.permutation(values))
    assert_array_equal(x.sorted_values, np.sort(x.values))
    assert_array_equal(x.values[x.order], x.sorted_values)
    assert_array_equal(np.sort(x.order), np.arange(x.size))
