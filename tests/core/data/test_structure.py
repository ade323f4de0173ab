"""Rows that are no random sample get a warning that names them, and plain rows get none."""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import randint

import sensest as s
from benchmarks.rows import structure as study
from sensest.core import check_structure, collect_warnings, extreme_share, read_sample
from tests.measures import MEASURES, each, importances, table

# The study finds these weak or short cases in most samples, not in all.
OFTEN_MISSED = ("20%", "300 subjects", "AR(0.5)", "200 rows")


def said(measure, X, y, **metadata):
    with collect_warnings() as messages:
        measure.fit(X, y, **metadata)
    return [finding.message for finding in messages]


@pytest.mark.parametrize("name", study.CASES)
def test_structure_is_named_and_groups_account_for_it(name):
    make, words = study.CASES[name]
    rng, named, left = np.random.default_rng(0), [], []
    for X, y, groups in (make(rng) for _ in range(3)):
        named.append(any(words in found.message for found in study.findings(X, y)))
        left.append(groups is not None and study.warns(X, y, groups))
    assert sum(named) >= (1 if any(part in name for part in OFTEN_MISSED) else 2)
    assert sum(left) <= 1


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (study.replicates, "570 of 600 rows repeat.*30 distinct points.*groups="),
        (study.logged_runs, "share their values.*groups="),
        (study.subjects, "clustered rows.*groups="),
        (study.series, "time series.*groups="),
        (study.one_at_a_time, "one input at a time from a base point.*Morris"),
        (partial(study.blocks, kind="saltelli"), "Saltelli.*precomputed"),
        (study.failed_runs, "value -9999 in y.*by NaN"),
        (partial(study.failed_runs, code=-1, n_outputs=3), "value -1 in outputs 'y0', 'y1', 'y2'"),
        (study.telling_gaps, "'x3' is missing.*nan_policy=\"keep\""),
    ],
)
def test_a_bare_fit_warns_once(make, words):
    X, y, _ = make(np.random.default_rng(1))
    with pytest.warns(s.SensitivityWarning, match=words) as caught:
        s.Kuiper(nan_policy="omit").fit(X, y)
    assert len(caught) == 1


def test_the_remedies_end_the_warnings():
    rng = np.random.default_rng(0)
    X, y, groups = study.replicates(rng)
    assert not said(s.Kuiper(), X, y, groups=groups)
    assert "groups miss this" in said(s.Kuiper(), X, y, groups=np.arange(600) % 20)[0]
    X, y, _ = study.series(rng, n_columns=5, n=3000)
    assert "groups miss this" in said(s.Kuiper(), X, y, groups=np.arange(3000) // 3)[0]
    X, y, _ = study.failed_runs(rng)
    assert not said(s.Kuiper(nan_policy="omit"), X, np.where(y == -9999, np.nan, y))
    assert not said(s.Kuiper(nan_policy="keep"), *study.telling_gaps(rng)[:2])


@pytest.mark.parametrize("design", [s.Sobol, s.Morris, s.DGSM])
def test_the_designs_of_this_package_are_recognised(design):
    problem = s.datasets.ishigami()
    X = design("precomputed", distributions=problem.marginals, random_state=0).make_design()
    assert design.__name__ in said(s.Kuiper(), X, problem.function(X))[0]


def test_a_design_of_discrete_inputs_is_recognised():
    X = s.Sobol("precomputed", distributions=[randint(0, 4)] * 10, random_state=0).make_design()
    assert "pick-freeze" in said(s.Kuiper(), X, np.sum(X, axis=1))[0]


def test_a_grid_warns_only_a_measure_that_it_misleads():
    class Misled(s.Kuiper):
        _misled_by_grids = True

    X, y, _ = study.grid(np.random.default_rng(0), n_dropped=1)
    assert "regular grid" in said(Misled(), X, y)[0]
    assert not said(s.CorrelationRatio(), X, y)
    assert not said(Misled(), *(np.repeat(part, 3, axis=0) for part in (X, y)))


def test_a_grid_misleads_delta():
    with pytest.warns(s.SensitivityWarning, match="regular grid"):
        s.Delta().fit(*study.grid(np.random.default_rng(0), n_dropped=1)[:2])


def test_plain_samples_seldom_get_a_warning():
    rng = np.random.default_rng(0)
    kinds = [(rows, inputs) for rows in study.ROWS for inputs in study.INPUTS] * 10
    assert np.mean([study.warns(*study.plain_sample(rng, *kind)) for kind in kinds]) <= 0.01


def test_sorted_and_pooled_samples_seldom_get_a_warning():
    rng = np.random.default_rng(0)
    samples = (
        change(rng, *study.plain_sample(rng, "random", inputs))
        for change in study.CHANGES.values()
        for inputs in list(study.INPUTS) * 6
    )
    assert np.mean([study.warns(*sample) for sample in samples]) <= 0.02


def test_a_large_table_is_checked_in_part():
    rng = np.random.default_rng(0)
    X = rng.random((2000, 200), dtype=np.float32).repeat(50, axis=0)
    sample = read_sample(X, X[:, 0] + rng.random(len(X)))
    tracemalloc.start()
    (found,) = check_structure(sample, "omit")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "rows repeat" in found.message
    assert peak < X.nbytes / 2


def test_gaps_are_judged_by_groups_and_by_weight():
    rng = np.random.default_rng(0)
    X, y, groups = study.subjects(rng, n_columns=10, spread=5)
    X[(rng.random((50, 10)) < 0.3)[groups]] = np.nan
    assert not study.findings(X, y, groups)
    # Gaps are oversampled where y is high, and the weights undo it.
    X, y = rng.random((20_000, 2)), rng.random(20_000)
    gaps = rng.random(20_000) < 0.3
    X[gaps, 0], chances = np.nan, np.where(gaps & (y < 0.5), 0.3, 1)
    rows = rng.random(20_000) < chances
    assert check_structure(read_sample(X[rows], y[rows]), "omit")
    weighted = read_sample(X[rows], y[rows], sample_weight=1 / chances[rows])
    assert not check_structure(weighted, "omit")


def test_an_extreme_row_counts_by_its_weight():
    y, weights = np.append(np.linspace(0, 1, 199), 50), np.append(np.ones(199), 1e-6)
    assert (extreme_share(y)[0], extreme_share(y, weights)[0]) == (1, 0)


def rounded_constant(dtype):
    a = (1 + np.random.default_rng(0).random(600)).astype(dtype)
    constant = dtype(7.3) * a / a
    assert np.ptp(constant) > 0
    return a, constant


@each(MEASURES)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_what_varies_only_by_rounding_is_constant(measure, dtype):
    X, (a, constant) = table()[0], rounded_constant(dtype)
    with pytest.warns(s.SensitivityWarning, match="y is constant"):
        assert_array_equal(importances(measure, np.column_stack([X, a]), constant), 0)
    frame = pd.DataFrame({"driver": X[:, 0], "flat": constant})
    assert importances(measure, frame, X[:, 0] + 0.3 * (constant != constant[0]))[1] == 0


def test_rounding_is_constant_in_resamples_and_shuffles_and_keeps_its_gaps():
    a, constant = rounded_constant(np.float64)
    X, y = np.column_stack([a, constant]), a + (constant != 7.3)
    X[::10, 1] = np.nan
    given = X.copy()
    fitted = s.Bootstrap(s.PermutationTest(s.Kuiper(nan_policy="omit")), n_resamples=5).fit(X, y)
    assert not fitted.bootstrap_distribution_[:, 1].any()
    assert fitted.estimator_.pvalues_[1] == 1
    assert_array_equal(X, given)
    with pytest.raises(ValueError, match="60 NaN"):
        s.Kuiper().fit(X, y)


@pytest.mark.parametrize(
    ("dtype", "offset"), [(np.float64, 1e15), (np.float32, 1e6), (np.int64, 2**52)]
)
def test_real_variation_on_a_large_offset_survives(dtype, offset):
    X = np.random.default_rng(0).integers(2, size=(200, 2))
    moved = (X + offset).astype(dtype)
    expected = importances(s.Kuiper(), X, X[:, 0])
    assert_allclose(importances(s.Kuiper(), moved, moved[:, 0]), expected)


def test_an_infinite_range_is_no_rounding():
    y = np.r_[-np.inf, 1:99, np.inf]
    assert s.Kuiper().fit(y.clip(0, 99)[:, None], y).importances_[0] > 0.5
