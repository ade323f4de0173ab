"""Runs that do not reach every part of the inputs' law."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn import clone
from sklearn.linear_model import LinearRegression

import sensest as s
from sensest.cli import main
from sensest.core import RefusalError, Sampling, collect_warnings
from sensest.distributions import read_distributions
from sensest.surrogates._coverage import check_coverage

UNIT = [stats.uniform()] * 3


def uniform(n=200):
    return np.random.default_rng(0).random((n, 3))


def with_column(values):
    return np.c_[uniform()[:, 0], np.resize(values, 200), uniform()[:, 2]]


PARTIAL = {
    "half": uniform() * [1, 0.5, 1],
    "half of few runs": uniform(20) * [1, 0.5, 1],
    "nine tenths": uniform() * [1, 0.9, 1],
    "both ends": with_column(np.r_[np.linspace(0, 0.3), np.linspace(0.7, 1)]),
    "two values": with_column([0, 1]),
    "two inner values of few runs": with_column([0.25, 0.75])[:8],
    "six levels of few runs": with_column(np.linspace(0, 1, 6))[:24],
}


@pytest.mark.parametrize("case", PARTIAL)
@pytest.mark.parametrize("model", ["auto", LinearRegression()], ids=["auto", "own"])
def test_runs_that_cover_part_of_a_given_law_are_refused(case, model):
    X = PARTIAL[case]
    with pytest.raises(RefusalError) as caught:
        s.Bootstrap(s.Sobol(model, distributions=UNIT)).fit(X, X.sum(axis=1))
    assert (caught.value.finding.code, caught.value.finding.columns) == ("coverage", ("x1",))


@pytest.mark.parametrize(
    "law", [stats.randint(0, 6), s.Categorical([0, 1, 2, 3, 4, 5])], ids=["count", "category"]
)
def test_two_values_of_a_discrete_law_are_refused(law):
    X = with_column([0, 5])
    with pytest.raises(RefusalError, match="'x1'"):
        s.ShapleyEffects(distributions=[UNIT[0], law, UNIT[0]]).fit(X, X.sum(axis=1))


def test_half_of_a_square_is_refused_though_each_input_is_covered():
    X = uniform()
    X[:, :2] = np.sort(X[:, :2], axis=1)
    X[:2, :2] = [[0, 0], [1, 1]]
    X[2:20, :2] = np.linspace(0, 1, 18)[:, None]
    with pytest.raises(RefusalError) as caught:
        s.Sobol(distributions=UNIT).fit(X, X.sum(axis=1))
    assert caught.value.finding.columns == ("x0", "x1")


@pytest.mark.parametrize(
    "measure",
    [
        s.Sobol(distributions="independent"),
        s.SurrogateAssisted(s.Kuiper(), model=LinearRegression(), distributions="independent"),
    ],
    ids=["auto", "own"],
)
def test_rows_on_a_diagonal_do_not_cover_independent_inputs(measure):
    X = uniform()
    X[:, 1] = X[:, 0] + X[:, 1] / 10
    with pytest.raises(RefusalError) as caught:
        clone(measure).fit(X, np.abs(X[:, 0] - X[:, 1]) + X[:, 2])
    assert (caught.value.finding.code, caught.value.finding.columns) == ("coverage", ("x0", "x1"))


def test_the_user_can_vouch_for_the_guess():
    X = PARTIAL["half"]
    with s.config_context(ignore=["coverage"]):
        sobol = s.Sobol(distributions=UNIT).fit(X, X.sum(axis=1))
    assert_allclose(sobol.total_order_, 1 / 3, atol=0.01)


@pytest.mark.slow
def test_the_report_and_the_command_refuse_too(tmp_path, capsys):
    X = pd.DataFrame(PARTIAL["half"], columns=list("abc"))
    with pytest.raises(RefusalError, match="'b'"):
        s.analyze(X, X.sum(axis=1), distributions=UNIT, n_resamples=4)
    X.assign(y=X.sum(axis=1)).to_csv(runs := tmp_path / "runs.csv", index=False)
    laws = (f'[inputs.{name}]\ndistribution = "uniform"\nlow = 0\nhigh = 1\n' for name in "abc")
    (inputs := tmp_path / "inputs.toml").write_text("".join(laws))
    assert main(["analyze", str(runs), "--target", "y", "--inputs", str(inputs)]) != 0
    assert "coverage" in capsys.readouterr().err


@pytest.mark.parametrize("sampler", ["random", "lhs", "sobol"])
@pytest.mark.parametrize("n", [8, 32, 256])
@pytest.mark.parametrize("n_seeds", [2, pytest.param(30, marks=pytest.mark.slow)])
def test_samples_of_the_law_pass(sampler, n, n_seeds):
    laws = [stats.uniform(), stats.pareto(2), stats.poisson(0.3), s.Categorical(range(40))]
    inputs = s.Nataf([*laws, stats.norm()], {(0, 4): 0.9})
    joint, names = read_distributions(inputs), np.array(["y"])
    for seed in range(n_seeds):
        X = inputs.sample(n, sampler, random_state=seed)
        failed = np.arange(n)[:, None] % 7 == 3
        assert not check_coverage(joint, X, failed, Sampling(), names).any()


@pytest.mark.slow
def test_a_learned_law_is_that_of_the_runs_that_succeeded():
    X = uniform(600)
    y = np.where(X[:, 1] > 0.5, np.nan, X[:, 0] + X[:, 1])
    for measure in (s.Sobol(nan_policy="omit"), s.PermutationSobol(random_state=0)):
        assert_allclose(measure.fit(X, y).total_order_, [0.8, 0.2, 0], atol=0.05)


@pytest.mark.parametrize("model", ["auto", LinearRegression()], ids=["auto", "own"])
def test_runs_that_fail_in_part_of_a_given_law_leave_the_intervals_open(model):
    X = uniform()
    sobol = s.Sobol(model, distributions=UNIT, nan_policy="omit", n_base=64, random_state=0)
    with pytest.warns(s.SensitivityWarning) as caught:
        result = s.Bootstrap(sobol).fit(X, np.where(X[:, 2] > 0.6, np.nan, X[:, 0]))
    assert ("coverage", "widened") in [
        (w.message.finding.code, w.message.finding.action) for w in caught
    ]
    assert_array_equal(np.round(result.intervals_["total_order_"], 1), [[0] * 3, [1] * 3])
    assert s.fixing_curve(result).fixable() == []


FITS = {
    "auto": s.Sobol(random_state=0),
    "own": s.Sobol(LinearRegression(), n_base=256, random_state=0),
    "swaps": s.PermutationSobol(n_repeats=4, random_state=0),
    "own swaps": s.PermutationSobol(LinearRegression(), n_repeats=4, random_state=0),
    "polynomial": s.PolynomialSobol(),
}
each_fit = pytest.mark.parametrize("measure", FITS.values(), ids=FITS)


def fast_rows(n_rows, n_inputs):
    """A block for each input, in which all others have the lowest frequency."""
    angles = 2 * np.pi * np.arange(n_rows)[:, None] / n_rows
    frequencies = 1 + ((n_rows - 1) // 8 - 1) * np.eye(n_inputs)
    curves = [np.sin(angles * own + phase) for phase, own in enumerate(frequencies)]
    return 0.5 + np.arcsin(np.vstack(curves)) / np.pi


@each_fit
@pytest.mark.parametrize(
    "X",
    [
        np.vstack([np.where(own, np.linspace(0, 1, 10)[:, None], 0.5) for own in np.eye(3)]),
        fast_rows(65, 3),
        np.exp(fast_rows(500, 6)),
    ],
    ids=["star", "small FAST", "large FAST"],
)
def test_runs_on_a_few_lines_or_curves_are_refused(measure, X):
    with collect_warnings(), pytest.raises(RefusalError) as caught:
        clone(measure).fit(X, X.prod(axis=1))
    assert caught.value.finding.code == "design"


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("auto", marks=pytest.mark.slow),
        pytest.param("swaps", marks=pytest.mark.slow),
        "own",
        "own swaps",
        "polynomial",
    ],
)
def test_replicates_and_codes_are_read_as_in_any_table(name):
    measure = FITS[name]
    X = uniform(1000).repeat(2, axis=0)
    y = np.where(X[:, 2] > 0.96, -9999, 2 * X[:, 0] + X[:, 1])
    with pytest.raises(RefusalError, match="failure_code"):
        clone(measure).set_params(nan_policy="raise").fit(X, y)
    omitting = clone(measure).set_params(nan_policy="omit")
    with pytest.warns(s.SensitivityWarning):
        omitting.fit(X, y)
    assert {"failure_code", "replicates"} <= {finding.code for finding in omitting.findings_}
    assert_allclose(omitting.total_order_, [0.8, 0.2, 0], atol=0.08)
    omitting.fit(X, 2 * X[:, 0] + X[:, 1], groups=np.arange(len(X)))
    assert omitting.findings_ == []


def test_a_small_grid_gets_its_exact_shares_in_a_report():
    X, slopes = np.indices((2, 2, 2), dtype=float).reshape(3, -1).T, np.array([4, 3, 0.3])
    report = s.analyze(X, X @ slopes, ["correlation_ratio", "total_effect"], n_resamples=30)
    result = report.results["total_effect"]
    found = [result.importances_, *result.confidence_interval_]
    assert_allclose(found, [slopes**2 / (slopes @ slopes)] * 3, atol=0.02)


def test_even_levels_cover_a_normal_law_but_not_one_of_many_magnitudes():
    levels = np.linspace(-3, 3, 11)
    X = np.transpose([np.repeat(levels, 11), np.tile(levels, 11)])
    fitted = s.Sobol(distributions=[stats.norm()] * 2).fit(X, X @ [2, 1])
    assert fitted.importances_ == pytest.approx([0.8, 0.2], abs=1e-3)
    X = (X + 3) / 6 * (1 - 1e-6) + 1e-6
    with pytest.raises(ValueError, match="only part"):
        s.Sobol(distributions=[stats.loguniform(1e-6, 1)] * 2).fit(X, np.log(X) @ [2, 1])
