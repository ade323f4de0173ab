"""Sparse tables, ids, numbered classes, and what a wrapper keeps."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import sensest as s
from tests.measures import COLUMN_MEASURES, each, finding_codes, sweep

quietly = pytest.mark.filterwarnings("ignore::sensest.SensitivityWarning")


def mostly_zeros(n=600):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 8)) * (rng.random((n, 8)) < [0.3, 0.05, 0.01, 0.1, 0.1, 0, 1, 0.6])
    X[:, 3], X[:, 4] = X[:, 3] != 0, -np.abs(X[:, 4])
    return X, 2 * X[:, 0] + 3 * X[:, 3] + rng.normal(size=n)


@quietly
@each([*COLUMN_MEASURES, s.ForwardSelection()])
@sweep("output", ["numbers", "ties", "classes", "weighted"], quick=1)
def test_sparse_gives_the_dense_result(measure, output):
    X, y = mostly_zeros()
    metadata = {"sample_weight": 1 + np.arange(len(y)) % 3} if output == "weighted" else {}
    y = {"ties": y.round(), "classes": y > 1}.get(output, y)
    try:
        expected = clone(measure).fit(X, y, **metadata).importances_
    except ValueError as refusal:
        with pytest.raises(ValueError, match=str(refusal)[:15]):
            clone(measure).fit(sparse.csr_array(X), y, **metadata)
    else:
        found = clone(measure).fit(sparse.csr_array(X), y, **metadata).importances_
        assert_allclose(found, expected, atol=1e-9)


@quietly
@each([s.Kuiper(), s.Delta(), s.CorrelationRatio(), s.HSIC()], quick=1)
def test_wrappers_give_the_dense_result(measure):
    X, y = mostly_zeros()
    for wrapper, name in (
        (s.PermutationTest(measure, random_state=0), "pvalues_"),
        (s.Bootstrap(measure, n_resamples=10, random_state=0), "confidence_interval_"),
    ):
        dense, stored = (clone(wrapper).fit(given, y) for given in (X, sparse.coo_matrix(X)))
        assert_allclose(getattr(stored, name), getattr(dense, name), rtol=1e-6, atol=1e-9)
        kept = stored.transform(sparse.csr_array(X))
        assert sparse.issparse(kept)
        assert_array_equal(kept.toarray(), dense.transform(X))


def test_stored_zeros_and_repeated_entries_are_read_as_scipy_reads_them():
    X, y = mostly_zeros()
    rows, columns = np.nonzero(np.ones_like(X))
    halves = sparse.coo_array((np.tile(X.ravel() / 2, 2), np.tile([rows, columns], 2)))
    assert_allclose(s.Kuiper().fit(halves, y).importances_, s.Kuiper().fit(X, y).importances_)
    stored = sparse.csc_array((X.ravel(), (rows, columns)))
    s.Kuiper().fit(stored, y)
    assert stored.nnz == X.size


def test_a_missing_value_in_a_sparse_table_is_not_a_zero():
    X, y = mostly_zeros()
    X[5, 1] = np.nan
    with pytest.raises(ValueError, match=r"'x1'.*1 NaN"):
        s.Kuiper().fit(sparse.csr_array(X), y)
    fits = [s.Kuiper(nan_policy="omit").fit(given, y) for given in (X, sparse.csr_array(X))]
    assert_allclose(fits[0].importances_, fits[1].importances_)


def test_one_hot_columns_are_screened_in_a_pipeline():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.choice(list("abcdefgh"), (800, 2)), columns=["town", "job"])
    y = (X.town == "c") + rng.normal(size=800)
    screen = s.PermutationTest(s.Kuiper(), alpha=0.01, random_state=0)
    assert list(make_pipeline(OneHotEncoder(), screen).fit(X, y).get_feature_names_out()) == [
        "town_c"
    ]


def test_a_measure_of_all_columns_together_refuses_sparse_data():
    X, y = mostly_zeros()
    with pytest.raises(TypeError, match=r"sparse.*toarray\(\)"):
        s.LinearSensitivity().fit(sparse.csr_array(X), y)


def ids_and_a_weak_column():
    x, noise = np.random.default_rng(0).normal(size=(2, 1000))
    return pd.DataFrame({"id": [f"r{i}" for i in range(1000)], "real": x}), 0.25 * x + noise


@quietly
@each([measure for measure in COLUMN_MEASURES if not isinstance(measure, s.ValueOfInformation)])
def test_an_id_does_not_beat_a_weak_column(measure):
    kept = clone(measure).set_params(max_features=1).fit(*ids_and_a_weak_column())
    assert list(kept.get_feature_names_out()) == ["real"]


def test_max_features_chooses_among_the_significant_columns():
    rng = np.random.default_rng(1)
    x, noise = rng.normal(size=(2, 2000))
    X = pd.DataFrame({"noisy": pd.Categorical(rng.integers(300, size=2000)), "real": x})
    measure, y = s.Kuiper(max_features=1, bias_correction=False), 0.25 * x + noise
    assert list(clone(measure).fit(X, y).get_feature_names_out()) == ["noisy"]
    test = s.PermutationTest(measure, random_state=0).fit(X, y)
    assert list(test.get_feature_names_out()) == ["real"]


def test_whole_numbers_in_no_order_are_classes():
    rng = np.random.default_rng(0)
    X, labels = rng.normal(size=(1000, 20)), rng.integers(10, size=1000)
    X[:, 3] += 0.7 * (labels % 2)
    assert s.HSIC().fit(X, labels).findings_[0].columns == ("x3",)


@pytest.mark.parametrize("seed", range(5))
def test_counts_and_ratings_get_no_warning(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(1500, 20))
    counts = rng.poisson(np.exp(0.3 * X[:, 0]))
    ratings = (3 + X[:, 0] + X[:, 1] ** 2 + rng.normal(size=1500)).round().clip(1, 5)
    measure = s.Kuiper().fit(X, np.c_[counts, ratings])
    assert measure.importances_.argmax() == 0


def test_selection_frequency_is_the_share_of_resamples_that_keep_a_column():
    X, y = mostly_zeros()
    stable = s.Bootstrap(s.Kuiper(max_features=3), n_resamples=40, random_state=0).fit(X, y)
    leaders = np.argsort(-stable.bootstrap_distribution_, axis=1, kind="stable")[:, :3]
    assert_allclose(stable.selection_frequency_, np.bincount(leaders.ravel(), minlength=8) / 40)


def test_repeated_rows_are_said_to_fool_a_selection():
    with pytest.warns(s.SensitivityWarning) as caught:
        s.Bootstrap(s.ForwardSelection(), n_resamples=4, method="basic").fit(*mostly_zeros())
    assert "basic_bootstrap" in finding_codes(caught)


def test_an_empty_selection_stays_sparse():
    X, y = mostly_zeros()
    with pytest.warns(UserWarning, match="No features"):
        kept = s.Kuiper(threshold=1).fit_transform(sparse.csr_array(X), y)
    assert sparse.issparse(kept)
    assert kept.shape == (len(X), 0)
