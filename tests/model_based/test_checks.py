"""Outputs that cannot be trusted."""

import heapq
import pickle
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import clone
from sklearn.frozen import FrozenEstimator

import sensest as s
from sensest import SensitivityWarning, datasets
from sensest.core import collect_warnings
from tests.model_based.refusals import refused

UNIT = [stats.uniform()] * 3
SHARES = np.array([0.5, 0.125, 0])
MEASURES = [s.Sobol, s.SobolDecomposition, s.ShapleyEffects, s.Morris, s.DGSM]


def linear(X):
    return 2 * X[:, 0] + X[:, 1]


def noisy(deviation=0.5):
    rng = np.random.default_rng(0)
    return lambda X: linear(X) + rng.normal(0, deviation, len(X))


def study(measure, model="precomputed", **options):
    return measure(model, **{"distributions": UNIT, "n_base": 256, "random_state": 0} | options)


def seeded_anew(X):
    return linear(X) + np.random.default_rng(0).normal(0, 0.5, len(X))


def glitching():
    rng = np.random.default_rng(0)
    return lambda X: linear(X) + (rng.random(len(X)) < 0.03) * 0.5 / np.sqrt(0.03 * 0.97)


def holds(interval, truth):
    return bool(((interval.low <= truth) & (truth <= interval.high)).all())


def bootstrap(measure, *data):
    return s.Bootstrap(measure, n_resamples=50, random_state=0).fit(*data)


@pytest.mark.parametrize("measure", MEASURES[:3])
@pytest.mark.parametrize("make", [noisy, glitching, lambda: seeded_anew])
def test_noise_is_taken_out_of_the_shares(measure, make):
    with pytest.warns(SensitivityWarning) as caught:
        fitted = study(measure, make(), n_base=4096, batch_size=10**5).fit()
    assert [(w.message.finding.code, w.message.finding.action) for w in caught] == [
        ("noise", "corrected")
    ]
    assert_allclose(fitted.importances_, SHARES, atol=0.04)
    assert len(fitted.outputs_) == len(fitted.design_) == fitted.design_size().n_rows
    restored = pickle.loads(pickle.dumps(fitted.set_params(model=linear)))
    assert holds(bootstrap(FrozenEstimator(restored)).confidence_interval_, SHARES)


def test_noise_is_taken_out_under_dependence():
    inputs = s.Nataf([stats.norm()] * 3, {(0, 1): 0.5})
    with collect_warnings():
        sobol = study(s.Sobol, noisy(2), distributions=inputs, n_base=8192).fit()
    assert_allclose(sobol.total_order_, np.array([3, 0.75, 0]) / 11, atol=0.025)
    assert_allclose(sobol.first_order_, np.array([6.25, 4, 0]) / 11, atol=0.025)


def test_noise_is_taken_out_of_elementary_effects():
    with collect_warnings():
        result = bootstrap(study(s.Morris, noisy(), n_base=2048))
    assert_allclose(result.importances_, [2, 1, 0], atol=0.1)
    assert holds(result.confidence_interval_, [2, 1, 0])
    assert holds(result.intervals_["sigma"], 0)


def test_ignored_noise_costs_no_run():
    sizes, model = [], noisy()
    with s.config_context(ignore="noise"):
        sobol = study(s.Sobol, lambda X: sizes.append(len(X)) or model(X), n_base=2048).fit()
    assert sum(sizes) == sobol.n_evaluations_
    assert_allclose(sobol.total_order_, SHARES + 0.375, atol=0.06)


@pytest.mark.parametrize("deviation", [1e-4, 0.5])
def test_derivatives_of_noise_are_refused_and_keep_their_runs(deviation):
    dgsm = study(s.DGSM, noisy(deviation))
    with refused("noise") as caught:
        dgsm.fit()
    assert np.isfinite(caught.value.outputs).sum() == 1024
    assert not hasattr(dgsm, "importances_")


def test_slight_noise_does_not_matter_to_shares():
    assert not study(s.Sobol, noisy(1e-4)).fit().findings_


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize(
    ("weight", "check_noise", "n_repeats"), [(0, True, 0), (1, True, 8), (1, False, 0)]
)
def test_rows_are_repeated_only_where_there_is_room_for_noise(
    measure, weight, check_noise, n_repeats
):
    sizes = []

    def model(X):
        sizes.append(len(X))
        return linear(X) + weight * X[:, 2]

    fitted = study(measure, model, check_noise=check_noise).fit()
    assert sum(sizes) == fitted.n_evaluations_ + n_repeats


@pytest.mark.parametrize("measure", MEASURES[:4])
@pytest.mark.slow
def test_lower_limits_allow_for_noise_in_runs_made_elsewhere(measure):
    design = study(measure, n_base=1024).make_design()
    report = s.analyze_design(study(measure), design, noisy()(design), n_resamples=50)
    (result,) = report.results.values()
    assert holds(result.confidence_interval_, [2, 1, 0] if measure is s.Morris else SHARES)
    assert "x0" in report.drivers["y0"]
    assert "x2" not in report.drivers["y0"]
    assert [(finding.code, finding.action) for finding in report.findings] == [("noise", "widened")]
    assert report.doubts == [report.findings[0].message]


@pytest.mark.parametrize("measure", MEASURES)
def test_smooth_runs_made_elsewhere_rule_noise_out(measure):
    design = study(measure).make_design()
    result = bootstrap(study(measure), design, design @ [1, 1.5, 2])
    assert not result.findings_
    assert (result.confidence_interval_.low > 0.85 * result.importances_).all()


def test_noisy_differences_made_elsewhere():
    design = study(s.DGSM).make_design()
    with refused("noise"):
        study(s.DGSM).fit(design, noisy()(design))
    assert holds(bootstrap(study(s.DGSM), design, noisy(5e-5)(design)).intervals_["nu"], [4, 1, 0])


@pytest.mark.slow
def test_a_design_that_was_run_twice_is_corrected():
    design = np.tile(study(s.Sobol, n_base=4096).make_design(), (2, 1))
    with collect_warnings():
        sobol = study(s.Sobol).fit(design, noisy()(design))
    assert_allclose(sobol.total_order_, SHARES, atol=0.03)
    report = s.analyze_design(study(s.Sobol), design, noisy()(design), n_resamples=20)
    assert report.drivers == {"y0": ["x0", "x1"]}


@pytest.mark.parametrize(("deviation", "tol"), [(0.5, 0.03), (0.1, 0.01)])
def test_a_noisy_model_converges_to_the_truth(deviation, tol):
    sizes, model = [], noisy(deviation)
    with collect_warnings() as findings:
        result = s.run_until_converged(
            study(s.Sobol), lambda X: sizes.append(len(X)) or model(X), UNIT, tol=tol
        )
    truth = np.array([4, 1, 0]) / (5 + 12 * deviation**2)
    assert result.converged
    assert [finding.action for finding in findings if finding.code == "noise"] == ["corrected"]
    assert_allclose(result.estimator.total_order_, truth, atol=2 * tol)
    assert sum(sizes) - 8 == result.n_runs == len(result.X)
    with collect_warnings():
        again = clone(result.estimator).fit(result.X, result.y)
    assert_allclose(again.total_order_, result.estimator.total_order_)


@pytest.mark.parametrize("budget", [40, 170, 700, 3000])
def test_noise_does_not_break_the_budget(budget):
    sizes, model = [], noisy()
    with collect_warnings():
        result = s.run_until_converged(
            study(s.Sobol), lambda X: sizes.append(len(X)) or model(X), UNIT, max_runs=budget
        )
    assert sum(sizes) <= budget
    assert not result.converged


def test_noisy_derivatives_do_not_converge():
    with refused("noise"):
        s.run_until_converged(study(s.DGSM), noisy(), UNIT, tol=1e9)


def as_four_workers_finish(y):
    free, ends = [0.0] * 4, []
    for duration in np.random.default_rng(0).lognormal(0, 0.5, len(y)):
        ends.append(heapq.heappop(free) + duration)
        heapq.heappush(free, ends[-1])
    return y[np.argsort(ends)]


FAULTS = {
    "shuffled": lambda y: np.random.default_rng(0).permutation(y),
    "sorted": np.sort,
    "values sorted as text": lambda y: y[np.argsort(y.astype(str))],
    "ids sorted as text": lambda y: y[np.argsort(np.arange(len(y)).astype(str))],
    "four workers": as_four_workers_finish,
    "late": lambda y: np.r_[np.nan, y[:-1]],
    "early": lambda y: np.roll(y, -1),
    "a line lost midway": lambda y: np.r_[np.delete(y, len(y) // 2), np.nan],
}


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("fault", FAULTS)
def test_outputs_that_do_not_match_their_rows(measure, fault):
    problem = datasets.wing_weight() if measure is not s.SobolDecomposition else datasets.ishigami()
    measure = study(measure, distributions=problem.marginals, n_base=128, nan_policy="omit")
    design = measure.make_design()
    with refused("misaligned"):
        measure.fit(design, FAULTS[fault](problem.function(design)))


def test_a_report_refuses_a_wrong_order_unless_told():
    design = study(s.Sobol).make_design()
    outputs = as_four_workers_finish(linear(design))
    with refused("misaligned"):
        s.analyze_design(study(s.Sobol), design, outputs)
    with s.config_context(ignore="misaligned"):
        assert study(s.Sobol).fit(design, outputs).total_order_[2] > 0.2


def test_an_output_of_pure_noise_beside_a_sound_one_is_no_mismatch():
    design = study(s.Sobol).make_design()
    outputs = np.c_[linear(design), np.random.default_rng(0).normal(size=len(design))]
    low = bootstrap(study(s.Sobol), design, outputs).output_confidence_interval_.low
    assert_allclose(low, [[0.8, 0.2, 0], [0, 0, 0]], atol=0.05)


def test_a_pure_interaction_is_no_mismatch():
    sobol = study(s.Sobol, n_base=64)
    design = sobol.make_design()
    for y in (np.prod(design - 0.5, axis=1), np.prod(np.sign(design - 0.5), axis=1)):
        assert_allclose(sobol.fit(design, y).total_order_, 1, atol=0.4)


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("is_called", [False, True])
def test_a_code_for_failure_is_a_failed_run(measure, is_called):
    def fit(code, nan_policy):
        def model(X):
            return np.where(X[:, 2] > 0.95, code, linear(X))

        if is_called:
            return study(measure, model, nan_policy=nan_policy).fit()
        design = study(measure).make_design()
        return study(measure, nan_policy=nan_policy).fit(design, model(design))

    with refused("failure_code") as caught:
        fit(-9999, "raise")
    assert caught.value.outputs.min() == -9999
    with collect_warnings():
        coded, plain = fit(-9999, "omit"), fit(np.nan, "omit")
    assert_allclose(coded.importances_, plain.importances_)
    assert coded.importances_[2] == 0
    assert coded.findings_[0].code == "failure_code"


def test_a_report_leaves_out_a_code_for_failure():
    design = study(s.Sobol).make_design()
    outputs = np.where(design[:, 2] > 0.95, -9999, linear(design))
    report = s.analyze_design(study(s.Sobol), design, outputs, n_resamples=20)
    assert report.drivers == {"y0": ["x0", "x1"]}
    assert [finding.code for finding in report.findings].count("failure_code") == 1


@pytest.mark.parametrize("rho", [0.5, 0.9])
def test_correlated_base_points_made_elsewhere_are_refused(rho):
    A, B = np.random.default_rng(0).multivariate_normal([0, 0], [[1, rho], [rho, 1]], (2, 256))
    with refused("dependent_inputs"):
        s.DGSM("precomputed", gradient=np.ones_like).fit(A, A.sum(axis=1))
    design = np.where([[0, 0], [1, 0], [0, 1], [1, 1]], B[:, None], A[:, None]).reshape(-1, 2)
    with refused("dependent_inputs"):
        s.Sobol("precomputed", distributions=[stats.norm()] * 2).fit(design, linear(design))


def test_intervals_allow_for_correlated_samples():
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(2, 1024, 2))
    B[:, 0] = 0.6 * A[:, 0] + 0.8 * B[:, 0]
    design = np.where([[0, 0], [1, 0], [0, 1], [1, 1]], B[:, None], A[:, None]).reshape(-1, 2)
    with collect_warnings():
        result = bootstrap(s.Sobol("precomputed"), design, linear(design))
    assert result.importances_[0] < 0.5
    assert holds(result.confidence_interval_, [0.8, 0.2])


@pytest.mark.slow
def test_the_intervals_of_a_tail_that_no_run_reaches():
    ratios = np.expm1([4, 1, 0])
    truth = np.r_[ratios, ratios * np.exp(5) / (1 + ratios)] / np.expm1(5)
    covered = []
    for seed in range(20):
        sobol = s.Sobol(lambda X: np.exp(linear(X)), distributions=[stats.norm()] * 3)
        with collect_warnings():
            intervals = bootstrap(sobol.set_params(random_state=seed)).intervals_
        low, high = np.hstack([intervals["first_order"], intervals["total_order"]])
        covered.append((low <= truth) & (truth <= high))
        assert high[-1] == 0
    assert np.mean(covered, axis=0).min() >= 0.9


def test_the_intervals_of_a_rare_event_allow_for_how_few_runs_saw_it():
    weights = np.array([4, 3, 2, 1, 0.5]) / np.sqrt(30.25)
    limit, covered = stats.norm.isf(0.01), []
    both = [
        stats.multivariate_normal(cov=[[1, r], [r, 1]]).cdf([-limit] * 2) for r in 1 - weights**2
    ]
    truth = (0.01 - np.array(both)) / (0.01 * 0.99)
    for seed in range(12):
        sobol = s.Sobol(lambda X: X @ weights > limit, distributions=[stats.norm()] * 5, n_base=512)
        with collect_warnings() as messages:
            result = s.Bootstrap(
                sobol.set_params(random_state=seed), n_resamples=50, random_state=0
            ).fit()
        low, high = result.confidence_interval_
        covered.append((low <= truth) & (truth <= high))
        assert (high > 0.1).all()
        assert f"Only {result.estimator_.outputs_.sum():.0f} of 3584 runs" in messages[0].message
        assert "logarithm" not in str(messages)
    assert np.mean(covered) >= 0.88


@pytest.mark.slow
def test_the_intervals_of_a_heavy_tail():
    truth = np.e**2 * (np.e - 1) / (np.e**3 - 1)
    options = {"distributions": [stats.lognorm(1)] * 3, "n_base": 512, "sampler": "random"}
    covered = []
    for seed in range(30):
        sobol = s.Sobol(lambda X: X.prod(axis=1), random_state=seed, **options)
        with collect_warnings():
            low, high = (
                s.Bootstrap(sobol, n_resamples=40, random_state=0).fit().confidence_interval_
            )
        covered.append((low <= truth) & (truth <= high))
    assert np.mean(covered) >= 0.88


def test_a_weak_first_order_index_on_sobol_points():
    problem = datasets.wing_weight()
    q = problem.feature_names.index("q")
    for seed in range(3):
        sobol = s.Sobol(problem.function, distributions=problem.marginals, random_state=seed).fit()
        assert sobol.first_order_[q] == pytest.approx(
            problem.true_values["first_order"][q], rel=0.05
        )


def test_an_impossible_index_is_refused_unless_chance_explains_it():
    small = study(s.Sobol, lambda X: np.exp(3 * X[:, 0]) + X[:, 1], n_base=8, sampler="random")
    assert [(f.code, f.is_warning) for f in small.fit().findings_] == [("few_rows", False)]
    sobol = study(s.Sobol, variance_reduction=False, check_noise=False)
    design = sobol.make_design()
    with refused("misaligned"):
        sobol.fit(design, linear(design) * np.tile([1, 1.5, 1, 1, 1], 256))
    assert not hasattr(sobol, "importances_")


@pytest.mark.parametrize(
    ("model", "mean"),
    [
        (lambda X: linear(X.astype(np.float32).astype(float)), 1e3),
        (lambda X: linear(X.astype(np.float32).astype(float)), 1e5),
        (lambda X: (1e4 + linear(X)).astype(np.float32), 0),
    ],
)
def test_single_precision_with_an_offset_is_refused_with_a_step_that_works(model, mean):
    dgsm = study(s.DGSM, model, distributions=[stats.norm(mean)] * 2)
    with pytest.raises(s.FailedRunsError, match="float32") as caught:
        dgsm.fit()
    if step := re.search(r"step=([\d.e-]*\d)", str(caught.value)):
        assert_allclose(dgsm.set_params(step=float(step[1])).fit().nu_, [4, 1], rtol=0.02)
    assert_allclose(dgsm.set_params(model=linear).fit().nu_, [4, 1], rtol=1e-4)


def test_a_design_that_was_saved_in_single_precision():
    dgsm = study(s.DGSM, distributions=[stats.norm(500)] * 2)
    saved = (design := dgsm.make_design()).astype(np.float32)
    with pytest.raises(s.FailedRunsError, match="float32"):
        dgsm.fit(saved, linear(design))
    assert_allclose(dgsm.fit(saved, linear(saved.astype(float))).nu_, [4, 1], rtol=1e-6)


@pytest.mark.parametrize(
    ("measure", "options"),
    [
        (s.SobolDecomposition, {"design": "radial"}),
        (s.SobolDecomposition, {"design": "radial", "step": 0.3}),
        (s.ShapleyEffects, {"design": "trajectory"}),
    ],
)
@pytest.mark.parametrize("distributions", [None, UNIT])
def test_morris_rows_are_no_variance_based_design(measure, options, distributions):
    design = study(s.Morris, n_base=64, **options).make_design()
    with pytest.raises(ValueError, match="Analyse X with Morris"):
        study(measure, distributions=distributions).fit(design, linear(design))


def test_scaled_morris_effects_do_not_depend_on_the_unit():
    fitted = study(s.Morris, lambda X: np.outer(linear(X), [1, -1e6]), scaled=True).fit()
    expected = np.array([2, 1, 0]) / fitted.outputs_[:, 0].std()
    assert_allclose(fitted.output_mu_star_, [expected, expected])
    assert_allclose(fitted.output_mu_, [expected, -expected])
