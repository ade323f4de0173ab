import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.frozen import FrozenEstimator
from sklearn.utils.estimator_checks import parametrize_with_checks

import sensest as s
from sensest.plotting import ProbabilityDisplay
from sensest.reliability._subset import subset_simulation

NORMALS = [stats.norm()] * 3
DIRECTION = np.array([0.8, 0.6, 0.0])


def plane(X):
    return np.asarray(X) @ DIRECTION


def study(model=plane, **options):
    defaults = {"distributions": NORMALS, "random_state": 0}
    if "below" not in options:
        defaults["above"] = 4.0
    return s.ReliabilitySensitivity(model, **(defaults | options))


def both_pass(correlation, limit):
    """The chance that one of two correlated normals passes the limit, given that the other does."""
    z = stats.truncnorm(limit, np.inf).ppf((np.arange(4000) + 0.5) / 4000)
    return stats.norm.sf((limit - correlation * z) / np.sqrt(1 - correlation**2 + 1e-18)).mean()


def indices(shares, limit):
    """For a plane, given the shares of its variance that each factor explains alone or adds."""
    p, kept = stats.norm.sf(limit), np.array([[both_pass(r, limit) for r in own] for own in shares])
    return (kept[0] - p) / (1 - p), (1 - kept[1]) / (1 - p)


def holds(fitted, p):
    return fitted.probability_interval_.low <= p <= fitted.probability_interval_.high


def codes(fitted):
    return [finding.code for finding in fitted.findings_]


@pytest.fixture(scope="module")
def fitted():
    return study().fit()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks(
    [s.ReliabilitySensitivity(above=0.5)],
    expected_failed_checks=lambda _: {
        "check_sample_weight_equivalence_on_dense_data": "A weight of 2 is no repeated row.",
        "check_positive_only_tag_during_fit": "No copula holds the clusters of the iris data.",
    },
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_subset_simulation_has_no_bias():
    rng = np.random.default_rng(0)
    found = [subset_simulation(lambda Z: 4 - plane(Z), 3, 5000, rng) for _ in range(60)]
    assert np.mean([each.probability for each in found]) == pytest.approx(
        stats.norm.sf(4), rel=0.06
    )
    assert plane(found[0].points).min() > 4


def test_a_plane(fitted):
    first, total = indices([DIRECTION**2, 1 - DIRECTION**2], 4)
    assert fitted.converged_
    assert fitted.n_evaluations_ == len(fitted.design_) < 80
    assert fitted.probability_ == pytest.approx(stats.norm.sf(4), rel=0.1)
    assert holds(fitted, stats.norm.sf(4))
    assert fitted.first_order_ == pytest.approx(first, abs=0.01)
    assert fitted.total_order_ == pytest.approx(total, abs=0.02)
    assert fitted.design_point_ == pytest.approx(4 * DIRECTION, abs=0.02)
    result = s.Bootstrap(FrozenEstimator(pickle.loads(pickle.dumps(fitted))), random_state=0).fit()
    low, high = result.intervals_["total_order_"]
    assert ((low <= total) & (total <= high)).all()
    assert (high - low).max() < 0.1
    assert np.ravel(result.intervals_["probability_"]) == pytest.approx(
        fitted.probability_interval_
    )


def test_the_display_follows_the_history(fitted):
    line = ProbabilityDisplay.from_estimator(fitted).ax_.lines[-1]
    assert line.get_xdata()[-1] == fitted.n_evaluations_
    assert line.get_ydata()[-1] == fitted.probability_


def test_correlated_inputs_in_a_group():
    law = s.Nataf(NORMALS, [[1, 0, 0.6], [0, 1, 0], [0.6, 0, 1]])
    alone, added = np.array([0.64, 0.36, 0.64 * 0.36]), np.array([0.64 * 0.64, 0.36, 0])
    found = study(distributions=law, above=3).fit()
    assert np.array([found.first_order_, found.total_order_]) == pytest.approx(
        np.array(indices([alone, 1 - added], 3)), abs=0.025
    )
    grouped = study(distributions=law, above=3, feature_groups={"pair": [0, 2]}).fit()
    assert grouped.group_importances_ == pytest.approx(
        indices([[0, 0], [0.36, 0.64]], 3)[1], abs=0.025
    )


def test_any_marginals():
    laws = {
        "load": stats.lognorm(0.5),
        "area": stats.uniform(1, 1),
        "steel": s.Categorical(["a", "b"], [0.9, 0.1]),
    }

    def stress(X):
        return (X[:, 0] / X[:, 1] * np.where(X[:, 2] == "b", 2, 1)).astype(float)

    areas = np.linspace(1, 2, 2001)
    p = 0.9 * laws["load"].sf(9 * areas).mean() + 0.1 * laws["load"].sf(4.5 * areas).mean()
    found = study(stress, distributions=laws, above=9).fit()
    assert holds(found, p)
    assert found.probability_ == pytest.approx(p, rel=0.15)
    assert found.design_point_[2] == "b"
    assert isinstance(found.design_, pd.DataFrame)


@pytest.mark.parametrize(
    ("limits", "p"),
    [
        ({"above": 3.5, "below": -3.5}, 2 * stats.norm.sf(3.5)),
        ({"above": 3.0, "below": 3.3}, stats.norm.sf(3) - stats.norm.sf(3.3)),
        ({"below": 3.0}, stats.norm.cdf(3)),
    ],
)
def test_two_limits_and_a_common_event(limits, p):
    found = study(**limits).fit()
    assert holds(found, p)
    assert min(found.probability_, 1 - found.probability_) == pytest.approx(min(p, 1 - p), rel=0.12)


@pytest.mark.slow
def test_an_output_that_is_zero_until_the_event():
    found = study(lambda X: np.maximum(plane(X) - 3, 0), above=0).fit()
    assert holds(found, stats.norm.sf(3))
    assert found.probability_ == pytest.approx(stats.norm.sf(3), rel=0.15)


def test_a_verdict_gives_a_wider_interval():
    found = study(lambda X: plane(X) > 2.5, above=0.5, max_runs=60).fit()
    assert holds(found, stats.norm.sf(2.5))


def test_a_small_budget_is_not_sure():
    def ring(X):
        return np.abs(X[:, 0] * X[:, 1]) + np.sin(3 * X[:, 2])

    found = study(ring, above=7, max_runs=14).fit()
    assert (found.converged_, found.n_evaluations_) == (False, 14)
    assert found.probability_interval_.high > 3 * found.probability_interval_.low


def test_a_second_region_with_no_hint_is_met_before_it_stops():
    found = study(lambda X: np.where(X[:, 2] < -3.3, 9, plane(X)), max_runs=100).fit()
    assert holds(found, stats.norm.sf(4) + stats.norm.sf(3.3)) or not found.converged_
    assert found.probability_ > 5 * stats.norm.sf(4)


def test_a_limit_out_of_reach():
    with pytest.warns(s.SensitivityWarning, match="never passes"):
        found = study(distributions=[stats.uniform()] * 3, max_runs=24).fit()
    assert found.probability_ == 0
    assert np.isnan(found.design_point_).all()


def test_it_survives_failed_runs():
    def flaky(x):
        if int(abs(x[0]) * 1e4) % 6 == 0:
            raise RuntimeError("no convergence")
        return plane(x)

    with pytest.warns(s.SensitivityWarning):
        found = study(flaky, vectorized=False).fit()
    assert np.isnan(found.outputs_).any()
    assert holds(found, stats.norm.sf(4))
    with pytest.raises(s.FailedRunsError) as caught:
        study(flaky, vectorized=False, nan_policy="raise").fit()
    assert len(caught.value.design) == 16


def test_a_model_that_fails_in_the_event_does_not_converge():
    with pytest.warns(s.SensitivityWarning, match="beyond the limit failed"):
        found = study(lambda X: np.where(plane(X) > 3.5, np.nan, plane(X))).fit()
    assert not found.converged_


CALLS = []


def counted(x):
    if len(CALLS) == CALLS[0]:
        CALLS[0] = -1
        raise KeyboardInterrupt
    CALLS.append(0)
    return plane(x) + 0.05 * x[1] ** 2


def test_a_study_that_is_stopped_goes_on_to_the_same_result(tmp_path):
    CALLS[:] = [-1]
    whole = study(counted, vectorized=False).fit()
    options = {"vectorized": False, "journal": tmp_path / "runs.db", "check_noise": False}
    CALLS[:] = [23]
    with pytest.raises(s.RunsInterrupted):
        study(counted, **options).fit()
    resumed = study(counted, **options).fit()
    assert len(CALLS) - 1 == whole.n_evaluations_
    assert resumed.probability_ == whole.probability_
    assert np.array_equal(resumed.design_, whole.design_)


def test_batches_fill_the_workers():
    assert (study(n_jobs=3, max_runs=36).fit().history_["runs"] % 3 == 0).all()


def table(n):
    X = np.random.default_rng(0).normal(size=(n, 3))
    return X, plane(X)


def test_a_table_that_never_passes_the_limit():
    found = study("auto").fit(*table(60))
    assert found.probability_ == pytest.approx(stats.norm.sf(4), rel=0.1)
    assert (found.is_counted_, found.n_evaluations_) == (False, 0)
    display = ProbabilityDisplay.from_estimator(study("auto"), *table(20))
    assert display.history["runs"][[0, -1]].tolist() == [12, 20]


def test_a_learned_law_has_the_interval_of_a_count():
    found = study("auto", above=2.8, distributions=None).fit(*table(100))
    assert found.is_counted_
    assert holds(found, stats.norm.sf(2.8))


@pytest.mark.slow
def test_noise_with_a_long_tail_is_counted():
    X, y = table(3000)
    y = y + np.random.default_rng(1).standard_t(2, size=3000)
    with s.config_context(ignore=["poor_fit"]):
        found = study("auto", above=8).fit(X, y)
    assert found.probability_ == np.mean(y > 8)


def test_options_are_checked():
    with pytest.raises(ValueError, match="no limit"):
        s.ReliabilitySensitivity(plane, distributions=NORMALS).fit()
    with pytest.raises(ValueError, match="one of 2 outputs"):
        study("auto").fit(table(30)[0], np.tile(table(30)[1], (2, 1)).T)
    with pytest.raises(ValueError, match="not the verdict"):
        study(lambda X: plane(X) > 40, above=0.5, max_runs=40).fit()


def total(X):
    return np.asarray(X, dtype=float).sum(axis=1)


def test_whole_numbers_at_the_limit_have_not_passed_it():
    dice = study(total, above=11, distributions=[stats.randint(1, 7)] * 2).fit()
    assert dice.probability_ == pytest.approx(1 / 36, rel=0.1)
    assert list(dice.design_point_) == [6, 6]


@pytest.mark.filterwarnings("ignore::sensest.SensitivityWarning")
def test_a_floor_at_the_limit_is_not_the_event_and_one_below_it_is():
    X = np.random.default_rng(0).normal(size=(40, 2))
    y = np.maximum(total(X) + 2, 0)
    at, beyond = (study("auto", below=v, distributions=NORMALS[:2]).fit(X, y) for v in (0, 1e-3))
    assert holds(at, 0)
    assert not at.converged_
    assert beyond.probability_ == pytest.approx(stats.norm.sf(2**0.5), rel=0.05)


@pytest.mark.filterwarnings("ignore::sensest.SensitivityWarning")
@pytest.mark.parametrize("value", [1e6, pytest.param(np.inf, marks=pytest.mark.slow)])
def test_a_collapse_beyond_the_limit_is_not_dropped(value):
    fitted = study(
        lambda X: np.where(X[:, 0] < -2.5, value, total(X)), distributions=NORMALS[:2]
    ).fit()
    assert holds(fitted, stats.norm.sf(4 / 2**0.5) + stats.norm.sf(2.5))
    if np.isinf(value):
        assert fitted.probability_ == pytest.approx(0.00855, rel=0.25)
    else:  # A code may stand for a crash, so the study cannot know.
        assert not fitted.converged_


@pytest.mark.filterwarnings("ignore::sensest.SensitivityWarning")
def test_runs_that_fail_beyond_the_limit_still_count():
    X = np.random.default_rng(0).normal(size=(100, 2))
    y = np.where(total(X) > 1.1, np.nan, total(X))
    assert study("auto", above=1, distributions=None).fit(X, y).probability_ == np.mean(
        total(X) > 1
    )


def test_a_short_budget_makes_the_first_runs_of_a_long_one():
    short, long = (np.asarray(study(max_runs=n).fit().design_) for n in (30, 100))
    assert np.array_equal(short, long[:30])


def space_filling(n, reach):
    X = reach * (2 * stats.qmc.LatinHypercube(3, seed=0).random(n) - 1)
    return X, plane(X)


def test_a_space_filling_design_is_not_counted():
    found = study("auto", above=2.5).fit(*space_filling(30, 3))
    assert not found.is_counted_
    assert found.probability_ == pytest.approx(stats.norm.sf(2.5), rel=0.1)


@pytest.mark.filterwarnings("ignore::sensest.SensitivityWarning")
def test_a_count_of_runs_that_only_seem_a_sample_does_not_exclude_the_truth():
    X, _ = table(60)
    X[:6] = 2.7 * DIRECTION + X[:6] / 10
    report = s.analyze(X, plane(X), above=2.5, distributions=NORMALS)
    assert "wrong_distribution" in [finding.code for finding in report.findings]
    assert report.outputs["low"] < stats.norm.sf(2.5) < report.outputs["high"]


@pytest.mark.parametrize(("edge", "limit"), [(2.5, 2.5), (2.3, 3.5)], ids=["smooth", "jump"])
def test_an_infinite_output_says_only_that_the_limit_was_passed(edge, limit):
    X = 2 * table(100)[0]
    found = study("auto", above=limit).fit(X, np.where(plane(X) > edge, np.inf, plane(X)))
    assert holds(found, stats.norm.sf(edge))
    assert found.converged_ == (edge == limit)


@pytest.mark.filterwarnings("ignore::sensest.SensitivityWarning")
@pytest.mark.parametrize("share", [0.4, 0.7])
def test_a_report_counts_the_runs_that_fail_beyond_a_common_limit(share):
    X, y = table(400)
    failed = (y > 1) & (np.random.default_rng(1).random(400) < share)
    found = s.analyze(X, np.where(failed, np.nan, y), above=1).outputs
    assert found["mean"] == pytest.approx(np.mean(y > 1), abs=0.01)
    assert 0 < found["low"] < stats.norm.sf(1) < found["high"]


def test_runs_that_fail_at_random_leave_a_report_its_usual_measures():
    X, y = table(200)
    y[::10] = np.nan
    assert "delta" in s.analyze(X, y, above=0.5, n_resamples=10).results


def test_a_constant_output_does_not_stop_a_report_on_the_others():
    X, y = table(40)
    report = s.analyze(X, {"k": np.ones(40), "y": y}, above=3, distributions=NORMALS)
    assert report.outputs["mean"] == pytest.approx([stats.norm.sf(3)], rel=0.1)
    assert [(f.code, f.outputs) for f in report.findings] == [("constant_output", ("k",))]


@pytest.mark.filterwarnings("ignore::sensest.SensitivityWarning")
def test_the_codes_of_all_batches_make_one_finding():
    found = study(lambda X: np.where(X[:, 2] > 1, -9999, plane(X)), above=2.5).fit()
    assert codes(found).count("failure_code") == 1
    assert holds(found, stats.norm.sf(2.5))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sensest.SensitivityWarning")
@pytest.mark.parametrize("seed", [2, 4])
def test_a_code_among_the_outputs_of_wide_runs_is_found(seed):
    def model(X):
        return np.where(X[:, 2] > 1.5, 999, 900 + 20 * plane(X))

    found = study(model, above=960).set_params(random_state=seed).fit()
    assert "failure_code" in codes(found)
    assert holds(found, stats.norm.sf(3))
    assert holds(found, 1 - stats.norm.cdf(3) * stats.norm.cdf(1.5))


@pytest.mark.parametrize(("seed", "floor"), [(1, -1), (3, -1.37), (6, 5)])
def test_a_floor_that_few_runs_meet_may_have_any_value(seed, floor):
    X = np.random.default_rng(seed).normal(size=(150, 3))
    found = study("auto", below=floor + 0.01).fit(X, np.maximum(X[:, 0] + 1.9, 0) + floor)
    assert found.probability_ == pytest.approx(stats.norm.cdf(-1.89), rel=0.05)


def test_an_infinity_on_the_safe_side_is_no_failed_run():
    X, y = space_filling(200, 3)
    found = study("auto", below=-1).fit(X, np.where(X[:, 2] > 0, np.inf, y))
    assert holds(found, stats.norm.cdf(-1) / 2)
    assert found.total_order_[2] > 0.3


@pytest.mark.filterwarnings("ignore::sensest.SensitivityWarning")
def test_runs_that_fail_by_their_noise_are_allowed_for():
    X, y = table(300)
    rng = np.random.default_rng(1)
    y += 0.7 * rng.normal(size=300)
    found = study("auto", above=1).fit(X, np.where((y > 1) & (rng.random(300) < 0.5), np.nan, y))
    assert "linked_failures" in codes(found)
    assert holds(found, stats.norm.sf(1 / np.hypot(1, 0.7)))


@pytest.mark.slow
def test_a_rounded_sample_is_still_counted():
    X = (4 * table(2000)[0]).round() / 4
    y = plane(X) + np.random.default_rng(1).normal(size=2000)
    assert study("auto", above=2).fit(X, y).is_counted_
