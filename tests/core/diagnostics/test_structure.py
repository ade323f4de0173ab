"""Rows that are no random sample are grouped or refused, and plain rows are left alone."""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import randint, uniform
from sklearn import clone

import sensest as s
from benchmarks.rows import structure as study
from sensest.core import (
    GROUPING_CODES,
    collect_warnings,
    examine,
    extreme_share,
    informatively_missing_columns,
    read_sample,
)
from tests.measures import MEASURES, each, first_is_quick, importances, table

# The study finds these weak or short cases in most samples, not in all.
OFTEN_MISSED = ("20%", "300 subjects", "AR(0.5)", "200 rows")


def found(measure, X, y, **metadata):
    with collect_warnings():
        return [finding.code for finding in measure.fit(X, y, **metadata).findings_]


def refusal(measure, X, y):
    with pytest.raises(ValueError, match="ignore=") as caught:
        measure.fit(X, y)
    assert caught.value.finding.action == "refused"
    return caught.value.finding.code


@pytest.mark.parametrize("name", study.CASES)
def test_structure_is_found_and_groups_account_for_it(name):
    make, code = study.CASES[name]
    rng, named, left = np.random.default_rng(0), [], []
    for X, y, groups in (make(rng) for _ in range(3)):
        named.append(study.is_found(code, study.examined(X, y)[1]))
        left.append(groups is not None and study.is_acted_on(X, y, groups))
    assert sum(named) >= (1 if any(part in name for part in OFTEN_MISSED) else 2)
    assert sum(left) <= 1


@pytest.mark.parametrize(
    "make",
    [
        study.replicates,
        study.shuffled(study.numbered(study.replicates, "run", "seed", "replicate")),
        partial(study.blocks, kind="radial"),
        study.shuffled(partial(study.blocks, kind="differences")),
        partial(study.blocks, kind="morris", n_inputs=12, n_blocks=20, levels=4),
    ],
)
def test_found_groups_are_the_true_ones_and_act_as_given_ones(make):
    X, y, groups = make(np.random.default_rng(1))
    wrapped = s.Bootstrap(
        s.PermutationTest(s.Kuiper(), n_permutations=30, random_state=0),
        n_resamples=5,
        random_state=0,
    )
    given = clone(wrapped).fit(X, y, groups=groups)
    with pytest.warns(s.SensitivityWarning) as caught:
        wrapped.fit(X, y)
    assert [warning.message.finding for warning in caught] == wrapped.findings_
    assert [finding.action for finding in wrapped.findings_] == ["corrected"]
    assert wrapped.notes_ == [wrapped.findings_[0].message]
    assert_array_equal(wrapped.groups_, given.groups_)
    assert_array_equal(wrapped.confidence_interval_, given.confidence_interval_)
    assert_array_equal(wrapped.estimator_.pvalues_, given.estimator_.pvalues_)


@pytest.mark.parametrize("wrap", [clone, partial(s.Bootstrap, n_resamples=3), s.PermutationTest])
def test_grouping_can_be_turned_off(wrap):
    X, y, _ = study.replicates(np.random.default_rng(0))
    apart = wrap(s.Kuiper()).fit(X, y, groups=range(len(y)))
    with s.config_context(ignore=GROUPING_CODES):
        ignored = wrap(s.Kuiper()).fit(X, y)
    assert apart.groups_ is ignored.groups_ is None
    assert_array_equal(apart.importances_, ignored.importances_)


def test_rows_that_share_only_a_vehicle_are_no_replicates():
    rng = np.random.default_rng(0)
    traits, distance = rng.random((200, 3))[rng.integers(200, size=2000)], rng.random(2000)
    X = np.column_stack([traits, distance])
    assert not found(s.Kuiper(), X, distance + rng.normal(size=2000))
    assert found(s.Kuiper(), X, distance + traits[:, 0]) == ["replicates"]


def test_rows_sorted_by_the_output_piece_by_piece_are_no_series():
    rng = np.random.default_rng(0)
    y = np.sort(rng.normal(size=(12, 200))).ravel()
    assert not found(s.Kuiper(), y[:, None] + 0.3 * rng.normal(size=(2400, 2)), y)


def test_given_groups_that_depend_on_each_other_are_joined():
    X, y, _ = study.series(np.random.default_rng(0), n_columns=5, n=3000)
    measure, given = s.Kuiper(), np.arange(3000) // 3
    assert found(measure, X, y, groups=given) == ["series"]
    assert 10 < measure.groups_.max() < 100
    assert not np.ptp(measure.groups_.reshape(-1, 3), axis=1).any()


@pytest.mark.slow
def test_unrelated_series_keep_the_nominal_rate_and_a_related_one_is_found():
    pvalues = []
    for rng in map(np.random.default_rng, range(6)):
        X, y, _ = study.series(rng, n_columns=11, rho=0.97)
        X[:, 0] += y
        test = s.PermutationTest(s.CorrelationRatio(), n_permutations=99, random_state=0)
        assert found(test, X, y) == ["series"]
        pvalues.append(test.pvalues_)
    assert np.median(pvalues, axis=0)[0] <= 0.02
    assert np.mean(np.array(pvalues)[:, 1:] <= 0.05) < 0.15


@pytest.mark.parametrize("design", [s.Sobol, s.Morris, s.DGSM])
def test_the_designs_of_this_package_are_grouped(design):
    problem = s.datasets.ishigami()
    X = design("precomputed", distributions=problem.marginals, random_state=0).make_design()
    assert set(found(s.Kuiper(), X, problem.function(X))) & GROUPING_CODES


@pytest.mark.slow
def test_an_input_that_a_design_confounds_is_no_driver():
    study = s.DGSM("precomputed", distributions=[uniform()] * 5, n_base=64, random_state=0)
    X, test = study.make_design(), s.PermutationTest(s.Delta(), random_state=0)
    assert found(test, X, 2 * X[:, 0] + X[:, 1]) == ["replicates", "aliasing"]
    assert not test.get_support()[2:].any()


def test_a_design_of_discrete_inputs_is_grouped():
    X = s.Sobol("precomputed", distributions=[randint(0, 4)] * 10, random_state=0).make_design()
    assert found(s.Kuiper(), X, np.sum(X, axis=1)) == ["blocks"]


@pytest.mark.parametrize(
    "make", [study.one_at_a_time, study.composite, study.box_behnken, study.search_curves]
)
@pytest.mark.parametrize("measure", [s.Kuiper(), s.HSIC(), s.Bootstrap(s.CorrelationRatio())])
def test_a_star_or_a_curve_of_runs_is_refused(make, measure):
    assert refusal(measure, *make(np.random.default_rng(0))[:2]) == "design"


def test_delta_refuses_trajectories_on_a_grid():
    X, y, _ = study.blocks(np.random.default_rng(0), "morris", levels=4)
    with collect_warnings():
        assert refusal(s.Delta(), X, y) == "grid"


def test_a_grid_is_refused_only_by_a_measure_that_it_misleads():
    X, y, _ = study.grid(np.random.default_rng(0), n_dropped=1)
    assert refusal(s.Delta(), X, y) == "grid"
    assert not found(s.CorrelationRatio(), X, y)
    assert not found(s.Delta(categorical_features=range(4)), X, y)
    with s.config_context(ignore="grid"):
        assert not found(s.Delta(), X, y)


def test_plain_samples_are_seldom_acted_on():
    rng = np.random.default_rng(0)
    kinds = [(rows, inputs) for rows in study.ROWS for inputs in study.INPUTS] * 10
    assert np.mean([study.is_acted_on(*study.plain_sample(rng, *kind)) for kind in kinds]) <= 0.01


@pytest.mark.slow
def test_sorted_and_pooled_samples_are_seldom_acted_on():
    rng = np.random.default_rng(0)
    samples = (
        change(rng, *study.plain_sample(rng, "random", inputs))
        for change in study.CHANGES.values()
        for inputs in list(study.INPUTS) * 6
    )
    assert np.mean([study.is_acted_on(*sample) for sample in samples]) <= 0.02


@pytest.mark.slow
def test_a_large_table_is_checked_in_part():
    rng = np.random.default_rng(0)
    X = rng.random((2000, 200), dtype=np.float32).repeat(50, axis=0)
    sample = read_sample(X, X[:, 0] + rng.random(len(X)))
    tracemalloc.start()
    with collect_warnings():
        groups = examine(sample, "omit").sampling.groups
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(groups) == 2000
    assert peak < X.nbytes / 2


def test_gaps_are_judged_by_groups_and_by_weight():
    rng = np.random.default_rng(0)
    X, y, groups = study.subjects(rng, n_columns=10, spread=5)
    X[(rng.random((50, 10)) < 0.3)[groups]] = np.nan
    assert not study.is_acted_on(X, y, groups)
    # Gaps are oversampled where y is high, and the weights undo it.
    X, y = rng.random((20_000, 2)), rng.random(20_000)
    gaps = rng.random(20_000) < 0.3
    X[gaps, 0], chances = np.nan, np.where(gaps & (y < 0.5), 0.3, 1)
    rows = rng.random(20_000) < chances
    assert informatively_missing_columns(read_sample(X[rows], y[rows]))
    weighted = read_sample(X[rows], y[rows], sample_weight=1 / chances[rows])
    assert not informatively_missing_columns(weighted)


def test_an_extreme_row_counts_by_its_weight():
    y, weights = np.append(np.linspace(0, 1, 199), 50), np.append(np.ones(199), 1e-6)
    assert (extreme_share(y)[0], extreme_share(y, weights)[0]) == (1, 0)


def rounded_constant(dtype):
    a = (1 + np.random.default_rng(0).random(600)).astype(dtype)
    constant = dtype(7.3) * a / a
    assert np.ptp(constant) > 0
    return a, constant


@each(MEASURES)
@pytest.mark.parametrize("dtype", first_is_quick([np.float32, np.float64]))
def test_what_varies_only_by_rounding_is_constant(measure, dtype):
    X, (a, constant) = table()[0], rounded_constant(dtype)
    measure = clone(measure)
    assert "constant_output" in found(measure, np.column_stack([X, a]), constant)
    assert_array_equal(measure.importances_, 0)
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


def test_passengers_who_pay_the_same_fare_are_no_replicates():
    rng, n = np.random.default_rng(0), 900
    price = (150 * rng.random(n) ** 2).astype(int)
    # The fare decides the class, and mostly the port and the size of the party.
    deck, port, party = rng.integers(3, size=(3, 150))[:, price]
    port, party = (np.where(rng.random(n) < 0.1, rng.integers(3, size=n), x) for x in (port, party))
    fare, age, is_woman = (
        rng.lognormal(3, 1, 150)[price],
        rng.integers(70, size=n),
        rng.random(n) < 0.4,
    )
    survived = rng.random(n) < 0.1 + 0.25 * deck + 0.3 * is_woman
    assert not found(
        s.Kuiper(), np.column_stack([fare, deck, port, party, age, is_woman]), survived
    )
