import subprocess
import sys
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sensest import (
    Bootstrap,
    Nataf,
    SensitivityWarning,
    Sobol,
    config_context,
    datasets,
    from_salib,
)
from sensest.model_based.control_variates import cross_fit
from tests.model_based.refusals import refused

FOUR = ["first_order", "total_order", "first_order_uncorrelated", "total_order_correlated"]
ISHIGAMI = datasets.ishigami()
SALIB = {"num_vars": 4, "names": list("abcd"), "bounds": [[-np.pi, np.pi]] * 4}


def study(problem, **options):
    return Sobol(problem.function, distributions=problem.distributions, **options)


def errors(sobol, problem, names=FOUR[:2]):
    return np.concatenate(
        [getattr(sobol, f"{name}_") - problem.true_values[name] for name in names]
    )


def salib_rows(n, groups, second_order):
    """SALib's layout, written out row by row."""
    rows = []
    for point in 2 * np.pi * stats.qmc.Sobol(8, rng=0).random(n) - np.pi:
        A, B = point[:4], point[4:]
        rows += [A, *(np.where(np.isin(range(4), group), B, A) for group in groups)]
        rows += [np.where(np.isin(range(4), group), A, B) for group in groups] * second_order + [B]
    return np.array(rows)


@pytest.mark.parametrize(
    "problem",
    [datasets.most_additive(rho) for rho in (0, 0.8, 0.99999, -0.8, -0.5)]
    + [datasets.most_nonlinear(rho) for rho in (0, 0.8)]
    + [datasets.most_ishigami(case) for case in (1, 2, 3)],
    ids=lambda problem: problem.name,
)
def test_the_tables_of_most(problem):
    sobol = study(problem, n_base=16_384, random_state=0).fit()
    assert np.abs(errors(sobol, problem, FOUR)).max() < 0.02
    assert_array_equal(
        sobol.importances_, np.maximum(sobol.total_order_, sobol.total_order_correlated_)
    )


def test_dependent_rows_are_those_of_the_paper():
    correlation = np.array([[1, 0.3, 0.5], [0.3, 1, 0.8], [0.5, 0.8, 1]])
    precision, inputs = np.linalg.inv(correlation), Nataf([stats.norm()] * 3, correlation)
    A, *rows, B = Sobol("precomputed", distributions=inputs, n_base=2).make_design()[:8]
    assert_allclose(rows[:3], A + (B - A)[:, None] * correlation, atol=1e-9)
    assert_allclose(rows[3:], A + np.diag((B - A) @ precision / np.diag(precision)), atol=1e-9)


def test_groups_under_dependence():
    weights, pairs = np.array([1.0, 2, -1, 1]), {(0, 1): 0.4, (1, 2): 0.7, (2, 3): -0.3}
    problem, inside, outside = datasets.gaussian_linear(weights, pairs), [0, 2], [1, 3]

    def explained(columns):
        covariances = (problem.correlation @ weights)[columns]
        solved = np.linalg.solve(problem.correlation[np.ix_(columns, columns)], covariances)
        return covariances @ solved / (weights @ problem.correlation @ weights)

    sobol = study(problem, feature_groups={"g": inside}, n_base=8192, random_state=0).fit()
    assert_allclose(sobol.first_order_[inside], explained(inside), atol=0.005)
    assert_allclose(sobol.total_order_[inside], 1 - explained(outside), atol=0.005)
    assert sobol.group_importances_.shape == (3,)


@pytest.mark.parametrize(("variance_reduction", "tolerance"), [(False, 0.02), ("auto", 0.001)])
def test_second_order_and_groups(variance_reduction, tolerance):
    problem = datasets.linear_product([3, 2, 2, 1])
    options = {"n_base": 4096, "variance_reduction": variance_reduction, "random_state": 0}
    terms = problem.true_values["terms"]
    expected = [[terms.get(tuple(sorted((i, j))), 0) for i in range(4)] for j in range(4)]
    sobol = study(problem, second_order=True, **options).fit()
    assert_allclose(sobol.second_order_, expected, atol=tolerance)
    assert np.abs(errors(sobol, problem)).max() < tolerance
    grouped = study(problem, second_order=True, feature_groups={"g": [1, 3]}, **options).fit()
    assert_allclose(
        grouped.first_order_[[1, 3]], terms[1,] + terms[3,] + terms[1, 3], atol=tolerance
    )
    assert_allclose(
        grouped.second_order_[0, 3], terms[0, 1] + terms[0, 3] + terms[0, 1, 3], atol=tolerance
    )


@pytest.mark.parametrize(
    ("problem", "gain", "n_studies"),
    [(ISHIGAMI, 10, 4), (datasets.wing_weight(), 10, 4), (datasets.g_function(), 2, 16)],
)
@pytest.mark.slow
def test_the_control_variate_cuts_the_error(problem, gain, n_studies):
    plain, controlled = (
        np.linalg.norm(
            [
                errors(study(problem, variance_reduction=v, random_state=s).fit(), problem)
                for s in range(n_studies)
            ]
        )
        for v in (False, "auto")
    )
    assert controlled < plain / gain


def test_a_folds_control_variate_owes_nothing_to_its_own_runs():
    rng = np.random.default_rng(0)
    terms, y = np.vstack([np.ones(128), rng.normal(size=(2, 128))]), rng.normal(size=(128, 1))
    changed = y.copy()
    changed[0] += 100
    before, after = (cross_fit(terms, values, np.arange(128), 128)[1] for values in (y, changed))
    assert_allclose(after[0], before[0], atol=1e-10)
    assert np.abs(after - before)[1:].max(axis=1).min() > 1e-6


def test_the_control_variate_stays_off_where_it_would_hurt():
    def model(X):
        return np.column_stack([X[:, 0] > 0.5, np.exp(X[:, 0] * X[:, 1])])

    plain, auto, forced = (
        Sobol(model, distributions=[stats.uniform()] * 2, variance_reduction=v, random_state=0)
        .fit()
        .output_total_order_
        for v in (False, "auto", True)
    )
    assert_array_equal(auto, [plain[0], forced[1]])
    assert plain[0, 0] != forced[0, 0]


def test_the_control_variate_knows_every_kind_of_marginal():
    marginals = [stats.beta(2, 5), stats.poisson(2), stats.bernoulli(0.3), stats.gamma(4)]
    deviations = np.array([marginal.std() for marginal in marginals])
    sobol = Sobol(lambda X: X @ (1 / deviations), distributions=marginals, sampler="random")
    assert_allclose(sobol.set_params(random_state=0).fit().first_order_, 0.25, atol=0.002)


def test_the_control_variate_is_not_biased_by_a_gap_in_a_marginal():
    gapped = stats.rv_histogram(([3, 0, 4], [0, 1, 9, 10]), density=False)()
    inputs = [gapped, stats.norm(0, gapped.std())]
    sobol = Sobol(lambda X: X.sum(axis=1), distributions=inputs, n_base=4096, random_state=0)
    assert_allclose(sobol.fit().total_order_, 0.5, atol=5e-5)


def test_an_unlucky_pair_of_sobol_dimensions_is_avoided_and_reported():
    inputs, points = [stats.uniform()] * 15, stats.qmc.Sobol(30, rng=0).random(64)
    A, B = points[:, None, :15], points[:, None, 15:]
    design = np.where(np.r_[[[0] * 15], np.eye(15), [[1] * 15]], B, A).reshape(-1, 15)
    with pytest.warns(SensitivityWarning, match="are correlated"):
        naive = Sobol("precomputed", variance_reduction=False).fit(design, design.sum(axis=1))
    ours = Sobol(lambda X: X.sum(axis=1), distributions=inputs, n_base=64, variance_reduction=False)
    assert (
        np.ptp(np.log(naive.total_order_))
        > 0.5
        > np.ptp(np.log(ours.set_params(random_state=0).fit().total_order_))
    )


def test_random_discrete_rows_are_no_dependent_design():
    X = np.random.default_rng(0).integers(2, size=(800, 3))
    sobol = Sobol("precomputed", distributions=Nataf([stats.bernoulli(0.5)] * 3, {(0, 1): 0.5}))
    design = sobol.make_design()
    assert sobol.fit(design, design[:, 2]).total_order_[0] == 0
    with pytest.raises(ValueError, match="is not a Sobol' design"):
        sobol.fit(X, X[:, 2])


def test_a_design_from_other_marginals_is_refused():
    design = Sobol("precomputed", distributions=[stats.norm(0, 2), stats.norm()], random_state=0)
    design = design.make_design()
    sobol = Sobol("precomputed", distributions=[stats.norm()] * 2)
    with refused("wrong_distribution"):
        sobol.fit(design, design.sum(axis=1))
    with config_context(ignore="wrong_distribution"):
        sobol.fit(design, design.sum(axis=1))
    assert_allclose(sobol.total_order_, [0.8, 0.2], atol=0.02)
    with pytest.raises(ValueError, match="outside its distribution"):
        Sobol("precomputed", distributions=[stats.uniform()] * 2).fit(design, design[:, 0])


def test_a_design_is_checked_against_the_dependence():
    def precomputed(rho, **options):
        return Sobol(
            "precomputed", distributions=datasets.most_additive(rho).distributions, **options
        )

    for made, read in [
        (precomputed(0, second_order=True), precomputed(0.8)),
        (precomputed(0.8), precomputed(0)),
        (precomputed(0.8), precomputed(0.79)),
        (precomputed(0), precomputed(0, second_order=True)),
    ]:
        design = made.set_params(random_state=0).make_design()
        with pytest.raises(ValueError, match=r"is not a .*design"):
            read.fit(design, design[:, 0])


@pytest.mark.slow
def test_a_dependent_design_with_discrete_inputs_is_read_in_another_process(tmp_path):
    inputs = "Nataf([stats.poisson(2), stats.uniform(1e3, 1), stats.lognorm(1)], {(0, 1): 0.7})"
    marginals = [stats.poisson(2), stats.uniform(1e3, 1), stats.lognorm(1)]
    sobol = Sobol(
        lambda X: np.log(X[:, 2]) + X[:, 0], distributions=Nataf(marginals, {(0, 1): 0.7})
    )
    sobol.set_params(n_base=256, random_state=0).fit()
    np.savetxt(tmp_path / "runs.csv", np.c_[sobol.design_, sobol.outputs_], "%.8e", ",")
    script = (
        "import sys, numpy as np; from scipy import stats; from sensest import Nataf, Sobol;"
        "runs = np.loadtxt(sys.stdin, delimiter=',');"
        f"sobol = Sobol('precomputed', distributions={inputs});"
        "print(*sobol.fit(runs[:, :3], runs[:, 3]).total_order_)"
    )
    text = (tmp_path / "runs.csv").read_text()
    printed = subprocess.check_output([sys.executable, "-c", script], input=text, text=True)
    assert_allclose(np.array(printed.split(), dtype=float), sobol.total_order_, atol=1e-7)


@pytest.mark.parametrize("second_order", [False, True])
def test_salibs_layout_is_read_without_being_told(second_order):
    X = salib_rows(1024, [[0], [1], [2], [3]], second_order)
    sobol = Sobol("precomputed", **from_salib(SALIB)).fit(X, ISHIGAMI.function(X))
    assert np.abs(errors(sobol, ISHIGAMI)).max() < 0.001
    assert hasattr(sobol, "second_order_") == second_order
    assert np.abs(errors(Sobol("precomputed").fit(X, ISHIGAMI.function(X)), ISHIGAMI)).max() < 0.03
    X = salib_rows(1024, [[0], [1, 3], [2]], second_order)  # the group is not the first factor
    sobol.set_params(feature_groups={"g": ["b", "d"]}).fit(X, ISHIGAMI.function(X))
    assert_allclose(
        sobol.total_order_, ISHIGAMI.true_values["total_order"][[0, 1, 2, 1]], atol=0.001
    )


def test_without_variance_reduction_the_indices_are_salibs():
    X = pytest.importorskip("SALib.sample.sobol").sample(dict(SALIB), 1024, seed=0)
    y = ISHIGAMI.function(X)
    theirs = pytest.importorskip("SALib.analyze.sobol").analyze(
        dict(SALIB), y, num_resamples=2, seed=1
    )
    ours = Sobol("precomputed", **from_salib(SALIB), variance_reduction=False).fit(X, y)
    assert_allclose(ours.total_order_, theirs["ST"], atol=1e-12)
    assert_allclose(ours.first_order_, theirs["S1"], atol=1e-5)


def test_omit_uses_every_pair_that_survives():
    design = study(ISHIGAMI, n_base=256, random_state=0).make_design()
    y = ISHIGAMI.function(design).reshape(256, 6)
    y[np.random.default_rng(0).random(y.shape) < 0.2] = np.nan
    sobol = Sobol("precomputed", nan_policy="omit", variance_reduction=False).fit(design, y.ravel())
    expected = np.nanmean((y[:, 1:5] - y[:, :1]) ** 2, axis=0) / 2 / np.nanvar(y[:, [0, 5]])
    assert_allclose(sobol.total_order_, expected)


@pytest.mark.parametrize("sampler", ["sobol", "random"])
@pytest.mark.parametrize("variance_reduction", [False, "auto"])
@pytest.mark.slow
def test_intervals_cover(sampler, variance_reduction):
    problem, covered = datasets.g_function([0, 1, 4.5]), []
    for seed in range(40):
        sobol = study(problem, n_base=256, sampler=sampler, variance_reduction=variance_reduction)
        result = Bootstrap(
            sobol.set_params(random_state=seed), n_resamples=50, random_state=seed
        ).fit()
        for name in FOUR[:2]:
            low, high = result.intervals_[f"{name}_"]
            covered += list(
                (low <= problem.true_values[name]) & (problem.true_values[name] <= high)
            )
    assert np.mean(covered) >= 0.9


def test_a_time_series_with_constant_early_steps():
    late = np.maximum(np.arange(200) - 9, 0) / 190

    def model(X):
        return 3 + late * (X[:, :1] + 3 * late * X[:, 1:])

    with pytest.warns(SensitivityWarning, match="'y0', .* and 5 more are constant"):
        sobol = Sobol(model, distributions=[stats.norm()] * 2, random_state=0).fit()
    variances = np.column_stack([late**2, 9 * late**4])
    shares = variances[10:] / variances[10:].sum(axis=1, keepdims=True)
    assert not sobol.output_first_order_[:10].any()
    assert_allclose(sobol.output_first_order_[10:], shares, atol=0.005)
    assert_allclose(sobol.total_order_, variances.sum(axis=0) / variances.sum(), atol=0.005)


@pytest.mark.parametrize(("made", "claimed", "share"), [(0.6, 0, 3.2 / 4.2), (0, 0.6, 2 / 3)])
def test_another_correlation_within_a_group_is_refused(made, claimed, share):
    def study(rho):
        inputs = Nataf([stats.norm()] * 3, {(0, 1): rho})
        return Sobol(
            "precomputed", distributions=inputs, feature_groups={"pair": [0, 1]}, random_state=0
        )

    X = study(made).make_design()
    assert study(made).fit(X, X.sum(axis=1)).total_order_[0] == pytest.approx(share, abs=0.01)
    with refused("wrong_distribution"):
        study(claimed).fit(X, X.sum(axis=1))
    with config_context(ignore="wrong_distribution"):
        fitted = study(claimed).fit(X, X.sum(axis=1))
    assert fitted.total_order_[0] == pytest.approx(share, abs=0.01)


def test_a_design_that_could_not_be_read_back_warns():
    sample = Nataf([stats.norm()] * 2, {(0, 1): 0.6}).sample(500, "random", 0)
    study = Sobol("precomputed", random_state=0)
    with pytest.warns(SensitivityWarning, match="Before you run it"):
        study.make_design(sample)
    X = study.set_params(distributions=Nataf().fit(sample)).make_design()
    fitted = Sobol("precomputed", distributions=Nataf().fit(sample)).fit(X, X[:, 0])
    assert_allclose(fitted.first_order_, [1, 0.36], atol=0.08)


def test_one_hot_columns_are_found():
    rng = np.random.default_rng(0)
    X = np.c_[rng.random((1000, 2)) < 0.3, np.eye(3)[rng.integers(3, size=1000)]]
    sobol = Sobol(lambda X: X @ np.arange(X.shape[1]), n_base=64, random_state=0).fit(X)
    assert [finding.columns for finding in sobol.findings_] == [("x2", "x3", "x4")]
    assert_allclose(sobol.total_order_[2:], 0, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_large_groups_of_independent_inputs_do_not_warn(seed):
    study = Sobol(
        "precomputed",
        distributions=[stats.uniform()] * 200,
        feature_groups={"first": list(range(100)), "second": list(range(100, 200))},
        n_base=256,
        random_state=seed,
    )
    X = study.make_design()
    assert_allclose(study.fit(X, X[:, 0]).group_importances_, [1, 0], atol=0.02)


@pytest.mark.parametrize(("k", "n_base", "most"), [(10, 32, 0.5), (8, 256, 0.11), (200, 128, 0.3)])
def test_the_two_samples_are_independent_at_small_sizes(k, n_base, most):
    for seed in range(8):
        inputs = [stats.uniform(-0.5)] * k
        X = Sobol(
            "precomputed", distributions=inputs, n_base=n_base, random_state=seed
        ).make_design()
        assert np.abs(12 * (X[:: k + 2] * X[k + 1 :: k + 2]).mean(axis=0)).max() < most


@pytest.mark.parametrize("heavy", [stats.lognorm(1), stats.t(5)])
@pytest.mark.slow
def test_intervals_cover_with_a_heavy_tailed_input(heavy):
    inputs, covered = [heavy, stats.norm(0, heavy.std())], []
    for seed in range(30):
        sobol = Sobol(lambda X: X.sum(axis=1), distributions=inputs, random_state=seed)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*extreme run", SensitivityWarning)
            fitted = Bootstrap(sobol, n_resamples=100, random_state=seed).fit()
        low, high = fitted.intervals_["total_order_"]
        covered.append((low <= 0.5) & (high >= 0.5))
    assert np.mean(covered) >= 0.9


def test_a_model_that_tames_a_heavy_tail_keeps_its_accuracy():
    inputs = [stats.lognorm(1), stats.lognorm(2)]
    sobol = Sobol(lambda X: np.log(X).sum(axis=1), distributions=inputs, random_state=0)
    assert_allclose(sobol.fit().first_order_, [0.2, 0.8], atol=1e-4)
