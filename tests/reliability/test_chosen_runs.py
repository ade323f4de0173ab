"""`suggest_runs`, what may analyse its rows, and the reports on a limit."""

import io
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sensest as s
from sensest.cli import main

LAWS = {"a": stats.uniform(), "b": stats.uniform(), "c": stats.uniform()}


def model(X):
    X = np.asarray(X)
    return 2 * X[:, 0] + X[:, 1]


def first_runs(n=30):
    X = pd.DataFrame(np.random.default_rng(0).random((n, 3)), columns=list(LAWS))
    return X, model(X)


@pytest.fixture(scope="module")
def chosen():
    """The chosen runs all lie in one corner, so any plain measure of them would be wrong."""
    X, y = first_runs()
    event = s.ReliabilitySensitivity(above=2.9, distributions=LAWS, random_state=0).fit(X, y)
    X = pd.concat([X, s.suggest_runs(event, 30)], ignore_index=True)
    return X, model(X)


def test_runs_go_to_the_limit(chosen):
    assert np.median(np.abs(chosen[1][30:] - 2.9)) < 0.05


def test_runs_go_where_the_model_is_rough():
    near_the_step = []
    for seed in range(5):
        X = np.random.default_rng(seed).random((60, 2))
        sobol = s.Sobol(distributions=[stats.uniform()] * 2).fit(X, X[:, 1] + (X[:, 0] > 0.7))
        rows = s.suggest_runs(sobol, 20)
        near_the_step.append(np.abs(rows[:, 0] - 0.7) < 0.1)
    assert np.mean(near_the_step) > 0.4  # Evenly spread runs would have a fifth there.
    assert len(np.unique(np.vstack([X, rows]), axis=0)) == 80
    assert np.array_equal(rows, s.suggest_runs(sobol, 20))


def test_runs_that_are_still_to_come_are_not_suggested_again():
    X, y = first_runs()
    sobol = s.ShapleyEffects(distributions=LAWS, nan_policy="omit").fit(X, np.sin(4 * y))
    rows = s.suggest_runs(sobol, 4)
    sobol.fit(pd.concat([X, rows], ignore_index=True), np.r_[np.sin(4 * y), [np.nan] * 4])
    distances = np.abs(np.asarray(s.suggest_runs(sobol, 4))[:, None] - np.asarray(rows))[..., :2]
    assert distances.max(axis=2).min() > 0.02


def test_a_learned_law_gets_no_suggestions():
    with pytest.raises(ValueError, match="Give the measure its distributions"):
        s.suggest_runs(s.Sobol().fit(*first_runs()), 4)


@pytest.mark.parametrize(
    "analyse",
    [
        s.Delta().fit,
        s.LinearSensitivity().fit,
        s.ForwardSelection().fit,
        s.Sobol().fit,
        s.Sobol(Ridge()).fit,
        s.Sobol(distributions="independent").fit,
        s.PermutationSobol(Ridge()).fit,
        s.SurrogateAssisted(s.Delta()).fit,
        s.ReliabilitySensitivity(above=2.9).fit,
        s.PermutationTest(s.SurrogateAssisted(s.Kuiper(), distributions=LAWS, n_samples=1024)).fit,
        s.Bootstrap(make_pipeline(StandardScaler(), s.Kuiper())).fit,
        s.Nataf().fit,
        s.analyze,
        s.main_effects,
        lambda X, y: s.analyze(X, y, "delta"),
        lambda X, y: s.inspect_model(model, X),
    ],
)
def test_chosen_runs_never_pass_for_a_sample(analyse, chosen):
    text = chosen[0].sample(frac=1, random_state=0).to_csv(index=False, float_format="%.15g")
    X = pd.read_csv(io.StringIO(text))
    with pytest.raises(ValueError, match="were chosen") as caught:
        analyse(X, model(X))
    assert caught.value.finding.code == "chosen_runs"


def test_under_their_law_they_give_the_right_numbers(chosen):
    shares = [0.8, 0.2, 0]
    assert s.Sobol(distributions=LAWS).fit(*chosen).total_order_ == pytest.approx(shares, abs=1e-3)
    assisted = s.SurrogateAssisted(s.CorrelationRatio(), distributions=LAWS).fit(*chosen)
    assert assisted.importances_ == pytest.approx(shares, abs=0.01)
    assert len(s.suggest_runs(assisted, 2)) == 2
    curve = s.main_effects(*chosen, ["b"], model="auto", distributions=LAWS)["b"]
    assert curve.mean == pytest.approx(1 + curve.grid, abs=0.01)
    report = s.analyze(*chosen, distributions=LAWS)
    assert report.drivers == {"y0": ["a", "b"]}
    assert report.outputs["mean"][0] == pytest.approx(1.5, abs=0.03)


@pytest.mark.slow
def test_a_study_meets_a_region_that_its_first_runs_missed():
    def spike(X):
        return X[:, 0] + X[:, 1] + 20.0 * (X[:, 2] > 0.99)

    options = {"max_runs": 130, "random_state": 1}
    study = s.run_until_converged(s.Sobol(), spike, LAWS, **options)
    assert study.y[:32].max() < 2 < study.y.max()
    assert not study.converged
    smooth = s.run_until_converged(s.Sobol(), model, LAWS, **options)
    assert (smooth.converged, smooth.n_runs) == (True, 128)
    assert smooth.unseen == pytest.approx(0.023, abs=0.001)


def test_a_report_on_a_limit_that_no_run_passes():
    X, y = first_runs(60)
    report = s.analyze(X, {"y": y, "z": y + 0.05}, above=2.99, distributions=LAWS)
    assert y.max() < 2.9
    assert report.outputs["mean"] == pytest.approx([0.01**2 / 4, 0.06**2 / 4], rel=0.15)
    assert {name: sorted(own) for name, own in report.drivers.items()} == {
        "y > 2.99": ["a", "b"],
        "z > 2.99": ["a", "b"],
    }
    assert "most likely to happen with" in str(report)
    assert len(report.summary(all_indices=True)["feature"]) == 2 * 3 * 3


def test_a_count_says_where_a_few_cases_lie():
    X = np.random.default_rng(0).random((400, 2))
    report = str(s.analyze(X, (X[:, 0] > 0.96) & (X[:, 1] < 0.6), "kuiper", n_resamples=10))
    assert "no clear trend with 'x0'" not in report
    assert "typical case" in report


@pytest.mark.slow
def test_design_run_suggest_run_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    inputs = "".join(f'[inputs.{name}]\ndistribution = "norm"\n' for name in "ab")
    (tmp_path / "inputs.toml").write_text(inputs)
    program = [sys.executable, "-S", "-c", "print('y =', 0.6 * {a} + 0.8 * {b} + 0.01 * ({a})**2)"]
    files = ["design.csv", "--results", "results.csv"]
    limit = [*files, "--inputs", "inputs.toml", "--above", "4"]
    assert (
        main(
            [
                "design",
                "inputs.toml",
                "--method",
                "sample",
                "--n-base",
                "12",
                "--output",
                "design.csv",
            ]
        )
        == 0
    )
    for _ in range(2):
        assert main(["run", *files, "--", *program]) == 0
        assert main(["suggest", *limit, "--n-runs", "4"]) == 0
    assert main(["run", *files, "--", *program]) == 0
    assert "20 of 20 runs, of which 4 are new" in capsys.readouterr().out
    design = pd.read_csv("design.csv")
    assert design["run_id"].tolist() == list(range(20))
    assert design["run_chosen"].tolist() == [0] * 12 + [1] * 8
    design.to_csv("design.csv", index=False, float_format="%.9g")  # as a spreadsheet would
    assert main(["analyze", *limit, "--method", "sample", "--output", "out.csv"]) == 0
    assert "The probability of y > 4 is 4." in capsys.readouterr().out
    assert main(["analyze", *files, "--inputs", "inputs.toml", "--method", "sample"]) == 0
    assert "runs of the surrogate" in capsys.readouterr().out
    for words in (files, [*files, "--method", "sample"], ["results.csv", "--target", "y"]):
        assert main(["analyze", *words]) == 2
        assert "--inputs and --method sample" in capsys.readouterr().err
