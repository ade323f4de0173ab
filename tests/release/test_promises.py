"""Programs written against a release, and whatever it stored, keep working."""

import io
import json
import lzma
import pickle
import re
import shutil
from functools import reduce
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import clone
from sklearn.frozen import FrozenEstimator

import sensest as s
from sensest.cli import main
from sensest.core import ColumnMeasure, Score
from sensest.execution import needs_training
from tests.release import record, snapshots

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.InconsistentVersionWarning",
    "ignore:X does not have valid feature names",
)
# The changelog's break of 0.2.0: Morris is radial unless a trajectory's option is given.
NEW_DEFAULTS = {
    ("sensest:Morris", "design", "'trajectory'"): "'auto'",
    ("sensest:Morris", "n_levels", "4"): "None",
    # It is still 100, but for a report on over 12 outputs.
    ("sensest:analyze", "n_resamples", "100"): "None",
}
UPGRADE_FLAGS = {"morris-design.csv": ["--design", "trajectory"]}
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def read(release, name):
    return json.loads((release / f"{name}.json").read_text())


def test_the_releases_are_recorded():
    assert [release.name for release in RELEASES] == ["0.1.0", "0.1.0-612da15"]


def assert_accepts_old_calls(now, before, path):
    """Old parameters keep their places, kinds and defaults, and new ones are optional."""
    current = {name: (kind, default) for name, kind, default in now}
    positional = [name for name, kind, _ in before if "POSITIONAL" in kind]
    assert list(current)[: len(positional)] == positional, path
    for name, kind, default in before:
        assert name in current, f"{path} lost {name}"
        new_kind, new_default = current.pop(name)
        assert new_kind == kind, f"{path}: {name}"
        assert NEW_DEFAULTS.get((path, name, default), default) in (new_default, "required"), (
            f"{path}: {name}"
        )
    required = [name for name, (kind, default) in current.items() if default == "required"]
    assert not [name for name in required if not current[name][0].startswith("VAR_")], path


@each_release
def test_documented_names_keep_their_signatures(release):
    for path, before in read(release, "interface").items():
        module, name = path.split(":")
        item = reduce(getattr, name.split("."), import_module(module))
        # The reference never showed this method, which only `PermutationTest` calls.
        if before is not None and not name.endswith(".test_independence"):
            assert_accepts_old_calls(snapshots.parameters(item), before, path)


@each_release
def test_the_command_keeps_its_flags(release):
    for command, flags in read(release, "flags").items():
        assert not set(flags) - set(snapshots.flags(command))


@each_release
def test_an_integer_seed_keeps_its_rows(release):
    snapshots.assert_holds(snapshots.plain(snapshots.first_rows()), read(release, "designs"))


def read_table(path):
    return pd.read_json(path) if path.suffix == ".json" else pd.read_csv(path)


@pytest.mark.parametrize(
    ("release", "file", "command"),
    [(release, *item) for release in RELEASES for item in read(release, "commands").items()],
    ids=lambda value: str(getattr(value, "name", value)).split()[0],
)
def test_stored_files_give_the_same_results(release, file, command, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(release, tmp_path / "study"))
    written = tmp_path / file
    assert main([*command.split(), *UPGRADE_FLAGS.get(file, []), "--output", str(written)]) == 0
    before, now = read_table(release / file), read_table(written)
    assert list(now)[: before.shape[1]] == list(before)
    if "measure" in before:  # rows may be added, and intervals may improve
        keys = ["output", "measure", "feature"]
        before = before[[*keys, "importance"]]
        now = before[keys].merge(now, how="left")[list(before)]
    pd.testing.assert_frame_equal(now, before, rtol=1e-6, atol=1e-9)


with_runs = pytest.mark.parametrize(
    "release", [r for r in RELEASES if (r / "runs.json").exists()], ids=lambda folder: folder.name
)


def count_calls():
    return len(Path("calls.log").read_text().splitlines())


@with_runs
def test_journals_open_whole_and_resume(release, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(release, tmp_path / "study"))
    studies = snapshots.journalled_studies()
    for name, before in read(release, "runs")["journals"].items():
        snapshots.assert_holds(snapshots.plain(s.Journal(name).runs()), before["runs"])
        Path("calls.log").write_text("")
        assert_allclose(studies[name].fit().importances_, before["importances"])
        assert 1 < count_calls() <= 15  # These journals have no digest of their model.
        Path("calls.log").write_text("")
        studies[name].fit()
        assert count_calls() == 1


@with_runs
def test_the_results_of_a_run_resume(release, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(release, tmp_path / "study"))
    Path("calls.log").write_text("")
    results = Path("run-results.csv")
    before = pd.read_csv(results)
    results.write_text("".join(results.read_text().splitlines(keepends=True)[:-3]))
    assert main(read(release, "runs")["command"].split()) == 0
    assert count_calls() == 3 + 1
    pd.testing.assert_frame_equal(pd.read_csv(results), before)


PICKLES = [
    pytest.param(data, expected, id=f"{release.name}-{name}")
    for release in RELEASES
    for name, data, expected in pickle.loads(lzma.decompress((release / "pickles.xz").read_bytes()))
]


class Unpickler(pickle.Unpickler):
    def find_class(self, module, name):
        # The run with the oldest dependencies opens these, as it has the version that wrote them.
        if module.startswith("sklearn.") and not hasattr(import_module(module), name):
            pytest.skip(f"This scikit-learn has no {name}.")
        return super().find_class(module, name)


@pytest.mark.parametrize(("data", "expected"), PICKLES)
def test_pickles_open_whole(data, expected):
    stored, X = Unpickler(io.BytesIO(data)).load()
    if not expected:  # an unfitted measure of a test problem's function
        assert callable(clone(stored).model)
        return
    for opened in (stored, pickle.loads(pickle.dumps(stored))):
        snapshots.assert_holds(snapshots.behaviour(opened, X), expected)
    if hasattr(stored, "get_params") and not hasattr(stored, "model_"):  # that is scikit-learn's
        assert type(clone(stored)) is type(stored)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sensest.SensitivityWarning")
@pytest.mark.parametrize(
    ("data", "expected"),
    [
        p
        for p in PICKLES
        if p.values[1] and re.search("-(Sobol|Shap|Morris|DGSM|PermutationS)", p.id)
    ],
)
def test_an_old_fit_still_gives_intervals_and_a_fixing_curve(data, expected):
    measure = Unpickler(io.BytesIO(data)).load()[0]
    if needs_training(measure.model):
        pytest.skip("scikit-learn cannot clone what another of its versions has pickled.")
    result = s.Bootstrap(FrozenEstimator(measure), n_resamples=4, random_state=0).fit()
    assert_array_equal(result.importances_, measure.importances_)
    assert (result.confidence_interval_.low <= result.confidence_interval_.high).all()
    if isinstance(measure, s.Sobol | s.PermutationSobol):
        assert s.fixing_curve(measure).high[-1] > 0.9


def names_in(data):
    names = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("sensest"):
                names.add(f"{module}.{name}")
            return super().find_class(module, name)

    Recorder(io.BytesIO(data)).load()
    return names


@pytest.mark.parametrize(("data", "expected"), PICKLES)
def test_new_pickles_name_nothing_private(data, expected):
    names = names_in(pickle.dumps(Unpickler(io.BytesIO(data)).load()))
    assert {name for name in names if not name.endswith("_model")} == {"sensest.new_instance"}
    assert not [name for name in names if "._" in name]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sensest.SensitivityWarning")
@pytest.mark.parametrize("kind", record.KINDS, ids=lambda kind: kind.__name__)
def test_what_this_version_pickles_opens_whole(kind):
    for stored, X in kind():
        if X is not None or not hasattr(stored, "fit"):
            expected = snapshots.behaviour(stored, X)
            opened = pickle.loads(pickle.dumps(stored))
            snapshots.assert_holds(snapshots.behaviour(opened, X), expected)
        names = names_in(pickle.dumps(stored))
        assert {name for name in names if not name.endswith("_model")} == {"sensest.new_instance"}


def test_a_pickle_of_a_later_format_is_refused():
    state = s.Delta().__getstate__()
    with pytest.raises(ValueError, match="later version"):
        s.Delta().__setstate__(state | {"_format": state["_format"] + 1})


class RankSmoothness(ColumnMeasure):
    """The first release's recipe for a new measure, with its optional hook too."""

    def _prepare_output(self, y):
        return y.midranks()

    def _prepare_column(self, x):
        return x.order

    def _score(self, column, output):
        return Score(1 - 3 * np.abs(np.diff(output[column])).mean())


def test_a_measure_written_with_the_documented_hooks():
    X, y = s.datasets.ishigami().sample(1000, random_state=0)
    ranks = (y.argsort().argsort() + 0.5) / len(y)
    expected = [1 - 3 * np.abs(np.diff(ranks[x.argsort()])).mean() for x in X.T]
    test = s.PermutationTest(RankSmoothness(max_features=2), random_state=0)
    result = s.Bootstrap(test, n_resamples=20, random_state=0).fit(X, y)
    assert_allclose(result.importances_, expected)
    assert_array_equal(result.confidence_interval_.low[[0, 1, 3]] > 0, [True, True, False])
    assert_array_equal(pickle.loads(pickle.dumps(result)).transform(X), X[:, :2])
