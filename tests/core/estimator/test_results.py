"""Selection, frames out, the summary and the progress bar."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import clone

from sensest import Bootstrap, Kuiper, PermutationTest, Sobol, Summary, datasets
from tests.measures import MEASURES, each, mixed_frame, table


@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ({}, 5),
        ({"max_features": 1}, 1),
        ({"max_features": 0.4}, 2),
        ({"max_features": 99}, 5),
        ({"threshold": 0.1}, 2),
        ({"threshold": 0.1, "max_features": 1}, 1),
    ],
)
def test_selection(options, kept):
    X, y = table()
    assert_array_equal(Kuiper(**options).fit_transform(X, y), X[:, :kept])


def test_frames_keep_their_names_and_dtypes():
    frame, y = mixed_frame()
    selector = Kuiper(max_features=2)
    pd.testing.assert_frame_equal(
        selector.set_output(transform="pandas").fit_transform(frame, y), frame[["soil", "rain"]]
    )
    polars = pl.DataFrame(frame.to_dict("list"))
    assert (
        selector.set_output(transform="polars")
        .fit_transform(polars, y)
        .equals(polars["soil", "rain"])
    )
    assert list(selector.feature_names_in_) == list(frame)
    with pytest.raises(ValueError, match="feature names should match"):
        selector.transform(polars["rain", "soil", "team", "night"])


def test_summary():
    frame, y = mixed_frame()
    fitted = Kuiper().fit(frame.iloc[:, ::-1].rename(columns={"team": "<b>"}), y)
    summary = fitted.summary()
    assert (
        list(pd.DataFrame(summary))
        == pl.DataFrame(summary).columns
        == ["feature", "importance", "rank"]
    )
    assert_array_equal(summary["importance"], fitted.importances_)
    lines = str(summary).splitlines()
    assert lines[1].startswith("soil")
    assert len(set(map(len, lines))) == 1
    assert "&lt;b&gt;" in summary._repr_html_()
    with pytest.raises(ValueError, match="output must be"):
        fitted.summary(output="cost")


def test_a_long_summary_says_that_it_is_cut():
    summary = Summary(rank=np.arange(100))
    assert str(summary).endswith("40 more rows")
    assert len(summary.to_text(None).splitlines()) == 101


def test_separations_average_to_the_importance():
    X, y = table()
    fitted = Kuiper().fit(X, np.column_stack([y, X[:, 2]]))
    means = [
        np.average(s, weights=w)
        for s, w in zip(fitted.separations_, fitted.class_sizes_, strict=True)
    ]
    assert_allclose(means, fitted.importances_)


def test_progress_bar(capsys):
    Kuiper().fit(*table())
    assert not capsys.readouterr().err
    Kuiper(verbose=1).fit(*table())
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize("wrap", [clone, partial(Bootstrap, n_resamples=2)])
def test_equal_columns_print_once_and_can_all_be_read(wrap):
    problem = datasets.ishigami()
    sobol = Sobol(problem.function, distributions=problem.marginals, n_base=64, random_state=0)
    summary = pickle.loads(pickle.dumps(wrap(sobol).fit().summary()))
    header = str(summary).splitlines()[0].split()
    indices = [name for name in header if name not in ("feature", "rank", "low", "high")]
    assert indices == ["importance", "first_order"]
    assert summary.to_html().count("<th ") == len(header)
    assert "importance = total_order" in str(summary)
    assert_array_equal(pd.DataFrame(summary)["total_order"], summary["importance"])


@each([*MEASURES, Bootstrap(PermutationTest(Kuiper(), n_permutations=19), n_resamples=2)])
def test_the_fitted_attributes_are_the_same_whatever_the_data(measure):
    X, y = table(120)
    plain = clone(measure).fit(X, np.column_stack([y, -y]))
    binary = np.column_stack([y > 0, y < 1]).astype(int)
    other = clone(measure).fit(X[:, :2], binary, groups=np.arange(120) // 2)
    assert set(vars(plain)) == set(vars(other))
    # None is left to be computed on first reading.
    fitted = {name for name in dir(plain) if name.endswith("_") and not name.startswith("_")}
    assert fitted <= set(vars(plain))
