"""Record what the installed version promises, in a new folder.

Run `python -m tests.release.record NAME` once for each release, with the oldest dependencies that
it allows, since libraries read older pickles and not newer ones. Never record a release again.
"""

import json
import lzma
import pickle
import sys
import warnings
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.decomposition import PCA
from sklearn.feature_selection import SelectKBest
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline

import sensest as s
from sensest.cli import main
from sensest.surrogates import GradientBoosting
from tests.release import snapshots

INPUTS = """format = 1
correlation_type = "spearman"

[inputs.load]
distribution = "lognorm"
s = 0.3
scale = 2

[inputs."=span"]
distribution = "uniform"
low = 4
high = 6

[inputs.depth]
distribution = "norm"
loc = 1
scale = 0.1
"""
EXTRAS = """
[inputs.wood]
categories = ["oak", "pine"]
probabilities = [0.3, 0.7]

[[correlations]]
between = ["=span", "depth"]
value = 0.5

[groups]
geometry = ["=span", "depth"]
"""


def record_files():
    """Designs, their results, and the commands that analyse them."""
    Path("inputs.toml").write_text(INPUTS)
    Path("grouped.toml").write_text(INPUTS + EXTRAS)
    commands = {}
    studies = [(method, "inputs.toml", method) for method in snapshots.METHODS]
    for name, inputs, method in [*studies, ("grouped", "grouped.toml", "sobol")]:
        design, results = f"{name}-design.csv", f"{name}-results.csv"
        commands[design] = f"design {inputs} --method {method} --n-base 8 --seed 3"
        assert main([*commands[design].split(), "--output", design]) == 0
        runs = pd.read_csv(design)
        load, span, depth = runs.iloc[:, 1:4].to_numpy().T
        sag = load * span**2 / depth * (1 + (runs.get("wood", "oak") == "pine"))
        runs[["run_id"]].assign(sag=sag)[::-1].to_csv(results, index=False)
        for output in [f"{name}-indices.csv", *[f"{name}-indices.json"] * (name == "sobol")]:
            commands[output] = (
                f"analyze {design} --inputs {inputs} --method {method} --results {results} "
                "--all-indices --n-resamples 5 --quiet"
            )
            assert main([*commands[output].split(), "--output", output]) == 0
    return commands


def record_runs():
    """The journals of a function and of a program, and the results of `sensest run`."""
    Path("beam.sh").write_text(snapshots.BEAM_SCRIPT)
    journals = {}
    for name, study in snapshots.journalled_studies().items():
        importances = study.fit().importances_
        journals[name] = {"importances": importances, "runs": s.Journal(name).runs()}
    command = "run sobol-design.csv --results run-results.csv --quiet -- sh beam.sh {load} {depth}"
    assert main(command.split()) == 0
    Path("calls.log").unlink()
    return snapshots.plain({"journals": journals, "command": command})


def given_data_objects():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 3))
    y = 2 * X[:, 0] + X[:, 1] + 0.3 * rng.normal(size=60)
    frame = pd.DataFrame(X, columns=list("abc")).assign(soil=rng.choice(["clay", "sand"], 60))
    outputs = pd.DataFrame({"cost": y, "late": X[:, 1] > 0})
    measures = [
        s.Delta(max_features=1),
        s.Delta(method="kde"),
        s.KolmogorovSmirnov(threshold=0.1),
        s.Kuiper(bias_correction=False),
        s.CramerVonMises(),
        s.CorrelationRatio(),
        s.Wasserstein(),
        s.KullbackLeibler(),
        s.HSIC(feature_groups={"pair": ["a", "c"]}, max_features=1),
        s.DistanceCorrelation(),
        s.LinearSensitivity(),
        s.PolynomialSobol(),
        s.Bootstrap(s.PermutationTest(s.Kuiper(), random_state=0), n_resamples=4),
        s.PermutationTest(s.Bootstrap(s.LinearSensitivity(), n_resamples=4), random_state=0),
    ]
    yield from ((measure.fit(frame, outputs), frame) for measure in measures)
    others = [
        s.ValueOfInformation(),
        s.Nataf(whiten=True),
        make_pipeline(s.Nataf(), s.PolynomialSobol(max_features=2)),
        s.Bootstrap(make_pipeline(s.Nataf(), s.PolynomialSobol(max_features=2)), n_resamples=4),
        s.Bootstrap(make_pipeline(PCA(2), s.Kuiper(max_features=1)), n_resamples=4),
        SelectKBest(s.score_func(s.Kuiper()), k=1),
    ]
    yield from ((estimator.fit(X, y), X) for estimator in others)
    yield s.analyze(frame, outputs, "kuiper", n_resamples=4), None
    yield s.convergence_curve(s.Kuiper(), X, y, n_resamples=4), None


def model_based_objects():
    problem = s.datasets.ishigami()
    X = problem.sample(60, random_state=0)[0]
    function, inputs = problem.function, problem.marginals
    linked = s.Nataf(inputs, {("X1", "X3"): 0.5})
    small = {"n_base": 8, "random_state": 0, "max_features": 2}
    measures = [
        s.Sobol(function, distributions=inputs, n_base=32, second_order=True, random_state=0),
        s.Sobol(function, distributions=linked, **small),
        s.Sobol(function, distributions=inputs, feature_groups={"pair": [0, 2]}, **small),
        s.SobolDecomposition(function, distributions=inputs, **small),
        s.ShapleyEffects(function, distributions=inputs, **small),
        s.ShapleyEffects(function, distributions=linked, **small),
        s.Morris(function, distributions=inputs, **small),
        s.DGSM(function, distributions=inputs, **small),
        s.DGSM(function, distributions=inputs, gradient=np.cos, **small),
        s.Bootstrap(s.SobolDecomposition(function, distributions=inputs, **small), n_resamples=4),
    ]
    yield from ((measure.fit(), X) for measure in measures)
    for kind in (s.Sobol, s.ShapleyEffects):
        design = (measure := kind("precomputed", distributions=linked, **small)).make_design()
        yield measure.fit(design, function(design)), X
    frame = pd.DataFrame(X.round(), columns=list("abcd")).assign(a=X[:, 0])
    yield s.Sobol(LinearRegression(), **small).fit(frame, X.sum(axis=1)), frame
    yield s.Sobol(FrozenEstimator(LinearRegression().fit(X, X[:, 0])), **small).fit(X), X
    yield s.Nataf([s.Categorical(["clay", "sand"]), stats.norm()]).fit(), [["sand", 0.5]]
    yield s.run_until_converged(s.Kuiper(), function, inputs, max_runs=16, random_state=0), None
    for name in s.datasets.__all__:
        if name not in ("Problem", "gaussian_linear", "wide_lognormal_product"):
            yield s.Sobol(getattr(s.datasets, name)().function), None


def mixed_table():
    """Dependent inputs with a category and gaps, and outputs of three kinds."""
    rng = np.random.default_rng(1)
    X = pd.DataFrame(rng.random((80, 3)), columns=list("abc"))
    X["soil"] = rng.choice(["clay", "sand", "loam"], 80)
    cost = 2 * X["a"] + X["b"] ** 2 + (X["soil"] == "clay") + 0.05 * rng.normal(size=80)
    grade = np.array(["low", "mid", "high"])[(3 * X["c"]).astype(int)]
    linked = X.assign(c=X["a"] + 0.1 * X["c"], b=X["b"].mask(rng.random(80) < 0.2))
    return X, linked, pd.DataFrame({"cost": cost, "late": X["b"] > 0.5, "grade": grade})


def objects_of_tables():
    """Surrogates, and what is fitted to weights, groups, gaps and quasi-random rows."""
    X, linked, outputs = mixed_table()
    numbers, cost = X[["a", "b", "c"]], outputs["cost"]
    failing = pd.DataFrame({"cost": cost.where(X["a"] < 0.6), "size": X["b"].where(X["a"] > 0.3)})
    rows = {"sample_weight": 1 + X["a"], "groups": np.arange(80) // 4}
    small = {"n_base": 16, "random_state": 0}
    yield s.ForwardSelection().fit(linked, cost), linked
    yield s.Delta(nan_policy="keep", feature_groups={"pair": [0, 2]}).fit(linked, cost), linked
    yield s.Bootstrap(s.PermutationTest(s.Kuiper()), n_resamples=4).fit(X, cost, **rows), X
    yield s.PolynomialChaos().fit(X, cost), X
    yield GradientBoosting().fit(X, cost), X
    yield s.Sobol(second_order=True, **small).fit(X, cost), X
    yield s.Sobol(**small).fit(X, 1.0 * outputs["late"]), X
    yield s.Sobol(nan_policy="keep", **small).fit(linked, outputs["grade"]), linked
    yield (separate := s.Sobol(nan_policy="omit", **small).fit(numbers, failing)), numbers
    yield separate.model_, numbers
    yield s.ShapleyEffects(**small).fit(numbers, cost), numbers
    yield s.SobolDecomposition(**small).fit(numbers, cost), numbers
    yield s.Bootstrap(s.Sobol(**small), n_resamples=4).fit(X, cost, **rows), X
    yield s.PermutationSobol(n_repeats=2, random_state=0).fit(linked, cost), linked
    yield s.main_effects(X, cost)["soil"], None
    yield s.fixing_curve(s.Sobol(**small).fit(X, cost)), None
    yield s.rank_agreement([0.5, 0.2, 0.1], [0.4, 0.1, 0.2]), None
    yield s.Kuiper().fit(X, cost).summary(), None
    yield s.Interval(np.zeros(2), np.ones(2)), None


def reports():
    """Of tables, designs and models, and the other results of inspecting a model."""
    X, linked, outputs = mixed_table()
    numbers, cost = X[["a", "b", "c"]], outputs["cost"]
    yield s.analyze(X, outputs, n_resamples=4), None
    yield s.analyze(linked, cost, n_resamples=4), None
    yield s.analyze(numbers, np.outer(cost, np.arange(1, 13)), n_resamples=4), None
    yield s.analyze(numbers.loc[np.arange(80) // 4], cost.mask(cost > 3, -9999).to_numpy()), None
    problem = s.datasets.ishigami()
    for kind in (s.Sobol, s.Morris, s.DGSM):
        study = kind("precomputed", distributions=problem.marginals, n_base=32, random_state=0)
        design = study.make_design()
        yield s.analyze_design(study, design, problem.function(design), n_resamples=4), None
    for model in (
        LinearRegression().fit(numbers, cost),
        LogisticRegression().fit(numbers, cost > 2),
    ):
        yield s.inspect_model(model, numbers, n_repeats=2), None
        yield s.accumulated_effects(model, numbers)["a"], None
        measure = s.PermutationSobol(FrozenEstimator(model), n_repeats=2, random_state=0)
        yield s.Bootstrap(measure, n_resamples=4).fit(numbers), numbers


KINDS = given_data_objects, model_based_objects, objects_of_tables, reports


def record_pickles():
    """Each object's pickle, an X for it, and its behaviour."""
    records = []
    for stored, X in (item for kind in KINDS for item in kind()):
        expected = {} if X is None and hasattr(stored, "fit") else snapshots.behaviour(stored, X)
        records.append((type(stored).__name__, pickle.dumps((stored, X)), expected))
    Path("pickles.xz").write_bytes(lzma.compress(pickle.dumps(records)))


def write_json(path, entries):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    Path(path).write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", s.SensitivityWarning)
    folder = Path(__file__).parent / sys.argv[1]
    folder.mkdir()
    with chdir(folder):
        write_json("interface.json", snapshots.interface())
        commands = "", "analyze", "design", "run"
        write_json("flags.json", {command: snapshots.flags(command) for command in commands})
        write_json("designs.json", snapshots.plain(snapshots.first_rows()))
        write_json("commands.json", record_files())
        write_json("runs.json", record_runs())
        record_pickles()
