"""What `inspect_model` says stays within what the model does on rows like X."""

import re

import numpy as np
import pandas as pd
from sklearn.datasets import load_iris
from sklearn.linear_model import LogisticRegression

from sensest import inspect_model


def said(report):
    return " ".join(str(report).split())


def changes(report):
    return [float(size) for size in re.findall(r" by (\d[\d.]*\d|\d)", said(report))]


def test_no_probability_changes_by_more_than_it_can():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(800, 1)) + 0.3 * rng.normal(size=(800, 2))
    model = LogisticRegression(C=100).fit(X, X[:, 0] - X[:, 1] + rng.normal(0, 0.2, 800) > 0)
    report = inspect_model(model, X, n_repeats=2)
    assert np.ptp(report.effects["x1"].mean) > 1
    assert "falls with 'x1'" in said(report)
    iris = load_iris()
    on_iris = inspect_model(LogisticRegression(max_iter=500).fit(iris.data, iris.target), iris.data)
    assert 0 < max(changes(report) + changes(on_iris)) <= 1


def test_steps_that_no_row_can_take_together_are_not_added_up():
    rng = np.random.default_rng(0)
    pickup = rng.uniform(0, 300, 800)
    X = pd.DataFrame({"pickup": pickup, "dropoff": pickup + rng.uniform(5, 60, 800)})
    X["toll"] = rng.choice([0, 40, 400], 800, p=[0.5, 0.49, 0.01])
    report = inspect_model(lambda d: d.dropoff - d.pickup + d.toll, X, n_repeats=2)
    assert changes(report) == [400]
    assert "falls with 'pickup'" in said(report)
    assert "rises with 'dropoff'" in said(report)
