"""Outputs that cannot be trusted."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sensest as s
from sensest import SensitivityWarning, datasets
from sensest.core import collect_warnings

UNIT = [stats.uniform()] * 3
MEASURES = [s.Sobol, s.SobolDecomposition, s.ShapleyEffects, s.Morris, s.DGSM]


def linear(X):
    return 2 * X[:, 0] + X[:, 1]


def noisy(deviation=0.5):
    rng = np.random.default_rng(0)
    return lambda X: linear(X) + rng.normal(0, deviation, len(X))


def study(measure, model="precomputed", **options):
    return measure(model, **{"distributions": UNIT, "n_base": 256, "random_state": 0} | options)


@pytest.mark.parametrize("measure", MEASURES)
def test_noise_is_named_with_its_share(measure):
    options = {"design": "radial"} if measure is s.Morris else {}
    with collect_warnings() as messages:
        fitted = study(measure, noisy(), n_base=1024, **options).fit()
    share = re.search(r"share of about (\S+)", messages[0].message)[1]
    assert float(share) == pytest.approx(0.375, abs=0.05)
    assert len(fitted.outputs_) == len(fitted.design_) == fitted.design_size().n_rows


def test_slight_noise_matters_only_to_derivatives():
    study(s.Sobol, noisy(1e-4)).fit()
    with pytest.warns(SensitivityWarning, match="magnify"):
        study(s.DGSM, noisy(1e-4)).fit()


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


def test_noise_in_runs_made_elsewhere_and_in_a_sequential_study():
    sobol = study(s.Sobol)
    design = sobol.make_design()
    assert "run a few rows again" in s.analyze_design(sobol, design, noisy()(design)).notes[0]
    assert not sobol.fit(design, design.sum(axis=1)).summary().notes
    with pytest.warns(SensitivityWarning, match="Noise is a share"):
        s.run_until_converged(sobol, noisy(), UNIT, tol=0.1)
    with pytest.warns(SensitivityWarning, match="Finite differences magnify"):
        s.run_until_converged(study(s.DGSM), noisy(), UNIT, tol=1e9)


FAULTS = {
    "shuffled": lambda y: np.random.default_rng(0).permutation(y),
    "sorted": np.sort,
    "late": lambda y: np.r_[np.nan, y[:-1]],
    "early": lambda y: np.roll(y, -1),
    "a line lost midway": lambda y: np.r_[np.delete(y, len(y) // 2), np.nan],
}


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("fault", FAULTS)
def test_outputs_that_do_not_match_their_rows(measure, fault):
    problem = datasets.wing_weight() if measure is not s.SobolDecomposition else datasets.ishigami()
    measure = study(measure, distributions=problem.marginals, n_base=64, nan_policy="omit")
    design = measure.make_design()
    with collect_warnings() as messages:
        measure.fit(design, FAULTS[fault](problem.function(design)))
    assert "do not match the rows" in messages[0].message


def test_a_pure_interaction_is_no_mismatch():
    sobol = study(s.Sobol, n_base=64)
    design = sobol.make_design()
    for y in (np.prod(design - 0.5, axis=1), np.prod(np.sign(design - 0.5), axis=1)):
        assert_allclose(sobol.fit(design, y).total_order_, 1, atol=0.4)


@pytest.mark.parametrize("measure", MEASURES)
def test_a_code_for_failure_leads(measure):
    design = study(measure).make_design()
    y = np.where(np.random.default_rng(0).random(len(design)) < 0.02, -9999, linear(design))
    with collect_warnings() as messages:
        study(measure).fit(design, y)
    assert "the value -9999" in messages[0].message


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


def test_an_impossible_index_gets_a_note_that_says_whether_chance_explains_it():
    small = study(s.Sobol, lambda X: np.exp(3 * X[:, 0]) + X[:, 1], n_base=8, sampler="random")
    assert "Sampling error explains that" in small.fit().summary().notes[0]
    sobol = study(s.Sobol, variance_reduction=False, check_noise=False)
    design = sobol.make_design()
    y = linear(design) * np.tile([1, 1.5, 1, 1, 1], 256)
    assert "Sampling error does not explain" in sobol.fit(design, y).summary().notes[0]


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
        (s.ShapleyEffects, {}),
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
