"""Dates as inputs, in frames and in files."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import sensest as s
from sensest.files import ReadOptions, read_sheet

RNG = np.random.default_rng(0)
HOURS, OTHER = RNG.permutation(200) * 7, RNG.random(200)
y = HOURS / 500 + OTHER
DATES = [datetime(2024, 1, 1) + timedelta(hours=int(hours)) for hours in HOURS]


@pytest.mark.parametrize(
    "measure", [s.Kuiper, s.CorrelationRatio, s.HSIC, s.LinearSensitivity, s.ForwardSelection]
)
@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize(
    "column",
    [
        DATES,
        [date.replace(tzinfo=UTC) for date in DATES],
        [date - DATES[0] for date in DATES],
        [(datetime.min + timedelta(seconds=int(hours))).time() for hours in HOURS],
    ],
)
def test_dates_score_as_the_numbers_that_they_are(measure, library, column):
    X = library.DataFrame({"when": column, "other": OTHER})
    fitted = measure().fit(X, y)
    assert_allclose(fitted.importances_, measure().fit(np.c_[HOURS, OTHER], y).importances_, 1e-4)
    assert fitted.transform(X).shape == (200, 2)


def read(tmp_path, cells):
    path = tmp_path / "runs.csv"
    pd.DataFrame({"when": cells, "y": np.arange(len(cells)) / 3}).to_csv(path, index=False)
    return read_sheet(path, ReadOptions()).column("when", is_input=True)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M+01:00",
        "%d.%m.%Y %H:%M",
        "%m/%d/%y %I:%M %p",
        "%Y/%m/%d %H:%M",
    ],
)
def test_dates_are_read_from_text(form, tmp_path):
    found = read(tmp_path, [*(date.strftime(form) for date in DATES), "", "NA"])
    assert found.tolist() == [*DATES, None, None]


def test_times_of_day_are_read_from_text(tmp_path):
    assert read(tmp_path, ["9:30", "14:00:05"]).astype("m8[s]").astype(int).tolist() == [
        34200,
        50405,
    ]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/01/2024", "01/02/2024"], "line 3.*which part is the day"),
        (["13/01/2024", "14/01/2024", "01/15/2024"], "line 4.*no date"),
        (["2024-01-05", "2024-01-06", "2024-02-30"], "line 4.*no date"),
        (["2024-01-05", "2024-01-06", "2024-01-07", "soon"], "line 5.*no date"),
    ],
)
def test_an_unclear_date_is_named(cells, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, cells)
